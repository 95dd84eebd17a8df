"""The plans of `polar` and `sign`, and of the commands that solve nothing."""

import math

import numpy as np

from distpolar.errors import InputError
from distpolar.io.input_spec import InputSpec
from distpolar.iteration.options import Options, is_solved_transposed
from distpolar.iteration.problem import Properties
from distpolar.iteration.steps.zolotarev import MATRICES_PER_GROUP
from distpolar.iteration.variants import first_variant, structure_of
from distpolar.iteration.weights import MOST_ZOLOTAREV_TERMS
from distpolar.kernels.arrays import Array
from distpolar.planning import memory
from distpolar.planning.flops import predict_solve
from distpolar.planning.plan import Case, Plan, Resources
from distpolar.planning.workload import MatrixKind, Workload, matrix_kinds

# Without bounds, the steps are counted for these condition numbers.
_USUAL_CONDITIONS = (1e2, 1e15)


def _conditions(options: Options, properties: Properties) -> tuple[float, ...]:
    """Return the condition numbers for which the steps are predicted."""
    if Properties.FULL_RANK not in properties:
        return (math.inf,)
    if options.bounds:
        lower, upper = options.bounds
        return (upper / lower,)
    return _USUAL_CONDITIONS


def iteration_case(workload: Workload, resources: Resources, options: Options, kind: MatrixKind) -> Case:
    """Predict the variant, the memory and the flops of the iteration on this kind of matrix."""
    properties = kind.properties
    try:
        variant = first_variant(options.method, properties)
    except InputError as refusal:
        return Case(kind.condition, 0, refusal=str(refusal))

    copies = memory.variant_copies(workload, variant, properties, options.refine)
    most_copies = copies
    if "zolotarev" in variant.steps and resources.ranks > 1:
        # Each term may get a group of ranks, with its own copy of the matrices.
        most_copies += MATRICES_PER_GROUP * min(resources.ranks, MOST_ZOLOTAREV_TERMS)

    block_size = resources.block_size_for(workload)
    predictions = [
        predict_solve(workload, variant, properties, condition, options.refine, block_size)
        for condition in _conditions(options, properties)
    ]
    block_kind = workload.dtype.kind if workload.blocks else None
    return Case(
        kind.condition,
        copies,
        most_copies=most_copies,
        structure=structure_of(variant, properties, block_kind),
        variant=variant,
        flops=tuple(predictions),
    )


def _iterated_workload(stored: Workload, spec: InputSpec) -> Workload:
    """Return the square or tall matrix that the iteration gets."""
    m = max(stored.shape)
    n = min(stored.shape)
    if _takes_real_form(stored, spec):
        return Workload((2 * m, 2 * n), np.finfo(stored.dtype).dtype)
    return stored._replace(shape=(m, n))


def _takes_real_form(stored: Workload, spec: InputSpec) -> bool:
    """Tell whether a complex matrix is solved as a real one of twice the size."""
    return spec.form == "bilinear" and stored.dtype.kind == "c"


def _copies_beside_iteration(stored: Workload, spec: InputSpec, with_s: bool) -> float:
    """Return the copies that the reductions to a square or tall matrix hold, beside those of the variant."""
    # A square matrix of the longer side, such as an inner product or an S, is this many copies.
    larger_square = max(stored.shape) / min(stored.shape)
    on_left = spec.side == "left"
    copies = 0.0
    if spec.inner_product:
        copies += memory.INNER_PRODUCT * larger_square
    if with_s and not stored.blocks and is_solved_transposed(stored.shape, spec.side or "right"):
        # There is a transposed copy and, on the right, the larger S with its transpose.
        copies += 1
        if not on_left:
            copies += 2 * larger_square
    elif on_left:
        copies += larger_square
    if _takes_real_form(stored, spec):
        copies += 1
    return copies


def _result_bytes(stored: Workload, spec: InputSpec, with_s: bool) -> int:
    """Return the size of W and of any S."""
    if not with_s:
        return stored.matrix_bytes
    rows, columns = stored.shape
    order = rows if spec.side == "left" else columns
    return stored.matrix_bytes + stored._replace(shape=(order, order)).matrix_bytes


def plan_decomposition(
    stored: Workload,
    resources: Resources,
    spec: InputSpec,
    options: Options,
    *,
    with_s: bool,
    signs: tuple[Array, Array] | None,
) -> Plan:
    """Plan a polar decomposition or, without S, a sign function.

    `signs` are the row and column signatures, if they are known. A matrix must fit every variant that it
    might take. Blocks are nearly always definite, and the first factorization shows if they are not, so they
    need only fit the first.
    """
    workload = _iterated_workload(stored, spec)
    beside = _copies_beside_iteration(stored, spec, with_s)
    if _takes_real_form(stored, spec):
        # The real form has signatures of its own.
        signs = None

    cases: list[Case] = []
    for kind in matrix_kinds(workload, with_s, signs):
        case = iteration_case(workload, resources, options, kind)
        is_first = not cases
        cases.append(
            case._replace(
                copies=case.copies + beside,
                most_copies=case.most_copies + beside,
                is_required=is_first or not workload.blocks,
            )
        )

    checkpoint_bytes = workload.matrix_bytes
    if workload.blocks and cases[0].variant is not None and cases[0].variant.definite:
        # The iterate of definite blocks is half the size of H.
        checkpoint_bytes //= 2
    return Plan(workload, resources, tuple(cases), _result_bytes(stored, spec, with_s), checkpoint_bytes)


def require_memory(workload: Workload, resources: Resources, copies: float) -> None:
    """Raise `InputError` unless so many copies fit, for work that has only one course."""
    Plan(workload, resources, (Case("", copies),)).require()
