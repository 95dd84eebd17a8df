"""The macroscopic dielectric function. In Hartree units, with tⱼ = conj(d) xⱼ + d yⱼ and z = ω + iη,

ε(ω) = 1 + 4π / (volume × k-points) Σⱼ |tⱼ|² [1 / (ωⱼ − z) + 1 / (ωⱼ + z)].
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import BATCH_ENTRIES, Lines, Sampling
from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.units import in_hartree


class Dielectric(NamedTuple):
    """`epsilon` is complex, with a row for each of `energies` and a column for each direction.

    `error` bounds that of the Lanczos method, relative to the largest |ε − 1|.
    """

    energies: Array
    epsilon: Array
    broadening: float
    error: float = 0.0


def direction_names(count: int) -> list[str]:
    return ["xx", "yy", "zz"][:count] if count <= 3 else [str(k + 1) for k in range(count)]


@dataclass(frozen=True)
class Solid:
    """`volume` is that of one cell, in bohr³. With `resonant_only`, ε lacks the terms in ωⱼ + z."""

    volume: float
    kpoints: int = 1
    resonant_only: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.volume, Real) or not 0 < self.volume < math.inf:
            raise InputError(f"the volume must be a positive number, not {self.volume!r}")
        if not isinstance(self.kpoints, Integral) or self.kpoints < 1:
            raise InputError(f"the number of k-points must be a positive integer, not {self.kpoints!r}")

    @property
    def factor(self) -> float:
        return 4 * math.pi / (self.volume * self.kpoints)

    def dielectric(self, lines: Lines, sampling: Sampling, unit: str | None) -> Dielectric:
        fixed, hartree = sampling.fixed_for([lines]), in_hartree(unit)
        assert fixed.at is not None
        assert fixed.broadening is not None
        assert lines.by_direction is not None
        z, bright = hartree * (fixed.at[..., None] + 1j * fixed.broadening), lines.energies != 0
        centres = hartree * lines.energies[bright].astype(float)
        moments = 1.5 * lines.by_direction[bright] / centres[:, None]
        total, batch = np.zeros((*fixed.at.shape, moments.shape[1]), complex), max(1, BATCH_ENTRIES // z.size)
        for start in range(0, len(centres), batch):
            j = slice(start, start + batch)
            poles = 1 / (centres[j] - z) if self.resonant_only else 2 * centres[j] / (centres[j] ** 2 - z**2)
            total += poles @ moments[j]
        return Dielectric(fixed.at, 1 + self.factor * total, fixed.broadening)
