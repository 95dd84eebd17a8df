"""From the Lanczos steps on a pencil to the lines of its spectrum, and to the error of their curve."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.accuracy import Curves, Error, Rounding
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.bse.spectra.lanczos import Recurrence
from distpolar.bse.spectra.polarization import tensor_starts
from distpolar.bse.spectra.real_maps import StoredMaps, real_maps
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.linalg.probes import norm_estimate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import Monitor
from distpolar.units import in_hartree

# The steps are about this many times the range of the energies over the broadening.
_STEPS_PER_WIDTH = 3.5
# With inverses, the steps are those of a range of this many times the top of the window.
_INVERTED_RANGE = 4
# Inverting both maps takes about as long as this many steps for each of their rows.
_STEPS_PER_INVERSE = 1 / 16
# The errors of forming the maps and of all steps amount to this many roundings of ‖H‖₂.
_ROUNDINGS = 4
# A short Krylov space underestimates a norm, but by less than this factor.
_NORM_MARGIN = 1.5


class System(NamedTuple):
    """The Hamiltonian H = `scale` · ΣM, for the matrix M of the pencil.

    `norm` is ‖M‖₂, and `lowest` is a lower bound on the eigenvalues of M.
    """

    pencil: Pencil
    scale: float
    norm: float
    lowest: float


def _real_columns(rows: Array, is_complex: bool) -> Array:
    """Return each row as a real column: with interleaved real and imaginary parts if `is_complex`."""
    rows = np.ascontiguousarray(rows, complex)
    return rows.view(float).T if is_complex else rows.real.T


def _inversion_shift(norm: float, order: int, sampling: Sampling) -> float | None:
    """Return the top of the window if the steps that inverses would save outweigh their cost; else None."""
    top = sampling.highest
    if not top:
        return None
    width = sampling.width(np.array([0, norm]))
    saved_steps = _STEPS_PER_WIDTH * (norm - _INVERTED_RANGE * top) / width
    return top if saved_steps > _STEPS_PER_INVERSE * order else None


def _coupling_norm(pencil: Pencil) -> float:
    """Estimate ‖B‖₂. Collective."""
    if not pencil.coupled:
        return 0.0

    def times_b(vectors: Array) -> Array:
        # M [0; v] = [Bv; conj(A) v]
        z = np.vstack([np.zeros_like(vectors), vectors])
        return pencil.times_whole(z, pencil.entry_dtype)[: pencil.n]

    def times_adjoint(vectors: Array) -> Array:
        # B is symmetric.
        return conjugate(times_b(conjugate(vectors)))

    template = DistMatrix.zeros((0, 0), pencil.grid, pencil.entry_dtype)
    return norm_estimate(template, times_b, times_adjoint, pencil.n, depth=2)


class LanczosRun:
    """The Lanczos steps for a request, in the precision of the pencil's entries. Creating it is collective.

    Attributes
    ----------
    recurrence
        The caller advances it. Its columns are the dipoles, any further starts for the tensor, and any
        column for the range.
    shift
        That of `StoredMaps.invert`, in the unit of H, or None if the maps are not inverted.
    needs_range
        Whether the window or the broadening follows from the lines. A last, random column then reaches the
        lowest and the highest energy, even if they are dark.
    stage
        The name under which a checkpoint holds these steps.
    """

    def __init__(self, system: System, request: SpectrumRequest, monitor: Monitor) -> None:
        pencil = system.pencil
        sampling = request.sampling
        self._system = system
        self._request = request
        self.needs_range = not (sampling.broadening and sampling.highest)

        maps = real_maps(pencil)
        self.order = maps.order
        self.shift = None
        inverse_norms = 0.0
        if isinstance(maps, StoredMaps):
            self.shift = _inversion_shift(system.scale * system.norm, maps.order, sampling)
            if self.shift:
                monitor.show("inverting, since the spectrum is much wider than the window")
                norms = maps.invert(self.shift / system.scale)
                inverse_norms = math.prod(system.norm * norm for norm in norms)

        rows = request.dipoles
        self._mixing = None
        self.stage = f"lanczos in {pencil.entry_dtype} with the shift {self.shift}"
        if request.solid and request.solid.needs_tensor:
            rows, self._mixing = tensor_starts(pencil, request.dipoles)
            self.stage += ", for the tensor"
        self._bright_columns = len(rows)

        # The starts are scaled to a largest entry of 1. A weight w is then the strength f = ⅔ w size².
        size = float(np.abs(rows).max()) or 1.0
        starts = _real_columns(rows, pencil.dtype.kind == "c") / size
        self._strength_of_weight = 2 / 3 * in_hartree(request.unit) * system.scale * size**2
        self._rounding = self._rounding_model(starts[:, : len(request.dipoles)], inverse_norms)
        if self.needs_range:
            starts = np.vstack([starts.T, np.random.default_rng(0).standard_normal(maps.order)]).T
        self.recurrence = Recurrence(maps, starts)

    def _rounding_model(self, dipoles: Array, inverse_norms: float) -> Rounding:
        pencil = self._system.pencil
        norm = self._system.norm
        eps = _ROUNDINGS * epsilon(pencil.entry_dtype)
        coupling = _NORM_MARGIN * _coupling_norm(pencil) / norm
        # The weights of a start d add up to dᵀK₋d.
        strength_error = eps * norm * self._strength_of_weight * np.sum(dipoles**2)
        return Rounding(eps, coupling, inverse_norms, float(strength_error))

    def _lines(self) -> Lines:
        """Return the nodes of all columns as lines, in the unit of H."""
        rules = self.recurrence.gauss_rules()
        energies = np.concatenate([rule.nodes for rule in rules])
        weights = np.concatenate([rule.weights for rule in rules])
        column_of_node = np.repeat(np.arange(len(rules)), [len(rule.nodes) for rule in rules])
        if self.shift:
            # The nodes are 1 / √(ω² + shift²), and the weights were multiplied by their squares.
            shift = self.shift / self._system.scale
            weights = weights / energies**2
            energies = np.sqrt(np.maximum(energies**-2.0 - shift**2, 0))
        strengths = self._strength_of_weight * weights

        is_of_direction = column_of_node[:, None] == np.arange(len(self._request.dipoles))
        by_direction = np.where(is_of_direction, strengths[:, None], 0)
        tensor = None
        if self._mixing is not None:
            # Each node adds Re C + i Im C / ω. The column for the range has C = 0.
            mixing = np.vstack([self._mixing, np.zeros((1, 3, 3))])[column_of_node]
            mixing.imag /= np.where(energies > 0, energies, np.inf)[:, None, None]
            tensor = strengths[:, None, None] * mixing
        return Lines(self._system.scale * energies, by_direction.sum(axis=1), by_direction, tensor)

    def _moments(self) -> Moments:
        """Return the coefficients of the recurrence, with energies in units of ‖H‖₂."""
        norm = self._system.norm
        gammas = np.array(self.recurrence.norms)[:, : self._bright_columns]
        totals = self._strength_of_weight * gammas[0] ** 2
        lowest = max(self._system.lowest / norm, epsilon(float))
        mixing = None
        if self._mixing is not None:
            mixing = self._mixing.real + 1j * self._mixing.imag / norm
        if not self.shift:
            return Moments(gammas[1:] / norm, totals, lowest, None, mixing)
        # The γ of the inverted maps have the unit of 1 / energy.
        shift = self.shift / self._system.scale / norm
        return Moments(gammas[1:] * norm, totals * norm**2, lowest, shift, mixing)

    def lines_and_error(self) -> tuple[Lines, Error]:
        """Return the lines after the steps so far, and the error of the curves that were asked for."""
        request = self._request
        lines = self._lines()
        curves = Curves(request.sampling, request.solid, request.unit)
        norm = self._system.scale * self._system.norm
        return lines, curves.error(lines, self._moments(), self._rounding, norm)
