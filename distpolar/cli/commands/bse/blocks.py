"""Loading blocks A and B for `bse` and `verify`. The input holds either the blocks or the whole of H."""

from distpolar.bse.structure import blocks_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.errors import InputError
from distpolar.io.inputs import Input
from distpolar.io.source import format_shape
from distpolar.planning.workload import Workload


def block_workload(job: Job, found: Input | None) -> Workload:
    """The workload of the input's blocks. Without an input, --size gives their order."""
    load = loading.workload(job, found)
    rows, columns = load.shape
    if found is None and rows != columns:
        raise InputError(f"blocks are square, not {format_shape(load.shape)}")
    if found is not None and found.matrix is not None:
        if rows != columns or rows % 2:
            raise InputError(
                f"{found.matrix.name} is {format_shape(load.shape)}, so it is not a Hamiltonian "
                "[[A, B], [−conj B, −conj A]]. If it is block A alone, name the file of block B after it"
            )
        rows //= 2
    return load._replace(shape=(rows, rows), blocks=True)


def load_blocks(job: Job, found: Input) -> loading.Loaded:
    loaded = loading.load(job, found)
    if found.matrix is not None:
        a, b, loaded.deviation = blocks_of(loaded.matrices[0])
        loaded.matrices = [a, b]
    return loaded
