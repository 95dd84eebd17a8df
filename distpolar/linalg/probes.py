"""Products and solves with a few replicated vectors. Only the vectors are communicated."""

from collections.abc import Callable

import numpy as np

from distpolar.kernels.arrays import Array, conjugate, double_of
from distpolar.kernels.blas import gemm, product, trsm
from distpolar.kernels.staircase import staircase
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, keep_lower, sum_of_squares
from distpolar.matrix.paired import Matrix, Paired

Operator = Callable[[Array], Array]

# With this many Gaussian probe vectors, the chance of underestimating a norm tenfold is below 1e-6.
PROBES = 8
# A pass over the matrix takes about as long for this many vectors as for one.
_KRYLOV_WIDTH = 4


def random_vectors(length: int, count: int, dtype: np.dtype, seed: int) -> Array:
    """Gaussian vectors with entries of variance 1, the same on every rank."""
    generator = np.random.default_rng(seed)
    vectors = generator.standard_normal((length, count))
    if dtype.kind == "c":
        return ((vectors + 1j * generator.standard_normal(vectors.shape)) / np.sqrt(2)).astype(dtype)
    return vectors.astype(dtype)


def probe_norms(a: DistMatrix, *images: Array) -> list[float]:
    """Estimate the Frobenius norms of operators from `images`, their products with the probe vectors.

    The result is the same on all ranks of a.
    """
    squares = a.grid.everyone.max([sum_of_squares(image) / PROBES for image in images])
    return np.sqrt(squares).tolist()


def _assembled(a: DistMatrix, partial: Array) -> Array:
    """The sum of the ranks' partial products, each of which has its own rows of a."""
    whole = np.zeros((a.shape[0], partial.shape[1]), partial.dtype)
    whole[a.row_indices] = partial
    return a.grid.everyone.sum_in_place(whole)


def matvec(a: Matrix, vectors: Array, *, adjoint: bool = False, double: bool = False) -> Array:
    """a · vectors or aᴴ · vectors, in the dtype of a or else in `double` precision."""
    if isinstance(a, Paired):
        return _paired_matvec(a, vectors, adjoint, double)
    if adjoint:
        return conjugate(matvec(a.T, conjugate(vectors), double=double))
    dtype = double_of(a.dtype) if double else a.dtype
    right = vectors[a.column_indices].astype(dtype, copy=False)
    if dtype == a.dtype:
        return _assembled(a, product(a.local, right))
    partial = np.zeros((a.rows.count, right.shape[1]), dtype, "F")
    for span in a.strip_spans():
        gemm(1, a.local[:, span].astype(dtype), right[span], 1, partial)
    return _assembled(a, partial)


def _paired_matvec(a: Paired, vectors: Array, adjoint: bool, double: bool) -> Array:
    """`matvec`, in one pass over each block."""
    n, count = a.first.shape[0], vectors.shape[1]
    top, bottom = vectors[:n], conjugate(vectors[n:])
    if adjoint:
        bottom = a.sign * bottom
    result = matvec(a.first, np.hstack([top, bottom]), adjoint=adjoint, double=double)
    result += matvec(a.second.T if adjoint else a.second, conjugate(np.hstack([bottom, top])), double=double)
    return np.vstack([result[:, :count], (1 if adjoint else a.sign) * conjugate(result[:, count:])])


def orthonormal_to(basis: Array, block: Array) -> Array:
    """Orthonormal columns that extend an orthonormal basis, so that both together span the block too."""
    for _ in range(2):
        overlaps = conjugate(basis).T @ block
        block = np.linalg.qr(block - basis @ overlaps)[0]
    # Gram–Schmidt twice is enough, unless the block lies within the basis.
    if np.linalg.norm(overlaps) < 0.5:
        return block
    return np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]


def _two_norm(tall: Array) -> float:
    """From the Gram matrix, which is far cheaper than an SVD, and as accurate for the largest value."""
    size = float(np.abs(tall).max()) or 1.0
    scaled = (np.ascontiguousarray(tall).view(float) / size).view(tall.dtype)
    return size * float(np.linalg.norm(conjugate(scaled).T @ scaled, 2)) ** 0.5


def norm_estimate(
    a: DistMatrix, forward: Operator, backward: Operator | None, length: int, depth: int = 5
) -> float:
    """A close lower bound of an operator's 2-norm from a block Krylov space, the same on all ranks of a.

    `backward` is its adjoint, or None if it is Hermitian. An operator that overflows has an infinite norm.
    """
    wide, finite = double_of(a.dtype), True
    block = random_vectors(length, min(length, _KRYLOV_WIDTH), wide, seed=1)
    basis = block[:, :0]
    images: list[Array] = []
    with np.errstate(all="ignore"):
        for level in range(min(depth, -(-length // _KRYLOV_WIDTH))):
            if level:
                block = images[-1] / max(np.abs(images[-1]).max(), np.finfo(float).tiny)
                block = block if backward is None else backward(block.astype(a.dtype))
            block = orthonormal_to(basis, np.nan_to_num(block))
            basis = np.hstack([basis, block])
            images.append(forward(block.astype(a.dtype)).astype(wide))
            finite = finite and bool(np.isfinite(images[-1]).all())
    return float(a.grid.everyone.max(_two_norm(np.hstack(images)) if finite else np.inf))


def hermitian_operator(a: DistMatrix) -> Operator:
    """Multiplication by the Hermitian matrix whose lower triangle a holds. Zeroes the entries above it."""
    keep_lower(a)
    stairs = list(staircase(a.row_indices, a.column_indices))
    counted_twice = conjugate(diagonal(a))[:, None]

    def multiply(vectors: Array) -> Array:
        vectors = vectors.astype(a.dtype, copy=False)
        right, left = vectors[a.column_indices], conjugate(vectors[a.row_indices])
        down, across = np.zeros_like(left), np.zeros_like(right)
        for i, j in stairs:
            gemm(1, a.local[i, j], right[j], 1, down[i])
            gemm(1, a.local[i, j].T, left[i], 1, across[j])
        whole = np.zeros(vectors.shape, a.dtype)
        whole[a.row_indices] = down
        whole[a.column_indices] += conjugate(across)
        return a.grid.everyone.sum_in_place(whole) - counted_twice * vectors

    return multiply


def solve_triangular(
    t: DistMatrix, vectors: Array, *, lower: bool, adjoint: bool = False, unit: bool = False
) -> Array:
    """t⁻¹ · vectors or t⁻ᴴ · vectors."""
    if adjoint:
        return conjugate(solve_triangular(t.T, conjugate(vectors), lower=not lower, unit=unit))
    x, team = np.array(vectors, t.dtype, order="C"), t.grid.everyone
    # Every rank keeps its own part of t · x so far; the parts are summed just before a block is solved.
    partial, local = np.zeros((t.rows.count, x.shape[1]), t.dtype), t.local
    for k in t.columns.blocks() if lower else reversed(t.columns.blocks()):
        owner, i, j = t.owner(k.start, k.start), t.rows.local(k), t.columns.local(k)
        if i.stop > i.start:
            total = t.columns.team.sum_in_place(partial[i])
            if team.rank == owner:
                x[k] -= total
                trsm(x[k].T, local[i, j].T, lower=not lower, unit=unit)
        team.broadcast(x[k], owner)
        if j.stop > j.start:
            rest = slice(i.stop, None) if lower else slice(i.start)
            gemm(1, local[rest, j], x[k], 1, partial[rest])
    return x
