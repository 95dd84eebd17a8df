"""The commands `polar` and `sign`."""

from typing import Any

import numpy as np

from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.memory_check import MemoryCheck
from distpolar.cli.run.signatures import Signatures, signatures
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows, iteration_rows
from distpolar.errors import NotDefiniteError
from distpolar.io.results.checksums import matrix_checksum, signs_checksum
from distpolar.iteration.interface import decompose
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.solve import Solution, solve
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.planning.memory import COPIES, checkpoint_bytes, route_copies
from distpolar.planning.workload import Workload, cases_of, possible_routes
from distpolar.runtime.counters import Meter


def _result_bytes(load: Workload, with_s: bool) -> int:
    rows, columns = load.shape
    return load.matrix_bytes + with_s * load.matrix_bytes * columns // rows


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


def _solve_blocks(
    job: Job, solver_run: SolverRun, blocks: list[DistMatrix], memory: MemoryCheck, indefinite_copies: float
) -> Solution:
    """`indefinite_copies` is the memory, in copies of H, that the solve takes if ΣH is not definite."""
    meter, (a, b) = Meter(), blocks
    try:
        return solve(
            prepare_block_problem(a, b, job.arguments.command == "sign"),
            options_of(job.arguments),
            meter,
            solver_run.progress,
            solver_run.checkpoints,
            definite_only=not memory.fits(indefinite_copies),
        )
    except NotDefiniteError:
        memory.require(indefinite_copies, "the Hamiltonian is not definite, so ")
        raise


def _solve_matrix(
    job: Job, solver_run: SolverRun, a: DistMatrix, signs: Signatures, products: list[DistMatrix]
) -> Solution:
    return decompose(
        a,
        None if products else signs.rows,
        options_of(job.arguments),
        sign_only=job.arguments.command == "sign",
        column_signature=None if products else signs.columns,
        inner_product=products[0] if products else None,
        column_inner_product=products[1] if products[1:] else None,
        progress=solver_run.progress,
        checkpoints=solver_run.checkpoints,
    )


def run(job: Job) -> None:
    given, with_s = job.arguments, job.arguments.command == "polar"
    found = loading.inspect(job) if given.input else None
    load = loading.workload(job, found)
    product_sources, extra_copies = loading.inspect_inner_products(job), 0.0
    if product_sources:
        load = load._replace(dtype=np.result_type(load.dtype, *(source.dtype for source in product_sources)))
        extra_copies = COPIES["inner product"] * load.shape[0] / load.shape[1]
    if given.refine:
        extra_copies += COPIES["refinement"]
    # The signatures are not known yet if they come from factoring an inner product, or if --size stands in
    # for a file, which could store any.
    unknown = product_sources or (found is None and not given.signature and not given.column_signature)
    known = None if unknown else signatures(job, found)
    cases = cases_of(load, given.command, None if known is None else (known.rows, known.columns))
    if found is None or given.dry_run:
        print_plan(job, load, cases, _result_bytes(load, with_s), extra_copies)
        return

    routes = possible_routes(given.method, cases)
    memory = MemoryCheck.of(job, load)
    signs = known or signatures(job, found)
    copies = [route_copies(load, route) + extra_copies for route in routes] or [COPIES["general"]]
    # Blocks are nearly always definite, and the first factorization shows if they are not, so they need only
    # fit the first route. Any other matrix must fit every route that it might take.
    advice = "If ΣA is definite, --method cholesky fits here. " * memory.fits(copies[0])
    memory.require(copies[0] if load.blocks else max(copies), alternative=advice)
    vectors = {"signature": signs.rows}
    if not np.array_equal(signs.rows, signs.columns):
        vectors["column_signature"] = signs.columns
    if product_sources or (given.out or "").lower().endswith(".npy"):
        vectors = {}
    solver_run = SolverRun(
        job, ["W", *["S"] * with_s, *vectors], _result_bytes(load, with_s), checkpoint_bytes(load, routes)
    )

    loaded = loading.load(job, found)
    products = [source.read(job.grid, loaded.matrices[0].block_size) for source in product_sources]
    if not solver_run.begin(loaded, _fingerprint(job, signs, products)):
        return
    job.console.activity("estimating the bounds, and iterating")
    with solver_run.tracing():
        if load.blocks:
            w, s, report = _solve_blocks(job, solver_run, loaded.matrices, memory, max(copies))
        else:
            w, s, report = _solve_matrix(job, solver_run, loaded.matrices[0], signs, products)
    loaded.matrices.clear()

    factors = {name: dense(x) for name, x in (("W", w), ("S", s)) if x is not None and given.out}
    signature = signs.text
    if products:
        signature = f"none; the inner product of {' and '.join(source.name for source in product_sources)}"
    recorded = ("method", "iterations", "residual", "orthogonality", "verification")
    solver_run.finish(
        {**factors, **{name: vector.astype(np.int8) for name, vector in vectors.items()}},
        {name: getattr(report, name) for name in recorded},
        {**report.as_dict(), "signature": signature, "deviation": loaded.deviation},
        [
            ("input", loading.described(found)),
            *deviation_rows(loaded.deviation),
            ("signature", signature),
            *iteration_rows(report),
            *[("refinement", "no correction helped, so W is as it was")]
            * (given.refine and not report.refined),
            *cost_rows(job, report),
        ],
    )
