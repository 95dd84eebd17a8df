"""What an excitation solve returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.levels import levels_of
from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.plots.files import require_plotting
from distpolar.bse.plots.zone import zone_figure
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.weights import groups_by, summed_weights
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.iteration.report import Report
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import distributed
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.redistribute import contiguous
from distpolar.units import ELECTRONVOLTS, SYMBOLS

# An array of a `repr` has at most six numbers, which fit one line of this width.
_REPR_WIDTH = 120


@dataclass(frozen=True)
class ExcitationReport(Report):
    """`seconds` and `ranks` cover the whole solve; `iterations` and `steps` are those of the sign function.

    With V = [X; Y], `residual` is ‖HV − VΩ‖_F / (‖H‖₂ ‖V‖_F) and `orthogonality` is ‖XᴴX − YᴴY − I‖_F.
    The builtin divide-and-conquer made `splits` splits in `levels` levels of recursion, and LAPACK solved
    blocks up to the order `largest_lapack_block`.

    `solver` is the route that was taken, and `eigensolver` the engine of its Hermitian stage. LOBPCG has no
    such stage, and multiplied the blocks by `products` vectors. On a route without a sign function,
    `iterations` is 0, and `sign_residual` and `sign_orthogonality` repeat the errors of the eigenpairs.
    `passed_over` says why the eigensolver "auto" did not take a library that it would have preferred.
    `elpa_stages` are those of ELPA's reduction, if it did the work.

    `certificate` says what shows that no state is missing below the energy `complete_below`: "conjugate
    gradients", "factorization" or "all pairs". Each energy is right to the fraction `energy_error` of itself.
    All three are None without verification, and `complete_below` also if all pairs are returned. If negative
    energies are allowed, `energy_error` is a fraction of ‖A‖₂.

    For a window, `between` has its ends, and `states_below` counts the states before the first that is
    returned. No state of the window is missing, which a "Chebyshev filter" may have shown too.
    """

    sign_residual: float
    sign_orthogonality: float
    count: int
    lapack_cutoff: int
    largest_lapack_block: int
    splits: int
    levels: int
    stage_seconds: dict[str, float]
    solver: str
    eigensolver: str | None
    products: int
    zero_modes: int
    certificate: str | None = None
    complete_below: float | None = None
    energy_error: float | None = None
    passed_over: tuple[str, ...] = ()
    elpa_stages: int | None = None
    between: tuple[float, float] | None = None
    states_below: int = 0


class TammDancoff(NamedTuple):
    """The excitations in the Tamm–Dancoff approximation, which sets B = 0."""

    energies: Array
    oscillator_strengths: Array | None


class Antiresonant(NamedTuple):
    """The negative eigenvalues of an H with an independent antiresonant block, and their vectors.

    The `energies` ascend, and xᴴx − yᴴy = −I.
    """

    energies: Array
    x: Any
    y: Any


@dataclass(frozen=True, repr=False)
class Excitations:
    """What `solve` returns: H [x; y] = [x; y] diag(energies), with xᴴx − yᴴy = I.

    Attributes
    ----------
    energies : ndarray
        Ascending, and the same on every rank. The first `report.zero_modes` are 0. Their columns span the
        generalized null space of H together with [conj y; conj x], and need not be eigenvectors.
    x, y : ndarray or DistMatrix
        With a row for each transition and a column for each energy.
    report : ExcitationReport
        The route, the errors, the certificate and the costs.
    correlation_energy : float or None
        ½(Σω − tr A), if all energies were computed, or none.
    oscillator_strengths : ndarray or None
        None without dipoles. For a solid they are those of all cells of the k-mesh, and not of one.
    tamm_dancoff : TammDancoff or None
        The `energies` and `oscillator_strengths` of A alone, if they were asked for.
    reduced, basis : ndarray, DistMatrix or None
        With `keep_reduced`, H · basis = basis · reduced.
    transitions : ndarray or None
        The k-point, valence band, conduction band and spin of each row of x, where they are known.
    kpoint_coordinates, lattice : ndarray or None
        Those of the Hamiltonian, for `plot_weights`.
    binding_energy : float or None
        The lowest transition energy less the lowest excitation energy, if the Hamiltonian has the former.
    static_epsilon : ndarray or None
        The diagonal of ε at ω = 0, without broadening. It takes all excitations, and a Hamiltonian with
        dipoles, a unit and a volume.
    numbers : ndarray
        The place of each energy among all states, counted from 1.
    rotatory_strengths : ndarray or None
        For circular dichroism, in atomic units. None without magnetic dipoles.
    antiresonant : Antiresonant or None
        The `energies`, `x` and `y` of the negative eigenvalues, if the antiresonant block is independent and
        all excitations were computed.

    Examples
    --------
    >>> from distpolar import bse
    >>> result = bse.solve([[5.0]], [[3.0]])
    >>> (result.x**2 - result.y**2).round(6)
    array([[1.]])
    """

    energies: Array
    x: Any
    y: Any
    report: ExcitationReport
    correlation_energy: float | None
    oscillator_strengths: Array | None
    tamm_dancoff: TammDancoff | None
    reduced: Any
    basis: Any
    # The lines of H, and then any of A alone. There are none without dipoles.
    lines: tuple[Lines, ...] = ()
    unit: str | None = None
    transitions: Array | None = None
    binding_energy: float | None = None
    static_epsilon: Array | None = None
    crystal: Crystal = field(default_factory=Crystal)
    rotatory_strengths: Array | None = None
    antiresonant: Antiresonant | None = None
    kpoint_coordinates: Array | None = None
    lattice: Array | None = None

    def _states_held(self) -> str:
        n = self.x.shape[0]
        if not len(self.energies):
            return f"none of the {n} states"
        return f"the states {self.numbers[0]} to {self.numbers[-1]} of {n}"

    def __repr__(self) -> str:
        unit = f", in {SYMBOLS[self.unit.lower()]}" if self.unit else ""
        lines = [f"Excitations: {self._states_held()}, {self.x.dtype}{unit}"]
        for name in ("energies", "oscillator_strengths"):
            values = getattr(self, name)
            if values is not None:
                text = np.array2string(values, _REPR_WIDTH, threshold=6, formatter={"all": "{:.6g}".format})
                lines.append(f"  {name}: {text}")
        for name in ("correlation_energy", "binding_energy"):
            if getattr(self, name) is not None:
                lines.append(f"  {name}: {getattr(self, name):.6g}")
        report = self.report
        if report.solver:
            lines.append(f"  report: solver {report.solver}, residual {report.residual:.1e}")
        return "\n".join(lines)

    @property
    def numbers(self) -> Array:
        return self.report.states_below + 1 + np.arange(len(self.energies))

    @property
    def is_complete(self) -> bool:
        """Whether these are all the excitations, and not only the lowest."""
        return len(self.energies) == self.x.shape[0]

    def weights(self, by: str = "kpoint", count: int | None = None) -> Array:
        """Sum |x|² − |y|² over all transitions with the same k-point, band or spin. Collective.

        Parameters
        ----------
        by : {"kpoint", "valence", "conduction", "spin"}
            The index that is not summed over.
        count : int, optional
            Only for this many of the lowest states. Every rank gets the whole result.

        Returns
        -------
        ndarray
            A row for each value that occurs in `transitions`, in ascending order, and a column for each
            state.

        Raises
        ------
        InputError
            If that index of the transitions is not known.

        Examples
        --------
        >>> from distpolar import bse
        >>> table = [[0, 3, 4, 0], [1, 3, 4, 0]]
        >>> bse.solve([[2.0, 1.0], [1.0, 2.0]], None, transitions=table).weights("kpoint", 1).round(6)
        array([[0.5],
               [0.5]])
        """
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise InputError(f"the count must be a positive integer, not {count!r}")
        groups = groups_by(self.transitions, by)
        return summed_weights(distributed(self.x), distributed(self.y), groups, slice(count))

    def plot_weights(
        self, path: str | os.PathLike[str], state: int | None = None, *, degeneracy: float | None = None
    ) -> Any:
        """Draw an exciton's weights over the whole Brillouin zone, with its outline. Collective.

        A mesh that lies in a plane gives a map of the zone, and any other a view of it in space.

        Parameters
        ----------
        path : str or path-like
            A .png, .svg or .pdf file, which is replaced if it exists.
        state : int, optional
            Its number, counted from 1 as in the printed table. The default is the first of the result.
            The weights are averaged over all states that are degenerate with it.
        degeneracy : float, optional
            The largest width of such a level, in the unit of the energies. The default is 10 meV.

        Returns
        -------
        matplotlib.figure.Figure or None
            The figure on rank 0, which may be changed and saved again.

        Raises
        ------
        InputError
            If the k-points or the lattice are not known, or there is no such state.
        """
        x = distributed(self.x)
        team = x.grid.everyone
        team.on_root(lambda: require_plotting(Path(path)))
        if self.kpoint_coordinates is None or self.lattice is None or self.transitions is None:
            raise InputError(
                "the zone needs transitions, kpoint_coordinates and lattice, which the input does not hold"
            )
        level = self._level_of(state, degeneracy)
        groups = groups_by(self.transitions, "kpoint")
        sums = summed_weights(x, distributed(self.y), groups, level)
        # A k-point without any transition has no weight.
        weights = np.zeros(len(self.kpoint_coordinates))
        weights[np.unique(self.transitions[:, 0])] = sums.mean(axis=1)
        figure = None
        with team.agreement():
            if team.rank == 0:
                figure = zone_figure(self.kpoint_coordinates, self.lattice, weights, self._title_of(level))
                figure.savefig(path)
        return figure

    def _level_of(self, state: int | None, width: float | None) -> slice:
        """Return the columns of the states that are degenerate with the one of this number."""
        numbers = self.numbers.tolist()
        if not numbers or state not in (None, *numbers):
            raise InputError(f"the result holds {self._states_held()}, so not the state {state!r}")
        if width is not None and not (isinstance(width, Real) and float(width) >= 0):
            raise InputError(f"the degeneracy must be an energy of at least 0, not {width!r}")
        column = 0 if state is None else numbers.index(state)
        levels = levels_of(self.energies, self.unit, self.transitions, width)
        return next(level for level in levels if column < level.stop)

    def _title_of(self, level: slice) -> str:
        first, last = self.numbers[level][[0, -1]]
        states = f"State {first}" if first == last else f"States {first} to {last}"
        energy = float(self.energies[level].mean())
        if self.unit is None:
            return f"{states}, at {energy:.4g}"
        return f"{states}, at {energy * ELECTRONVOLTS[self.unit.lower()]:.2f} eV"

    def dielectric(
        self,
        broadening: float | None = None,
        *,
        volume: float | None = None,
        kpoints: int | None = None,
        at: ArrayLike | None = None,
        resonant_only: bool | None = None,
        tamm_dancoff: bool = False,
        tensor: bool = False,
        field: ArrayLike | None = None,
    ) -> Dielectric:
        """Compute the dielectric function from these excitations.

        Parameters
        ----------
        broadening, volume, kpoints, at, resonant_only, tensor, field
            As for `bse.dielectric`. The cell and the conventions default to those of the Hamiltonian that
            `solve` was given.
        tamm_dancoff : bool
            Take the excitations of A alone.

        Returns
        -------
        Dielectric
            With `energies`, the complex `epsilon` with a row for each, and `static_epsilon`.

        Raises
        ------
        InputError
            If the solve had no dipoles, or an argument is not valid.

        Examples
        --------
        >>> from distpolar import bse
        >>> result = bse.solve([[0.5]], None, dipoles=[[1.0]])
        >>> result.dielectric(1e-6, volume=50.2655, at=[0]).epsilon.real.round(3)
        array([[2.]])
        """
        if tamm_dancoff and not (self.lines and self.tamm_dancoff):
            raise InputError("ε needs a solve with dipoles and tamm_dancoff=True")
        if not self.lines:
            raise InputError("ε needs a solve with dipoles")
        lines = self.lines[1] if tamm_dancoff else self.lines[0]
        if lines.by_direction is None:
            raise InputError("ε needs the strengths by direction, but this stored result has only their sum")
        crystal = self.crystal.with_choices(
            volume=volume, kpoints=kpoints, resonant_only=resonant_only, field=field
        )
        solid = Solid.of(crystal, tensor=tensor)
        # The coupling matters only with a field, and y is zero exactly if there is none.
        uncoupled = tamm_dancoff or (solid.field is not None and not largest_magnitude(distributed(self.y)))
        complete = self.is_complete and (self.antiresonant is not None or not solid.unpaired)
        solid.require_fitting(lines.by_direction.shape[1], uncoupled=uncoupled, complete=complete)
        function = solid.dielectric(lines, Sampling.of(broadening, at, "lorentzian"), self.unit)
        static = solid.static_epsilon(lines, self.unit, converged=self.is_complete)
        return function._replace(static_epsilon=static.value)


def with_arrays(result: Excitations) -> Excitations:
    """Return the result of one rank with its matrices as arrays."""
    arrays: dict[str, Any] = {}
    for name, value in vars(result).items():
        if isinstance(value, DistMatrix):
            arrays[name] = contiguous(value).local
    if result.antiresonant is not None:
        energies, x, y = result.antiresonant
        arrays["antiresonant"] = Antiresonant(energies, contiguous(x).local, contiguous(y).local)
    return replace(result, **arrays)


class Absorption(NamedTuple):
    """A `Spectrum` from Lanczos `steps`. `error` bounds its largest error, relative to its peak."""

    energies: Array
    absorption: Array
    broadening: float
    error: float
    steps: int
