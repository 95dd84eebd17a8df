"""Matrices with the block structure of excitonic Hamiltonians, kept as their two upper blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted, copy_into


@dataclass(frozen=True)
class Paired:
    """The matrix [[first, second], [sign · conj second, sign · conj first]].

    `sign` is −1 for the Hamiltonian H and its polar factor W, and 1 for the self-adjoint factor S.
    """

    first: DistMatrix
    second: DistMatrix
    sign: int = -1

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.first.shape[0], 2 * self.first.shape[1]

    def converted(self, dtype: np.dtype) -> "Paired":
        return Paired(converted(self.first, dtype), converted(self.second, dtype), self.sign)

    def assembled(self) -> DistMatrix:
        """All four blocks as one new matrix."""
        n = self.first.shape[0]
        whole = self.first.new(*self.shape)
        copy_into(whole[:n, :n], self.first)
        copy_into(whole[n:, n:], self.first)
        copy_into(whole[:n, n:], self.second)
        copy_into(whole[n:, :n], self.second)
        lower_half = whole[n:, :].local
        if whole.dtype.kind == "c":
            np.conjugate(lower_half, out=lower_half)
        if self.sign < 0:
            np.negative(lower_half, out=lower_half)
        return whole


class Vectors(NamedTuple):
    """The columns of [top; bottom], such as the eigenvectors [X; Y] of a `Paired` matrix."""

    top: DistMatrix
    bottom: DistMatrix

    def assembled(self) -> DistMatrix:
        """[top; bottom] as one new matrix."""
        n, count = self.top.shape
        whole = self.top.new(n + self.bottom.shape[0], count)
        copy_into(whole[:n, :], self.top)
        copy_into(whole[n:, :], self.bottom)
        return whole


Matrix = DistMatrix | Paired
# Vectors that a `Matrix` multiplies: in two blocks if it is `Paired`, and else in one.
Blocks = Vectors | tuple[DistMatrix]


def each_block(v: Blocks, change: Callable[[DistMatrix], DistMatrix]) -> Blocks:
    """Apply `change` to the one or two blocks of v."""
    if isinstance(v, Vectors):
        return Vectors(change(v.top), change(v.bottom))
    return (change(v[0]),)


def rows_like(v: Blocks, vectors: Array) -> list[Array]:
    """Split replicated vectors into the rows of each block of v."""
    if isinstance(v, Vectors):
        return np.split(vectors, [v.top.shape[0]])
    return [vectors]


def both_blocks(v: Blocks) -> Vectors:
    """v in two blocks, with a bottom block of zeros if it has only one.

    That turns the vectors of a Hermitian A into those of an H without coupling.
    """
    if isinstance(v, Vectors):
        return v
    top = v[0]
    return Vectors(top, top.zeros_like())


def dense(a: Matrix) -> DistMatrix:
    """a as one `DistMatrix`, which is a new one only if a is `Paired`."""
    return a.assembled() if isinstance(a, Paired) else a
