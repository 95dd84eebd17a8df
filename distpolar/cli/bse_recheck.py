"""What the command `verify` does with a result of `bse`."""

import math
from functools import partial

import numpy as np

from distpolar.bse import checks
from distpolar.bse.optics import as_dipoles, oscillator_strengths
from distpolar.bse.reduction import Vectors
from distpolar.bse.units import in_hartree
from distpolar.cli.bse_input import block_workload, load_blocks
from distpolar.cli.console import Rows
from distpolar.cli.job import Job
from distpolar.cli.preflight import require_memory
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError, VerificationError
from distpolar.io.inputs import Input
from distpolar.io.outputs import StoredResults
from distpolar.io.source import spelled
from distpolar.iteration import verification
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.posing import pose_blocks
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg import thin
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, divide, largest_magnitude
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted, redistributed


def _require(condition: bool | np.bool_, fault: str) -> None:
    if not condition:
        raise VerificationError(f"the result failed verification: {fault}")


class _Audit:
    """A stored result beside its Hamiltonian, which is `unit` · `h`."""

    def __init__(self, job: Job, stored: StoredResults, blocks: list[DistMatrix]) -> None:
        self.job, self.stored, self.n = job, stored, blocks[0].shape[0]
        dtypes = [source.dtype for source in stored.matrices.values()] or [blocks[0].dtype]
        a, b = (converted(block, np.result_type(block.dtype, *dtypes)) for block in blocks)
        problem = pose_blocks(a, b, True)
        assert isinstance(problem.a, Paired)
        self.h, self.unit, self.signs = problem.a, problem.unit, problem.row_signs
        self.norm = two_norm(problem, self.h, depth=2)
        # Some of the eigenvectors do not show how large W is.
        noted = stored.attributes.get("norm_w")
        self.norm_w = noted if isinstance(noted, float) and math.isfinite(noted) else 1.0
        self.tolerance = verification.tolerance(epsilon(dtypes[0]), 2 * self.n, self.norm_w)

    def matrix(self, name: str, *shape: int) -> DistMatrix:
        if (source := self.stored.matrices.get(name)) is None:
            raise InputError(f"{self.job.arguments.result}: it holds no matrix {name}")
        if source.shape != shape:
            raise VerificationError(
                f"the result is not of this input: {name} is {spelled(source.shape)}, not {spelled(shape)}"
            )
        matrix = source.read(self.job.grid, self.h.first.block_size, self.h.first.dtype)
        _require(math.isfinite(largest_magnitude(matrix)), f"{name} holds NaN or infinity")
        return matrix

    def vector(self, name: str) -> Array:
        values = self.stored.arrays.get(name)
        if values is None or values.ndim != 1 or values.dtype.kind != "f" or not values.size:
            raise InputError(f"{self.job.arguments.result}: it holds no real vector {name}")
        return values.astype(float)

    def accepted(self, errors: verification.Errors) -> Rows:
        verification.require_small(errors, self.tolerance, 2 * self.n, self.norm_w)
        return [
            ("residual", f"{errors.residual:.1e} (tolerance {self.tolerance:.1e})"),
            ("orthogonality", f"{errors.orthogonality:.1e}"),
        ]

    def reduction(self) -> Rows:
        n = self.n
        m, basis = divide(self.matrix("reduced", n, n), self.unit), self.matrix("basis", 2 * n, n)
        v = Vectors(redistributed(basis[:n, :]), redistributed(basis[n:, :]))
        rows = self.accepted(checks.probed_errors(self.h, self.norm, v, partial(thin.apply, m)))
        return [(f"reduced: {name}", text) for name, text in rows]

    def strengths(self, energies: Array, v: Vectors, dipoles: Array | None) -> Rows:
        if dipoles is None:
            return [("strengths", "not rechecked, since the input holds no dipoles")]
        hartrees = energies * (self.unit * in_hartree(self.stored.attributes.get("unit")))
        rows, noted = as_dipoles(dipoles, self.n), self.vector("oscillator_strengths")
        # Dark states are zero only to the rounding of the strength that the dipoles could give.
        slack = self.tolerance * self.norm_w * hartrees * np.linalg.norm(rows) ** 2
        expected = oscillator_strengths(hartrees, rows, *v)
        agree = noted.shape == expected.shape and (np.abs(noted - expected) <= slack).all()
        _require(not self.job.team.any(not agree), "the oscillator strengths do not follow from the dipoles")
        return [("strengths", "follow from the dipoles")]

    def excitations(self, dipoles: Array | None) -> Rows:
        energies, slack = self.vector("energies") / self.unit, self.tolerance * self.norm
        v = Vectors(*(self.matrix(name, self.n, len(energies)) for name in "XY"))
        _require(
            energies[0] > 0 and (np.diff(energies) >= 0).all(), "the energies are not positive and ascending"
        )
        rows = [*self.accepted(checks.eigenpair_errors(self.h, self.norm, v, energies, full=True))]
        if len(energies) < self.n:
            k = Paired(self.h.first, self.h.second, sign=1).assembled()
            checks.require_lowest(k, self.signs, v.assembled(), energies, slack)
            rows.append(("energies", f"the lowest {len(energies)}; none is missing"))
        else:
            rows.append(("energies", f"all {self.n}"))
        if isinstance(noted := self.stored.attributes.get("correlation_energy"), float):
            gap = 2 * (noted / self.unit) - math.fsum([*energies, *-diagonal(self.h.first).real])
            _require(abs(gap) <= self.n * slack, "the correlation energy does not follow from the energies")
        if "oscillator_strengths" in self.stored.arrays:
            rows += self.strengths(energies, v, dipoles)
        if "tamm_dancoff_energies" in self.stored.arrays:
            rows.append(("Tamm–Dancoff", "not rechecked, since its vectors are not stored"))
        return rows


def recheck(job: Job, stored: StoredResults, found: Input) -> Rows:
    require_memory(job, block_workload(job, found, "bse"))
    loaded = load_blocks(job, found)
    audit, rows = _Audit(job, stored, loaded.matrices), deviation_rows(loaded.deviation)
    job.console.activity("checking")
    has_reduced = "reduced" in stored.matrices
    with np.errstate(all="ignore"):
        if not has_reduced or "X" in stored.matrices:
            rows += audit.excitations(stored.arrays.get("dipole", found.dipoles))
        if has_reduced:
            rows += audit.reduction()
    return rows
