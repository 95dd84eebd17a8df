"""Yambo's ndb.BS_PAR_Q1: the upper triangles of the kernel, in NetCDF-4, without the transition energies.

A block is one dataset of the shape (n, n, 2), with the two parts on the last axis. Or it is linearized: its
triangle is listed column by column, in datasets of the shape (entries, 2) that follow each other.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.cell import cell_notes
from distpolar.excitonic.transitions import Basis
from distpolar.io.codes.yambo_databases import UNWRITTEN, Crystal, locate, read_variables, table_columns
from distpolar.io.codes.yambo_eigenpairs import EigenpairDatabase, shared_header
from distpolar.io.codes.yambo_header import UNFINISHED, Header
from distpolar.io.formats.hdf5_file import open_for_entries, open_for_headers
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
# The number in a kernel's name is that of its momentum. The first momentum is zero.
_ZERO_MOMENTUM = 1
# The table of transitions holds 32-bit integers. Anything larger is a fill value.
_INDEX_LIMIT = 2**31
# In Hartree. Rounding to single precision changes a transition energy by less than this.
_SMALLEST_CORRECTION = 1e-5


def is_yambo(catalog: Catalog) -> bool:
    """Whether this is the catalog of an HDF5 file with Yambo's kernel."""
    return any(key.startswith(_BLOCKS["A"]) for key in catalog.arrays | catalog.refused)


def kernel_in(folder: str) -> str | None:
    """The name of the kernel at zero momentum, or else of the only one."""
    paths = Path(folder).glob("ndb.BS_PAR_Q*")
    names = sorted(path.name for path in paths if re.fullmatch(r"ndb\.BS_PAR_Q\d+", path.name))
    if len(names) > 1 and names[0] != "ndb.BS_PAR_Q1":
        raise InputError(f"it holds the kernels of several momenta; name one of {', '.join(names)}")
    return names[0] if names else None


def _datasets(file: Any, block: str) -> list[Any]:
    """The square dataset of a block, or the datasets of its linearized triangle. There may be none."""
    if block in file:
        return [file[block]]
    datasets: list[Any] = []
    while True:
        key = f"{block}_LINEARIZED{len(datasets) + 1}"
        if key not in file:
            return datasets
        datasets.append(file[key])


def _triangle_entries(columns: int) -> int:
    """The number of entries in the first columns of an upper triangle."""
    return columns * (columns + 1) // 2


def _order(datasets: list[Any]) -> int:
    """The order of the block that these datasets hold."""
    shape = datasets[0].shape
    length = sum(len(dataset) for dataset in datasets)
    if len(shape) == 3:
        n = shape[0]
        fits = shape == (n, n, 2)
    else:
        n = math.isqrt(2 * length)
        fits = shape[1:] == (2,) and length == _triangle_entries(n)
    if not fits:
        name = datasets[0].name.removeprefix("/")
        raise InputError(f"its {name} of {format_shape(shape)} is neither a square nor a triangle")
    return n


def _momentum(kernel: Path) -> int:
    """The number of the kernel's momentum. One that has been renamed is taken to be at zero momentum."""
    match = re.search(r"BS_PAR_Q(\d+)", kernel.name)
    return int(match[1]) if match else _ZERO_MOMENTUM


def _beside(kernel: Path, kind: str) -> Path:
    """The path of the header (`head`) or of the eigenpairs (`diago`) of the same momentum."""
    return kernel.with_name(f"ndb.BS_{kind}_Q{_momentum(kernel)}")


class _Contents(NamedTuple):
    """What the kernel's own file holds. The energies and the table are there from Yambo 5.3 on."""

    orders: dict[str, int]
    dtype: np.dtype[Any]
    energies: Array | None
    table: Array | None


def _read_contents(path: str) -> _Contents:
    with open_for_headers(path) as file:
        if any(key.startswith("BSE_ANTI-RESONANT") for key in file):
            raise InputError(
                "its antiresonant block is independent (BSE_ANTI-RESONANT), so H is not "
                "[[A, B], [−conj B, −conj A]]"
            )
        blocks = {key: _datasets(file, block) for key, block in _BLOCKS.items()}
        if not blocks["A"]:
            raise InputError(
                "compressed kernels are not supported; give the ndb.BS_PAR_Q1 of a run without BSKCutOff"
            )
        return _Contents(
            orders={key: _order(datasets) for key, datasets in blocks.items() if datasets},
            dtype=np.result_type(blocks["A"][0].dtype, np.complex64),
            energies=file["BS_EH_ENERGIES"][...] if "BS_EH_ENERGIES" in file else None,
            table=file["BS_TABLE"][...] if "BS_TABLE" in file else None,
        )


class _Run(NamedTuple):
    """A kernel and the databases around it. Its methods raise `InputError` with what is missing."""

    kernel: Path
    contents: _Contents
    header: Header

    @property
    def n(self) -> int:
        return self.contents.orders["A"]

    def table(self) -> Array:
        """Yambo's table of the n resonant transitions, from the kernel's file or that of the eigenpairs."""
        table = self.contents.table
        eigenpairs = _beside(self.kernel, "diago")
        if table is None and eigenpairs.is_file():
            variables = read_variables(eigenpairs, "BS_TABLE")
            if "BS_TABLE" in variables:
                table = variables["BS_TABLE"].T
        if table is None:
            raise InputError(f"the table of transitions in {eigenpairs.name} beside it could not be found")
        # With coupling, the antiresonant transitions may follow.
        if len(table) not in (self.n, 2 * self.n):
            raise InputError(f"the table has {len(table)} transitions, but the kernel has {self.n}")
        resonant = table[: self.n]
        if not np.abs(resonant).max() < _INDEX_LIMIT:
            raise InputError("its table of transitions is unfinished")
        return resonant

    def crystal(self) -> Crystal:
        path = locate(self.kernel, "ns.db1")
        if path is None:
            raise InputError("SAVE/ns.db1 could not be found")
        crystal = Crystal.read(path)
        self.header.require_same_crystal(crystal)
        return crystal

    def require_zero_momentum(self) -> None:
        if _momentum(self.kernel) != _ZERO_MOMENTUM:
            raise InputError(
                "its momentum is finite, and Yambo stores the matrix elements of zero momentum only"
            )


def _transition_energies(run: _Run, hints: Hints) -> tuple[Array, str]:
    """The transition energies, and the words that say where they come from."""
    if hints.transition_energies is not None:
        count = len(hints.transition_energies)
        if count != run.n:
            raise InputError(f"it has {run.n} transitions, but {count} energies were given")
        return hints.transition_energies, f"from {option('transition_energies')}"
    if hints.scissor is None and run.contents.energies is not None:
        energies = run.contents.energies[: run.n]
        if not np.abs(energies).max() < UNWRITTEN:
            raise InputError(UNFINISHED)
        return energies, f"from the kernel's file; {option('scissor')} gives a later run's shift"
    return _shifted_band_differences(run, hints.scissor)


def _shifted_band_differences(run: _Run, scissor: float | None) -> tuple[Array, str]:
    """The transition energies from ns.db1 and a scissor shift, and the words that say so.

    If either is missing, the error says which options would give the energies.
    """
    advice = f"Give the energies with {option('transition_energies')}"
    if run.contents.energies is None:
        advice = f"it lacks the transition energies, as all files before Yambo 5.3 do. {advice}"
    try:
        run.require_zero_momentum()
        table = run.table()
        crystal = run.crystal()
    except InputError as error:
        raise InputError(f"{advice}. {option('scissor')} cannot build them, since {error}") from None
    if scissor is None:
        raise InputError(
            f"{advice}, or build them from the other databases with the run's shift, by {option('scissor')}"
        )
    shift = format_energy(scissor, "hartree", ".6g")
    return crystal.transition_energies(table) + scissor, f"from ns.db1, with a scissor shift of {shift}"


def _basis(run: _Run, energies: Array, origin: str) -> Basis:
    """The transitions, with their bands and k-points as far as the databases give them."""
    table = None
    coordinates = None
    with suppress(InputError):
        columns = table_columns(run.table())
        table = np.column_stack([columns.kpoint, columns.valence, columns.conduction, columns.valence_spin])
        coordinates = run.crystal().coordinates
    return Basis(table, coordinates, energies.astype(float), origin)


def _are_corrected(run: _Run, energies: Array) -> bool:
    """Whether the transition energies are known to differ from those of the ground state."""
    try:
        run.require_zero_momentum()
        uncorrected = run.crystal().transition_energies(run.table())
    except InputError:
        return False
    return bool(np.abs(energies - uncorrected).max() > _SMALLEST_CORRECTION)


def _eigenpair_database(run: _Run, energies: Array) -> EigenpairDatabase:
    return EigenpairDatabase(
        name=_beside(run.kernel, "diago").name,
        header=shared_header(_beside(run.kernel, "head"), is_corrected=_are_corrected(run, energies)),
        table=np.column_stack(table_columns(run.table())) + 1,
        is_coupled="B" in run.contents.orders,
        has_zero_momentum=_momentum(run.kernel) == _ZERO_MOMENTUM,
    )


def _dipoles_in(crystal: Crystal, table: Array, path: str) -> Array | None:
    return crystal.dipoles(Path(path), table)


def _add_optics(catalog: Catalog, run: _Run) -> None:
    """Add the cell and the dipoles to the catalog.

    The energies need no dipoles, so what keeps those from being read is only noted.
    """
    try:
        run.header.require_known_response()
        run.require_zero_momentum()
        table = run.table()
        crystal = run.crystal()
        catalog.notes |= cell_notes(crystal.lattice, crystal.kpoints, run.header.sheet_axis)
        catalog.convert_dipoles = partial(_dipoles_in, crystal, table)
        path = locate(run.kernel, "ndb.dipoles")
        dipoles = None if path is None else crystal.dipoles(path, table)
        if dipoles is None:
            raise InputError("no ndb.dipoles with DIP_iR lies beside it or in SAVE")
        catalog.arrays["dipole"] = small_source(str(path), FORMAT, dipoles)
    except InputError as error:
        catalog.notes["no dipoles"] = str(error)


def scan_yambo(path: str, name: str, hints: Hints) -> Catalog:
    contents = _read_contents(path)
    # The user's name may be a link to the kernel, which lies among links to the other databases, or alone.
    named_path = Path(name).absolute()
    kernel = named_path if locate(named_path, "ns.db1") else Path(path)
    header_path = _beside(kernel, "head")
    header = Header.read(header_path, contents.orders["A"], coupled="B" in contents.orders)
    run = _Run(kernel, contents, header)
    energies, origin = _transition_energies(run, hints)
    notes = {"unit": "hartree", "conventions": " ".join(["uncoupled", *header.conventions])}
    catalog = Catalog(notes=notes, in_order=True, basis=_basis(run, energies, origin))
    if not header_path.is_file():
        catalog.remarks.append("no header lies beside it, so Lkind is taken to be bar, without a cut-off")
    fills = {"A": partial(_fill_resonant, path, energies), "B": partial(_fill_coupling, path)}
    for key, n in contents.orders.items():
        catalog.arrays[key] = Source(
            f"{name}:{key}", FORMAT, (n, n), contents.dtype, fills[key], fortran_order=True
        )
    catalog.yambo_database = partial(_eigenpair_database, run, energies)
    _add_optics(catalog, run)
    return catalog


def _fill_resonant(path: str, energies: Array, target: DistMatrix) -> None:
    """Read A: the Hermitian completion of the kernel, plus the transition energies. Collective."""
    _read_triangle(path, _BLOCKS["A"], target)
    # This also drops the imaginary part of the diagonal, as Yambo does.
    mirror_lower(target, conjugated=True)
    add_to_diagonal(target, energies)


def _fill_coupling(path: str, target: DistMatrix) -> None:
    """Read B: the symmetric completion of the kernel. Collective."""
    _read_triangle(path, _BLOCKS["B"], target)
    mirror_lower(target, conjugated=False)


def _read_triangle(path: str, block: str, target: DistMatrix) -> None:
    """Read the stored triangle of a block, in tiles of whole chunks. Collective.

    `target` is the transposed view, so the file's columns are the rows of its lower triangle.
    """

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with open_for_entries(path) as file:
            yield partial(_read_tile, _datasets(file, block), target.dtype)

    chunk = target.grid.everyone.on_root(partial(_chunk_shape, path, block))
    read_tiles(target, opener, chunk)


def _chunk_shape(path: str, block: str) -> tuple[int, int] | None:
    """The rows and columns of a chunk, or None unless the block is square and chunked."""
    with decoding(), open_for_entries(path) as file:
        if block in file and file[block].chunks:
            return file[block].chunks[:2]
    return None


def _read_tile(datasets: list[Any], dtype: np.dtype[Any], rows: slice, columns: slice) -> Array:
    """A tile of the lower triangle, with zeros above the diagonal."""
    in_triangle = np.arange(rows.start, rows.stop)[:, None] >= np.arange(columns.start, columns.stop)
    tile = np.zeros(in_triangle.shape, dtype)
    is_linearized = datasets[0].ndim == 2
    if is_linearized:
        # The tile then has whole rows, which follow each other in the list.
        parts = _linearized_range(datasets, _triangle_entries(rows.start), _triangle_entries(rows.stop))
    elif in_triangle.any():
        parts = datasets[0][rows, columns][in_triangle]
    else:
        return tile
    if np.abs(parts).max(initial=0) > UNWRITTEN:
        raise InputError(UNFINISHED)
    tile[in_triangle] = as_numbers(parts, paired=True)
    return tile


def _linearized_range(datasets: list[Any], start: int, stop: int) -> Array:
    """The entries from `start` up to `stop` of the list that the datasets form together."""
    pieces = []
    entries_before = 0
    for dataset in datasets:
        pieces.append(dataset[max(0, start - entries_before) : max(0, stop - entries_before)])
        entries_before += len(dataset)
    return np.concatenate(pieces)
