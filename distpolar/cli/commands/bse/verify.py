"""What the command `verify` reads and prints for a result of `bse`."""

from dataclasses import dataclass, replace

import numpy as np

from distpolar.bse.verification.bounds import Certificate
from distpolar.bse.verification.recheck import ExcitationCheck
from distpolar.cli.commands.bse.summary import Row, certificate_rows, window_states
from distpolar.cli.flags import one_in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.loading import load, read_stored
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import dipoles_of, hamiltonian_in
from distpolar.io.results.store import ANTIRESONANT_DATASETS, StoredResults
from distpolar.iteration.verification.residuals import Errors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Vectors
from distpolar.matrix.redistribute import converted
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import certificate_copies
from distpolar.planning.workload import Workload
from distpolar.units import format_energy

# The memory of a check, in copies of H: for all eigenpairs, and for the lowest beside their certificate's.
_COPIES_FOR_ALL_PAIRS = 1.75
_COPIES_FOR_LOWEST_PAIRS = 1
# That of an unpaired H, with many pairs, beside their certificate's.
_COPIES_FOR_UNPAIRED = 6


def recheck_excitations(job: Job, stored: StoredResults, contents: Input, workload: Workload) -> list[Row]:
    """Check a result against its input, and return the summary's rows. Collective."""
    arguments = job.arguments
    has_vectors = "X" in stored.matrices
    has_reduction = "reduced" in stored.matrices
    if not stored.matrices and stored.number("correlation_energy") is not None:
        raise InputError(f"{stored.path}: it holds only the correlation energy, and no vector to check it by")
    if has_vectors and not workload.blocks:
        share = stored.matrices["X"].shape[1] / workload.states
        copies = 2 * _COPIES_FOR_LOWEST_PAIRS + _COPIES_FOR_UNPAIRED * share + certificate_copies(workload)
    elif has_vectors and stored.matrices["X"].shape == workload.shape and not stored.is_window:
        copies = _COPIES_FOR_ALL_PAIRS
    else:
        copies = _COPIES_FOR_LOWEST_PAIRS + certificate_copies(workload)
    require_memory(workload, job.resources(), copies)

    loaded = load(job, contents, as_blocks=True)
    stored_dtypes = [source.dtype for source in stored.matrices.values()] or [contents.dtype]
    dtype = np.result_type(contents.dtype, *stored_dtypes)
    loaded.matrices[:] = [converted(matrix, dtype) for matrix in loaded.matrices]
    h = hamiltonian_in(loaded, contents)

    unit = arguments.unit or stored.unit(presumed=contents.unit)
    tolerance = stored.number("tolerance") if arguments.tolerance is None else arguments.tolerance
    # A result that keeps no notes shows only by its energies that negative ones were allowed.
    has_negative = "energies" in stored.arrays and (stored.vector("energies") < 0).any()
    allow_negative = contents.uncoupled and bool(has_negative or job.spec.allow_negative)
    zero_tolerance = one_in_unit(arguments.zero_tolerance, unit, "--zero-tolerance")
    check = ExcitationCheck(h, stored_dtypes[0], zero_tolerance, tolerance, allow_negative)
    recheck = _Recheck(job, stored, contents, loaded.matrices[0], workload, check, unit, allow_negative)

    rows = list(deviation_rows(loaded.deviation))
    job.console.activity("checking")
    with np.errstate(all="ignore"):
        if has_vectors or not has_reduction:
            rows += recheck.excitations()
        if has_reduction:
            rows += recheck.reduction()
    return rows


@dataclass(frozen=True)
class _Recheck:
    """Reads the parts of a result, has `check` test them, and returns the summary's rows on each.

    The result's matrices are distributed as the `template` is, in its dtype.
    """

    job: Job
    stored: StoredResults
    contents: Input
    template: DistMatrix
    workload: Workload
    check: ExcitationCheck
    unit: str | None
    allow_negative: bool

    def excitations(self) -> list[Row]:
        stored = self.stored
        energies = stored.vector("energies")
        vectors = self._vectors(len(energies))
        window = stored.window()
        rows = self._window(energies, vectors, *window) if window else self._lowest(energies, vectors)
        if ANTIRESONANT_DATASETS[0] in stored.arrays:
            rows += self._antiresonant()
        correlation_energy = stored.number("correlation_energy")
        if correlation_energy is not None:
            self.check.correlation_energy(energies, correlation_energy)
        if "oscillator_strengths" in stored.arrays:
            rows.append(self._strengths(energies, vectors))
        if "tamm_dancoff_energies" in stored.arrays:
            rows.append(("Tamm–Dancoff", "not rechecked, since its vectors are not stored"))
        return rows

    def _lowest(self, energies: np.ndarray, vectors: Vectors) -> list[Row]:
        errors, certificate = self.check.eigenpairs(energies, vectors, self.stored.number("below"))
        rows = self._error_rows(errors)
        rows.append(("energies", self._states_shown(len(energies), certificate)))
        if certificate is not None:
            rows += certificate_rows(certificate, self.unit, allow_negative=self.allow_negative)
        return rows

    def _window(
        self, energies: np.ndarray, vectors: Vectors, between: tuple[float, float], skipped: int
    ) -> list[Row]:
        errors, certificate = self.check.window(energies, vectors, between, skipped)
        return [
            *self._error_rows(errors),
            ("energies", window_states(skipped, len(energies), self.workload.states)),
            *certificate_rows(certificate, self.unit, allow_negative=self.allow_negative, between=between),
        ]

    def _antiresonant(self) -> list[Row]:
        energies = self.stored.vector(ANTIRESONANT_DATASETS[0])
        vectors = self._vectors(len(energies), prefix="antiresonant_")
        errors = self.check.signed_pairs(energies, vectors, negative=len(energies))
        return self._error_rows(errors, prefix="antiresonant: ")

    def _vectors(self, count: int, prefix: str = "") -> Vectors:
        n = self.workload.states
        x = self._read(f"{prefix}X", (n, count))
        y = self._read(f"{prefix}Y", (self.workload.order - n, count))
        return Vectors(x, y)

    def reduction(self) -> list[Row]:
        n = self.workload.states
        reduced = self._read("reduced", (n, n))
        # Its trace is the sum of all energies.
        diagonal_of_reduced = diagonal(reduced).real
        errors = self.check.reduction(reduced, self._read("basis", (2 * n, n)))
        correlation_energy = self.stored.number("correlation_energy")
        if correlation_energy is not None and "X" not in self.stored.matrices:
            self.check.correlation_energy(diagonal_of_reduced, correlation_energy)
        return self._error_rows(errors, prefix="reduced: ")

    def _states_shown(self, count: int, certificate: Certificate | None) -> str:
        """Say which states the result has been shown to hold."""
        if count == self.workload.states:
            return f"all {count}"
        below = self.stored.number("below")
        if below is None or certificate is None:
            return f"the lowest {count}"
        energy = format_energy(below, self.unit, ".7g")
        if self.check.decides_count(certificate, below):
            return f"the lowest {count}; none is missing below {energy}"
        return f"the lowest {count}; a further state lies within rounding of {energy}"

    def _strengths(self, energies: np.ndarray, vectors: Vectors) -> Row:
        """Check the strengths by the dipoles of --dipoles, or else the result's, or else the input's."""
        kept = replace(self.contents, dipoles=self.stored.arrays.get("dipole", self.contents.dipoles))
        dipoles = dipoles_of(self.job.spec, self.job.team, kept, self.workload.states)
        if dipoles is None:
            return "strengths", "not rechecked, since the input holds no dipoles"
        self.check.strengths(
            energies, self.unit, vectors, dipoles, self.stored.vector("oscillator_strengths")
        )
        return "strengths", "follow from the dipoles"

    def _read(self, name: str, shape: tuple[int, int]) -> DistMatrix:
        return read_stored(self.stored.matrix(name, shape), like=self.template)

    def _error_rows(self, errors: Errors, prefix: str = "") -> list[Row]:
        return [
            (f"{prefix}residual", f"{errors.residual:.1e} (tolerance {self.check.tolerance:.1e})"),
            (f"{prefix}orthogonality", f"{errors.orthogonality:.1e}"),
        ]
