"""The command `eig`, and what `verify` does with its results."""

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.cli.commands.bse.summary import Row, engines_used, route_rows
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.signatures import signatures, signatures_used
from distpolar.cli.run.solver_run import RECORDED_FIELDS, SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.definite import DefiniteProblem, EigResult, require_eigenproblem
from distpolar.io.input_record import Input
from distpolar.io.results.checksums import signs_checksum
from distpolar.io.results.store import StoredResults, keeps_notes
from distpolar.matrix.redistribute import converted
from distpolar.matrix.signature import signature
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import RECHECKING_EIGENPAIRS
from distpolar.planning.workload import Workload
from distpolar.runtime.counters import Meter


def _spectrum_rows(result: EigResult, signs: np.ndarray) -> list[Row]:
    """Return the rows on the eigenvalues below the split and on those above."""
    below, above = np.split(result.values, [int((signs < 0).sum())])
    rows = [("eigenpairs", f"all {len(signs)} ({engines_used(result.report)})")]
    rows += [("passed over", reason) for reason in result.report.passed_over]
    for name, values in (("below the split", below), ("above the split", above)):
        if len(values):
            rows.append((name, f"{len(values)}, from {values[0]:.7g} to {values[-1]:.7g}"))
    return rows


def run(job: Job) -> None:
    arguments = job.arguments
    contents, workload = loading.inspect(job)
    require_eigenproblem(workload.shape, arguments.split)
    signs = signatures(job, contents, workload)
    row_signs = signs.rows
    if not (arguments.input or arguments.signature or workload.blocks):
        # A file could store any signature. The plan is for two halves.
        row_signs = signature(workload.order - workload.order // 2, workload.order // 2)
    problem = DefiniteProblem(row_signs, arguments.split)
    request = Request(
        options=options_of(arguments),
        solver=arguments.solver or "auto",
        eigensolver=arguments.eigensolver or "auto",
    )
    plan = problem.plan(workload.dtype, job.resources(), request)
    if arguments.dry_run:
        print_plan(job, plan)
        return

    plan.require()
    kept_signs = {"signature": row_signs.astype(np.int8)}
    if arguments.out and not keeps_notes(arguments.out):
        kept_signs = {}
    solver_run = SolverRun(job, ["values", "V", *kept_signs], plan)
    loaded = loading.load(job, contents)
    fingerprint = {"signature": signs_checksum(row_signs), "--split": arguments.split}
    if not solver_run.begin(loaded, fingerprint, keep_converged=True):
        return
    h, deviation = problem.hamiltonian(loading.whole_matrix(loaded), symmetrize=arguments.symmetrize)
    deviation = max(deviation, loaded.deviation or 0.0)
    with solver_run.solving():
        result = problem.solve(h, deviation, plan, Meter(), solver_run.progress, solver_run.monitor)

    report = result.report
    attributes = {name: getattr(report, name) for name in (*RECORDED_FIELDS, "solver")}
    datasets = {"values": result.values, "V": result.vectors, **kept_signs}
    with solver_run.concluding(datasets, {**attributes, "split": arguments.split}):
        rows = [
            ("input", loading.described(contents)),
            *deviation_rows(deviation, of_blocks=False),
            ("signature", signs.text),
            ("split", f"{arguments.split:.7g}"),
            *route_rows(report),
            *_spectrum_rows(result, row_signs),
            *cost_rows(job, report),
        ]
        solver_run.finish({**report.as_dict(), "signature": signs.text, "split": arguments.split}, rows)


def recheck_eigenpairs(job: Job, stored: StoredResults, contents: Input, workload: Workload) -> list[Row]:
    """Check a result against its input, and return the summary's rows. Collective."""
    split = job.arguments.split
    if split is None:
        split = stored.number("split") or 0.0
    require_eigenproblem(workload.shape, split)
    order = workload.order
    source = stored.matrix("V", (order, order))
    values = stored.vector("values", order)
    require_memory(workload, job.resources(), RECHECKING_EIGENPAIRS)
    signs = signatures_used(job, stored, contents, workload)
    problem = DefiniteProblem(signs.rows, split)

    a = loading.whole_matrix(loading.load(job, contents))
    h, _ = problem.hamiltonian(
        converted(a, np.result_type(a.dtype, source.dtype)), symmetrize=job.spec.symmetrize
    )
    v = loading.read_stored(source, like=h.whole)
    job.console.activity("checking")
    with np.errstate(all="ignore"):
        errors, tolerance = problem.recheck(h, values, v, source.dtype)
    return [
        ("signature", signs.text),
        ("residual", f"{errors.residual:.1e} (tolerance {tolerance:.1e})"),
        ("orthogonality", f"{errors.orthogonality:.1e}"),
        ("eigenvalues", f"all {order}, each on its side of the split {split:.7g}"),
    ]
