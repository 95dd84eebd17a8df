"""What a caller may ask of an excitation solve."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from distpolar.choices import EIGENSOLVERS, ELPA_STAGES, ITERATIVE, SOLVERS, require_choice
from distpolar.errors import InputError
from distpolar.excitonic.checks import finite_numbers
from distpolar.iteration.options import Options
from distpolar.kernels.arrays import Array
from distpolar.units import in_hartree
from distpolar.wording import option

SMALLEST_TOLERANCE = 1e-15
LARGEST_TOLERANCE = 1e-2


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
    if not (isinstance(tolerance, Real) and SMALLEST_TOLERANCE <= float(tolerance) <= LARGEST_TOLERANCE):
        raise InputError(
            f"the tolerance must be a number from {SMALLEST_TOLERANCE:g} to {LARGEST_TOLERANCE:g}, "
            f"not {tolerance!r}"
        )


def checked_window(between: Any) -> tuple[float, float] | None:
    """Return the ends of a window as two floats, or raise `InputError`. None is passed through."""
    if between is None:
        return None
    try:
        low, high = finite_numbers(between, "the window", real=True).astype(float).tolist()
        is_ascending = float(low) <= float(high)
    except (TypeError, ValueError):
        is_ascending = False
    if not is_ascending:
        raise InputError(f"the window must be two finite energies, (low, high), not {between!r}")
    return low, high


def _require_integer(name: str, value: object, least: int) -> None:
    if value is None:
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a positive integer{'' if least else ' or 0'}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `distpolar.bse.solve`, apart from the blocks and the vectors of a guess.

    `dipoles` has a row for each direction. `uncoupled` says that B is zero, and `unpaired` that the
    antiresonant block is independent. With `plain_eigenpairs` the request is that of `distpolar.eig`, whose
    eigenvalues need not be accurate beside themselves, and get no certificate.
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
    between: tuple[float, float] | None = None
    unpaired: bool = False
    plain_eigenpairs: bool = False

    @property
    def needs_reduction(self) -> bool:
        """Whether the reduced matrix and its basis are kept, for the caller or the correlation energy."""
        return self.keep_reduced or self.count == 0

    @property
    def needs_sign(self) -> bool:
        """Whether something is asked that only the route through the sign function offers."""
        return self.options.method != "auto" or self.options.refine or self.needs_reduction

    @property
    def wants_lowest(self) -> bool:
        """Whether the excitations are limited by a count or by an energy."""
        return self.count is not None or self.below is not None

    @property
    def may_iterate(self) -> bool:
        """Whether LOBPCG can serve the request."""
        return self.wants_lowest and self.solver in ("auto", *ITERATIVE) and not self.needs_sign

    @property
    def may_search_window(self) -> bool:
        """Whether the route "window" can serve the request."""
        return self.between is not None and self.solver in ("auto", "window") and not self.needs_sign

    def residual_goal(self, eps: float) -> float:
        """Return the residual that is asked of each pair of LOBPCG, relative to ‖H‖₂."""
        return self.tolerance or default_tolerance(eps)

    def count_of(self, n: int) -> int:
        """Return how many pairs a dense route has to give. It finds any range of energies among all n."""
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
        _require_integer("the count", self.count, least=0)
        _require_integer("the LAPACK cut-off", self.lapack_cutoff, least=1)
        if self.count == 0 and self.tamm_dancoff:
            raise InputError("a count of 0 computes no excitation, so it has no Tamm–Dancoff energies")
        if self.count is not None and self.count > n:
            raise InputError(f"the count is {self.count}, but blocks of order {n} have only {n} excitations")
        self._check_elpa_stages()
        self._check_options_of_sign()
        self._check_negative_energies()
        self._check_window()
        self._check_options_of_lobpcg()
        self._check_unpaired(n)

    def _check_unpaired(self, n: int) -> None:
        asks_for_lobpcg = self.solver in ITERATIVE or self.has_guess
        if self.unpaired and self.count == n and asks_for_lobpcg:
            raise InputError("all pairs of an independent antiresonant block need a dense solver, not lobpcg")
        if self.unpaired and self.needs_reduction:
            wanted = "the reduced matrix" if self.keep_reduced else "a count of 0"
            raise InputError(f"{wanted} is not offered for an independent antiresonant block")

    @property
    def needs_blocks(self) -> bool:
        """Whether something is asked that products alone cannot give."""
        return not self.may_iterate or self.options.verify == "full"

    def check_for_operator(self) -> None:
        """Raise `InputError` unless an operator can serve the request."""
        if not self.wants_lowest:
            raise InputError(
                f"an operator gives only the lowest excitations, so it needs {option('count')} or "
                f"{option('below')}. All pairs and a window need the blocks A and B"
            )
        if self.needs_blocks:
            raise InputError(
                "an operator is solved by LOBPCG, and certified by conjugate gradients. Another solver, a "
                "method, the reduced matrix and verify='full' need blocks"
            )

    def _check_window(self) -> None:
        if self.between is None:
            if self.solver == "window":
                raise InputError(
                    f"the solver window needs the ends of one; give them with {option('between')}"
                )
            return
        if self.wants_lowest:
            raise InputError(
                "give either a window, or the count of the excitations, or an energy to stay below"
            )
        low, _ = self.between
        if low < 0 and not self.allow_negative:
            raise InputError(f"the window must not begin below 0, as it does at {low:g}")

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
        elif self.count == 0:
            wanted = "a count of 0"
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
        if self.needs_reduction or self.zero_tolerance is not None:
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
