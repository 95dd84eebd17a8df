"""What is known of a job before its matrix is read, and the kinds of matrix that it may turn out to be."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distpolar.iteration.problem import Properties
from distpolar.kernels.arrays import Array
from distpolar.matrix.signature import is_standard

# A complex multiply-add takes four real ones.
_COMPLEX_FLOPS = 4


class Workload(NamedTuple):
    """The size of a job: one matrix of this `shape`, or, with `blocks`, A and B of this shape each.

    If the one matrix is an unpaired H, `resonant` is the order of its block A.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    blocks: bool = False
    resonant: int | None = None

    @property
    def states(self) -> int:
        """The number of excitations of a Hamiltonian, which is the order of A."""
        return self.shape[0] if self.resonant is None else self.resonant

    @property
    def order(self) -> int:
        """The order of a Hamiltonian."""
        return 2 * self.shape[0] if self.blocks else self.shape[0]

    @property
    def antiresonant(self) -> int | None:
        """The order of block D of an unpaired H."""
        return None if self.resonant is None else self.order - self.resonant

    @property
    def matrix_bytes(self) -> int:
        """The bytes of the whole matrix, or of the Hamiltonian that the blocks form."""
        one_matrix = math.prod(self.shape) * self.dtype.itemsize
        return 4 * one_matrix if self.blocks else one_matrix

    @property
    def flop_factor(self) -> int:
        """The real flops for each operation on the entries."""
        return _COMPLEX_FLOPS if self.dtype.kind == "c" else 1


@dataclass(frozen=True)
class ExcitationSize:
    """The size of a solve for the lowest `count` excitations of blocks of order n.

    LOBPCG iterates on `tracked` pairs, and a dense route finds `computed` ones. `uncoupled` says that B is
    zero. `antiresonant` is the order of block D of an unpaired H.
    """

    n: int
    count: int
    tracked: int
    computed: int
    is_complex: bool
    uncoupled: bool
    antiresonant: int | None = None

    @property
    def order(self) -> int:
        """The order of H, or of A if B is zero."""
        if self.antiresonant is not None:
            return self.n + self.antiresonant
        return self.n if self.uncoupled else 2 * self.n

    @property
    def product_flops(self) -> int:
        """The real flops of a product with one vector. Paired blocks are half of the entries of H."""
        columns = self.n if self.antiresonant is None else self.order
        return 2 * self.flop_factor * self.order * columns

    def hermitian_orders(self, route: str) -> list[int]:
        """The orders of the Hermitian matrices that a dense route reduces an unpaired H to."""
        assert self.antiresonant is not None
        return [self.n, self.antiresonant] if route == "sign" else [self.order]

    @property
    def flop_factor(self) -> int:
        """The real flops for each operation on the entries."""
        return _COMPLEX_FLOPS if self.is_complex else 1


class MatrixKind(NamedTuple):
    """A `condition` that completes the sentence "If …", and the `properties` that the matrix then has."""

    condition: str
    properties: Properties


def _kinds_for(
    workload: Workload, with_s: bool, *, standard: bool, one_signature: bool
) -> Iterator[MatrixKind]:
    """Yield the kinds of matrix for known signatures. They are the identity if `standard`."""
    is_square = workload.shape[0] == workload.shape[1]
    known = Properties.ANY
    if standard:
        known |= Properties.STANDARD
    if is_square:
        known |= Properties.SQUARE
    if not with_s:
        known |= Properties.SIGN_ONLY
    regular = known | Properties.FULL_RANK

    if standard:
        name = "A"
    elif workload.blocks:
        name = "ΣH"
    else:
        name = "ΣA"

    may_be_hermitian = is_square and one_signature
    if may_be_hermitian:
        hermitian = regular | Properties.PSEUDOSYMMETRIC
        yield MatrixKind(f"{name} is Hermitian and definite", hermitian | Properties.DEFINITE)
        yield MatrixKind(f"{name} is Hermitian and indefinite", hermitian)
        if standard and not with_s:
            unstructured = (regular & ~Properties.STANDARD) | Properties.UNSTRUCTURED
            yield MatrixKind("A is not Hermitian", unstructured)
    if with_s and not workload.blocks:
        yield MatrixKind(f"{name} is not Hermitian" if may_be_hermitian else "A has full rank", regular)
        if standard:
            yield MatrixKind("A is singular", known)


def matrix_kinds(
    workload: Workload, with_s: bool, signs: tuple[Array, Array] | None = None
) -> list[MatrixKind]:
    """List the kinds that have a polar decomposition or, without S, a sign function; definite ones first.

    `signs` are the row and column signatures, or None if they are not known yet.
    """
    if workload.blocks:
        return list(_kinds_for(workload, with_s, standard=False, one_signature=True))
    if signs is not None:
        one_signature = np.array_equal(*signs)
        return list(_kinds_for(workload, with_s, standard=is_standard(*signs), one_signature=one_signature))

    kinds = []
    for signature, standard in (("Σ ≠ I", False), ("Σ = I", True)):
        for condition, properties in _kinds_for(workload, with_s, standard=standard, one_signature=True):
            kinds.append(MatrixKind(f"{signature} and {condition}", properties))
    return kinds
