"""The public functions for spectra by the Lanczos method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.interface.arguments import (
    Stored,
    as_hamiltonian,
    dipoles_for,
    require_agreement,
)
from distpolar.bse.interface.products import line_monitor, pencil_of, solved
from distpolar.bse.lanczos_spectrum import solve_spectrum
from distpolar.bse.matrix_free import spectrum_of_operator
from distpolar.bse.observables import static_epsilon_of_quadrature
from distpolar.bse.optics import Sampling
from distpolar.bse.policy.plans import plan_spectrum
from distpolar.bse.results import Absorption
from distpolar.bse.spectra.convergence import Quadrature
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.spectra.request import DEFAULT_TOLERANCE, SpectrumRequest
from distpolar.errors import InputError
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.operator import Operator
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike
from distpolar.matrix.elementwise import diagonal
from distpolar.monitor import Monitor
from distpolar.runtime.team import Team

# Makes the request of the checked dipoles.
_RequestFor = Callable[[Array], SpectrumRequest]


def _checked_request(
    h: Hamiltonian, request_for: _RequestFor, team: Team, n: int, order: int
) -> SpectrumRequest:
    """Return the request for an H of this order with n excitations. Collective."""
    with team.agreement():
        dipole_rows = dipoles_for(h, h.dipoles, n, order)
        if dipole_rows is None:
            raise InputError("a spectrum needs dipoles, but the input holds none; give them with dipoles=")
        request = request_for(dipole_rows)
        request.check()
    # The ranks compare the request without its arrays, and of the energies only the highest.
    without_arrays = replace(request, dipoles=np.empty(0), sampling=replace(request.sampling, at=None))
    require_agreement(team, (repr(without_arrays), request.sampling.highest), request.dipoles)
    return request


def _of_blocks(
    h: Hamiltonian, stored: Stored, request_for: _RequestFor
) -> tuple[SpectrumRequest, Quadrature]:
    workload = stored.workload
    grid = stored.template.grid
    request = _checked_request(h, request_for, grid.everyone, workload.states, workload.order)
    request.sampling.require_resolvable_for(diagonal(stored.template)[: workload.states])
    with grid.threads():
        tensor = request.solid is not None and request.solid.needs_tensor
        plan = plan_spectrum(workload, stored.resources(), request.tamm_dancoff, request.dipoles, tensor)
        (quadrature,) = solve_spectrum(stored.h, request, plan, Monitor())
    return request, quadrature


def _of_products(
    h: Hamiltonian, request_for: _RequestFor, monitor: Monitor, operator: Operator
) -> tuple[SpectrumRequest, Quadrature]:
    with pencil_of(operator, monitor) as pencil:
        request = _checked_request(h, request_for, pencil.team, pencil.n, 2 * pencil.n)
        request.sampling.require_resolvable_for(pencil.whole_diagonal)
        return request, spectrum_of_operator(pencil, request, monitor)


def _by_lanczos(
    h: Hamiltonian, triangle: str | None, symmetrize: bool, request_for: _RequestFor, monitor: Monitor
) -> tuple[SpectrumRequest, Quadrature]:
    """Solve the request that `request_for` makes, and return it and its quadrature."""
    return solved(
        h,
        partial(_of_products, h, request_for, monitor),
        lambda: _of_blocks(h, Stored.of(h, triangle, symmetrize), request_for),
        repairs_blocks=bool(triangle or symmetrize),
        suits_products=True,
    )


def absorption(
    a: MatrixLike | Hamiltonian | Operator,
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
    antiresonant: MatrixLike | None = None,
    progress: Callable[[str], object] | None = None,
) -> Absorption:
    """Compute the absorption spectrum by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks or an `Operator`, as for `solve`. Or a Hamiltonian alone, which gives the defaults of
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
    unit, triangle, symmetrize, zero_tolerance, antiresonant
        As for `solve`.
    progress : callable, optional
        For an operator, it gets a line of text for each step.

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
    h = as_hamiltonian(a, b, dipoles=dipoles, unit=unit, antiresonant=antiresonant)

    def request_for(dipole_rows: Array) -> SpectrumRequest:
        sampling = Sampling.of(broadening, at, line_shape)
        return SpectrumRequest(dipole_rows, sampling, h.unit, tolerance, zero_tolerance=zero_tolerance)

    request, quadrature = _by_lanczos(h, triangle, symmetrize, request_for, line_monitor(progress))
    curve = request.sampling.curve(quadrature.lines)
    return Absorption(curve.energies, curve.absorption, curve.broadening, quadrature.error, quadrature.steps)


def dielectric(
    a: MatrixLike | Hamiltonian | Operator,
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
    antiresonant: MatrixLike | None = None,
    progress: Callable[[str], object] | None = None,
) -> Dielectric:
    """Compute the macroscopic dielectric function by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks or an `Operator`, as for `solve`. Or a Hamiltonian alone, which gives the defaults of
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
    unit, triangle, symmetrize, zero_tolerance, antiresonant
        As for `solve`.
    progress : callable, optional
        For an operator, it gets a line of text for each step.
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
    h = as_hamiltonian(a, b, dipoles=dipoles, unit=unit, antiresonant=antiresonant)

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

    request, quadrature = _by_lanczos(h, triangle, symmetrize, request_for, line_monitor(progress))
    assert request.solid is not None
    function = request.solid.dielectric(quadrature.lines, request.sampling, h.unit)
    static = static_epsilon_of_quadrature(request, quadrature)
    return function._replace(error=quadrature.error, static_epsilon=static.value)
