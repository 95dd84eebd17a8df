"""What the routes of one solve share, and what each returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.verification.bounds import Certificate
from distpolar.bse.verification.checks import Verifier, sign_norm
from distpolar.iteration.driver import Progress
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Step
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Blocks, Matrix, Paired, each_block
from distpolar.monitor import Monitor
from distpolar.planning.excitations import ExcitationPlan
from distpolar.planning.request import Request
from distpolar.runtime.counters import Meter

# Every report has these stages, with 0 seconds if its route has none of that name.
_USUAL_STAGES = ("sign function", "reduction", "eigenpairs", "vectors and checks")


@dataclass
class Facts:
    """The fields of the report that a route fills in. Those from `structure` on are of a sign function."""

    solver: str = ""
    abandoned: list[str] = field(default_factory=list)
    eigensolver: str | None = None
    splits: int = 0
    levels: int = 0
    largest_lapack_block: int = 0
    products: int = 0
    zero_modes: int = 0
    norm_w: float = 0.0
    verification_seconds: float = 0.0
    structure: str | None = None
    iterations: int = 0
    resumed_iterations: int = 0
    steps: Sequence[Step] = ()
    bounds: Sequence[float] = ()
    refined: bool = False
    sign_residual: float | None = None
    sign_orthogonality: float | None = None

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value != getattr(Facts, name, None)}

    @classmethod
    def resumed(cls, saved: dict[str, Any]) -> "Facts":
        steps = tuple(Step(**step) for step in saved.get("steps", ()))
        return replace(cls(**saved), steps=steps, resumed_iterations=len(steps))


@dataclass
class Context:
    """One solve. `norm` is ‖H‖₂, and `plan` is for the problem as it was given.

    An eigenvalue of ΣH up to `zero_level` is a zero mode, which no route need solve for. Moving the
    zero modes has multiplied the norm by `inflation`. `shift` has been added to all energies.
    """

    problem: Problem
    norm: float
    request: Request
    plan: ExcitationPlan
    meter: Meter
    monitor: Monitor
    progress: Progress | None
    zero_level: float = 0.0
    inflation: float = 1.0
    shift: float = 0.0
    facts: Facts = field(default_factory=Facts)
    _starts: list[tuple[str, float]] = field(default_factory=list)

    @property
    def h(self) -> Paired:
        assert isinstance(self.problem.a, Paired)
        return self.problem.a

    @property
    def matrix(self) -> Matrix:
        """H, or A alone if B is zero."""
        return self.h.first if self.request.uncoupled else self.h

    @property
    def n(self) -> int:
        return self.h.first.shape[0]

    @property
    def count(self) -> int:
        return self.request.count_of(self.n)

    @property
    def below(self) -> float | None:
        """The request's energy, for the scaled H."""
        if self.request.below is None:
            return None
        return max(self.request.below / self.problem.scale + self.shift, self.problem.eps * self.shift)

    def plan_for(self, count: int) -> ExcitationPlan:
        """For the problem in its present precision, now that more is known of the count."""
        return self.plan.revised(self.request, self.h.first.dtype, count)

    def expected_count(self) -> int:
        """The count that was asked for. With `below`, it is estimated from the diagonal of A."""
        if not self.below:
            return self.count
        return min(self.n, int((diagonal(self.h.first).real < self.below).sum()) + 1)

    def enter(self, stage: str) -> None:
        self._starts.append((stage, self.meter.seconds))
        self.monitor.show(stage)

    def stage_seconds(self) -> dict[str, float]:
        edges = self.h.first.grid.everyone.max([*(start for _, start in self._starts), self.meter.seconds])
        seconds = dict.fromkeys(_USUAL_STAGES, 0.0)
        for (stage, _), length in zip(self._starts, np.diff(edges).tolist(), strict=True):
            seconds[stage] = seconds.get(stage, 0.0) + length
        return seconds

    def verifier(self, v: Blocks) -> Verifier:
        """Without a sign function, its norm is estimated from the eigenvectors."""
        norm_w, request = self.facts.norm_w or sign_norm(v), self.request
        return Verifier(
            request.options.verify, 2 * self.n, self.problem.eps, self.norm, norm_w, request.tolerance or 0.0
        )

    def checked(self, h: Matrix, energies: Array, v: Blocks) -> Errors:
        """`Verifier.eigenpairs`, with a note of its time if these are the pairs of H."""
        started, verifier = self.meter.seconds, self.verifier(v)
        errors = verifier.eigenpairs(h, v, energies)
        if h is self.matrix:
            self.facts.norm_w = verifier.norm_w
            self.facts.verification_seconds = float(v[0].grid.everyone.max(self.meter.seconds - started))
        return errors


class Found(NamedTuple):
    """Verified eigenpairs of the scaled H. `kept` holds `reduced` and `basis` if they were asked for."""

    energies: Array
    vectors: Blocks
    errors: Errors
    certificate: Certificate | None
    kept: dict[str, DistMatrix]

    def lowest(self, count: int) -> "Found":
        """The first `count` pairs."""
        if count == len(self.energies):
            return self
        certificate = self.certificate
        if certificate and certificate.complete_below is None:
            next_energy = float(self.energies[count]) * (1 - certificate.energy_error)
            certificate = certificate._replace(complete_below=next_energy)
        vectors = each_block(self.vectors, lambda block: block[:, :count].copy())
        return self._replace(energies=self.energies[:count], vectors=vectors, certificate=certificate)
