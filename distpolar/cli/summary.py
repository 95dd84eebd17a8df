"""The printed summary of a solve, and its JSON report."""

import json
import math
import platform
import socket
from collections.abc import Mapping
from itertools import groupby
from typing import Any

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


def step_line(step: Step) -> str:
    state = f"lower bound {step.lower_bound:.3g}" if step.defect is None else f"defect {step.defect:.1e}"
    return f"step {step.number:<3d}{step.kind:22}{state:22}{step.seconds:8.2f} s"


def deviation_rows(deviation: float | None, of_blocks: bool = True) -> list[tuple[str, str]]:
    if not of_blocks:
        if not deviation:
            return []
        return [("matrix", f"symmetrized; it was off by {deviation:.1e} of its largest entry")]
    if deviation is None:
        return []
    text = f"symmetrized; they were off by {deviation:.1e} of the largest entry"
    return [("blocks", text if deviation else "exactly Hermitian and symmetric")]


def step_rows(report: Report) -> Rows:
    yield "method", f"{report.method} ({report.structure})"
    yield from (("abandoned", reason) for reason in report.abandoned)
    if report.balanced:
        yield "balanced", "by powers of two; the errors below are those of D⁻¹AD"
    kinds = ", ".join(f"{len(list(run))} {kind}" for kind, run in groupby(s.kind for s in report.steps))
    resumed = f"; {report.resumed_iterations} from the checkpoint" if report.resumed_iterations else ""
    yield "iterations", f"{report.iterations} ({kinds}){resumed}" if kinds else "0"
    if report.refined:
        yield "refinement", "a correction lowered the residual, and was kept"


def accuracy_rows(report: Report) -> list[tuple[str, str]]:
    return [
        ("residual", f"{report.residual:.1e} (tolerance {report.tolerance:.1e})"),
        ("orthogonality", f"{report.orthogonality:.1e} (‖W‖₂ is about {report.norm_w:.3g})"),
        ("verification", _VERDICTS[report.verification]),
    ]


def iteration_rows(report: Report) -> list[tuple[str, str]]:
    return [*step_rows(report), *accuracy_rows(report)]


def cost_rows(job: Job, report: Any) -> list[tuple[str, str]]:
    """The summary's rows on grid, time and memory. `report` must have `seconds`, `ranks` and `block_size`."""
    rate = sum(rank.flops for rank in report.ranks) / report.seconds / 1e9
    peak = max(rank.peak_memory_bytes for rank in report.ranks)
    threads = (
        "more ranks than cores" if job.team.oversubscribed else f"{plural(blas_threads(), 'thread')} each"
    )
    return [
        ("grid", f"{layout(job.grid.shape, report.block_size)}; {threads}"),
        ("time", f"{report.seconds:.2f} s, at {rate:.3g} GFLOP/s; at most {format_bytes(peak)} on a rank"),
    ]


def _environment(job: Job) -> dict[str, Any]:
    """The nodes, threads, cores and software versions of this run. Collective."""
    mine = socket.gethostname(), blas_threads(), cores_per_rank(job.team)
    hosts, threads, cores = zip(*job.team.allgather(mine), strict=True)
    name, version = load_mpi().get_vendor()
    return {
        "nodes": len(set(hosts)),
        "threads": min(threads),
        "cores_per_rank": min(cores),
        "oversubscribed": job.team.oversubscribed
        or any(t > c + 1e-3 for t, c in zip(threads, cores, strict=True)),
        "mpi_library": f"{name} {'.'.join(map(str, version))}",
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
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report_text(job: Job, report: Mapping[str, Any]) -> str:
    """The contents of --report. Collective."""
    head = {"format_version": FORMAT_VERSION, "version": __version__, "command": job.arguments.command}
    return json.dumps(_json_value({**head, **report, **_environment(job)}), indent=1, allow_nan=False) + "\n"
