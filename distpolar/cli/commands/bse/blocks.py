"""Loading blocks A and B with their dipoles and unit. The input holds either the blocks or the whole of H."""

from argparse import Namespace

import numpy as np

from distpolar.bse.optics import as_dipoles
from distpolar.bse.structure import blocks_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.small_arrays import read_dipoles
from distpolar.io.source import format_shape, naming
from distpolar.planning.workload import Workload


def inspect_blocks(job: Job) -> Input | None:
    given = job.arguments
    may_lack_b = given.tamm_dancoff or getattr(given, "allow_negative", False)
    return loading.inspect(job, excitonic=True, may_lack_b=may_lack_b) if given.input else None


def block_workload(job: Job, found: Input | None) -> Workload:
    """The workload of the input's blocks. Without an input, --size gives their order."""
    load = loading.workload(job, found)
    rows, columns = load.shape
    if found is None and rows != columns:
        raise InputError(f"blocks are square, not {format_shape(load.shape)}")
    if found is not None and found.matrix is not None:
        if not found.may_be_whole_h:
            raise InputError(
                f"{found.matrix.name} is {format_shape(load.shape)}, so it is not a Hamiltonian "
                "[[A, B], [−conj B, −conj A]]. If it is block A alone, name the file of "
                "block B after it, or pass --tamm-dancoff"
            )
        rows //= 2
    return load._replace(shape=(rows, rows), blocks=True)


def load_blocks(job: Job, found: Input) -> loading.Loaded:
    loaded = loading.load(job, found)
    if found.matrix is not None:
        a, b, loaded.deviation = blocks_of(loaded.matrices[0], job.arguments.symmetrize)
        loaded.matrices = [a, b]
    return loaded


def dipoles_of(job: Job, found: Input | None, n: int) -> np.ndarray | None:
    """The dipoles that --dipoles names, or else those stored in `found`, with a row for each direction."""
    given, found = job.arguments, found or Input()
    shape = None if found.shapeless else given.shape
    dipoles = read_dipoles(job.team, given.dipoles, found, shape) if given.dipoles else found.dipoles
    with naming(given.dipoles or given.input):
        return None if dipoles is None else as_dipoles(dipoles, n)


def require_dipoles(dipoles: np.ndarray | None, found: Input | None = None) -> np.ndarray:
    if dipoles is None:
        reason = f" ({found.no_dipoles})" if found and found.no_dipoles else ""
        raise InputError(
            f"a spectrum needs dipoles, but the input holds none{reason}; give them with --dipoles"
        )
    return dipoles


def unit_row(given: Namespace, stored: str | None) -> tuple[str, str]:
    if given.unit:
        overruled = f", although the input says {stored}" * (stored not in (None, given.unit))
        return "unit", f"{given.unit}, from --unit{overruled}"
    return "unit", f"{stored}, as the input says" if stored else "not known; --unit gives it"
