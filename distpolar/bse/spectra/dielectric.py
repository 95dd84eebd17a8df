"""The macroscopic dielectric tensor. In Hartree units, with tⱼ = conj(d) xⱼ + d yⱼ and z = ω + iη, it is

ε = 1 + χ,   χ = 4π / (volume × k-points) Σⱼ [tⱼtⱼᴴ / (ωⱼ − z) + conj(tⱼtⱼᴴ) / (ωⱼ + z)].

A kernel with the macroscopic exchange along a direction e differs from the usual one by a term of rank one.
Dyson's equation takes that out again: ε = 1 + χ + χeeᵀχ / (1 − eᵀχe).
"""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.optics import BATCH_ENTRIES, Lines, Sampling
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.excitonic.records import UnpackingRecord
from distpolar.kernels.arrays import Array
from distpolar.units import in_hartree
from distpolar.wording import option


@dataclass(frozen=True)
class Dielectric(UnpackingRecord):
    """The dielectric function. It unpacks into energies, epsilon, broadening and error.

    `epsilon` is complex, with a row for each of `energies`: the diagonal of ε, or the 3 × 3 tensor.
    `error` bounds that of the Lanczos method, relative to the largest |ε − 1|. `static_epsilon` is the
    diagonal at ω = 0 without broadening, or None if that has not converged.
    """

    _fields = ("energies", "epsilon", "broadening", "error")

    energies: Array
    epsilon: Array
    broadening: float
    error: float = 0.0
    static_epsilon: Array | None = None


class StaticEpsilon(NamedTuple):
    """What is known of the diagonal of ε at ω = 0: its `value`, a `lower_bound`, or nothing.

    `failure` says why there is none, if more lines would not help.
    """

    value: Array | None = None
    lower_bound: Array | None = None
    failure: str | None = None


def direction_names(count: int) -> list[str]:
    return ["xx", "yy", "zz"][:count] if count <= 3 else [str(k + 1) for k in range(count)]


def loss_function(diagonal: Array) -> Array:
    """−Im 1/ε for a momentum along each direction."""
    return diagonal.imag / np.abs(diagonal) ** 2


def sheet_polarizability(diagonal: Array, height: float) -> Array:
    """Return α = (ε − 1) L / 4π of a sheet, from the ε of a supercell of the height L."""
    return (diagonal - 1) * height / (4 * math.pi)


def _unit_vector(given: Any) -> tuple[float, ...]:
    try:
        length = math.hypot(*(vector := [float(x) for x in given]))
    except (TypeError, ValueError):
        vector, length = [], 0
    if len(vector) != 3 or not 0 < length < math.inf:
        raise InputError(
            f"the direction of the field must be three numbers that are not all 0, not {given!r}"
        )
    return tuple(x / length for x in vector)


@dataclass(frozen=True)
class Solid:
    """`volume` is that of one cell, in bohr³. With `resonant_only`, ε lacks the terms in ωⱼ + z.

    `field` is e, if the kernel has the macroscopic exchange. `tensor` and `loss` say what is wanted beside
    the diagonal of ε.
    """

    volume: float
    kpoints: int = 1
    resonant_only: bool = False
    field: Any = None
    tensor: bool = False
    loss: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.volume, Real) or not 0 < self.volume < math.inf:
            raise InputError(f"the volume must be a positive number, not {self.volume!r}")
        if not isinstance(self.kpoints, Integral) or self.kpoints < 1:
            raise InputError(f"the number of k-points must be a positive integer, not {self.kpoints!r}")
        if self.field is not None:
            object.__setattr__(self, "field", _unit_vector(self.field))

    @classmethod
    def of(cls, crystal: Crystal, *, tensor: bool = False, loss: bool = False) -> "Solid":
        """Return the solid with a crystal's cell and conventions, which are checked."""
        if crystal.volume is None:
            raise InputError(
                f"the volume must be a positive number, not None; give it with {option('volume')}"
            )
        kpoints = 1 if crystal.kpoints is None else crystal.kpoints
        return cls(crystal.volume, kpoints, crystal.resonant_only, crystal.field, bool(tensor), loss)

    def without_kernel(self) -> "Solid":
        """Return the solid for the diagonal of ε of independent particles. They feel no exchange."""
        return replace(self, field=None, tensor=False)

    @property
    def factor(self) -> float:
        return 4 * math.pi / (self.volume * self.kpoints)

    @property
    def needs_tensor(self) -> bool:
        return self.tensor or self.field is not None

    def require_fitting(self, directions: int, uncoupled: bool, complete: bool = True) -> None:
        """Raise `InputError` unless ε follows from such lines. They are `complete` unless only the lowest."""
        if self.needs_tensor and directions != 3:
            raise InputError(f"the tensor ε needs dipoles along x, y and z, but there are {directions} rows")
        kernel = "the kernel has the macroscopic exchange (Yambo's Lkind full), so ε"
        if self.field is not None and self.resonant_only != uncoupled:
            raise InputError(
                f"{kernel} has antiresonant terms with coupling, and none without; it offers no choice"
            )
        if self.field is not None and not complete:
            raise InputError(f"{kernel} needs all excitations, or the Lanczos method")

    def response(self, lines: Lines, z: Array, unit: str | None) -> Array:
        """χ at the complex energies z: the tensor if that is needed, and else its diagonal."""
        strengths = lines.tensor if self.needs_tensor else lines.by_direction
        assert strengths is not None
        hartree, bright, shape = in_hartree(unit), lines.energies != 0, strengths.shape[1:]
        centres, z = hartree * lines.energies[bright].astype(float), hartree * z[..., None]
        moments = 1.5 * strengths[bright].reshape(-1, math.prod(shape)) / centres[:, None]
        total, batch = np.zeros((*z.shape[:-1], moments.shape[1]), complex), max(1, BATCH_ENTRIES // z.size)
        for start in range(0, len(centres), batch):
            poles, residues = centres[start : start + batch], moments[start : start + batch]
            if self.resonant_only:
                total += 1 / (poles - z) @ residues
            else:
                both = 2 / (poles**2 - z**2)
                total += both * poles @ residues.real
                if self.needs_tensor:
                    total += 1j * z * (both @ residues.imag)
        return self.factor * total.reshape(*z.shape[:-1], *shape)

    def _dyson_terms(self, chi: Array) -> tuple[Array, Array, Array]:
        """χe, eᵀχ and 1 − eᵀχe."""
        e = np.array(self.field)
        return chi @ e, e @ chi, (1 - e @ chi @ e)[..., None]

    def epsilon(self, chi: Array) -> Array:
        if self.field is not None:
            left, right, denominator = self._dyson_terms(chi)
            chi = chi + left[..., None] * (right / denominator)[..., None, :]
        return chi + (np.eye(3) if self.needs_tensor else 1)

    def diagonal(self, epsilon: Array) -> Array:
        return epsilon.diagonal(axis1=-2, axis2=-1) if self.needs_tensor else epsilon

    def amplification(self, chi: Array) -> Array | float:
        """A first-order bound on the change in an entry of ε, if no entry of χ changes by more than 1."""
        if self.field is None:
            return 1.0
        *sides, denominator = self._dyson_terms(chi)
        left, right = (1 + np.abs(self.field).sum() * np.abs(x / denominator).max(axis=-1) for x in sides)
        return left * right

    def static(self, lines: Lines, unit: str | None) -> Array:
        """The diagonal of ε at ω = 0, without broadening."""
        chi = self.response(lines, np.zeros(1), unit)
        # Along the true direction of the field, eᵀχe is 1 − 1/ε.
        if self.field is not None and self._dyson_terms(chi)[2].real <= 0:
            direction = ", ".join(f"{x:.3g}" for x in self.field)
            raise InputError(
                f"the kernel's macroscopic exchange is not along ({direction}); give the direction of its "
                f"run's field, Yambo's BLongDir, with {option('field')}"
            )
        return self.diagonal(self.epsilon(chi))[0].real

    def static_epsilon(self, lines: Lines, unit: str | None, *, converged: bool) -> StaticEpsilon:
        """Return what the lines tell of ε at ω = 0. Unless they have `converged`, some are missing."""
        try:
            diagonal = self.static(lines, unit)
        except InputError as error:
            return StaticEpsilon(failure=str(error))
        if converged:
            return StaticEpsilon(value=diagonal)
        if self.field is None:
            # Further lines could only add to ε.
            return StaticEpsilon(lower_bound=diagonal)
        return StaticEpsilon()

    def dielectric(self, lines: Lines, sampling: Sampling, unit: str | None) -> Dielectric:
        fixed = sampling.fixed_for([lines])
        assert fixed.at is not None
        assert fixed.broadening is not None
        if self.field is not None:
            self.static(lines, unit)
        epsilon = self.epsilon(self.response(lines, fixed.at + 1j * fixed.broadening, unit))
        return Dielectric(fixed.at, epsilon if self.tensor else self.diagonal(epsilon), fixed.broadening)
