"""Iterations on a positive definite K = ΣX. They need no pivoting, and touch lower triangles only."""

import math
from functools import partial

import numpy as np

from distpolar.errors import NotDefiniteError
from distpolar.iteration.bounds import with_safety_margins
from distpolar.iteration.hermitian_forms import Parts, form_of, invert_iterate
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.routes import Route
from distpolar.iteration.state import State
from distpolar.iteration.steps.definite import definite_terms
from distpolar.iteration.steps.newton import newton_weights
from distpolar.iteration.steps.zolotarev import sum_over_groups, zolotarev_step
from distpolar.iteration.weights import Rational, halley, newton_bound
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import PROBES, hermitian_operator, norm_estimate, random_vectors
from distpolar.matrix.elementwise import combine, copy_lower, diagonal, set_diagonal, sum_of_squares
from distpolar.matrix.paired import Matrix
from distpolar.matrix.redistribute import redistributed, workspace
from distpolar.matrix.symmetry import mirror_lower


def _norm(parts: Parts) -> float:
    return max(norm_estimate(k, hermitian_operator(k), None, k.shape[0]) for k in parts)


class Definite:
    """Raises `NotDefiniteError` when a Cholesky factorization fails; the first one is the test."""

    def __init__(self, problem: Problem, options: Options, route: Route, state: State | None) -> None:
        self._problem, self._route = problem, route
        self._form = form_of(problem)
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
        size = highest if options.bounds else with_safety_margins(highest, highest)[1]
        for part in k:
            part.local *= 1 / size
        self._first = self._inverse(k)
        lowest = options.bounds[0] if options.bounds else size / _norm(self._first[0])
        if not options.bounds and lowest <= self._problem.rank_threshold * highest:
            raise NotDefiniteError("ΣA is singular to working precision")
        bounds = options.bounds or with_safety_margins(lowest, highest)
        state = State(self._route.name, k, bounds[0] / size, bounds)
        if not self._route.steps:
            state.matrices, state.converged = [set_diagonal(k[0].zeros_like(), 1)], True
        return state

    def _inverse(self, k: Parts) -> tuple[Parts, float]:
        if self._first is not None:
            known, self._first = self._first, None
            return known
        self._spare = self._spare or [workspace(part) for part in k]
        return invert_iterate(
            self._form, [copy_lower(spare, part) for spare, part in zip(self._spare, k, strict=True)]
        )

    def _update(self, keep: float, addends: Parts, weight: float) -> None:
        for part, addend in zip(self.state.matrices, addends, strict=True):
            combine(part, keep, addend, weight, lower=True)

    def _rational(self, step: Rational, k_tilde: Parts) -> None:
        k = self.state.matrices
        if len(step.terms) == 1:
            ((weight, c),) = step.terms
            inner = [combine(y, 1, x, c, lower=True) for x, y in zip(k, k_tilde, strict=True)]
            self._update(step.linear, invert_iterate(self._form, inner)[0], weight)
        else:
            evaluate = partial(definite_terms, self._form, self.state.lower_bound)
            self._update(step.linear, sum_over_groups(k + k_tilde, step.terms, evaluate), 1)
        self.state.lower_bound = step(self.state.lower_bound)

    def advance(self) -> str:
        state, (kind,) = self.state, self._route.steps
        k_tilde, log_determinant = self._inverse(state.matrices)
        if kind == "cholesky":
            self._rational(halley(state.lower_bound), k_tilde)
        elif kind == "zolotarev":
            self._rational(zolotarev_step(state, self._problem.eps), k_tilde)
        else:
            keep, weight = newton_weights(kind, state, log_determinant / len(self._problem.row_signs))
            self._update(keep, k_tilde, weight)
            state.lower_bound = newton_bound(state.lower_bound)
        return kind

    def measure(self) -> tuple[float, float]:
        parts = self.state.matrices
        operators = [hermitian_operator(part) for part in parts]

        def x(vectors: list[Array]) -> list[Array]:
            return self._form.sigma_times([k(v) for k, v in zip(operators, vectors, strict=True)])

        probes = [random_vectors(k.shape[0], PROBES, k.dtype, seed) for seed, k in enumerate(parts)]
        once = x(probes)
        identity = self._form.sigma_times(self._form.sigma_times(probes))
        squares = sum_of_squares(np.vstack(x(once)) - np.vstack(identity)), sum_of_squares(np.vstack(once))
        defect, norm = parts[0].grid.everyone.max(squares) / PROBES
        return math.sqrt(defect), math.sqrt(norm)

    def diagnose(self) -> None:
        """A definite matrix always has a decomposition."""

    def result(self) -> Matrix:
        parts, self.state.matrices, self._spare, self._first = self.state.matrices, [], [], None
        return self._form.join([mirror_lower(part) for part in parts])
