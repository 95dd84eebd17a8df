"""The commands `polar` and `sign`."""

from typing import Any

import numpy as np

from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.signatures import Signatures, signatures
from distpolar.cli.run.solver_run import RECORDED_FIELDS, SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows, iteration_rows
from distpolar.errors import InputError, NotDefiniteError
from distpolar.io.results.checksums import matrix_checksum, signs_checksum
from distpolar.io.results.store import keeps_notes
from distpolar.iteration.attempts import Supervision, resumes_in_double
from distpolar.iteration.interface import solve_blocks, solve_polar, solve_sign
from distpolar.iteration.reductions.decomposition import Setting
from distpolar.iteration.solve import Solution
from distpolar.matrix.arguments import distributed
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Matrix, Paired, dense
from distpolar.planning.decompositions import Wanted, plan_decomposition, shortage_in_double
from distpolar.planning.plan import Plan
from distpolar.planning.workload import Workload


def run(job: Job) -> None:
    arguments = job.arguments
    contents, workload = loading.inspect(job)
    _refuse_unfitting_flags(job, workload)
    product_sources = job.spec.inspect_inner_products(job.team, workload.shape)
    dtype = np.result_type(workload.dtype, *(source.dtype for source in product_sources))
    workload = workload._replace(dtype=dtype)
    signs = signatures(job, contents, workload)
    plan = _plan(job, workload, signs, has_inner_product=bool(product_sources))
    if arguments.dry_run:
        print_plan(job, plan)
        return

    _require_memory(plan)
    kept_signs = {} if product_sources else _signs_to_keep(job, signs)
    factor_names = ["W", "S"] if _wants_s(job) else ["W"]
    solver_run = SolverRun(job, [*factor_names, *kept_signs], plan)
    loaded = loading.load(job, contents)
    block_size = loaded.matrices[0].block_size
    products = [source.read(job.grid, block_size) for source in product_sources]
    if not solver_run.begin(loaded, _fingerprint(job, signs, products)):
        return

    if plan.in_double is not None and resumes_in_double(solver_run.checkpoints):
        plan.require(plan.in_double.copies, "the checkpoint is of a repeat in double precision, so ")
    supervision = Supervision(lambda _: shortage_in_double(plan), solver_run.progress, solver_run.monitor)
    job.console.activity("estimating the bounds, and iterating")
    with solver_run.solving():
        if workload.blocks:
            w, s, report = _solve_blocks(job, supervision, loaded.matrices, plan)
        else:
            w, s, report = _solve_matrix(job, supervision, loaded.matrices[0], signs, products)
    loaded.matrices.clear()

    signature = signs.text
    if products:
        names = " and ".join(source.name for source in product_sources)
        signature = f"none; the inner product of {names}"
    elif not _wants_s(job) and report.structure == "general":
        signature = "none; the matrix is not Hermitian, and no signature was given or stored"
        kept_signs = {}
    factors = _dense_factors(w, s) if arguments.out else {}
    attributes = {name: getattr(report, name) for name in RECORDED_FIELDS}
    with solver_run.concluding({**factors, **kept_signs}, attributes):
        deviation = loaded.deviation if workload.blocks else (report.deviation or None)
        rows = [
            ("input", loading.described(contents)),
            *deviation_rows(deviation, workload.blocks),
            ("signature", signature),
            *iteration_rows(report),
        ]
        if arguments.refine and not report.refined:
            rows.append(("refinement", "no correction helped, so W is as it was"))
        rows += cost_rows(job, report)
        solver_run.finish({**report.as_dict(), "signature": signature, "deviation": deviation}, rows)


def _wants_s(job: Job) -> bool:
    return bool(job.arguments.command == "polar")


def _refuse_unfitting_flags(job: Job, workload: Workload) -> None:
    if workload.blocks and job.arguments.form == "bilinear":
        raise InputError("--form bilinear applies to a matrix, not to blocks A and B")
    if _wants_s(job) and job.arguments.symmetrize and not workload.blocks:
        raise InputError("--symmetrize applies to blocks A and B, and to the matrix of sign")


def _plan(job: Job, workload: Workload, signs: Signatures, *, has_inner_product: bool) -> Plan:
    arguments = job.arguments
    # The signatures are not known yet if they come from factoring an inner product, or if --size stands in
    # for a file, which could store any.
    known_signs = None
    if not has_inner_product and (arguments.input or arguments.signature or arguments.column_signature):
        known_signs = (signs.rows, signs.columns)
    wanted = Wanted(
        with_s=_wants_s(job),
        side=job.spec.side or "right",
        form=job.spec.form or "sesquilinear",
        has_inner_product=has_inner_product,
    )
    return plan_decomposition(workload, job.resources(), wanted, options_of(arguments), signs=known_signs)


def _require_memory(plan: Plan) -> None:
    """Raise unless the plan fits the memory. The message says if the definite variant would."""
    definite_cases = [case for case in plan.cases if case.variant and case.variant.definite]
    fits_if_definite = any(plan.fits(case.copies) for case in definite_cases)
    plan.require(advice="If ΣA is definite, --method cholesky fits here. " if fits_if_definite else "")


def _signs_to_keep(job: Job, signs: Signatures) -> dict[str, np.ndarray]:
    """Return the signatures that the result keeps, by the names of their datasets."""
    if job.arguments.out and not keeps_notes(job.arguments.out):
        return {}
    kept = {"signature": signs.rows.astype(np.int8)}
    if not np.array_equal(signs.rows, signs.columns):
        kept["column_signature"] = signs.columns.astype(np.int8)
    return kept


def _fingerprint(job: Job, signs: Signatures, products: list[DistMatrix]) -> dict[str, Any]:
    """Return what a checkpoint depends on, beside the matrix and the method."""
    if not job.arguments.checkpoint:
        return {}
    if not products:
        return {"signature": [signs_checksum(signs.rows), signs_checksum(signs.columns)]}
    # The iterate is expressed in a basis from a pivoted factorization of the inner product's matrix, and
    # the pivots depend on the grid and the block size.
    return {
        "inner product": [matrix_checksum(product) for product in products],
        "grid or block size (which an inner product fixes)": [*job.grid.shape, products[0].block_size],
    }


def _solve_blocks(job: Job, supervision: Supervision, blocks: list[DistMatrix], plan: Plan) -> Solution:
    """Solve for H. If it turns out indefinite it has to be assembled, and that needs more memory."""
    a, b = blocks
    _, indefinite_case, *_ = plan.cases
    indefinite_copies = indefinite_case.copies
    try:
        return solve_blocks(
            Paired(a, b),
            options_of(job.arguments),
            supervision,
            sign_only=not _wants_s(job),
            definite_only=not plan.fits(indefinite_copies),
        )
    except NotDefiniteError:
        plan.require(indefinite_copies, "the Hamiltonian is not definite, so ")
        raise


def _solve_matrix(
    job: Job, supervision: Supervision, a: DistMatrix, signs: Signatures, products: list[DistMatrix]
) -> Solution:
    arguments = job.arguments
    options = options_of(arguments)
    a = distributed(a)
    if not _wants_s(job):
        return solve_sign(a, signs.stated, options, supervision, symmetrize=arguments.symmetrize)
    side = arguments.side or "right"
    form = arguments.form or "sesquilinear"
    if products:
        column_product = products[1] if len(products) == 2 else None
        setting = Setting(
            inner_product=products[0], column_inner_product=column_product, side=side, form=form
        )
    else:
        setting = Setting(sigma=signs.rows, column_signature=signs.columns, side=side, form=form)
    return solve_polar(a, setting, options, supervision)


def _dense_factors(w: Matrix, s: Matrix | None) -> dict[str, DistMatrix]:
    """Return the factors by their names. Those that are held as two blocks are assembled."""
    factors = {"W": dense(w)}
    if s is not None:
        factors["S"] = dense(s)
    return factors
