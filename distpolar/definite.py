"""All eigenpairs of a definite pseudosymmetric matrix: the public function `eig`, and its parts.

With its rows sorted by their signs, A − split · I is an unpaired Hamiltonian. So the routes, the engines and
the attempts are those of `bse`, and this module only goes there and back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.interface.arguments import require_agreement
from distpolar.bse.policy.plans import ExcitationPlan, plan_excitations
from distpolar.bse.policy.request import LARGEST_TOLERANCE, SMALLEST_TOLERANCE, Request
from distpolar.bse.results import ExcitationReport
from distpolar.bse.verification.checks import EIGENPAIR
from distpolar.bse.verification.recheck import ExcitationCheck
from distpolar.choices import DENSE_SOLVERS, require_choice
from distpolar.errors import InputError, NotDefiniteError
from distpolar.excitonic.records import UnpackingRecord
from distpolar.excitonic.unpaired import Unpaired
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import checked_signs, exactly_pseudosymmetric
from distpolar.iteration.report import costs
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.matrix.arguments import MatrixLike, distributed, like_input
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.redistribute import copy_into, permute_rows
from distpolar.monitor import Monitor
from distpolar.planning.plan import Resources
from distpolar.planning.workload import Workload
from distpolar.runtime.counters import Meter
from distpolar.wording import option


@dataclass(frozen=True)
class EigResult(UnpackingRecord):
    """The ascending eigenvalues, their vectors as columns, and a report. It unpacks as (values, vectors)."""

    _fields = ("values", "vectors")

    values: Array
    vectors: Any
    report: ExcitationReport = field(repr=False)


def require_eigenproblem(shape: tuple[int, int], split: object) -> None:
    """Raise `InputError` unless the matrix is square, and the split a number."""
    if shape[0] != shape[1]:
        raise InputError(f"eigenpairs need a square matrix, not one of {shape[0]} × {shape[1]}")
    if not isinstance(split, Real) or not math.isfinite(split):
        raise InputError(f"the split must be a finite real number, not {split!r}")


@dataclass(frozen=True)
class DefiniteProblem:
    """The eigenproblem of a matrix with these `signs`, as the Hamiltonian H = ±Pᵀ(A − split · I)P.

    The permutation P sorts the rows. The sign is negative only if Σ = −I, since H needs a positive row.
    """

    signs: Array
    split: float

    @property
    def _orientation(self) -> int:
        return 1 if self.signs.max() > 0 else -1

    @property
    def _rows(self) -> Array:
        """The row of A for each row of H."""
        return np.argsort(-self.signs, kind="stable")

    @property
    def _positive(self) -> int:
        """The number of positive eigenvalues of H."""
        return int((self._orientation * self.signs > 0).sum())

    def workload(self, dtype: np.dtype) -> Workload:
        order = len(self.signs)
        return Workload((order, order), dtype, resonant=self._positive)

    def plan(self, dtype: np.dtype, resources: Resources, request: Request) -> ExcitationPlan:
        """Check a request of `eig`, and plan it. Collective."""
        require_choice("the solver", request.solver, DENSE_SOLVERS)
        request = replace(request, unpaired=True, plain_eigenpairs=True, zero_tolerance=0)
        request.check(self._positive)
        return plan_excitations(self.workload(dtype), resources, request)

    def hamiltonian(self, a: DistMatrix, *, symmetrize: bool) -> tuple[Unpaired, float]:
        """Overwrite a with H, and return that and the deviation of a from its symmetry. Collective."""
        deviation = exactly_pseudosymmetric(a, self.signs, any_deviation=symmetrize)
        add_to_diagonal(a, -self.split)
        if self._orientation < 0:
            a.local *= -1
        permute_rows(a, self._rows)
        permute_rows(a.T, self._rows)
        return Unpaired(a, self._positive), deviation

    def _not_definite(self, h: Unpaired) -> NotDefiniteError:
        order = h.shape[0]
        negative = factor_ldl(h.hermitian()).inertia.negative
        subject = f"Σ(A − {self.split:g}·I)" if self.split else "ΣA"
        if not negative:
            return NotDefiniteError(
                f"{subject} is singular in {h.whole.dtype}, so the split is an eigenvalue"
            )
        advice = (
            f"{option('split')} must lie above the eigenvalues whose vectors have vᴴΣv < 0, and below all "
            "others"
        )
        if negative == order:
            advice = "It is negative definite, so give the opposite signature"
        return NotDefiniteError(
            f"{subject} is not positive definite: {negative} of its {order} directions are negative. {advice}"
        )

    def solve(
        self,
        h: Unpaired,
        deviation: float,
        plan: ExcitationPlan,
        meter: Meter,
        progress: Progress | None,
        monitor: Monitor,
    ) -> EigResult:
        """Solve for H, and return the eigenpairs of A. Collective, within `Grid.threads`."""
        try:
            result = solve_excitations(h, deviation, plan, meter, progress, monitor)
        except NotDefiniteError:
            raise self._not_definite(h) from None
        negative = result.antiresonant
        assert negative is not None
        values = np.concatenate([negative.energies, result.energies])
        count = len(negative.energies)
        v = h.whole.zeros_like()
        top, bottom = h.split(v)
        copy_into(top[:, :count], negative.x)
        copy_into(bottom[:, :count], negative.y)
        copy_into(top[:, count:], result.x)
        copy_into(bottom[:, count:], result.y)

        permute_rows(v, np.argsort(self._rows))
        if self._orientation < 0:
            values = -values[::-1]
            permute_rows(v.T, np.arange(len(values))[::-1])
        report = replace(result.report, count=len(values), **costs(v.grid.everyone, meter))
        return EigResult((values.astype(float) + self.split).astype(values.dtype), v, report)

    def recheck(
        self, h: Unpaired, values: Array, v: DistMatrix, stored_dtype: DTypeLike
    ) -> tuple[Errors, float]:
        """Return the full errors of stored eigenpairs, and their tolerance. Overwrites v. Collective."""
        energies = values - self.split
        if self._orientation < 0:
            energies = -energies[::-1]
            permute_rows(v.T, np.arange(len(values))[::-1])
        permute_rows(v, self._rows)
        # Storing a value has rounded it, which may be much beside its distance from the split.
        rounding = epsilon(stored_dtype) * abs(self.split) / (np.abs(energies).max() or 1)
        tolerance = float(np.clip(rounding, SMALLEST_TOLERANCE, LARGEST_TOLERANCE))
        check = ExcitationCheck(h, stored_dtype, tolerance=tolerance, noun=EIGENPAIR)
        return check.signed_pairs(energies, h.split(v), h.antiresonant_order), check.tolerance


def eig(
    a: MatrixLike,
    sigma: ArrayLike | None = None,
    split: float = 0,
    *,
    method: str = "auto",
    solver: str = "auto",
    eigensolver: str = "auto",
    verify: str = "probe",
    max_iterations: int = 100,
    progress: Progress | None = None,
    symmetrize: bool = False,
) -> EigResult:
    """Compute all eigenpairs of a matrix for which Σ(a − split · I) is Hermitian and positive definite.

    Its eigenvalues are real. As many lie above the split as Σ has positive entries, and the others below.

    Parameters
    ----------
    a : array_like or DistMatrix
        The matrix. Arrays give arrays. A `DistMatrix` gives `DistMatrix` vectors, and every rank of its grid
        must make the call.
    sigma : array_like, optional
        The diagonal of Σ, with its signs in any order. The default is the identity.
    split : float
        A number between the two groups of eigenvalues.
    method, max_iterations, progress
        For the sign function, as in `polar`. A method other than "auto" selects the solver "sign".
    solver : {"auto", "sign", "cholesky"}
        "sign" divides the spectrum by the sign function, and solves a Hermitian problem for each part.
        "cholesky" solves one of the whole order. "auto" takes the one that is predicted to be faster.
    eigensolver : {"auto", "builtin", "scalapack", "elpa"}
        For the Hermitian problems, as in `bse.solve`.
    verify : {"probe", "full", "none"}
        "probe" checks each pair with random vectors, and "full" forms the residuals. "none" accepts any.
    symmetrize : bool
        Average any deviation from a = ΣaᴴΣ. Without it, only a small one is averaged, with a warning.

    Returns
    -------
    EigResult
        It unpacks as (values, vectors), and has a `report`. The values ascend, and the vectors V have
        VᴴΣV = diag(sign(values − split)).

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If Σ(a − split · I) is not positive definite.
    NoResultError
        If no result could be verified.

    References
    ----------
    P. Benner, Y. Nakatsukasa and C. Penke, A structure-preserving divide-and-conquer method for
    pseudosymmetric matrices, arXiv:2203.08900.

    Examples
    --------
    >>> import distpolar
    >>> values, vectors = distpolar.eig([[6.0, 3.0], [-3.0, -4.0]], [1, -1])
    >>> values.round(6)
    array([-3.,  5.])
    """
    meter = Meter()
    matrix = distributed(a)
    grid = matrix.grid
    with grid.everyone.agreement():
        require_eigenproblem(matrix.shape, split)
        options = Options(method, verify, max_iterations=max_iterations)
        request = Request(options=options, solver=solver, eigensolver=eigensolver)
    require_agreement(grid.everyone, (repr(request), split), None)
    signs, _ = checked_signs(matrix, sigma, None)
    problem = DefiniteProblem(signs, float(split))
    with grid.threads():
        plan = problem.plan(matrix.dtype, Resources.of(grid, matrix.block_size), request)
        own_matrix = matrix.copy() if matrix is a else matrix
        h, deviation = problem.hamiltonian(own_matrix, symmetrize=bool(symmetrize))
        result = problem.solve(h, deviation, plan, meter, progress, Monitor())
    return replace(result, vectors=like_input(result.vectors, a))
