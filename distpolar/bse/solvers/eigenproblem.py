"""The problem that a route is given."""

from dataclasses import dataclass, replace

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.bse.problems import block_a, hamiltonian_of, in_precision, state_count
from distpolar.excitonic.unpaired import StoredH, Unpaired
from distpolar.iteration.problem import Problem
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, Vectors
from distpolar.runtime.team import Team


@dataclass(frozen=True)
class Eigenproblem:
    """The scaled Hamiltonian H, with what is asked of it.

    Attributes
    ----------
    problem
        H, and the scale that takes its energies to the caller's unit.
    norm
        An estimate of ‖H‖₂.
    guess
        Vectors from which LOBPCG may start.
    shift
        It has been added to all energies, to make them positive.
    zero_level
        An eigenvalue of ΣH up to this is a zero mode, which no route need solve for.
    inflation
        The factor by which moving the zero modes has multiplied the norm.
    """

    problem: Problem
    norm: float
    request: Request
    guess: Vectors | None = None
    shift: float = 0.0
    zero_level: float = 0.0
    inflation: float = 1.0

    @property
    def h(self) -> Paired | Unpaired:
        return hamiltonian_of(self.problem)

    @property
    def matrix(self) -> StoredH:
        """H, or A alone if B is zero."""
        return self.template if self.request.uncoupled else self.h

    @property
    def template(self) -> DistMatrix:
        """A matrix with the grid, the type and the block size of H."""
        return self.problem.template

    @property
    def team(self) -> Team:
        return self.template.grid.everyone

    @property
    def n(self) -> int:
        return state_count(self.problem)

    @property
    def dtype(self) -> np.dtype:
        return self.template.dtype

    @property
    def count(self) -> int:
        """The number of pairs that a dense route has to give."""
        return self.request.count_of(self.n)

    @property
    def below(self) -> float | None:
        """The request's energy, scaled and shifted as H is. It is positive."""
        if self.request.below is None:
            return None
        shifted = self.request.below / self.problem.scale + self.shift
        return max(shifted, self.problem.eps * self.shift)

    @property
    def between(self) -> tuple[float, float] | None:
        """The ends of the request's window, scaled and shifted as H is."""
        if self.request.between is None:
            return None
        low, high = (end / self.problem.scale + self.shift for end in self.request.between)
        return low, high

    def expected_count(self) -> int:
        """Return the count that was asked for, or estimate it from the diagonal of A. Collective.

        The estimate has one state more, which shows where the others end.
        """
        if self.between:
            low, high = self.between
        elif self.below:
            low = -np.inf
            high = self.below
        else:
            return self.count
        transitions = diagonal(block_a(self.problem)).real
        inside = int(((low <= transitions) & (transitions < high)).sum())
        return min(self.n, inside + 1)

    def in_precision(self, dtype: np.dtype) -> "Eigenproblem":
        """Return the same problem with its blocks converted to this type."""
        if dtype == self.dtype:
            return self
        return replace(self, problem=in_precision(self.problem, dtype))
