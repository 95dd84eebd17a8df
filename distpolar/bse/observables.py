"""The binding energy and the static ε, and when each is known. The commands and Python both ask here."""

from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines
from distpolar.bse.policy.request import Request
from distpolar.bse.results import Excitations
from distpolar.bse.spectra.convergence import Quadrature, SpectrumRequest
from distpolar.bse.spectra.dielectric import Solid, StaticEpsilon
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.kernels.arrays import Array, epsilon

# The strengths of the excitations are taken to be as uncertain as their energies, so both errors count.
_ERRORS_PER_LINE = 2
# Energies without a certificate are taken to be those of a matrix with errors of this many roundings.
_UNCERTIFIED_ROUNDINGS = 4


def binding_energy(transition_energies: Array | None, excitations: Excitations) -> float | None:
    """Return how far the lowest state lies below the lowest transition, or None if either is not known."""
    if transition_energies is None or not len(excitations.energies) or excitations.report.states_below:
        return None
    return float(transition_energies.min() - excitations.energies[0])


def asks_for_all_states(request: Request, n: int) -> bool:
    """Return whether the solve is certain to give all n excitations."""
    return request.below is None and request.between is None and request.count_of(n) == n


def implied_solid(
    crystal: Crystal, unit: str | None, dipoles: Array | None, *, complete: bool
) -> Solid | None:
    """Return the solid whose static ε a solve gives without being asked, or None if the input allows none.

    `complete` says whether the solve gives all excitations.
    """
    if unit is None or dipoles is None or crystal.volume is None:
        return None
    solid = Solid.of(crystal)
    try:
        solid.require_fitting(len(dipoles), uncoupled=crystal.uncoupled, complete=complete)
    except InputError:
        return None
    return solid


class Accuracy(NamedTuple):
    """What is known of the errors of some excitations: a report's `energy_error`, and their type.

    With `allow_negative`, that error is a fraction of ‖A‖₂.
    """

    energy_error: float | None
    dtype: np.dtype
    allow_negative: bool

    def relative_errors(self, energies: Array) -> Array:
        """Return the relative error of each energy. That of a zero mode does not matter."""
        largest = np.abs(energies).max(initial=0)
        # Each energy as a fraction of the largest, which stands for the norm.
        fractions = np.abs(energies[energies != 0].astype(float)) / largest
        errors = np.zeros(len(energies))
        if self.energy_error is None:
            # The condition number of an energy ω is at most ‖H‖₂ / ω.
            errors[energies != 0] = _UNCERTIFIED_ROUNDINGS * epsilon(self.dtype) / fractions**2
        elif self.allow_negative:
            errors[energies != 0] = self.energy_error / fractions
        else:
            errors[energies != 0] = self.energy_error
        return errors


def _errors_of(lines: Lines, accuracy: Accuracy) -> Lines:
    """Return lines that have the errors of these as their strengths."""
    assert lines.by_direction is not None
    relative_errors = _ERRORS_PER_LINE * accuracy.relative_errors(lines.energies)
    antiresonant = None if lines.antiresonant is None else _errors_of(lines.antiresonant, accuracy)
    errors = relative_errors[:, None] * np.abs(lines.by_direction)
    return lines._replace(by_direction=errors, antiresonant=antiresonant)


def static_epsilon_of_lines(
    solid: Solid, lines: Lines, unit: str | None, accuracy: Accuracy, *, complete: bool
) -> StaticEpsilon:
    """Return the static ε from the lines of excitations. It takes all states to converge."""
    if accuracy.allow_negative and not complete:
        # A missing state may have a negative energy, and lower ε.
        return StaticEpsilon()
    # The errors of the diagonal of χ are the response of lines that have the errors as their strengths.
    errors = solid.without_kernel().response(_errors_of(lines, accuracy), np.zeros(1), unit)[0].real
    if solid.needs_tensor:
        # By the inequality of Cauchy and Schwarz, they bound those of the other entries.
        errors = np.outer(np.sqrt(errors), np.sqrt(errors))
    return solid.static_epsilon(lines, unit, converged=complete, errors=errors)


def static_epsilon_of_excitations(
    solid: Solid | None, excitations: Excitations, request: Request
) -> StaticEpsilon | None:
    """Return the static ε of H, or None without a solid or without lines."""
    if solid is None or not excitations.lines:
        return None
    accuracy = Accuracy(excitations.report.energy_error, excitations.x.dtype, request.allow_negative)
    lines = excitations.lines[0]
    return static_epsilon_of_lines(solid, lines, excitations.unit, accuracy, complete=excitations.is_complete)


def static_epsilon_of_quadrature(request: SpectrumRequest, quadrature: Quadrature) -> StaticEpsilon:
    """Return the static ε from the Lanczos method.

    It has converged if each entry meets the tolerance, relative to itself and to the largest ε − 1.
    """
    solid = request.solid
    assert solid is not None
    truncation, rounding = quadrature.static_errors
    static = solid.static_epsilon(
        quadrature.lines, request.unit, converged=True, errors=truncation + rounding
    )
    if static.value is None or static.error is None:
        return static
    least_values = static.value - static.error
    sizes = np.minimum(least_values, least_values.max() - 1)
    if np.all(static.error <= request.tolerance * sizes):
        return static
    # A Gauss quadrature underestimates χ(0), as if lines were missing.
    return solid.static_epsilon(quadrature.lines, request.unit, converged=False, errors=rounding)
