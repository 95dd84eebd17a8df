"""The products of a pencil whose blocks A and B are stored. The blocks stay put, and the vectors move.

M is multiplied through A + B and A − B, and in real arithmetic, which takes half the flops of using A and B.
For real blocks, M [x; y] = [u + v; u − v] with

    2u = (A + B)(x + y),   2v = (A − B)(x − y).

For complex blocks, M [x; y] = [u + iv; conj u + i conj v] with

    2u = (A + B) Re(x + y) + i (A − B) Im(x − y),   2v = (A + B) Im(x + y) − i (A − B) Re(x − y).

The "factors" are the matrices that these formulas multiply by: A + B and A − B. Without coupling the only
factor is A, and for an unpaired pencil it is H.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distpolar.excitonic.pencil import Pencil
from distpolar.excitonic.unpaired import StoredH, Unpaired, operand
from distpolar.kernels.arrays import Array, conjugate, single_of
from distpolar.kernels.blas import gemm
from distpolar.linalg.row_slices import RowSlices
from distpolar.linalg.tall import panel_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import redistributed, selected_rows
from distpolar.runtime.memory import memory_budget

# A tile of this shape stays in the cache from its conversion to its product.
_TILE_ROWS = 1536
_TILE_COLUMNS = 128
# With few vectors the conversion weighs more than the product, and is faster for narrower tiles.
_NARROW_TILE_COLUMNS = 64
# For up to this many vectors, forming A + B and A − B takes longer than the flops that it saves.
_FEW_VECTORS = 16
# The factors are kept in single precision if they take at most this share of the free memory.
_SHARE_FOR_SINGLE = 0.5
# Vectors are sparse if at most this share of their rows is nonzero, as for the start of LOBPCG.
_SPARSE_SHARE = 0.25

_EVERYTHING = slice(None)


class _Tile(NamedTuple):
    """The entries of each factor in these rows and columns of the local array."""

    rows: slice
    columns: slice | Array
    factors: list[Array]


def _real_view(a: Array) -> Array:
    """View a complex column-major array as a real one, with a row for each real and each imaginary part."""
    return a.T.view(a.real.dtype).T


def _add_product(a: Array, vectors: Array, total: Array) -> None:
    """total += a · vectors, for a few vectors that may have a higher precision than a."""
    if a.dtype == vectors.dtype:
        gemm(1, a, vectors, 1, total)
        return
    # Converting each tile in the cache is as fast as reading a copy of twice the size from memory.
    for columns in panel_spans(a.shape[1], _NARROW_TILE_COLUMNS):
        for rows in panel_spans(a.shape[0], _TILE_ROWS):
            gemm(1, a[rows, columns].astype(vectors.dtype), vectors[columns], 1, total[rows])


class DensePencil(Pencil):
    """The pencil of a stored Hamiltonian, or of a Hermitian matrix A."""

    def __init__(self, h: StoredH) -> None:
        self._h = h
        matrix = operand(h)
        self._blocks = [matrix.first, matrix.second] if isinstance(matrix, Paired) else [matrix]
        a = self._blocks[0]
        self._a = a
        self._single_factors: list[Array] | None = None
        rows = RowSlices(a.grid, a.shape[0], a.block_size)
        if isinstance(h, Unpaired):
            super().__init__(rows, h.signs * diagonal(a).real, a.dtype, coupled=False, n=h.n)
        else:
            super().__init__(rows, diagonal(a).real, a.dtype, coupled=isinstance(h, Paired))

    def stored_matrix(self) -> StoredH:
        return self._h

    def submatrix(self, indices: Array) -> DistMatrix:
        columns = selected_rows(self._a.T, indices).T
        return redistributed(selected_rows(columns, indices))

    def expect_single_precision(self, expected: bool) -> None:
        """Keep a copy of the factors in single precision if there is room for it, or free that copy.

        Without the copy, each product converts the blocks again, which only matters for few vectors.
        """
        dtype = single_of(self.dtype)
        copy_bytes = len(self._blocks) * self._a.local.size * dtype.itemsize
        if not expected:
            self._single_factors = None
            return
        allowed_bytes = _SHARE_FOR_SINGLE * memory_budget(self.team).free_bytes
        if self.team.any(copy_bytes > allowed_bytes):
            self._single_factors = None
        elif self._single_factors is None:
            self._single_factors = self._factors(_EVERYTHING, _EVERYTHING, dtype)

    def _stored_factors(self, dtype: np.dtype) -> list[Array] | None:
        """Return the whole factors as `dtype`, if they are at hand."""
        if not self.coupled and dtype == self.entry_dtype:
            return [self._a.local]
        return None if dtype == self.dtype else self._single_factors

    def times(self, z: Array) -> Array:
        image = np.empty(z.shape, z.dtype, "F")
        for span in panel_spans(z.shape[1]):
            np.concatenate(self._times_panel(z[:, span]), out=image[:, span])
        if self.is_unpaired:
            # M = ΣH
            image *= self.signs
        return image

    def _times_panel(self, z: Array) -> list[Array]:
        """Return each block row of M z."""
        if not self.coupled:
            return [self.rows.summed(self._partial_products(z, z.dtype))]
        holds_entries_exactly = np.can_cast(self.entry_dtype, z.dtype)
        if z.shape[1] <= _FEW_VECTORS and holds_entries_exactly and not self._stored_factors(z.dtype):
            return self._times_by_blocks(z)
        if z.dtype.kind == "f":
            return self._times_by_real_factors(z)
        return self._times_by_complex_factors(z)

    def _times_by_blocks(self, z: Array) -> list[Array]:
        """Return the block rows of M z, in one pass over A and one over B."""
        a, b = self._blocks
        x, y = np.split(z, 2)
        # [Ax + By, conj(conj(B) x + conj(A) y)] = A [x, conj y] + B [y, conj x]
        for_a = self.rows.along_columns(np.hstack([x, conjugate(y)]))
        x_columns, conjugate_y_columns = np.hsplit(for_a, 2)
        for_b = conjugate(np.hstack([conjugate_y_columns, x_columns]))
        partial = np.zeros((a.rows.count, for_a.shape[1]), z.dtype, "F")
        _add_product(a.local, for_a, partial)
        _add_product(b.local, for_b, partial)
        top, conjugate_bottom = np.hsplit(self.rows.summed(partial), 2)
        return [top, conjugate(conjugate_bottom)]

    def _times_by_real_factors(self, z: Array) -> list[Array]:
        """Return the block rows of M z, by the formula for real blocks."""
        x, y = np.split(z / 2, 2)
        partial = self._partial_products(np.hstack([x + y, x - y]), z.dtype)
        u, v = np.hsplit(self.rows.summed(partial), 2)
        return [u + v, u - v]

    def _times_by_complex_factors(self, z: Array) -> list[Array]:
        """Return the block rows of M z, by the formula for complex blocks."""
        x, y = np.split(z / 2, 2)
        total = x + y
        difference = x - y
        real_vectors = np.hstack([total.real, total.imag, difference.imag, -difference.real])
        # [u, v] = (A + B) [Re(x + y), Im(x + y)] / 2 + i (A − B) [Im(x − y), −Re(x − y)] / 2
        partial, by_difference = np.hsplit(self._partial_products(real_vectors, z.dtype), 2)
        by_difference *= 1j
        partial += by_difference
        u, v = np.hsplit(self.rows.summed(partial), 2)
        v *= 1j
        return [u + v, (u - v).conj()]

    def _partial_products(self, vectors: Array, dtype: np.dtype) -> Array:
        """Multiply this rank's entries of each factor, as `dtype`, by that factor's share of the vectors.

        Real vectors may meet complex factors. The product is then a real one, of twice the height.
        """
        vectors = self.rows.along_columns(vectors)
        partial = np.zeros((self._a.rows.count, vectors.shape[1]), dtype, "F")
        if not partial.size:
            return partial
        view = np.asarray if vectors.dtype == dtype else _real_view
        shares = np.hsplit(vectors, len(self._blocks))
        images = np.hsplit(partial, len(self._blocks))
        for tile in self._tiles(dtype, vectors):
            for factor, share, image in zip(tile.factors, shares, images, strict=True):
                gemm(1, view(factor), share[tile.columns], 1, view(image[tile.rows]))
        return partial

    def _tiles(self, dtype: np.dtype, vectors: Array) -> Iterator[_Tile]:
        """Yield the factors as `dtype`: whole if they are at hand, and else formed one tile at a time.

        For sparse vectors, the columns that would only meet zeros are left out.
        """
        height, width = self._a.local.shape
        nonzero_rows = np.flatnonzero(vectors.any(axis=1))
        stored = self._stored_factors(dtype)
        strips: Sequence[slice | Array]
        if len(nonzero_rows) <= _SPARSE_SHARE * width:
            strips = [nonzero_rows[span] for span in panel_spans(len(nonzero_rows), _TILE_COLUMNS)]
        elif stored:
            yield _Tile(_EVERYTHING, _EVERYTHING, stored)
            return
        else:
            strips = panel_spans(width, _TILE_COLUMNS)
        for columns in strips:
            for rows in panel_spans(height, _TILE_ROWS):
                yield _Tile(rows, columns, self._factors(rows, columns, dtype))

    def _factors(self, rows: slice, columns: slice | Array, dtype: np.dtype) -> list[Array]:
        """Form these rows and columns of each factor's local array, as `dtype`."""
        a = self._a.local[rows, columns]
        if not self.coupled:
            return [a.astype(dtype, order="F", copy=False)]
        b = self._blocks[1].local[rows, columns]
        # The sums are taken in the wider of the two precisions, and rounded afterwards.
        wider = np.result_type(a, dtype)
        total = np.add(a, b, out=np.empty(a.shape, dtype, "F"), dtype=wider)
        difference = np.subtract(a, b, out=np.empty(a.shape, dtype, "F"), dtype=wider)
        return [total, difference]
