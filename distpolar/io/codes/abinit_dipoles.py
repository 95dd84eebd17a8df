"""ABINIT's optical matrix elements, from the HAYDR_SAVE that one Haydock step leaves.

For each direction q, the Lanczos vector before that step is o / ‖o‖, and the stored factor is
−4πg‖o‖² / (volume × k-points), with the spin factor g. Our dipole is i√g o.
"""

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.io.source import decoding, naming
from distpolar.kernels.arrays import Array

# A record with the version 1, and the length of the next.
HAYDOCK_MARK = np.array([4, 1, 4, 24], "<i4").tobytes()


def _directions(path: str, volume: float) -> tuple[Array, Array]:
    """Each reduced q, and its dipoles. `volume` is that of all cells together."""
    from scipy.io import FortranFile

    with FortranFile(path, "r", "<u4") as file:
        file.read_ints("<i4")
        _, coupling, _, count = file.read_ints("<i4")[:4]
        directions, dipoles = [], []
        for _ in range(count):
            directions.append(file.read_reals("<f8"))
            if (steps := file.read_ints("<i4")[0]) != 1 or coupling:
                raise InputError(
                    f"it is of {steps} Haydock steps{' with coupling' if coupling else ''}, but holds the "
                    "matrix elements only with bs_haydock_niter 1 and bs_coupling 0"
                )
            file.read_record("u1")
            vector, _, (factor,) = (file.read_record("<c16") for _ in range(3))
            dipoles.append(1j * vector * np.sqrt(abs(factor) * volume / (4 * np.pi)))
    return np.array(directions), np.array(dipoles)


def haydock_dipoles(lattice: Array, kpoints: int, path: str) -> Array | None:
    """The dipoles along x, y and z, or None if this is no HAYDR_SAVE. `lattice` has a row for each vector."""
    with naming(path), decoding():
        with open(path, "rb") as stream:
            if stream.read(len(HAYDOCK_MARK)) != HAYDOCK_MARK:
                return None
        reduced, dipoles = _directions(path, abs(np.linalg.det(lattice)) * kpoints)
        directions = reduced @ np.linalg.inv(lattice).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    if (directions.max(axis=0) > 1 - 1e-12).all():
        return dipoles[directions.argmax(axis=0)]
    if np.linalg.matrix_rank(directions, 1e-3) == 3:
        return np.linalg.pinv(directions) @ dipoles
    warn(
        f"{path}: its directions do not span space, so they stand in the place of x, y and z: "
        f"{directions.round(3).tolist()}"
    )
    return dipoles
