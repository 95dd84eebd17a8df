"""Arrays that their format's library decodes slice by slice: in HDF5, NetCDF and Zarr."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.source import Source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array, floating_dtype
from distpolar.matrix.distmatrix import DistMatrix

Opener = Callable[[], AbstractContextManager[Any]]

# What programs call the two fields of a compound type for complex numbers.
_REAL_NAMES = ("r", "re", "real", "x")
_IMAGINARY_NAMES = ("i", "im", "imag", "imaginary", "y")


def has_axis_of_parts(dataset: Any) -> bool:
    """Whether the last axis holds real and imaginary parts, after the 2 or 4 axes of a matrix."""
    return len(dataset.shape) in (3, 5) and dataset.shape[-1] == 2 and dataset.dtype.kind in "fiu"


def as_numbers(values: Array, *, paired: bool) -> Array:
    """Entries as real or complex numbers, whether their parts are fields or lie along the last axis."""
    fields = values.dtype.names
    if fields:
        real_fields = [field for field in fields if field.lower() in _REAL_NAMES]
        imaginary_fields = [field for field in fields if field.lower() in _IMAGINARY_NAMES]
        if len(fields) != 2 or len(real_fields) != 1 or len(imaginary_fields) != 1:
            raise InputError(f"its compound type with the fields {', '.join(fields)} is not a complex number")
        return _as_complex(values[real_fields[0]], values[imaginary_fields[0]])
    if paired:
        return _as_complex(values[..., 0], values[..., 1])
    return values


def _as_complex(real: Array, imaginary: Array) -> Array:
    """Join the two parts in the narrowest complex type that holds both."""
    dtype = np.result_type(np.complex64, floating_dtype(real.dtype), floating_dtype(imaginary.dtype))
    joined = np.empty(real.shape, dtype)
    joined.real = real
    joined.imag = imaginary
    return joined


def sliced_source(name: str, kind: str, dataset: Any, opener: Opener, *, paired: bool) -> Source:
    """The source that reads a dataset by slices.

    `opener` gives each reading rank its own `dataset`. With `paired`, the last axis has both parts.
    """
    shape = tuple(dataset.shape[:-1] if paired else dataset.shape)
    # Decoding an empty array gives the dtype, and refuses types that are not numbers.
    no_entries = as_numbers(np.empty((0, 2), dataset.dtype), paired=paired)
    dtype = floating_dtype(no_entries.dtype)
    chunks = getattr(dataset, "chunks", None)
    fill = partial(_fill, opener, shape, chunks, paired=paired)
    return Source(name, kind, shape, dtype, fill, paired=paired)


def _fill(
    open_dataset: Opener,
    shape: tuple[int, ...],
    chunks: tuple[int, ...] | None,
    target: DistMatrix,
    *,
    paired: bool,
) -> None:
    """Read a dataset into `target`. Collective.

    The tiles of a chunked matrix are whole chunks, so that each is decompressed once. Any other dataset is
    sliced along its first axis only.
    """
    # With four axes, one value of the first index stands for several rows.
    rows_per_index = target.shape[0] // shape[0] if shape else 1
    is_matrix = len(shape) == 2
    chunk = (chunks[0], chunks[1]) if chunks and is_matrix else (rows_per_index, target.shape[1])

    def index_of(rows: slice, columns: slice) -> tuple[slice, ...]:
        if not shape:
            return ()
        first_axis = slice(rows.start // rows_per_index, rows.stop // rows_per_index)
        return (first_axis, columns) if is_matrix else (first_axis,)

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with open_dataset() as dataset:

            def fetch(rows: slice, columns: slice) -> Array:
                return as_numbers(np.asarray(dataset[index_of(rows, columns)]), paired=paired)

            yield fetch

    read_tiles(target, opener, chunk)
