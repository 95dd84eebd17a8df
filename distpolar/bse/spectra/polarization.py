"""The whole tensor from Lanczos recurrences that each give only |t|², by the polarization identity.

The moment t of a line is real-linear in the dipole, so |t(u + v)|² − |t(u − v)|² = 4 Re t(u) conj t(v). Two
dipoles give the real part of the tensor. For the imaginary part, which a magnetic crystal has, v is K₊(id) in
the notation of `real_maps`: its moment is −iω t(d).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array


class TensorStarts(NamedTuple):
    """The starting vectors as `rows`, of which the first three are the dipoles.

    `mixing` has a 3 × 3 matrix C for each row. A node ω of that row's quadrature adds its weight times
    Re C + i Im C / ω to the tensor.
    """

    rows: Array
    mixing: Array


def _turned_dipoles(pencil: Pencil, dipoles: Array, energy: float) -> Array:
    """Return K₊(id) / energy for each row d of the dipoles."""
    # The product is taken of entries of size 1, so that it neither overflows nor underflows.
    size = float(np.abs(dipoles).max()) or 1.0
    u = 1j * dipoles.T / size
    z = np.vstack([u, u.conj()]) if pencil.coupled else u
    images = pencil.times_whole(z, pencil.dtype)[: pencil.n]
    return size / energy * images.T


def _polarized(dipoles: Array, partners: Array, factor: complex) -> TensorStarts:
    """Return the starts dₐ ± (partner b) for all directions a < b, which give `factor` times that entry."""
    rows = []
    mixing = []
    for a, b in combinations(range(3), 2):
        for sign in (1, -1):
            rows.append(dipoles[a] + sign * partners[b])
            c = np.zeros((3, 3), complex)
            c[a, b] = sign * factor / 4
            c[b, a] = sign * np.conj(factor) / 4
            mixing.append(c)
    return TensorStarts(np.array(rows), np.array(mixing))


def tensor_starts(pencil: Pencil, dipoles: Array) -> TensorStarts:
    """Return the starts from which the whole tensor follows, for dipoles along x, y and z. Collective."""
    diagonal_mixing = np.array([np.diag(axis) for axis in np.eye(3)], complex)
    groups = [TensorStarts(dipoles, diagonal_mixing), _polarized(dipoles, dipoles, 1)]
    if pencil.dtype.kind == "c":
        # A typical energy gives the two parts of a start the same size, so their difference stays accurate.
        energy = float(np.median(pencil.whole_diagonal))
        groups.append(_polarized(dipoles, _turned_dipoles(pencil, dipoles, energy), -1j * energy))
    rows = np.concatenate([group.rows for group in groups])
    mixing = np.concatenate([group.mixing for group in groups])
    return TensorStarts(rows, mixing)
