"""Iterations on a positive definite K = ΣX. They need no pivoting, and touch lower triangles only."""

import math
from functools import partial

import numpy as np

from distpolar.errors import NotDefiniteError
from distpolar.iteration.bounds import widened
from distpolar.iteration.forms import Parts, dual, form_of
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Matrix, Problem
from distpolar.iteration.state import State
from distpolar.iteration.steps.definite import definite_terms
from distpolar.iteration.steps.newton import newton_weights
from distpolar.iteration.steps.zolotarev import sum_over_groups, zolotarev_step
from distpolar.iteration.verification import PROBES
from distpolar.iteration.weights import Rational, halley, newton_bound
from distpolar.kernels.arrays import Array
from distpolar.linalg import thin
from distpolar.matrix.elementwise import combine, copy_lower, diagonal, set_diagonal, sum_of_squares
from distpolar.matrix.redistribute import redistributed, workspace
from distpolar.matrix.symmetry import mirror_lower


def _norm(parts: Parts) -> float:
    return max(thin.norm_estimate(k, thin.hermitian_operator(k), None, k.shape[0]) for k in parts)


class Definite:
    """Raises `NotDefiniteError` when a Cholesky factorization fails; the first one is the test."""

    def __init__(self, problem: Problem, options: Options, state: State | None) -> None:
        self._problem, self._method = problem, options.method
        self._form = form_of(problem)
        self.structure = self._form.name
        self._spare: Parts = []
        # K̃ and log det K of the first step, known from the estimate.
        self._first: tuple[Parts, float] | None = None
        if state is not None and state.matrices[0].block_size != self._form.block_size:
            state.matrices = [redistributed(part, self._form.block_size) for part in state.matrices]
        self.state = state or self._start(options)

    def _start(self, options: Options) -> State:
        k = self._form.split(self._problem.a)
        if not all((diagonal(part).real > 0).all() for part in k):
            raise NotDefiniteError("the diagonal of ΣA has entries of both signs, or zeros")
        highest = options.bounds[1] if options.bounds else _norm(k)
        size = highest if options.bounds else widened(highest, highest)[1]
        for part in k:
            part.local *= 1 / size
        self._first = self._dual(k)
        lowest = options.bounds[0] if options.bounds else size / _norm(self._first[0])
        if not options.bounds and lowest <= self._problem.rank_threshold * highest:
            raise NotDefiniteError("ΣA is singular to working precision")
        bounds = options.bounds or widened(lowest, highest)
        state = State("definite", k, bounds[0] / size, bounds)
        if self._method == "auto" and self._problem.standard:
            state.matrices, state.converged = [set_diagonal(k[0].zeros_like(), 1)], True
        return state

    def _dual(self, k: Parts) -> tuple[Parts, float]:
        if self._first is not None:
            known, self._first = self._first, None
            return known
        self._spare = self._spare or [workspace(part) for part in k]
        return dual(self._form, [copy_lower(spare, part) for spare, part in zip(self._spare, k, strict=True)])

    def _update(self, keep: float, addends: Parts, weight: float) -> None:
        for part, addend in zip(self.state.matrices, addends, strict=True):
            combine(part, keep, addend, weight, lower=True)

    def _rational(self, step: Rational, k_dual: Parts) -> None:
        k = self.state.matrices
        if len(step.terms) == 1:
            ((weight, c),) = step.terms
            inner = [combine(y, 1, x, c, lower=True) for x, y in zip(k, k_dual, strict=True)]
            self._update(step.linear, dual(self._form, inner)[0], weight)
        else:
            evaluate = partial(definite_terms, self._form, self.state.lower_bound)
            self._update(step.linear, sum_over_groups(k + k_dual, step.terms, evaluate), 1)
        self.state.lower_bound = step(self.state.lower_bound)

    def advance(self) -> str:
        state = self.state
        k_dual, log_determinant = self._dual(state.matrices)
        if self._method == "cholesky":
            self._rational(halley(state.lower_bound), k_dual)
        elif self._method == "zolotarev":
            self._rational(zolotarev_step(state, self._problem.eps), k_dual)
        else:
            kind = "newton-suboptimal" if self._method == "auto" else self._method
            keep, weight = newton_weights(kind, state, log_determinant / len(self._problem.row_signs))
            self._update(keep, k_dual, weight)
            state.lower_bound = newton_bound(state.lower_bound)
            return kind
        return self._method

    def measure(self) -> tuple[float, float]:
        parts = self.state.matrices
        operators = [thin.hermitian_operator(part) for part in parts]

        def x(vectors: list[Array]) -> list[Array]:
            return self._form.twist_vectors([k(v) for k, v in zip(operators, vectors, strict=True)])

        probes = [thin.random_vectors(k.shape[0], PROBES, k.dtype, seed) for seed, k in enumerate(parts)]
        once = x(probes)
        identity = self._form.twist_vectors(self._form.twist_vectors(probes))
        squares = sum_of_squares(np.vstack(x(once)) - np.vstack(identity)), sum_of_squares(np.vstack(once))
        defect, norm = parts[0].grid.everyone.max(squares) / PROBES
        return math.sqrt(defect), math.sqrt(norm)

    def diagnose(self) -> None:
        """A definite matrix always has a decomposition."""

    def result(self) -> Matrix:
        parts, self.state.matrices, self._spare, self._first = self.state.matrices, [], [], None
        return self._form.join([mirror_lower(part) for part in parts])
