"""Keeping the snapshots of a computation in a folder, so that a run on any grid can resume from them."""

import copy
import json
import logging
import math
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.errors import DistpolarError, InputError, StoppedError
from distpolar.io.recognition import PathLike
from distpolar.io.results.checksums import bytes_checksum, matrix_checksum
from distpolar.io.results.outputs import write_results
from distpolar.io.results.store import StoredResults, open_results
from distpolar.io.source import cause_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import ITERATION, Checkpoints, Snapshot
from distpolar.runtime.grid import Grid
from distpolar.runtime.signals import StopRequest
from distpolar.runtime.team import Team

_log = logging.getLogger(__name__)

CHECKPOINT_NAME = "checkpoint.h5"
# The file of each subproblem.
PART_NAMES = {part: f"checkpoint.{part}.h5" for part in ("eigenpairs", "antiresonant", "tamm-dancoff")}

# By default, a save that takes longer than _QUICK_SECONDS is followed by _WORK_PER_SAVE times as much work.
_QUICK_SECONDS = 1.0
_WORK_PER_SAVE = 10

# Identifies the problem that a checkpoint belongs to. Keys appear in error messages; values must suit JSON.
Fingerprint = Mapping[str, Any]


class _Opened(NamedTuple):
    """A checkpoint's file, and the `description` of its snapshot that it holds as JSON."""

    file: StoredResults
    description: dict[str, Any]


class _StopWatch:
    """Warns once if the job went longer without a chance to stop than the batch system would wait."""

    def __init__(self, warning_seconds: float) -> None:
        self._warning_seconds = warning_seconds
        self._last_chance = time.monotonic()

    def could_stop(self) -> None:
        """Note that the job could stop now."""
        now = time.monotonic()
        gap = now - self._last_chance
        self._last_chance = now
        if gap > self._warning_seconds:
            _log.warning(
                "a step took %.0f s with its save, but the signal comes only %.0f s before the time limit, "
                "so the job may be killed before it can stop; have the signal sent earlier",
                gap,
                self._warning_seconds,
            )
            self._warning_seconds = math.inf


class CheckpointFolder(Checkpoints):
    """The `Checkpoints` of one problem.

    A step is saved once `interval` seconds have passed since the last save, and when any rank is asked to
    stop. Without an interval, saving takes about a tenth of the time at most, unless it is quick anyway.
    `keep_converged` always saves the last step, for callers that have much to do after the iteration. The
    batch system's signal comes `warning_seconds` before it kills the job.
    """

    def __init__(
        self,
        folder: PathLike,
        fingerprint: Fingerprint,
        grid: Grid,
        block_size: int | None = None,
        *,
        interval: float | None = None,
        stop: StopRequest | None = None,
        keep_converged: bool = False,
        warning_seconds: float = math.inf,
        announce: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.path = Path(folder, CHECKPOINT_NAME)
        # It is compared with one that has been through JSON, which turns tuples into lists.
        self._fingerprint = json.loads(json.dumps(dict(fingerprint)))
        self._grid = grid
        self._team = grid.everyone
        self._block_size = block_size
        self._interval = interval or 0.0
        self._adapts_interval = interval is None
        self._keep_converged = keep_converged
        self._stop = stop or StopRequest()
        self._announce = announce
        # Only rank 0 warns.
        self._watch = _StopWatch(warning_seconds if grid.rank == 0 else math.inf)
        self._has_warned = False
        self._saved_at = time.monotonic()
        self._saved_progress: str | None = None
        # For a subproblem, the checkpoints of the problem that it is part of.
        self._whole: CheckpointFolder | None = None

    def part(self, name: str, key: str) -> "CheckpointFolder":
        part = copy.copy(self)
        part.path = self.path.with_name(PART_NAMES[name])
        part._fingerprint = self._fingerprint | {name: key}
        part._whole = self
        part._saved_progress = None
        return part

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = str(error).removeprefix(str(self.path)).lstrip(": ")
            raise InputError(
                f"the checkpoint {self.path} cannot be used: {cause}. "
                "Name another folder, or delete the file to start afresh"
            ) from None

    def _opened(self) -> _Opened | None:
        """Open the file, if there is one to resume from."""
        if not self._team.on_root(lambda: os.path.lexists(self.path)):
            return None
        with self._explaining_errors():
            file = open_results(self._team, self.path)
            text = file.attributes.get("checkpoint")
            if not isinstance(text, str):
                raise InputError("it is damaged, or no checkpoint at all")
            if bytes_checksum(text.encode(errors="replace")) != file.attributes.get("checksum"):
                raise InputError("it is damaged: its description does not match its checksum")
            description = {"stage": ITERATION} | json.loads(text)

            stored = description["fingerprint"]
            present = self._fingerprint
            differing = [name for name in present | stored if present.get(name) != stored.get(name)]
            if not differing:
                return _Opened(file, description)
            # The main file says whose folder this is, so a part that does not belong to it is a leftover.
            if self._whole is not None:
                return None
            raise InputError(f"it belongs to another run, with a different {' and '.join(differing)}")

    def stored_stage(self) -> str | None:
        opened = self._opened()
        return opened.description["stage"] if opened else None

    def stored_attempt(self) -> dict[str, Any] | None:
        opened = self._opened()
        return opened.description.get("attempt") if opened else None

    def _read_matrix(self, file: StoredResults, name: str, expected: dict[str, Any]) -> DistMatrix:
        """Read a matrix, and check it against the shape and checksum that the description has for it."""
        source = file.matrices.get(name)
        if source is None or list(source.shape) != expected["shape"]:
            raise InputError(f"it is damaged: {name} is missing or has the wrong shape")
        matrix = source.read(self._grid, self._block_size)
        if matrix_checksum(matrix) != expected["checksum"]:
            raise InputError(f"it is damaged: {name} does not match its checksum")
        return matrix

    def _note_saved(self, progress: str) -> None:
        self._saved_at = time.monotonic()
        self._saved_progress = progress

    def load(self, stage: str) -> Snapshot | None:
        opened = self._opened()
        if opened is None or opened.description["stage"] != stage:
            return None
        description = opened.description
        matrices = {}
        with self._explaining_errors():
            for name, expected in description["matrices"].items():
                matrices[name] = self._read_matrix(opened.file, name, expected)
        # The first release wrote only steps of the iteration, and no words on their progress.
        progress = description.get("progress") or f"step {len(description['state']['steps'])}"
        self._note_saved(progress)
        self._announce(f"resuming after {progress} from {self.path}")
        return Snapshot(stage, progress, matrices, description["state"], description.get("attempt"))

    def _description_of(self, snapshot: Snapshot) -> str:
        """Return as JSON all of a snapshot but the entries of its matrices."""
        matrices = {}
        for name, matrix in snapshot.matrices.items():
            matrices[name] = {"shape": matrix.shape, "checksum": matrix_checksum(matrix)}
        description = {
            "fingerprint": self._fingerprint,
            "state": snapshot.values,
            "matrices": matrices,
            "stage": snapshot.stage,
            "progress": snapshot.progress,
        }
        if snapshot.attempt:
            description["attempt"] = snapshot.attempt
        return json.dumps(description, default=lambda array: array.tolist())

    def save(self, snapshot: Snapshot) -> None:
        """Write a snapshot. The earlier checkpoint is replaced only by a complete one."""
        started = time.monotonic()
        text = self._description_of(snapshot)
        attributes = {"checkpoint": text, "checksum": bytes_checksum(text.encode())}
        write_results(self._team, self.path, snapshot.matrices, attributes, overwrite=True)
        self._note_saved(snapshot.progress)
        seconds = self._saved_at - started
        if self._adapts_interval:
            self._interval = _WORK_PER_SAVE * seconds if seconds > _QUICK_SECONDS else 0.0
        self._announce(f"saved {snapshot.progress} in {self.path} ({seconds:.2f} s)")

    def _save_if(self, is_due: bool, snapshot: Callable[[], Snapshot]) -> None:
        """Save if that is due or a rank was asked to stop, and then stop if one was."""
        # Clocks differ and a signal may reach one rank only, so all ranks save if any rank has a reason to.
        if not self._team.any(is_due or bool(self._stop.received)):
            self._watch.could_stop()
            return
        try:
            self.save(snapshot())
        except DistpolarError as error:
            if self._team.any(bool(self._stop.received)):
                raise
            # The run may well finish, and the disk may have free space again at the next step.
            if not self._has_warned and self._team.rank == 0:
                _log.warning("%s; going on without a new checkpoint", error)
            self._has_warned = True
            self._saved_at = time.monotonic()
        else:
            self.stop_if_asked(self._team)

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        interval_has_passed = time.monotonic() - self._saved_at >= self._interval
        self._save_if(interval_has_passed or (last and self._keep_converged), snapshot)

    def after_stage(self, snapshot: Snapshot, *, only_to_stop: bool = False) -> None:
        self._save_if(not only_to_stop, lambda: snapshot)

    def stop_if_asked(self, team: Team) -> None:
        self._watch.could_stop()
        signal_number = int(team.max(self._stop.received))
        # A part that has saved nothing resumes from the checkpoint of the whole.
        latest = self
        if not self._saved_progress and self._whole is not None:
            latest = self._whole
        if signal_number and latest._saved_progress:
            raise StoppedError(
                f"stopped by {signal.Signals(signal_number).name} after {latest._saved_progress}, which is "
                f"saved in {latest.path}; run the same command again to resume"
            )

    def discard(self) -> None:
        paths = [self.path]
        if self._whole is None:
            # The main file goes last, since it says whose the parts are.
            paths = [self.path.with_name(name) for name in PART_NAMES.values()] + paths
        for path in paths:
            self._team.on_root(partial(_remove, path))


def _remove(path: Path) -> None:
    """Remove a checkpoint that is no longer needed. If its disk refuses that, the run goes on."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        if os.path.lexists(path):
            _log.warning("%s: it cannot be removed (%s)", path, cause_of(error))
