"""What is known of a job before its matrix is read, and the kinds of matrix that it may turn out to be."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from distpolar.iteration.kinds import Properties
from distpolar.kernels.arrays import Array
from distpolar.matrix.signature import is_standard

# A condition, which completes the sentence "If …", and what is then known.
MatrixKind = tuple[str, Properties]


class Workload(NamedTuple):
    """The size of a job: one matrix of this `shape`, or, with `blocks`, A and B of this shape each."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    blocks: bool = False

    @property
    def matrix_bytes(self) -> int:
        """The bytes of the whole matrix, or of the Hamiltonian that the blocks form."""
        return math.prod(self.shape) * self.dtype.itemsize * (4 if self.blocks else 1)


def _kinds_for(load: Workload, with_s: bool, standard: bool, one_signature: bool) -> Iterator[MatrixKind]:
    square = load.shape[0] == load.shape[1]
    known = Properties.STANDARD if standard else Properties.ANY
    known |= Properties.SQUARE if square else Properties.ANY
    known |= Properties.ANY if with_s else Properties.SIGN_ONLY
    regular, name = known | Properties.FULL_RANK, "A" if standard else "ΣH" if load.blocks else "ΣA"
    if may_be_hermitian := square and one_signature:
        hermitian = regular | Properties.PSEUDOSYMMETRIC
        yield f"{name} is Hermitian and definite", hermitian | Properties.DEFINITE
        yield f"{name} is Hermitian and indefinite", hermitian
        if standard and not with_s:
            yield "A is not Hermitian", regular & ~Properties.STANDARD | Properties.UNSTRUCTURED
    if with_s and not load.blocks:
        yield f"{name} is not Hermitian" if may_be_hermitian else "A has full rank", regular
        if standard:
            yield "A is singular", known


def matrix_kinds(load: Workload, with_s: bool, signs: tuple[Array, Array] | None = None) -> list[MatrixKind]:
    """Those that have a polar decomposition or, without S, a sign function. Definite ones come first.

    `signs` are the row and column signatures, or None if they are not known yet.
    """
    if load.blocks:
        return list(_kinds_for(load, with_s, False, True))
    if signs is not None:
        return list(_kinds_for(load, with_s, is_standard(*signs), np.array_equal(*signs)))
    return [
        (f"{prefix} and {condition}", properties)
        for prefix, standard in (("Σ ≠ I", False), ("Σ = I", True))
        for condition, properties in _kinds_for(load, with_s, standard, True)
    ]
