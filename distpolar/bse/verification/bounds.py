"""Bounding the error of each energy relative to that energy, and showing that no state is missing.

A residual that is small beside ‖H‖₂ may be large beside a low energy. What counts is its norm in the inner
product of M⁻¹, for M = ΣH: some energy lies within the fraction ρ = √(rᴴM⁻¹r / ω) of ω. All work here is in
double precision, so that entries in single precision are exact data.
"""

import math
from typing import NamedTuple

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION
from distpolar.bse.verification.certificate import LowerBounds
from distpolar.bse.verification.checks import LARGEST_RELATIVE_ERROR, Verifier
from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.linalg.tall import dots, inner, panel_spans, small_zeros, store
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Blocks, Matrix

ALL_PAIRS = "all pairs"
PROOFS = {
    CONJUGATE_GRADIENTS: "by conjugate gradients (chance of error below 1e-10)",
    FACTORIZATION: "by a factorization",
    ALL_PAIRS: "since all pairs were computed",
}
# A tighter bound would make the test slow where the count cuts a degenerate level.
_SMALLEST_RELATIVE_ERROR = 1e-9
_FIRST_SEED = 100


class Certificate(NamedTuple):
    """No state is missing below `complete_below`, which is None if all were computed.

    Each energy is right to the fraction `energy_error` of itself.
    """

    method: str
    complete_below: float | None
    energy_error: float

    def scaled(self, factor: float) -> "Certificate":
        return self._replace(complete_below=self.complete_below and self.complete_below * factor)

    def ending_before(self, energy: float) -> "Certificate":
        """Return the certificate that still holds once the state with this computed energy is left out."""
        least_true_energy = energy * (1 - self.energy_error)
        if self.complete_below is not None and self.complete_below < least_true_energy:
            return self
        return self._replace(complete_below=least_true_energy)

    def unshifted(self, shift: float, norm: float, eps: float) -> "Certificate":
        """From that of A + shift to that of A. An energy may be 0, so the error is a fraction of `norm`."""
        complete_below = None if self.complete_below is None else self.complete_below - shift
        error = (self.energy_error + eps) * (shift + norm) / (norm or shift)
        return Certificate(self.method, complete_below, error)


class MissedStateError(VerificationError):
    """`directions` are vectors of the pencil that lead to a lower energy."""

    directions: Array


def _probed_relative_residuals(h: Matrix, v: Blocks, energies: Array, count: int) -> Array:
    """Estimates of ρ for all n pairs. With their partners, they give random vectors of the covariance M⁻¹."""
    probes = random_vectors(len(energies), len(v) * count, double_of(v[0].dtype), seed=8)
    parts = [
        np.hsplit(matvec(block, probes / np.sqrt(energies)[:, None], double=True), len(v)) for block in v
    ]
    g = parts[0][0]
    if len(v) == 2:
        g = np.vstack([g + parts[1][1].conj(), parts[1][0] + parts[0][1].conj()])
    # rᴴg = vᴴΣ(Hg − ωg)
    halves = np.split(np.hstack([matvec(h, g, double=True), g]), len(v))
    top, *others = (matvec(x, half, adjoint=True, double=True) for x, half in zip(v, halves, strict=True))
    images, plain = np.hsplit(top - sum(others), 2)
    return np.linalg.norm(images - energies[:, None] * plain, axis=1) / np.sqrt(count * energies)


def _of_all_pairs(verifier: Verifier, h: Matrix, v: Blocks, energies: Array, errors: Errors) -> Certificate:
    # ‖M⁻¹‖₂ ≤ ‖W‖₂ / ω₁ and ‖V‖_F² ≤ n ‖W‖₂ give a rough bound, which mostly suffices in double precision.
    error = 10 * errors.residual * verifier.norm * math.sqrt(len(energies)) * verifier.norm_w / energies[0]
    if error > _SMALLEST_RELATIVE_ERROR:
        probes = PROBES * (4 if verifier.mode == "full" else 1)
        relative = v[0].grid.everyone.max(_probed_relative_residuals(h, v, energies, probes))
        verifier.require_of_each("relative error of the energy", relative, LARGEST_RELATIVE_ERROR)
        error = relative.max()
    return Certificate(ALL_PAIRS, None, float(error))


def _projected(pencil: Pencil, v: Array, z: Array) -> Array:
    """The Σ-orthogonal projection of z on the span of v and its partners."""
    ones = np.ones(v.shape[1])
    return pencil.low_rank(v, ones, -ones, pencil.signs * z)


def _orthonormalize(pencil: Pencil, v: Array) -> None:
    """Remove the rounding errors of vᴴΣv = I and v̄ᴴΣv = 0, by steps of the Newton–Schulz iteration."""
    for _ in range(4):
        change = np.empty_like(v)
        for span in panel_spans(v.shape[1]):
            change[:, span] = (v[:, span] - _projected(pencil, v, v[:, span])) / 2
        v += change
        if dots(pencil.team, change, change).max() < 10 * epsilon(float):
            return


def _residual_estimates(pencil: Pencil, v: Array, energies: Array, polish: bool) -> tuple[Array, DistMatrix]:
    """ρ, if M is its diagonal outside the span of the pairs; and Ω − VᴴMV."""
    squares, defect = np.zeros(len(energies)), small_zeros(pencil.grid, len(energies), pencil.dtype)
    for span in panel_spans(len(energies)):
        images = pencil.times(v[:, span])
        if polish:
            energies[span] = dots(pencil.team, v[:, span], images)
            np.maximum.accumulate(energies[: span.stop], out=energies[: span.stop])
        residuals = images - pencil.signs * v[:, span] * energies[span]
        within = inner(pencil.team, v, np.hstack([residuals, pencil.partners(residuals)]))
        store(defect[:, span], -within[:, : residuals.shape[1]])
        squares[span] = (
            (abs(within) ** 2 / energies[:, None]).sum(axis=0).reshape(-1, residuals.shape[1]).sum(0)
        )
        squares[span] += dots(pencil.team, residuals, residuals / np.maximum(pencil.diagonal, energies[-1]))
    return pencil.team.max(np.sqrt(squares / energies)), defect


def _allowed_errors(pencil: Pencil, norm: float, v: Array, energies: Array, polish: bool) -> Array:
    """The relative errors that the lower bounds will claim. Shows that they also give upper bounds."""
    estimates, defect = _residual_estimates(pencil, v, energies, polish)
    rounding = epsilon(float) * norm * dots(pencil.team, v, v) / energies
    allowed = np.clip(10 * estimates + 1000 * rounding, _SMALLEST_RELATIVE_ERROR, LARGEST_RELATIVE_ERROR)
    try:
        # The eigenvalues of VᴴMV are upper bounds on the energies.
        cholesky(add_to_diagonal(defect, allowed * energies))
    except NotDefiniteError:
        raise VerificationError(
            f"the result failed verification: the energy of excitation {estimates.argmax() + 1} is not right "
            f"to {LARGEST_RELATIVE_ERROR:.1%} of itself"
        ) from None
    return allowed


def certify_lowest(
    pencil: Pencil,
    norm: float,
    mode: str,
    vectors: Array,
    energies: Array,
    count: int,
    *,
    below: float = 0.0,
    earlier_tests: int = 0,
    polish: bool = False,
) -> Certificate:
    """Show that the first `count` pairs are the lowest, and all that lie `below` an energy. Collective.

    `norm` and `mode` are those of a `Verifier`. Overwrites the vectors. Each `attempt` takes other random
    vectors, since a search may have followed those of the last one. `polish` first replaces the energies by
    the Rayleigh quotients, which cost nothing here.
    """
    v, wanted = vectors[:, :count], energies[:count]
    _orthonormalize(pencil, v)
    allowed = _allowed_errors(pencil, norm, v, wanted, polish)
    bounds = np.minimum.accumulate((wanted * (1 - allowed))[::-1])[::-1]
    claim = LowerBounds(pencil, vectors, energies, bounds, float(max(bounds[-1], below * (1 - allowed[-1]))))
    verdict = None if mode == "full" else claim.by_conjugate_gradients(_FIRST_SEED + earlier_tests)
    method = CONJUGATE_GRADIENTS if verdict else FACTORIZATION
    verdict = verdict or claim.by_factorization()
    if not verdict.definite:
        error = MissedStateError(
            f"the result failed verification: its {count} energies are not the lowest, since a state is "
            "missing or one of them is too high"
        )
        # The pairs and their partners may swamp what is new in a direction.
        new = verdict.negative - _projected(pencil, v, verdict.negative)
        error.directions = np.hstack([verdict.negative, new])
        raise error
    return Certificate(method, claim.shift, float(allowed.max()))


def certify(
    verifier: Verifier, h: Matrix, v: Blocks, energies: Array, count: int, errors: Errors, below: float = 0.0
) -> Certificate:
    """For the first `count` of the pairs, or for all n. `errors` are those of `Verifier.eigenpairs`."""
    if count == v[0].shape[0]:
        return _of_all_pairs(verifier, h, v, energies, errors)
    pencil = DensePencil(h)
    return certify_lowest(
        pencil, verifier.norm, verifier.mode, pencil.from_blocks(v), energies, count, below=below
    )
