"""The commands `polar` and `sign`."""

from dataclasses import replace
from typing import Any

import numpy as np

from distpolar.cli import loading
from distpolar.cli.course import Course
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.needs import SHARES, Workload
from distpolar.cli.preflight import MemoryCheck, print_plan, workload
from distpolar.cli.summary import cost_rows, deviation_rows, iteration_rows
from distpolar.errors import NotDefiniteError
from distpolar.io.checkpoint_sums import matrix_checksum, signs_checksum
from distpolar.iteration.interface import decompose
from distpolar.iteration.posing import pose_blocks
from distpolar.iteration.problem import dense
from distpolar.iteration.solve import Solution, solve
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.counters import Meter


def _result_bytes(load: Workload, with_s: bool) -> int:
    rows, columns = load.shape
    return load.matrix_bytes + with_s * load.matrix_bytes * columns // rows


def _fingerprint(job: Job, signs: loading.Signatures, products: list[DistMatrix]) -> dict[str, Any]:
    if not job.arguments.checkpoint:
        return {}
    if not products:
        return {"signature": [signs_checksum(signs.rows), signs_checksum(signs.columns)]}
    # The iterate lives in the basis of a pivoted factorization, whose pivots depend on the layout.
    return {
        "inner product": [matrix_checksum(product) for product in products],
        "grid or block size (which an inner product fixes)": [*job.grid.shape, products[0].block_size],
    }


def _solve_blocks(job: Job, course: Course, blocks: list[DistMatrix], memory: MemoryCheck) -> Solution:
    meter, fallback, (a, b) = Meter(), memory.load.routes[-1], blocks
    try:
        return solve(
            pose_blocks(a, b, job.arguments.command == "sign"),
            options_of(job.arguments),
            meter,
            course.progress,
            course.checkpoints,
            definite_only=not memory.fits(fallback),
        )
    except NotDefiniteError:
        memory.require(fallback, "the Hamiltonian is not definite, so ")
        raise


def _solve_matrix(
    job: Job, course: Course, a: DistMatrix, signs: loading.Signatures, products: list[DistMatrix]
) -> Solution:
    return decompose(
        a,
        None if products else signs.rows,
        options_of(job.arguments),
        sign_only=job.arguments.command == "sign",
        column_signature=None if products else signs.columns,
        inner_product=products[0] if products else None,
        column_inner_product=products[1] if products[1:] else None,
        progress=course.progress,
        checkpoints=course.checkpoints,
    )


def run(job: Job) -> None:
    given, with_s = job.arguments, job.arguments.command == "polar"
    found = loading.inspect(job) if given.input else None
    load, product_sources = workload(job, found), loading.inspect_inner_products(job)
    if product_sources:
        dtype = np.result_type(load.dtype, *(source.dtype for source in product_sources))
        load = replace(
            load, dtype=dtype, extra_shares=SHARES["inner product"] * load.shape[0] / load.shape[1]
        )
    if found is None or given.dry_run:
        print_plan(job, load, _result_bytes(load, with_s), with_s=with_s)
        return

    # Blocks are nearly always definite, and the first factorization tells; of a matrix we know nothing.
    memory = MemoryCheck.of(job, load)
    memory.require(load.routes[0 if load.blocks else -1])
    signs = loading.signatures(job, found)
    vectors = {"signature": signs.rows}
    if not np.array_equal(signs.rows, signs.columns):
        vectors["column_signature"] = signs.columns
    if product_sources or (given.out or "").lower().endswith(".npy"):
        vectors = {}
    course = Course(job, load, ["W", *["S"] * with_s, *vectors], _result_bytes(load, with_s))

    loaded = loading.load(job, found)
    products = [source.read(job.grid, loaded.matrices[0].block_size) for source in product_sources]
    if not course.begin(loaded, _fingerprint(job, signs, products)):
        return
    with course.tracing():
        if load.blocks:
            w, s, report = _solve_blocks(job, course, loaded.matrices, memory)
        else:
            w, s, report = _solve_matrix(job, course, loaded.matrices[0], signs, products)
    loaded.matrices.clear()

    factors = {name: dense(x) for name, x in (("W", w), ("S", s)) if x is not None and given.out}
    signature = signs.text
    if products:
        signature = f"none; the inner product of {' and '.join(source.name for source in product_sources)}"
    recorded = ("method", "iterations", "residual", "orthogonality", "verification")
    course.deliver(
        {**factors, **{name: vector.astype(np.int8) for name, vector in vectors.items()}},
        {name: getattr(report, name) for name in recorded},
        {**report.as_dict(), "signature": signature, "deviation": loaded.deviation},
        [
            ("input", loading.described(found)),
            *deviation_rows(loaded.deviation),
            ("signature", signature),
            *iteration_rows(report),
            *cost_rows(job, report),
        ],
    )
