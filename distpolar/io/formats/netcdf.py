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

_CLASSIC_MAGIC = b"CDF\1"
_LARGE_OFFSETS_MAGIC = b"CDF\2"


def is_netcdf(head: bytes) -> bool:
    return head.startswith((_CLASSIC_MAGIC, _LARGE_OFFSETS_MAGIC))


class _Variable:
    """A variable whose slices are copied out of the memory map, checked, and unpacked.

    The value of a packed entry is stored × scale_factor + add_offset.
    """

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self._scale_factor = getattr(variable, "scale_factor", None)
        self._add_offset = getattr(variable, "add_offset", None)
        self._is_packed = self._scale_factor is not None or self._add_offset is not None
        self.shape = variable.shape
        self.dtype = np.dtype(float) if self._is_packed else variable.data.dtype

    def __getitem__(self, index: Any) -> Array:
        values = np.array(self._variable.data[index])
        own_fill_value = getattr(self._variable, "_FillValue", np.nan)
        missing_value = getattr(self._variable, "missing_value", np.nan)
        if np.isin(values, np.hstack([own_fill_value, missing_value, FILL_VALUE])).any():
            raise InputError("some of its entries are missing or were never written")
        if not self._is_packed:
            return values
        scale_factor = float(plain(self._scale_factor) or 1)
        add_offset = float(plain(self._add_offset) or 0)
        return values * scale_factor + add_offset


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
                variable = _Variable(stored)
                opener = partial(_opened_variable, path, key)
                catalog.arrays[key] = sliced_source(
                    f"{name}:{key}", "NetCDF", variable, opener, paired=has_axis_of_parts(variable)
                )
                if hasattr(stored, "units"):
                    catalog.notes[f"{key}/unit"] = plain(stored.units)
    return catalog
