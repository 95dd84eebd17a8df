"""The whole tensor from Lanczos recurrences that each give only |t|², by the polarization identity.

The moment t of a line is real-linear in the dipole, so |t(u + v)|² − |t(u − v)|² = 4 Re t(u) conj t(v). Two
dipoles give the real part of the tensor. For the imaginary part, which a magnetic crystal has, v is K₊(id) in
the notation of `lanczos`: its moment is −iω t(d).
"""

from itertools import combinations, product

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.matrix.paired import Paired


def tensor_starts(h: Paired, dipoles: Array, energy: float) -> tuple[Array, Array]:
    """The three dipoles followed by further rows, and a 3 × 3 matrix C for each row. Collective.

    A node ω of that row's quadrature adds its weight times Re C + i Im C / ω to the tensor. `energy` is a
    typical one of h. It gives the two parts of a row the same size, which keeps their difference accurate.
    """
    partners: list[tuple[Array, complex]] = [(dipoles, 1)]
    if h.first.dtype.kind == "c":
        size = float(np.abs(dipoles).max()) or 1.0
        turned = 1j * dipoles.T / size
        images = matvec(h, np.vstack([turned, turned.conj()]), double=True)[: len(turned)]
        partners.append((size / energy * images.T, -1j * energy))
    rows, mixing = list(dipoles), [np.diag(axis).astype(complex) for axis in np.eye(3)]
    for (others, factor), (a, b), sign in product(partners, combinations(range(3), 2), (1, -1)):
        rows.append(dipoles[a] + sign * others[b])
        mixing.append(np.zeros((3, 3), complex))
        mixing[-1][a, b], mixing[-1][b, a] = sign * factor / 4, sign * np.conj(factor) / 4
    return np.array(rows), np.array(mixing)
