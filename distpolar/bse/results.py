"""What an excitation solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.weights import groups_by, summed_weights
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.iteration.report import Report
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import distributed
from distpolar.matrix.elementwise import largest_magnitude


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


@dataclass(frozen=True)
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
        ½(Σω − tr A), if all energies were computed.
    oscillator_strengths : ndarray or None
        None without dipoles.
    tamm_dancoff : TammDancoff or None
        The `energies` and `oscillator_strengths` of A alone, if they were asked for.
    reduced, basis : ndarray, DistMatrix or None
        With `keep_reduced`, H · basis = basis · reduced.
    transitions : ndarray or None
        The k-point, valence band, conduction band and spin of each row of x, where they are known.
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
    lines: tuple[Lines, ...] = field(default=(), repr=False)
    unit: str | None = None
    transitions: Array | None = field(default=None, repr=False)
    binding_energy: float | None = None
    static_epsilon: Array | None = None
    crystal: Crystal = field(default_factory=Crystal, repr=False)
    rotatory_strengths: Array | None = None
    antiresonant: Antiresonant | None = None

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
        if count is None:
            count = len(self.energies)
        return summed_weights(distributed(self.x), distributed(self.y), groups, count)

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
        assert lines.by_direction is not None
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


class Absorption(NamedTuple):
    """A `Spectrum` from Lanczos `steps`. `error` bounds its largest error, relative to its peak."""

    energies: Array
    absorption: Array
    broadening: float
    error: float
    steps: int
