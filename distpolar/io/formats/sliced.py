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

_REAL_NAMES = ("r", "re", "real", "x")
_IMAGINARY_NAMES = ("i", "im", "imag", "imaginary", "y")


def has_axis_of_parts(dataset: Any) -> bool:
    """Whether the last axis holds real and imaginary parts."""
    return len(dataset.shape) in (3, 5) and dataset.shape[-1] == 2 and dataset.dtype.kind in "fiu"


def as_numbers(values: Array, paired: bool) -> Array:
    """Entries as real or complex numbers, whether their parts are fields or lie along the last axis."""
    if fields := values.dtype.names:
        real = [values[field] for field in fields if field.lower() in _REAL_NAMES]
        imaginary = [values[field] for field in fields if field.lower() in _IMAGINARY_NAMES]
        if len(fields) != 2 or len(real) != 1 or len(imaginary) != 1:
            raise InputError(f"its compound type with the fields {', '.join(fields)} is not a complex number")
        parts = real[0], imaginary[0]
    elif paired:
        parts = values[..., 0], values[..., 1]
    else:
        return values
    joined = np.empty(parts[0].shape, np.result_type(np.complex64, *(floating_dtype(p.dtype) for p in parts)))
    joined.real, joined.imag = parts
    return joined


def sliced_source(name: str, kind: str, dataset: Any, opener: Opener, paired: bool) -> Source:
    """`opener` gives each reading rank its own `dataset`. With `paired`, the last axis has both parts."""
    shape = tuple(dataset.shape[:-1] if paired else dataset.shape)
    # Decoding an empty array gives the dtype, and refuses types that are not numbers.
    dtype = floating_dtype(as_numbers(np.empty((0, 2), dataset.dtype), paired).dtype)
    fill = partial(_fill, opener, shape, getattr(dataset, "chunks", None), paired)
    return Source(name, kind, shape, dtype, fill, paired=paired)


def _fill(
    open_dataset: Opener,
    shape: tuple[int, ...],
    chunks: tuple[int, ...] | None,
    paired: bool,
    target: DistMatrix,
) -> None:
    """A matrix's tiles are whole chunks, so each is decompressed once."""
    rows_per_index = target.shape[0] // shape[0] if shape else 1
    chunk = (chunks[0], chunks[1]) if chunks and len(shape) == 2 else (rows_per_index, target.shape[1])

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with open_dataset() as dataset:

            def fetch(rows: slice, columns: slice) -> Array:
                first = slice(rows.start // rows_per_index, rows.stop // rows_per_index)
                index = (first, columns) if len(shape) == 2 else (first,) if shape else ()
                return as_numbers(np.asarray(dataset[index]), paired)

            yield fetch

    read_tiles(target, opener, chunk)
