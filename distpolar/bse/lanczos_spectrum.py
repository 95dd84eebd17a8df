"""A spectrum without eigenvectors, from the blocks to its lines: stability, zero modes, and the attempts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION
from distpolar.bse.loop import Failure, first_success
from distpolar.bse.norm import estimated_norm
from distpolar.bse.policy.attempts import Attempt, Conditioning, lanczos_attempts
from distpolar.bse.problems import in_precision, pencil_of, problem_of, state_count, without_coupling
from distpolar.bse.resuming import AttemptLog
from distpolar.bse.spectra.convergence import Quadrature, RoundingError, converged_quadrature
from distpolar.bse.spectra.quadrature import System
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.stability import definite_by_iteration, is_definite, proof_of_stability, usual_gap
from distpolar.bse.zero_modes import ZeroModes, ZeroTolerance, find_zero_modes, typical_energy
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.unpaired import Unpaired
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import double_of
from distpolar.matrix.paired import Paired
from distpolar.monitor import Monitor
from distpolar.planning.plan import Plan
from distpolar.runtime.timeline import begin_stage

# Zero modes are moved to a typical energy, but at least to this fraction of ‖H‖₂.
_LEAST_MOVED_ENERGY = 0.01


class _Stability(NamedTuple):
    """What this `test` has shown: all eigenvalues of ΣH exceed `lowest`, but for those of zero `modes`."""

    test: str
    lowest: float
    modes: ZeroModes | None = None


def _tested_stability(problem: Problem, norm: float, zero_tolerance: float | None) -> _Stability:
    """Show that the reference state is stable, or raise `NotDefiniteError`."""
    zero = ZeroTolerance.of(problem, norm, zero_tolerance)
    pencil = pencil_of(problem)
    highest_level = float(zero.clear_of_zero.max())
    lowest_level = float(zero.clear_of_zero.min())
    # A proven gap shows stability too, and it makes the error bounds tighter.
    gap = max(usual_gap(pencil), highest_level)
    if definite_by_iteration(pencil, gap):
        return _Stability(CONJUGATE_GRADIENTS, gap)
    test = proof_of_stability(pencil, highest_level)
    if test:
        return _Stability(test, highest_level)
    # Like the tests above, this one takes the entries as exact data, so it works in double precision.
    exact = in_precision(problem, double_of(problem.template.dtype))
    if lowest_level < highest_level and is_definite(exact, zero.clear_of_zero):
        return _Stability(FACTORIZATION, lowest_level)
    return _Stability(FACTORIZATION, lowest_level, find_zero_modes(exact, norm, zero.limits))


def _is_called_for(attempt: Attempt, failures: Sequence[Failure]) -> bool:
    """Tell whether another precision can help. It can where rounding may have caused the failure."""
    return not failures or isinstance(failures[-1].error, RoundingError | NotDefiniteError)


def _quadrature(
    problem: Problem,
    norm: float,
    stability: _Stability,
    request: SpectrumRequest,
    plan: Plan,
    monitor: Monitor,
) -> Quadrature:
    """List the attempts at the spectrum of a stable H, and run them."""
    dtype = problem.template.dtype
    modes = stability.modes
    log = AttemptLog(monitor, dtype, request.zero_tolerance)
    width = request.sampling.width(np.array([0, norm]))
    conditioning = Conditioning(norm, stability.lowest, width, is_rescaled=problem.scale != 1)
    attempts = lanczos_attempts(
        plan,
        dtype,
        conditioning,
        request.tolerance,
        log.resumption(),
        has_zero_modes=modes is not None,
        unpaired=not isinstance(problem.a, Paired),
    )

    def run(attempt: Attempt, failures: Sequence[Failure]) -> Quadrature:
        if failures:
            monitor.show("starting again in double precision")
        working = in_precision(problem, attempt.dtype)
        dipoles = request.dipoles
        if modes:
            # They are made dark, so they may lie anywhere. Within the spectrum they cost no steps.
            working = modes.moved_to(max(typical_energy(working), _LEAST_MOVED_ENERGY * norm), working)
            dipoles = modes.darkened(dipoles)
        system = System(pencil_of(working), problem.scale, norm, stability.lowest)
        return converged_quadrature(system, replace(request, dipoles=dipoles), log.monitor_of(attempt))

    quadrature = first_success(attempts, _is_called_for, run)
    return quadrature._replace(stability=stability.test, zero_modes=modes.count if modes else 0)


def _request_for_a(request: SpectrumRequest, of_h: Quadrature, n: int) -> SpectrumRequest:
    """Return the request for A alone: lines as wide as those of H, and only the diagonal of ε."""
    sampling = replace(request.sampling, broadening=request.sampling.width(of_h.lines.energies))
    solid = request.solid
    if solid:
        solid = replace(solid, tensor=False, loss=False, unpaired=False)
    return replace(
        request, dipoles=request.dipoles[:, :n], sampling=sampling, solid=solid, tamm_dancoff=False
    )


def _quadratures(
    problem: Problem, request: SpectrumRequest, plan: Plan, monitor: Monitor
) -> list[Quadrature]:
    norm = estimated_norm(pencil_of(problem))
    monitor.show("testing the stability of the reference state")
    begin_stage("test of stability")
    stability = _tested_stability(problem, norm, request.zero_tolerance)
    begin_stage("Lanczos")
    of_h = _quadrature(problem, norm, stability, request, plan, monitor)
    if not request.tamm_dancoff:
        return [of_h]

    monitor.show("Tamm–Dancoff")
    request = _request_for_a(request, of_h, state_count(problem))
    monitor = monitor.part("tamm-dancoff", "lanczos")
    uncoupled = without_coupling(problem)
    if stability.modes:
        # A alone may have zero modes of its own, so it needs its own test.
        return [of_h, *_quadratures(uncoupled, request, plan, monitor)]
    # A is a principal submatrix of ΣH, so it keeps to the same bounds.
    return [of_h, _quadrature(uncoupled, norm, stability, request, plan, monitor)]


def solve_spectrum(
    h: Paired | Unpaired, request: SpectrumRequest, plan: Plan, monitor: Monitor
) -> list[Quadrature]:
    """Return the quadrature of H and, if asked for, that of A alone. Collective.

    H must be exactly structured.
    """
    problem = problem_of(h)
    if request.dipoles.imag.any():
        problem = in_precision(problem, np.result_type(problem.template.dtype, np.complex64))
    if request.tamm_dancoff and not request.sampling.window:
        # Points that span both spectra are not known yet. So each curve is checked on points that resolve it.
        request = replace(request, sampling=replace(request.sampling, points=None))
    return _quadratures(problem, request, plan, monitor)
