"""The real flops of the stages of `bse` and `spectrum`, summed over all ranks."""

from typing import NamedTuple

from distpolar.eigen.engines import Engine
from distpolar.eigen.lapack import lapack_flops
from distpolar.planning.workload import ExcitationSize, Workload

# A LOBPCG step takes this many flops on its basis for each row and each two pairs, and on its projected
# eigenproblem for each three pairs.
_BASIS_FLOPS = 28
_PROJECTION_FLOPS = 50
# Making the pairs of a certificate orthonormal takes this many flops for each row and each two pairs.
_ORTHONORMALIZATION_FLOPS = 12
# The typical number of vectors that a test by conjugate gradients multiplies.
_TEST_VECTORS = 80
# ELPA's real skew-symmetric solver takes this share of the flops of a complex Hermitian one.
_SKEW_SHARE = 1 / 3
# The typical number of Lanczos steps at the default broadening.
_LANCZOS_STEPS = 1000
# The starting vectors of Lanczos: the dipoles, or those of `polarization.tensor_starts` for the tensor.
_DIPOLE_STARTS = 3
_REAL_TENSOR_STARTS = 9
_COMPLEX_TENSOR_STARTS = 15


class StepFlops(NamedTuple):
    """The flops of a LOBPCG step: one product with all tracked pairs, its basis, and its projection."""

    product: float
    basis: float
    projection: float


def lobpcg_step_flops(size: ExcitationSize) -> StepFlops:
    factor = size.flop_factor
    return StepFlops(
        product=2 * factor * size.order * size.n * size.tracked,
        basis=_BASIS_FLOPS * factor * size.order * size.tracked**2,
        projection=_PROJECTION_FLOPS * factor * size.tracked**3,
    )


def certificate_flops(size: ExcitationSize, *, by_factorization: bool) -> float:
    """Return the flops of showing that no state is missing among the lowest."""
    order = size.order
    per_vector = 2 * order * size.n
    residuals = per_vector * size.count
    orthonormalization = _ORTHONORMALIZATION_FLOPS * order * size.count**2
    # Before its factorization, the matrix is updated by a term of the rank 2 · count.
    factorization = 2 * order**2 * size.count + order**3 / 3
    test = factorization if by_factorization else per_vector * _TEST_VECTORS
    return size.flop_factor * (residuals + orthonormalization + test)


def _eigenpair_flops(order: int, count: int, cutoff: int) -> float:
    """Return the flops of the lowest eigenpairs of a real symmetric matrix."""
    if not count:
        return 0
    if order <= cutoff:
        return lapack_flops(order, count)
    # On the grid, the last merge of divide-and-conquer forms only the wanted vectors.
    without_vectors = 5 * order**3 / 3
    return without_vectors + 3 * order**2 * count


def transformation_flops(size: ExcitationSize, route: str) -> float:
    """Return the flops of a dense route's reduction and back-transformation, without a sign function."""
    n = size.n
    if route == "hermitian":
        return 0
    reduction: float
    if route == "sign":
        reduction = 3 * n**3
        back_transformation = 3 * n**2 * size.computed
    elif size.is_complex:
        reduction = 4 * n**3 / 3
        back_transformation = n**2 * size.computed
    else:
        reduction = 5 * n**3 / 3
        back_transformation = 2 * n**2 * size.computed
    return size.flop_factor * (reduction + back_transformation)


def dense_flops(size: ExcitationSize, route: str, engine: Engine) -> float:
    """Return the flops of a dense route, without those of a sign function and of a certificate."""
    n = size.n
    # The libraries are taken to need the flops of LAPACK.
    cutoff = engine.cutoff if engine.name == "builtin" else 2 * n
    if route == "cholesky" and size.is_complex:
        eigenpairs = _eigenpair_flops(2 * n, n, cutoff)
        if engine.abilities.skew_symmetric:
            eigenpairs *= _SKEW_SHARE
    else:
        eigenpairs = _eigenpair_flops(n, size.computed, cutoff)
    return transformation_flops(size, route) + size.flop_factor * eigenpairs


def spectrum_flops(workload: Workload, *, tamm_dancoff: bool, tensor: bool) -> float:
    """Return the flops of the test of stability and of the Lanczos steps."""
    if not tensor:
        starts = _DIPOLE_STARTS
    elif workload.dtype.kind == "c":
        starts = _COMPLEX_TENSOR_STARTS
    else:
        starts = _REAL_TENSOR_STARTS
    # One more, random vector finds the range of the energies.
    vectors = starts + 1
    steps = 2 * _LANCZOS_STEPS if tamm_dancoff else _LANCZOS_STEPS

    # A Lanczos step multiplies by one map, and the test by both.
    per_map_and_vector = 2 * workload.flop_factor * workload.shape[0] ** 2
    return float(per_map_and_vector * (steps * vectors + 2 * _TEST_VECTORS))
