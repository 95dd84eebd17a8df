"""The sign function of H for a stable reference state, that is, for a positive definite ΣH."""

from distpolar.errors import NotDefiniteError
from distpolar.iteration.driver import Progress
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.routes import first_route
from distpolar.iteration.solve import Solution, solve
from distpolar.iteration.state import Checkpoints
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.runtime.counters import Meter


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


def stable_sign(
    problem: Problem,
    options: Options,
    meter: Meter,
    progress: Progress | None,
    checkpoints: Checkpoints | None,
) -> Solution:
    """sign H if ΣH is positive definite. Otherwise the error counts the negative eigenvalues of ΣH."""
    try:
        # The definite route tests definiteness by its own first Cholesky factorization.
        if not first_route(options.method, problem.assumed_properties).definite:
            parts = form_of(problem).split(problem.a)
            while parts:
                cholesky(parts.pop())
        return solve(problem, options, meter, progress, checkpoints, definite_only=True)
    except NotDefiniteError:
        # Raise outside this handler, so that the matrices of the failed iteration are freed before the LDLᴴ
        # factorization that counts the negative eigenvalues.
        pass
    raise _instability_error(problem)
