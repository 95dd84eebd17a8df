"""ScaLAPACK's array descriptors, whose nine integers describe the same layout as two `Axis` objects."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import FLOATING_DTYPES, Array
from distpolar.matrix.axis import Axis
from distpolar.runtime.grid import Grid

# The DTYPE in the descriptor of a dense matrix.
_DENSE = 1


class _Descriptor(NamedTuple):
    """The entries of a descriptor, under ScaLAPACK's names."""

    dtype: int
    ctxt: int
    m: int
    n: int
    mb: int
    nb: int
    rsrc: int
    csrc: int
    lld: int


DESCRIPTOR_LENGTH = len(_Descriptor._fields)


def _parsed(descriptor: ArrayLike, grid: Grid) -> _Descriptor:
    """The entries of a user's descriptor, checked against each other and against the grid."""
    numbers = np.asarray(descriptor)
    if numbers.shape != (DESCRIPTOR_LENGTH,) or numbers.dtype.kind not in "iu":
        names = ", ".join(_Descriptor._fields).upper()
        raise InputError(f"a ScaLAPACK descriptor is 9 integers ({names}), not {descriptor!r}")
    d = _Descriptor(*numbers.tolist())
    if d.dtype != _DENSE:
        raise InputError(f"the descriptor has DTYPE = {d.dtype}; only dense matrices (1) are supported")
    if min(d.m, d.n) < 0 or min(d.mb, d.nb) < 1:
        raise InputError(
            f"the descriptor has impossible sizes: M = {d.m}, N = {d.n}, MB = {d.mb}, NB = {d.nb}"
        )
    if not (0 <= d.rsrc < grid.shape[0] and 0 <= d.csrc < grid.shape[1]):
        raise InputError(
            f"the descriptor's RSRC = {d.rsrc}, CSRC = {d.csrc} lies outside the "
            f"{grid.shape[0]}x{grid.shape[1]} grid"
        )
    return d


def _as_floating_array(local: Any, name: str) -> Array:
    """An array or a buffer as a plain array of a dtype that BLAS takes, without a copy."""
    try:
        buffer = local if isinstance(local, np.ndarray) else memoryview(local)
        array = np.asarray(buffer)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a NumPy array or a buffer, not {type(local).__name__}") from error
    if array.dtype not in FLOATING_DTYPES:
        raise InputError(
            f"{name} holds {array.dtype}; a view needs native float32, float64, complex64 or complex128"
        )
    return array


def local_view(local: Any, shape: tuple[int, int], lld: int, rank: int) -> Array:
    """A view of the entries that ScaLAPACK would read from `local`."""
    name = f"the local array of rank {rank}"
    array = _as_floating_array(local, name)
    rows, columns = shape
    if not rows or not columns:
        return np.empty(shape, array.dtype, order="F")
    if lld < rows:
        raise InputError(f"{name} has {rows} rows, but the descriptor has LLD = {lld}")

    strides = (array.itemsize, lld * array.itemsize)
    if array.ndim == 1:
        is_large_enough = array.size >= lld * (columns - 1) + rows
        is_laid_out = array.flags.contiguous
    else:
        is_large_enough = array.ndim == 2 and array.shape[0] >= rows and array.shape[1] >= columns
        # The stride along an axis of one entry is never used.
        axes = zip(shape, array.strides, strides, strict=False)
        is_laid_out = all(count == 1 or stride == wanted for count, stride, wanted in axes)
    if not is_large_enough:
        raise InputError(
            f"{name} has shape {array.shape}, but must hold {rows} × {columns} entries with LLD = {lld}. "
            'Does the grid match the BLACS grid? Order "C" is row-major, and "F" column-major'
        )
    if not is_laid_out or not array.flags.aligned:
        raise InputError(f"{name} must be aligned and column-major, with columns LLD = {lld} entries apart")
    return as_strided(array, shape, strides)


def described_axes(descriptor: ArrayLike, grid: Grid) -> tuple[Axis, Axis, int]:
    """The rows and the columns that a descriptor describes, and this rank's leading dimension."""
    d = _parsed(descriptor, grid)
    rows = Axis(d.m, d.mb, grid.process_column, offset=d.rsrc * d.mb)
    columns = Axis(d.n, d.nb, grid.process_row, offset=d.csrc * d.nb)
    return rows, columns, d.lld


def described_layout(local: Any, descriptor: ArrayLike, grid: Grid) -> tuple[Axis, Axis, Array]:
    """The axes of a matrix with square blocks, and this rank's local array as a view of `local`."""
    rows, columns, lld = described_axes(descriptor, grid)
    if rows.block != columns.block:
        raise InputError(
            f"the descriptor has MB = {rows.block} and NB = {columns.block}, but blocks must be square; "
            "p?gemr2d copies a matrix into square blocks"
        )
    return rows, columns, local_view(local, (rows.count, columns.count), lld, grid.rank)


def describe(rows: Axis, columns: Axis, local: Array, context: int) -> Array:
    """The descriptor of a matrix whose local array is column-major."""
    rsrc, row_in_block = divmod(rows.offset, rows.block)
    csrc, column_in_block = divmod(columns.offset, columns.block)
    if row_in_block or column_in_block:
        raise InputError("a view that starts inside a block has no descriptor; use the whole matrix's")
    column_distance = local.strides[1] // local.itemsize if local.size else 0
    lld = max(1, rows.count, column_distance)
    numbers = _Descriptor(
        _DENSE, context, rows.size, columns.size, rows.block, columns.block, rsrc, csrc, lld
    )
    if max(numbers) > np.iinfo(np.intc).max:
        raise InputError(f"{max(numbers)} does not fit the 32-bit integers of a ScaLAPACK descriptor")
    return np.array(numbers, np.intc)
