"""What a caller may ask of an excitation solve."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real

from distpolar.choices import EIGENSOLVERS, ELPA_STAGES, ITERATIVE, SOLVERS, require_choice
from distpolar.errors import InputError
from distpolar.iteration.options import Options
from distpolar.kernels.arrays import Array
from distpolar.units import in_hartree

_SMALLEST_TOLERANCE = 1e-15
_LARGEST_TOLERANCE = 1e-2


def default_tolerance(eps: float) -> float:
    """Return the residual that LOBPCG aims at, relative to ‖H‖₂, for entries of the precision `eps`."""
    return eps**0.8


def require_zero_tolerance(tolerance: object) -> None:
    """Raise `InputError` unless this is None or a valid limit on the eigenvalues that count as zero."""
    if tolerance is None:
        return
    if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf):
        raise InputError(f"the zero tolerance must be a number of at least 0, not {tolerance!r}")


def require_residual_tolerance(tolerance: object) -> None:
    """Raise `InputError` unless this is None or a residual that may be asked of LOBPCG."""
    if tolerance is None:
        return
    if not (isinstance(tolerance, Real) and _SMALLEST_TOLERANCE <= float(tolerance) <= _LARGEST_TOLERANCE):
        raise InputError(
            f"the tolerance must be a number from {_SMALLEST_TOLERANCE:g} to {_LARGEST_TOLERANCE:g}, "
            f"not {tolerance!r}"
        )


def _require_integer(name: str, value: object, least: int) -> None:
    if value is None:
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a positive integer, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `distpolar.bse.solve`, apart from the blocks and the vectors of a guess.

    `dipoles` has a row for each direction. `uncoupled` says that B is zero.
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
    elpa_stages: int | None = None
    zero_tolerance: float | None = None
    uncoupled: bool = False
    allow_negative: bool = False
    tolerance: float | None = None
    below: float | None = None
    has_guess: bool = False

    @property
    def needs_sign(self) -> bool:
        """Whether something is asked that only the route through the sign function offers."""
        return self.options.method != "auto" or self.options.refine or self.keep_reduced

    @property
    def wants_lowest(self) -> bool:
        """Whether the excitations are limited by a count or by an energy."""
        return self.count is not None or self.below is not None

    @property
    def may_iterate(self) -> bool:
        """Whether LOBPCG can serve the request."""
        return self.wants_lowest and self.solver in ("auto", *ITERATIVE) and not self.needs_sign

    def residual_goal(self, eps: float) -> float:
        """Return the residual that is asked of each pair of LOBPCG, relative to ‖H‖₂."""
        return self.tolerance or default_tolerance(eps)

    def count_of(self, n: int) -> int:
        """Return how many pairs a dense route has to give. It finds those `below` an energy among all n."""
        return n if self.count is None else int(self.count)

    def solver_name(self, route: str) -> str:
        """Return the name of a route in reports. A route that the caller named keeps the caller's word."""
        return route if self.solver == "auto" else self.solver

    def check(self, n: int) -> None:
        """Raise `InputError` unless the request is valid for blocks of order n."""
        in_hartree(self.unit)
        require_zero_tolerance(self.zero_tolerance)
        require_choice("the solver", self.solver, SOLVERS)
        require_choice("the eigensolver", self.eigensolver, EIGENSOLVERS)
        _require_integer("the count", self.count, least=0 if self.keep_reduced else 1)
        _require_integer("the LAPACK cut-off", self.lapack_cutoff, least=1)
        if self.count == 0 and self.tamm_dancoff:
            raise InputError("a count of 0 stops at the reduced matrix, so it has no Tamm–Dancoff energies")
        if self.count is not None and self.count > n:
            raise InputError(f"the count is {self.count}, but blocks of order {n} have only {n} excitations")
        self._check_elpa_stages()
        self._check_options_of_sign()
        self._check_negative_energies()
        self._check_options_of_lobpcg()

    def _check_elpa_stages(self) -> None:
        stages = self.elpa_stages
        if stages is None:
            return
        if not isinstance(stages, Integral) or isinstance(stages, bool) or stages not in ELPA_STAGES:
            raise InputError(f"ELPA's stages must be 1 or 2, not {stages!r}")
        if self.eigensolver not in ("auto", "elpa"):
            raise InputError(f"the stages belong to the eigensolver elpa, not to {self.eigensolver}")

    def _check_options_of_sign(self) -> None:
        if not self.needs_sign or self.solver in ("auto", "sign"):
            return
        if self.keep_reduced:
            wanted = "the reduced matrix"
        elif self.options.refine:
            wanted = "refinement"
        else:
            wanted = f"the method {self.options.method}"
        raise InputError(f"{wanted} belongs to the solver sign, not to {self.solver}")

    def _check_negative_energies(self) -> None:
        if not self.allow_negative:
            return
        if not self.uncoupled:
            raise InputError("negative energies are allowed for block A alone, but there is a block B")
        if self.keep_reduced or self.zero_tolerance is not None:
            raise InputError(
                "with negative energies allowed, there is no reduced matrix and no zero tolerance"
            )

    def _check_options_of_lobpcg(self) -> None:
        require_residual_tolerance(self.tolerance)
        if self.below is not None:
            least = -math.inf if self.allow_negative else 0
            if not (isinstance(self.below, Real) and least < float(self.below) < math.inf):
                raise InputError(f"the energy to stay below must be a positive number, not {self.below!r}")
            if self.count is not None:
                raise InputError("give either the count of the excitations or an energy that they lie below")
        if self.solver in ITERATIVE and not self.wants_lowest:
            raise InputError(
                f"the solver {self.solver} finds the lowest excitations, so it needs their count, or an "
                "energy that they lie below"
            )
        if not self.may_iterate and (self.tolerance is not None or self.has_guess):
            name = "a guess" if self.tolerance is None else "a tolerance"
            raise InputError(
                f"{name} belongs to the solver lobpcg, which needs a count or an energy to stay below, "
                "and no sign function"
            )
