"""Products and solves with a few replicated vectors. Only the vectors are communicated."""

import math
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
# Gram–Schmidt twice is enough, unless the block lies within the basis. Then the second pass still finds
# overlaps of this norm or more.
_LARGE_OVERLAP = 0.5


def random_vectors(length: int, count: int, dtype: np.dtype, seed: int) -> Array:
    """Gaussian vectors with entries of variance 1, the same on every rank."""
    generator = np.random.default_rng(seed)
    vectors = generator.standard_normal((length, count))
    if dtype.kind == "c":
        vectors = (vectors + 1j * generator.standard_normal(vectors.shape)) / np.sqrt(2)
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
        return _paired_matvec(a, vectors, adjoint=adjoint, double=double)
    if adjoint:
        return conjugate(matvec(a.T, conjugate(vectors), double=double))
    dtype = double_of(a.dtype) if double else a.dtype
    right = vectors[a.column_indices].astype(dtype, copy=False)
    if dtype == a.dtype:
        return _assembled(a, product(a.local, right))
    # Converting one strip at a time avoids a copy of the whole local array.
    partial = np.zeros((a.rows.count, right.shape[1]), dtype, "F")
    for span in a.strip_spans():
        gemm(1, a.local[:, span].astype(dtype), right[span], 1, partial)
    return _assembled(a, partial)


def _paired_matvec(a: Paired, vectors: Array, *, adjoint: bool, double: bool) -> Array:
    """`matvec` with [[F, S], [s conj S, s conj F]], in one pass over each block.

    The product with [x; y] has the halves F x + S y and s conj(F conj y + S conj x). For the adjoint, F and S
    become Fᴴ and Sᵀ, and the sign s multiplies y instead of the lower half.
    """
    n = a.first.shape[0]
    count = vectors.shape[1]
    x = vectors[:n]
    conjugate_y = conjugate(vectors[n:])
    if adjoint:
        conjugate_y = a.sign * conjugate_y
        second = a.second.T
        lower_sign = 1
    else:
        second = a.second
        lower_sign = a.sign

    # halves = F [x, conj y] + S [y, conj x]
    halves = matvec(a.first, np.hstack([x, conjugate_y]), adjoint=adjoint, double=double)
    halves += matvec(second, conjugate(np.hstack([conjugate_y, x])), double=double)
    upper_half = halves[:, :count]
    lower_half = lower_sign * conjugate(halves[:, count:])
    return np.vstack([upper_half, lower_half])


def orthonormal_to(basis: Array, block: Array) -> Array:
    """Orthonormal columns that extend an orthonormal basis, so that both together span the block too."""
    for _ in range(2):
        overlaps = conjugate(basis).T @ block
        block = np.linalg.qr(block - basis @ overlaps)[0]
    if np.linalg.norm(overlaps) < _LARGE_OVERLAP:
        return block
    # Householder QR extends the basis whatever the block is.
    extended_basis = np.linalg.qr(np.hstack([basis, block]))[0]
    return extended_basis[:, basis.shape[1] :]


def _two_norm(tall: Array) -> float:
    """The 2-norm of a tall array in double precision.

    It comes from the Gram matrix, which is far cheaper than an SVD, and as accurate for the largest value.
    """
    largest = float(np.abs(tall).max())
    unit = largest if largest else 1.0
    # Real and imaginary parts are divided as real numbers.
    parts = np.ascontiguousarray(tall).view(float) / unit
    scaled = parts.view(tall.dtype)
    gram = conjugate(scaled).T @ scaled
    return unit * float(np.linalg.norm(gram, 2)) ** 0.5


def norm_estimate(
    a: DistMatrix, forward: Operator, backward: Operator | None, length: int, depth: int = 5
) -> float:
    """A close lower bound of an operator's 2-norm from a block Krylov space, the same on all ranks of a.

    `backward` is its adjoint, or None if it is Hermitian. An operator that overflows has an infinite norm.
    """
    double = double_of(a.dtype)
    levels = min(depth, math.ceil(length / _KRYLOV_WIDTH))
    block = random_vectors(length, min(length, _KRYLOV_WIDTH), double, seed=1)
    basis = block[:, :0]
    images: list[Array] = []
    with np.errstate(all="ignore"):
        for level in range(levels):
            if level > 0:
                # The next block is the operator's last image, times its adjoint unless it is Hermitian.
                largest = max(np.abs(images[-1]).max(), np.finfo(float).tiny)
                block = images[-1] / largest
                if backward is not None:
                    block = backward(block.astype(a.dtype))
            block = orthonormal_to(basis, np.nan_to_num(block))
            basis = np.hstack([basis, block])
            images.append(forward(block.astype(a.dtype)).astype(double))
    is_finite = all(np.isfinite(image).all() for image in images)
    estimate = _two_norm(np.hstack(images)) if is_finite else np.inf
    return float(a.grid.everyone.max(estimate))


def hermitian_operator(a: DistMatrix) -> Operator:
    """Multiplication by the Hermitian matrix whose lower triangle a holds. Zeroes the entries above it."""
    keep_lower(a)
    stairs = list(staircase(a.row_indices, a.column_indices))
    counted_twice = conjugate(diagonal(a))[:, None]

    def multiply(vectors: Array) -> Array:
        """L x + conj(Lᵀ conj x) − diag(Lᴴ) x, for the lower triangle L."""
        vectors = vectors.astype(a.dtype, copy=False)
        x = vectors[a.column_indices]
        conjugate_x = conjugate(vectors[a.row_indices])
        lower_product = np.zeros_like(conjugate_x)
        transposed_product = np.zeros_like(x)
        for i, j in stairs:
            gemm(1, a.local[i, j], x[j], 1, lower_product[i])
            gemm(1, a.local[i, j].T, conjugate_x[i], 1, transposed_product[j])
        whole = np.zeros(vectors.shape, a.dtype)
        whole[a.row_indices] = lower_product
        whole[a.column_indices] += conjugate(transposed_product)
        return a.grid.everyone.sum_in_place(whole) - counted_twice * vectors

    return multiply


def solve_triangular(
    t: DistMatrix, vectors: Array, *, lower: bool, adjoint: bool = False, unit: bool = False
) -> Array:
    """t⁻¹ · vectors or t⁻ᴴ · vectors. Only its own process row and column take part in a block's step."""
    if adjoint:
        return conjugate(solve_triangular(t.T, conjugate(vectors), lower=not lower, unit=unit))
    x = np.array(vectors, t.dtype, order="C")
    team = t.grid.everyone
    local = t.local
    blocks = t.columns.blocks()
    if not lower:
        blocks = blocks[::-1]
    # Each block of the solution is kept by the rank that has solved for it.
    solution = np.zeros_like(x)
    # Every rank keeps its own part of t · x so far; the parts are summed just before a block is solved.
    partial = np.zeros((t.rows.count, x.shape[1]), t.dtype)
    for k in blocks:
        owner = t.owner(k.start, k.start)
        i = t.rows.local(k)
        j = t.columns.local(k)

        # x(k) ← t(k, k)⁻¹ (x(k) − t(k, solved) x(solved))
        in_process_row = i.stop > i.start
        if in_process_row:
            total = t.columns.team.sum_in_place(partial[i])
            if team.rank == owner:
                x[k] -= total
                trsm(x[k].T, local[i, j].T, lower=not lower, unit=unit)
                solution[k] = x[k]

        # partial(unsolved) += t(unsolved, k) x(k)
        in_process_column = j.stop > j.start
        if in_process_column:
            t.rows.team.broadcast(x[k], t.rows.owner(k.start))
            unsolved = slice(i.stop, None) if lower else slice(i.start)
            gemm(1, local[unsolved, j], x[k], 1, partial[unsolved])
    return team.sum_in_place(solution)
