"""The state of an iteration: all that a checkpoint has to keep."""

from dataclasses import asdict, dataclass, field

from distpolar.iteration.report import Step
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import ITERATION, Snapshot

# Fields that format version 1 stores under another name.
_STORED_NAMES = {"variant": "route", "extra_steps": "overtime"}
_FIELD_NAMES = {stored_name: name for name, stored_name in _STORED_NAMES.items()}


@dataclass
class State:
    """The iterate, its bounds, and the steps that led to it.

    `matrices` hold the iterate, or its parts on the "definite" variant (see `hermitian_forms`). The iterate
    is scaled so that the real eigenvalues of its self-adjoint factor lie in [ℓ, 1], where ℓ is `lower_bound`.
    `bounds` are the initial bounds on the moduli of the eigenvalues of S. `extra_steps` counts the steps that
    ended with ℓ = 1 to working precision, including the one in which ℓ reached 1. `abandoned` says why
    earlier variants failed. `negative_eigenvalues` counts those of a Hermitian ΣA, if the estimate of the
    bounds has shown them.
    """

    variant: str
    matrices: list[DistMatrix]
    lower_bound: float
    bounds: tuple[float, float]
    singular: bool = False
    extra_steps: int = 0
    converged: bool = False
    steps: list[Step] = field(default_factory=list)
    abandoned: list[str] = field(default_factory=list)
    negative_eigenvalues: int | None = None

    def snapshot(self) -> Snapshot:
        """The state as a checkpoint stores it."""
        values = {}
        for name, value in vars(self).items():
            if name != "matrices":
                values[_STORED_NAMES.get(name, name)] = value
        values["steps"] = [asdict(step) for step in self.steps]
        matrices = {f"iterate{k}": matrix for k, matrix in enumerate(self.matrices)}
        return Snapshot(ITERATION, f"step {len(self.steps)}", matrices, values)

    @classmethod
    def restored(cls, snapshot: Snapshot) -> "State":
        """The state that a checkpoint has stored."""
        values = {_FIELD_NAMES.get(name, name): value for name, value in snapshot.values.items()}
        values["steps"] = [Step(**step) for step in values["steps"]]
        values["bounds"] = tuple(values["bounds"])
        return cls(matrices=list(snapshot.matrices.values()), **values)
