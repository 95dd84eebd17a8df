"""Classic NetCDF, through SciPy's memory map. NetCDF-4 is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats.hdf5_file import plain
from distpolar.io.formats.sliced import has_axis_of_parts, sliced_source
from distpolar.io.source import NOTES, Catalog
from distpolar.kernels.arrays import Array

# What the NetCDF library stores in floating-point entries that were never written.
FILL_VALUE = 9.9692099683868690e36


def is_netcdf(head: bytes) -> bool:
    return head.startswith((b"CDF\1", b"CDF\2"))


class _Variable:
    """Slices are copied out of the memory map, and unpacked."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self._stored = variable, variable.shape, variable.data.dtype
        self._factor = getattr(variable, "scale_factor", None)
        self._offset = getattr(variable, "add_offset", None)
        self._packed = self._factor is not None or self._offset is not None
        self.dtype = np.dtype(float) if self._packed else self._stored

    def __getitem__(self, index: Any) -> Array:
        values = np.array(self._variable.data[index])
        marks = [getattr(self._variable, key, np.nan) for key in ("_FillValue", "missing_value")]
        if np.isin(values, np.hstack([*marks, FILL_VALUE])).any():
            raise InputError("some of its entries are missing or were never written")
        if not self._packed:
            return values
        return values * float(plain(self._factor) or 1) + float(plain(self._offset) or 0)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    from scipy.io import netcdf_file

    # SciPy warns on closing while a variable is still referred to. The map then ends with that variable.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        open(path, "rb") as stream,
        netcdf_file(stream, mmap=True) as file,
    ):
        yield file


@contextmanager
def _opened_variable(path: str, key: str) -> Iterator[_Variable]:
    with _opened(path) as file:
        yield _Variable(file.variables[key])


def scan_netcdf(path: str, name: str) -> Catalog:
    with _opened(path) as file:
        catalog = Catalog(notes={key: plain(getattr(file, key, None)) for key in NOTES})
        for key, stored in file.variables.items():
            with catalog.entry(key):
                variable, opener = _Variable(stored), partial(_opened_variable, path, key)
                paired = has_axis_of_parts(variable)
                catalog.arrays[key] = sliced_source(f"{name}:{key}", "NetCDF", variable, opener, paired)
                if hasattr(stored, "units"):
                    catalog.notes[f"{key}/unit"] = plain(stored.units)
    return catalog
