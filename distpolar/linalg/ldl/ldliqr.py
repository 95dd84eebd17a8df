"""The indefinite QR factorization, through the LDLᴴ factorization of the signed Gram matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import BreakdownError, InputError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.elimination import eliminate
from distpolar.linalg.ldl.factorization import LdlFactors
from distpolar.linalg.probes import matvec, random_vectors, solve_triangular
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.rank import has_dependent_columns
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, divide, keep_lower, largest_magnitude
from distpolar.matrix.redistribute import adjoint, permute_rows
from distpolar.matrix.signature import as_signs
from distpolar.runtime.tasks import TaskGraph

# A larger loss of Σ-orthogonality is reported as a breakdown.
_LARGEST_ORTHOGONALITY_LOSS = 1e-2
# That test needs only the order of magnitude, which this many probe vectors give.
_PROBES = 4


class Pass(NamedTuple):
    """The signature sign Λ and the permutation P of a pass."""

    signs: Array
    permutation: Array


def _signs_of(d: BlockDiagonal) -> Array:
    """sign Λ, for D = V Λ Vᴴ."""
    values = d.eigenvalues()
    if not values.all():
        raise BreakdownError("the indefinite QR factorization does not exist: AᴴΣA is singular")
    return np.sign(values).astype(np.float64)


def ldliqr_pass(
    z: DistMatrix,
    h: DistMatrix,
    graph: TaskGraph | None = None,
    *,
    bandwidth: int | None = None,
    ends_in_identity: bool = False,
) -> Pass:
    """h ← h P L⁻ᴴ N, where z = P L D Lᴴ Pᵀ, D = V Λ Vᴴ and N = V |Λ|^(−1/2).

    If z is the signed Gram matrix of h, that of the result is sign Λ. The lower triangle holds z, and becomes
    scratch.

    `bandwidth` is the number of subdiagonals of h that are not zero, if known. If h `ends_in_identity`, those
    rows come out in pivot order, as L⁻ᴴ N. The tasks that `graph` holds are run too.
    """
    rows, columns = h.shape
    if ends_in_identity:
        bandwidth = rows - columns
    elif bandwidth is None:
        bandwidth = rows
    dividend = Dividend(h, BlockDiagonal.normalizer, bandwidth, ends_in_identity)
    d, permutation = eliminate(z, dividend, graph, keeps_factor=False)
    return Pass(_signs_of(d), permutation)


def triangular_factor(factors: LdlFactors) -> DistMatrix:
    """R = |Λ|^(1/2) Vᴴ Lᴴ of a pass. Overwrites L."""
    values, vectors = factors.d.eigh()
    root_of_d = vectors.scaled(np.abs(values) ** 0.5)
    r_adjoint = root_of_d.multiply(keep_lower(factors.l))
    return adjoint(r_adjoint)


@dataclass(frozen=True)
class IndefiniteQr:
    """a = h r with hᴴ Σ h = diag(signs).

    `r`, `triangles` and `permutations` are set only with `compute_r`. Pass i factors its input, with the
    columns in the order `permutations[i]`, into its h and `triangles[i]`, which is upper triangular except
    for 2 × 2 blocks on the diagonal. `r` is the product of these factors, with the permutations undone.
    """

    h: Any
    signs: Array
    r: Any = None
    triangles: tuple[Any, ...] = ()
    permutations: tuple[Array, ...] = ()


def _require_orthogonal(h: DistMatrix, row_signs: Array, signs: Array) -> None:
    """Raise unless hᴴ diag(row_signs) h is close to diag(signs), as far as a few probe vectors show."""
    probes = random_vectors(h.shape[1], _PROBES, h.dtype, seed=0)
    signed_images = row_signs[:, None] * matvec(h, probes)
    residuals = matvec(h, signed_images, adjoint=True) - signs[:, None] * probes
    loss = float(h.grid.everyone.max(np.linalg.norm(residuals) / np.linalg.norm(probes)))
    if loss > _LARGEST_ORTHOGONALITY_LOSS:
        raise BreakdownError(f"AᴴΣA is too close to singular: the factor lost its orthogonality ({loss:.1e})")


class _Transformation(NamedTuple):
    """The T = P L⁻ᴴ N by which one pass multiplies from the right. Its products are with a few vectors."""

    factors: LdlFactors
    normalizer: BlockDiagonal

    def times(self, vectors: Array) -> Array:
        # N v = (vᴴ Nᴴ)ᴴ
        rows = self.normalizer.adjoint().multiply_panel(conjugate(vectors).T.copy())
        solved = solve_triangular(self.factors.l, conjugate(rows).T, lower=True, adjoint=True, unit=True)
        return solved[np.argsort(self.factors.permutation)]

    def adjoint_times(self, vectors: Array) -> Array:
        solved = solve_triangular(self.factors.l, vectors[self.factors.permutation], lower=True, unit=True)
        # Nᴴ v = (vᴴ N)ᴴ
        return conjugate(self.normalizer.multiply_panel(conjugate(solved).T.copy())).T


def _require_full_rank(
    a: DistMatrix, h: DistMatrix, row_signs: Array, signs: Array, passes: list[_Transformation]
) -> None:
    """Raise if the columns of a are dependent to rounding.

    The orthogonality of h does not show that. The first pass leaves rounding errors in place of a dependent
    column, and the second normalizes those to a column outside the range of a.
    """

    # h is a multiple of a T₁ T₂, so T₁ T₂ diag(signs) hᴴ Σ is a multiple of a left inverse of a.
    def solve(vectors: Array) -> Array:
        vectors = signs[:, None] * matvec(h, row_signs[:, None] * vectors, adjoint=True)
        for one_pass in reversed(passes):
            vectors = one_pass.times(vectors)
        return vectors

    def solve_adjoint(vectors: Array) -> Array:
        for one_pass in passes:
            vectors = one_pass.adjoint_times(vectors)
        return row_signs[:, None] * matvec(h, signs[:, None] * vectors)

    if has_dependent_columns(a, solve, solve_adjoint):
        raise BreakdownError(
            "the indefinite QR factorization does not exist: AᴴΣA is singular to rounding, as it is if the "
            "columns of A are dependent"
        )


def indefinite_qr(
    a: MatrixLike, sigma: ArrayLike | None = None, *, passes: int = 2, compute_r: bool = False
) -> IndefiniteQr:
    """Factor a = h r with hᴴΣh = diag(signs), through the LDLᴴ factorization of aᴴΣa.

    Parameters
    ----------
    a : array_like or DistMatrix
        An m × n matrix with m ≥ n.
    sigma : array_like, optional
        The diagonal of Σ, in any pattern of ±1. The default is the identity.
    passes : {1, 2}
        A pass costs 2mn² + n³/3 flops, and leaves an error of about ε κ(aᴴΣa) in hᴴΣh. The second removes it.
    compute_r : bool
        Also form r.

    Returns
    -------
    IndefiniteQr
        It has `h` and `signs`. With `compute_r` it also has `r`, and the block triangular factor and the
        permutation of each pass, as `triangles` and `permutations`.

    Raises
    ------
    InputError
        If a is wide, or `sigma` does not fit.
    BreakdownError
        If aᴴΣa is numerically singular, as it is if the columns of a are dependent to rounding.

    References
    ----------
    This is LDLIQR2, Algorithm 1 of P. Benner, Y. Nakatsukasa and C. Penke, doi:10.1137/21M1411986.

    Examples
    --------
    >>> import distpolar
    >>> factors = distpolar.indefinite_qr([[3.0], [5.0]], [1, -1])
    >>> abs(factors.h).ravel(), factors.signs
    (array([0.75, 1.25]), array([-1.]))
    """
    matrix = require_tall(distributed(a))
    with matrix.grid.everyone.agreement():
        if passes not in (1, 2):
            raise InputError(f"passes must be 1 or 2, not {passes!r}")
        row_signs = as_signs(sigma, matrix.shape[0])
    # Without this scaling, the Gram matrix could overflow.
    unit = binary_scale(largest_magnitude(matrix))
    h = divide(matrix.copy(), unit)
    r = None
    triangles = []
    permutations = []
    finished_passes = []
    with matrix.grid.threads():
        graph = TaskGraph("ldliqr")
        for _ in range(passes):
            # hᴴ Σ h = P L D Lᴴ Pᵀ, and h ← h P L⁻ᴴ N
            z = gram(h, row_signs, graph=graph)
            dividend = Dividend(h, BlockDiagonal.normalizer, bandwidth=h.shape[0])
            factors = LdlFactors(z, *eliminate(z, dividend, graph, keeps_factor=True))
            signs = _signs_of(factors.d)
            finished_passes.append(_Transformation(factors, factors.d.normalizer()))
            if compute_r:
                triangle = triangular_factor(replace(factors, l=factors.l.copy()))
                # The first pass's triangle undoes the scaling.
                triangle.local *= unit if r is None else 1
                triangles.append(triangle)
                permutations.append(factors.permutation)

                # r ← triangle Pᵀ r
                unpermuted = triangle.copy()
                permute_rows(unpermuted.T, np.argsort(factors.permutation))
                r = unpermuted if r is None else multiply(unpermuted, r)
        _require_orthogonal(h, row_signs, signs)
        _require_full_rank(matrix, h, row_signs, signs, finished_passes)
    if r is None:
        return IndefiniteQr(like_input(h, a), signs)
    returned_triangles = tuple(like_input(triangle, a) for triangle in triangles)
    return IndefiniteQr(like_input(h, a), signs, like_input(r, a), returned_triangles, tuple(permutations))
