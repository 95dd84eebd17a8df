"""The state of an iteration: all that a checkpoint has to keep."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol

from distpolar.iteration.report import Step
from distpolar.matrix.distmatrix import DistMatrix

# Fields that format version 1 stores under another name.
_STORED_NAMES = {"extra_steps": "overtime"}


@dataclass
class State:
    """`matrices` hold the iterate, or its parts on the "definite" route (see `hermitian_forms`).

    The iterate is scaled so that the real eigenvalues of its self-adjoint factor lie in [ℓ, 1], where ℓ is
    `lower_bound`. `bounds` are the initial bounds on the moduli of the eigenvalues of S. `extra_steps` counts
    the steps that ended with ℓ = 1 to working precision, including the one in which ℓ reached 1.
    """

    route: str
    matrices: list[DistMatrix]
    lower_bound: float
    bounds: tuple[float, float]
    singular: bool = False
    extra_steps: int = 0
    converged: bool = False
    steps: list[Step] = field(default_factory=list)
    abandoned: list[str] = field(default_factory=list)

    def scalars(self) -> dict[str, Any]:
        """Everything but the matrices, ready for JSON, under the names of the checkpoint format."""
        values = {_STORED_NAMES.get(name, name): x for name, x in vars(self).items() if name != "matrices"}
        return values | {"steps": [asdict(step) for step in self.steps]}

    @classmethod
    def restored(cls, matrices: list[DistMatrix], scalars: dict[str, Any]) -> "State":
        names = {stored: name for name, stored in _STORED_NAMES.items()}
        values = {names.get(name, name): value for name, value in scalars.items()}
        steps = [Step(**step) for step in scalars["steps"]]
        return replace(cls(matrices=matrices, **values), steps=steps, bounds=tuple(scalars["bounds"]))


class Checkpoints(Protocol):
    """Where states are kept. Both methods are collective."""

    def load(self) -> State | None:
        """The last state saved for this problem, on the problem's grid, with any block size."""

    def after_step(self, state: State) -> None:
        """Called between steps, when the state can be saved. May raise `StoppedError`."""
