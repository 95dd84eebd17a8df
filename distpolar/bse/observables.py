"""The binding energy and the static ε, and when each is known. The commands and Python both ask here."""

from distpolar.bse.policy.request import Request
from distpolar.bse.results import Excitations
from distpolar.bse.spectra.convergence import Quadrature, SpectrumRequest
from distpolar.bse.spectra.dielectric import Solid, StaticEpsilon
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.kernels.arrays import Array


def binding_energy(transition_energies: Array | None, energies: Array) -> float | None:
    """Return how far the lowest state lies below the lowest transition, or None if either is not known."""
    if transition_energies is None or not len(energies):
        return None
    return float(transition_energies.min() - energies[0])


def asks_for_all_states(request: Request, n: int) -> bool:
    """Return whether the solve is certain to give all n excitations."""
    return request.below is None and request.count_of(n) == n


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


def static_epsilon_of_excitations(solid: Solid | None, excitations: Excitations) -> StaticEpsilon | None:
    """Return the static ε of H, or None without a solid or without lines. It takes all states to converge."""
    if solid is None or not excitations.lines:
        return None
    return solid.static_epsilon(excitations.lines[0], excitations.unit, converged=excitations.is_complete)


def static_epsilon_of_quadrature(request: SpectrumRequest, quadrature: Quadrature) -> StaticEpsilon:
    """Return the static ε from the Lanczos method. It has converged if it meets the curve's tolerance."""
    assert request.solid is not None
    converged = quadrature.static_error <= request.tolerance
    return request.solid.static_epsilon(quadrature.lines, request.unit, converged=converged)
