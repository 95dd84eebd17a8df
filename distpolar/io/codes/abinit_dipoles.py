"""ABINIT's optical matrix elements, from the HAYDR_SAVE that one Haydock step leaves.

For each direction q, the Lanczos vector before that step is o / ‖o‖, and the stored factor is
−4πg‖o‖² / (volume × k-points), with the spin factor g. Our dipole is i√g o.
"""

from typing import Any

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.io.source import decoding, naming
from distpolar.kernels.arrays import Array

# The file begins with a record of 4 bytes that holds the version 1, and the marker of a record of 24 bytes.
HAYDOCK_MARK = np.array([4, 1, 4, 24], "<i4").tobytes()

# A unit vector lies along an axis if its component there is this close to 1.
_ALONG_AXIS = 1e-12
# Unit vectors span space if their three singular values exceed this.
_SMALLEST_SINGULAR_VALUE = 1e-3


def _read_directions(path: str, total_volume: float) -> tuple[Array, Array]:
    """Each q in reduced coordinates, and its dipoles. `total_volume` is that of all cells together."""
    from scipy.io import FortranFile

    directions = []
    dipoles = []
    with FortranFile(path, "r", "<u4") as file:
        file.read_ints("<i4")  # The version.
        _order, coupling, _type, direction_count = file.read_ints("<i4")[:4]
        for _ in range(direction_count):
            directions.append(file.read_reals("<f8"))
            steps = file.read_ints("<i4")[0]
            if steps != 1 or coupling:
                with_coupling = " with coupling" if coupling else ""
                raise InputError(
                    f"it is of {steps} Haydock steps{with_coupling}, but holds the "
                    "matrix elements only with bs_haydock_niter 1 and bs_coupling 0"
                )
            dipoles.append(_read_dipoles(file, total_volume))
    return np.array(directions), np.array(dipoles)


def _read_dipoles(file: Any, total_volume: float) -> Array:
    """The dipoles of one direction, from the records that follow its number of steps."""
    file.read_record("u1")  # The record of the one step.
    first_vector = file.read_record("<c16")
    file.read_record("<c16")  # The Lanczos vector after the step.
    (factor,) = file.read_record("<c16")
    # This is √g ‖o‖.
    norm = np.sqrt(abs(factor) * total_volume / (4 * np.pi))
    return 1j * first_vector * norm


def haydock_dipoles(lattice: Array, kpoints: int, path: str) -> Array | None:
    """The dipoles along x, y and z, or None if this is no HAYDR_SAVE. `lattice` has a row for each vector."""
    with naming(path), decoding():
        with open(path, "rb") as stream:
            if stream.read(len(HAYDOCK_MARK)) != HAYDOCK_MARK:
                return None
        total_volume = abs(np.linalg.det(lattice)) * kpoints
        reduced_directions, dipoles = _read_directions(path, total_volume)
        directions = reduced_directions @ np.linalg.inv(lattice).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    has_all_axes = (directions.max(axis=0) > 1 - _ALONG_AXIS).all()
    if has_all_axes:
        return dipoles[directions.argmax(axis=0)]
    if np.linalg.matrix_rank(directions, _SMALLEST_SINGULAR_VALUE) == 3:
        # The dipoles are linear in the direction, so those along the axes solve a least-squares problem.
        return np.linalg.pinv(directions) @ dipoles
    warn(
        f"{path}: its directions do not span space, so they stand in the place of x, y and z: "
        f"{directions.round(3).tolist()}"
    )
    return dipoles
