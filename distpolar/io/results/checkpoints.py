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
from typing import Any

from distpolar.errors import DistpolarError, InputError, StoppedError
from distpolar.io.recognition import PathLike
from distpolar.io.results.checksums import bytes_checksum, matrix_checksum
from distpolar.io.results.outputs import write_results
from distpolar.io.results.store import StoredResults, open_results
from distpolar.monitor import ITERATION, Checkpoints, Snapshot
from distpolar.runtime.grid import Grid
from distpolar.runtime.signals import StopRequest
from distpolar.runtime.team import Team

_log = logging.getLogger(__name__)

CHECKPOINT_NAME = "checkpoint.h5"
# The file of each subproblem.
PART_NAMES = {part: f"checkpoint.{part}.h5" for part in ("eigenpairs", "tamm-dancoff")}

# By default, a save that takes longer than _QUICK_SECONDS is followed by _WORK_PER_SAVE times as much work.
_QUICK_SECONDS, _WORK_PER_SAVE = 1.0, 10

# Identifies the problem that a checkpoint belongs to. Keys appear in error messages; values must suit JSON.
Fingerprint = Mapping[str, Any]


class _Notice:
    """Warns once if the job went longer without a chance to stop than the batch system would wait."""

    def __init__(self, seconds: float, speaks: bool) -> None:
        self._seconds, self._since = seconds if speaks else math.inf, time.monotonic()

    def could_stop(self) -> None:
        gap, self._since = time.monotonic() - self._since, time.monotonic()
        if gap > self._seconds:
            _log.warning(
                "a step took %.0f s with its save, but the signal comes only %.0f s before the time limit, "
                "so the job may be killed before it can stop; have the signal sent earlier",
                gap,
                self._seconds,
            )
            self._seconds = math.inf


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
        self._fingerprint = json.loads(json.dumps(dict(fingerprint)))
        self._grid, self._team, self._block_size = grid, grid.everyone, block_size
        self._interval, self._adaptive = interval or 0.0, interval is None
        self._keep_converged = keep_converged
        self._stop, self._announce = stop or StopRequest(), announce
        self._notice, self._saved_at = _Notice(warning_seconds, grid.rank == 0), time.monotonic()
        self._saved_progress: str | None = None
        self._whole: CheckpointFolder | None = None
        self._warned = False

    def part(self, name: str, key: str) -> "CheckpointFolder":
        part = copy.copy(self)
        part.path, part._fingerprint = self.path.with_name(PART_NAMES[name]), self._fingerprint | {name: key}
        part._whole, part._saved_progress = self, None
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

    def _opened(self) -> tuple[StoredResults, dict[str, Any]] | None:
        """The file and its description, if there is one to resume from."""
        if not self._team.on_root(lambda: os.path.lexists(self.path)):
            return None
        with self._explaining_errors():
            stored = open_results(self._team, self.path)
            text = stored.attributes.get("checkpoint")
            if not isinstance(text, str):
                raise InputError("it is damaged, or no checkpoint at all")
            if bytes_checksum(text.encode(errors="replace")) != stored.attributes.get("checksum"):
                raise InputError("it is damaged: its description does not match its checksum")
            contents = {"stage": ITERATION} | json.loads(text)
            theirs, ours = contents["fingerprint"], self._fingerprint
            differing = [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]
            # The main file says whose folder this is, so a part that does not belong to it is a leftover.
            if differing and self._whole is None:
                raise InputError(f"it belongs to another run, with a different {' and '.join(differing)}")
        return None if differing else (stored, contents)

    def stored_stage(self) -> str | None:
        opened = self._opened()
        return opened[1]["stage"] if opened else None

    def stored_attempt(self) -> dict[str, Any] | None:
        opened = self._opened()
        return opened[1].get("attempt") if opened else None

    def load(self, stage: str) -> Snapshot | None:
        if (opened := self._opened()) is None or opened[1]["stage"] != stage:
            return None
        (stored, contents), matrices = opened, {}
        with self._explaining_errors():
            for name, expected in contents["matrices"].items():
                source = stored.matrices.get(name)
                if source is None or list(source.shape) != expected["shape"]:
                    raise InputError(f"it is damaged: {name} is missing or has the wrong shape")
                matrices[name] = source.read(self._grid, self._block_size)
                if matrix_checksum(matrices[name]) != expected["checksum"]:
                    raise InputError(f"it is damaged: {name} does not match its checksum")
        progress = contents.get("progress") or f"step {len(contents['state']['steps'])}"
        self._saved_at, self._saved_progress = time.monotonic(), progress
        self._announce(f"resuming after {progress} from {self.path}")
        return Snapshot(stage, progress, matrices, contents["state"], contents.get("attempt"))

    def save(self, snapshot: Snapshot) -> None:
        """The earlier checkpoint is replaced only by a complete one."""
        started = time.monotonic()
        stage, progress, matrices, values, attempt = snapshot
        described = {name: {"shape": x.shape, "checksum": matrix_checksum(x)} for name, x in matrices.items()}
        contents = {"fingerprint": self._fingerprint, "state": values, "matrices": described}
        if attempt:
            contents["attempt"] = attempt
        text = json.dumps(contents | {"stage": stage, "progress": progress}, default=lambda x: x.tolist())
        attributes = {"checkpoint": text, "checksum": bytes_checksum(text.encode())}
        write_results(self._team, self.path, matrices, attributes, overwrite=True)
        self._saved_at, self._saved_progress = time.monotonic(), progress
        seconds = self._saved_at - started
        if self._adaptive:
            self._interval = _WORK_PER_SAVE * seconds if seconds > _QUICK_SECONDS else 0.0
        self._announce(f"saved {progress} in {self.path} ({seconds:.2f} s)")

    def _save_if(self, due: bool, snapshot: Callable[[], Snapshot]) -> None:
        # Clocks differ and a signal may reach one rank only, so all ranks save if any rank has a reason to.
        if not self._team.any(due or bool(self._stop.received)):
            self._notice.could_stop()
            return
        try:
            self.save(snapshot())
        except DistpolarError as error:
            if self._team.any(bool(self._stop.received)):
                raise
            # The run may well finish, and the disk may have free space again at the next step.
            if not self._warned and self._team.rank == 0:
                _log.warning("%s; going on without a new checkpoint", error)
            self._warned, self._saved_at = True, time.monotonic()
        else:
            self.stop_if_asked(self._team)

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        due = time.monotonic() - self._saved_at >= self._interval
        self._save_if(due or (last and self._keep_converged), snapshot)

    def after_stage(self, snapshot: Snapshot, *, only_to_stop: bool = False) -> None:
        self._save_if(not only_to_stop, lambda: snapshot)

    def stop_if_asked(self, team: Team) -> None:
        self._notice.could_stop()
        number = int(team.max(self._stop.received))
        latest = self if self._saved_progress or self._whole is None else self._whole
        if number and latest._saved_progress:
            raise StoppedError(
                f"stopped by {signal.Signals(number).name} after {latest._saved_progress}, which is saved "
                f"in {latest.path}; run the same command again to resume"
            )

    def discard(self) -> None:
        parts = [] if self._whole else [self.path.with_name(name) for name in PART_NAMES.values()]
        for path in (*parts, self.path):
            self._team.on_root(partial(path.unlink, missing_ok=True))
