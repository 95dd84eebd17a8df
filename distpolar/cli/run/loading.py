"""Reading the files named on the command line into distributed matrices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distpolar.cli.flags import in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.memory_check import require_memory
from distpolar.errors import InputError, VerificationError
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.results.checksums import matrix_checksum
from distpolar.io.results.hdf5_layout import StoredResults
from distpolar.io.source import Source, format_shape, require_shape
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, largest_magnitude
from distpolar.planning.memory import COPIES
from distpolar.planning.workload import Workload


def _is_block_a(job: Job, found: Input) -> bool:
    """Whether a matrix is A rather than H, whose diagonal has opposite halves. That takes reading it once."""
    source = found.sources[0]
    if (
        not found.may_be_whole_h
        or len(source.dimensions) == 4
        or getattr(job.arguments, "allow_negative", False)
    ):
        return True
    if job.arguments.dry_run:
        return bool(job.arguments.triangle)
    require_memory(job, Workload(source.shape, source.dtype), COPIES["copy"])
    entries = diagonal(source.read(job.grid, job.arguments.block_size)).real
    return bool(np.abs(np.add(*np.split(entries, 2))).sum() > np.abs(entries).sum() / 2)


def inspect(job: Job, *, excitonic: bool = False, may_lack_b: bool = False) -> Input:
    """Find what the files INPUT and B hold, without keeping a matrix.

    For an `excitonic` command, a matrix is block A if its format says so. With `may_lack_b`, its entries
    decide.
    """
    given = job.arguments
    hints = {
        name: getattr(given, name, None) for name in ("transposed", "shape", "kpoints", "transition_energies")
    }
    hints["scissor"] = next(iter(in_unit(getattr(given, "scissor", None), "hartree", "--scissor")), None)
    found = inspect_input(job.team, given.input, given.second, **hints)
    if given.shape and not found.shapeless and not getattr(given, "dipoles", None):
        require_shape(found.sources[0], given.shape)
    if excitonic and found.matrix and (found.uncoupled or (may_lack_b and _is_block_a(job, found))):
        found = found.as_uncoupled()
    if found.matrix is not None and getattr(given, "triangle", None):
        raise InputError(f"--triangle applies to blocks A and B, but {found.matrix.name} is one matrix")
    return found


def described(found: Input) -> str:
    first = found.sources[0]
    names = " and ".join(source.name for source in found.sources)
    if found.blocks and found.uncoupled:
        return f"{first.name} (block A alone, of order {first.shape[0]}, {first.dtype}; Tamm–Dancoff)"
    size = f"blocks of order {first.shape[0]}" if found.blocks else format_shape(first.shape)
    return f"{names} ({size}, {found.dtype})"


def read_as_stored(job: Job, found: Input) -> list[DistMatrix]:
    """The matrix, or blocks A and B in one dtype."""
    job.console.activity(f"reading {described(found)}")
    return [source.read(job.grid, job.arguments.block_size, found.dtype) for source in found.sources]


@dataclass
class Loaded:
    """The matrix, or blocks A and B made exactly Hermitian and symmetric.

    `deviation` is how far the blocks were from that. `fingerprint` is filled only for a run with checkpoints.
    """

    matrices: list[DistMatrix]
    deviation: float | None = None
    fingerprint: dict[str, Any] = field(default_factory=dict)


def load(job: Job, found: Input) -> Loaded:
    loaded = Loaded(read_as_stored(job, found))
    if job.arguments.checkpoint:
        checksums = [matrix_checksum(matrix) for matrix in loaded.matrices]
        loaded.fingerprint = {"input": checksums, "--triangle": job.arguments.triangle}
        loaded.fingerprint |= {"--symmetrize": True} if job.arguments.symmetrize else {}
    if found.blocks:
        from distpolar.bse.loading import structured_input

        given = job.arguments
        a, b, loaded.deviation = structured_input(found, loaded.matrices, given.triangle, given.symmetrize)
        loaded.matrices = [a, b]
    return loaded


def inspect_inner_products(job: Job, shape: tuple[int, int]) -> list[Source]:
    """The sources of the inner products' matrices that were given: none, M (rows), or M and N (columns)."""
    given, found = job.arguments, []
    if given.column_inner_product and not given.inner_product:
        raise InputError("--column-inner-product needs --inner-product")
    if given.inner_product and (given.signature or given.column_signature):
        raise InputError("give either signatures or inner products")
    for name, order in zip(
        filter(None, (given.inner_product, given.column_inner_product)), shape, strict=False
    ):
        source = inspect_input(job.team, name, transposed=given.transposed, shape=(order, order)).matrix
        if source is None:
            raise InputError(f"{name}: it holds blocks A and B, but an inner product is one matrix")
        found.append(source)
    return found


def workload(job: Job, found: Input | None) -> Workload:
    """The size of the input, or else the one that --size gives."""
    if found is not None:
        return Workload(found.sources[0].shape, found.dtype, bool(found.blocks))
    given = job.arguments
    if given.blocks and given.size[0] != given.size[1]:
        raise InputError(f"blocks are square, not {format_shape(given.size)}")
    return Workload(given.size, np.dtype(given.dtype or "float64"), given.blocks)


def stored_source(path: str, stored: StoredResults, name: str, shape: tuple[int, ...]) -> Source:
    """A matrix of the result in `path`. Raises `VerificationError` unless it has this `shape`."""
    if (source := stored.matrices.get(name)) is None:
        raise InputError(f"{path}: it holds no matrix {name}")
    if source.shape != shape:
        raise VerificationError(
            f"the result is not of this input: its {name} is {format_shape(source.shape)}, "
            f"not {format_shape(shape)}"
        )
    return source


def read_stored(source: Source, like: DistMatrix) -> DistMatrix:
    """A matrix of a result, with the grid, block size and dtype of `like`."""
    matrix = source.read(like.grid, like.block_size, like.dtype)
    if largest_magnitude(matrix) == np.inf:
        raise VerificationError(f"the result failed verification: {source.name} holds NaN or infinity")
    return matrix
