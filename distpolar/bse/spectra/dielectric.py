"""The macroscopic dielectric tensor. In Hartree units, with tⱼ = conj(d) xⱼ + d yⱼ and z = ω + iη, it is

ε = 1 + χ,   χ = 4π / (volume × k-points) Σⱼ [tⱼtⱼᴴ / (ωⱼ − z) + conj(tⱼtⱼᴴ) / (ωⱼ + z)].

For an unpaired H, the second terms are those of its negative eigenvalues: tⱼtⱼᴴ / (|ωⱼ| + z).

A kernel with the macroscopic exchange along a direction e differs from the usual one by a term of rank one.
Dyson's equation takes that out again: ε = 1 + χ + χeeᵀχ / (1 − eᵀχe).
"""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.optics import BATCH_ENTRIES, STRENGTH_FACTOR, Lines, Sampling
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

    `error` bounds that of each entry of the value. `failure` says why there is none, if more lines would not
    help.
    """

    value: Array | None = None
    lower_bound: Array | None = None
    failure: str | None = None
    error: Array | None = None


def direction_names(count: int) -> list[str]:
    """Return the names of the diagonal entries of ε. More than three directions are numbered."""
    if count <= 3:
        return ["xx", "yy", "zz"][:count]
    return [str(k + 1) for k in range(count)]


def loss_function(diagonal: Array) -> Array:
    """Return −Im 1/ε for a momentum along each direction."""
    return diagonal.imag / np.abs(diagonal) ** 2


def sheet_polarizability(diagonal: Array, height: float) -> Array:
    """Return α = (ε − 1) L / 4π of a sheet, from the ε of a supercell of the height L."""
    return (diagonal - 1) * height / (4 * math.pi)


def _unit_vector(direction: Any) -> tuple[float, ...]:
    """Return the field's direction with the length 1, or raise `InputError` if it is no direction."""
    try:
        vector = [float(x) for x in direction]
    except (TypeError, ValueError):
        vector = []
    length = math.hypot(*vector)
    if len(vector) != 3 or not 0 < length < math.inf:
        raise InputError(
            f"the direction of the field must be three numbers that are not all 0, not {direction!r}"
        )
    return tuple(x / length for x in vector)


@dataclass(frozen=True)
class Solid:
    """What turns the lines of a spectrum into ε: a cell, the conventions, and the entries that are wanted.

    `volume` is that of one cell, in bohr³. With `resonant_only`, ε lacks the terms in ωⱼ + z. `field` is e,
    if the kernel has the macroscopic exchange. `tensor` and `loss` say what is wanted beside the diagonal.
    If H is `unpaired`, its antiresonant terms have lines of their own.
    """

    volume: float
    kpoints: int = 1
    resonant_only: bool = False
    field: Any = None
    tensor: bool = False
    loss: bool = False
    unpaired: bool = False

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
        return cls(
            crystal.volume,
            kpoints,
            crystal.resonant_only,
            crystal.field,
            bool(tensor),
            loss,
            crystal.unpaired,
        )

    def without_kernel(self) -> "Solid":
        """Return the solid for the diagonal of ε of independent particles. They feel no exchange."""
        return replace(self, field=None, tensor=False)

    @property
    def factor(self) -> float:
        """The factor before the sum in χ."""
        return 4 * math.pi / (self.volume * self.kpoints)

    @property
    def needs_tensor(self) -> bool:
        """Whether all of χ is needed: for its own sake, or for Dyson's equation."""
        return self.tensor or self.field is not None

    def require_fitting(self, directions: int, *, uncoupled: bool, complete: bool = True) -> None:
        """Raise `InputError` unless ε follows from such lines. They are `complete` unless only the lowest."""
        if self.needs_tensor and directions != 3:
            raise InputError(f"the tensor ε needs dipoles along x, y and z, but there are {directions} rows")
        if self.unpaired and not (complete or self.resonant_only):
            raise InputError(
                "the antiresonant block is independent, so ε needs all excitations or the Lanczos method, "
                f"or else {option('resonant_only', True)}"
            )
        if self.field is None:
            return
        subject = "the kernel has the macroscopic exchange (Yambo's Lkind full), so ε"
        if self.resonant_only != uncoupled:
            raise InputError(
                f"{subject} has antiresonant terms with coupling, and none without; it offers no choice"
            )
        if not complete:
            raise InputError(f"{subject} needs all excitations, or the Lanczos method")

    def response(self, lines: Lines, z: Array, unit: str | None) -> Array:
        """Return χ at the complex energies z: the tensor if that is needed, and else its diagonal."""
        if lines.antiresonant is not None and not self.resonant_only:
            one_sided = replace(self, resonant_only=True)
            return one_sided.response(lines, z, unit) + one_sided.response(lines.antiresonant, -z, unit)
        strengths = lines.tensor if self.needs_tensor else lines.by_direction
        assert strengths is not None
        shape_of_chi = strengths.shape[1:]
        entries = math.prod(shape_of_chi)
        # Zero modes are dark, and their terms would be 0 / 0.
        is_bright = lines.energies != 0
        hartree = in_hartree(unit)
        poles = hartree * lines.energies[is_bright].astype(float)
        points = hartree * np.ravel(z)
        # The strengths are ⅔ ω t tᴴ, and the residues t tᴴ.
        residues = (1 / STRENGTH_FACTOR) * strengths[is_bright].reshape(-1, entries) / poles[:, None]
        if self.needs_tensor and lines.sum_rule is not None:
            is_above = np.abs(points) > hartree * lines.sum_rule.lowest
            total = np.empty((len(points), entries), complex)
            total[~is_above] = self._sum(poles, residues, points[~is_above])
            total[is_above] = self._sum_by_rule(poles, residues, points[is_above], lines.sum_rule.total)
        else:
            total = self._sum(poles, residues, points)
        return self.factor * total.reshape(*z.shape, *shape_of_chi)

    def _sum(self, poles: Array, residues: Array, z: Array) -> Array:
        """Return χ's sum for these poles ω and residues R, with a row for each z."""
        total = np.zeros((len(z), residues.shape[1]), complex)
        batch_size = max(1, BATCH_ENTRIES // max(1, len(z)))
        for start in range(0, len(poles), batch_size):
            batch = slice(start, start + batch_size)
            self._add_poles(total, poles[batch], residues[batch], z[:, None])
        return total

    def _add_poles(self, total: Array, poles: Array, residues: Array, z: Array) -> None:
        """Add to `total` the terms of χ's sum for these poles ω and residues R. `z` is a column."""
        if self.resonant_only:
            total += 1 / (poles - z) @ residues
            return
        # R / (ω − z) + conj(R) / (ω + z) = 2 (ω Re R + i z Im R) / (ω² − z²)
        common_factor = 2 / (poles**2 - z**2)
        total += common_factor * poles @ residues.real
        if np.iscomplexobj(residues):
            total += 1j * z * (common_factor @ residues.imag)

    def _sum_by_rule(self, poles: Array, residues: Array, z: Array, imaginary_total: Array) -> Array:
        """Return the same as `_sum`, for residues R whose imaginary parts should add up to this total.

        A quadrature finds ω² Im R. For a soft mode, dividing that by ω² magnifies the errors. But

            1 / (ω − z) = (ω / (ω − z) − 1) / z,

        and likewise for the antiresonant term, so that Im R itself is needed only in its known sum.
        """
        real_residues = np.hstack([residues.real, poles[:, None] * residues.imag])
        of_real_parts, of_imaginary_parts = np.hsplit(self._sum(poles, real_residues, z), 2)
        terms_per_line = 1 if self.resonant_only else 2
        constant = terms_per_line * imaginary_total.ravel()
        return of_real_parts + 1j * (of_imaginary_parts - constant) / z[:, None]

    def _dyson_terms(self, chi: Array) -> tuple[Array, Array, Array]:
        """Return χe, eᵀχ and 1 − eᵀχe."""
        e = np.array(self.field)
        column = chi @ e
        row = e @ chi
        denominator = 1 - row @ e
        return column, row, denominator[..., None]

    def epsilon(self, chi: Array) -> Array:
        """Return ε for the χ of `response`, in its shape."""
        if self.field is not None:
            column, row, denominator = self._dyson_terms(chi)
            chi = chi + column[..., None] * (row / denominator)[..., None, :]
        identity = np.eye(3) if self.needs_tensor else 1
        return chi + identity

    def diagonal(self, epsilon: Array) -> Array:
        """Return the diagonal of what `epsilon` returned."""
        return epsilon.diagonal(axis1=-2, axis2=-1) if self.needs_tensor else epsilon

    def amplification(self, chi: Array) -> Array | float:
        """Return a first-order bound on the change in an entry of ε, if none of χ changes by more than 1."""
        if self.field is None:
            return 1.0
        # With d = 1 − eᵀχe, the change is δε = (1 + χeeᵀ / d) δχ (1 + eeᵀχ / d).
        column, row, denominator = self._dyson_terms(chi)
        field_norm = np.abs(self.field).sum()
        left_norm = 1 + field_norm * np.abs(column / denominator).max(axis=-1)
        right_norm = 1 + field_norm * np.abs(row / denominator).max(axis=-1)
        return left_norm * right_norm

    def excess_along_field(self, lines: Lines, unit: str | None) -> float:
        """Return by how much the entries of χ(0) would have to change for the field to be possible.

        Along the true direction of the field, 1 − eᵀχe is 1/ε, which is positive. The result is then 0.
        """
        if self.field is None:
            return 0.0
        _, _, denominator = self._dyson_terms(self.response(lines, np.zeros(1), unit))
        return max(-denominator.real.item(), 0.0) / np.abs(self.field).sum() ** 2

    def _require_possible_field(self, lines: Lines, unit: str | None) -> None:
        """Raise `InputError` if χ at ω = 0 shows that the field has another direction."""
        if self.excess_along_field(lines, unit) > 0:
            direction = ", ".join(f"{x:.3g}" for x in self.field)
            raise InputError(
                f"the kernel's macroscopic exchange is not along ({direction}); give the direction of "
                f"its run's field, Yambo's BLongDir, with {option('field')}"
            )

    def _static_errors(self, chi: Array, errors: Array) -> Array:
        """Return a first-order bound on the errors of the diagonal of ε, for these of the entries of χ(0)."""
        if self.field is None:
            return self.diagonal(errors)
        # δε = Uᵀ δχ U with U = 1 + eeᵀχ / (1 − eᵀχe), since χ(0) is symmetric.
        _, row, denominator = self._dyson_terms(chi)
        u = np.abs(np.eye(3) + np.outer(self.field, row / denominator))
        return self.diagonal(u.T @ errors @ u)

    def static_epsilon(
        self, lines: Lines, unit: str | None, *, converged: bool, errors: Array | float = 0.0
    ) -> StaticEpsilon:
        """Return what the lines tell of ε at ω = 0. Unless they have `converged`, some are missing.

        `errors` are those of the entries of χ(0), but for what the missing lines would add.
        """
        try:
            self._require_possible_field(lines, unit)
        except InputError as error:
            return StaticEpsilon(failure=str(error))
        chi = self.response(lines, np.zeros(1), unit)
        diagonal = self.diagonal(self.epsilon(chi))[0].real
        errors = self._static_errors(chi[0], np.broadcast_to(errors, chi[0].shape))
        if converged:
            return StaticEpsilon(value=diagonal, error=errors)
        if self.field is None:
            # Each line adds to ε, and so would further ones.
            return StaticEpsilon(lower_bound=np.maximum(diagonal - errors, 1))
        return StaticEpsilon()

    def dielectric(self, lines: Lines, sampling: Sampling, unit: str | None) -> Dielectric:
        """Return ε at the energies of `sampling`, whose broadening is η."""
        fixed = sampling.fixed_for([lines])
        assert fixed.at is not None
        assert fixed.broadening is not None
        self._require_possible_field(lines, unit)
        z = fixed.at + 1j * fixed.broadening
        epsilon = self.epsilon(self.response(lines, z, unit))
        if not self.tensor:
            epsilon = self.diagonal(epsilon)
        return Dielectric(fixed.at, epsilon, fixed.broadening)
