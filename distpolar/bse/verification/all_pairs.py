"""Bounding the relative errors of the energies when all n pairs are known, so that none can be missing.

With M = ΣH, the pairs have the residuals R = MV − ΣVΩ. Let S = M^(−1/2) R Ω^(−1/2). To first order, the j-th
energy is off by at most the fraction ‖S‖₂ of itself. The longest column of S would not do, since the errors
of the states of one level can add up.

‖S‖₂² is the largest eigenvalue of C = SᴴS, which a few Lanczos steps bound from above, but for a small
chance. That is one event for all energies, so the chance does not grow with n. All work is in double
precision, so that entries in single precision are exact data. For an unpaired H, the pairs are those of both
signs, and |Ω| takes the place of Ω in S and in M⁻¹.

M. E. Hochstenbach, Probabilistic upper bounds for the matrix two-norm, Journal of Scientific Computing 57
(2013), 464–476, doi:10.1007/s10915-013-9716-x.
"""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from distpolar.bse.verification.checks import LARGEST_RELATIVE_ERROR, Verifier, squared_lengths
from distpolar.errors import VerificationError
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.matrix.paired import Blocks, Matrix, Paired, Vectors, rows_like

# The chance that the bound fails.
CHANCE_OF_ERROR = "1e-6"
# For a unit vector u and k Gaussian probes G, ‖uᴴG‖² < x has a chance below (x/2)^(k/2) / (k/2)!. This x
# gives the chance above.
_LEAST_OVERLAP = 2 * (float(CHANCE_OF_ERROR) * math.gamma(PROBES / 2 + 1)) ** (2 / PROBES)
_PROBE_SEED = 8

# The rough bound takes a probed residual at this many times its estimate, which fails with a smaller chance.
_ESTIMATE_MARGIN = 10
# No steps are spent on improving a bound below this.
_GOOD_ENOUGH = 1e-9
# This factor covers the terms of second order, up to the largest error that is accepted.
_SECOND_ORDER_MARGIN = 1.05
# This many roundings in double precision may go unseen: those of the products, and of moving zero modes.
_UNSEEN_ROUNDINGS = 4

# The steps end once the bound is within a factor of the estimate from below. A loose one suffices for a small
# bound. A larger bound may get a solve repeated or refused, so it is worth more steps.
_SMALL_BOUND = 5e-4
_LOOSE_FACTOR = 4
_TIGHT_FACTOR = 1.05
_MOST_STEPS = 16
_BISECTIONS = 40


def _times_v(v: Blocks, coefficients: Array) -> Array:
    """Return V · coefficients."""
    return np.vstack([matvec(block, coefficients, double=True) for block in v])


def _overlaps(v: Blocks, vectors: Array) -> Array:
    """Return Vᴴ · vectors."""
    parts = zip(v, rows_like(v, vectors), strict=True)
    return np.sum([matvec(block, rows, adjoint=True, double=True) for block, rows in parts], axis=0)


def _times_sigma(v: Blocks, vectors: Array) -> Array:
    if not isinstance(v, Vectors):
        return vectors
    top, bottom = rows_like(v, vectors)
    return np.vstack([top, -bottom])


def _partners(vectors: Array) -> Array:
    """Return [conj y; conj x] for the columns [x; y]."""
    top, bottom = np.split(vectors.conj(), 2)
    return np.vstack([bottom, top])


def _times_inverse(h: Matrix, v: Blocks, energies: Array, vectors: Array) -> Array:
    """Return M⁻¹ · vectors, where M⁻¹ = VΩ⁻¹Vᴴ + V̄Ω⁻¹V̄ᴴ with any partners V̄."""
    if not isinstance(h, Paired):
        return _times_v(v, _overlaps(v, vectors) / np.abs(energies)[:, None])
    overlaps = _overlaps(v, np.hstack([vectors, _partners(vectors)]))
    of_pairs, of_partners = np.hsplit(_times_v(v, overlaps / energies[:, None]), 2)
    return of_pairs + _partners(of_partners)


def _times_c(h: Matrix, v: Blocks, energies: Array, z: Array) -> Array:
    """Return Cz = Ω^(−1/2) RᴴM⁻¹R Ω^(−1/2) z."""
    roots = np.sqrt(np.abs(energies))[:, None]
    signed_roots = np.sign(energies)[:, None] * roots

    # R Ω^(−1/2) z = Σ (HV Ω^(−1/2) z − V Ω^(1/2) z)
    lowered, raised = np.hsplit(_times_v(v, np.hstack([z / roots, z * signed_roots])), 2)
    residuals = _times_sigma(v, matvec(h, lowered, double=True) - raised)

    # Ω^(−1/2) Rᴴg = Ω^(−1/2) VᴴΣHg − Ω^(1/2) VᴴΣg
    g = _times_inverse(h, v, energies, residuals)
    signed = _times_sigma(v, np.hstack([matvec(h, g, double=True), g]))
    with_image, with_g = np.hsplit(_overlaps(v, signed), 2)
    return with_image / roots - with_g * signed_roots


def _where_polynomial_reaches(ritz_values: Array, log_height: float) -> float:
    """Return the t above the ascending Ritz values θ at which the product of all t − θ has this logarithm."""
    gaps = ritz_values[-1] - ritz_values
    # The product is at least the k-th power of the distance from the highest Ritz value.
    too_near = 0.0
    distance = math.exp(log_height / len(gaps))
    for _ in range(_BISECTIONS):
        middle = (too_near + distance) / 2
        if np.log(gaps + middle).sum() < log_height:
            too_near = middle
        else:
            distance = middle
    return float(ritz_values[-1] + distance)


def _norm_of_scaled_residuals(h: Matrix, v: Blocks, energies: Array) -> tuple[float, int]:
    """Return an upper bound on ‖S‖₂, and the index of the first pair that has a large share in it.

    The Lanczos method takes the probes G as one long vector. After k steps, ‖p(C) G‖_F = β₀β₁…β_k for the
    monic polynomial p whose roots are the Ritz values. The largest eigenvalue λ of C, with the eigenvector u,
    therefore has |p(λ)| ‖uᴴG‖ ≤ β₀β₁…β_k.
    """
    team = v[0].grid.everyone
    remainder = random_vectors(len(energies), PROBES, double_of(v[0].dtype), _PROBE_SEED)
    alphas: list[float] = []
    betas = [float(np.linalg.norm(remainder))]
    q = np.zeros_like(remainder)
    culprit = 0
    for step in range(_MOST_STEPS):
        previous = q
        q = remainder / betas[-1]
        image = _times_c(h, v, energies, q)
        if step == 0:
            shares = np.linalg.norm(image, axis=1)
            culprit = int(np.argmax(4 * shares >= shares.max()))

        # All ranks must take the same steps, even if they round differently.
        alphas.append(float(team.max(np.vdot(q, image).real)))
        remainder = image - alphas[-1] * q - betas[-1] * previous
        betas.append(float(team.max(np.linalg.norm(remainder))))
        if not math.isfinite(betas[-1]):
            return math.inf, culprit

        ritz_values = eigvalsh_tridiagonal(alphas, betas[1:-1])
        estimate = math.sqrt(abs(ritz_values[-1]))
        if betas[-1] == 0:
            return estimate, culprit
        log_height = float(np.log(betas).sum()) - math.log(_LEAST_OVERLAP) / 2
        bound = math.sqrt(abs(_where_polynomial_reaches(ritz_values, log_height)))
        factor = _LOOSE_FACTOR if bound < _SMALL_BOUND else _TIGHT_FACTOR
        if team.any(bound <= max(factor * estimate, _GOOD_ENOUGH)):
            break
    return float(team.max(bound)), culprit


def energy_error_of_all(verifier: Verifier, h: Matrix, v: Blocks, energies: Array, errors: Errors) -> float:
    """Bound the relative errors of all n energies. Raises `VerificationError` if that is large. Collective.

    `errors` are those of `Verifier.eigenpairs`.
    """
    energies = energies.astype(float)
    moduli = np.abs(energies)
    # ‖M⁻¹‖₂ ≤ ‖W‖₂ / ω₁ and ‖V‖_F² ≤ n ‖W‖₂ give a rough bound, which mostly suffices in double precision.
    # A residual may also hide in the rounding errors of its own computation.
    residual = max(_ESTIMATE_MARGIN * errors.residual, epsilon(v[0].dtype)) * verifier.norm
    rough_bound = float(residual * math.sqrt(len(energies)) * verifier.norm_w / moduli.min())
    if rough_bound <= _GOOD_ENOUGH:
        return rough_bound

    norm_of_s, culprit = _norm_of_scaled_residuals(h, v, energies)
    error = _SECOND_ORDER_MARGIN * norm_of_s
    if not error <= LARGEST_RELATIVE_ERROR:
        negative = int((energies < 0).sum())
        state = f"excitation {culprit + 1 - negative}" if culprit >= negative else "an antiresonant state"
        raise VerificationError(
            f"the result failed verification: the relative error of the energy of {state} "
            f"may be {error:.1e}, above the tolerance of {LARGEST_RELATIVE_ERROR:.1e}"
        )
    one_rounding = epsilon(float) * verifier.norm * squared_lengths(v) / moduli
    return error + _UNSEEN_ROUNDINGS * float(v[0].grid.everyone.max(one_rounding.max()))
