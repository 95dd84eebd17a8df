"""The steps and flops of a solve."""

from dataclasses import replace
from typing import NamedTuple

from distpolar.eigen.engines import Engine
from distpolar.eigen.lapack import lapack_flops
from distpolar.iteration.driver import USUAL_EXTRA_STEPS
from distpolar.iteration.kinds import KINDS, step_model
from distpolar.iteration.variants import Properties, Variant, choose_step, step_function
from distpolar.iteration.weights import bound_has_converged, newton_bound
from distpolar.kernels.arrays import epsilon
from distpolar.linalg.costs import FACTORIZATION, PRODUCT
from distpolar.planning.request import Request
from distpolar.planning.solver_choice import ITERATIVE, Size, computed_pairs
from distpolar.planning.workload import Workload

# Eigenvalues of S off the real axis take about this many steps more than the bounds predict.
_EXTRA_NEWTON_STEPS, _EXTRA_HALLEY_STEPS = 10, 4
# Each of them beyond the usual number is followed by a test of existence, of this many n² flops.
_EXISTENCE_FLOPS = 660
# About eleven steps of 5n³, the right-hand side, and the errors before and after.
_REFINEMENT_FLOPS = 80
# Typical numbers of Lanczos steps at the default broadening, and of vectors in a test by conjugate gradients.
_LANCZOS_STEPS, _TEST_VECTORS = 1000, 80


class Prediction(NamedTuple):
    """The real flops of all ranks; for an iteration, in so many `steps` at this `condition` number."""

    flops: float
    steps: int = 0
    condition: float | None = None


def _predicted_steps(
    variant: Variant, properties: Properties, condition: float, eps: float, n: int
) -> list[tuple[str, int]]:
    """The kind of each step and its number of terms, from the scalar maps of the lower bound ℓ."""
    if not variant.steps or "zolotarev" in variant.steps:
        return 2 * [(kind, 1) for kind in variant.steps]
    lower, steps = max(1 / condition, eps), list[tuple[str, int]]()
    while not steps or not bound_has_converged(lower, eps):
        kind = choose_step(variant, lower, eps, n, lambda: 1.0)
        function = step_function(variant, kind, lower, eps, n)
        steps.append((kind, len(function.terms)))
        lower = newton_bound(lower) if KINDS[kind].is_newton else function.next_bound
    if not properties & (Properties.DEFINITE | Properties.STANDARD):
        steps += steps[-1:] * (_EXTRA_NEWTON_STEPS if KINDS[kind].is_newton else _EXTRA_HALLEY_STEPS)
    return steps


def _flop_unit(load: Workload) -> float:
    """mn², times 4 for complex entries, since a complex multiply-add takes four real ones."""
    return float(load.shape[0]) * load.shape[1] ** 2 * (4 if load.dtype.kind == "c" else 1)


def predict_solve(
    load: Workload, variant: Variant, properties: Properties, condition: float, refine: bool, block_size: int
) -> Prediction:
    steps = _predicted_steps(variant, properties, condition, epsilon(load.dtype), load.shape[1])
    pseudosymmetric = Properties.PSEUDOSYMMETRIC in properties
    models = (step_model(kind, variant.definite, pseudosymmetric, terms) for kind, terms in steps)
    operations = [operation for model in models for operation in model.operations]
    # A variant without steps still costs the inverse that bounds the spectrum. All check the branch.
    units = (sum(one.flops for one in operations) or 1) + FACTORIZATION.flops
    units += 0 if Properties.SIGN_ONLY in properties else PRODUCT.flops
    # Updates treat diagonal blocks as full, which shows when there are few blocks.
    units += len(operations) * min(block_size / load.shape[1], 1) / 2
    if not properties & (Properties.DEFINITE | Properties.STANDARD) and KINDS[steps[-1][0]].is_newton:
        units += (_EXTRA_NEWTON_STEPS - USUAL_EXTRA_STEPS) * min(_EXISTENCE_FLOPS / load.shape[1], 2)
    # H has twice the order of its blocks, but the definite variant needs a quarter of those flops.
    units /= 4 if load.blocks and variant.definite else 1
    units += _REFINEMENT_FLOPS if refine else 0
    return Prediction(units * _flop_unit(load) * (8 if load.blocks else 1), len(steps), condition)


def _eigenpair_flops(n: float, count: float, cutoff: int) -> float:
    """On the grid, the last merge forms only the wanted vectors."""
    return lapack_flops(n, count) if n <= cutoff else 5 * n**3 / 3 + 3 * n**2 * count


def _certificate_flops(size: Size, full: bool) -> float:
    """For real entries: the residuals, making the pairs orthonormal, and the test of definiteness."""
    n, count = size.n, size.count
    order = n if size.uncoupled else 2 * n
    test = order**3 / 3 + 2 * order**2 * count if full else 2 * order * n * _TEST_VECTORS
    return 2 * order * n * count + 12 * order * count**2 + test


def excitation_flops(
    load: Workload, ranks: int, solver: str, request: Request, count: int, engine: Engine
) -> float:
    """The flops of a route of `bse`, without those of a sign function."""
    n, kind, unit = load.shape[0], load.dtype.kind, _flop_unit(load) / load.shape[0] ** 3
    size, full = Size(n, count, kind == "c", request.uncoupled), request.options.verify == "full"
    sizes = [size, replace(size, uncoupled=True)] if request.tamm_dancoff and not size.uncoupled else [size]
    if solver in ITERATIVE:
        return sum(each.iteration_flops(ranks) + unit * _certificate_flops(each, full) for each in sizes)
    cutoff = engine.cutoff if engine.name == "builtin" else 2 * n
    computed = computed_pairs(count, n) if count else 0
    hermitian = _eigenpair_flops(n, computed, cutoff) if computed else 0
    total: float
    if solver == "hermitian":
        total = hermitian
    elif solver == "sign":
        total = 3 * n**3 + hermitian + 3 * n**2 * computed
    elif kind == "f":
        total = 5 * n**3 / 3 + hermitian + 2 * n**2 * computed
    else:
        # Only ELPA solves the skew-symmetric problem in real arithmetic.
        skew = _eigenpair_flops(2 * n, n, cutoff) / (3 if engine.name == "elpa" else 1)
        total = 4 * n**3 / 3 + skew + 2 * n**2 * computed
    if 0 < computed < n:
        total += sum(_certificate_flops(each, full) for each in sizes)
    return unit * (total + hermitian * (len(sizes) - 1))


def spectrum_flops(load: Workload, tamm_dancoff: bool, tensor: bool) -> float:
    """The test of stability, and the Lanczos steps on the dipoles and a random vector."""
    # The tensor takes the three dipoles, and the combinations of `polarization.tensor_starts`.
    vectors = 1 + ((15 if load.dtype.kind == "c" else 9) if tensor else 3)
    steps = (1 + tamm_dancoff) * _LANCZOS_STEPS
    return (4 * _TEST_VECTORS + 2 * steps * vectors) * _flop_unit(load) / load.shape[0]
