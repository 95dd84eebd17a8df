"""How a long computation shows its progress, saves it, and is stopped."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

# The stage of a sign or polar iteration. Checkpoints that name no stage hold this one.
ITERATION = "iteration"


class Snapshot(NamedTuple):
    """What a checkpoint holds. `progress` completes the words "stopped after". `values` must suit JSON.

    A solve that makes several attempts names the present one in `attempt`, which must suit JSON too.
    """

    stage: str
    progress: str
    matrices: dict[str, DistMatrix]
    values: dict[str, Any]
    attempt: dict[str, Any] | None = None


class Checkpoints:
    """Holds one snapshot, which each later one replaces. This base class saves nothing, and never stops.

    The methods are collective. Those that save raise `StoppedError` afterwards if a rank was asked to stop.
    """

    def stored_stage(self) -> str | None:
        """Return the stage of the snapshot, if there is one."""
        return None

    def stored_attempt(self) -> dict[str, Any] | None:
        """Return the attempt of the snapshot, if there is one and it names an attempt."""
        return None

    def load(self, stage: str) -> Snapshot | None:
        """Return the snapshot if it is of this stage, on the problem's grid and with its block size."""
        return None

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        """Save within a stage, if a checkpoint is due. `last` marks the step that ends an iteration."""

    def after_stage(self, snapshot: Snapshot, *, only_to_stop: bool = False) -> None:
        """Save a finished stage: always, or `only_to_stop` if a rank was asked to."""

    def stop_if_asked(self, team: Team) -> None:
        """Stop without saving, where there is nothing to save. It is collective over `team` only."""

    def part(self, name: str, key: str) -> "Checkpoints":
        """Return the checkpoints of a subproblem, beside these. They ignore what another key has saved."""
        return self

    def discard(self) -> None:
        """Delete what was saved."""


class Tagged(Checkpoints):
    """The checkpoints of a changed problem, such as a balanced matrix, in the place of the original's.

    The tag goes before the name of each stage, so neither problem loads the other's snapshots.
    """

    def __init__(self, inner: Checkpoints, tag: str) -> None:
        self._inner = inner
        self._tag = f"{tag}: "

    def _tagged(self, snapshot: Snapshot) -> Snapshot:
        return snapshot._replace(stage=self._tag + snapshot.stage)

    def stored_stage(self) -> str | None:
        stage = self._inner.stored_stage() or ""
        return stage.removeprefix(self._tag) if stage.startswith(self._tag) else None

    def load(self, stage: str) -> Snapshot | None:
        return self._inner.load(self._tag + stage)

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        self._inner.after_step(lambda: self._tagged(snapshot()), last=last)

    def after_stage(self, snapshot: Snapshot, *, only_to_stop: bool = False) -> None:
        self._inner.after_stage(self._tagged(snapshot), only_to_stop=only_to_stop)

    def stop_if_asked(self, team: Team) -> None:
        self._inner.stop_if_asked(team)

    def part(self, name: str, key: str) -> Checkpoints:
        return self._inner.part(name, self._tag + key)


@dataclass(frozen=True)
class Monitor:
    """Where a computation saves its progress, and how it shows it.

    `show` is called with a line of progress, on every rank that takes part in the work.
    """

    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    show: Callable[[str], object] = lambda line: None

    def part(self, name: str, key: str) -> "Monitor":
        """Return the monitor of a subproblem, as `Checkpoints.part` does."""
        return replace(self, checkpoints=self.checkpoints.part(name, key))
