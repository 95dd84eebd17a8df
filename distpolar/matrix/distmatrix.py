"""The two-dimensional block-cyclic matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import (
    Array,
    Order,
    all_entries,
    as_matrix,
    copy_entries,
    floating_dtype,
    padded_zeros,
)
from distpolar.matrix.axis import Axis, default_block_size, tile_edge
from distpolar.matrix.dask_arrays import fill_from_chunks, require_dask_matrix, warn_if_gathered
from distpolar.matrix.descriptor import describe, described_layout
from distpolar.matrix.gather import gather_rows
from distpolar.runtime.grid import Grid
from distpolar.runtime.regions import Region

# Elementwise work goes in strips of about this many entries, which keeps temporaries in cache.
_STRIP_ENTRIES = 1 << 16


def _arithmetic() -> Any:
    """The module that implements the operators. It is imported late, since it is built on `DistMatrix`."""
    from distpolar.linalg import arithmetic

    return arithmetic


class DistMatrix:
    """A matrix distributed block-cyclically over a `Grid` in square blocks, as in ScaLAPACK.

    Build one with the class methods or with `load`. `a[i:j, k:l]` and `a.T` are views: they share `local`
    with `a` and move nothing. The operators `@`, `+`, `-`, `*` and `/`, and `conj`, `H` and `norm`, are
    collective, which means that every rank of the grid must take part. They return new matrices.

    Attributes
    ----------
    local : ndarray
        This rank's entries, in column-major order.
    row_indices, column_indices : ndarray
        The indices of those entries in the whole matrix.
    shape, dtype, grid, block_size
        The same on all ranks.

    Examples
    --------
    >>> import distpolar
    >>> a = distpolar.DistMatrix.from_function(lambda i, j: 1.0 * i - j, (2, 3), distpolar.Grid())
    >>> (a @ a.T).to_numpy()
    array([[5., 2.],
           [2., 2.]])
    """

    def __init__(self, grid: Grid, rows: Axis, columns: Axis, local: Array | Region) -> None:
        self.grid = grid
        self.rows = rows
        self.columns = columns
        # `region` is the local array as tasks name it. Views share its storage, so their overlaps become
        # dependencies. Most views only name regions, so their arrays are sliced on demand.
        self._local: Array | None
        if isinstance(local, Region):
            self.region = local
            self._local = None
        else:
            self.region = Region.of(local, tile_edge(rows, columns))
            self._local = local

    @property
    def local(self) -> Array:
        if self._local is None:
            self._local = self.region.array
        return self._local

    @local.setter
    def local(self, array: Array) -> None:
        if array is not self._local:
            self._local = array
            self.region = Region.of(array, tile_edge(self.rows, self.columns))

    @classmethod
    def zeros(
        cls, shape: tuple[int, int], grid: Grid, dtype: DTypeLike = np.float64, block_size: int | None = None
    ) -> DistMatrix:
        """Make a matrix of zeros, whose `local` you may then fill.

        Parameters
        ----------
        shape : tuple of int
            That of the whole matrix.
        grid : Grid
            All of its ranks must make the call.
        dtype : data-type
            float32, float64, complex64 or complex128.
        block_size : int, optional
            By default, it follows from the order and the grid.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If the shape or the block size is not valid.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.zeros((5, 3), Grid()).norm()
        0.0
        """
        if block_size is None:
            block_size = default_block_size(min(shape), grid.shape, dtype)
        if not isinstance(block_size, Integral) or block_size < 1:
            raise InputError(f"the block size must be a positive integer, not {block_size!r}")
        if min(shape) < 0:
            raise InputError(f"a matrix cannot have the shape {shape}")
        rows = Axis(int(shape[0]), int(block_size), grid.process_column)
        columns = Axis(int(shape[1]), int(block_size), grid.process_row)
        local = np.zeros((rows.count, columns.count), floating_dtype(dtype), order="F")
        return cls(grid, rows, columns, local)

    @classmethod
    def from_numpy(cls, array: ArrayLike, grid: Grid, block_size: int | None = None) -> DistMatrix:
        """Distribute an array that every rank holds.

        Parameters
        ----------
        array : array_like
            Of a memory map, a rank reads only its own entries.
        grid : Grid
            All of its ranks must make the call.
        block_size : int, optional
            By default, it follows from the order and the grid.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If it is not a matrix of numbers, or the ranks disagree on its shape or type.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.from_numpy([[3, 4]], Grid()).norm()
        5.0
        """
        with grid.everyone.agreement():
            warn_if_gathered(array, grid.everyone)
            whole = as_matrix(array)
            matrix = cls.zeros((whole.shape[0], whole.shape[1]), grid, whole.dtype, block_size)
            own_entries = (matrix.row_indices, matrix.column_indices)
            copy_entries(matrix.local, all_entries(matrix.local), whole, own_entries)
        matrix.require_same_everywhere()
        return matrix

    @classmethod
    def from_function(
        cls,
        entries: Callable[[Array, Array], ArrayLike],
        shape: tuple[int, int],
        grid: Grid,
        dtype: DTypeLike = np.float64,
        block_size: int | None = None,
    ) -> DistMatrix:
        """Compute each entry on the rank that holds it.

        Parameters
        ----------
        entries : callable
            `entries(i, j)` gets a column of row indices and a row of column indices, strip by strip.
        shape : tuple of int
            That of the whole matrix.
        grid : Grid
            All of its ranks must make the call.
        dtype : data-type
            float32, float64, complex64 or complex128.
        block_size : int, optional
            By default, it follows from the order and the grid.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If the entries are complex but the dtype is real.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.from_function(lambda i, j: i == j, (4, 4), Grid()).norm()
        2.0
        """
        with grid.everyone.agreement():
            matrix = cls.zeros(shape, grid, dtype, block_size)
            for strip, i, j in matrix.strips():
                values = np.asarray(entries(i, j))
                if values.dtype.kind == "c" and matrix.dtype.kind != "c":
                    raise InputError(f"the function returns complex entries, but the dtype is {matrix.dtype}")
                strip[...] = values
        matrix.require_same_everywhere()
        return matrix

    @classmethod
    def from_dask(cls, array: Any, grid: Grid, block_size: int | None = None) -> DistMatrix:
        """Evaluate a dask array that every rank has built alike.

        Each rank computes, in its own process, only the chunks that overlap its local array, and keeps none
        of them. A chunk is computed whole by every rank that it overlaps. The chunks of an array that was
        persisted on a `distributed` cluster are fetched through its client.

        Parameters
        ----------
        array : dask.array.Array
            Chunks that coincide with the blocks avoid duplicate work.
        grid : Grid
            All of its ranks must make the call.
        block_size : int, optional
            By default, it follows from the order and the grid.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If it is not a dask array with two axes of known length.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> import dask.array
        >>> DistMatrix.from_dask(dask.array.ones((6, 6), chunks=3), Grid()).norm()
        6.0
        """
        with grid.everyone.agreement():
            require_dask_matrix(array)
            matrix = cls.zeros(array.shape, grid, array.dtype, block_size)
            with grid.threads():
                fill_from_chunks(matrix.local, matrix.rows, matrix.columns, array)
        matrix.require_same_everywhere()
        return matrix

    @classmethod
    def from_scalapack(cls, local: Any, descriptor: ArrayLike, grid: Grid) -> DistMatrix:
        """View a ScaLAPACK matrix with square blocks, without a copy.

        Results computed from the view have layouts of their own; ask for their `descriptor`.

        Parameters
        ----------
        local : ndarray
            This rank's local array, column-major or flat.
        descriptor : array_like
            Its nine integers. The context is not read.
        grid : Grid
            It must arrange the ranks as the BLACS grid does: with order "C" for row-major, and "F" otherwise.

        Returns
        -------
        DistMatrix

        Raises
        ------
        InputError
            If the descriptor does not fit the array or the grid.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> import numpy as np
        >>> DistMatrix.from_scalapack(np.ones(4), [1, 0, 2, 2, 2, 2, 0, 0, 2], Grid.alone()).shape
        (2, 2)
        """
        with grid.everyone.agreement():
            rows, columns, view = described_layout(local, descriptor, grid)
            matrix = cls(grid, rows, columns, view)
        matrix.require_same_everywhere()
        return matrix

    def descriptor(self, context: int) -> Array:
        """Describe `local` to ScaLAPACK.

        Parameters
        ----------
        context : int
            That of a BLACS grid which arranges the ranks as `grid` does.

        Returns
        -------
        ndarray
            The nine C integers of an array descriptor.

        Raises
        ------
        InputError
            If ScaLAPACK cannot address this view, as with a transposed one.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.zeros((5, 3), Grid.alone(), block_size=2).descriptor(0).tolist()
        [1, 0, 5, 3, 2, 2, 0, 0, 5]
        """
        if self.order != "F":
            raise InputError("a transposed view has no descriptor; use that of the matrix itself")
        return describe(self.rows, self.columns, self.local, context)

    def to_numpy(self) -> Array:
        """Gather the whole matrix on every rank, which must all make the call and have the memory for it.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.from_numpy([[1, 2], [3, 4]], Grid())[1:, :].to_numpy()
        array([[3., 4.]])
        """
        # First each rank gets all columns of its own rows, and then all rows.
        own_rows = gather_rows(self.local.T, self.columns, wanted=None, order=self.T.order).T
        whole = gather_rows(own_rows, self.rows, wanted=None, order=self.order)
        return np.array(whole, order="F")

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.region.storage.array.dtype

    @property
    def block_size(self) -> int:
        return self.rows.block

    @property
    def row_indices(self) -> Array:
        return self.rows.indices

    @property
    def column_indices(self) -> Array:
        return self.columns.indices

    @property
    def order(self) -> Order:
        """The memory order of `local`: row-major only in a transposed view."""
        return "F" if self.rows.team is self.grid.process_column else "C"

    @property
    def T(self) -> DistMatrix:
        """The transpose, as a view."""
        return DistMatrix(self.grid, self.columns, self.rows, self.region.T)

    @overload
    def __getitem__(self, key: tuple[slice, slice]) -> DistMatrix: ...
    @overload
    def __getitem__(self, key: int | slice | tuple[int, int | slice] | tuple[slice, int]) -> Any: ...
    def __getitem__(self, key: Any) -> Any:
        match key:
            case (slice() as rows, slice() as columns):
                region = self.region[self.rows.local(rows), self.columns.local(columns)]
                return DistMatrix(self.grid, self.rows[rows], self.columns[columns], region)
        return _arithmetic().indexed(self, key)

    # Without these, Python and NumPy would gather the matrix row by row.
    __iter__ = None
    __array_ufunc__ = None

    def __matmul__(self, other: DistMatrix | ArrayLike) -> Any:
        return _arithmetic().product(self, other)

    def __rmatmul__(self, other: ArrayLike) -> Any:
        return _arithmetic().product(self.T, np.transpose(other)).T

    def __add__(self, other: DistMatrix) -> DistMatrix:
        return _arithmetic().add(self, other, 1)

    def __sub__(self, other: DistMatrix) -> DistMatrix:
        return _arithmetic().add(self, other, -1)

    def __mul__(self, factor: complex) -> DistMatrix:
        return _arithmetic().scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> DistMatrix:
        return _arithmetic().scaled(self, divisor, np.divide)

    def __neg__(self) -> DistMatrix:
        return self * -1

    def conj(self) -> DistMatrix:
        """The complex conjugate, as a new matrix."""
        return _arithmetic().conjugate(self)

    @property
    def H(self) -> DistMatrix:
        """The conjugate transpose, as a new matrix."""
        return self.T.conj()

    def norm(self, ord: str | float | None = None) -> float:
        """Compute a norm. Every rank of the grid must make the call.

        Parameters
        ----------
        ord : {None, "fro", 1, inf}
            The Frobenius norm by default. 1 and inf give the largest sum of moduli in a column and in a row.

        Returns
        -------
        float

        Raises
        ------
        InputError
            For any other norm.

        Examples
        --------
        >>> from distpolar import DistMatrix, Grid
        >>> DistMatrix.from_numpy([[3, -4]], Grid()).norm(1)
        4.0
        """
        return _arithmetic().norm(self, ord)

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"DistMatrix({rows}x{columns}, {self.dtype}, blocks of {self.block_size}, {self.grid})"

    def __array__(self, *_: object, **__: object) -> Array:
        raise TypeError("a DistMatrix is not gathered implicitly; call to_numpy() on every rank")

    def copy(self) -> DistMatrix:
        """A copy with the same distribution."""
        return DistMatrix(self.grid, self.rows, self.columns, np.array(self.local, order=self.order))

    def zeros_like(self, dtype: DTypeLike | None = None) -> DistMatrix:
        """Zeros with the same distribution."""
        if dtype is None:
            dtype = self.dtype
        local = np.zeros(self.local.shape, dtype, order=self.order)
        return DistMatrix(self.grid, self.rows, self.columns, local)

    def new(self, rows: int, columns: int) -> DistMatrix:
        """Zeros of another shape, with this grid, dtype and block size, and a padded leading dimension."""
        row_axis = Axis(int(rows), self.block_size, self.grid.process_column)
        column_axis = Axis(int(columns), self.block_size, self.grid.process_row)
        local = padded_zeros((row_axis.count, column_axis.count), self.dtype)
        return DistMatrix(self.grid, row_axis, column_axis, local)

    def owner(self, row: int, column: int) -> int:
        """The rank of the grid that holds this entry."""
        ranks = self.grid.ranks if self.order == "F" else self.grid.ranks.T
        return int(ranks[self.rows.owner(row), self.columns.owner(column)])

    def matches(self, other: DistMatrix) -> bool:
        """Whether both matrices keep each entry on the same rank, so that `local` arrays can be combined."""
        return self.rows.matches(other.rows) and self.columns.matches(other.columns)

    def strip_spans(self, entries: int | None = None) -> Iterator[slice]:
        """Ranges of local columns that are small enough for temporaries, or hold about so many `entries`."""
        if not self.rows.count:
            return iter(())
        width = max(1, (entries or _STRIP_ENTRIES) // self.rows.count)
        return (slice(start, start + width) for start in range(0, self.columns.count, width))

    def strips(self) -> Iterator[tuple[Array, Array, Array]]:
        """Views of `local`, each with its row indices as a column and its column indices as a row."""
        for span in self.strip_spans():
            yield self.local[:, span], self.row_indices[:, None], self.column_indices[None, span]

    def require_same_everywhere(self) -> None:
        """Raise unless all ranks describe the same matrix."""
        layout = [*self.shape, self.block_size, self.dtype.num, self.rows.offset, self.columns.offset]
        if not self.grid.everyone.same_everywhere(layout):
            raise InputError("the ranks disagree on the matrix's shape, dtype, block size or first owner")
