"""What a solve did, and what it cost."""

from dataclasses import asdict, dataclass, field
from typing import Any

from distpolar.runtime.counters import Meter, RankUsage
from distpolar.runtime.team import Team

Weights = dict[str, float]


@dataclass(frozen=True)
class Step:
    """One iteration.

    `lower_bound` is ℓ after the step: the eigenvalues of the iterate's self-adjoint factor lie in [ℓ, 1] if
    they are real. `defect` estimates ‖X^⋆X − I‖_F. It is None until ℓ is within one step of 1, unless all
    defects were asked for.

    `weights` has the step's coefficients by name, or is None for a step from an older checkpoint:

        ΣDWH       a, b, c         x ↦ x (a + b x²) / (1 + c x²)
        Newton     alpha, beta     x ↦ alpha x + beta / x
        Zolotarev  w0, wj and cj   x ↦ w0 x + the sum of wj x / (1 + cj x²), for j = 1, 2, …
    """

    number: int
    kind: str
    lower_bound: float
    defect: float | None
    seconds: float
    weights: Weights | None = field(default=None, hash=False)


@dataclass(frozen=True)
class Report:
    """The accuracy and cost of a solve. `residual` is ‖WS − A‖_F / ‖A‖_F and `orthogonality` is ‖W^⋆W − I‖_F.

    Both are estimated from products with random vectors, unless `verification` is "full". `structure` names
    the structure of the matrix that the iteration exploited, `steps` lists the iterations, and `abandoned`
    says why earlier attempts failed. The first `resumed_iterations` steps came from a checkpoint, and are not
    counted in `seconds`. `refined` says whether a correction of the sign function was asked for and kept.
    `deviation` is the largest asymmetry of the input that was averaged away, relative to its largest entry.
    If the matrix was `balanced`, the errors and `norm_w` are those of the balanced one.
    """

    method: str
    structure: str
    iterations: int
    seconds: float
    residual: float
    orthogonality: float
    tolerance: float
    verification: str
    norm_w: float
    bounds: tuple[float, float]
    steps: tuple[Step, ...] = field(repr=False)
    abandoned: tuple[str, ...]
    resumed_iterations: int
    shape: tuple[int, int]
    dtype: str
    grid: tuple[int, int]
    block_size: int
    ranks: tuple[RankUsage, ...] = field(repr=False)
    deviation: float = field(default=0.0, kw_only=True)
    refined: bool = field(default=False, kw_only=True)
    balanced: bool = field(default=False, kw_only=True)
    verification_seconds: float = field(default=0.0, kw_only=True)

    def as_dict(self) -> dict[str, Any]:
        """The report as plain values, ready for `json.dump`."""
        return asdict(self)


def costs(team: Team, meter: Meter) -> dict[str, Any]:
    """A report's `seconds` and `ranks`, as of now. Collective."""
    readings = team.allgather((meter.seconds, meter.read()))
    longest = max(seconds for seconds, _ in readings)
    usages = tuple(usage for _, usage in readings)
    return {"seconds": longest, "ranks": usages}
