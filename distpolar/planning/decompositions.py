"""The plans of `polar` and `sign`, and of the commands that solve nothing."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.iteration.options import Options, is_solved_transposed
from distpolar.iteration.problem import Properties
from distpolar.iteration.steps.zolotarev import MATRICES_PER_GROUP
from distpolar.iteration.variants import first_variant, structure_of
from distpolar.iteration.weights import MOST_ZOLOTAREV_TERMS
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.planning import memory
from distpolar.planning.flops import predict_solve
from distpolar.planning.plan import Case, Plan, Resources, case_in_double
from distpolar.planning.workload import MatrixKind, Workload, matrix_kinds

# Without bounds, the steps are counted for these condition numbers.
_USUAL_CONDITIONS = (1e2, 1e15)


class Wanted(NamedTuple):
    """Which decomposition is planned. Without S it is the sign function."""

    with_s: bool
    side: str = "right"
    form: str = "sesquilinear"
    has_inner_product: bool = False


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


def _iterated_workload(stored: Workload, wanted: Wanted) -> Workload:
    """Return the square or tall matrix that the iteration gets."""
    m = max(stored.shape)
    n = min(stored.shape)
    if _takes_real_form(stored, wanted):
        return Workload((2 * m, 2 * n), np.finfo(stored.dtype).dtype)
    return stored._replace(shape=(m, n))


def _takes_real_form(stored: Workload, wanted: Wanted) -> bool:
    """Tell whether a complex matrix is solved as a real one of twice the size."""
    return wanted.form == "bilinear" and stored.dtype.kind == "c"


def _copies_beside_iteration(stored: Workload, wanted: Wanted) -> float:
    """Return the copies that the reductions to a square or tall matrix hold, beside those of the variant."""
    # A square matrix of the longer side, such as an inner product or an S, is this many copies.
    larger_square = max(stored.shape) / min(stored.shape)
    on_left = wanted.side == "left"
    copies = 0.0
    if wanted.has_inner_product:
        copies += memory.INNER_PRODUCT * larger_square
    if wanted.with_s and not stored.blocks and is_solved_transposed(stored.shape, wanted.side):
        # There is a transposed copy and, on the right, the larger S with its transpose.
        copies += 1
        if not on_left:
            copies += 2 * larger_square
    elif on_left:
        copies += larger_square
    if _takes_real_form(stored, wanted):
        copies += 1
    return copies


def _result_bytes(stored: Workload, wanted: Wanted) -> int:
    """Return the size of W and of any S."""
    if not wanted.with_s:
        return stored.matrix_bytes
    rows, columns = stored.shape
    order = rows if wanted.side == "left" else columns
    return stored.matrix_bytes + stored._replace(shape=(order, order)).matrix_bytes


def _case_in_double(stored: Workload, wanted: Wanted, cases: list[Case], beside: float) -> Case | None:
    """Return the course in double precision. It may take any of the `cases`, and ends with a check in single.

    `beside` are the copies of the reductions.
    """
    if not cases:
        return None
    held = memory.held_copies(stored)
    if wanted.has_inner_product:
        # M and N are at most this large.
        held += 2 * max(stored.shape) / min(stored.shape)
    solving = max(case.copies for case in cases)
    rechecking = (memory.RECHECKING + beside) / memory.widening(stored)
    return case_in_double(stored, held, max(solving, rechecking))


def plan_decomposition(
    stored: Workload,
    resources: Resources,
    wanted: Wanted,
    options: Options,
    signs: tuple[Array, Array] | None,
) -> Plan:
    """Plan a polar decomposition or, without S, a sign function.

    `signs` are the row and column signatures, if they are known. A matrix must fit every variant that it
    might take. Blocks are nearly always definite, and the first factorization shows if they are not, so they
    need only fit the first.
    """
    workload = _iterated_workload(stored, wanted)
    beside = _copies_beside_iteration(stored, wanted)
    if _takes_real_form(stored, wanted):
        # The real form has signatures of its own.
        signs = None

    cases: list[Case] = []
    for kind in matrix_kinds(workload, wanted.with_s, signs):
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
    in_double = _case_in_double(stored, wanted, cases, beside)
    if in_double is not None:
        cases.append(in_double)
    return Plan(workload, resources, tuple(cases), _result_bytes(stored, wanted), checkpoint_bytes, in_double)


def shortage_in_double(plan: Plan) -> str | None:
    """Describe the memory of the course in double precision, if that is not free."""
    assert plan.in_double is not None
    return None if plan.has_room_for_double() else plan.needs(plan.in_double.copies)


def present_shortage_in_double(
    a: DistMatrix, wanted: Wanted, options: Options, dtype: np.dtype, *, blocks: bool = False
) -> str | None:
    """Return the `shortage_in_double` of a solve that had no plan, with the memory that is free now.

    a is the matrix or one of its `blocks`, and `dtype` is the type of the results. Collective.
    """
    workload = Workload(a.shape, dtype, blocks)
    resources = Resources.of(a.grid, a.block_size)
    return shortage_in_double(plan_decomposition(workload, resources, wanted, options, signs=None))


def require_memory(workload: Workload, resources: Resources, copies: float) -> None:
    """Raise `InputError` unless so many copies fit, for work that has only one course."""
    Plan(workload, resources, (Case("", copies),)).require()
