"""What an excitation solve returns."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.weights import groups_by, summed_weights
from distpolar.errors import InputError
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

    `certificate` says what shows that no state is missing below the energy `complete_below`: "conjugate
    gradients", "factorization" or "all pairs". Each energy is right to the fraction `energy_error` of itself.
    All three are None without verification, and `complete_below` also if all pairs are returned. If negative
    energies are allowed, `energy_error` is a fraction of ‖A‖₂.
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


class TammDancoff(NamedTuple):
    """The excitations in the Tamm–Dancoff approximation, which sets B = 0."""

    energies: Array
    oscillator_strengths: Array | None


@dataclass(frozen=True)
class Excitations:
    """H [x; y] = [x; y] diag(energies), with ascending positive energies and xᴴx − yᴴy = I.

    `correlation_energy` is ½(Σω − tr A), or None unless all energies were computed. `oscillator_strengths`
    is None without dipoles. `tamm_dancoff`, `reduced` and `basis` are None unless asked for; the last two
    satisfy H · basis = basis · reduced. The energies and strengths are replicated on every rank.

    The first `report.zero_modes` energies are 0. Their columns span the generalized null space of H together
    with [conj y; conj x], and need not be eigenvectors.

    `transitions`, where known, gives the k-point, valence band, conduction band and spin of each row of x.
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
    lines: tuple[Lines, ...] = field(default=(), repr=False)
    unit: str | None = None
    transitions: Array | None = field(default=None, repr=False)

    def weights(self, by: str = "kpoint", count: int | None = None) -> Array:
        """|x|² − |y|², summed over all transitions with the same "kpoint", "valence", "conduction" or "spin".

        There is a row for each value that occurs in `transitions`, in ascending order, and a column for each
        of the lowest `count` states, or of all. Every rank gets the whole array. Collective.
        """
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise InputError(f"the count must be a positive integer, not {count!r}")
        groups = groups_by(self.transitions, by)
        return summed_weights(distributed(self.x), distributed(self.y), groups, count or len(self.energies))

    def dielectric(
        self,
        broadening: float | None = None,
        *,
        volume: float,
        kpoints: int = 1,
        at: ArrayLike | None = None,
        resonant_only: bool = False,
        tamm_dancoff: bool = False,
        tensor: bool = False,
        field: ArrayLike | None = None,
    ) -> Dielectric:
        """ε from these excitations, or from those of A alone. The arguments are those of `bse.dielectric`."""
        if not self.lines or (tamm_dancoff and not self.tamm_dancoff):
            raise InputError(
                f"ε needs a solve with dipoles{' and tamm_dancoff=True' if tamm_dancoff else ''}"
            )
        lines = self.lines[1 if tamm_dancoff else 0]
        solid = Solid(volume, kpoints, bool(resonant_only), field, bool(tensor))
        uncoupled = tamm_dancoff or (field is not None and not largest_magnitude(distributed(self.y)))
        assert lines.by_direction is not None
        solid.require_fitting(lines.by_direction.shape[1], uncoupled, self.correlation_energy is not None)
        return solid.dielectric(lines, Sampling.of(broadening, at, "lorentzian"), self.unit)


class Absorption(NamedTuple):
    """A `Spectrum` from Lanczos `steps`. `error` bounds its largest error, relative to its peak."""

    energies: Array
    absorption: Array
    broadening: float
    error: float
    steps: int
