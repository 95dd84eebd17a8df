"""Keeping the state of an iteration in a folder, so that a run on any grid can resume from it."""

import json
import logging
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distpolar.errors import DistpolarError, InputError, StoppedError
from distpolar.io.recognition import PathLike
from distpolar.io.results.checksums import bytes_checksum, matrix_checksum
from distpolar.io.results.outputs import StoredResults, open_results, write_results
from distpolar.iteration.state import State
from distpolar.runtime.grid import Grid
from distpolar.runtime.signals import StopRequest

_log = logging.getLogger(__name__)

CHECKPOINT_NAME = "checkpoint.h5"

# By default, a save that takes longer than _QUICK_SECONDS is followed by _WORK_PER_SAVE times as much work.
_QUICK_SECONDS, _WORK_PER_SAVE = 1.0, 10

# Identifies the problem that a checkpoint belongs to. Keys appear in error messages; values must suit JSON.
Fingerprint = Mapping[str, Any]


class CheckpointFolder:
    """The `Checkpoints` of one problem. Every method is collective.

    A state is saved once `interval` seconds have passed since the last one, and when any rank is asked to
    stop. Without an interval, saving takes about a tenth of the time at most, unless it is quick anyway.
    `keep_converged` always saves the last state, for callers that have much to do after the iteration.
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
        announce: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.path = Path(folder, CHECKPOINT_NAME)
        self._fingerprint = json.loads(json.dumps(dict(fingerprint)))
        self._grid, self._team, self._block_size = grid, grid.everyone, block_size
        self._interval, self._adaptive = interval or 0.0, interval is None
        self._keep_converged = keep_converged
        self._stop, self._announce = stop or StopRequest(), announce
        self._saved_at = time.monotonic()
        self._saved_steps: int | None = None
        self._warned = False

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

    def _contents(self, stored: StoredResults) -> dict[str, Any]:
        text = stored.attributes.get("checkpoint")
        if not isinstance(text, str):
            raise InputError("it is damaged, or no checkpoint at all")
        if bytes_checksum(text.encode(errors="replace")) != stored.attributes.get("checksum"):
            raise InputError("it is damaged: its description does not match its checksum")
        contents = json.loads(text)
        theirs, ours = contents["fingerprint"], self._fingerprint
        if differing := [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]:
            raise InputError(f"it belongs to another run, with a different {' and '.join(differing)}")
        return contents

    def load(self) -> State | None:
        if not self._team.on_root(lambda: os.path.lexists(self.path)):
            return None
        with self._explaining_errors():
            stored = open_results(self._team, self.path)
            contents, matrices = self._contents(stored), []
            for name, expected in contents["matrices"].items():
                source = stored.matrices.get(name)
                if source is None or list(source.shape) != expected["shape"]:
                    raise InputError(f"it is damaged: {name} is missing or has the wrong shape")
                matrices.append(source.read(self._grid, self._block_size))
                if matrix_checksum(matrices[-1]) != expected["checksum"]:
                    raise InputError(f"it is damaged: {name} does not match its checksum")
        state = State.restored(matrices, contents["state"])
        self._saved_at, self._saved_steps = time.monotonic(), len(state.steps)
        self._announce(f"resuming after step {len(state.steps)} from {self.path}")
        return state

    def save(self, state: State) -> None:
        """The earlier checkpoint is replaced only by a complete one."""
        started = time.monotonic()
        matrices = {f"iterate{k}": matrix for k, matrix in enumerate(state.matrices)}
        described = {name: {"shape": x.shape, "checksum": matrix_checksum(x)} for name, x in matrices.items()}
        contents = {"fingerprint": self._fingerprint, "state": state.scalars(), "matrices": described}
        text = json.dumps(contents, default=lambda scalar: scalar.item())
        attributes = {"checkpoint": text, "checksum": bytes_checksum(text.encode())}
        write_results(self._team, self.path, matrices, attributes, overwrite=True)
        self._saved_at, self._saved_steps = time.monotonic(), len(state.steps)
        seconds = self._saved_at - started
        if self._adaptive:
            self._interval = _WORK_PER_SAVE * seconds if seconds > _QUICK_SECONDS else 0.0
        self._announce(f"saved step {len(state.steps)} in {self.path} ({seconds:.2f} s)")

    def after_step(self, state: State) -> None:
        due = time.monotonic() - self._saved_at >= self._interval
        # Clocks differ and a signal may reach one rank only, so all ranks save if any rank has a reason to.
        if self._team.any(due or bool(self._stop.received) or (state.converged and self._keep_converged)):
            try:
                self.save(state)
            except DistpolarError as error:
                if self._team.any(bool(self._stop.received)):
                    raise
                # The run may well finish, and the disk may have free space again at the next step.
                if not self._warned and self._team.rank == 0:
                    _log.warning("%s; going on without a new checkpoint", error)
                self._warned, self._saved_at = True, time.monotonic()
            else:
                self.stop_if_asked()

    def stop_if_asked(self) -> None:
        """Raise `StoppedError` if any rank got a stop signal and a checkpoint exists. Saves nothing."""
        number = int(self._team.max(self._stop.received))
        if number and self._saved_steps is not None:
            raise StoppedError(
                f"stopped by {signal.Signals(number).name} after step {self._saved_steps}, which is saved "
                f"in {self.path}; run the same command again to resume"
            )

    def discard(self) -> None:
        self._team.on_root(lambda: self.path.unlink(missing_ok=True))
