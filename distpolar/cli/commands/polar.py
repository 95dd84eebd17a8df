"""The commands `polar` and `sign`."""

from argparse import Namespace
from dataclasses import replace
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
from distpolar.errors import InputError, NotDefiniteError
from distpolar.io.results.checksums import matrix_checksum, signs_checksum
from distpolar.iteration.interface import solve_polar, solve_sign
from distpolar.iteration.options import is_solved_transposed
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.reductions.decomposition import Setting
from distpolar.iteration.solve import Solution, solve
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.planning.memory import COPIES, checkpoint_bytes, route_copies
from distpolar.planning.workload import Workload, cases_of, possible_routes
from distpolar.runtime.counters import Meter


def _result_bytes(load: Workload, given: Namespace) -> int:
    rows, columns = load.shape[:: -1 if given.side == "left" else 1]
    return load.matrix_bytes + (given.command == "polar") * load.matrix_bytes * columns // rows


def _iterated(load: Workload, given: Namespace, has_products: bool) -> tuple[Workload, float]:
    """The square or tall matrix that the iteration gets, and the copies held beside the route's."""
    m, n = max(load.shape), min(load.shape)
    copies = COPIES["inner product"] * m / n * has_products + COPIES["refinement"] * given.refine
    if given.command == "polar" and not load.blocks:
        # A transposed copy, and the larger S with its transpose.
        transposed = is_solved_transposed(load.shape, given.side or "right")
        copies += transposed + (transposed != (given.side == "left")) * (1 + transposed) * m / n
    if given.form == "bilinear" and load.dtype.kind == "c":
        return Workload((2 * m, 2 * n), np.finfo(load.dtype).dtype), copies + 1
    return load._replace(shape=(m, n)), copies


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
    given, watchers = job.arguments, (solver_run.progress, solver_run.checkpoints)
    if given.command == "sign":
        return solve_sign(a, signs.stated, options_of(given), *watchers, symmetrize=given.symmetrize)
    forms: list[Any] = [None, None, *products] if products else [signs.rows, signs.columns]
    setting = replace(Setting(*forms), side=given.side or "right", form=given.form or "sesquilinear")
    return solve_polar(a, setting, options_of(given), *watchers)


def run(job: Job) -> None:
    given, with_s = job.arguments, job.arguments.command == "polar"
    found = loading.inspect(job) if given.input else None
    load = loading.workload(job, found)
    if load.blocks and given.form == "bilinear":
        raise InputError("--form bilinear applies to a matrix, not to blocks A and B")
    if with_s and given.symmetrize and not load.blocks:
        raise InputError("--symmetrize applies to blocks A and B, and to the matrix of sign")
    product_sources = loading.inspect_inner_products(job, load.shape)
    load = load._replace(dtype=np.result_type(load.dtype, *(source.dtype for source in product_sources)))
    result_bytes, stored_dtype = _result_bytes(load, given), load.dtype
    load, extra_copies = _iterated(load, given, bool(product_sources))
    # The signatures are not known yet if they come from factoring an inner product, or if --size stands in
    # for a file, which could store any.
    unknown = product_sources or (found is None and not given.signature and not given.column_signature)
    known = None if unknown else signatures(job, found)
    cases = cases_of(
        load, given.command, (known.rows, known.columns) if known and load.dtype == stored_dtype else None
    )
    if found is None or given.dry_run:
        print_plan(job, load, cases, result_bytes, extra_copies)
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
        job, ["W", *["S"] * with_s, *vectors], result_bytes, checkpoint_bytes(load, routes)
    )

    loaded = loading.load(job, found)
    products = [source.read(job.grid, loaded.matrices[0].block_size) for source in product_sources]
    choices = {f"--{name}": value for name in ("side", "form") if (value := getattr(given, name))}
    if not solver_run.begin(loaded, _fingerprint(job, signs, products) | choices):
        return
    job.console.activity("estimating the bounds, and iterating")
    with solver_run.tracing():
        if load.blocks:
            w, s, report = _solve_blocks(job, solver_run, loaded.matrices, memory, max(copies))
        else:
            w, s, report = _solve_matrix(job, solver_run, loaded.matrices[0], signs, products)
    loaded.matrices.clear()

    factors = {name: dense(x) for name, x in (("W", w), ("S", s)) if x is not None and given.out}
    signature, deviation = signs.text, loaded.deviation if load.blocks else report.deviation or None
    if not with_s and report.structure == "general":
        signature, vectors = "none; the matrix is not Hermitian, and no signature was given or stored", {}
    if products:
        signature = f"none; the inner product of {' and '.join(source.name for source in product_sources)}"
    recorded = ("method", "iterations", "residual", "orthogonality", "verification")
    solver_run.finish(
        {**factors, **{name: vector.astype(np.int8) for name, vector in vectors.items()}},
        {name: getattr(report, name) for name in recorded},
        {**report.as_dict(), "signature": signature, "deviation": deviation},
        [
            ("input", loading.described(found)),
            *deviation_rows(deviation, load.blocks),
            ("signature", signature),
            *iteration_rows(report),
            *[("refinement", "no correction helped, so W is as it was")]
            * (given.refine and not report.refined),
            *cost_rows(job, report),
        ],
    )
