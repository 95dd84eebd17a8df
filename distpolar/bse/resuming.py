"""Which attempt a checkpoint belongs to.

Each snapshot names its attempt in a field. An attempt loads a snapshot only if that is of the same problem:
in the same precision, with the same shift, and with the zero modes moved alike.

Checkpoints without the field have the changes to the problem as prefixes of their stage, as in
"shifted by 8: double precision: lobpcg". They are read, but no longer written.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpolar.bse.policy.attempts import Attempt, Resumption, Round, ZeroModeRule
from distpolar.kernels.arrays import double_of
from distpolar.monitor import Checkpoints, Monitor, Snapshot
from distpolar.runtime.team import Team

# The stage of a finished solve begins with this. Any route may have led there.
FINISHED = "excitations"

# For checkpoints that do not name their attempt: the route of each stage, and the precision of Lanczos steps.
_ROUTE_OF_STAGE = {
    "iteration": "sign",
    "sign reduction": "sign",
    "cholesky reduction": "cholesky",
    "lobpcg": "lobpcg",
    "davidson": "lobpcg",
}
_LANCZOS_STAGE = re.compile(r"lanczos in (\w+) ")


@dataclass(frozen=True)
class AttemptLog:
    """The checkpoints of one solve, which its attempts use in turn. The methods are collective.

    `dtype` is the type of the input, and `shift` has been added to its energies. `zero_tolerance` is the
    request's.
    """

    monitor: Monitor
    dtype: np.dtype
    zero_tolerance: float | None
    shift: float = 0.0

    def resumption(self) -> Resumption | None:
        """Return the attempt at which an earlier run of this solve has left off, if there was one."""
        checkpoints = self.monitor.checkpoints
        stage = checkpoints.stored_stage()
        if stage is None:
            return None
        fields = checkpoints.stored_attempt()
        if fields is None:
            return self._resumption_from_stage(stage)

        stored_round = Round(np.dtype(fields["precision"]), ZeroModeRule(fields["zero_modes"]))
        was_tested = stored_round.zero_modes is not ZeroModeRule.UNTESTED
        if fields["shift"] != self.shift or (was_tested and fields["zero_tolerance"] != self.zero_tolerance):
            return None
        if stage.startswith(FINISHED):
            return Resumption(None, stored_round)
        return Resumption(fields["route"], stored_round, tuple(fields["abandoned"]), fields["last_resort"])

    def _resumption_from_stage(self, stage: str) -> Resumption | None:
        """Infer the attempt of a checkpoint that does not name it."""
        lanczos = _LANCZOS_STAGE.match(stage)
        if lanczos:
            return Resumption("lanczos", Round(np.dtype(lanczos[1]), ZeroModeRule.ABSENT))

        plain_stage = stage.rpartition(": ")[2]
        double = double_of(self.dtype)
        for candidate in (
            Round(self.dtype, ZeroModeRule.UNTESTED),
            Round(self.dtype, ZeroModeRule.MOVED),
            Round(double, ZeroModeRule.MOVED),
            Round(double, ZeroModeRule.ABSENT),
        ):
            if stage == self._changes(candidate) + plain_stage:
                return Resumption(_ROUTE_OF_STAGE.get(plain_stage), candidate)
        return None

    def _changes(self, current: Round) -> str:
        """Spell out how the problem of a round differs from the input's. Stored files have this spelling."""
        changes = ""
        if self.shift:
            changes += f"shifted by {self.shift}: "
        if current.dtype != self.dtype:
            changes += "double precision: "
        if current.zero_modes is ZeroModeRule.MOVED:
            changes += f"zero modes within {self.zero_tolerance}: "
        return changes

    def stored_norm(self) -> float | None:
        """Return the estimate of ‖H‖₂ with which an earlier run of this solve has left off, if any."""
        fields = self.monitor.checkpoints.stored_attempt()
        if fields is None or self.resumption() is None:
            return None
        norm: float | None = fields["norm"]
        return norm

    def monitor_of(
        self, attempt: Attempt, abandoned: Sequence[str] = (), norm: float | None = None
    ) -> Monitor:
        """Return the monitor of an attempt. `abandoned` says why the attempts before it were given up."""
        fields = {
            "route": attempt.route,
            "last_resort": attempt.is_last_resort,
            "precision": str(attempt.dtype),
            "zero_modes": attempt.zero_modes.value,
            "zero_tolerance": self.zero_tolerance,
            "shift": self.shift,
            "norm": norm,
            "abandoned": list(abandoned),
        }
        # The stages of Lanczos never had a prefix.
        changes = "" if attempt.route == "lanczos" else self._changes(attempt.round)
        return replace(self.monitor, checkpoints=_OfAttempt(self.monitor.checkpoints, fields, changes))


def _problem_of(fields: dict[str, Any]) -> list[Any]:
    """Return those fields of an attempt that determine the matrix it solves for."""
    problem = [fields["precision"], fields["shift"]]
    if fields["zero_modes"] == ZeroModeRule.MOVED.value:
        problem.append(fields["zero_tolerance"])
    return problem


class _OfAttempt(Checkpoints):
    """The checkpoints as one attempt sees them. It names itself in each snapshot, by these `fields`."""

    def __init__(self, inner: Checkpoints, fields: dict[str, Any], changes: str) -> None:
        self._inner = inner
        self._fields = fields
        self._changes = changes

    def load(self, stage: str) -> Snapshot | None:
        stored_fields = self._inner.stored_attempt()
        if stored_fields is None:
            return self._inner.load(self._changes + stage)
        if _problem_of(stored_fields) == _problem_of(self._fields):
            return self._inner.load(stage)
        return None

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        self._inner.after_step(lambda: snapshot()._replace(attempt=self._fields), last=last)

    def after_stage(self, snapshot: Snapshot, *, only_to_stop: bool = False) -> None:
        self._inner.after_stage(snapshot._replace(attempt=self._fields), only_to_stop=only_to_stop)

    def stop_if_asked(self, team: Team) -> None:
        self._inner.stop_if_asked(team)

    def part(self, name: str, key: str) -> Checkpoints:
        return self._inner.part(name, self._changes + key)
