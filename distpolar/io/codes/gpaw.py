"""GPAW's H_SS.ulm: a table of contents in JSON, and contiguous arrays.

`A_XS` is the matrix over all pairs of bands, and each row carries its occupation factor `df_S`. The pairs
with a positive factor are the transitions. With coupling, the pair (k, m, n) has the partner (k, n, m).
`rhoG0_S` holds the optical matrix elements of one direction.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile
from distpolar.io.source import Catalog, Hints, Source, require_capacity, small_source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team
from distpolar.wording import option

# A ULM file begins with its magic number and a tag. Three integers follow: the version, the number of items,
# and the offset of the table that has the offset of each item. An item is a length and that much JSON.
_MAGIC = b"- of Ulm"
_TAG_BYTES = 16
_INTEGER = np.dtype("<i8")

_ARRAY_TYPES = {"A_XS": "complex128", "df_S": "float64", "rhoG0_S": "complex128"}
_REAL = np.dtype("<f8")
_COMPLEX = np.dtype("<c16")

# Pairs whose occupations differ by less than this fraction of the most are no transitions.
_LEAST_OCCUPATION = 1e-6
# The structure of H is tested on about this many rows, to this fraction of their largest entry.
_SAMPLED_ROWS = 8
_STRUCTURE_TOLERANCE = 1e-8


def is_ulm(head: bytes) -> bool:
    return head.startswith(_MAGIC)


@dataclass(frozen=True)
class _Matrix:
    """The row-major matrix `A_XS`, which begins at `offset`, and the occupation factors of its rows."""

    path: str
    offset: int
    occupations: Array

    def submatrix(self, file: RankFile, rows: Array, columns: Array) -> Array:
        """Read a submatrix, with the square roots of the occupation factors on both sides.

        That similarity transformation makes the blocks symmetric.
        """
        order = len(self.occupations)
        row_bytes = order * _COMPLEX.itemsize
        entries = [
            file.read(self.offset + row * row_bytes, order, _COMPLEX)[columns] for row in rows.tolist()
        ]
        roots = np.sqrt(np.abs(self.occupations))
        return entries * (roots[columns] / roots[rows, None])


def _read_integer(file: RankFile, offset: int) -> int:
    return int(file.read(offset, 1, _INTEGER)[0])


def _read_last_item(file: RankFile, file_size: int) -> Any:
    """The decoded JSON of the file's last item."""
    _version, items, table_offset = file.read(len(_MAGIC) + _TAG_BYTES, 3, _INTEGER).tolist()
    item_offset = _read_integer(file, table_offset + (items - 1) * _INTEGER.itemsize)
    length = min(_read_integer(file, item_offset), file_size)
    return json.loads(file.read(item_offset + _INTEGER.itemsize, length, np.uint8).tobytes())


def _find_arrays(file: RankFile, file_size: int) -> tuple[int, dict[str, int]]:
    """The number of pairs of bands, and the offset of each array."""
    contents = _read_last_item(file, file_size)
    if not all(f"{key}." in contents for key in _ARRAY_TYPES):
        raise InputError("it is a ULM file, but not GPAW's H_SS.ulm; see distpolar example gpaw")
    # Each array is described by its shape, its dtype and its offset.
    descriptions = {key: contents[f"{key}."]["ndarray"] for key in _ARRAY_TYPES}
    occupations_shape = descriptions["df_S"][0]
    order = occupations_shape[0]
    is_little_endian = contents.get("_little_endian", True)
    offsets = {}
    for key, (shape, dtype, offset) in descriptions.items():
        expected_shape = [order, order] if key == "A_XS" else [order]
        if shape != expected_shape or dtype != _ARRAY_TYPES[key] or not is_little_endian:
            raise InputError(
                f"its {key} is {dtype} of the shape {shape}, or big-endian, which is not supported"
            )
        require_capacity(math.prod(shape) * np.dtype(dtype).itemsize, file_size - offset, tuple(shape))
        offsets[key] = offset
    return order, offsets


def _has_structure(file: RankFile, matrix: _Matrix, transitions: Array, partners: Array) -> bool:
    """Whether a sample of the rows fits H = [[A, B], [−conj B, −conj A]], with these partners."""
    stride = max(1, len(transitions) // _SAMPLED_ROWS)
    # These should be rows of [A, B], and the same rows of [−conj A, −conj B].
    top = matrix.submatrix(file, transitions[::stride], np.concatenate([transitions, partners]))
    bottom = matrix.submatrix(file, partners[::stride], np.concatenate([partners, transitions]))
    return bool(np.abs(top + bottom.conj()).max() <= _STRUCTURE_TOLERANCE * np.abs(top).max())


def _partners(file: RankFile, matrix: _Matrix, transitions: Array) -> Array:
    """The index of each transition's antiresonant partner.

    The file does not give the number of bands, so it is the one under which H has its structure.
    """
    occupations = matrix.occupations
    order = len(occupations)
    for bands in range(2, math.isqrt(order) + 1):
        if order % bands**2:
            continue
        # For each pair (k, m, n), the index of (k, n, m). The two must have opposite occupation factors.
        swapped = np.arange(order).reshape(-1, bands, bands).transpose(0, 2, 1).ravel()
        are_opposite = (
            np.abs(occupations + occupations[swapped]).max() <= _LEAST_OCCUPATION * occupations.max()
        )
        partners = swapped[transitions]
        if are_opposite and _has_structure(file, matrix, transitions, partners):
            return partners
    raise InputError(
        "its antiresonant part is not −conj of the resonant one, as at a finite momentum or with two "
        "different lists of bands; give GPAW one list for both valence and conduction bands, or save "
        f"the blocks of [[A, B], [−Bᴴ, −D]] as arrays, and give D with {option('antiresonant')}"
    )


def scan_gpaw(path: str, name: str, hints: Hints) -> Catalog:
    with RankFile(Team(), path) as file:
        order, offsets = _find_arrays(file, os.path.getsize(path))
        occupations = file.read(offsets["df_S"], order, _REAL)
        rho = file.read(offsets["rhoG0_S"], order, _COMPLEX)
        matrix = _Matrix(path, offsets["A_XS"], occupations)
        threshold = _LEAST_OCCUPATION * np.abs(occupations).max()
        transitions = np.flatnonzero(occupations > threshold)
        if len(transitions) == 0:
            raise InputError("it holds no transition from an occupied to an empty band")
        is_coupled = bool((occupations < -threshold).any())
        # Both blocks take the rows of the transitions.
        block_columns = {"A": transitions}
        if is_coupled:
            block_columns["B"] = _partners(file, matrix, transitions)
    # The factors hold 2 / (k-points × spins). Any count gives the same ε; this one is right for one spin.
    kpoints = hints.kpoints or max(1, round(2 / occupations.max()))
    # GPAW diagonalizes a coupled matrix as it is, and else its lower triangle.
    conventions = "average" if is_coupled else "uncoupled lower resonant"
    catalog = Catalog(notes={"unit": "hartree", "kpoints": kpoints, "conventions": conventions})
    shape = (len(transitions), len(transitions))
    for key, columns in block_columns.items():
        fill = partial(_fill, matrix, transitions, columns)
        catalog.arrays[key] = Source(f"{name}:{key}", "GPAW", shape, np.dtype(complex), fill)
    # Our dipole is d = i conj(ρ) √(df × k-points).
    dipoles = 1j * rho[transitions].conj() * np.sqrt(occupations[transitions] * kpoints)
    catalog.arrays["dipole"] = small_source(f"{name}:dipole", "GPAW", dipoles[np.newaxis])
    return catalog


def _fill(matrix: _Matrix, rows: Array, columns: Array, target: DistMatrix) -> None:
    """Read the block that has these rows and columns of the matrix. Collective."""

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, matrix.path) as file:

            def fetch(span: slice, _: slice) -> Array:
                return matrix.submatrix(file, rows[span], columns)

            yield fetch

    read_tiles(target, opener)
