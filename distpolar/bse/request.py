"""What a caller may ask of an excitation solve."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from distpolar.bse.solver_choice import SOLVERS, solvers_to_try
from distpolar.bse.units import in_hartree
from distpolar.bse.zero_modes import require_tolerance
from distpolar.eigen import EIGENSOLVERS
from distpolar.eigen.engines import Engine, choose_engine
from distpolar.errors import InputError
from distpolar.iteration.options import Options, require_choice
from distpolar.kernels.arrays import Array
from distpolar.runtime.grid import Grid


@dataclass(frozen=True)
class Request:
    """See `distpolar.bse.solve` for the meanings. `dipoles` has a row for each direction.

    `uncoupled` says that B is zero.
    """

    options: Options = field(default_factory=Options)
    count: int | None = None
    dipoles: Array | None = None
    unit: str | None = None
    tamm_dancoff: bool = False
    keep_reduced: bool = False
    lapack_cutoff: int | None = None
    solver: str = "auto"
    eigensolver: str = "auto"
    zero_tolerance: float | None = None
    uncoupled: bool = False

    @property
    def needs_sign(self) -> bool:
        return self.options.method != "auto" or self.options.refine or self.keep_reduced

    def count_of(self, n: int) -> int:
        return n if self.count is None else int(self.count)

    def engine(self, n: int, dtype: np.dtype, grid: Grid) -> Engine:
        """Raises `InputError` if a library that was named is missing. Collective."""
        skew = dtype.kind == "c" and self.solver != "sign" and not self.needs_sign and not self.uncoupled
        return choose_engine(self.eigensolver, self.lapack_cutoff, n, dtype, grid, skew=skew)

    def solvers(self, n: int, is_complex: bool, engine: str) -> list[str]:
        return solvers_to_try(
            self.solver,
            n,
            self.count_of(n),
            self.needs_sign,
            not is_complex or engine == "elpa",
            self.uncoupled,
        )

    def check(self, n: int) -> None:
        """Raise an `InputError` unless the request is valid for blocks of order n."""
        in_hartree(self.unit)
        require_tolerance(self.zero_tolerance)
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
        if self.solver == "davidson" and self.count is None:
            raise InputError("the solver davidson finds the lowest excitations, so it needs their count")
