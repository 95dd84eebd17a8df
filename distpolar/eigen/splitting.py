"""One step of spectral divide-and-conquer for a Hermitian matrix M.

(I ± sign(M − σI)) / 2 are the projectors on the invariant subspaces above and below the shift σ. Orthonormal
bases of these subspaces reduce M to two independent blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import ConvergenceError, NoResultError
from distpolar.iteration.interface import solve_sign
from distpolar.iteration.options import Options
from distpolar.iteration.report import Step
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import epsilon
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
from distpolar.linalg.projector import range_basis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, diagonal, frobenius_norm
from distpolar.matrix.paired import dense
from distpolar.monitor import Monitor

_ATTEMPTS = 4
# Counting the eigenvalues below a shift costs about a fortieth of a split.
_MAX_INERTIA_COUNTS = 8
# The orders of the two blocks may differ by twice this fraction of n. Their costs are cubic in the order.
_IMBALANCE = 0.02


class Part(NamedTuple):
    """An orthonormal basis Q of an invariant subspace of M, and the lower triangle of the block QᴴMQ."""

    basis: DistMatrix
    block: DistMatrix


def _shift(m: DistMatrix, count: int, attempt: int) -> float:
    """A shift with about half the eigenvalues below it, or just over `count` if that is fewer."""
    n = m.shape[0]
    fewest, most = math.floor((0.5 - _IMBALANCE) * n), math.ceil((0.5 + _IMBALANCE) * n)
    if count < fewest:
        fewest, most = count, min(most, max(3 * count // 2, n // 8))
    target = (fewest + most) / 2
    radius = 1.1 * norm_estimate(m, lambda vectors: matvec(m, vectors), None, n)
    (low, below_low), (high, below_high) = (-radius, 0), (radius, n)
    # A diagonal entry may be an eigenvalue, even a multiple one. A random offset avoids that.
    offset = 1e-3 * 4**attempt * radius * np.random.default_rng(attempt).uniform(0.5, 1) * (-1) ** attempt
    shift = float(np.sort(diagonal(m).real)[min(int(target), n - 1)] + offset)
    work: dict[float, int] = {}
    for tried in range(4 * _MAX_INERTIA_COUNTS):
        below = factor_ldl(add_to_diagonal(m.copy(), -shift)).inertia.negative
        if 0 < below < n:
            work[shift] = below**3 + (below < count) * (n - below) ** 3
        # The search converges to any cluster at the target, so later attempts stop it earlier.
        if work and (fewest <= below <= most or tried + 1 >= _MAX_INERTIA_COUNTS >> attempt):
            break
        if below < target:
            low, below_low = shift, below
        else:
            high, below_high = shift, below
        shift = low + (high - low) * min(max((target - below_low) / (below_high - below_low), 0.15), 0.85)
    return min(work, key=work.__getitem__, default=shift)


def _bases(m: DistMatrix, shift: float, count: int, monitor: Monitor, options: Options) -> list[DistMatrix]:
    """Orthonormal bases of the eigenvectors below the shift and, if `count` needs some, of those above."""
    n = m.shape[0]

    def show(step: Step) -> None:
        monitor.show(f"splitting a block of order {n}: step {step.number}")

    shifted = add_to_diagonal(m.copy(), -shift)
    solution = solve_sign(shifted, None, options, show, monitor.checkpoints)
    projector = dense(solution.w)
    del shifted, solution
    projector.local *= -0.5
    below = round(float(m.grid.everyone.max(diagonal(add_to_diagonal(projector, 0.5)).real.sum(dtype=float))))
    if not 0 < below < n:
        raise ConvergenceError("the shift lies outside the spectrum")
    lower = range_basis(projector, below)
    if below >= count:
        return [lower]
    projector.local *= -1
    return [lower, range_basis(add_to_diagonal(projector, 1), n - below)]


def _projected(m: DistMatrix, basis: DistMatrix, limit: float) -> Part:
    block = multiply(basis, multiply(m, basis), adjoint_a=True, lower=True)
    probes = random_vectors(basis.shape[1], PROBES, m.dtype, seed=6)
    inside = matvec(basis, hermitian_operator(block)(probes))
    (coupling,) = probe_norms(m, matvec(m, matvec(basis, probes)) - inside)
    if not coupling <= limit:
        raise ConvergenceError(f"the halves are still coupled by {coupling:.1e}, above {limit:.1e}")
    return Part(basis, block)


def split(m: DistMatrix, count: int, monitor: Monitor) -> list[Part]:
    """The `Part` below a shift and, unless that holds `count` eigenvalues, the `Part` above it.

    Both triangles of the Hermitian m must be set, and m must not be a multiple of the identity. The shift may
    fall into a cluster: a backward stable sign function still decouples the two blocks. If it does not,
    another shift is tried.
    """
    limit = residual_tolerance(epsilon(m.dtype), m.shape[0], 1) * frobenius_norm(m) / 2
    for attempt in range(_ATTEMPTS):
        try:
            # Newton's steps alone take the fewest flops, and the test of the coupling verifies them.
            options = Options("qr") if attempt else Options("newton-suboptimal", verify="none")
            bases = _bases(m, _shift(m, count, attempt), count, monitor, options)
            return [_projected(m, basis, limit) for basis in bases]
        except NoResultError as error:
            reason = str(error)
        monitor.checkpoints.discard()
    raise ConvergenceError(
        f"a block of order {m.shape[0]} could not be split at {_ATTEMPTS} shifts: {reason}"
    )
