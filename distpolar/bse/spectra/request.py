"""What a caller may ask of a spectrum by the Lanczos method."""

from dataclasses import dataclass
from numbers import Real

from distpolar.bse.optics import Sampling
from distpolar.bse.policy.request import require_zero_tolerance
from distpolar.bse.spectra.dielectric import Solid
from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.units import in_hartree

DEFAULT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class SpectrumRequest:
    """The arguments of `distpolar.bse.absorption`. `dipoles` has a row for each direction.

    With a `solid`, ε has to converge too.
    """

    dipoles: Array
    sampling: Sampling
    unit: str | None = None
    tolerance: float = DEFAULT_TOLERANCE
    tamm_dancoff: bool = False
    zero_tolerance: float | None = None
    solid: Solid | None = None

    def check(self) -> None:
        """Raise `InputError` unless the request is valid."""
        in_hartree(self.unit)
        require_zero_tolerance(self.zero_tolerance)
        if not isinstance(self.tolerance, Real) or not 0 < float(self.tolerance) < 1:
            raise InputError(f"the tolerance must be a number between 0 and 1, not {self.tolerance!r}")
