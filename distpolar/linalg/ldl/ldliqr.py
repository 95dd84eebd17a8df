"""The indefinite QR factorization, through the LDLᴴ factorization of the signed Gram matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import BreakdownError, InputError
from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.factorization import LdlFactors, factor_ldl
from distpolar.linalg.probes import matvec, random_vectors
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, divide, keep_lower, largest_magnitude
from distpolar.matrix.redistribute import adjoint, permute_rows
from distpolar.matrix.signature import as_signs

# A larger loss of Σ-orthogonality is reported as a breakdown.
_LARGEST_ORTHOGONALITY_LOSS = 1e-2


def orthogonalize(parts: Sequence[DistMatrix], factors: LdlFactors) -> Array:
    """One LDLIQR pass over the row blocks `parts`, given the LDLᴴ factors of their signed Gram matrix.

    With D = V Λ Vᴴ, each part becomes part · P L⁻ᴴ V |Λ|^(−1/2). Returns the new column signs, sign Λ.
    """
    values, vectors = factors.d.eigh()
    if not values.all():
        raise BreakdownError("the indefinite QR factorization does not exist: AᴴΣA is singular")
    normalizer = vectors.scaled(np.abs(values) ** -0.5)
    for part in parts:
        normalizer.multiply(factors.divide_by_factor(part))
    return np.sign(values).astype(np.float64)


def triangular_factor(factors: LdlFactors) -> DistMatrix:
    """R = |Λ|^(1/2) Vᴴ Lᴴ of a pass. Overwrites L."""
    values, vectors = factors.d.eigh()
    return adjoint(vectors.scaled(np.abs(values) ** 0.5).multiply(keep_lower(factors.l)))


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
    probes = random_vectors(h.shape[1], 4, h.dtype, seed=0)
    image = matvec(h, row_signs[:, None] * matvec(h, probes), adjoint=True)
    loss = float(
        h.grid.everyone.max(np.linalg.norm(image - signs[:, None] * probes) / np.linalg.norm(probes))
    )
    if loss > _LARGEST_ORTHOGONALITY_LOSS:
        raise BreakdownError(f"AᴴΣA is too close to singular: the factor lost its orthogonality ({loss:.1e})")


def indefinite_qr(
    a: MatrixLike, sigma: ArrayLike | None = None, *, passes: int = 2, compute_r: bool = False
) -> IndefiniteQr:
    """Factor a tall a into Σ-orthogonal columns and a permuted block triangular factor.

    A pass costs 2mn² + n³/3 flops and leaves an error of about ε κ(AᴴΣA) in hᴴ Σ h. The second pass
    (LDLIQR2) removes it. Raises `BreakdownError` if AᴴΣA is numerically singular.
    """
    matrix = require_tall(distributed(a))
    with matrix.grid.everyone.agreement():
        if passes not in (1, 2):
            raise InputError(f"passes must be 1 or 2, not {passes!r}")
        row_signs = as_signs(sigma, matrix.shape[0])
    size = binary_scale(largest_magnitude(matrix))
    h = divide(matrix.copy(), size)
    r, triangles, permutations = None, [], []
    with matrix.grid.threads():
        for _ in range(passes):
            factors = factor_ldl(gram(h, row_signs))
            signs = orthogonalize([h], factors)
            if compute_r:
                triangles.append(triangular_factor(factors))
                triangles[-1].local *= size if r is None else 1
                permutations.append(factors.permutation)
                unpermuted = triangles[-1].copy()
                permute_rows(unpermuted.T, np.argsort(factors.permutation))
                r = unpermuted if r is None else multiply(unpermuted, r)
        _require_orthogonal(h, row_signs, signs)
    if r is None:
        return IndefiniteQr(like_input(h, a), signs)
    return IndefiniteQr(
        like_input(h, a),
        signs,
        like_input(r, a),
        tuple(like_input(t, a) for t in triangles),
        tuple(permutations),
    )
