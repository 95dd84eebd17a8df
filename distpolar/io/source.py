"""Arrays in files that have been found but not yet read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import DistpolarError, InputError
from distpolar.excitonic.transitions import Basis
from distpolar.kernels.arrays import Array, Order, floating_dtype
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import permute_rows
from distpolar.runtime.grid import Grid
from distpolar.wording import option

# The version of the layout of results, reports and traces. Files of a later version are refused.
FORMAT_VERSION = 1

# What a file may say of its matrices, in attributes or as small arrays.
NOTES = ("unit", "broadening", "volume", "kpoints", "height", "conventions")

# Signatures and dipoles are held whole by every rank.
LARGEST_SMALL_ARRAY = 1 << 24
# Up to this many entries, the size of a sparse or chunked array is accepted however little is stored.
LARGEST_UNCHECKED_SIZE = 1 << 22
# A header that claims more entries is taken to be damaged, since no machine could hold them.
_MOST_ENTRIES = 1 << 48
# Deflate cannot shrink data by more than this factor.
DEFLATE_RATIO = 1032
# A message quotes at most this many characters of a library's own.
_LONGEST_CAUSE = 300


def cause_of(error: BaseException) -> str:
    """One line that says what went wrong."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    first_line = text.strip().partition("\n")[0]
    return first_line[:_LONGEST_CAUSE] or type(error).__name__


@contextmanager
def decoding() -> Iterator[None]:
    """Turn a decoder's exceptions into `InputError`, since a damaged file can cause any type of them."""
    try:
        yield
    except DistpolarError:
        raise
    except MemoryError as error:
        raise InputError(f"there is not enough memory to read it ({cause_of(error)})") from error
    except Exception as error:
        # A missing library or an error of the operating system says nothing of the file's content.
        is_external = isinstance(error, ImportError) or getattr(error, "errno", None)
        state = "it cannot be read" if is_external else "it is damaged or truncated"
        raise InputError(f"{state} ({cause_of(error)})") from error


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def format_shape(shape: tuple[int, ...]) -> str:
    if not shape:
        return "a scalar"
    return " × ".join(map(str, shape))


def require_capacity(needed: int, available: int, shape: tuple[int, ...], unit: str = "bytes") -> None:
    """Refuse an array of this shape if it needs more than the file can hold, before memory is allocated."""
    if needed > available:
        raise InputError(
            f"it is truncated or its header is wrong: {format_shape(shape)} entries need {needed} {unit}, "
            f"but it can hold only {max(available, 0)}"
        )


def require_populated(shape: tuple[int, ...], stored: int) -> None:
    """Refuse a large sparse matrix with far fewer entries than rows or columns: its header is suspect."""
    if math.prod(shape) > LARGEST_UNCHECKED_SIZE and 2 * stored < max(shape):
        raise InputError(
            f"its header claims the absurd size {format_shape(shape)} for {stored} stored entries"
        )


@dataclass(frozen=True)
class Source:
    """A stored array, seen as a matrix. The first half of its `dimensions` index the rows.

    `fill` is collective, and writes the entries into a zero matrix, or into its transposed view if the array
    is stored in `fortran_order`. If it is `paired`, a last axis of length 2 was taken for the two parts of
    complex entries.
    """

    name: str
    format: str
    dimensions: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Callable[[DistMatrix], None] = field(repr=False)
    fortran_order: bool = False
    paired: bool = False

    def __post_init__(self) -> None:
        # An empty axis must not hide the size of the others.
        sides = [side or 1 for side in self.dimensions]
        if min(sides, default=1) < 0 or math.prod(sides) > _MOST_ENTRIES:
            raise InputError(f"its header claims the absurd size {format_shape(self.dimensions)}")

    @property
    def _axes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The dimensions that index the rows, and those that index the columns. A vector is a column."""
        half = max(1, len(self.dimensions) // 2)
        return self.dimensions[:half], self.dimensions[half:]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self._axes
        return math.prod(rows), math.prod(columns)

    def transposed(self) -> "Source":
        """The same data with the axes in reverse order."""
        if len(self.dimensions) < 2:
            return self
        return replace(self, dimensions=self.dimensions[::-1], fortran_order=not self.fortran_order)

    def stored_places(self) -> Array:
        """The place of each row in the file, which differs for rows of several indices in Fortran order."""
        return _places(self._axes[0], "F" if self.fortran_order else "C")

    def read(self, grid: Grid, block_size: int | None = None, dtype: DTypeLike | None = None) -> DistMatrix:
        """Read the entries as they are stored, into a new matrix. Collective."""
        with naming(self.name):
            matrix_dtype = self.dtype if dtype is None else floating_dtype(dtype)
            return self._read(grid, block_size, matrix_dtype)

    def _read(self, grid: Grid, block_size: int | None, dtype: np.dtype[Any]) -> DistMatrix:
        if self.dtype.kind == "c" and dtype.kind != "c":
            raise InputError(f"its entries are complex, so they cannot be read as {dtype}")
        with grid.everyone.agreement(), decoding():
            matrix = DistMatrix.zeros(self.shape, grid, dtype, block_size)
        if min(self.shape) == 0:
            return matrix
        # The caller checks for entries that are NaN or infinite, or that overflow in the conversion.
        with np.errstate(all="ignore"):
            self.fill(matrix.T if self.fortran_order else matrix)
        if self.fortran_order:
            row_dimensions, column_dimensions = self._axes
            _put_rows_in_c_order(matrix, row_dimensions)
            _put_rows_in_c_order(matrix.T, column_dimensions)
        return matrix

    def read_small(self) -> Array:
        """The whole array in its own dimensions, read by the calling process alone."""
        rows, columns = self.shape
        # An array without entries may still have one long side.
        if max(rows * columns, rows, columns) > LARGEST_SMALL_ARRAY:
            raise InputError(
                f"{self.name}: {format_shape(self.dimensions)} is too large for a signature or for dipoles, "
                f"which may have {LARGEST_SMALL_ARRAY} entries"
            )
        matrix = self.read(Grid.alone())
        return np.ascontiguousarray(matrix.local).reshape(self.dimensions)


def _places(dimensions: tuple[int, ...], order: Order) -> Array:
    """The places of indices that are stored in this order, when the last runs fastest."""
    return np.arange(math.prod(dimensions)).reshape(dimensions, order=order).ravel()


def _put_rows_in_c_order(matrix: DistMatrix, dimensions: tuple[int, ...]) -> None:
    """Reorder rows that stand for several indices, so that the last runs fastest instead of the first."""
    if len(dimensions) > 1:
        permute_rows(matrix, _places(dimensions, "F"))


def require_shape(source: Source, shape: tuple[int, int]) -> None:
    """Raise `InputError` if the file states another shape than the user gave."""
    if source.shape != shape:
        raise InputError(
            f"{source.name}: it says that it is {format_shape(source.shape)}, not {format_shape(shape)}"
        )


def _fill_from(values: Array, target: DistMatrix) -> None:
    target.local[...] = values[np.ix_(target.row_indices, target.column_indices)]


def small_source(name: str, kind: str, values: Array) -> Source:
    """A source that holds its values in memory, for a few vectors that a reader has computed."""
    return Source(name, kind, values.shape, values.dtype, partial(_fill_from, values))


@dataclass(frozen=True)
class Hints:
    """What the user says of a file, beside its name.

    `transposed` reverses the axes. `shape` is that of the matrix, for a file that does not state one.
    `vectors` says that the file holds a signature or dipoles, so that its columns need not form a matrix.
    `dipoles` says that it holds the latter, so that a header may name their directions.
    `scissor` and `transition_energies`, in Hartree, complete a Yambo kernel. GPAW's dipoles depend on
    `kpoints`.
    """

    transposed: bool = False
    shape: tuple[int, int] | None = None
    vectors: bool = False
    dipoles: bool = False
    scissor: float | None = None
    transition_energies: Array | None = None
    kpoints: int | None = None

    @property
    def stored_shape(self) -> tuple[int, int] | None:
        """The given shape, as the file has it before any transposition."""
        if self.shape and self.transposed:
            return self.shape[1], self.shape[0]
        return self.shape

    def shape_flag(self, stored: tuple[int, int]) -> str:
        """The option that asks for this stored shape."""
        return option("shape", stored[::-1] if self.transposed else stored)


@dataclass
class Catalog:
    """What a file holds, by name. The only array of a file without names is called A."""

    arrays: dict[str, Source] = field(default_factory=dict)
    # Strings, and numbers that are not stored as arrays.
    notes: dict[str, Any] = field(default_factory=dict)
    # The names that are not usable arrays, each with the reason.
    refused: dict[str, str] = field(default_factory=dict)
    # Whether the shapes were worked out from the content, so that `Hints.shape` applies.
    shapeless: bool = False
    # How the file was read, where that is not obvious; and which other readings are possible.
    remarks: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    # Whether a table was read as something other than the matrix that it shows, without being asked to.
    is_inferred: bool = False
    # Whether a header names the columns as the directions of dipoles.
    names_directions: bool = False
    # "A" or "B", if the file says that it is one block of a Hamiltonian.
    block: str | None = None
    # For a file that stores one triangle of a block, which may be A or B: the source that reads it as B,
    # and the mean modulus of its diagonal.
    as_b: Source | None = None
    diagonal_size: float | None = None
    # Whether the arrays have their axes in the right order although a Fortran program wrote them.
    in_order: bool = False
    # Turns a file of the same code into dipoles, or gives None for any other file.
    convert_dipoles: Callable[[str], Array | None] | None = None
    # For Yambo's kernel: reads the `EigenpairDatabase` that belongs to it.
    yambo_database: Callable[[], Any] | None = None
    # What a code's file says of its transitions. Other files have that among their arrays.
    basis: Basis | None = None

    @contextmanager
    def entry(self, key: str) -> Iterator[None]:
        """Record an error in scanning `key` under `refused`, to be raised only if that array is asked for."""
        try:
            with decoding():
                yield
        except InputError as error:
            self.refused[key] = str(error)


def require_known_version(version: object) -> None:
    """Raise `InputError` unless this release reads that format version."""
    if not isinstance(version, int | float) or not version <= FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, but this distpolar reads version {FORMAT_VERSION}; "
            "upgrade distpolar"
        )
