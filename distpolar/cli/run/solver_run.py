"""What every solving command does around its solve: destinations, checkpoints, progress and output.

solver_run = SolverRun(job, names, plan)                            # checks all destinations
loaded = load(job, found)
if solver_run.begin(loaded):                                        # False if an earlier run did it all
    with solver_run.tracing():
        ... = solve(..., solver_run.progress, solver_run.checkpoints)
    solver_run.finish(datasets, attributes, report, rows)
"""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from distpolar.cli.console import Rows
from distpolar.cli.job import Job
from distpolar.cli.run.destinations import Destinations
from distpolar.cli.run.receipt import Receipt, request_of
from distpolar.cli.run.trace import write_timeline, write_trace
from distpolar.cli.summary import report_text, step_line
from distpolar.errors import DistpolarError
from distpolar.io.loading import Loaded
from distpolar.io.results.checkpoints import CheckpointFolder, Fingerprint
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.hdf5_layout import Attributes, Datasets
from distpolar.io.results.outputs import write_results, write_small
from distpolar.iteration.report import Step
from distpolar.monitor import Checkpoints, Monitor
from distpolar.planning.plan import Plan
from distpolar.runtime.scheduling import TaskRecord, recording
from distpolar.runtime.timeline import recording_timeline
from distpolar.version import __version__

# The fields of a report that every result keeps as attributes.
RECORDED_FIELDS = ("method", "iterations", "residual", "orthogonality", "verification")

Content = str | bytes | Callable[[Path], object]


def _warning_seconds() -> float:
    """How long before its time limit the job gets its signal. The batch templates say so."""
    with suppress(ValueError):
        return float(os.environ.get("DISTPOLAR_WARNING_SECONDS", "inf"))
    return math.inf


class SolverRun:
    """Every method is collective. `others` maps the flags of further output files to their paths."""

    def __init__(
        self,
        job: Job,
        names: Sequence[str],
        plan: Plan | None,
        others: Mapping[str, str | None] | None = None,
    ) -> None:
        self._job, given = job, job.arguments
        self._others = {"--report": given.report, "--trace": given.trace, **(others or {})}
        result_bytes, checkpoint_bytes = (plan.result_bytes, plan.checkpoint_bytes) if plan else (0, 0)
        self._destinations = Destinations(job, names, result_bytes, self._others, checkpoint_bytes)
        self._records: list[TaskRecord] = []
        self._digest = ""
        self._receipt: Receipt | None = None
        self.checkpoints = Checkpoints()
        if given.checkpoint:
            receipt = job.team.on_root(lambda: Receipt.read(given.checkpoint))
            if receipt is not None and (changed := receipt.changed_arguments(given)):
                self._disown(receipt, f"its command line differed in {' and '.join(changed)}")
            elif receipt is not None:
                own = job.team.on_root(receipt.own_files)
                self._receipt, self._destinations.own = receipt, own
                self._destinations.disowned = dict.fromkeys(
                    receipt.files.keys() - own, "it has been changed since"
                )
        self._destinations.check(space=not self._is_done())
        if names and not given.out:
            job.console.event("no --out was given, so the result will be checked but not kept")

    def _disown(self, receipt: Receipt, reason: str) -> None:
        self._receipt, self._destinations.own = None, ()
        self._destinations.disowned = dict.fromkeys(receipt.files, reason)
        self._job.console.event(f"an earlier run used this checkpoint folder, but {reason}")

    def _is_done(self) -> bool:
        if self._receipt is None or not self._receipt.finished or self._job.arguments.overwrite:
            return False
        paths = self._job.team.on_root(lambda: set(map(os.path.realpath, self._destinations.paths)))
        return bool(paths) and paths == self._destinations.own

    def begin(self, loaded: Loaded, also: Fingerprint | None = None, *, keep_converged: bool = False) -> bool:
        """Open the checkpoints, and return whether any work is left. `also` adds to the fingerprint."""
        job, given = self._job, self._job.arguments
        if given.checkpoint:
            names = (name for name in ("method", "bounds", "tau", "pivoting") if name in given)
            options = {f"--{name}": getattr(given, name) for name in names}
            fingerprint = {"command": given.command, "input": loaded.checksums, **job.spec.fingerprint()}
            fingerprint |= {**options, **(also or {})}
            self._digest = bytes_checksum(json.dumps(fingerprint, sort_keys=True).encode())
            if self._receipt is not None and self._receipt.fingerprint != self._digest:
                self._disown(self._receipt, "the content of the input files has changed since")
                self._destinations.check()
            self.checkpoints = CheckpointFolder(
                given.checkpoint,
                fingerprint,
                job.grid,
                loaded.matrices[0].block_size,
                interval=given.checkpoint_interval,
                stop=job.stop,
                keep_converged=keep_converged,
                warning_seconds=_warning_seconds(),
                announce=job.console.event,
            )
            if self._is_done():
                job.console.say(
                    f"Nothing to do: an earlier run of this command on this input wrote {self._listed()}. "
                    "--overwrite computes it again."
                )
                return False
        return True

    @property
    def monitor(self) -> Monitor:
        return Monitor(self.checkpoints, self._job.console.activity)

    def progress(self, step: Step) -> None:
        self._job.console.event(step_line(step))

    @contextmanager
    def tracing(self) -> Iterator[None]:
        given, shared = self._job.arguments, self._job.team.oversubscribed
        with (
            recording() if given.trace else nullcontext(self._records) as self._records,
            recording_timeline(shares_cores=shared) if given.timelines else nullcontext() as timeline,
        ):
            yield
        if timeline:
            write_timeline(self._job.team, given.timelines, timeline)

    def _listed(self) -> str:
        return ", ".join(map(str, self._destinations.paths))

    def _write_receipt(self, finished: bool) -> None:
        team, given, paths = self._job.team, self._job.arguments, self._destinations.paths
        if given.checkpoint:
            receipt = team.on_root(lambda: Receipt.of(request_of(given), self._digest, paths, finished))
            receipt.write(team, given.checkpoint)

    def _write_others(self, contents: Mapping[str, Content]) -> None:
        """One file that fails does not keep the others from being written, and the error says which were."""
        team, may_replace = self._job.team, self._destinations.may_replace
        written, failures = list(map(str, self._destinations.results)), []
        for flag in (*contents, "--trace"):
            if name := self._others[flag]:
                try:
                    if flag == "--trace":
                        write_trace(team, name, self._records, overwrite=may_replace(name))
                    else:
                        write_small(team, name, contents[flag], overwrite=may_replace(name))
                    written.append(name)
                except DistpolarError as error:
                    failures.append(error)
        if failures:
            kept = f". The solve succeeded, and wrote {', '.join(written)}" if written else ""
            raise type(failures[0])("; ".join(map(str, failures)) + kept)

    def finish(
        self,
        datasets: Datasets,
        attributes: Attributes,
        report: Mapping[str, Any],
        rows: Rows,
        contents: Mapping[str, Content] | None = None,
    ) -> None:
        """Write all files, drop the checkpoint, and print the summary. `contents` is keyed by flag."""
        job, team, given = self._job, self._job.team, self._job.arguments
        may_replace = self._destinations.may_replace
        self._write_receipt(finished=False)
        if given.out:
            job.console.activity(f"writing {given.out}")
            notes = {"command": given.command, "version": __version__, **job.spec.provenance(given.out)}
            attributes = notes | ({"fingerprint": self._digest} if self._digest else {}) | dict(attributes)
            write_results(team, given.out, datasets, attributes, overwrite=may_replace(given.out))
        if given.report:
            contents = {"--report": report_text(job, report), **(contents or {})}
        self._write_others(contents or {})
        self._write_receipt(finished=True)
        self.checkpoints.discard()
        kept = f"{', '.join(datasets)} in {given.out}" if given.out else "not kept; --out FILE.h5 writes it"
        others = [(flag.removeprefix("--"), name) for flag, name in self._others.items() if name]
        if given.out and len(results := self._destinations.results) > 1:
            kept = ", ".join(f"{name} in {path}" for name, path in zip(datasets, results, strict=True))
        job.console.say()
        job.console.table([*rows, ("result", kept), *others] if datasets else [*rows, *others])
