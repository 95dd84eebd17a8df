"""The operator T = (M − cΣ)⁻¹Σ, from one LDLᴴ factorization in double precision.

T is self-adjoint in the inner product of M, and has the eigenvalues 1 / (ω − c). So the states nearest to the
centre c are its largest.
"""

import numpy as np

from distpolar.bse.verification.certificate import shifted_matrix
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.factorization import LdlFactors, factor_ldl
from distpolar.matrix.elementwise import keep_lower
from distpolar.monitor import Checkpoints, Snapshot

_STAGE = "window factorization"


def _snapshot(factors: LdlFactors, centre: float) -> Snapshot:
    diagonal, subdiagonal = factors.d.bands()
    values = {
        "centre": centre,
        "permutation": factors.permutation,
        "diagonal": diagonal.real,
        "subdiagonal": [subdiagonal.real, subdiagonal.imag],
    }
    return Snapshot(_STAGE, "the factorization", {"l": keep_lower(factors.l)}, values)


def _restored(snapshot: Snapshot) -> LdlFactors:
    factor = snapshot.matrices["l"]
    values = snapshot.values
    real_parts, imaginary_parts = np.array(values["subdiagonal"])
    subdiagonal = real_parts + 1j * imaginary_parts if factor.dtype.kind == "c" else real_parts
    d = BlockDiagonal.of_hermitian(np.array(values["diagonal"], factor.dtype), subdiagonal)
    return LdlFactors(factor, d, np.array(values["permutation"]))


def _factors(pencil: Pencil, centre: float, checkpoints: Checkpoints) -> LdlFactors:
    """Load the factors of M − cΣ from the checkpoint, or else compute and save them."""
    stored = checkpoints.load(_STAGE)
    if stored and stored.values["centre"] == centre:
        return _restored(stored)
    del stored
    factors = factor_ldl(shifted_matrix(pencil.stored_matrix(), centre))
    checkpoints.after_stage(_snapshot(factors, centre))
    return factors


class ShiftedInverse:
    """T for this `centre`. Creating it and calling it are collective.

    `states_below` counts the states below the centre, and `solves` the vectors that T has multiplied.
    """

    def __init__(self, pencil: Pencil, centre: float, checkpoints: Checkpoints) -> None:
        self._pencil = pencil
        self._factors = _factors(pencil, centre, checkpoints)
        self._checkpoints = checkpoints
        self.centre = centre
        self.states_below = self._factors.inertia.negative
        self.solves = 0

    def __call__(self, z: Array) -> Array:
        """Return Tz for a few vectors of the pencil. It is not finite if the centre is an energy."""
        pencil = self._pencil
        self._checkpoints.stop_if_asked(pencil.team)
        self.solves += z.shape[1]
        with np.errstate(all="ignore"):
            return pencil.sliced(self._factors.solve_vectors(pencil.gathered(pencil.signs * z)))
