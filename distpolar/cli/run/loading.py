"""Reading the files named on the command line into distributed matrices."""

from argparse import Namespace

import numpy as np

from distpolar.cli.job import Job
from distpolar.errors import InputError, VerificationError
from distpolar.io.input_record import Input
from distpolar.io.loading import Loaded, find_input, read_input
from distpolar.io.source import Source, format_shape
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude, require_finite
from distpolar.matrix.paired import Paired
from distpolar.planning.workload import Workload


def inspect(job: Job, *, as_blocks: bool = False) -> tuple[Input, Workload]:
    """Return what the files INPUT and B hold, and its size. With --size, they hold nothing. Collective.

    With `as_blocks`, a single matrix is block A or a whole H.
    """
    if not job.spec.input:
        return Input(), _workload_of_size(job.arguments, as_blocks=as_blocks)
    contents = find_input(job.spec, job.grid, as_blocks=as_blocks)
    if as_blocks and contents.resonant is not None:
        return contents, Workload(contents.sources[0].shape, contents.dtype, resonant=contents.resonant)
    if as_blocks or contents.blocks:
        n = contents.block_order
        return contents, Workload((n, n), contents.dtype, blocks=True)
    return contents, Workload(contents.sources[0].shape, contents.dtype)


def _workload_of_size(arguments: Namespace, *, as_blocks: bool) -> Workload:
    """Return the workload that --size, --dtype and --blocks describe."""
    are_blocks = as_blocks or arguments.blocks
    rows, columns = arguments.size
    if are_blocks and rows != columns:
        raise InputError(f"blocks are square, not {format_shape(arguments.size)}")
    return Workload(arguments.size, np.dtype(arguments.dtype or "float64"), blocks=are_blocks)


def described(contents: Input) -> str:
    """Return the input's names, size and dtype, for the summary."""
    text = _described_matrices(contents)
    if contents.subset is not None:
        text += f"; {len(contents.subset.rows)} of its {contents.subset.stored.block_order} transitions"
    return text


def _described_matrices(contents: Input) -> str:
    first = contents.sources[0]
    if contents.resonant is not None:
        orders = f"A of order {contents.resonant} and D of order {first.shape[0] - contents.resonant}"
        return f"{first.name} ({orders}, {first.dtype})"
    if contents.blocks and contents.uncoupled:
        return f"{first.name} (block A alone, of order {first.shape[0]}, {first.dtype}; Tamm–Dancoff)"
    names = " and ".join(source.name for source in contents.sources)
    size = f"blocks of order {first.shape[0]}" if contents.blocks else format_shape(first.shape)
    return f"{names} ({size}, {contents.dtype})"


def load(job: Job, contents: Input, *, as_blocks: bool = False) -> Loaded:
    """Read what `inspect` has found, with checksums if there are to be checkpoints. Collective."""
    job.console.activity(f"reading {described(contents)}")
    return read_input(
        job.spec,
        contents,
        job.grid,
        job.arguments.block_size,
        as_blocks=as_blocks,
        with_checksums=bool(job.arguments.checkpoint),
    )


def whole_matrix(loaded: Loaded) -> DistMatrix:
    """Take the matrix out of what was read, or else assemble H and free its blocks. Collective."""
    matrices = loaded.matrices
    whole = matrices[0] if len(matrices) == 1 else Paired(matrices[0], matrices[1]).assembled()
    matrices.clear()
    require_finite(whole)
    return whole


def read_stored(source: Source, like: DistMatrix) -> DistMatrix:
    """Read a matrix of a result, with the grid, block size and dtype of `like`. Collective."""
    matrix = source.read(like.grid, like.block_size, like.dtype)
    if largest_magnitude(matrix) == np.inf:
        raise VerificationError(f"the result failed verification: {source.name} holds NaN or infinity")
    return matrix
