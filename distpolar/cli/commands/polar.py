"""The commands `polar` and `sign`."""

from dataclasses import replace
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
from distpolar.iteration.interface import solve_polar, solve_sign
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.reductions.decomposition import Setting
from distpolar.iteration.solve import Solution, solve
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.planning.decompositions import plan_decomposition
from distpolar.planning.plan import Plan
from distpolar.runtime.counters import Meter


def _fingerprint(job: Job, signs: Signatures, products: list[DistMatrix]) -> dict[str, Any]:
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


def _solve_blocks(job: Job, solver_run: SolverRun, blocks: list[DistMatrix], plan: Plan) -> Solution:
    meter, (a, b), indefinite_copies = Meter(), blocks, plan.cases[-1].copies
    problem = prepare_block_problem(a, b, job.arguments.command == "sign")
    watchers = solver_run.progress, solver_run.checkpoints
    try:
        definite_only = not plan.fits(indefinite_copies)
        return solve(problem, options_of(job.arguments), meter, *watchers, definite_only=definite_only)
    except NotDefiniteError:
        plan.require(indefinite_copies, "the Hamiltonian is not definite, so ")
        raise


def _solve_matrix(
    job: Job, solver_run: SolverRun, a: DistMatrix, signs: Signatures, products: list[DistMatrix]
) -> Solution:
    given, watchers = job.arguments, (solver_run.progress, solver_run.checkpoints)
    if given.command == "sign":
        return solve_sign(a, signs.stated, options_of(given), *watchers, symmetrize=given.symmetrize)
    forms: list[Any] = [None, None, *products] if products else [signs.rows, signs.columns]
    setting = replace(Setting(*forms), side=given.side or "right", form=given.form or "sesquilinear")
    return solve_polar(a, setting, options_of(given), *watchers)


def run(job: Job) -> None:
    given, with_s = job.arguments, job.arguments.command == "polar"
    found, load = loading.inspect(job)
    if load.blocks and given.form == "bilinear":
        raise InputError("--form bilinear applies to a matrix, not to blocks A and B")
    if with_s and given.symmetrize and not load.blocks:
        raise InputError("--symmetrize applies to blocks A and B, and to the matrix of sign")
    product_sources = job.spec.inspect_inner_products(job.team, load.shape)
    load = load._replace(dtype=np.result_type(load.dtype, *(source.dtype for source in product_sources)))
    signs = signatures(job, found, load)
    # The signatures are not known yet if they come from factoring an inner product, or if --size stands in
    # for a file, which could store any.
    are_known = not product_sources and (given.input or given.signature or given.column_signature)
    known = (signs.rows, signs.columns) if are_known else None
    plan = plan_decomposition(load, job.resources(), job.spec, options_of(given), with_s=with_s, signs=known)
    if given.dry_run:
        print_plan(job, plan)
        return
    fits_if_definite = any(
        case.variant and case.variant.definite and plan.fits(case.copies) for case in plan.cases
    )
    plan.require(advice="If ΣA is definite, --method cholesky fits here. " if fits_if_definite else "")
    vectors = {"signature": signs.rows}
    if not np.array_equal(signs.rows, signs.columns):
        vectors["column_signature"] = signs.columns
    if product_sources or (given.out and not keeps_notes(given.out)):
        vectors = {}
    solver_run = SolverRun(job, ["W", "S", *vectors] if with_s else ["W", *vectors], plan)

    loaded = loading.load(job, found)
    products = [source.read(job.grid, loaded.matrices[0].block_size) for source in product_sources]
    if not solver_run.begin(loaded, _fingerprint(job, signs, products)):
        return
    job.console.activity("estimating the bounds, and iterating")
    with solver_run.tracing():
        if load.blocks:
            w, s, report = _solve_blocks(job, solver_run, loaded.matrices, plan)
        else:
            w, s, report = _solve_matrix(job, solver_run, loaded.matrices[0], signs, products)
    loaded.matrices.clear()

    factors = {name: dense(x) for name, x in (("W", w), ("S", s)) if x is not None and given.out}
    signature, deviation = signs.text, loaded.deviation if load.blocks else report.deviation or None
    if not with_s and report.structure == "general":
        signature, vectors = "none; the matrix is not Hermitian, and no signature was given or stored", {}
    if products:
        signature = f"none; the inner product of {' and '.join(source.name for source in product_sources)}"
    rows = [("input", loading.described(found)), *deviation_rows(deviation, load.blocks)]
    rows.append(("signature", signature))
    rows += iteration_rows(report)
    if given.refine and not report.refined:
        rows.append(("refinement", "no correction helped, so W is as it was"))
    solver_run.finish(
        {**factors, **{name: vector.astype(np.int8) for name, vector in vectors.items()}},
        {name: getattr(report, name) for name in RECORDED_FIELDS},
        {**report.as_dict(), "signature": signature, "deviation": deviation},
        [*rows, *cost_rows(job, report)],
    )
