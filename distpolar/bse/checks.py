"""Verifying eigenpairs: their residuals, their normalization, and that none below them is missing."""

import math
from collections.abc import Callable

import numpy as np

from distpolar.bse.reduction import Vectors
from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.probes import PROBES, matvec, probe_norms, random_vectors
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, frobenius_norm, keep_lower, scale
from distpolar.matrix.paired import Matrix, Paired
from distpolar.matrix.symmetry import mirror_lower

# Either H and the two blocks of its vectors, or a Hermitian matrix and its vectors in one block.
Blocks = Vectors | tuple[DistMatrix]


def probed_errors(h: Matrix, norm: float, v: Blocks, m: Callable[[Array], Array]) -> Errors:
    """Estimates of ‖hV − Vm‖_F / (norm ‖V‖_F) and ‖VᴴΣV − I‖_F, in O(n²) flops."""
    probes = random_vectors(v[0].shape[1], PROBES, v[0].dtype, seed=7)
    both = [matvec(block, np.hstack([probes, m(probes)])) for block in v]
    image, expected = np.hsplit(np.vstack(both), 2)
    back = [matvec(block, part[:, :PROBES], adjoint=True) for block, part in zip(v, both, strict=True)]
    defect = back[0] - sum(back[1:]) - probes
    residual, size, orthogonality = probe_norms(v[0], matvec(h, image) - expected, image, defect)
    return Errors(residual / (norm * size or 1), orthogonality)


def _full_errors(h: Matrix, norm: float, v: Blocks, energies: Array) -> Errors:
    squares = 0.0
    for k, sign in zip(range(len(v)), (1, -1), strict=False):
        residual = scale(v[k].copy(), columns=-sign * energies)
        # The lower block row of ΣH holds conj A = Aᵀ and conj B = Bᴴ.
        a = h.first if isinstance(h, Paired) else h
        multiply(a.T if k else a, v[k], beta=1, out=residual)
        if isinstance(h, Paired):
            multiply(h.second, v[1 - k], adjoint_a=k == 1, beta=1, out=residual)
        squares += frobenius_norm(residual) ** 2
    defect = add_to_diagonal(gram(v[0]), -1)
    for block in v[1:]:
        gram(block, alpha=-1, beta=1, out=defect)
    size = math.hypot(*map(frobenius_norm, v))
    return Errors(math.sqrt(squares) / (norm * size or 1), frobenius_norm(mirror_lower(defect)))


def eigenpair_errors(h: Matrix, norm: float, v: Blocks, energies: Array, full: bool) -> Errors:
    """‖hV − VΩ‖_F / (norm ‖V‖_F) and ‖VᴴΣV − I‖_F.

    They are estimated with random vectors or, if `full`, computed in 10n² flops per eigenpair.
    """
    if full:
        return _full_errors(h, norm, v, energies)
    return probed_errors(h, norm, v, lambda probes: (energies[:, None] * probes).astype(probes.dtype))


def require_lowest(k: DistMatrix, signs: Array, v: DistMatrix, energies: Array, slack: float) -> None:
    """Raise if k z = ω Σ z has another positive ω more than `slack` below the highest of `energies`.

    The known eigenpairs are deflated: adding (Σv) diag(shifts) (Σv)ᴴ to k moves their eigenvalues above
    ω = highest − slack. Then k − ωΣ is positive definite if and only if no positive eigenvalue is left below
    ω, which one Cholesky factorization tests. Reads the lower triangle of k, and overwrites k.
    """
    highest = float(energies[-1])
    add_to_diagonal(keep_lower(k), -max(highest - slack, 0) * signs)
    signed = v if (signs > 0).all() else scale(v.copy(), signs)
    shifts = 2 * highest + slack - energies
    try:
        cholesky(multiply(signed, signed, adjoint_b=True, weights=shifts, beta=1, out=k, lower=True))
    except NotDefiniteError:
        raise VerificationError(
            f"the result failed verification: its {len(energies)} energies are not the lowest, "
            "since another energy lies below the highest of them"
        ) from None
