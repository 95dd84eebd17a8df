"""Yambo's ndb.BS_PAR_Q1: the upper triangles of the kernel, in NetCDF-4, without the transition energies.

A block is one dataset of the shape (n, n, 2), with the two parts on the last axis. Or it is linearized: its
triangle is listed column by column, in datasets of the shape (entries, 2) that follow each other.

An independent antiresonant block is a third such triangle, that of −D. All of B is then stored.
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
from distpolar.io.tiles import Fetch, filled_part, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.symmetry import mirror_lower
from distpolar.units import format_energy
from distpolar.wording import option

FORMAT = "Yambo"

_BLOCKS = {"A": "BSE_RESONANT", "B": "BSE_COUPLING", "D": "BSE_ANTI-RESONANT"}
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


def _require_rectangle(coupling: Any, orders: dict[str, int]) -> None:
    """Raise `InputError` unless the dataset holds all of a B between blocks A and D of these orders."""
    if coupling.shape != (orders["D"], orders["A"], 2):
        raise InputError(
            f"its antiresonant block is independent, but its coupling of {format_shape(coupling.shape)} is "
            'not the whole of B; run Yambo with the default BSKIOmode, "2D_standard"'
        )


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
        blocks = {key: _datasets(file, block) for key, block in _BLOCKS.items()}
        if not blocks["A"]:
            raise InputError(
                "compressed kernels are not supported; give the ndb.BS_PAR_Q1 of a run without BSKCutOff"
            )
        orders = {key: _order(blocks[key]) for key in ("A", "D") if blocks[key]}
        if blocks["B"] and blocks["D"]:
            _require_rectangle(blocks["B"][0], orders)
            orders["B"] = orders["A"]
        elif blocks["B"]:
            orders["B"] = _order(blocks["B"])
        return _Contents(
            orders=orders,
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
        if len(table) not in (self.n, self.n + self.contents.orders.get("D", self.n)):
            raise InputError(f"the table has {len(table)} transitions, but the kernel has {self.n}")
        resonant = table[: self.n]
        if not np.abs(resonant).max() < _INDEX_LIMIT:
            raise InputError("its table of transitions is unfinished")
        return resonant

    @property
    def has_like_transitions(self) -> bool:
        """Whether any independent antiresonant block has the transitions of A, with their bands exchanged."""
        table = self.contents.table
        if "D" not in self.contents.orders:
            return True
        if table is None:
            return self.contents.orders["D"] == self.n
        return np.array_equal(table[: self.n, :3], table[self.n :, [0, 2, 1]])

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


def _antiresonant_energies(run: _Run, hints: Hints, resonant: Array) -> Array:
    """The transition energies of an independent D. Any that a user gives are those of both blocks."""
    stored = run.contents.energies
    if stored is not None and hints.scissor is None and hints.transition_energies is None:
        energies = -stored[run.n :]
        if len(energies) != run.contents.orders["D"] or not np.abs(energies).max() < UNWRITTEN:
            raise InputError(UNFINISHED)
        return energies
    if _momentum(run.kernel) != _ZERO_MOMENTUM or not run.has_like_transitions:
        raise InputError(
            "the energies of its antiresonant transitions are not those of the resonant ones, so they must "
            f"come from a kernel of Yambo 5.3 or later; {option('shift')} adds to both"
        )
    return resonant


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
    lattice = None
    with suppress(InputError):
        columns = table_columns(run.table())
        table = np.column_stack([columns.kpoint, columns.valence, columns.conduction, columns.valence_spin])
        crystal = run.crystal()
        coordinates = crystal.coordinates
        lattice = crystal.lattice
    return Basis(table, coordinates, energies.astype(float), origin, lattice)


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


def _dipoles_in(run: _Run, crystal: Crystal, table: Array, path: str | Path) -> Array | None:
    """The dipoles in an ndb.dipoles, or None if this is no such file."""
    dipoles = crystal.dipoles(Path(path), table)
    if dipoles is None or "D" not in run.contents.orders:
        return dipoles
    return np.hstack([dipoles, dipoles])


def _add_optics(catalog: Catalog, run: _Run) -> None:
    """Add the cell and the dipoles to the catalog.

    The energies need no dipoles, so what keeps those from being read is only noted.
    """
    try:
        run.header.require_known_response()
        run.require_zero_momentum()
        if not run.has_like_transitions:
            raise InputError("its antiresonant transitions are not those of the resonant block")
        table = run.table()
        crystal = run.crystal()
        catalog.notes |= cell_notes(crystal.lattice, crystal.kpoints, run.header.sheet_axis)
        catalog.convert_dipoles = partial(_dipoles_in, run, crystal, table)
        path = locate(run.kernel, "ndb.dipoles")
        dipoles = None if path is None else _dipoles_in(run, crystal, table, path)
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
    conventions = ["uncoupled", *header.conventions]
    if "D" in contents.orders:
        conventions += ["antiresonant"] if run.has_like_transitions else ["antiresonant", "unlike"]
    notes = {"unit": "hartree", "conventions": " ".join(conventions)}
    catalog = Catalog(notes=notes, in_order=True, basis=_basis(run, energies, origin))
    if not header_path.is_file():
        catalog.remarks.append("no header lies beside it, so Lkind is taken to be bar, without a cut-off")
    shapes = {key: (n, n) for key, n in contents.orders.items()}
    fills = {"A": partial(_fill_resonant, path, energies), "B": partial(_fill_coupling, path)}
    if "D" in contents.orders:
        fills["D"] = partial(_fill_antiresonant, path, _antiresonant_energies(run, hints, energies))
    if "D" in contents.orders and "B" in contents.orders:
        shapes["B"] = (run.n, contents.orders["D"])
        fills["B"] = partial(_read_block, path, _BLOCKS["B"], is_triangle=False)
    for key, shape in shapes.items():
        catalog.arrays[key] = Source(
            f"{name}:{key}", FORMAT, shape, contents.dtype, fills[key], fortran_order=True
        )
    catalog.yambo_database = partial(_eigenpair_database, run, energies)
    _add_optics(catalog, run)
    return catalog


def _fill_resonant(path: str, energies: Array, target: DistMatrix) -> None:
    """Read A: the Hermitian completion of the kernel, plus the transition energies. Collective."""
    _read_block(path, _BLOCKS["A"], target)
    a, rows = filled_part(target)
    # This also drops the imaginary part of the diagonal, as Yambo does.
    mirror_lower(a, conjugated=True)
    add_to_diagonal(a, energies[rows])


def _fill_antiresonant(path: str, energies: Array, target: DistMatrix) -> None:
    """Read D: the transition energies, less the Hermitian completion of the kernel. Collective."""
    _read_block(path, _BLOCKS["D"], target)
    d, rows = filled_part(target)
    mirror_lower(d, conjugated=True)
    d.local *= -1
    add_to_diagonal(d, energies[rows])


def _fill_coupling(path: str, target: DistMatrix) -> None:
    """Read B: the symmetric completion of the kernel. Collective."""
    _read_block(path, _BLOCKS["B"], target)
    b, _ = filled_part(target)
    mirror_lower(b, conjugated=False)


def _read_block(path: str, block: str, target: DistMatrix, *, is_triangle: bool = True) -> None:
    """Read the stored triangle of a block, or all of it, in tiles of whole chunks. Collective.

    `target` is the transposed view, so the file's columns are the rows of its lower triangle.
    """

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with open_for_entries(path) as file:
            yield partial(
                _read_tile if is_triangle else _read_whole_tile, _datasets(file, block), target.dtype
            )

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
    tile[in_triangle] = _written_numbers(parts)
    return tile


def _read_whole_tile(datasets: list[Any], dtype: np.dtype[Any], rows: slice, columns: slice) -> Array:
    return _written_numbers(datasets[0][rows, columns]).astype(dtype)


def _written_numbers(parts: Array) -> Array:
    """The complex numbers with these real and imaginary parts, of which none may be a fill value."""
    if np.abs(parts).max(initial=0) > UNWRITTEN:
        raise InputError(UNFINISHED)
    return as_numbers(parts, paired=True)


def _linearized_range(datasets: list[Any], start: int, stop: int) -> Array:
    """The entries from `start` up to `stop` of the list that the datasets form together."""
    pieces = []
    entries_before = 0
    for dataset in datasets:
        pieces.append(dataset[max(0, start - entries_before) : max(0, stop - entries_before)])
        entries_before += len(dataset)
    return np.concatenate(pieces)
