"""Reading the arrays that every rank holds whole: signatures, dipoles, and those on the transitions."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.excitonic.checks import checked_transition_energies, dipole_rows
from distpolar.excitonic.transitions import BASIS_DATASETS, Basis
from distpolar.io.arguments import checked_path
from distpolar.io.input_record import Input
from distpolar.io.recognition import PathLike
from distpolar.io.selection import DIPOLE_KEYS, Selection, warn_if_paired
from distpolar.io.source import Hints, Source, format_shape, naming, require_shape
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import shape_of
from distpolar.matrix.signature import as_signs
from distpolar.runtime.team import Team
from distpolar.wording import option

_SPATIAL_DIRECTIONS = 3


def signs_from(source: Source) -> Array:
    """Read a signature, and check that it is a vector of ±1."""
    values = np.atleast_1d(source.read_small())
    with naming(source.name):
        if not values.size:
            raise InputError("the signature is empty")
        return as_signs(values, max(values.shape))


def dipoles_from(source: Source, contents: Input) -> Array:
    """Read the dipoles for an input, and return them with a row for each direction.

    The axis of the transitions is the one that fits the blocks, or failing that the longer one.
    """
    order = contents.blocks[0].shape[0] if contents.blocks else None
    values = np.atleast_2d(source.read_small())
    if source.paired and _is_real_with_two_virtual_orbitals(values, order, contents):
        values = np.stack([values.real, values.imag], axis=-1)
    else:
        warn_if_paired(source)
    with naming(source.name):
        if values.ndim > 3 or not values.size:
            raise InputError(f"dipoles have the shape 3 × n or k × n, not {format_shape(values.shape)}")
        if not np.isfinite(values).all():
            raise InputError("the dipoles hold NaN or an infinite value")
        if values.ndim == 3:
            return dipole_rows(values, contents.transitions, order)
    rows, columns = values.shape
    if columns != order and (rows == order or rows > columns):
        values = values.T
    return np.ascontiguousarray(values)


def _is_real_with_two_virtual_orbitals(values: Array, order: int | None, contents: Input) -> bool:
    """Return whether a last axis of length 2, which was read as complex parts, counts virtual orbitals."""
    if values.ndim != 2:
        return False
    rows, columns = values.shape
    if 2 * columns != order:
        return False
    # With a row for each transition, complex dipoles would fit too. Then the blocks' four indices decide.
    return rows != order or contents.transitions == (columns, 2)


def stored_basis(selection: Selection) -> Basis:
    """Read what a file holds under the names of a basis.

    It is not checked here, since arrays of these names may mean something else, and most commands do not
    need them.
    """
    arrays: dict[str, Any] = {}
    for name in BASIS_DATASETS:
        with suppress(InputError):
            source = selection.in_group(name)
            if source is not None:
                arrays[name] = source.read_small()
    return Basis(**arrays)


def read_signs(team: Team, path: PathLike, key: str = "signature") -> Array:
    """Read a vector of ±1 from a file's only array, or from the one called `key`. Collective."""

    def read() -> Array:
        selection = Selection(path, Hints(vectors=True))
        return signs_from(selection.small(key, "signature"))

    return team.on_root(read)


def read_dipoles(
    team: Team, path: PathLike, contents: Input | None = None, shape: tuple[int, int] | None = None
) -> Array:
    """Read the dipoles for an input from a file of its code, a file's only array, or the one called dipole.

    Collective. They must have the `shape`, unless that is the one of the blocks.
    """
    return team.on_root(lambda: _read_dipoles(path, contents or Input(), shape))


def _read_dipoles(path: PathLike, contents: Input, shape: tuple[int, int] | None) -> Array:
    if contents.convert_dipoles is not None and os.path.isfile(path):
        converted = contents.convert_dipoles(os.fspath(path))
        if converted is not None:
            return converted
    selection = Selection(path, Hints(shape=shape, vectors=True, dipoles=True))
    source = selection.small(*DIPOLE_KEYS)
    is_shape_of_blocks = contents.blocks is not None and contents.blocks[0].shape == shape
    if shape and not is_shape_of_blocks:
        require_shape(source, shape)
    dipoles = dipoles_from(source.transposed() if selection.catalog.names_directions else source, contents)

    is_confirmed_or_doubted = shape or selection.catalog.doubts
    if source.format == "text" and len(dipoles) > _SPATIAL_DIRECTIONS and not is_confirmed_or_doubted:
        warn(
            f"{source.name}: it gives {len(dipoles)} directions, and the strengths sum over all of them. "
            "If some are other data, name the directions in a header, as in `energy dx dy dz`; "
            f"if not, {option('shape', source.shape)} confirms them"
        )
    return dipoles


def read_transition_energies(energies: PathLike | Array) -> Array:
    """Return the transition energies as a vector. They are given as a file, or as an array."""
    if isinstance(energies, str | bytes | os.PathLike):
        selection = Selection(checked_path("transition_energies", energies), Hints(vectors=True))
        energies = selection.small("transition_energies").read_small()
    elif not shape_of(energies):
        raise InputError("the transition energies must be a vector of finite real numbers, or a file")
    return checked_transition_energies(energies)
