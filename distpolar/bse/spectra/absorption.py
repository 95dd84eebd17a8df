"""The absorption spectrum without eigenvectors: running Lanczos until the error bound meets the tolerance."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.accuracy import Curves, Error, Rounding
from distpolar.bse.spectra.dielectric import Solid
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.bse.spectra.lanczos import Recurrence, invert_maps, real_maps
from distpolar.bse.stability import definite_by_iteration, proof_of_stability
from distpolar.bse.units import in_hartree
from distpolar.bse.zero_modes import ZeroTolerance, find_zero_modes, require_tolerance, typical_energy
from distpolar.errors import ConvergenceError, InputError, NotDefiniteError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.kernels.arrays import Array, double_of, epsilon, single_of
from distpolar.linalg.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION
from distpolar.linalg.probes import matvec, norm_estimate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted
from distpolar.monitor import Monitor
from distpolar.runtime.memory import available_bytes_per_rank

DEFAULT_TOLERANCE = 1e-3

_FEWEST_STEPS, _STEPS_PER_CHECKPOINT = 16, 32
# The default broadening and window follow from the outer nodes, which are in place after this many steps.
_STEPS_FOR_RANGE = 64
# The steps are about this many times the range of the energies over the broadening.
_STEPS_PER_WIDTH = 3.5
# Inverting both maps takes about as long as this many steps for each of their rows.
_STEPS_PER_INVERSE = 1 / 16
# Between two checks of the error, the steps grow by these factors.
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 2
# In a system with a gap, the eigenvalues of ΣH usually exceed this fraction of the lowest transition energy.
_USUAL_GAP = 0.1
# A step is bound by the speed of the memory, so single precision halves its time. It is tried where its
# rounding errors are likely to stay below the first fraction of the tolerance. They may take up the second.
_SINGLE_FRACTION, _ROUNDING_SHARE = 0.1, 0.75
# The errors of forming the maps and of all steps amount to this many roundings of ‖H‖₂.
_ROUNDINGS = 4
# A short Krylov space underestimates a norm, but by less than this factor.
_NORM_MARGIN = 1.5
# Blocks that are converted to double precision, and the maps that are formed from them, in blocks.
_BLOCKS_IN_DOUBLE = 7
_SINGLE_RANGE, _SINGLE_CONDITION = (1e-10, 1e10), 1000


@dataclass(frozen=True)
class SpectrumRequest:
    """See `distpolar.bse.absorption` for the meanings. `dipoles` has a row for each direction.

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
        in_hartree(self.unit)
        require_tolerance(self.zero_tolerance)
        if not isinstance(self.tolerance, Real) or not 0 < float(self.tolerance) < 1:
            raise InputError(f"the tolerance must be a number between 0 and 1, not {self.tolerance!r}")


class Quadrature(NamedTuple):
    """Lines whose broadened curve is the spectrum, to within `error`, relative to its peak.

    `inverse` says whether the `steps` multiplied by inverses, and `stability` which test ΣH has passed.
    """

    lines: Lines
    error: float
    steps: int
    inverse: bool
    zero_modes: int = 0
    stability: str | None = None


def _starts(dipoles: Array, is_complex: bool, needs_range: bool) -> tuple[Array, float]:
    """The dipoles as real columns, over their largest entry, and that entry.

    For the range, a last, random column reaches the lowest and highest energies even if they are dark.
    """
    size = float(np.abs(dipoles).max()) or 1.0
    rows = np.ascontiguousarray(dipoles, complex)
    rows = (rows.view(float) if is_complex else rows.real) / size
    if needs_range:
        rows = np.vstack([rows, np.random.default_rng(0).standard_normal(rows.shape[1])])
    return rows.T, size


def _inversion_shift(norm: float, order: int, sampling: Sampling) -> float | None:
    """The top of the window, if the steps that inverses would save outweigh their cost."""
    if not (top := sampling.highest):
        return None
    saved = _STEPS_PER_WIDTH * (norm - 4 * top) / sampling.width(np.array([0, norm]))
    return top if saved > _STEPS_PER_INVERSE * order else None


class _RoundingError(ConvergenceError):
    """Rounding errors alone would exceed the tolerance."""


class _Hamiltonian(NamedTuple):
    """`scale` · h. The others are of h: its norm, and a lower bound on the eigenvalues of Σh."""

    h: Paired
    scale: float
    norm: float
    lowest: float


class _Lanczos:
    """The steps in the precision of h, and what they tell of the spectrum."""

    def __init__(self, system: _Hamiltonian, request: SpectrumRequest, monitor: Monitor) -> None:
        (h, scale, norm, _), sampling = system, request.sampling
        self._system, self._request, maps = system, request, real_maps(h)
        self.shift, inverse_norms = _inversion_shift(scale * norm, maps[0].shape[0], sampling), 0.0
        if self.shift:
            monitor.show("inverting, since the spectrum is much wider than the window")
            invert_maps(maps, self.shift / scale)
            inverse_norms = math.prod(
                norm * norm_estimate(k, partial(matvec, k), None, k.shape[0], 3) for k in maps
            )
        self.needs_range = not (sampling.broadening and sampling.highest)
        starts, size = _starts(request.dipoles, h.first.dtype.kind == "c", self.needs_range)
        self._strength_of_weight = 2 / 3 * in_hartree(request.unit) * scale * size**2
        eps, squares = (
            _ROUNDINGS * epsilon(h.first.dtype),
            float((starts[:, : len(request.dipoles)] ** 2).sum()),
        )
        b = h.second
        coupling = norm_estimate(b, partial(matvec, b), partial(matvec, b, adjoint=True), b.shape[0], 2)
        self._rounding = Rounding(
            eps,
            _NORM_MARGIN * coupling / norm,
            inverse_norms,
            eps * norm * squares * self._strength_of_weight,
        )
        self.recurrence, self.order = Recurrence(maps, starts), len(starts)
        self.stage = f"{_stage_in(h.first.dtype)}{self.shift}"

    def _lines(self) -> Lines:
        quadratures, scale, directions = (
            self.recurrence.quadratures(),
            self._system.scale,
            len(self._request.dipoles),
        )
        energies, weights = map(np.concatenate, zip(*quadratures, strict=True))
        columns = np.repeat(np.arange(len(quadratures)), [len(nodes) for nodes, _ in quadratures])
        if self.shift:
            weights = weights / energies**2
            energies = np.sqrt(np.maximum(energies**-2.0 - (self.shift / scale) ** 2, 0))
        by_direction = (
            self._strength_of_weight * weights[:, None] * (columns[:, None] == np.arange(directions))
        )
        return Lines(scale * energies, by_direction.sum(axis=1), by_direction)

    def _moments(self) -> Moments:
        _, scale, norm, lowest = self._system
        norms = np.array(self.recurrence.norms)[:, : len(self._request.dipoles)]
        totals, lowest = self._strength_of_weight * norms[0] ** 2, max(lowest / norm, epsilon(float))
        if self.shift:
            return Moments(norms[1:] * norm, totals * norm**2, lowest, self.shift / scale / norm)
        return Moments(norms[1:] / norm, totals, lowest, None)

    def result(self) -> tuple[Lines, Error]:
        request, lines, norm = self._request, self._lines(), self._system.scale * self._system.norm
        curves = Curves(request.sampling, request.solid, request.unit)
        return lines, curves.error(lines, self._moments(), self._rounding, norm)


def _stage_in(dtype: np.dtype) -> str:
    return f"lanczos in {dtype} with the shift "


def _next_check(history: list[tuple[int, float]], goal: float) -> int:
    """The even number of steps at which the bound's last rate would reach the goal."""
    (before, earlier), (steps, error) = history[-2:]
    more = (
        (steps - before) * math.log(error / goal) / math.log(earlier / error)
        if earlier > error > 0
        else math.inf
    )
    return 2 * math.ceil(max(min(steps + more, _MOST_GROWTH * steps), _LEAST_GROWTH * steps, steps + 4) / 2)


def _converged(system: _Hamiltonian, request: SpectrumRequest, monitor: Monitor) -> Quadrature:
    lanczos, team, tolerance = (
        _Lanczos(system, request, monitor),
        system.h.first.grid.everyone,
        request.tolerance,
    )
    recurrence, history = lanczos.recurrence, [(0, 0.0)]
    if stored := monitor.checkpoints.load(lanczos.stage):
        recurrence.resume(stored)
    next_check = max(_STEPS_FOR_RANGE if lanczos.needs_range else _FEWEST_STEPS, recurrence.steps)
    while True:
        while recurrence.steps < next_check:
            recurrence.advance()
            if recurrence.steps % _STEPS_PER_CHECKPOINT == 0:
                monitor.checkpoints.after_step(partial(recurrence.snapshot, lanczos.stage))
        lines, error = team.on_root(lanczos.result)
        bound = (
            f"error at most {error.total:.1e} of the peak" if error.total < 1 else "the peak is still unknown"
        )
        monitor.show(f"Lanczos step {recurrence.steps}: {bound}")
        if error.total <= tolerance:
            snapshot = recurrence.snapshot(lanczos.stage)
            monitor.checkpoints.after_stage(snapshot, only_to_stop=not request.tamm_dancoff)
            return Quadrature(lines, error.total, recurrence.steps, bool(lanczos.shift))
        # The allowance is relative to the peak, which is known only once the bound is small.
        if error.rounding > _ROUNDING_SHARE * tolerance and error.truncation < 0.5:
            raise _RoundingError(
                f"in {system.h.first.dtype}, lines of this width allow an error of {error.rounding:.0e} at "
                "best. Choose a larger tolerance or a wider broadening"
            )
        if recurrence.steps > 50 * lanczos.order + 1000:
            raise ConvergenceError(
                f"after {recurrence.steps} Lanczos steps, the spectrum has not converged: {bound}. Choose a "
                "wider broadening or a narrower window, or compute the excitations"
            )
        history.append((recurrence.steps, error.truncation))
        next_check = _next_check(history, tolerance - min(error.rounding, _ROUNDING_SHARE * tolerance))


def _suits_single_precision(system: _Hamiltonian, request: SpectrumRequest) -> bool:
    _, scale, norm, lowest = system
    rounding = epsilon(np.float32) * norm / request.sampling.width(np.array([0, norm]))
    in_range = scale == 1 and _SINGLE_RANGE[0] < norm < _SINGLE_RANGE[1]
    return in_range and rounding <= _SINGLE_FRACTION * request.tolerance and norm < _SINGLE_CONDITION * lowest


def _quadrature(system: _Hamiltonian, request: SpectrumRequest, monitor: Monitor) -> Quadrature:
    """In single precision where that suffices, whatever the precision of the blocks, and else in double."""
    h, team = system.h, system.h.first.grid.everyone
    single, double = single_of(h.first.dtype), double_of(h.first.dtype)
    size = _BLOCKS_IN_DOUBLE * h.first.local.size * double.itemsize
    can_go_to_double = h.first.dtype == double or not team.any(size > available_bytes_per_rank(team))
    went_to_double = (monitor.checkpoints.stored_stage() or "").startswith(_stage_in(double))
    if not went_to_double and (h.first.dtype == single or _suits_single_precision(system, request)):
        try:
            return _converged(system._replace(h=h.converted(single)), request, monitor)
        except (_RoundingError, NotDefiniteError):
            if not can_go_to_double:
                raise
        monitor.show("starting again in double precision")
    return _converged(system._replace(h=h.converted(double)), request, monitor)


def solve_spectrum(
    a: DistMatrix, b: DistMatrix, request: SpectrumRequest, monitor: Monitor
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
    if not definite_by_iteration(problem, lowest):
        lowest = tolerance.clear_of_zero
        stability = proof_of_stability(problem, lowest)
    if not stability:
        # In single precision, moving the zero modes would move the other lines too.
        problem = replace(problem, a=h.converted(double_of(h.first.dtype)))
        modes, stability = find_zero_modes(problem, norm, tolerance.limit), FACTORIZATION
    system = _Hamiltonian(h, scale, norm, lowest)
    if modes:
        # They are dark wherever they lie, and within the spectrum they cost no steps.
        moved = modes.moved_to(max(typical_energy(problem), norm / 100), problem).a
        assert isinstance(moved, Paired)
        darkened = replace(request, dipoles=modes.darkened(request.dipoles))
        found = _converged(system._replace(h=moved), darkened, monitor)._replace(zero_modes=modes.count)
    else:
        found = _quadrature(system, request, monitor)
    found = found._replace(stability=stability)
    if not request.tamm_dancoff:
        return [found]
    monitor.show("Tamm–Dancoff")
    same_width = replace(request.sampling, broadening=request.sampling.width(found.lines.energies))
    request = replace(request, sampling=same_width, tamm_dancoff=False)
    monitor = monitor.part("tamm-dancoff", "lanczos")
    # If H has zero modes, A alone may have its own.
    if modes:
        return [found, *solve_spectrum(a, b.zeros_like(), request, monitor)]
    return [found, _quadrature(system._replace(h=Paired(h.first, h.second.zeros_like())), request, monitor)]
