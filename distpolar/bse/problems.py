"""The scaled `Problem` of a Hamiltonian, which holds H as paired blocks or as one unpaired matrix."""

from dataclasses import replace

import numpy as np

from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.unpaired import Unpaired
from distpolar.iteration.preparation import prepare_block_problem, prepare_pseudosymmetric_problem
from distpolar.iteration.problem import Problem
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted, redistributed


def problem_of(h: Paired | Unpaired) -> Problem:
    """Return the problem of an H that is exactly structured. Collective."""
    if isinstance(h, Unpaired):
        return prepare_pseudosymmetric_problem(h.whole, h.signs)
    return prepare_block_problem(h.first, h.second, sign_only=True)


def state_count(problem: Problem) -> int:
    """Return the number of excitations, which is the order of A."""
    return int((problem.row_signs > 0).sum())


def hamiltonian_of(problem: Problem) -> Paired | Unpaired:
    """Return the scaled H."""
    if isinstance(problem.a, Paired):
        return problem.a
    return Unpaired(problem.a, state_count(problem))


def pencil_of(problem: Problem) -> DensePencil:
    """Return the pencil of the scaled H. Collective."""
    return DensePencil(hamiltonian_of(problem))


def block_a(problem: Problem) -> DistMatrix:
    """Return a view of the scaled A."""
    n = state_count(problem)
    return problem.template[:n, :n]


def without_coupling(problem: Problem) -> Problem:
    """Return the problem of A alone, as paired blocks with a B of zeros. Collective."""
    a = problem.template if isinstance(problem.a, Paired) else redistributed(block_a(problem))
    signs = np.repeat([1.0, -1.0], a.shape[0])
    return replace(problem, a=Paired(a, a.zeros_like()), row_signs=signs, column_signs=signs)


def in_precision(problem: Problem, dtype: np.dtype) -> Problem:
    """Return the same problem with its entries converted to this type."""
    if isinstance(problem.a, Paired):
        return replace(problem, a=problem.a.converted(dtype))
    return replace(problem, a=converted(problem.a, dtype))
