"""Printing a plan, for --dry-run."""

from distpolar.bse.policy.plans import ExcitationPlan
from distpolar.cli.console import Rows
from distpolar.cli.job import Job, layout
from distpolar.eigen.libraries import ELPA_TITLES
from distpolar.io.source import format_shape
from distpolar.planning.flops import Prediction
from distpolar.planning.memory import BASE_BYTES
from distpolar.planning.plan import Case, Plan
from distpolar.wording import format_bytes, plural


def _flops(prediction: Prediction) -> str:
    text = f"{prediction.flops:.1e}"
    if prediction.condition:
        text += f" in {plural(prediction.steps, 'step')} at κ = {prediction.condition:.0e}"
    return text


def _case_rows(plan: Plan, case: Case) -> Rows:
    """Yield what is predicted for one course of the job."""
    if case.refusal:
        yield "route", f"none: {case.refusal}"
        return
    if case.solver:
        yield "solver", case.solver
    if case.structure:
        steps = "none"
        if case.variant and case.variant.steps:
            steps = ", then ".join(case.variant.steps)
        yield "route", f"{case.structure}; steps: {steps}"
    yield "memory", plan.needs(case.copies)
    if case.most_copies > case.copies:
        peak = format_bytes(BASE_BYTES + plan.array_bytes(case.most_copies))
        yield "peak", f"{peak} on a rank, if that is free"
    if case.flops:
        yield "flops", "; ".join(map(_flops, case.flops))


def _elpa_in_words(plan: ExcitationPlan) -> str:
    dtype = plan.engine.working_dtype(plan.workload.dtype)
    precision = "single" if dtype.name in ("float32", "complex64") else "double"
    return f"{ELPA_TITLES[plan.stages]}, and in {precision} precision"


def _job_rows(job: Job, plan: Plan) -> Rows:
    """Yield what holds for the job whichever course it takes."""
    workload = plan.workload
    size = f"blocks of order {workload.shape[0]}" if workload.blocks else format_shape(workload.shape)
    yield "input", f"{size}, {workload.dtype}"
    yield "grid", layout(plan.resources.grid_shape, plan.block_size)
    if isinstance(plan, ExcitationPlan):
        yield "engine", plan.engine.name
        if plan.engine.name == "elpa":
            yield "eigensolver", _elpa_in_words(plan)
        for reason in plan.engine.passed_over:
            yield "passed over", reason
    yield "memory", plan.needs(plan.required_copies)
    if plan.checkpoint_bytes:
        result = f"{format_bytes(plan.result_bytes)} for --out"
        checkpoints = (
            f"{format_bytes(2 * plan.checkpoint_bytes)} for --checkpoint, while one replaces another"
        )
        yield "method", job.arguments.method
        yield "disk", f"{result}; {checkpoints}"


def print_plan(job: Job, plan: Plan) -> None:
    """Print the plan. Cases with the same prediction are printed together."""
    conditions_by_rows: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for case in plan.cases:
        rows = tuple(_case_rows(plan, case))
        conditions_by_rows.setdefault(rows, []).append(case.condition)

    console = job.console
    console.quiet = False
    console.say("Dry run: a model's prediction. No matrix was loaded, and nothing was written.")
    console.table(_job_rows(job, plan))
    for rows, conditions in conditions_by_rows.items():
        console.say("If " + ",\nor if ".join(conditions) + ":")
        console.table(rows)
    if not plan.cases:
        console.say("No route: the sign function needs a square matrix.")
