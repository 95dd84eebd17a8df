"""Views of a host's memory, without copies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.matrix.descriptor import DESCRIPTOR_LENGTH, described_axes, local_view
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.grid import Grid


def text_at(ffi: Any, pointer: Any) -> str:
    """A C string. NULL is the empty one."""
    return ffi.string(pointer).decode(errors="replace") if pointer else ""


def vector_at(ffi: Any, pointer: Any, length: int, dtype: DTypeLike) -> Array:
    """The array of this length that starts at a pointer."""
    size = length * np.dtype(dtype).itemsize
    return np.frombuffer(ffi.buffer(ffi.cast("char *", pointer), size), dtype)


@dataclass(frozen=True)
class HostMemory:
    """The arrays of one call, whose entries have this `dtype`. The methods are collective over the grid."""

    ffi: Any
    grid: Grid
    dtype: np.dtype[Any]

    def _described(self, matrix: Any) -> DistMatrix:
        """The whole matrix that a descriptor describes."""
        descriptor = vector_at(self.ffi, matrix.descriptor, DESCRIPTOR_LENGTH, np.intc)
        rows, columns, lld = described_axes(descriptor, self.grid)
        local = np.empty(0, self.dtype)
        if rows.count and columns.count:
            if not matrix.local:
                raise InputError(f"its local array is NULL on rank {self.grid.rank} of the grid")
            length = max(lld, rows.count) * (columns.count - 1) + rows.count
            local = vector_at(self.ffi, matrix.local, length, self.dtype)
        view = local_view(local, (rows.count, columns.count), lld, self.grid.rank)
        return DistMatrix(self.grid, rows, columns, view)

    def _part(self, matrix: Any, shape: tuple[int, int]) -> DistMatrix:
        whole = self._described(matrix)
        rows = slice(matrix.row, matrix.row + shape[0])
        columns = slice(matrix.column, matrix.column + shape[1])
        if rows.stop > whole.shape[0] or columns.stop > whole.shape[1]:
            raise InputError(
                f"it needs {rows.stop} × {columns.stop} entries, but its descriptor has "
                f"M = {whole.shape[0]} and N = {whole.shape[1]}"
            )
        return whole[rows, columns]

    def optional_matrix(self, name: str, matrix: Any, shape: tuple[int, int]) -> DistMatrix | None:
        """The part of this shape of a `distpolar_matrix`, or None if that has no descriptor."""
        view = None
        with self.grid.everyone.agreement():
            try:
                if matrix.descriptor:
                    view = self._part(matrix, shape)
                elif matrix.local:
                    raise InputError("it has a local array, but no descriptor")
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        layout = [0, 0, 0, 0]
        if view is not None:
            layout = [view.rows.block, view.columns.block, view.rows.offset, view.columns.offset]
        if not self.grid.everyone.same_everywhere(layout):
            raise InputError(f"{name}: the ranks disagree on its descriptor")
        return view

    def matrix(self, name: str, matrix: Any, shape: tuple[int, int]) -> DistMatrix:
        """As `optional_matrix`, for one that must be there."""
        view = self.optional_matrix(name, matrix, shape)
        if view is None:
            raise InputError(f"{name}: its descriptor is NULL")
        return view

    def signs(self, pointer: Any, length: int) -> Array | None:
        """A copy of a signature, or None for NULL."""
        signs = vector_at(self.ffi, pointer, length, np.intc).copy() if pointer else None
        team = self.grid.everyone
        if team.any(not np.array_equal(np.asarray(signs), np.asarray(team.broadcast_object(signs)))):
            raise InputError("the ranks disagree on a signature; each must hold all of its signs")
        return signs
