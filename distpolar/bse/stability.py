"""The stability of the reference state, that is, the definiteness of ΣH."""

from collections.abc import Callable
from typing import TypeVar

from distpolar.errors import NotDefiniteError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.redistribute import workspace_copy

T = TypeVar("T")


def _instability_error(problem: Problem) -> NotDefiniteError:
    counts = [factor_ldl(part).inertia.negative for part in form_of(problem).split(problem.a)]
    negative, order = sum(counts), len(problem.row_signs)
    if not negative:
        return NotDefiniteError(
            "the reference state is unstable or on the edge of it: no eigenvalue of ΣH is negative, but "
            f"ΣH is singular to the precision of {problem.template.dtype}, so an excitation energy is zero "
            "or cannot be told from zero"
        )
    where = " ({} of A + B and {} of A − B)".format(*counts) if len(counts) == 2 else ""
    return NotDefiniteError(
        f"the reference state is unstable: {negative} of the {order} directions of ΣH "
        f"{'is' if negative == 1 else 'are'} negative{where}, so some excitation energies are not real and "
        "positive. Relax the reference state, and check the signs of A and B"
    )


def require_definite(problem: Problem, margin: float = 0) -> None:
    """Raise `NotDefiniteError` unless all eigenvalues of ΣH exceed `margin`."""
    parts = form_of(problem).split(problem.a)
    while parts:
        cholesky(add_to_diagonal(workspace_copy(parts.pop()), -margin))


def explaining_instability(problem: Problem, work: Callable[[], T]) -> T:
    """Call `work`. If it finds that ΣH is not definite, the error counts the negative eigenvalues."""
    try:
        return work()
    except NotDefiniteError:
        # Raise outside this handler, so that the matrices of the failed work are freed before the LDLᴴ
        # factorization that counts the negative eigenvalues.
        pass
    raise _instability_error(problem)
