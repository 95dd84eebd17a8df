"""What every solving command does around its solve: destinations, checkpoints, progress and output.

solver_run = SolverRun(job, names, plan)                            # checks all destinations
loaded = load(job, contents)
if solver_run.begin(loaded):                                        # False if an earlier run did it all
    with solver_run.solving():
        ... = solve(..., solver_run.progress, solver_run.checkpoints)
    with solver_run.concluding(datasets, attributes):               # writes the result first
        solver_run.finish(report, rows)
"""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.cli.console import Rows
from distpolar.cli.job import Job
from distpolar.cli.run.destinations import Destinations, ForeignFile
from distpolar.cli.run.receipt import Receipt, request_of
from distpolar.cli.run.trace import write_timeline, write_trace
from distpolar.cli.summary import report_text, step_line
from distpolar.errors import DistpolarError, VerificationError
from distpolar.io.loading import Loaded
from distpolar.io.results.checkpoints import CheckpointFolder, Fingerprint
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.hdf5_layout import Attributes, Datasets
from distpolar.io.results.outputs import write_results, write_small
from distpolar.io.source import cause_of
from distpolar.iteration.report import Step
from distpolar.monitor import Checkpoints, Monitor
from distpolar.planning.plan import Plan
from distpolar.runtime.scheduling import TaskRecord, recording
from distpolar.runtime.timeline import Timeline, recording_timeline
from distpolar.version import __version__

# The fields of a report that every result keeps as attributes.
RECORDED_FIELDS = ("method", "iterations", "residual", "orthogonality", "verification")

# A checkpoint depends on those of these flags that the command has.
_METHOD_FLAGS = ("method", "bounds", "tau", "pivoting")


class SharedContent(NamedTuple):
    """A file that all ranks write, by calling `write` with whether it may replace another."""

    write: Callable[[bool], object]


# What a small file holds, or a function that writes it on rank 0; or else a file of all ranks.
Content = str | bytes | Callable[[Path], object] | SharedContent


def _warning_seconds() -> float:
    """Return how long before its time limit the job gets its signal. The batch templates say so."""
    with suppress(ValueError):
        return float(os.environ.get("DISTPOLAR_WARNING_SECONDS", "inf"))
    return math.inf


class SolverRun:
    """The files and the progress of one run of a solving command. Every method is collective.

    `names` are the datasets of --out. `others` maps the flags of further output files to their paths.
    A `foreign` file keeps the result for another code.
    """

    def __init__(
        self,
        job: Job,
        names: Sequence[str],
        plan: Plan | None,
        others: Mapping[str, str | None] | None = None,
        foreign: ForeignFile | None = None,
    ) -> None:
        arguments = job.arguments
        self._job = job
        self._others = {"--report": arguments.report, "--trace": arguments.trace, **(others or {})}
        result_bytes = plan.result_bytes if plan else 0
        checkpoint_bytes = plan.checkpoint_bytes if plan else 0
        self._destinations = Destinations(job, names, result_bytes, self._others, checkpoint_bytes, foreign)
        self._foreign = foreign
        if foreign:
            self._others[foreign.flag] = foreign.path
        self._records: list[TaskRecord] = []
        self._timeline: Timeline | None = None
        # The datasets of the result, and the files that this run has written so far.
        self._dataset_names: list[str] = []
        self._written: list[str] = []
        # The checksum of the fingerprint, once there is one.
        self._digest = ""
        # The receipt of an earlier run of the same computation.
        self._receipt: Receipt | None = None
        self.checkpoints = Checkpoints()
        if arguments.checkpoint:
            self._read_receipt()
        self._destinations.check(space=not self._is_done())
        if names and not arguments.out and not foreign:
            job.console.event("no --out was given, so the result will be checked but not kept")

    def _read_receipt(self) -> None:
        """Find out which existing files an earlier run of this command line wrote."""
        team = self._job.team
        arguments = self._job.arguments
        receipt = team.on_root(lambda: Receipt.read(arguments.checkpoint))
        if receipt is None:
            return
        changed = receipt.changed_arguments(arguments)
        if changed:
            self._disown(receipt, f"its command line differed in {' and '.join(changed)}")
            return
        own_files = team.on_root(receipt.own_files)
        altered_files = receipt.files.keys() - own_files
        self._receipt = receipt
        self._destinations.own = own_files
        self._destinations.disowned = dict.fromkeys(altered_files, "it has been changed since")

    def _disown(self, receipt: Receipt, reason: str) -> None:
        """Protect the files of an earlier run, since it was another computation."""
        self._receipt = None
        self._destinations.own = ()
        self._destinations.disowned = dict.fromkeys(receipt.files, reason)
        self._job.console.event(f"an earlier run used this checkpoint folder, but {reason}")

    def _is_done(self) -> bool:
        """Return whether an earlier run has finished, and left just the files that this one would write."""
        if self._receipt is None or not self._receipt.finished or self._job.arguments.overwrite:
            return False
        paths = self._job.team.on_root(lambda: set(map(os.path.realpath, self._destinations.paths)))
        return bool(paths) and paths == self._destinations.own

    def _fingerprint(self, loaded: Loaded, also: Fingerprint) -> Fingerprint:
        """Return all that must be the same for a checkpoint to be resumed."""
        arguments = self._job.arguments
        method = {f"--{name}": getattr(arguments, name) for name in _METHOD_FLAGS if name in arguments}
        return {
            "command": arguments.command,
            "input": loaded.checksums,
            **self._job.spec.fingerprint(),
            **method,
            **also,
        }

    def begin(self, loaded: Loaded, also: Fingerprint | None = None, *, keep_converged: bool = False) -> bool:
        """Open the checkpoints, and return whether any work is left. `also` adds to the fingerprint."""
        job = self._job
        arguments = job.arguments
        if not arguments.checkpoint:
            return True
        fingerprint = self._fingerprint(loaded, also or {})
        self._digest = bytes_checksum(json.dumps(fingerprint, sort_keys=True).encode())
        if self._receipt is not None and self._receipt.fingerprint != self._digest:
            self._disown(self._receipt, "the content of the input files has changed since")
            self._destinations.check()
        self.checkpoints = CheckpointFolder(
            arguments.checkpoint,
            fingerprint,
            job.grid,
            loaded.matrices[0].block_size,
            interval=arguments.checkpoint_interval,
            stop=job.stop,
            keep_converged=keep_converged,
            warning_seconds=_warning_seconds(),
            announce=job.console.event,
        )
        if not self._is_done():
            return True
        written = ", ".join(map(str, self._destinations.paths))
        job.console.say(
            f"Nothing to do: an earlier run of this command on this input wrote {written}. "
            "--overwrite computes it again."
        )
        return False

    @property
    def monitor(self) -> Monitor:
        return Monitor(self.checkpoints, self._job.console.activity)

    def progress(self, step: Step) -> None:
        self._job.console.event(step_line(step))

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Record the enclosed solve for --trace and --timelines. If it fails verification, write --report."""
        arguments = self._job.arguments
        team = self._job.team
        with ExitStack() as recorders:
            if arguments.trace:
                self._records = recorders.enter_context(recording())
            if arguments.timelines:
                recorder = recording_timeline(shares_cores=team.oversubscribed)
                self._timeline = recorders.enter_context(recorder)
            try:
                yield
            except VerificationError as error:
                self._report_failure(error)
                raise

    def _report_failure(self, error: VerificationError) -> None:
        """Write --report for a failed solve, and add to the error's message what became of it."""
        job = self._job
        path = job.arguments.report
        if not path:
            return
        text = report_text(job, error.report.as_dict())
        try:
            write_small(job.team, path, text, overwrite=self._destinations.may_replace(path))
            outcome = f"The report is in {path}"
        except DistpolarError as failure:
            outcome = f"There is no report: {failure}"
        error.args = (f"{error}. {outcome}",)

    @contextmanager
    def concluding(
        self, datasets: Datasets | None = None, attributes: Attributes | None = None
    ) -> Iterator[None]:
        """Write --out. Whatever follows from the result is then derived in this context, up to `finish`.

        A failure there says which files were written.
        """
        self._write_receipt(finished=False)
        self._dataset_names = list(datasets or {})
        if self._job.arguments.out:
            self._write_result(datasets or {}, attributes or {})
            self._written += map(str, self._destinations.results)
        try:
            yield
        except Exception as error:
            if not self._written:
                raise
            kept = f"The solve succeeded, and wrote {', '.join(self._written)}"
            if isinstance(error, DistpolarError):
                raise type(error)(f"{error}. {kept}") from error
            if isinstance(error, MemoryError):
                raise DistpolarError(f"out of memory ({cause_of(error)}). {kept}") from error
            error.add_note(kept)
            raise

    def finish(
        self, report: Mapping[str, Any], rows: Rows, contents: Mapping[str, Content] | None = None
    ) -> None:
        """Write the other files, drop the checkpoint, and print the summary. `contents` is keyed by flag."""
        job = self._job
        other_contents = dict(contents or {})
        if job.arguments.report:
            other_contents = {"--report": report_text(job, report), **other_contents}
        self._write_others(other_contents)
        if self._timeline:
            write_timeline(job.team, job.arguments.timelines, self._timeline)
        failure = self._write_receipt(finished=True)
        self.checkpoints.discard()
        if failure:
            # The checkpoint may have left room on its disk.
            failure = self._write_receipt(finished=True)
        if failure:
            job.console.error(f"warning: {failure}; so the same command will not know that it has finished")
        job.console.say()
        job.console.table([*rows, *self._file_rows()])

    def _write_receipt(self, *, finished: bool) -> str | None:
        """Write the receipt, or return why that failed. No result depends on it."""
        team = self._job.team
        arguments = self._job.arguments
        if not arguments.checkpoint:
            return None
        paths = self._destinations.paths
        receipt = team.on_root(
            lambda: Receipt.of(request_of(arguments), self._digest, paths, finished=finished)
        )
        try:
            receipt.write(team, arguments.checkpoint)
        except DistpolarError as error:
            return str(error)
        return None

    def _write_result(self, datasets: Datasets, attributes: Attributes) -> None:
        """Write --out, with attributes that say which command made it from which input."""
        job = self._job
        out = job.arguments.out
        job.console.activity(f"writing {out}")
        notes = {"command": job.arguments.command, "version": __version__, **job.spec.provenance(out)}
        if self._digest:
            notes["fingerprint"] = self._digest
        notes.update(attributes)
        write_results(job.team, out, datasets, notes, overwrite=self._destinations.may_replace(out))

    def _write_trace(self, overwrite: bool) -> None:
        write_trace(self._job.team, self._job.arguments.trace, self._records, overwrite=overwrite)

    def _write_others(self, contents: Mapping[str, Content]) -> None:
        """Write the files of the other flags. One that fails does not keep the others from being written."""
        team = self._job.team
        failures = []
        trace = SharedContent(self._write_trace)
        for flag, content in {**contents, "--trace": trace}.items():
            name = self._others[flag]
            if not name:
                continue
            try:
                overwrite = self._destinations.may_replace(name)
                if isinstance(content, SharedContent):
                    content.write(overwrite)
                else:
                    write_small(team, name, content, overwrite=overwrite)
                self._written.append(name)
            except DistpolarError as error:
                failures.append(error)
        if failures:
            message = "; ".join(map(str, failures))
            error_type = type(failures[0])
            raise error_type(message)

    def _file_rows(self) -> list[tuple[str, str]]:
        """Return the summary's rows on what was written where."""
        is_only_foreign = self._foreign and not self._job.arguments.out
        rows = [("result", self._result_text())] if self._dataset_names and not is_only_foreign else []
        for flag, name in self._others.items():
            if name:
                rows.append((flag.removeprefix("--"), name))
        return rows

    def _result_text(self) -> str:
        names = self._dataset_names
        out = self._job.arguments.out
        paths = self._destinations.results
        if not out:
            return "not kept; --out FILE.h5 writes it"
        if len(paths) == 1:
            return f"{', '.join(names)} in {out}"
        return ", ".join(f"{name} in {path}" for name, path in zip(names, paths, strict=True))
