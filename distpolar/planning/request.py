"""What a caller may ask of an excitation solve."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np

from distpolar.choices import EIGENSOLVERS, SOLVERS, require_choice
from distpolar.errors import InputError
from distpolar.io.source import Source, format_shape
from distpolar.iteration.options import Options
from distpolar.kernels.arrays import Array, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.planning.solver_choice import ITERATIVE, Size, dense_routes
from distpolar.units import in_hartree

_SMALLEST_TOLERANCE, _LARGEST_TOLERANCE = 1e-15, 1e-2


def default_tolerance(eps: float) -> float:
    return eps**0.8


def require_zero_tolerance(given: object) -> None:
    if given is not None and not (isinstance(given, Real) and 0 <= float(given) < math.inf):
        raise InputError(f"the zero tolerance must be a number of at least 0, not {given!r}")


def require_residual_tolerance(given: object) -> None:
    if given is not None and not (
        isinstance(given, Real) and _SMALLEST_TOLERANCE <= float(given) <= _LARGEST_TOLERANCE
    ):
        raise InputError(
            f"the tolerance must be a number from {_SMALLEST_TOLERANCE:g} to {_LARGEST_TOLERANCE:g}, "
            f"not {given!r}"
        )


def require_fitting_guess(x: DistMatrix | Source, y: DistMatrix | Source, n: int, dtype: np.dtype) -> None:
    if x.shape != y.shape or x.shape[0] != n or x.shape[1] > n:
        raise InputError(
            f"the guess does not fit blocks of order {n}: its X is {format_shape(x.shape)} and its Y is "
            f"{format_shape(y.shape)}"
        )
    if dtype.kind == "f" and "c" in (x.dtype.kind, y.dtype.kind):
        raise InputError("the guess is complex, but the blocks are real")


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `distpolar.bse.solve` for the meanings. `dipoles` has a row for each direction.

    `uncoupled` says that B is zero. A `guess` that is still in its file is read when LOBPCG starts.
    """

    options: Options = field(default_factory=Options)
    count: int | None = None
    dipoles: Array | None = field(default=None, repr=False)
    unit: str | None = None
    tamm_dancoff: bool = False
    keep_reduced: bool = False
    lapack_cutoff: int | None = None
    solver: str = "auto"
    eigensolver: str = "auto"
    zero_tolerance: float | None = None
    uncoupled: bool = False
    allow_negative: bool = False
    tolerance: float | None = None
    below: float | None = None
    guess: Vectors | tuple[Source, Source] | None = field(default=None, repr=False)

    @property
    def needs_sign(self) -> bool:
        return self.options.method != "auto" or self.options.refine or self.keep_reduced

    @property
    def may_iterate(self) -> bool:
        wants_lowest = self.count is not None or self.below is not None
        return wants_lowest and self.solver in ("auto", *ITERATIVE) and not self.needs_sign

    def residual_goal(self, eps: float) -> float:
        return self.tolerance or default_tolerance(eps)

    def count_of(self, n: int) -> int:
        """A dense route finds the excitations `below` an energy among all n."""
        return n if self.count is None else int(self.count)

    def solvers(self, n: int, count: int, dtype: np.dtype, engine: str) -> list[str]:
        """The routes in the order in which they are tried, for about `count` excitations."""
        if self.solver != "auto":
            return [self.solver]
        if self.needs_sign:
            return ["sign"]
        size = Size(n, count, dtype.kind == "c", self.uncoupled)
        faster = self.may_iterate and size.favours_iteration(
            self.tolerance, default_tolerance(epsilon(dtype))
        )
        if faster or self.guess is not None:
            return ["lobpcg", *dense_routes(size, engine)]
        return dense_routes(size, engine)

    def check(self, n: int) -> None:
        """Raise an `InputError` unless the request is valid for blocks of order n."""
        in_hartree(self.unit)
        require_zero_tolerance(self.zero_tolerance)
        require_choice("the solver", self.solver, SOLVERS)
        require_choice("the eigensolver", self.eigensolver, EIGENSOLVERS)
        for name, value, least in (
            ("the count", self.count, 0 if self.keep_reduced else 1),
            ("the LAPACK cut-off", self.lapack_cutoff, 1),
        ):
            is_integer = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (is_integer and value >= least):
                raise InputError(f"{name} must be a positive integer, not {value!r}")
        if self.count == 0 and self.tamm_dancoff:
            raise InputError("a count of 0 stops at the reduced matrix, so it has no Tamm–Dancoff energies")
        if self.count is not None and self.count > n:
            raise InputError(f"the count is {self.count}, but blocks of order {n} have only {n} excitations")
        if self.needs_sign and self.solver not in ("auto", "sign"):
            wanted = "refinement" if self.options.refine else f"the method {self.options.method}"
            wanted = "the reduced matrix" if self.keep_reduced else wanted
            raise InputError(f"{wanted} belongs to the solver sign, not to {self.solver}")
        if self.allow_negative and not self.uncoupled:
            raise InputError("negative energies are allowed for block A alone, but there is a block B")
        if self.allow_negative and (self.keep_reduced or self.zero_tolerance is not None):
            raise InputError(
                "with negative energies allowed, there is no reduced matrix and no zero tolerance"
            )
        self._check_lowest()

    def _check_lowest(self) -> None:
        require_residual_tolerance(self.tolerance)
        least = -math.inf if self.allow_negative else 0
        if self.below is not None and not (
            isinstance(self.below, Real) and least < float(self.below) < math.inf
        ):
            raise InputError(f"the energy to stay below must be a positive number, not {self.below!r}")
        if self.count is not None and self.below is not None:
            raise InputError("give either the count of the excitations or an energy that they lie below")
        if self.solver in ITERATIVE and self.count is None and self.below is None:
            raise InputError(
                f"the solver {self.solver} finds the lowest excitations, so it needs their count, or an "
                "energy that they lie below"
            )
        for name, value in (("a tolerance", self.tolerance), ("a guess", self.guess)):
            if value is not None and not self.may_iterate:
                raise InputError(
                    f"{name} belongs to the solver lobpcg, which needs a count or an energy to stay below, "
                    "and no sign function"
                )
