"""Printing a plan, for --dry-run."""

from distpolar.bse.policy.plans import ExcitationPlan
from distpolar.cli.console import Rows
from distpolar.cli.job import Job, layout
from distpolar.io.source import format_shape
from distpolar.planning.flops import Prediction
from distpolar.planning.memory import BASE_BYTES
from distpolar.planning.plan import Case, Plan
from distpolar.wording import format_bytes, plural


def _flops(prediction: Prediction) -> str:
    flops, steps, condition = prediction
    return f"{flops:.1e} in {plural(steps, 'step')} at κ = {condition:.0e}" if condition else f"{flops:.1e}"


def _case_rows(plan: Plan, case: Case) -> Rows:
    if case.refusal:
        yield "route", f"none: {case.refusal}"
        return
    if case.solver:
        yield "solver", case.solver
    if case.structure:
        steps = ", then ".join(case.variant.steps if case.variant else ())
        yield "route", f"{case.structure}; steps: {steps or 'none'}"
    yield "memory", plan.needs(case.copies)
    if case.most_copies > case.copies:
        most = format_bytes(BASE_BYTES + plan.array_bytes(case.most_copies))
        yield "peak", f"{most} on a rank, if that is free"
    if case.flops:
        yield "flops", "; ".join(map(_flops, case.flops))


def _job_rows(job: Job, plan: Plan) -> Rows:
    load = plan.load
    size = f"blocks of order {load.shape[0]}" if load.blocks else format_shape(load.shape)
    yield "input", f"{size}, {load.dtype}"
    yield "grid", layout(plan.resources.grid_shape, plan.block_size)
    if isinstance(plan, ExcitationPlan):
        yield "engine", plan.engine.name
        yield from (("passed over", reason) for reason in plan.engine.passed_over)
    yield "memory", plan.needs(plan.required_copies)
    if plan.checkpoint_bytes:
        both = f"{format_bytes(2 * plan.checkpoint_bytes)} for --checkpoint, while one replaces another"
        yield "method", job.arguments.method
        yield "disk", f"{format_bytes(plan.result_bytes)} for --out; {both}"


def print_plan(job: Job, plan: Plan) -> None:
    """Cases with the same prediction are printed together."""
    console, conditions = job.console, dict[tuple[tuple[str, str], ...], list[str]]()
    for case in plan.cases:
        conditions.setdefault(tuple(_case_rows(plan, case)), []).append(case.condition)
    console.quiet = False
    console.say("Dry run: a model's prediction. No matrix was read, and nothing was written.")
    console.table(_job_rows(job, plan))
    for rows, alike in conditions.items():
        console.say("If " + ",\nor if ".join(alike) + ":")
        console.table(rows)
    if not plan.cases:
        console.say("No route: the sign function needs a square matrix.")
