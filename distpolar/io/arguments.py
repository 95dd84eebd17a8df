"""Checking the arguments of the public functions that read and write, so that no file is blamed for them."""

import math
import os
import reprlib
from numbers import Integral, Real
from typing import Any

import numpy as np

from distpolar.choices import TRIANGLES
from distpolar.errors import InputError
from distpolar.runtime.grid import Grid


def _refusal(name: str, expected: str, value: object) -> InputError:
    shown = "an array" if isinstance(value, np.ndarray) and value.ndim else reprlib.repr(value)
    return InputError(f"{name} must be {expected}, not {shown}")


def checked_path(name: str, value: object) -> str:
    """Return the argument `name`, which is a string, bytes or a path, as the name of a file."""
    if not isinstance(value, str | bytes | os.PathLike) or "\0" in os.fsdecode(value):
        raise _refusal(name, "the name of a file", value)
    return os.fsdecode(value)


def checked_switch(name: str, value: object) -> bool:
    """Return the argument `name` as a bool. A string is refused, since even "no" would count as true."""
    if value is not None and not isinstance(value, Integral | np.bool_):
        raise _refusal(name, "True or False", value)
    return bool(value)


def checked_grid(grid: object) -> Grid:
    """Return the grid, or for None that of this process alone."""
    if grid is None:
        return Grid.alone()
    if not isinstance(grid, Grid):
        raise _refusal("grid", "a distpolar.Grid", grid)
    return grid


def checked_dtype(dtype: Any) -> np.dtype[Any] | None:
    """Return the argument as one of NumPy's data types. None is passed through."""
    if dtype is None:
        return None
    try:
        return np.dtype(dtype)
    except (TypeError, ValueError):
        raise _refusal("dtype", "a data type such as float64", dtype) from None


def checked_triangle(triangle: object) -> str | None:
    """Return the name of a triangle. None is passed through."""
    if triangle is None:
        return None
    if not isinstance(triangle, str) or triangle not in TRIANGLES:
        raise _refusal("the triangle", "lower or upper", triangle)
    return triangle


def checked_energy(name: str, energy: Any, unit: str) -> float | None:
    """Return the argument `name`, which is in this unit, as a float. None is passed through."""
    if energy is None:
        return None
    if isinstance(energy, np.ndarray) and energy.ndim == 0:
        energy = energy.item()
    if isinstance(energy, bool) or not isinstance(energy, Real) or not math.isfinite(energy):
        raise _refusal(name, f"a finite number, in {unit}", energy)
    return float(energy)
