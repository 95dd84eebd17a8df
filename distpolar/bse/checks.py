"""Verifying eigenpairs: their residuals, their normalization, and that none below them is missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distpolar.bse.certificate import Blocks, missed_directions
from distpolar.errors import VerificationError
from distpolar.iteration.verification.residuals import Errors, require_within_tolerance, residual_tolerance
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import PROBES, matvec, norm_estimate, probe_norms, random_vectors
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.elementwise import add_to_diagonal, frobenius_norm, scale
from distpolar.matrix.paired import Matrix, Paired
from distpolar.matrix.symmetry import mirror_lower


def probed_errors(h: Matrix, norm: float, v: Blocks, m: Callable[[Array], Array]) -> Errors:
    """Estimates of ‖hV − Vm‖_F / (norm ‖V‖_F) and ‖VᴴΣV − I‖_F, in O(n²) flops."""
    probes = random_vectors(v[0].shape[1], PROBES, v[0].dtype, seed=7)
    both = [matvec(block, np.hstack([probes, m(probes)])) for block in v]
    image, expected = np.hsplit(np.vstack(both), 2)
    back = [matvec(block, part[:, :PROBES], adjoint=True) for block, part in zip(v, both, strict=True)]
    defect = back[0] - sum(back[1:]) - probes
    residual, size, orthogonality = probe_norms(v[0], matvec(h, image) - expected, image, defect)
    return Errors(residual / (norm * size or 1), orthogonality)


def _full_errors(h: Matrix, norm: float, v: Blocks, energies: Array) -> Errors:
    squares = 0.0
    for k, sign in zip(range(len(v)), (1, -1), strict=False):
        residual = scale(v[k].copy(), columns=-sign * energies)
        # The lower block row of ΣH holds conj A = Aᵀ and conj B = Bᴴ.
        a = h.first if isinstance(h, Paired) else h
        multiply(a.T if k else a, v[k], beta=1, out=residual)
        if isinstance(h, Paired):
            multiply(h.second, v[1 - k], adjoint_a=k == 1, beta=1, out=residual)
        squares += frobenius_norm(residual) ** 2
    defect = add_to_diagonal(gram(v[0]), -1)
    for block in v[1:]:
        gram(block, alpha=-1, beta=1, out=defect)
    size = math.hypot(*map(frobenius_norm, v))
    return Errors(math.sqrt(squares) / (norm * size or 1), frobenius_norm(mirror_lower(defect)))


def sign_norm(v: Blocks) -> float:
    """An estimate of 2‖V‖₂² − 1. That is ‖sign H‖₂ if V holds all eigenvectors, and else a lower bound."""

    def gram_times(vectors: Array) -> Array:
        return sum((matvec(block, matvec(block, vectors), adjoint=True) for block in v), np.zeros(()))

    return max(1.0, 2 * norm_estimate(v[0], gram_times, None, v[0].shape[1], depth=2) - 1)


@dataclass(frozen=True)
class Verifier:
    """Checks results for an H of this `order`. `mode` is "probe", "full" or "none". Collective.

    `norm` is ‖H‖₂, `norm_w` is ‖sign H‖₂, and `eps` is the precision in which the results were computed.
    """

    mode: str
    order: int
    eps: float
    norm: float
    norm_w: float

    @property
    def tolerance(self) -> float:
        return residual_tolerance(self.eps, self.order, self.norm_w)

    def accepted(self, errors: Errors) -> Errors:
        if self.mode != "none":
            require_within_tolerance(errors, self.tolerance, self.order, self.norm_w)
        return errors

    def eigenpairs(self, h: Matrix, v: Blocks, energies: Array) -> Errors:
        """Check ‖hV − VΩ‖_F / (‖H‖₂ ‖V‖_F) and ‖VᴴΣV − I‖_F. In full, that costs 10n² flops for each pair."""
        if self.mode != "none" and not energies[0] > 0:
            raise VerificationError(
                f"the lowest excitation energy cannot be told from zero in {v[0].dtype}: "
                "the reference state is on the edge of instability"
            )
        if self.mode == "full":
            return self.accepted(_full_errors(h, self.norm, v, energies))
        return self.accepted(
            probed_errors(h, self.norm, v, lambda probes: (energies[:, None] * probes).astype(probes.dtype))
        )

    def missed_directions(self, h: Matrix, v: Blocks, energies: Array) -> Array:
        if self.mode == "none" or len(energies) == v[0].shape[0]:
            return np.empty((h.shape[0], 0))
        return missed_directions(h, v, energies, self.tolerance * self.norm)

    def require_lowest(self, h: Matrix, v: Blocks, energies: Array) -> None:
        if self.missed_directions(h, v, energies).size:
            raise VerificationError(
                f"the result failed verification: its {len(energies)} energies are not the lowest, "
                "since another energy lies below the highest of them"
            )
