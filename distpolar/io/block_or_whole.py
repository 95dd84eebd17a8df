"""Deciding whether a single matrix is block A or a whole H, from no more than its diagonal."""

from functools import partial
from typing import Any

import numpy as np

from distpolar.io.access import RankFile, fill_contiguous
from distpolar.io.input_record import Input
from distpolar.io.input_spec import InputSpec
from distpolar.io.source import Source, decoding, naming
from distpolar.io.tiles import DiagonalOnly
from distpolar.kernels.arrays import Array
from distpolar.runtime.grid import Grid

# These formats store one triangle of a block. A whole H cannot be stored that way, since it is not Hermitian.
_TRIANGULAR_FORMATS = ("ABINIT", "Yambo")


def is_block_a(spec: InputSpec, contents: Input, grid: Grid) -> bool:
    """Return whether the input's only matrix is block A. Collective.

    The answer does not depend on the grid, and takes O(n) memory. So a dry run can afford it.
    """
    if contents.uncoupled or spec.allow_negative:
        return True
    if not spec.tamm_dancoff:
        return False
    source = contents.sources[0]
    has_four_indices = len(source.dimensions) == 4
    if not contents.may_be_whole_h or has_four_indices or source.format in _TRIANGULAR_FORMATS:
        return True
    # The diagonal of H is [diag A; −diag A], so its halves cancel. That of A holds transition energies.
    diagonal = read_diagonal(source, grid).real
    first_half, second_half = np.split(diagonal, 2)
    return bool(np.abs(first_half + second_half).sum() > np.abs(diagonal).sum() / 2)


def read_diagonal(source: Source, grid: Grid) -> Array:
    """Return the diagonal of a square matrix on all ranks, without allocating the matrix. Collective.

    Of a contiguous array, only those entries are read, and of a chunked one only the chunks that hold them.
    Any other file passes through memory one tile at a time.
    """
    target = DiagonalOnly(source.shape[0], grid, source.dtype)
    with naming(source.name), np.errstate(all="ignore"):
        if isinstance(source.fill, partial) and source.fill.func is fill_contiguous:
            _read_contiguous_diagonal(target, *source.fill.args, **source.fill.keywords)
        else:
            source.fill(target)
    return target.entries


def _read_contiguous_diagonal(target: DiagonalOnly, path: str, offset: int, stored: np.dtype[Any]) -> None:
    """Read the diagonal of the array that `fill_contiguous` would read. The ranks share its entries."""
    team = target.grid.everyone
    order = target.shape[0]
    stride = (order + 1) * stored.itemsize
    with team.agreement(), decoding(), RankFile(team, path) as file:
        for index in range(team.rank, order, team.size):
            target.entries[index] = file.read(offset + index * stride, 1, stored)[0]
    team.sum_in_place(target.entries)
