"""The public functions for spectra by the Lanczos method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.interface.arguments import (
    as_blocks,
    as_hamiltonian,
    job_of,
    require_agreement,
    transitions_of,
)
from distpolar.bse.lanczos_spectrum import solve_spectrum
from distpolar.bse.observables import static_epsilon_of_quadrature
from distpolar.bse.optics import Sampling
from distpolar.bse.policy.plans import plan_spectrum
from distpolar.bse.results import Absorption
from distpolar.bse.spectra.convergence import Quadrature
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.spectra.request import DEFAULT_TOLERANCE, SpectrumRequest
from distpolar.errors import InputError
from distpolar.excitonic.checks import as_dipoles
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike
from distpolar.matrix.elementwise import diagonal
from distpolar.monitor import Monitor


def _by_lanczos(
    h: Hamiltonian,
    triangle: str | None,
    symmetrize: bool,
    request_for: Callable[[Array], SpectrumRequest],
) -> tuple[SpectrumRequest, Quadrature]:
    """Solve the request that `request_for` makes of the checked dipoles, and return it and its quadrature."""
    block_a, block_b, _ = as_blocks(h.a, h.b, triangle, symmetrize)
    team = block_a.grid.everyone
    with team.agreement():
        if h.dipoles is None:
            raise InputError("a spectrum needs dipoles, but the input holds none; give them with dipoles=")
        dipole_rows = as_dipoles(h.dipoles, block_a.shape[0], transitions_of(h.a, h.b))
        request = request_for(dipole_rows)
        request.check()
    # The ranks compare the request without its arrays, and of the energies only the highest.
    without_arrays = replace(request, dipoles=np.empty(0), sampling=replace(request.sampling, at=None))
    require_agreement(team, (repr(without_arrays), request.sampling.highest), request.dipoles)
    request.sampling.require_resolvable_for(diagonal(block_a))

    with block_a.grid.threads():
        workload, resources = job_of(block_a)
        tensor = request.solid is not None and request.solid.needs_tensor
        plan = plan_spectrum(workload, resources, request.tamm_dancoff, request.dipoles, tensor)
        (quadrature,) = solve_spectrum(block_a, block_b, request, plan, Monitor())
    return request, quadrature


def absorption(
    a: MatrixLike | Hamiltonian,
    b: MatrixLike | EllipsisType | None = ...,
    dipoles: ArrayLike | None = None,
    broadening: float | None = None,
    *,
    at: ArrayLike | None = None,
    line_shape: str = "lorentzian",
    tolerance: float = DEFAULT_TOLERANCE,
    unit: str | None = None,
    triangle: str | None = None,
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
) -> Absorption:
    """Compute the absorption spectrum by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`. Or the Hamiltonian of `load` alone, which gives the defaults of
        `dipoles` and `unit`.
    dipoles : array_like
        With a row for each direction, as for `solve`.
    broadening : float, optional
        The half width at half maximum, in the unit of the blocks. The default is that of `spectrum`.
    at : array_like, optional
        The energies. By default they are evenly spaced, and cover all lines.
    line_shape : {"lorentzian", "gaussian"}
        Each line has the area of its oscillator strength.
    tolerance : float
        The bound on the error, relative to the curve's peak. The default is 1e-3.
    unit, triangle, symmetrize, zero_tolerance
        As for `solve`.

    Returns
    -------
    Absorption
        With `energies`, `absorption`, `broadening`, the bound `error` and the number of `steps`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If the tolerance cannot be met.

    Examples
    --------
    >>> from distpolar import bse, gallery
    >>> curve = bse.absorption(*gallery.excitonic(50), broadening=0.02)
    >>> curve.absorption.shape, bool(curve.error < 1e-3)
    ((1001,), True)
    """
    h = as_hamiltonian(a, b, dipoles=dipoles, unit=unit)

    def request_for(dipole_rows: Array) -> SpectrumRequest:
        sampling = Sampling.of(broadening, at, line_shape)
        return SpectrumRequest(dipole_rows, sampling, h.unit, tolerance, zero_tolerance=zero_tolerance)

    request, quadrature = _by_lanczos(h, triangle, symmetrize, request_for)
    curve = request.sampling.curve(quadrature.lines)
    return Absorption(curve.energies, curve.absorption, curve.broadening, quadrature.error, quadrature.steps)


def dielectric(
    a: MatrixLike | Hamiltonian,
    b: MatrixLike | EllipsisType | None = ...,
    dipoles: ArrayLike | None = None,
    broadening: float | None = None,
    *,
    volume: float | None = None,
    kpoints: int | None = None,
    at: ArrayLike | None = None,
    resonant_only: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    unit: str | None = None,
    triangle: str | None = None,
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
    tensor: bool = False,
    field: ArrayLike | None = None,
) -> Dielectric:
    """Compute the macroscopic dielectric function by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`. Or the Hamiltonian of `load` alone, which gives the defaults of
        `dipoles`, `unit`, `volume`, `kpoints`, `resonant_only` and `field`.
    dipoles : array_like
        With a row for each direction, as for `solve`.
    broadening : float, optional
        The half width at half maximum, in the unit of the blocks. The default is that of `spectrum`.
    volume : float
        That of one cell, in bohr³.
    kpoints : int, optional
        Their number in the whole zone. For blocks, the default is 1.
    at : array_like, optional
        The energies. By default they are evenly spaced, and cover all lines.
    resonant_only : bool, optional
        Leave out the antiresonant terms, as Yambo does by default without coupling.
    tolerance : float
        The bound on the error, relative to the largest |ε − 1|. The default is 1e-3.
    unit, triangle, symmetrize, zero_tolerance
        As for `solve`.
    tensor : bool
        Return the 3 × 3 tensor at each energy, and not only its diagonal.
    field : array_like, optional
        The direction of the macroscopic exchange, if the kernel has it, as with Yambo's Lkind full.

    Returns
    -------
    Dielectric
        With `energies`, the complex `epsilon` with a row for each, `broadening`, the bound `error` and
        `static_epsilon`, which is None unless it meets the tolerance too.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If the tolerance cannot be met.

    Examples
    --------
    >>> from distpolar import bse, gallery
    >>> bse.dielectric(*gallery.excitonic(50), 0.02, volume=100, at=[0, 0.5], tensor=True).epsilon.shape
    (2, 3, 3)
    """
    h = as_hamiltonian(a, b, dipoles=dipoles, unit=unit)

    def request_for(dipole_rows: Array) -> SpectrumRequest:
        sampling = Sampling.of(broadening, at, "lorentzian")
        crystal = h.crystal.with_choices(
            volume=volume, kpoints=kpoints, resonant_only=resonant_only, field=field
        )
        solid = Solid.of(crystal, tensor=tensor)
        solid.require_fitting(len(dipole_rows), uncoupled=crystal.uncoupled)
        return SpectrumRequest(
            dipole_rows, sampling, h.unit, tolerance, zero_tolerance=zero_tolerance, solid=solid
        )

    request, quadrature = _by_lanczos(h, triangle, symmetrize, request_for)
    assert request.solid is not None
    function = request.solid.dielectric(quadrature.lines, request.sampling, h.unit)
    static = static_epsilon_of_quadrature(request, quadrature)
    return function._replace(error=quadrature.error, static_epsilon=static.value)
