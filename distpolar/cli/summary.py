"""The printed summary of a solve, and its JSON report."""

import json
import math
import platform
import socket
from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from distpolar.cli.console import Rows
from distpolar.cli.job import Job, layout
from distpolar.io.source import FORMAT_VERSION
from distpolar.iteration.report import Report, Step
from distpolar.runtime.cores import blas_threads, cores_per_rank
from distpolar.runtime.mpi import load_mpi
from distpolar.version import __version__
from distpolar.wording import format_bytes, plural

_VERDICTS = {
    "probe": "passed, by random probes",
    "full": "passed, in full",
    "none": "switched off: this result is NOT verified",
}
# A rank's share of the cores is a fraction. Its threads may exceed that by this much, for rounding.
_CORE_ROUNDING = 1e-3


def step_line(step: Step) -> str:
    """The line of progress for one step of the iteration."""
    state = f"lower bound {step.lower_bound:.3g}" if step.defect is None else f"defect {step.defect:.1e}"
    return f"step {step.number:<3d}{step.kind:22}{state:22}{step.seconds:8.2f} s"


def deviation_rows(deviation: float | None, of_blocks: bool = True) -> list[tuple[str, str]]:
    """The row on how far the input was from its symmetry. There is none if that was not measured.

    Blocks get a row even if they were exact, but a single matrix does not.
    """
    if deviation is None:
        return []
    if deviation == 0:
        return [("blocks", "exactly Hermitian and symmetric")] if of_blocks else []
    if of_blocks:
        return [("blocks", f"symmetrized; they were off by {deviation:.1e} of the largest entry")]
    return [("matrix", f"symmetrized; it was off by {deviation:.1e} of its largest entry")]


def _iterations_text(report: Report) -> str:
    """The number of steps, and how many of each kind followed each other."""
    if not report.steps:
        return "0"
    runs = []
    for kind, steps in groupby(report.steps, key=lambda step: step.kind):
        runs.append(f"{len(list(steps))} {kind}")
    text = f"{report.iterations} ({', '.join(runs)})"
    if report.resumed_iterations:
        text += f"; {report.resumed_iterations} from the checkpoint"
    return text


def step_rows(report: Report) -> Rows:
    """The rows on the method and the steps that it took."""
    yield "method", f"{report.method} ({report.structure})"
    for reason in report.abandoned:
        yield "abandoned", reason
    if report.balanced:
        yield "balanced", "by powers of two; the errors below are those of D⁻¹AD"
    yield "iterations", _iterations_text(report)
    if report.refined:
        yield "refinement", "a correction lowered the residual, and was kept"


def accuracy_rows(report: Report) -> list[tuple[str, str]]:
    """The rows on the errors of the result, and on how they were checked."""
    return [
        ("residual", f"{report.residual:.1e} (tolerance {report.tolerance:.1e})"),
        ("orthogonality", f"{report.orthogonality:.1e} (‖W‖₂ is about {report.norm_w:.3g})"),
        ("verification", _VERDICTS[report.verification]),
    ]


def iteration_rows(report: Report) -> list[tuple[str, str]]:
    return [*step_rows(report), *accuracy_rows(report)]


def cost_rows(job: Job, report: Any) -> list[tuple[str, str]]:
    """The rows on grid, time and memory. `report` must have `seconds`, `ranks` and `block_size`."""
    flops = sum(rank.flops for rank in report.ranks)
    rate = flops / report.seconds / 1e9
    peak = max(rank.peak_memory_bytes for rank in report.ranks)
    threads = f"{plural(blas_threads(), 'thread')} each"
    if job.team.oversubscribed:
        threads = "more ranks than cores"
    return [
        ("grid", f"{layout(job.grid.shape, report.block_size)}; {threads}"),
        ("time", f"{report.seconds:.2f} s, at {rate:.3g} GFLOP/s; at most {format_bytes(peak)} on a rank"),
    ]


class _Placement(NamedTuple):
    """Where a rank runs, its BLAS threads, and its share of the node's cores."""

    host: str
    threads: int
    cores: float


def _environment(job: Job) -> dict[str, Any]:
    """The nodes, threads, cores and software versions of this run. Collective."""
    placement = _Placement(socket.gethostname(), blas_threads(), cores_per_rank(job.team))
    ranks = job.team.allgather(placement)
    too_many_threads = any(rank.threads > rank.cores + _CORE_ROUNDING for rank in ranks)
    vendor, version_parts = load_mpi().get_vendor()
    version = ".".join(map(str, version_parts))
    return {
        "nodes": len({rank.host for rank in ranks}),
        "threads": min(rank.threads for rank in ranks),
        "cores_per_rank": min(rank.cores for rank in ranks),
        "oversubscribed": job.team.oversubscribed or too_many_threads,
        "mpi_library": f"{vendor} {version}",
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


def _json_value(value: Any) -> Any:
    """Convert a value to JSON's types. JSON has neither NaN nor infinity, so these become null."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def report_text(job: Job, report: Mapping[str, Any]) -> str:
    """The contents of --report. Collective."""
    contents = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "command": job.arguments.command,
        **report,
        **_environment(job),
    }
    return json.dumps(_json_value(contents), indent=1, allow_nan=False) + "\n"
