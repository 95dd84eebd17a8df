"""Timing a solve, and showing its progress."""

from dataclasses import dataclass

import numpy as np

from distpolar.iteration.driver import Progress
from distpolar.monitor import Monitor
from distpolar.runtime.counters import Meter
from distpolar.runtime.team import Team
from distpolar.runtime.timeline import begin_stage

# Every report has these stages, with 0 seconds if its route has none of that name.
_USUAL_STAGES = ("sign function", "reduction", "eigenpairs", "vectors and checks")


class StageClock:
    """The times at which the stages of a solve have begun. Each lasts until the next one begins."""

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self._stages: list[str] = []
        self._starts: list[float] = []

    def start(self, stage: str) -> None:
        self._stages.append(stage)
        self._starts.append(self.meter.seconds)

    def seconds(self, team: Team) -> dict[str, float]:
        """Return the time of each stage so far. A stage begins when the last rank enters it. Collective."""
        edges = team.max([*self._starts, self.meter.seconds])
        seconds = dict.fromkeys(_USUAL_STAGES, 0.0)
        for stage, length in zip(self._stages, np.diff(edges).tolist(), strict=True):
            seconds[stage] = seconds.get(stage, 0.0) + length
        return seconds


@dataclass(frozen=True)
class Watch:
    """Who observes a solve. `progress` gets the steps of a sign function.

    A solve that is itself one stage of another has no `clock`, and does not announce its own stages.
    """

    meter: Meter
    monitor: Monitor
    progress: Progress | None = None
    clock: StageClock | None = None

    def enter(self, stage: str) -> None:
        """Note and announce that a stage begins."""
        begin_stage(stage)
        if self.clock:
            self.clock.start(stage)
            self.monitor.show(stage)
