"""The solves that Python and the command line ask for: of a matrix, and of blocks A and B.

Each kind is a class that solves its problem in either precision, and checks rounded factors. `attempts`
decides which of that is done.
"""

import math
import zlib
from dataclasses import replace

from numpy.typing import ArrayLike

from distpolar.errors import VerificationError
from distpolar.iteration.attempts import Supervision, first_success
from distpolar.iteration.balancing import prepare_balanced, similar
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem, prepare_problem, prepare_sign_problem
from distpolar.iteration.reductions.decomposition import Setting, checked_forms, reduce_and_solve
from distpolar.iteration.report import costs
from distpolar.iteration.solve import Solution, solve
from distpolar.iteration.verdicts import marked
from distpolar.iteration.verification.recheck import Recheck, recheck_factors, recheck_sign
from distpolar.kernels.arrays import Array, double_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.paired import Paired, dense
from distpolar.matrix.redistribute import converted
from distpolar.matrix.signature import signature
from distpolar.monitor import ITERATION, Checkpoints, Tagged
from distpolar.runtime.counters import Meter


def _in_precision(a: DistMatrix, *, widened: bool) -> DistMatrix:
    return converted(a, double_of(a.dtype)) if widened else a


class _Polar:
    """The polar decomposition of one matrix."""

    def __init__(self, a: DistMatrix, setting: Setting, options: Options) -> None:
        self._a = a
        self._forms = checked_forms(a, setting)
        self._options = options
        self.grid = a.grid
        self.dtype = self._forms.common_dtype(a)

    def solve(
        self, meter: Meter, progress: Progress | None, checkpoints: Checkpoints, *, widened: bool
    ) -> Solution:
        def solve_with_signatures(x: DistMatrix, row_signs: Array, column_signs: Array) -> Solution:
            problem = prepare_problem(x, row_signs, column_signs)
            return solve(problem, self._options, meter, progress, checkpoints)

        a = _in_precision(self._a, widened=widened)
        solution = reduce_and_solve(a, self._forms, solve_with_signatures)
        # The costs are read again, so that they include the way back from the reductions.
        report = replace(solution.report, **costs(self.grid.everyone, meter))
        return solution._replace(report=report)

    def recheck(self, w: DistMatrix, s: DistMatrix | None) -> Recheck:
        assert s is not None
        forms = self._forms
        return recheck_factors(
            [converted(self._a, self.dtype), w, s],
            (forms.row_signs, forms.column_signs),
            forms.product_matrices,
            forms.side,
            forms.form,
            self.dtype,
            accept_any=self._options.verify == "none",
        )


class _Sign:
    """The sign function of one matrix."""

    def __init__(self, a: DistMatrix, sigma: ArrayLike | None, options: Options, symmetrize: bool) -> None:
        self._a = a
        self._sigma = sigma
        self._options = options
        self._symmetrize = symmetrize
        self.grid = a.grid
        self.dtype = a.dtype

    def _symmetry_is_claimed(self) -> bool:
        """Whether the caller claims a symmetry. Collective.

        The first attempt judges the deviation from it, so all later work averages it without a word.
        """
        return self.grid.everyone.any(self._sigma is not None or self._symmetrize)

    def solve(
        self, meter: Meter, progress: Progress | None, checkpoints: Checkpoints, *, widened: bool
    ) -> Solution:
        options = self._options
        a = _in_precision(self._a, widened=widened)
        any_deviation = self._symmetry_is_claimed() if widened else self._symmetrize
        problem = prepare_sign_problem(a, self._sigma, any_deviation)
        if checkpoints.stored_stage() == ITERATION:
            # The stored iterate is of the matrix as it is, so it goes on without balancing.
            return solve(problem, options, meter, progress, checkpoints)
        problem, exponents = prepare_balanced(a, problem)
        if exponents is None:
            return solve(problem, options, meter, progress, checkpoints)

        checkpoints = Tagged(checkpoints, f"balanced by {zlib.crc32(exponents.tobytes())}")
        balanced = solve(problem, options, meter, progress, checkpoints)
        # sign A = D sign(D⁻¹AD) D⁻¹
        w = similar(dense(balanced.w), -exponents)
        if not math.isfinite(largest_magnitude(w)):
            overflow = VerificationError(f"the entries of the sign function are too large for {w.dtype}")
            raise marked(overflow, may_be_due_to_rounding=False)
        return Solution(w, None, replace(balanced.report, balanced=True))

    def recheck(self, w: DistMatrix, s: DistMatrix | None) -> Recheck:
        any_deviation = self._symmetry_is_claimed()
        accept_any = self._options.verify == "none"
        return recheck_sign(self._a, w, self._sigma, any_deviation, self.dtype, accept_any=accept_any)


class _OfBlocks:
    """The polar decomposition or the sign function of H, from its blocks."""

    def __init__(self, h: Paired, options: Options, *, sign_only: bool, definite_only: bool) -> None:
        self._h = h
        self._options = options
        self._sign_only = sign_only
        self._definite_only = definite_only
        self.grid = h.first.grid
        self.dtype = h.first.dtype

    def solve(
        self, meter: Meter, progress: Progress | None, checkpoints: Checkpoints, *, widened: bool
    ) -> Solution:
        a = _in_precision(self._h.first, widened=widened)
        b = _in_precision(self._h.second, widened=widened)
        problem = prepare_block_problem(a, b, sign_only=self._sign_only)
        return solve(problem, self._options, meter, progress, checkpoints, definite_only=self._definite_only)

    def recheck(self, w: DistMatrix, s: DistMatrix | None) -> Recheck:
        n = self._h.first.shape[0]
        whole = self._h.assembled()
        signs = signature(n, n)
        if s is None:
            return _Sign(whole, signs, self._options, symmetrize=False).recheck(w, s)
        return _Polar(whole, Setting(signs), self._options).recheck(w, s)


def solve_polar(a: DistMatrix, setting: Setting, options: Options, supervision: Supervision) -> Solution:
    """Compute `polar` of a matrix that `distributed` has returned. Collective."""
    meter = Meter()
    with a.grid.threads():
        return first_success(_Polar(a, setting, options), supervision, meter)


def solve_sign(
    a: DistMatrix, sigma: ArrayLike | None, options: Options, supervision: Supervision, *, symmetrize: bool
) -> Solution:
    """Compute `sign` of a matrix that `distributed` has returned. Collective."""
    meter = Meter()
    with a.grid.threads():
        return first_success(_Sign(a, sigma, options, symmetrize), supervision, meter)


def solve_blocks(
    h: Paired, options: Options, supervision: Supervision, *, sign_only: bool, definite_only: bool = False
) -> Solution:
    """Compute `polar` or `sign` of an H whose blocks are exactly structured. Collective.

    With `definite_only`, an indefinite ΣH raises `NotDefiniteError`.
    """
    meter = Meter()
    decomposition = _OfBlocks(h, options, sign_only=sign_only, definite_only=definite_only)
    with decomposition.grid.threads():
        return first_success(decomposition, supervision, meter)
