"""GPAW's H_SS.ulm: a table of contents in JSON, and contiguous arrays.

`A_XS` is the matrix over all pairs of bands, and each row carries its occupation factor `df_S`. The pairs
with a positive factor are the transitions. With coupling, the pair (k, m, n) has the partner (k, n, m).
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile
from distpolar.io.source import Catalog, Hints, Source, require_capacity, small_source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

_ARRAYS = {"A_XS": "complex128", "df_S": "float64", "rhoG0_S": "complex128"}
_SAMPLED_ROWS = 8
# Pairs whose occupations differ by less than this fraction of the most are no transitions.
_LEAST_OCCUPATION = 1e-6


def is_ulm(head: bytes) -> bool:
    return head.startswith(b"- of Ulm")


@dataclass(frozen=True)
class _Matrix:
    path: str
    offset: int
    occupations: Array

    def rows(self, file: RankFile, rows: Array, columns: Array) -> Array:
        """With the square roots of the occupation factors on both sides, which makes the blocks symmetric."""
        order, roots = len(self.occupations), np.sqrt(np.abs(self.occupations))
        entries = [file.read(self.offset + 16 * order * row, order, "<c16")[columns] for row in rows.tolist()]
        return entries * (roots[columns] / roots[rows, None])


def _contents(file: RankFile, size: int) -> tuple[int, dict[str, int]]:
    """The number of pairs, and the offset of each array."""
    _, items, table = file.read(24, 3, "<i8").tolist()
    item = int(file.read(table + 8 * (items - 1), 1, "<i8")[0])
    contents = json.loads(file.read(item + 8, min(int(file.read(item, 1, "<i8")[0]), size), "u1").tobytes())
    if not all(f"{key}." in contents for key in _ARRAYS):
        raise InputError("it is a ULM file, but not GPAW's H_SS.ulm; see distpolar example gpaw")
    arrays = {key: contents[f"{key}."]["ndarray"] for key in _ARRAYS}
    order = arrays["df_S"][0][0]
    for key, (shape, dtype, offset) in arrays.items():
        expected = [order, order] if key == "A_XS" else [order]
        if shape != expected or dtype != _ARRAYS[key] or not contents.get("_little_endian", True):
            raise InputError(
                f"its {key} is {dtype} of the shape {shape}, or big-endian, which is not supported"
            )
        require_capacity(math.prod(shape) * np.dtype(dtype).itemsize, size - offset, tuple(shape))
    return order, {key: offset for key, (_, _, offset) in arrays.items()}


def _partners(file: RankFile, matrix: _Matrix, transitions: Array) -> Array:
    """The file does not give the number of bands, so it is the one under which H has its structure."""
    occupations, sample = matrix.occupations, slice(None, None, max(1, len(transitions) // _SAMPLED_ROWS))
    for bands in range(2, math.isqrt(len(occupations)) + 1):
        if len(occupations) % bands**2:
            continue
        swapped = np.arange(len(occupations)).reshape(-1, bands, bands).transpose(0, 2, 1).ravel()
        if np.abs(occupations + occupations[swapped]).max() <= _LEAST_OCCUPATION * occupations.max():
            partners = swapped[transitions]
            top = matrix.rows(file, transitions[sample], np.r_[transitions, partners])
            bottom = matrix.rows(file, partners[sample], np.r_[partners, transitions])
            if np.abs(top + bottom.conj()).max() <= 1e-8 * np.abs(top).max():
                return partners
    raise InputError(
        "its antiresonant part is not −conj of the resonant one, as at a finite momentum or with two "
        "different lists of bands; give GPAW one list for both valence and conduction bands"
    )


def scan_gpaw(path: str, name: str, hints: Hints) -> Catalog:
    with RankFile(Team(), path) as file:
        order, offsets = _contents(file, os.path.getsize(path))
        occupations = file.read(offsets["df_S"], order, "<f8")
        rho = file.read(offsets["rhoG0_S"], order, "<c16")
        matrix = _Matrix(path, offsets["A_XS"], occupations)
        least = _LEAST_OCCUPATION * np.abs(occupations).max()
        if not len(transitions := np.flatnonzero(occupations > least)):
            raise InputError("it holds no transition from an occupied to an empty band")
        columns = {"A": transitions}
        if coupled := bool((occupations < -least).any()):
            columns["B"] = _partners(file, matrix, transitions)
    # The factors hold 2 / (k-points × spins). Any count gives the same ε; this one is right for one spin.
    kpoints = hints.kpoints or max(1, round(2 / occupations.max()))
    # GPAW diagonalizes a coupled matrix as it is, and else its lower triangle.
    notes = {
        "unit": "hartree",
        "kpoints": kpoints,
        "conventions": "average" if coupled else "uncoupled lower resonant",
    }
    catalog, shape = Catalog(notes=notes), (len(transitions), len(transitions))
    for key, indices in columns.items():
        fill = partial(_fill, matrix, transitions, indices)
        catalog.arrays[key] = Source(f"{name}:{key}", "GPAW", shape, np.dtype(complex), fill)
    dipoles = 1j * rho[transitions].conj() * np.sqrt(occupations[transitions] * kpoints)
    catalog.arrays["dipole"] = small_source(f"{name}:dipole", "GPAW", dipoles[None])
    return catalog


def _fill(matrix: _Matrix, rows: Array, columns: Array, target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, matrix.path) as file:
            yield lambda span, _: matrix.rows(file, rows[span], columns)

    read_tiles(target, opener)
