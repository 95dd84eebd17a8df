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
# A window takes about this many solves with its filter, and so many more for each state.
_FEWEST_SOLVES = 130
_SOLVES_PER_STATE = 4
# Each is made orthogonal to the basis, for this many flops for each row and each vector of that. With
# restarts, the basis has this many vectors on average, beside the locked ones.
_ORTHOGONALIZATION_FLOPS = 8
_MEAN_FULL_BASIS = 480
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


class WindowFlops(NamedTuple):
    """The flops of the route "window": of its factorization, and of all work on vectors."""

    factorization: float
    search: float


def lobpcg_step_flops(size: ExcitationSize) -> StepFlops:
    factor = size.flop_factor
    return StepFlops(
        product=size.product_flops * size.tracked,
        basis=_BASIS_FLOPS * factor * size.order * size.tracked**2,
        projection=_PROJECTION_FLOPS * factor * size.tracked**3,
    )


def certificate_flops(size: ExcitationSize, *, by_factorization: bool) -> float:
    """Return the flops of showing that no state is missing among the lowest."""
    order = size.order
    per_vector = size.product_flops / size.flop_factor
    residuals = per_vector * size.count
    orthonormalization = _ORTHONORMALIZATION_FLOPS * order * size.count**2
    # Before its factorization, the matrix is updated by a term of the rank 2 · count.
    factorization = 2 * order**2 * size.count + order**3 / 3
    test = factorization if by_factorization else per_vector * _TEST_VECTORS
    tests = 1 if size.antiresonant is None else 2
    return size.flop_factor * (residuals + orthonormalization + tests * test)


def window_solves(count: int) -> int:
    """Return the number of vectors that the search for so many states of a window usually solves for."""
    return _FEWEST_SOLVES + _SOLVES_PER_STATE * count


def window_flops(size: ExcitationSize) -> WindowFlops:
    solves = window_solves(size.count)
    # A solve passes twice through the factor, and its result is multiplied by M.
    per_vector = 2 * size.flop_factor * size.order**2 + size.product_flops
    mean_basis = min(solves / 2, _MEAN_FULL_BASIS + size.count / 2)
    orthogonalization = _ORTHOGONALIZATION_FLOPS * size.flop_factor * size.order * mean_basis
    return WindowFlops(
        factorization=size.flop_factor * size.order**3 / 3,
        search=solves * (per_vector + orthogonalization) + _TEST_VECTORS * size.product_flops,
    )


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
    if size.antiresonant is not None:
        # A half of the order m has 2m³ flops on its own rows, and 4m² on each of the others.
        by_sign = sum(2 * m**3 + 4 * m**2 * (size.order - m) for m in size.hermitian_orders("sign"))
        return size.flop_factor * (by_sign if route == "sign" else 5 * size.order**3 / 3)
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
    cutoff = engine.cutoff if engine.name == "builtin" else max(2 * n, size.order)
    if size.antiresonant is not None:
        eigenpairs = sum(_eigenpair_flops(order, order, cutoff) for order in size.hermitian_orders(route))
    elif route == "cholesky" and size.is_complex:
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

    # A Lanczos step multiplies by one map, and the test by both. An unpaired H is one map.
    per_map_and_vector = 2 * workload.flop_factor * workload.shape[0] ** 2
    return float(per_map_and_vector * (steps * vectors + 2 * _TEST_VECTORS))
