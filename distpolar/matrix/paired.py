"""Matrices with the block structure of excitonic Hamiltonians, kept as their two upper blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import copy_into


@dataclass(frozen=True)
class Paired:
    """[[first, second], [sign · conj second, sign · conj first]].

    `sign` is −1 for the Hamiltonian H and its polar factor W, and 1 for the self-adjoint factor S.
    """

    first: DistMatrix
    second: DistMatrix
    sign: int = -1

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.first.shape[0], 2 * self.first.shape[1]

    def assembled(self) -> DistMatrix:
        n, whole = self.first.shape[0], self.first.new(*self.shape)
        top, bottom = slice(n), slice(n, None)
        for block, upper, lower in ((self.first, top, bottom), (self.second, bottom, top)):
            copy_into(whole[top, upper], block)
            copy_into(whole[bottom, lower], block)
        mirrored = whole[bottom, :].local
        if whole.dtype.kind == "c":
            np.conjugate(mirrored, out=mirrored)
        if self.sign < 0:
            np.negative(mirrored, out=mirrored)
        return whole


class Vectors(NamedTuple):
    """The columns of [top; bottom], such as the eigenvectors [X; Y] of a `Paired` matrix."""

    top: DistMatrix
    bottom: DistMatrix

    def assembled(self) -> DistMatrix:
        n, count = self.top.shape
        whole = self.top.new(2 * n, count)
        copy_into(whole[:n, :], self.top)
        copy_into(whole[n:, :], self.bottom)
        return whole


Matrix = DistMatrix | Paired


def dense(a: Matrix) -> DistMatrix:
    return a.assembled() if isinstance(a, Paired) else a
