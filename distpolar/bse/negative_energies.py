"""Negative energies of block A alone, as in X-ray emission. A shift makes A definite for the solvers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from distpolar.errors import NotDefiniteError
from distpolar.iteration.problem import Problem
from distpolar.matrix.elementwise import add_to_diagonal, binary_scale
from distpolar.matrix.paired import Paired
from distpolar.wording import option


@contextmanager
def advising(uncoupled: bool) -> Iterator[None]:
    """If block A alone is refused as not definite, add to the message how to get its negative energies."""
    try:
        yield
    except NotDefiniteError as error:
        if not uncoupled:
            raise
        raise NotDefiniteError(
            f"{error}. If block A is meant to have negative energies, bse returns them with "
            f"{option('allow_negative', True)}"
        ) from None


def definite_shift(norm: float) -> float:
    """Return a shift that makes A definite. `norm` estimates ‖A‖₂."""
    # The estimate may be half of the norm, and the power of two half of the estimate.
    return 4 * binary_scale(norm)


def shifted_to_definite(problem: Problem, norm: float) -> tuple[Problem, float]:
    """Return the problem for A + shift, which is definite, and that shift. `norm` estimates ‖A‖₂."""
    assert isinstance(problem.a, Paired)
    shift = definite_shift(norm)
    shifted_a = add_to_diagonal(problem.a.first.copy(), shift)
    return replace(problem, a=Paired(shifted_a, problem.a.second)), shift
