"""Eigenpairs from a site's library, which gets a scaled copy of the matrix, and whose answer is checked.

The matrix itself is kept, for the check and for the next solver if this one fails. A library needs narrower
blocks than all but small matrices have, so it would get a copy in any case.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.eigen import elpa, scalapack
from distpolar.eigen.libraries import ELPA_TITLES, TITLES, our_threads
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import ConvergenceError
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.probes import (
    PROBES,
    Operator,
    hermitian_operator,
    matvec,
    norm_estimate,
    probe_norms,
    random_vectors,
)
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, divide, keep_lower, largest_magnitude
from distpolar.matrix.redistribute import copy_into, permute_rows, workspace
from distpolar.matrix.symmetry import mirror_lower

# A library's reduction works on one block column at a time, so wider blocks leave most ranks waiting.
_LARGEST_BLOCK = 32
_LARGEST_INTEGER = 2**31 - 1
_PROBE_SEED = 30
_SHUFFLE_SEED = 31
# A rough norm suffices for a tolerance.
_NORM_DEPTH = 2


class LibrarySolver(NamedTuple):
    """One solver of a library. `lowest(m, count)` reads the lower triangle of m, and overwrites m."""

    title: str
    lowest: Callable[[DistMatrix, int], tuple[Array, DistMatrix]]
    elpa_stages: int | None = None


def _skew_in_one_stage(m: DistMatrix, count: int) -> tuple[Array, DistMatrix]:
    """ELPA's pairs of the skew-symmetric m, which it gets with its rows and columns shuffled.

    ELPA updates both triangles of its diagonal tiles, and each reflector that lies mostly within one tile
    amplifies their symmetric rounding error. Rows that are sorted by energy give many such reflectors.
    """
    shuffle = np.random.default_rng(_SHUFFLE_SEED).permutation(m.shape[0])
    permute_rows(m, shuffle)
    permute_rows(m.T, shuffle)
    values, vectors = elpa.lowest_of_skew(m, count, 1)
    permute_rows(vectors, np.argsort(shuffle))
    return values, vectors


def _by_elpa(m: DistMatrix, count: int, *, stages: int, skew: bool) -> tuple[Array, DistMatrix]:
    mirror_lower(m, sign=-1 if skew else 1)
    with our_threads(m.grid):
        if not skew:
            return elpa.lowest(m, count, stages)
        if stages == 1:
            return _skew_in_one_stage(m, count)
        return elpa.lowest_of_skew(m, count, stages)


def solvers_of(name: str, elpa_stages: int, *, skew: bool) -> list[LibrarySolver]:
    """Return the solvers of the library `name` in the order in which they are tried."""
    if name == "scalapack":
        return [LibrarySolver(TITLES[name], scalapack.lowest)]
    # The reduction in two stages can give NaN if the entries fall off to zero away from the diagonal.
    # That of a skew-symmetric matrix in one stage can amplify its rounding errors.
    tried = [elpa_stages]
    if elpa_stages == 2:
        tried.append(1)
    elif skew:
        tried.append(2)
    return [
        LibrarySolver(ELPA_TITLES[stages], partial(_by_elpa, stages=stages, skew=skew), stages)
        for stages in tried
    ]


def integer_overflow(name: str, order: int, grid_shape: tuple[int, int]) -> str | None:
    """Say why the 32-bit integers of a library are too short for this order, or return None if they do."""
    blocks = math.ceil(order / _LARGEST_BLOCK)
    rows, columns = (_LARGEST_BLOCK * math.ceil(blocks / ranks) for ranks in grid_shape)
    if name == "scalapack":
        array = "workspace"
        entries = scalapack.stedc_workspace(order, rows, columns, _LARGEST_BLOCK)
    else:
        # ELPA passes its local arrays on to ScaLAPACK and MPI, which count their entries in 32 bits.
        array = "local array"
        entries = rows * columns
    if entries <= _LARGEST_INTEGER:
        return None
    return (
        f"{TITLES[name]}'s {array} for the order {order} would have {entries:.2e} entries on a rank, which "
        "its 32-bit integers cannot count; that takes more ranks"
    )


def _scaled_copy(m: DistMatrix, unit: float) -> DistMatrix:
    """Return m / unit, in blocks that suit the libraries and of which every rank has one.

    The block size is a power of two, since ELPA's two-stage solver can give wrong vectors for others.
    """
    block_for_every_rank = m.shape[0] // max(m.grid.shape)
    limit = min(m.block_size, _LARGEST_BLOCK, block_for_every_rank)
    exponent = limit.bit_length() - 1
    copy = workspace(DistMatrix.zeros(m.shape, m.grid, m.dtype, 1 << exponent))
    return divide(copy_into(copy, m), unit)


def _skew_operator(lower: DistMatrix) -> Operator:
    """Return the multiplication by −i (L − Lᵀ), for a real matrix L."""

    def multiply(vectors: Array) -> Array:
        parts = np.hstack([vectors.real, vectors.imag])
        images = matvec(lower, parts) - matvec(lower.T, parts)
        of_real_part, of_imaginary_part = np.hsplit(images, 2)
        return of_imaginary_part - 1j * of_real_part

    return multiply


def _require_eigenpairs(times_m: Operator, values: Array, q: DistMatrix) -> None:
    """Raise `ConvergenceError` unless MQ = QΛ and QᴴQ = I hold on random vectors, with ascending values."""
    n, count = q.shape
    probes = random_vectors(count, PROBES, double_of(q.dtype), _PROBE_SEED)
    norm = norm_estimate(q, times_m, None, n, _NORM_DEPTH) or 1.0
    with np.errstate(all="ignore"):
        images = matvec(q, probes)
        residuals = times_m(images) / norm - matvec(q, probes * (values / norm)[:, None])
        defects = matvec(q, images, adjoint=True) - probes
        frobenius_norms = probe_norms(q, residuals, defects)
    # These are root mean squares over the pairs.
    residual, orthogonality = (size / math.sqrt(count) for size in frobenius_norms)

    tolerance = residual_tolerance(epsilon(q.dtype), n, norm_w=1)
    if not math.isfinite(residual + orthogonality):
        raise ConvergenceError("its eigenpairs hold NaN or infinity")
    if max(residual, orthogonality) > tolerance:
        raise ConvergenceError(
            f"its eigenpairs have a residual of {residual:.1e} and a loss of orthogonality of "
            f"{orthogonality:.1e}, where {tolerance:.1e} is allowed"
        )
    if q.grid.everyone.any((np.diff(values) < 0).any()):
        raise ConvergenceError("its eigenvalues do not ascend")


def checked_lowest(solver: LibrarySolver, m: DistMatrix, count: int, *, skew: bool) -> Eigenpairs:
    """Return the lowest eigenpairs of the Hermitian m, or of −i m if it is real and `skew`. Collective.

    The lower triangle of m is read and kept. Raises `ConvergenceError` if the solver fails in any way.
    """
    # ELPA compares entries with an absolute tolerance, so it needs the largest of them near 1.
    unit = binary_scale(largest_magnitude(keep_lower(m)))
    values, vectors = solver.lowest(_scaled_copy(m, unit), count)
    values = unit * values.astype(float)
    times_m = _skew_operator(m) if skew else hermitian_operator(m)
    _require_eigenpairs(times_m, values, vectors)
    return Eigenpairs(values, vectors, elpa_stages=solver.elpa_stages)
