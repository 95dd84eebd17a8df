"""What is known of a job before its matrix is read, and the kinds of matrix that it may turn out to be."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.iteration.routes import Properties, Route, first_route
from distpolar.kernels.arrays import Array
from distpolar.matrix.signature import is_standard


class Workload(NamedTuple):
    """The size of a job: one matrix of this `shape`, or, with `blocks`, A and B of this shape each."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    blocks: bool = False

    @property
    def matrix_bytes(self) -> int:
        """The bytes of the whole matrix, or of the Hamiltonian that the blocks form."""
        return math.prod(self.shape) * self.dtype.itemsize * (4 if self.blocks else 1)


class Case(NamedTuple):
    """One kind of matrix that the input may turn out to be. `condition` completes the sentence "If …"."""

    condition: str
    properties: Properties


def _cases_for_signature(load: Workload, command: str, standard: bool, one_signature: bool) -> Iterator[Case]:
    square = load.shape[0] == load.shape[1]
    known = Properties.STANDARD if standard else Properties.ANY
    known |= Properties.SQUARE if square else Properties.ANY
    known |= Properties.SIGN_ONLY if command == "sign" else Properties.ANY
    regular, name = known | Properties.FULL_RANK, "A" if standard else "ΣH" if load.blocks else "ΣA"
    if may_be_hermitian := square and one_signature:
        hermitian = regular | Properties.PSEUDOSYMMETRIC
        yield Case(f"{name} is Hermitian and definite", hermitian | Properties.DEFINITE)
        if command != "bse":
            yield Case(f"{name} is Hermitian and indefinite", hermitian)
        if command == "sign" and standard:
            yield Case("A is not Hermitian", regular & ~Properties.STANDARD | Properties.UNSTRUCTURED)
    if command == "polar" and not load.blocks:
        yield Case(f"{name} is not Hermitian" if may_be_hermitian else "A has full rank", regular)
        if standard:
            yield Case("A is singular", known)


def cases_of(load: Workload, command: str, signs: tuple[Array, Array] | None) -> list[Case]:
    """The kinds of matrix for which `command` has a result, definite ones first.

    `signs` are the row and column signatures, or None if they are not known yet.
    """
    if load.blocks:
        return list(_cases_for_signature(load, command, False, True))
    if signs is not None:
        return list(_cases_for_signature(load, command, is_standard(*signs), np.array_equal(*signs)))
    return [
        Case(f"{prefix} and {case.condition}", case.properties)
        for prefix, standard in (("Σ ≠ I", False), ("Σ = I", True))
        for case in _cases_for_signature(load, command, standard, True)
    ]


def possible_routes(method: str, cases: Iterable[Case]) -> list[Route]:
    """The route that each case would take first, leaving out the cases that the method refuses."""
    routes = []
    for case in cases:
        with suppress(InputError):
            routes.append(first_route(method, case.properties))
    return routes
