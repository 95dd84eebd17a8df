"""Reading the arrays that every rank holds whole: signatures, dipoles, and those on the transitions."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.checks import checked_transition_energies, dipole_rows
from distpolar.excitonic.transitions import BASIS_DATASETS, Basis
from distpolar.io.input_record import Input
from distpolar.io.recognition import PathLike
from distpolar.io.selection import DIPOLE_KEYS, Selection, warn_if_paired
from distpolar.io.source import Hints, Source, format_shape, naming, require_shape
from distpolar.kernels.arrays import Array
from distpolar.matrix.signature import as_signs
from distpolar.runtime.team import Team


def signs_from(source: Source) -> Array:
    values = np.atleast_1d(source.read_small())
    with naming(source.name):
        if not values.size:
            raise InputError("the signature is empty")
        return as_signs(values, max(values.shape))


def dipoles_from(source: Source, found: Input) -> Array:
    """The axis of the transitions is the one that fits the blocks, or failing that the longer one."""
    order = found.blocks[0].shape[0] if found.blocks else None
    values = np.atleast_2d(source.read_small())
    # With two virtual orbitals, real dipoles look like the parts of complex ones.
    has_half = source.paired and values.ndim == 2 and 2 * values.shape[1] == order
    if has_half and (len(values) != order or found.transitions == (values.shape[1], 2)):
        values = np.stack([values.real, values.imag], axis=-1)
    else:
        warn_if_paired(source)
    with naming(source.name):
        if values.ndim > 3 or not values.size:
            raise InputError(f"dipoles have the shape 3 × n or k × n, not {format_shape(values.shape)}")
        if not np.isfinite(values).all():
            raise InputError("the dipoles hold NaN or an infinite value")
        if values.ndim == 3:
            return dipole_rows(values, found.transitions, order)
    if values.shape[1] != order and (len(values) == order or len(values) > values.shape[1]):
        values = values.T
    return np.ascontiguousarray(values)


def stored_basis(selection: Selection) -> Basis:
    """Unchecked, since arrays of these names may mean something else, and most commands do not need them."""
    arrays = dict[str, Any]()
    for name in BASIS_DATASETS:
        with suppress(InputError):
            arrays[name] = source.read_small() if (source := selection.in_group(name)) else None
    return Basis(**arrays)


def read_signs(team: Team, path: PathLike, key: str = "signature") -> Array:
    """A vector of ±1 from a file's only array, or from the one called `key`. Collective."""
    return team.on_root(lambda: signs_from(Selection(path, Hints(vectors=True)).small(key, "signature")))


def read_dipoles(
    team: Team, path: PathLike, found: Input | None = None, shape: tuple[int, int] | None = None
) -> Array:
    """Dipoles for the blocks `found`, from a file's only array or the one called dipole. Collective."""

    def read() -> Array:
        convert = found.convert_dipoles if found and os.path.isfile(path) else None
        if convert and (dipoles := convert(os.fspath(path))) is not None:
            return dipoles
        source = Selection(path, Hints(shape=shape, vectors=True)).small(*DIPOLE_KEYS)
        if shape and not (found and found.blocks and found.blocks[0].shape == shape):
            require_shape(source, shape)
        return dipoles_from(source, found or Input())

    return team.on_root(read)


def read_transition_energies(energies: PathLike | Array) -> Array:
    """Return the transition energies as a vector. They are given as a file, or as an array."""
    if isinstance(energies, str | os.PathLike):
        energies = Selection(energies, Hints(vectors=True)).small("transition_energies").read_small()
    return checked_transition_energies(energies)
