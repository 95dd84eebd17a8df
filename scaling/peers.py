"""The peers, other solvers that run on one process with threaded BLAS, and the error measures."""

import contextlib
import io
import warnings

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from distpolar.kernels.arrays import Array


def _eigenpairs_of_sigma_a(a: Array, sigma: Array) -> tuple[Array, Array]:
    """With ΣA = LLᵀ and LᵀΣL = QΛQᵀ, return Λ and LQ / √|Λ|. Triangles and symmetry are used throughout."""
    factor = scipy.linalg.cholesky(sigma[:, None] * a, lower=True, overwrite_a=True, check_finite=False)
    reduced, _ = lapack.dlauum(factor, lower=True)
    reduced = blas.dsyrk(-2, factor[sigma < 0].T, beta=1, c=reduced, lower=True, overwrite_c=True)
    values, vectors = scipy.linalg.eigh(reduced, driver="evd", overwrite_a=True, check_finite=False)
    vectors /= np.sqrt(np.abs(values))
    return values, blas.dtrmm(1, factor, vectors, lower=True, overwrite_b=True)


def eig_by_eigh(a: Array, sigma: Array) -> tuple[Array, Array]:
    values, vectors = _eigenpairs_of_sigma_a(a, sigma)
    vectors *= sigma[:, None]
    return values, vectors


def sign_by_eigh(a: Array, sigma: Array) -> Array:
    """sign A = Σ LQ|Λ|⁻¹QᵀLᵀ"""
    k = blas.dsyrk(1, _eigenpairs_of_sigma_a(a, sigma)[1], lower=True)
    return sigma[:, None] * (k + np.tril(k, -1).T)


def signm(a: Array) -> Array:
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return scipy.linalg.signm(a)


def jax_polar(a: Array) -> Array:
    import jax

    jax.config.update("jax_enable_x64", True)
    return np.asarray(jax.block_until_ready(jax.scipy.linalg.polar(a, method="qdwh"))[0])


def sytrf(a: Array) -> tuple[Array, Array]:
    return lapack.dsytrf(a, lower=True, lwork=int(lapack.dsytrf_lwork(len(a), lower=True)[0]))[:2]


def definite_inverse(a: Array) -> Array:
    return lapack.dpotri(lapack.dpotrf(a, lower=True, clean=False)[0], lower=True, overwrite_c=True)[0]


def probes(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, 16))


def gap(computed: Array, expected: Array) -> float:
    return float(np.linalg.norm(computed - expected) / np.linalg.norm(expected))


def symmetric_times(lower: Array, vectors: Array) -> Array:
    return blas.dsymm(1, lower, vectors, lower=True)


def polar_residual(w: Array, a: Array, sigma: Array) -> float:
    """An estimate of ‖WS − A‖_F / ‖A‖_F, for the S that belongs to W."""
    v, signs = probes(len(a)), sigma[:, None]

    def star(x: Array, y: Array) -> Array:
        return signs * (x.T @ (signs * y).conj()).conj()

    return gap(w @ (star(w, a @ v) + star(a, w @ v)) / 2, a @ v)


def eigenpair_error(a: Array, sigma: Array, values: Array, vectors: Array) -> float:
    """The larger of the relative errors of AV = VΛ and of VᵀΣV = sign Λ, on random combinations."""
    g = probes(len(a))
    combined = vectors @ g
    residual = gap(a @ combined, vectors @ (values[:, None] * g))
    return max(residual, gap(vectors.T @ (sigma[:, None] * combined), np.sign(values)[:, None] * g))
