"""Running Lanczos, in one precision, until the error bound meets the tolerance."""

import math
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.accuracy import Curves, Error, Rounding
from distpolar.bse.spectra.dielectric import Solid
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.bse.spectra.lanczos import Recurrence, invert_maps, real_maps
from distpolar.bse.spectra.polarization import tensor_starts
from distpolar.errors import ConvergenceError, InputError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.probes import matvec, norm_estimate
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired
from distpolar.monitor import Monitor
from distpolar.planning.request import require_zero_tolerance
from distpolar.units import in_hartree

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
# Rounding errors may take up this fraction of the tolerance.
_ROUNDING_SHARE = 0.75
# The errors of forming the maps and of all steps amount to this many roundings of ‖H‖₂.
_ROUNDINGS = 4
# A short Krylov space underestimates a norm, but by less than this factor.
_NORM_MARGIN = 1.5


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
        require_zero_tolerance(self.zero_tolerance)
        if not isinstance(self.tolerance, Real) or not 0 < float(self.tolerance) < 1:
            raise InputError(f"the tolerance must be a number between 0 and 1, not {self.tolerance!r}")


class Quadrature(NamedTuple):
    """Lines whose broadened curve is the spectrum, to within `error`, relative to its peak.

    `inverse` says whether the `steps` multiplied by inverses, and `stability` which test ΣH has passed.
    `static_error` is the relative one of ε − 1 at ω = 0.
    """

    lines: Lines
    error: float
    steps: int
    inverse: bool
    static_error: float = 0.0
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


class RoundingError(ConvergenceError):
    """Rounding errors alone would exceed the tolerance."""


class System(NamedTuple):
    """`scale` · h. The others are of h: its norm, and a lower bound on the eigenvalues of Σh."""

    h: Paired
    scale: float
    norm: float
    lowest: float


class _Lanczos:
    """The steps in the precision of h, and what they tell of the spectrum."""

    def __init__(self, system: System, request: SpectrumRequest, monitor: Monitor) -> None:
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
        self._rows, self._mixing = request.dipoles, None
        if request.solid and request.solid.needs_tensor:
            energy = float(np.median(diagonal(h.first).real))
            self._rows, self._mixing = tensor_starts(h, request.dipoles, energy)
        starts, size = _starts(self._rows, h.first.dtype.kind == "c", self.needs_range)
        self._strength_of_weight = 2 / 3 * in_hartree(request.unit) * scale * size**2
        eps, b = _ROUNDINGS * epsilon(h.first.dtype), h.second
        strength_error = (
            eps * norm * self._strength_of_weight * np.sum(starts[:, : len(request.dipoles)] ** 2)
        )
        coupling = norm_estimate(b, partial(matvec, b), partial(matvec, b, adjoint=True), b.shape[0], 2)
        self._rounding = Rounding(eps, _NORM_MARGIN * coupling / norm, inverse_norms, float(strength_error))
        self.recurrence, self.order = Recurrence(maps, starts), len(starts)
        self.stage = (
            f"{stage_in(h.first.dtype)}{self.shift}{'' if self._mixing is None else ', for the tensor'}"
        )

    def _lines(self) -> Lines:
        quadratures, scale = self.recurrence.quadratures(), self._system.scale
        energies, weights = map(np.concatenate, zip(*quadratures, strict=True))
        columns = np.repeat(np.arange(len(quadratures)), [len(nodes) for nodes, _ in quadratures])
        if self.shift:
            weights = weights / energies**2
            energies = np.sqrt(np.maximum(energies**-2.0 - (self.shift / scale) ** 2, 0))
        directions = columns[:, None] == np.arange(len(self._request.dipoles))
        by_direction = np.where(directions, self._strength_of_weight * weights[:, None], 0)
        tensor = None
        if self._mixing is not None:
            # The column for the range adds nothing.
            mixing = np.vstack([self._mixing, np.zeros((1, 3, 3))])[columns]
            mixing.imag /= np.where(energies > 0, energies, np.inf)[:, None, None]
            tensor = self._strength_of_weight * weights[:, None, None] * mixing
        return Lines(scale * energies, by_direction.sum(axis=1), by_direction, tensor)

    def _moments(self) -> Moments:
        _, scale, norm, lowest = self._system
        norms = np.array(self.recurrence.norms)[:, : len(self._rows)]
        mixing = None if self._mixing is None else self._mixing.real + 1j * self._mixing.imag / norm
        totals, lowest = self._strength_of_weight * norms[0] ** 2, max(lowest / norm, epsilon(float))
        if self.shift:
            return Moments(norms[1:] * norm, totals * norm**2, lowest, self.shift / scale / norm, mixing)
        return Moments(norms[1:] / norm, totals, lowest, None, mixing)

    def result(self) -> tuple[Lines, Error]:
        request, lines, norm = self._request, self._lines(), self._system.scale * self._system.norm
        curves = Curves(request.sampling, request.solid, request.unit)
        return lines, curves.error(lines, self._moments(), self._rounding, norm)


def stage_in(dtype: np.dtype) -> str:
    return f"lanczos in {dtype} with the shift "


def _next_check(history: list[tuple[int, float]], goal: float) -> int:
    """The even number of steps at which the bound's last rate would reach the goal."""
    (before, earlier), (steps, error) = history[-2:]
    more = math.inf
    if earlier > error > 0:
        more = (steps - before) * math.log(error / goal) / math.log(earlier / error)
    return 2 * math.ceil(max(min(steps + more, _MOST_GROWTH * steps), _LEAST_GROWTH * steps, steps + 4) / 2)


def converged_quadrature(system: System, request: SpectrumRequest, monitor: Monitor) -> Quadrature:
    """Take steps until the error is within the tolerance. Collective."""
    lanczos = _Lanczos(system, request, monitor)
    team, tolerance = system.h.first.grid.everyone, request.tolerance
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
            return Quadrature(
                lines, error.total, recurrence.steps, bool(lanczos.shift), error.static + error.rounding
            )
        # The allowance is relative to the peak, which is known only once the bound is small.
        if error.rounding > _ROUNDING_SHARE * tolerance and error.truncation < 0.5:
            raise RoundingError(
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
