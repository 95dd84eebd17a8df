"""The pencil M − ωΣ of an excitonic Hamiltonian H = ΣM, or of a Hermitian matrix M with Σ = I.

M is multiplied through A + B and A − B, and in real arithmetic, which takes half the flops of using A and B.
For real blocks, M [x; y] = [u + v; u − v] with

    2u = (A + B)(x + y),   2v = (A − B)(x − y).

For complex blocks, M [x; y] = [u + iv; conj u + i conj v] with

    2u = (A + B) Re(x + y) + i (A − B) Im(x − y),   2v = (A + B) Im(x + y) − i (A − B) Re(x − y).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from distpolar.kernels.arrays import Array, conjugate, double_of, single_of
from distpolar.kernels.blas import gemm, product
from distpolar.linalg.row_slices import RowSlices
from distpolar.linalg.tall import inner, panel_spans
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Blocks, Matrix, Paired, Vectors
from distpolar.runtime.memory import memory_budget

# A tile of this shape stays in the cache from its conversion to its product.
_TILE_ROWS, _TILE_COLUMNS = 512, 128
_FEW_VECTORS = 16

_Tile = tuple[slice, slice, list[Array]]


def _real_view(a: Array) -> Array:
    """A column-major array with each row split into its real and its imaginary part."""
    return a.T.view(a.real.dtype).T


class Pencil:
    """Vectors are local arrays of `RowSlices`: a rank's rows of x above the same rows of y.

    `signs` and `diagonal` are columns with this rank's entries of the diagonals of Σ and M. `dtype` is double
    precision, whatever that of H. The methods are collective.
    """

    def __init__(self, h: Matrix) -> None:
        self.h, self.coupled = h, isinstance(h, Paired)
        self._blocks = [h.first, h.second] if isinstance(h, Paired) else [h]
        self.a = self._blocks[0]
        self.grid, self.team, self.n = self.a.grid, self.a.grid.everyone, self.a.shape[0]
        self.dtype, self.rows = double_of(self.a.dtype), RowSlices(self.a)
        self.whole_diagonal = diagonal(self.a).real.astype(float)
        mine = self.whole_diagonal[self.rows.indices]
        self.diagonal = np.tile(mine, len(self._blocks))[:, None]
        self.signs = np.repeat(np.array([1, -1], np.float32)[: len(self._blocks)], len(mine))[:, None]
        self.order = len(self._blocks) * self.n
        self._single: list[Array] | None = None

    def _factors(self, rows: slice, columns: slice, dtype: np.dtype) -> list[Array]:
        """Parts of the local arrays of A + B and A − B, or of A alone."""
        a, *others = (block.local[rows, columns] for block in self._blocks)
        if not others:
            return [a.astype(dtype, order="F", copy=False)]
        exact = np.result_type(a, dtype)
        return [
            operation(a, others[0], out=np.empty(a.shape, dtype, "F"), dtype=exact)
            for operation in (np.add, np.subtract)
        ]

    def keep_single(self, keep: bool) -> None:
        """Keep a copy in single precision, if it takes at most half of the free memory; or free it.

        Without the copy, each product converts the blocks again, which only matters for few vectors.
        """
        dtype = single_of(self.dtype)
        size = len(self._blocks) * self.a.local.size * dtype.itemsize
        if not keep or self.team.any(2 * size > memory_budget(self.team).free_bytes):
            self._single = None
        elif self._single is None:
            self._single = self._factors(slice(None), slice(None), dtype)

    def _tiles(self, dtype: np.dtype) -> Iterator[_Tile]:
        everything, (height, width) = slice(None), self.a.local.shape
        if self._single is not None and dtype != self.dtype:
            yield everything, everything, self._single
        elif not self.coupled and dtype == self.a.dtype:
            yield everything, everything, [self.a.local]
        else:
            for columns in panel_spans(width, _TILE_COLUMNS):
                for rows in panel_spans(height, _TILE_ROWS):
                    yield rows, columns, self._factors(rows, columns, dtype)

    def _local_products(self, right: Array, dtype: np.dtype) -> Array:
        """Each of the `_factors` times its share of the columns of `right`, which may be real."""
        right = self.rows.along_columns(right)
        partial = np.zeros((self.a.rows.count, right.shape[1]), dtype, "F")
        view = _real_view if right.dtype != dtype else np.asarray
        shares = [np.hsplit(x, len(self._blocks)) for x in (right, partial)]
        for rows, columns, factors in self._tiles(dtype) if partial.size else ():
            for factor, vectors, images in zip(factors, *shares, strict=True):
                gemm(1, view(factor), vectors[columns], 1, view(images[rows]))
        return partial

    def _times_few(self, z: Array) -> list[Array]:
        """With A and B as they are. For few vectors, their sums would take longer than the extra flops."""
        x, y = np.split(z, 2)
        right = self.rows.along_columns(np.hstack([x, conjugate(y)]))
        partial = product(self.a.local, right)
        gemm(1, self._blocks[1].local, conjugate(np.hstack(np.hsplit(right, 2)[::-1])), 1, partial)
        top, bottom = np.hsplit(self.rows.summed(partial), 2)
        return [top, conjugate(bottom)]

    def _times_panel(self, z: Array) -> list[Array]:
        if not self.coupled:
            return [self.rows.summed(self._local_products(z, z.dtype))]
        if z.dtype == self.a.dtype and z.shape[1] <= _FEW_VECTORS:
            return self._times_few(z)
        x, y = np.split(z / 2, 2)
        total, difference = x + y, x - y
        if z.dtype.kind == "f":
            partial = self._local_products(np.hstack([total, difference]), z.dtype)
            u, v = np.hsplit(self.rows.summed(partial), 2)
            return [u + v, u - v]
        parts = np.hstack([total.real, total.imag, difference.imag, -difference.real])
        partial, imaginary = np.hsplit(self._local_products(parts, z.dtype), 2)
        imaginary *= 1j
        partial += imaginary
        u, v = np.hsplit(self.rows.summed(partial), 2)
        v *= 1j
        return [u + v, (u - v).conj()]

    def times(self, z: Array) -> Array:
        """M z, in the precision of z."""
        image = np.empty(z.shape, z.dtype, "F")
        for span in panel_spans(z.shape[1]):
            np.concatenate(self._times_panel(z[:, span]), out=image[:, span])
        return image

    def partners(self, z: Array) -> Array:
        """[conj y; conj x], which belongs to −ω if [x; y] belongs to ω. Without coupling there is none."""
        return conjugate(np.vstack(np.split(z, 2)[::-1])) if self.coupled else z[:, :0]

    def low_rank(self, u: Array, weights: Array, partner_weights: Array, z: Array) -> Array:
        """The sum of w uuᴴ z over the columns of u, and over their partners, each with its weight w."""
        coefficients, count = inner(self.team, u, np.hstack([z, self.partners(z)])), z.shape[1]
        coefficients[:, :count] *= weights[:, None]
        coefficients[:, count:] *= partner_weights[:, None]
        own, others = np.hsplit(product(u, coefficients), [count])
        return own + self.partners(others) if self.coupled else own

    def sliced(self, replicated: Array) -> Array:
        """This rank's rows of vectors that every rank holds whole."""
        parts = [part[self.rows.indices] for part in np.split(replicated, len(self._blocks))]
        return np.asfortranarray(np.vstack(parts), self.dtype)

    def to_blocks(self, z: Array, dtype: DTypeLike) -> Blocks:
        top, *others = (self.rows.to_matrix(part, dtype) for part in np.split(z, len(self._blocks)))
        return Vectors(top, others[0]) if others else (top,)

    def from_blocks(self, v: Blocks) -> Array:
        """Without coupling, only the top block is read."""
        return np.vstack([self.rows.from_matrix(block, self.dtype) for block in v[: len(self._blocks)]])
