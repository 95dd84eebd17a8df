"""The absorption spectrum without eigenvectors: stability, zero modes, and the precision of the steps."""

from dataclasses import replace

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION
from distpolar.bse.spectra.convergence import Quadrature, RoundingError, converged_quadrature
from distpolar.bse.spectra.quadrature import System, stage_in
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.stability import definite_by_iteration, proof_of_stability
from distpolar.bse.zero_modes import ZeroTolerance, find_zero_modes, typical_energy
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.kernels.arrays import double_of, epsilon, single_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted
from distpolar.monitor import Monitor
from distpolar.planning.plan import Plan

# In a system with a gap, the eigenvalues of ΣH usually exceed this fraction of the lowest transition energy.
_USUAL_GAP = 0.1
# A step is bound by the speed of the memory, so single precision halves its time. It is tried where one
# rounding moves the curve by at most this fraction of the tolerance, and for such norms and conditions of ΣH.
_SINGLE_FRACTION, _SINGLE_RANGE, _SINGLE_CONDITION = 0.1, (1e-10, 1e10), 1000


def _suits_single_precision(system: System, request: SpectrumRequest) -> bool:
    _, scale, norm, lowest = system
    rounding = epsilon(np.float32) * norm / request.sampling.width(np.array([0, norm]))
    in_range = scale == 1 and _SINGLE_RANGE[0] < norm < _SINGLE_RANGE[1]
    return in_range and rounding <= _SINGLE_FRACTION * request.tolerance and norm < _SINGLE_CONDITION * lowest


def _quadrature(system: System, request: SpectrumRequest, plan: Plan, monitor: Monitor) -> Quadrature:
    """In single precision where that suffices, whatever the precision of the blocks, and else in double."""
    h = system.pencil.stored_matrix()
    assert isinstance(h, Paired)
    single, double = single_of(h.first.dtype), double_of(h.first.dtype)
    went_to_double = (monitor.checkpoints.stored_stage() or "").startswith(stage_in(double))
    if not went_to_double and (h.first.dtype == single or _suits_single_precision(system, request)):
        try:
            return converged_quadrature(
                system._replace(pencil=DensePencil(h.converted(single))), request, monitor
            )
        except (RoundingError, NotDefiniteError):
            if h.first.dtype == single and not plan.has_room_for_double():
                raise
        monitor.show("starting again in double precision")
    return converged_quadrature(system._replace(pencil=DensePencil(h.converted(double))), request, monitor)


def solve_spectrum(
    a: DistMatrix, b: DistMatrix, request: SpectrumRequest, plan: Plan, monitor: Monitor
) -> list[Quadrature]:
    """The quadrature of H and, if asked for, that of A alone, for exactly structured blocks. Collective."""
    if a.dtype.kind == "f" and request.dipoles.imag.any():
        a, b = (converted(block, np.result_type(block.dtype, np.complex64)) for block in (a, b))
    problem = prepare_block_problem(a, b, sign_only=True)
    h, scale = problem.a, problem.scale
    assert isinstance(h, Paired)
    norm = two_norm(problem, h, depth=2)
    monitor.show("testing the stability of the reference state")
    tolerance, modes = ZeroTolerance.of(problem, norm, request.zero_tolerance), None
    # A proven gap shows stability too, and it makes the error bounds tighter.
    lowest = max(_USUAL_GAP * float(diagonal(h.first).real.min()), tolerance.clear_of_zero)
    stability: str | None = CONJUGATE_GRADIENTS
    pencil = DensePencil(h)
    if not definite_by_iteration(pencil, lowest):
        lowest = tolerance.clear_of_zero
        stability = proof_of_stability(pencil, lowest)
    if not stability:
        # In single precision, moving the zero modes would move the other lines too.
        problem = replace(problem, a=h.converted(double_of(h.first.dtype)))
        modes, stability = find_zero_modes(problem, norm, tolerance.limit), FACTORIZATION
    system = System(pencil, scale, norm, lowest)
    if modes:
        # They are dark wherever they lie, and within the spectrum they cost no steps.
        moved = modes.moved_to(max(typical_energy(problem), norm / 100), problem).a
        assert isinstance(moved, Paired)
        darkened = replace(request, dipoles=modes.darkened(request.dipoles))
        found = converged_quadrature(system._replace(pencil=DensePencil(moved)), darkened, monitor)._replace(
            zero_modes=modes.count
        )
    else:
        found = _quadrature(system, request, plan, monitor)
    found = found._replace(stability=stability)
    if not request.tamm_dancoff:
        return [found]
    monitor.show("Tamm–Dancoff")
    same_width = replace(request.sampling, broadening=request.sampling.width(found.lines.energies))
    diagonal_only = request.solid and replace(request.solid, tensor=False, loss=False)
    request = replace(request, sampling=same_width, tamm_dancoff=False, solid=diagonal_only)
    monitor = monitor.part("tamm-dancoff", "lanczos")
    # If H has zero modes, A alone may have its own.
    if modes:
        return [found, *solve_spectrum(a, b.zeros_like(), request, plan, monitor)]
    uncoupled = system._replace(pencil=DensePencil(Paired(h.first, h.second.zeros_like())))
    return [found, _quadrature(uncoupled, request, plan, monitor)]
