"""What a route returns: the pairs that it has found, and the facts of how it found them."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.verification.bounds import Certificate
from distpolar.iteration.report import Step
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Blocks, Vectors, each_block
from distpolar.matrix.redistribute import copy_into, redistributed


@dataclass(frozen=True)
class Facts:
    """The fields of the report that a route fills in. Those from `structure` on are of a sign function."""

    solver: str
    abandoned: tuple[str, ...] = ()
    eigensolver: str | None = None
    elpa_stages: int | None = None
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
    steps: tuple[Step, ...] = ()
    bounds: tuple[float, ...] = ()
    refined: bool = False
    sign_residual: float | None = None
    sign_orthogonality: float | None = None

    def saved(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults, for a checkpoint."""
        return {name: value for name, value in asdict(self).items() if value != getattr(Facts, name, None)}

    @classmethod
    def resumed(cls, saved: dict[str, Any]) -> "Facts":
        """Return the facts that a checkpoint holds. All of its steps count as resumed."""
        steps = tuple(Step(**step) for step in saved.get("steps", ()))
        restored: dict[str, Any] = {
            "abandoned": tuple(saved.get("abandoned", ())),
            "bounds": tuple(saved.get("bounds", ())),
            "steps": steps,
            "resumed_iterations": len(steps),
        }
        return cls(**(saved | restored))


class Branch(NamedTuple):
    """Ascending eigenvalues, and their vectors."""

    energies: Array
    vectors: Vectors


@dataclass(frozen=True)
class Pairs:
    """Verified eigenpairs of the scaled H, which follow so many `skipped` states.

    `kept` holds `reduced` and `basis` if they were asked for. All pairs of an unpaired H come with those of
    its negative eigenvalues, which are `antiresonant`.
    """

    energies: Array
    vectors: Blocks
    errors: Errors
    certificate: Certificate | None
    kept: dict[str, DistMatrix] = field(default_factory=dict)
    skipped: int = 0
    antiresonant: Branch | None = None

    def lowest(self, count: int) -> "Pairs":
        """Return the first `count` pairs. Only this and `part` drop certified ones.

        The certificate then reaches no higher than the first state that is left out.
        """
        if count >= len(self.energies):
            return self
        certificate = self.certificate
        if certificate:
            certificate = certificate.ending_before(float(self.energies[count]))
        vectors = first_columns(self.vectors, count)
        return Pairs(self.energies[:count], vectors, self.errors, certificate, self.kept, self.skipped)

    def unshifted(self, shift: float, norm: float, eps: float) -> "Pairs":
        """Turn the pairs of A + shift into those of A, whose `norm` and precision are given."""
        certificate = self.certificate
        if certificate:
            certificate = certificate.unshifted(shift, norm, eps)
        return replace(self, energies=self.energies.astype(float) - shift, certificate=certificate)

    def part(self, start: int, stop: int) -> "Pairs":
        """Return the pairs of a window, which are those from `start` up to `stop`."""
        if stop - start == len(self.energies):
            return self
        vectors = each_block(self.vectors, lambda block: redistributed(block[:, start:stop]))
        energies = self.energies[start:stop]
        return Pairs(energies, vectors, self.errors, self.certificate, self.kept, self.skipped + start)


class Outcome(NamedTuple):
    pairs: Pairs
    facts: Facts


def first_columns(v: Blocks, count: int) -> Blocks:
    """Return the first `count` vectors: as a copy, so that the others can be freed, unless they are all."""
    if count == v[0].shape[1]:
        return v
    return each_block(v, lambda block: block[:, :count].copy())


def joined_branches(negative: Branch, positive: Branch) -> Branch:
    """Return the pairs of both signs, with their vectors in new matrices. Collective."""
    count = len(negative.energies)
    blocks = []
    for left, right in zip(negative.vectors, positive.vectors, strict=True):
        block = right.new(right.shape[0], count + right.shape[1])
        copy_into(block[:, :count], left)
        copy_into(block[:, count:], right)
        blocks.append(block)
    return Branch(np.concatenate([negative.energies, positive.energies]), Vectors(*blocks))


def columns_of(branch: Branch, span: slice) -> Branch:
    """Return some of the pairs, with their vectors in new matrices. Collective."""
    top, bottom = (redistributed(block[:, span]) for block in branch.vectors)
    return Branch(branch.energies[span], Vectors(top, bottom))
