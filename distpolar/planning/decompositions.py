"""The plans of `polar` and `sign`, and of the commands that solve nothing."""

import math

import numpy as np

from distpolar.errors import InputError
from distpolar.io.input_spec import InputSpec
from distpolar.iteration.kinds import Properties
from distpolar.iteration.options import Options, is_solved_transposed
from distpolar.iteration.steps.zolotarev import MATRICES_PER_GROUP
from distpolar.iteration.variants import first_variant, structure_of
from distpolar.iteration.weights import MOST_ZOLOTAREV_TERMS
from distpolar.kernels.arrays import Array
from distpolar.planning import memory
from distpolar.planning.flops import predict_solve
from distpolar.planning.plan import Case, Plan, Resources
from distpolar.planning.workload import MatrixKind, Workload, matrix_kinds

# Without bounds, the steps are counted for these condition numbers.
_CONDITIONS = (1e2, 1e15)


def iteration_case(load: Workload, resources: Resources, options: Options, kind: MatrixKind) -> Case:
    condition, properties = kind
    try:
        variant = first_variant(options.method, properties)
    except InputError as refusal:
        return Case(condition, 0, refusal=str(refusal))
    conditions = [options.bounds[1] / options.bounds[0]] if options.bounds else _CONDITIONS
    if Properties.FULL_RANK not in properties:
        conditions = [math.inf]
    copies = memory.variant_copies(load, variant, properties, options.refine)
    block_size = resources.block_size_for(load)
    forms_groups = "zolotarev" in variant.steps and resources.ranks > 1
    groups = min(resources.ranks, MOST_ZOLOTAREV_TERMS) if forms_groups else 0
    return Case(
        condition,
        copies,
        most_copies=copies + MATRICES_PER_GROUP * groups,
        structure=structure_of(variant, properties, load.dtype.kind if load.blocks else None),
        variant=variant,
        flops=tuple(
            predict_solve(load, variant, properties, c, options.refine, block_size) for c in conditions
        ),
    )


def _iterated(load: Workload, spec: InputSpec, with_s: bool) -> tuple[Workload, float]:
    """The square or tall matrix that the iteration gets, and the copies held beside the variant's."""
    m, n = max(load.shape), min(load.shape)
    copies = memory.INNER_PRODUCT * m / n if spec.inner_product else 0
    if with_s and not load.blocks and is_solved_transposed(load.shape, spec.side or "right"):
        # A transposed copy and, on the right, the larger S with its transpose.
        copies += 1 if spec.side == "left" else 1 + 2 * m / n
    elif spec.side == "left":
        copies += m / n
    if spec.form == "bilinear" and load.dtype.kind == "c":
        return Workload((2 * m, 2 * n), np.finfo(load.dtype).dtype), copies + 1
    return load._replace(shape=(m, n)), copies


def plan_decomposition(
    stored: Workload,
    resources: Resources,
    spec: InputSpec,
    options: Options,
    *,
    with_s: bool,
    signs: tuple[Array, Array] | None,
) -> Plan:
    """`signs` are the row and column signatures, if they are known.

    A matrix must fit every variant that it might take. Blocks are nearly always definite, and the first
    factorization shows if they are not, so they need only fit the first.
    """
    (load, beside), cases = _iterated(stored, spec, with_s), list[Case]()
    for kind in matrix_kinds(load, with_s, signs if load.dtype == stored.dtype else None):
        case = iteration_case(load, resources, options, kind)
        case = case._replace(copies=case.copies + beside, most_copies=case.most_copies + beside)
        cases.append(case._replace(is_required=not (load.blocks and cases)))
    s_order = stored.shape[0 if spec.side == "left" else 1]
    s_bytes = stored._replace(shape=(s_order, s_order)).matrix_bytes if with_s else 0
    # The iterate of definite blocks is half the size of H.
    is_halved = load.blocks and cases[0].variant is not None and cases[0].variant.definite
    checkpoint_bytes = load.matrix_bytes // 2 if is_halved else load.matrix_bytes
    return Plan(load, resources, tuple(cases), stored.matrix_bytes + s_bytes, checkpoint_bytes)


def require_memory(load: Workload, resources: Resources, copies: float) -> None:
    """For work that has only one course."""
    Plan(load, resources, (Case("", copies),)).require()
