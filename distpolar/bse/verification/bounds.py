"""Bounding the error of each energy relative to that energy, and showing that no state is missing.

A residual that is small beside ‖H‖₂ may be large beside a low energy. What counts is its norm in the inner
product of M⁻¹, for M = ΣH: some energy lies within the fraction ρ = √(rᴴM⁻¹r / ω) of ω. All work here is in
double precision, so that entries in single precision are exact data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION
from distpolar.bse.verification.all_pairs import CHANCE_OF_ERROR, energy_error_of_all
from distpolar.bse.verification.certificate import ApproximateSolve, LowerBounds
from distpolar.bse.verification.checks import LARGEST_RELATIVE_ERROR, Verifier
from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.pencil import Pencil
from distpolar.excitonic.unpaired import StoredH, Unpaired, operand
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.tall import dots, inner, panel_spans, small_zeros, store
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Blocks

ALL_PAIRS = "all pairs"
FILTER = "Chebyshev filter"
PROOFS = {
    CONJUGATE_GRADIENTS: "by conjugate gradients (chance of error below 1e-10)",
    FACTORIZATION: "by a factorization",
    FILTER: "by a Chebyshev filter (chance of error below 1e-10)",
    ALL_PAIRS: f"since all pairs were computed (chance of error below {CHANCE_OF_ERROR})",
}

# A tighter bound would make the test slow where the count cuts a degenerate level.
_SMALLEST_RELATIVE_ERROR = 1e-9
# A bound is claimed at this many times an estimated error, and this many times the effect of one rounding.
_ESTIMATE_MARGIN = 10
_ROUNDING_MARGIN = 1000
_FIRST_TEST_SEED = 100
# The Newton–Schulz iteration squares the loss of orthogonality. It ends at a change of this squared length.
_MOST_SCHULZ_STEPS = 4
_LAST_SCHULZ_CHANGE = 10 * epsilon(float)


class Certificate(NamedTuple):
    """The result of a proof by this `method`: no state is missing below `complete_below`.

    That is None if all states were computed, or all of a window. Each energy is right to the fraction
    `energy_error` of itself.
    """

    method: str
    complete_below: float | None
    energy_error: float

    def scaled(self, factor: float) -> "Certificate":
        """Return the certificate of `factor` · H."""
        if self.complete_below is None:
            return self
        return self._replace(complete_below=self.complete_below * factor)

    def ending_before(self, energy: float) -> "Certificate":
        """Return the certificate that still holds once the state with this computed energy is left out."""
        least_true_energy = energy * (1 - self.energy_error)
        if self.complete_below is not None and self.complete_below < least_true_energy:
            return self
        return self._replace(complete_below=least_true_energy)

    def unshifted(self, shift: float, norm: float, eps: float) -> "Certificate":
        """Turn the certificate of A + shift into that of A, whose `norm` is given.

        An energy of A may be 0, so the error is then a fraction of that norm.
        """
        complete_below = None if self.complete_below is None else self.complete_below - shift
        absolute_error = (self.energy_error + eps) * (shift + norm)
        return Certificate(self.method, complete_below, absolute_error / (norm or shift))


class MissedStateError(VerificationError):
    """The pairs are not the lowest. `directions` are vectors of the pencil that lead to a lower energy."""

    directions: Array


def _projected(pencil: Pencil, v: Array, z: Array) -> Array:
    """Return the Σ-orthogonal projection of z on the span of v and its partners: (vvᴴ − v̄v̄ᴴ) Σz."""
    ones = np.ones(v.shape[1])
    return pencil.low_rank(v, ones, -ones, pencil.signs * z)


def _orthonormalize(pencil: Pencil, v: Array) -> None:
    """Remove the rounding errors of vᴴΣv = I and v̄ᴴΣv = 0, by steps of the Newton–Schulz iteration."""
    for _ in range(_MOST_SCHULZ_STEPS):
        change = np.empty_like(v)
        for span in panel_spans(v.shape[1]):
            change[:, span] = (v[:, span] - _projected(pencil, v, v[:, span])) / 2
        v += change
        if dots(pencil.team, change, change).max() < _LAST_SCHULZ_CHANGE:
            return


def _residual_estimates(pencil: Pencil, v: Array, energies: Array, polish: bool) -> tuple[Array, DistMatrix]:
    """Return an estimate of ρ for each pair, and the matrix Ω − VᴴMV.

    The estimate takes M as its diagonal outside the span of the pairs. `polish` first replaces the energies
    by the Rayleigh quotients, in place.
    """
    team = pencil.team
    squares = np.zeros(len(energies))
    defect = small_zeros(pencil.grid, len(energies), pencil.dtype)
    for span in panel_spans(len(energies)):
        images = pencil.times(v[:, span])
        if polish:
            energies[span] = dots(team, v[:, span], images)
            # Rounding must not undo their order.
            np.maximum.accumulate(energies[: span.stop], out=energies[: span.stop])
        residuals = images - pencil.signs * v[:, span] * energies[span]
        width = residuals.shape[1]

        # VᴴR = VᴴMV − Ω. The overlaps of V with the partners of R have the moduli of V̄ᴴR.
        overlaps = inner(team, v, np.hstack([residuals, pencil.partners(residuals)]))
        store(defect[:, span], -overlaps[:, :width])

        # On the span of the pairs and their partners, M⁻¹ = VΩ⁻¹Vᴴ + V̄Ω⁻¹V̄ᴴ.
        weighted_overlaps = (abs(overlaps) ** 2 / energies[:, None]).sum(axis=0)
        within = weighted_overlaps.reshape(-1, width).sum(axis=0)
        outside = dots(team, residuals, residuals / np.maximum(pencil.diagonal, energies[-1]))
        squares[span] = within + outside
    return team.max(np.sqrt(squares / energies)), defect


def _allowed_errors(pencil: Pencil, norm: float, v: Array, energies: Array, polish: bool) -> Array:
    """Return the relative errors that the lower bounds will claim, and show that they give upper bounds."""
    estimates, defect = _residual_estimates(pencil, v, energies, polish)
    conditions = norm * dots(pencil.team, v, v) / energies
    from_rounding = _ROUNDING_MARGIN * pencil.eps * conditions
    allowed = _ESTIMATE_MARGIN * estimates + from_rounding
    allowed = np.clip(allowed, _SMALLEST_RELATIVE_ERROR, LARGEST_RELATIVE_ERROR)
    try:
        # The eigenvalues of VᴴMV are upper bounds on the energies. They lie below (1 + allowed) Ω if the
        # difference of the two matrices is definite.
        cholesky(add_to_diagonal(defect, allowed * energies))
    except NotDefiniteError:
        raise VerificationError(
            f"the result failed verification: the energy of excitation {estimates.argmax() + 1} is not right "
            f"to {LARGEST_RELATIVE_ERROR:.1%} of itself"
        ) from None
    return allowed


def _missed_state_error(pencil: Pencil, v: Array, negative: Array) -> MissedStateError:
    """Return the error for pairs v whose certificate has these `negative` directions."""
    error = MissedStateError(
        f"the result failed verification: its {v.shape[1]} energies are not the lowest, since a state is "
        "missing or one of them is too high"
    )
    # The pairs and their partners may swamp what is new in a direction.
    new_parts = negative - _projected(pencil, v, negative)
    error.directions = np.hstack([negative, new_parts])
    return error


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
    solve: ApproximateSolve | None = None,
) -> Certificate:
    """Show that the first `count` pairs are the lowest, and all that lie `below` an energy. Collective.

    `norm` and `mode` are those of a `Verifier`. Overwrites the vectors. The test takes other random vectors
    than the `earlier_tests`, since a search may have followed those. `polish` first replaces the energies
    by the Rayleigh quotients, which cost nothing here. A better `solve` than the diagonal shortens the test.
    """
    v = vectors[:, :count]
    wanted = energies[:count]
    _orthonormalize(pencil, v)
    allowed = _allowed_errors(pencil, norm, v, wanted, polish)

    # The lower bounds have to ascend, so each is lowered to the least of those after it.
    bounds = np.minimum.accumulate((wanted * (1 - allowed))[::-1])[::-1]
    complete_below = float(max(bounds[-1], below))
    claim = LowerBounds(pencil, vectors, energies, bounds, complete_below)
    claims = [claim]
    if pencil.is_unpaired:
        claims.append(replace(claim, shift=0.0))

    method = CONJUGATE_GRADIENTS
    for claim in claims:
        verdict = None
        if mode != "full":
            solve = solve or pencil.solve_with_diagonal
            verdict = claim.by_conjugate_gradients(solve, _FIRST_TEST_SEED + earlier_tests)
        if verdict is None:
            method = FACTORIZATION
            verdict = claim.by_factorization()
        if not verdict.definite:
            raise _missed_state_error(pencil, v, verdict.negative)
    return Certificate(method, complete_below, float(allowed.max()))


def certify(
    verifier: Verifier, h: StoredH, v: Blocks, energies: Array, count: int, errors: Errors, below: float = 0.0
) -> Certificate:
    """Certify the first `count` of these block-cyclic pairs, which may be all n. Collective.

    All pairs of an unpaired H are those of both signs. `errors` are those of `Verifier.eigenpairs`.
    """
    all_pairs = h.shape[0] if isinstance(h, Unpaired) else v[0].shape[0]
    if count == all_pairs:
        return Certificate(ALL_PAIRS, None, energy_error_of_all(verifier, operand(h), v, energies, errors))
    pencil = DensePencil(h)
    vectors = pencil.from_blocks(v)
    return certify_lowest(pencil, verifier.norm, verifier.mode, vectors, energies, count, below=below)
