"""Yambo's ndb.BS_PAR_Q1: the upper triangles of the kernel, in NetCDF-4, without the transition energies."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.codes.yambo_databases import Crystal, locate, read_variables
from distpolar.io.formats.hdf5_file import open_for_entries, open_for_headers
from distpolar.io.formats.netcdf import FILL_VALUE
from distpolar.io.formats.sliced import as_numbers
from distpolar.io.source import Catalog, Hints, Source, decoding, format_shape, small_source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.symmetry import mirror_lower
from distpolar.wording import option

KERNEL_NAME = "ndb.BS_PAR_Q1"
FORMAT = "Yambo"

_BLOCKS = {"A": "BSE_RESONANT", "B": "BSE_COUPLING"}
_UNFINISHED = "the kernel is unfinished; run Yambo again to complete it"


def is_yambo(catalog: Catalog) -> bool:
    return any(key.startswith(_BLOCKS["A"]) for key in (*catalog.arrays, *catalog.refused))


def _datasets(file: Any, block: str) -> list[Any]:
    """The square dataset of a block, or the parts of its triangle in one line."""
    parts = takewhile(file.__contains__, (f"{block}_LINEARIZED{k}" for k in count(1)))
    return [file[key] for key in ([block] if block in file else parts)]


def _order(datasets: list[Any]) -> int:
    shape, entries = datasets[0].shape, sum(len(dataset) for dataset in datasets)
    n = shape[0] if len(shape) == 3 else math.isqrt(2 * entries)
    if shape != (n, n, 2) and (shape[1:] != (2,) or n * (n + 1) != 2 * entries):
        raise InputError(
            f"its {datasets[0].name[1:]} of {format_shape(shape)} is neither a square nor a triangle"
        )
    return n


def _beside(kernel: Path, kind: str) -> dict[str, Array]:
    """From the header or the eigenpairs of the same momentum."""
    path = kernel.with_name(f"ndb.BS_{kind}_Q{_momentum(kernel)}")
    return read_variables(path, "BSE_KERNEL_COMPLETE", "BS_TABLE") if path.is_file() else {}


def _momentum(kernel: Path) -> int:
    return int(found[1]) if (found := re.search(r"BS_PAR_Q(\d+)", kernel.name)) else 1


def _table_and_crystal(kernel: Path, table: Array | None, n: int) -> tuple[Array, Crystal]:
    """Raises `InputError` with what is missing."""
    if _momentum(kernel) != 1:
        raise InputError("its momentum is finite")
    if table is None and (stored := _beside(kernel, "diago").get("BS_TABLE")) is not None:
        table = stored.T
    lattice = locate(kernel, "ns.db1")
    if table is None or lattice is None:
        needed = {"the table of transitions in ndb.BS_diago_Q1 beside it": table, "SAVE/ns.db1": lattice}
        raise InputError(
            f"{' and '.join(name for name, x in needed.items() if x is None)} could not be found"
        )
    if len(table) not in (n, 2 * n):
        raise InputError(f"the table has {len(table)} transitions, but the kernel has {n}")
    return table[:n], Crystal.read(lattice)


def _transition_energies(kernel: Path, stored: dict[str, Array], n: int, hints: Hints) -> Array:
    if hints.transition_energies is not None:
        if len(hints.transition_energies) != n:
            raise InputError(
                f"it has {n} transitions, but {len(hints.transition_energies)} energies were given"
            )
        return hints.transition_energies
    if hints.scissor is None and "BS_EH_ENERGIES" in stored:
        if not np.abs(energies := stored["BS_EH_ENERGIES"][:n]).max() < FILL_VALUE / 2:
            raise InputError(_UNFINISHED)
        return energies
    lack = "it lacks the transition energies, as all files before Yambo 5.3 do. "
    lack += f"Give them with {option('transition_energies')}"
    try:
        table, crystal = _table_and_crystal(kernel, stored.get("BS_TABLE"), n)
    except InputError as error:
        raise InputError(f"{lack}. {option('scissor')} cannot build them, since {error}") from None
    if hints.scissor is None:
        raise InputError(
            f"{lack}, or build them from the other databases with the run's shift, by {option('scissor')}"
        )
    return crystal.transition_energies(table) + hints.scissor


def _converted(crystal: Crystal, table: Array, path: str) -> Array | None:
    return crystal.dipoles(Path(path), table)


def _add_optics(catalog: Catalog, kernel: Path, table: Array | None, n: int) -> None:
    """The energies need no dipoles, so what keeps them from being read is only noted."""
    try:
        table, crystal = _table_and_crystal(kernel, table, n)
        catalog.notes |= {"volume": crystal.volume, "kpoints": len(crystal.irreducible)}
        catalog.convert_dipoles = partial(_converted, crystal, table)
        path = locate(kernel, "ndb.dipoles")
        if path is None or (dipoles := crystal.dipoles(path, table)) is None:
            raise InputError("no ndb.dipoles with DIP_iR lies beside it or in SAVE")
        catalog.arrays["dipole"] = small_source(str(path), FORMAT, dipoles)
    except InputError as error:
        catalog.notes["no dipoles"] = str(error)


def scan_yambo(path: str, name: str, hints: Hints) -> Catalog:
    with open_for_headers(path) as file:
        if any(key.startswith("BSE_ANTI-RESONANT") for key in file):
            raise InputError(
                "its antiresonant block is independent (BSE_ANTI-RESONANT), so H is not "
                "[[A, B], [−conj B, −conj A]]"
            )
        blocks = {key: datasets for key, block in _BLOCKS.items() if (datasets := _datasets(file, block))}
        if "A" not in blocks:
            raise InputError(
                "compressed kernels are not supported; give the ndb.BS_PAR_Q1 of a run without BSKCutOff"
            )
        orders = {key: _order(datasets) for key, datasets in blocks.items()}
        dtype = np.result_type(blocks["A"][0].dtype, np.complex64)
        stored = {key: file[key][...] for key in ("BS_EH_ENERGIES", "BS_TABLE") if key in file}
    # A link to the kernel may lie among links to the other databases, or alone.
    kernel = Path(name).absolute() if locate(Path(name).absolute(), "ns.db1") else Path(path)
    if not _beside(kernel, "head").get("BSE_KERNEL_COMPLETE", np.ones(1)).all():
        raise InputError(_UNFINISHED)
    energies = _transition_energies(kernel, stored, orders["A"], hints)
    catalog = Catalog(notes={"unit": "hartree", "conventions": "uncoupled"}, in_order=True)
    if hints.scissor is not None:
        catalog.remarks.append(
            f"the transition energies are those of ns.db1, plus {hints.scissor:.6g} Hartree"
        )
    for key, n in orders.items():
        fill = partial(_fill, path, _BLOCKS[key], energies if key == "A" else None)
        catalog.arrays[key] = Source(f"{name}:{key}", FORMAT, (n, n), dtype, fill, fortran_order=True)
    _add_optics(catalog, kernel, stored.get("BS_TABLE"), orders["A"])
    return catalog


def _line_segment(datasets: list[Any], start: int, stop: int) -> Array:
    starts = np.cumsum([0, *map(len, datasets)]).tolist()
    parts = zip(datasets, starts, strict=False)
    return np.concatenate([part[max(0, start - first) : max(0, stop - first)] for part, first in parts])


def _fill(path: str, block: str, energies: Array | None, target: DistMatrix) -> None:
    """`target` is the transposed view, so the file's columns are the rows of its lower triangle."""

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with open_for_entries(path) as file:
            datasets = _datasets(file, block)

            def fetch(rows: slice, columns: slice) -> Array:
                valid = np.arange(rows.start, rows.stop)[:, None] >= np.arange(columns.start, columns.stop)
                tile = np.zeros(valid.shape, target.dtype)
                if datasets[0].ndim == 2:
                    parts = _line_segment(datasets, *(k * (k + 1) // 2 for k in (rows.start, rows.stop)))
                else:
                    parts = datasets[0][rows, columns][valid] if valid.any() else np.empty((0, 2))
                if np.abs(parts).max(initial=0) > FILL_VALUE / 2:
                    raise InputError(_UNFINISHED)
                tile[valid] = as_numbers(parts, paired=True)
                return tile

            yield fetch

    def chunks() -> tuple[int, int] | None:
        with decoding(), open_for_entries(path) as file:
            return file[block].chunks[:2] if block in file and file[block].chunks else None

    read_tiles(target, opener, target.grid.everyone.on_root(chunks))
    # For A, this also drops the imaginary part of the diagonal, as Yambo does.
    mirror_lower(target, conjugated=energies is not None)
    if energies is not None:
        add_to_diagonal(target, energies)
