"""Reading the files named on the command line into distributed matrices."""

import numpy as np

from distpolar.cli.job import Job
from distpolar.errors import InputError, VerificationError
from distpolar.io.input_record import Input
from distpolar.io.loading import Loaded, find_input, read_input
from distpolar.io.source import Source, format_shape
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.planning.workload import Workload


def inspect(job: Job, as_blocks: bool = False) -> tuple[Input, Workload]:
    """What the files INPUT and B hold, and its size. With --size, they hold nothing."""
    given = job.arguments
    if not job.spec.input:
        if (as_blocks or given.blocks) and given.size[0] != given.size[1]:
            raise InputError(f"blocks are square, not {format_shape(given.size)}")
        return Input(), Workload(given.size, np.dtype(given.dtype or "float64"), as_blocks or given.blocks)
    contents = find_input(job.spec, job.grid, as_blocks=as_blocks)
    if as_blocks or contents.blocks:
        n = contents.block_order
        return contents, Workload((n, n), contents.dtype, blocks=True)
    return contents, Workload(contents.sources[0].shape, contents.dtype)


def described(found: Input) -> str:
    first = found.sources[0]
    names = " and ".join(source.name for source in found.sources)
    if found.blocks and found.uncoupled:
        return f"{first.name} (block A alone, of order {first.shape[0]}, {first.dtype}; Tamm–Dancoff)"
    size = f"blocks of order {first.shape[0]}" if found.blocks else format_shape(first.shape)
    return f"{names} ({size}, {found.dtype})"


def load(job: Job, found: Input, as_blocks: bool = False) -> Loaded:
    job.console.activity(f"reading {described(found)}")
    given = job.arguments
    return read_input(
        job.spec,
        found,
        job.grid,
        given.block_size,
        as_blocks=as_blocks,
        with_checksums=bool(given.checkpoint),
    )


def read_stored(source: Source, like: DistMatrix) -> DistMatrix:
    """A matrix of a result, with the grid, block size and dtype of `like`."""
    matrix = source.read(like.grid, like.block_size, like.dtype)
    if largest_magnitude(matrix) == np.inf:
        raise VerificationError(f"the result failed verification: {source.name} holds NaN or infinity")
    return matrix
