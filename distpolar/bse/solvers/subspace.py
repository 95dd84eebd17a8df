"""The search space of Davidson's method. Each rank holds a range of the rows of all its vectors."""

import numpy as np
from scipy.linalg import eigh

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix

# At most this many vectors are replicated at a time.
_BATCH = 64
# A unit vector with less than this length outside the space, or the other new vectors, adds nothing.
_SHORTEST_NEW_PART = 1e-6


class RowSlices:
    """Tall matrices of the order of `like`, with their rows divided evenly among all ranks.

    They are in double precision, whatever the precision of `like`. The methods are collective.
    """

    def __init__(self, like: DistMatrix) -> None:
        self._like, self.team, self.n = like, like.grid.everyone, like.shape[0]
        self.dtype = np.result_type(like.dtype, np.float64)
        self.mine = slice(*(self.n * rank // self.team.size for rank in (self.team.rank, self.team.rank + 1)))

    def zeros(self, count: int) -> Array:
        return np.zeros((self.mine.stop - self.mine.start, count), self.dtype, order="F")

    def inner(self, x: Array, y: Array) -> Array:
        """xᴴ y, on all ranks."""
        return conjugate(self.team.sum(product(x.T, conjugate(y))))

    def norms(self, x: Array) -> Array:
        return np.sqrt(self.team.sum(np.einsum("ij,ij->j", conjugate(x), x).real))

    @staticmethod
    def batches(x: Array | DistMatrix) -> list[slice]:
        return [slice(start, start + _BATCH) for start in range(0, x.shape[1], _BATCH)]

    def replicated(self, x: Array) -> Array:
        whole = np.zeros((self.n, x.shape[1]), self._like.dtype)
        whole[self.mine] = x
        return self.team.sum_in_place(whole)

    def to_matrix(self, x: Array) -> DistMatrix:
        matrix = self._like.new(self.n, x.shape[1])
        for j in self.batches(x):
            part = matrix[:, j]
            part.local[...] = self.replicated(x[:, j])[np.ix_(part.row_indices, part.column_indices)]
        return matrix

    def from_matrix(self, matrix: DistMatrix) -> Array:
        x = self.zeros(matrix.shape[1])
        for j in self.batches(matrix):
            x[:, j] = matrix[:, j].to_numpy()[self.mine]
        return x


class Subspace:
    """An orthonormal basis V of up to `capacity` vectors, for `blocks` A and B, or for A alone.

    `images` are AV and B conj V, and `projections` are Vᴴ times these. The methods are collective.
    """

    def __init__(self, rows: RowSlices, blocks: list[DistMatrix], capacity: int) -> None:
        self._rows, self._blocks, self.capacity, self.size = rows, blocks, capacity, 0
        self._vectors, self._images = rows.zeros(capacity), [rows.zeros(capacity) for _ in blocks]
        self._projections = [np.zeros((capacity, capacity), rows.dtype) for _ in blocks]

    @property
    def vectors(self) -> Array:
        return self._vectors[:, : self.size]

    @property
    def images(self) -> list[Array]:
        return [image[:, : self.size] for image in self._images]

    @property
    def projections(self) -> list[Array]:
        return [projection[: self.size, : self.size] for projection in self._projections]

    def _orthonormalized(self, x: Array) -> Array:
        """An orthonormal basis of the part of x that is orthogonal to V. The second pass removes rounding."""
        rows = self._rows
        x = np.asfortranarray(x / np.maximum(rows.norms(x), np.finfo(float).tiny))
        for _ in range(2):
            if not x.shape[1]:
                break
            gemm(-1, self.vectors, rows.inner(self.vectors, x), 1, x)
            squares, axes = rows.team.broadcast_object(eigh(rows.inner(x, x), check_finite=False))
            kept = np.flatnonzero(squares > _SHORTEST_NEW_PART**2)[::-1][: self.capacity - self.size]
            x = product(x, axes[:, kept] / np.sqrt(squares[kept]))
        return x

    def extend(self, directions: Array) -> int:
        """Add what is new in `directions`, and return the number of vectors that were multiplied."""
        rows, x = self._rows, self._orthonormalized(directions)
        new = slice(self.size, self.size + x.shape[1])
        self._vectors[:, new], self.size = x, new.stop
        for j in rows.batches(x):
            whole = rows.replicated(x[:, j])
            for k, block in enumerate(self._blocks):
                self._images[k][:, new][:, j] = matvec(block, conjugate(whole) if k else whole)[rows.mine]
        for k, projection in enumerate(self.projections):
            projection[:, new] = columns = rows.inner(self.vectors, self._images[k][:, new])
            projection[new, : new.start] = (columns if k else conjugate(columns))[: new.start].T
        return x.shape[1]

    def restrict(self, coefficients: Array) -> None:
        """V ← V · coefficients, which must have orthonormal columns."""
        size, left = coefficients.shape[1], conjugate(coefficients).T
        self._vectors[:, :size] = product(self.vectors, coefficients)
        for k, (image, projection) in enumerate(zip(self.images, self.projections, strict=True)):
            right = conjugate(coefficients) if k else coefficients
            image[:, :size] = product(image, right)
            projection[:size, :size] = product(left, product(projection, right))
        self.size = size
