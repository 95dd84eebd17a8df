"""One step of spectral divide-and-conquer: the sign function at a shift cuts a Hermitian matrix in two."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpolar.errors import ConvergenceError, NoResultError
from distpolar.iteration.interface import decompose
from distpolar.iteration.options import Options
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import epsilon
from distpolar.kernels.noise import uniform
from distpolar.kernels.updates import Update
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import (
    PROBES,
    hermitian_operator,
    matvec,
    norm_estimate,
    probe_norms,
    random_vectors,
)
from distpolar.linalg.product import multiply
from distpolar.linalg.qr.householder import factor, orthonormal_factor
from distpolar.linalg.qr.reflectors import Reflection, Reflector, broadcast_reflector
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, diagonal, frobenius_norm, set_diagonal
from distpolar.matrix.paired import dense
from distpolar.runtime.tasks import run_pipeline

_ATTEMPTS = 4
# Counting the eigenvalues below a shift costs about a fortieth of a split.
_MOST_COUNTS = 8
# Halves may differ by twice this fraction of the order. Their costs go with the cube.
_IMBALANCE = 0.02


class Part(NamedTuple):
    """An invariant subspace, and the lower triangle of the matrix within it."""

    basis: DistMatrix
    block: DistMatrix


def _shift(m: DistMatrix, count: int, attempt: int) -> float:
    """A point with about half the eigenvalues below it, or just over `count` if that is fewer."""
    n = m.shape[0]
    fewest, most = math.floor((0.5 - _IMBALANCE) * n), math.ceil((0.5 + _IMBALANCE) * n)
    if count < fewest:
        fewest, most = count, min(most, max(3 * count // 2, n // 8))
    target = (fewest + most) / 2
    radius = 1.1 * norm_estimate(m, lambda vectors: matvec(m, vectors), None, n)
    (low, below_low), (high, below_high) = (-radius, 0), (radius, n)
    # A diagonal entry may be an eigenvalue, and a multiple one; a random step aside is not.
    aside = 1e-3 * 4**attempt * radius * np.random.default_rng(attempt).uniform(0.5, 1) * (-1) ** attempt
    shift = float(np.sort(diagonal(m).real)[min(int(target), n - 1)] + aside)
    work: dict[float, int] = {}
    for tried in range(4 * _MOST_COUNTS):
        below = factor_ldl(add_to_diagonal(m.copy(), -shift)).inertia.negative
        if 0 < below < n:
            work[shift] = below**3 + (below < count) * (n - below) ** 3
        # A cluster at the target draws the search ever closer to it, so later attempts search less.
        if work and (fewest <= below <= most or tried + 1 >= _MOST_COUNTS >> attempt):
            break
        if below < target:
            low, below_low = shift, below
        else:
            high, below_high = shift, below
        shift = low + (high - low) * min(max((target - below_low) / (below_high - below_low), 0.15), 0.85)
    return min(work, key=work.__getitem__, default=shift)


def _complement(factored: DistMatrix, reflectors: list[Reflector]) -> DistMatrix:
    """The columns that complete the thin Q of a QR factorization to a unitary matrix."""
    n, k = factored.shape
    rest = factored.new(n, n - k)
    set_diagonal(rest[k:, :], 1)

    def update(reflector: Reflector, reflection: Reflection) -> tuple[Iterable[Update], Iterable[Update]]:
        return (), [reflection.update(rest[n - reflector.panel.shape[0] :, :])]

    run_pipeline("orthonormal complement", reflectors[::-1], broadcast_reflector, update, stages=1)
    return rest


def _bases(m: DistMatrix, shift: float, count: int, seed: int) -> list[DistMatrix]:
    """Orthonormal bases of the eigenvectors below the shift and, if `count` needs some, of those above."""
    n, shifted = m.shape[0], add_to_diagonal(m.copy(), -shift)
    w = dense(decompose(shifted, None, Options(), sign_only=True).w)
    del shifted
    below = round((n - float(m.grid.everyone.max(diagonal(w).real.sum(dtype=float)))) / 2)
    if not 0 < below < n:
        raise ConvergenceError("the shift lies outside the spectrum")
    # Project on the side that is needed, or else on the smaller one; the other is its complement.
    side = -1 if below >= count or 2 * below <= n else 1
    projector, shape = add_to_diagonal(w, side), (n, below if side < 0 else n - below)
    q = DistMatrix.from_function(lambda i, j: uniform(seed, i, j) - 0.5, shape, m.grid, m.dtype, m.block_size)
    # The first pass magnifies rounding by the condition of the random start, and the second removes that.
    q = multiply(projector, q)
    q = multiply(projector, orthonormal_factor(q, factor(q)))
    reflectors = factor(q)
    others = [] if below >= count else [_complement(q, reflectors)]
    return [orthonormal_factor(q, reflectors), *others][::-side]


def _restricted(m: DistMatrix, basis: DistMatrix, limit: float) -> Part:
    block = multiply(basis, multiply(m, basis), adjoint_a=True, lower=True)
    probes = random_vectors(basis.shape[1], PROBES, m.dtype, seed=6)
    inside = matvec(basis, hermitian_operator(block)(probes))
    (coupling,) = probe_norms(m, matvec(m, matvec(basis, probes)) - inside)
    if not coupling <= limit:
        raise ConvergenceError(f"the halves are still coupled by {coupling:.1e}, above {limit:.1e}")
    return Part(basis, block)


def split(m: DistMatrix, count: int) -> list[Part]:
    """The lower part of a whole Hermitian m and, unless that holds `count` eigenvalues, the upper part.

    m must not be a multiple of the identity. The shift may fall into a cluster: a backward stable sign
    function still decouples the parts. If it does not, another shift is tried.
    """
    limit = residual_tolerance(epsilon(m.dtype), m.shape[0], 1) * frobenius_norm(m) / 2
    for attempt in range(_ATTEMPTS):
        try:
            bases = _bases(m, _shift(m, count, attempt), count, seed=attempt)
            return [_restricted(m, basis, limit) for basis in bases]
        except NoResultError as error:
            reason = str(error)
    raise ConvergenceError(
        f"a block of order {m.shape[0]} could not be split at {_ATTEMPTS} shifts: {reason}"
    )
