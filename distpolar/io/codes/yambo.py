"""Yambo's ndb.BS_PAR_Q1: the upper triangles of the kernel, in NetCDF-4, without the transition energies."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.cell import cell_notes
from distpolar.excitonic.transitions import Basis
from distpolar.io.codes.yambo_databases import Crystal, locate, read_variables, table_columns
from distpolar.io.codes.yambo_header import UNFINISHED, Header
from distpolar.io.formats.hdf5_file import open_for_entries, open_for_headers
from distpolar.io.formats.netcdf import FILL_VALUE
from distpolar.io.formats.sliced import as_numbers
from distpolar.io.source import Catalog, Hints, Source, decoding, format_shape, small_source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.symmetry import mirror_lower
from distpolar.units import format_energy
from distpolar.wording import option

FORMAT = "Yambo"

_BLOCKS = {"A": "BSE_RESONANT", "B": "BSE_COUPLING"}


def is_yambo(catalog: Catalog) -> bool:
    return any(key.startswith(_BLOCKS["A"]) for key in (*catalog.arrays, *catalog.refused))


def kernel_in(folder: str) -> str | None:
    """The name of the kernel at zero momentum, or else of the only one."""
    paths = Path(folder).glob("ndb.BS_PAR_Q*")
    names = sorted(path.name for path in paths if re.fullmatch(r"ndb\.BS_PAR_Q\d+", path.name))
    if len(names) > 1 and names[0] != "ndb.BS_PAR_Q1":
        raise InputError(f"it holds the kernels of several momenta; name one of {', '.join(names)}")
    return names[0] if names else None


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


def _momentum(kernel: Path) -> int:
    return int(found[1]) if (found := re.search(r"BS_PAR_Q(\d+)", kernel.name)) else 1


def _beside(kernel: Path, kind: str) -> Path:
    """The header or the eigenpairs of the same momentum."""
    return kernel.with_name(f"ndb.BS_{kind}_Q{_momentum(kernel)}")


class _Run(NamedTuple):
    """A kernel of order n, with the small arrays that are `stored` in its file.

    Its methods raise `InputError` with what is missing.
    """

    kernel: Path
    n: int
    stored: dict[str, Array]
    header: Header

    def table(self) -> Array:
        table, eigenpairs = self.stored.get("BS_TABLE"), _beside(self.kernel, "diago")
        if table is None and eigenpairs.is_file():
            table = next((found.T for found in read_variables(eigenpairs, "BS_TABLE").values()), None)
        if table is None:
            raise InputError(f"the table of transitions in {eigenpairs.name} beside it could not be found")
        if len(table) not in (self.n, 2 * self.n):
            raise InputError(f"the table has {len(table)} transitions, but the kernel has {self.n}")
        if not np.abs(table[: self.n]).max() < 2**31:
            raise InputError("its table of transitions is unfinished")
        return table[: self.n]

    def crystal(self) -> Crystal:
        if (path := locate(self.kernel, "ns.db1")) is None:
            raise InputError("SAVE/ns.db1 could not be found")
        self.header.require_same_crystal(crystal := Crystal.read(path))
        return crystal

    def at_zero_momentum(self) -> tuple[Array, Crystal]:
        if _momentum(self.kernel) != 1:
            raise InputError(
                "its momentum is finite, and Yambo stores the matrix elements of zero momentum only"
            )
        return self.table(), self.crystal()


def _transition_energies(run: _Run, hints: Hints) -> tuple[Array, str]:
    """With their origin."""
    if (given := hints.transition_energies) is not None:
        if len(given) != run.n:
            raise InputError(f"it has {run.n} transitions, but {len(given)} energies were given")
        return given, f"from {option('transition_energies')}"
    if hints.scissor is None and "BS_EH_ENERGIES" in run.stored:
        if not np.abs(energies := run.stored["BS_EH_ENERGIES"][: run.n]).max() < FILL_VALUE / 2:
            raise InputError(UNFINISHED)
        return energies, f"from the kernel's file; {option('scissor')} gives a later run's shift"
    lack = "it lacks the transition energies, as all files before Yambo 5.3 do. "
    lack = "" if "BS_EH_ENERGIES" in run.stored else lack
    lack += f"Give the energies with {option('transition_energies')}"
    try:
        table, crystal = run.at_zero_momentum()
    except InputError as error:
        raise InputError(f"{lack}. {option('scissor')} cannot build them, since {error}") from None
    if hints.scissor is None:
        raise InputError(
            f"{lack}, or build them from the other databases with the run's shift, by {option('scissor')}"
        )
    shift = format_energy(hints.scissor, "hartree", ".6g")
    return crystal.transition_energies(table) + hints.scissor, f"from ns.db1, with a scissor shift of {shift}"


def _basis(run: _Run, energies: Array, origin: str) -> Basis:
    table = coordinates = None
    with suppress(InputError):
        table = np.ascontiguousarray(table_columns(run.table())[[0, 1, 2, 4]].T)
        coordinates = run.crystal().coordinates
    return Basis(table, coordinates, energies.astype(float), origin)


def _converted(crystal: Crystal, table: Array, path: str) -> Array | None:
    return crystal.dipoles(Path(path), table)


def _add_optics(catalog: Catalog, run: _Run) -> None:
    """The energies need no dipoles, so what keeps them from being read is only noted."""
    try:
        run.header.require_known_response()
        table, crystal = run.at_zero_momentum()
        catalog.notes |= cell_notes(crystal.lattice, len(crystal.irreducible), run.header.sheet_axis)
        catalog.convert_dipoles = partial(_converted, crystal, table)
        path = locate(run.kernel, "ndb.dipoles")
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
    header = Header.read(_beside(kernel, "head"), orders["A"], "B" in blocks)
    run = _Run(kernel, orders["A"], stored, header)
    energies, origin = _transition_energies(run, hints)
    notes = {"unit": "hartree", "conventions": " ".join(["uncoupled", *header.conventions])}
    catalog = Catalog(notes=notes, in_order=True, basis=_basis(run, energies, origin))
    if not _beside(kernel, "head").is_file():
        catalog.remarks.append("no header lies beside it, so Lkind is taken to be bar, without a cut-off")
    for key, n in orders.items():
        fill = partial(_fill, path, _BLOCKS[key], energies if key == "A" else None)
        catalog.arrays[key] = Source(f"{name}:{key}", FORMAT, (n, n), dtype, fill, fortran_order=True)
    _add_optics(catalog, run)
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
                    raise InputError(UNFINISHED)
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
