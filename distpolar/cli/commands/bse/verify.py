"""What the command `verify` reads and prints for a result of `bse`."""

from dataclasses import replace

import numpy as np

from distpolar.bse.verification.recheck import ExcitationCheck
from distpolar.cli.commands.bse.summary import certificate_rows
from distpolar.cli.console import Rows
from distpolar.cli.flags import one_in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.loading import load, read_stored
from distpolar.cli.summary import deviation_rows
from distpolar.io.input_record import Input
from distpolar.io.loading import dipoles_of
from distpolar.io.results.store import StoredResults
from distpolar.iteration.verification.residuals import Errors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.matrix.redistribute import converted
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import certificate_copies
from distpolar.planning.workload import Workload


class _StoredExcitations:
    """Reads a result's datasets. Matrices are distributed as `block` is, in its dtype."""

    def __init__(self, stored: StoredResults, block: DistMatrix) -> None:
        self._stored, self._block = stored, block

    def matrix(self, name: str, *shape: int) -> DistMatrix:
        return read_stored(self._stored.matrix(name, shape), self._block)

    def vector(self, name: str) -> np.ndarray:
        return self._stored.vector(name)


def recheck_excitations(job: Job, stored: StoredResults, found: Input, size: Workload) -> Rows:
    has_all = "X" in stored.matrices and stored.matrices["X"].shape == size.shape
    require_memory(size, job.resources(), 1.75 if has_all else 1 + certificate_copies(size))
    loaded = load(job, found, as_blocks=True)
    dtypes = [source.dtype for source in stored.matrices.values()] or [loaded.matrices[0].dtype]
    a, b = (converted(block, np.result_type(block.dtype, *dtypes)) for block in loaded.matrices)
    notes, given = stored.attributes, job.arguments
    unit = given.unit or stored.unit(presumed=found.unit)
    noted = {name: notes[name] for name in ("below", "tolerance") if isinstance(notes.get(name), float)}
    tolerance = noted.get("tolerance") if given.tolerance is None else given.tolerance
    read = _StoredExcitations(stored, a)
    # An .npy result has no notes.
    has_negative = "energies" in stored.arrays and read.vector("energies")[0] < 0
    negative = found.uncoupled and bool(has_negative or job.spec.allow_negative)
    check = ExcitationCheck(
        a, b, dtypes[0], one_in_unit(given.zero_tolerance, unit, "--zero-tolerance"), tolerance, negative
    )
    n = a.shape[0]
    rows = deviation_rows(loaded.deviation)

    def error_rows(errors: Errors, prefix: str = "") -> Rows:
        return [
            (f"{prefix}residual", f"{errors.residual:.1e} (tolerance {check.tolerance:.1e})"),
            (f"{prefix}orthogonality", f"{errors.orthogonality:.1e}"),
        ]

    def excitation_rows() -> Rows:
        energies = read.vector("energies")
        v = Vectors(*(read.matrix(name, n, len(energies)) for name in "XY"))
        errors, certificate = check.eigenpairs(energies, v, noted.get("below"))
        yield from error_rows(errors)
        yield "energies", f"the lowest {len(energies)}; none is missing" if len(energies) < n else f"all {n}"
        yield from certificate_rows(certificate, unit, negative) if certificate else ()
        if isinstance(notes.get("correlation_energy"), float):
            check.correlation_energy(energies, notes["correlation_energy"])
        if "oscillator_strengths" in stored.arrays:
            kept = replace(found, dipoles=stored.arrays.get("dipole", found.dipoles))
            if (dipoles := dipoles_of(job.spec, job.team, kept, n)) is None:
                yield "strengths", "not rechecked, since the input holds no dipoles"
            else:
                check.strengths(energies, unit, v, dipoles, read.vector("oscillator_strengths"))
                yield "strengths", "follow from the dipoles"
        if "tamm_dancoff_energies" in stored.arrays:
            yield "Tamm–Dancoff", "not rechecked, since its vectors are not stored"

    job.console.activity("checking")
    with np.errstate(all="ignore"):
        if "reduced" not in stored.matrices or "X" in stored.matrices:
            rows += excitation_rows()
        if "reduced" in stored.matrices:
            errors = check.reduction(read.matrix("reduced", n, n), read.matrix("basis", 2 * n, n))
            rows += error_rows(errors, "reduced: ")
    return rows
