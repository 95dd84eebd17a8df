"""The problem that a route is given."""

from dataclasses import dataclass, replace

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.iteration.problem import Problem
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Matrix, Paired, Vectors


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
    def dtype(self) -> np.dtype:
        return self.h.first.dtype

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

    def expected_count(self) -> int:
        """Return the count that was asked for, or estimate the one below the energy. Collective.

        The estimate is from the diagonal of A, and has one state more, which shows where the others end.
        """
        if not self.below:
            return self.count
        transitions_below = int((diagonal(self.h.first).real < self.below).sum())
        return min(self.n, transitions_below + 1)

    def in_precision(self, dtype: np.dtype) -> "Eigenproblem":
        """Return the same problem with its blocks converted to this type."""
        if dtype == self.dtype:
            return self
        return replace(self, problem=replace(self.problem, a=self.h.converted(dtype)))
