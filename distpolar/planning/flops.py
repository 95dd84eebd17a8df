"""The steps and flops of the iteration for a polar decomposition or a sign function."""

from typing import NamedTuple

from distpolar.iteration.driver import USUAL_EXTRA_STEPS
from distpolar.iteration.kinds import KINDS, step_model
from distpolar.iteration.problem import Properties
from distpolar.iteration.variants import Variant, choose_step, step_function
from distpolar.iteration.weights import bound_has_converged, newton_bound
from distpolar.kernels.arrays import epsilon
from distpolar.linalg.costs import FACTORIZATION, INDEFINITE_INVERSE, PRODUCT, Operation
from distpolar.planning.workload import Workload

# Zolotarev's iteration always takes two steps.
_ZOLOTAREV_STEPS = 2
# Eigenvalues of S off the real axis take about this many steps more than the bounds predict.
_EXTRA_NEWTON_STEPS = 10
_EXTRA_HALLEY_STEPS = 4
# Each Newton step beyond the usual number is followed by a test of existence. It takes this many n² flops,
# but no more than so many n³.
_EXISTENCE_FLOPS = 660
_MOST_EXISTENCE_UNITS = 2
# Refinement takes about eleven steps of 5n³, the right-hand side, and the errors before and after.
_REFINEMENT_UNITS = 80
# H has twice the order of its blocks. The definite variant needs a quarter of the flops of that order.
_UNITS_OF_H = 8
_DEFINITE_BLOCKS_SHARE = 1 / 4


class Prediction(NamedTuple):
    """The real flops of all ranks; for an iteration, in so many `steps` at this `condition` number."""

    flops: float
    steps: int = 0
    condition: float | None = None


class _Step(NamedTuple):
    kind: str
    terms: int


def _has_real_spectrum(properties: Properties) -> bool:
    """Tell whether the eigenvalues of S are surely real."""
    return bool(properties & (Properties.DEFINITE | Properties.STANDARD))


def _predicted_steps(
    variant: Variant, properties: Properties, condition: float, eps: float, n: int
) -> list[_Step]:
    """Predict the steps, by following the lower bound ℓ through their scalar maps."""
    if not variant.steps:
        return []
    if "zolotarev" in variant.steps:
        return _ZOLOTAREV_STEPS * [_Step("zolotarev", 1)]

    steps: list[_Step] = []
    lower_bound = max(1 / condition, eps)
    while not steps or not bound_has_converged(lower_bound, eps):
        # The norm of the iterate is not known, and is taken to be 1.
        kind = choose_step(variant, lower_bound, eps, n, lambda: 1.0)
        function = step_function(variant, kind, lower_bound, eps, n)
        steps.append(_Step(kind, len(function.terms)))
        lower_bound = newton_bound(lower_bound) if KINDS[kind].is_newton else function.next_bound

    if not _has_real_spectrum(properties):
        last = steps[-1]
        extra_steps = _EXTRA_NEWTON_STEPS if KINDS[last.kind].is_newton else _EXTRA_HALLEY_STEPS
        steps += extra_steps * [last]
    return steps


def predict_solve(
    workload: Workload,
    variant: Variant,
    properties: Properties,
    condition: float,
    refine: bool,
    block_size: int,
) -> Prediction:
    """Predict the steps and the flops of a variant, on a matrix with this condition number."""
    m, n = workload.shape
    steps = _predicted_steps(variant, properties, condition, epsilon(workload.dtype), n)
    pseudosymmetric = Properties.PSEUDOSYMMETRIC in properties
    operations: list[Operation] = []
    if pseudosymmetric and not variant.definite and not KINDS[steps[0].kind].is_newton:
        # An inverse gives the lower bound, and only a Newton step could reuse it.
        operations.append(INDEFINITE_INVERSE)
    for step in steps:
        operations += step_model(step.kind, variant.definite, pseudosymmetric, step.terms).operations

    # These are in units of mn². A variant without steps still costs the inverse that bounds the spectrum.
    units: float = sum(operation.flops for operation in operations) if operations else 1
    # A factorization checks the branch, and a product gives S.
    units += FACTORIZATION.flops
    if Properties.SIGN_ONLY not in properties:
        units += PRODUCT.flops
    # Updates treat diagonal blocks as full, which shows when there are few blocks.
    units += len(operations) * min(block_size / n, 1) / 2
    if not _has_real_spectrum(properties) and KINDS[steps[-1].kind].is_newton:
        tests = _EXTRA_NEWTON_STEPS - USUAL_EXTRA_STEPS
        units += tests * min(_EXISTENCE_FLOPS / n, _MOST_EXISTENCE_UNITS)
    if workload.blocks and variant.definite:
        units *= _DEFINITE_BLOCKS_SHARE
    if refine:
        units += _REFINEMENT_UNITS
    if workload.blocks:
        units *= _UNITS_OF_H
    return Prediction(units * workload.flop_factor * m * n**2, len(steps), condition)
