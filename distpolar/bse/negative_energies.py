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
    """Make the refusal of A alone name the way to its negative energies."""
    try:
        yield
    except NotDefiniteError as error:
        if not uncoupled:
            raise
        raise NotDefiniteError(
            f"{error}. If block A is meant to have negative energies, bse returns them with "
            f"{option('allow_negative', True)}"
        ) from None


def shifted_to_definite(problem: Problem, norm: float) -> tuple[Problem, float]:
    """The problem for A + shift, and that shift. `norm` is an estimate of ‖A‖₂, which may be half too low."""
    assert isinstance(problem.a, Paired)
    shift = 4 * binary_scale(norm)
    return replace(problem, a=Paired(add_to_diagonal(problem.a.first.copy(), shift), problem.a.second)), shift
