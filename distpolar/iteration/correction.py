"""A final correction that removes the rounding errors which the iteration has gathered in W."""

from distpolar.iteration.problem import Problem
from distpolar.matrix.distmatrix import DistMatrix


def corrected(problem: Problem, w: DistMatrix) -> DistMatrix | None:
    return None
