"""Which checks the W of an iteration has to pass, and in what order."""

import math
from typing import NamedTuple

from distpolar.errors import VerificationError
from distpolar.iteration.kinds import KINDS
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.state import State
from distpolar.iteration.steps.selfadjoint import selfadjoint_factor
from distpolar.iteration.variants import Variant
from distpolar.iteration.verification.branch import (
    branch_is_in_doubt,
    branch_slack,
    require_definite_branch,
    require_principal_branch,
)
from distpolar.iteration.verification.residuals import (
    Errors,
    full_errors,
    polar_factor_norm,
    probe_errors,
    require_within_tolerance,
    residual_tolerance,
)
from distpolar.matrix.paired import Matrix, dense
from distpolar.runtime.counters import Meter

# The rounding errors of I + c X^⋆X are about cε. Above this size they count as comparable to I.
_LARGEST_GRAM_ERROR = 1e-2
# The cheaper steps of "auto" are inaccurate on rare matrices. A residual above this multiple of ε √n ‖W‖₂²
# detects those, so that the "stable" variant is tried next.
_LARGEST_AUTO_RESIDUAL = 20


class Accepted(NamedTuple):
    """The outcome of the checks. `s` is None for a sign function, and `seconds` is this rank's time."""

    s: Matrix | None
    errors: Errors
    tolerance: float
    norm_w: float
    seconds: float


def _may_flip_signs(problem: Problem, state: State) -> bool:
    """Whether a step formed I + c X^⋆X with so large a c that its rounding errors were comparable to I.

    An eigenvalue of S may then have crossed into the left half-plane, which the residual does not show.
    """
    if not state.steps or not KINDS[state.steps[0].kind].forms_gram:
        return False
    lowest, highest = state.bounds
    # The first step has the largest c, which is about ℓ^(−4/3).
    first_c = (highest / lowest) ** (4 / 3) if lowest else math.inf
    return first_c * problem.eps > _LARGEST_GRAM_ERROR


def _branch_needs_proof(
    problem: Problem, verify: str, state: State, w: Matrix, s: Matrix | None, slack: float
) -> bool:
    """Whether to prove the branch: if that is cheap or asked for, or if the cheap tests leave a doubt."""
    proof_is_cheap = problem.standard and s is not None
    if proof_is_cheap or verify == "full" or _may_flip_signs(problem, state):
        return True
    return branch_is_in_doubt(problem, dense(w), s, slack, state.negative_eigenvalues)


def accept(
    problem: Problem,
    options: Options,
    variant: Variant,
    state: State,
    w: Matrix,
    meter: Meter,
    *,
    check_branch: bool,
) -> Accepted:
    """Form S and measure the errors. Raise `VerificationError` if a check that `options` ask for fails."""
    n = len(problem.column_signs)
    verifying = options.verify != "none"

    started = meter.seconds
    if verifying and check_branch and variant.definite:
        # This test copies W, so it runs before S takes up memory.
        require_definite_branch(problem, w)
    branch_seconds = meter.seconds - started

    # An S that the caller wants does not count towards the time of the checks.
    s = None if problem.sign_only else selfadjoint_factor(problem, w)
    started = meter.seconds
    if options.verify == "full":
        if s is None:
            s = selfadjoint_factor(problem, w)
        errors = full_errors(problem, w, s)
    else:
        errors = probe_errors(problem, w, s)
    norm_w = polar_factor_norm(problem, w)
    tolerance = residual_tolerance(problem.eps, n, norm_w)

    if verifying:
        require_within_tolerance(errors, tolerance, n, norm_w)
        if options.method == "auto" and variant.name == "general":
            strict_tolerance = _LARGEST_AUTO_RESIDUAL * problem.eps * math.sqrt(n) * norm_w**2
            require_within_tolerance(errors, strict_tolerance, n, norm_w)
        if check_branch and not variant.definite:
            slack = branch_slack(errors.residual, problem.eps)
            if _branch_needs_proof(problem, options.verify, state, w, s, slack):
                try:
                    require_principal_branch(problem, w, s, slack)
                except VerificationError as error:
                    error.figures.update(errors._asdict(), tolerance=tolerance, norm_w=norm_w)
                    raise

    seconds = branch_seconds + meter.seconds - started
    return Accepted(None if problem.sign_only else s, errors, tolerance, norm_w, seconds)
