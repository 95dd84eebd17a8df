"""The predicted time of each engine, in the precision in which it works.

The constants are fitted to runs on two cores. They serve to compare engines and routes, all of which are
taken to gain alike from more ranks.
"""

import numpy as np

from distpolar.eigen.cutoff import grid_seconds, lapack_seconds, reduction_seconds
from distpolar.eigen.elpa import takes_two_stages
from distpolar.eigen.engines import Engine
from distpolar.kernels.arrays import double_of

# The rate of one core in double precision, for large products and for what two stages add to them.
_PRODUCT_FLOPS_PER_SECOND = 25e9
_TWO_STAGE_FLOPS_PER_SECOND = 20e9
# ScaLAPACK's reduction takes this many times as long as that of LAPACK or ELPA, on the same cores.
_SCALAPACK_SLOWDOWN = 1.2


def _share_of_double(dtype: np.dtype) -> float:
    """The time of a flop in this type, beside one in double precision."""
    return dtype.itemsize / double_of(dtype).itemsize


def _real_flops(flops: float, dtype: np.dtype) -> float:
    return 4 * flops if dtype.kind == "c" else flops


def product_seconds(real_flops: float, dtype: np.dtype, ranks: int) -> float:
    """Predict the time of large products in the precision of this type."""
    return real_flops * _share_of_double(dtype) / (_PRODUCT_FLOPS_PER_SECOND * ranks)


def _tridiagonal_form_seconds(engine: Engine, n: int, columns: int, dtype: np.dtype, ranks: int) -> float:
    """Predict the time of the reduction, with what two stages add for so many `columns` of vectors."""
    if engine.name == "builtin" and n <= engine.cutoff:
        return float(lapack_seconds(n, dtype, ranks, engine.lapack_cores))
    if engine.name == "builtin":
        return float(grid_seconds(n, dtype, ranks))
    one_stage = float(reduction_seconds(n, dtype)) / ranks
    if engine.name == "scalapack":
        return _SCALAPACK_SLOWDOWN * one_stage
    if not takes_two_stages(n, columns, ranks=1):
        # Many ranks take two stages for any count, since those are then the faster. This bounds their time.
        return one_stage
    # Two stages reduce by products, and transform each vector back once more. They are taken where they pay.
    flops = _real_flops(4 * n**3 / 3 + 2 * n**2 * columns, dtype)
    two_stages = flops * _share_of_double(dtype) / (_TWO_STAGE_FLOPS_PER_SECOND * ranks)
    return min(one_stage, two_stages)


def eigenpair_seconds(engine: Engine, n: int, columns: int, dtype: np.dtype, ranks: int) -> float:
    """Predict the time for a matrix of order n, and so many `columns` of vectors of the same type."""
    dtype = engine.working_dtype(dtype)
    # The tridiagonal problem is real.
    tridiagonal_flops = 4 * n**2 * columns / 3
    back_transformation_flops = _real_flops(2 * n**2 * columns, dtype)
    vector_seconds = product_seconds(tridiagonal_flops + back_transformation_flops, dtype, ranks)
    return _tridiagonal_form_seconds(engine, n, columns, dtype, ranks) + vector_seconds


def seconds_saved_by_elpa(n: int, count: int, dtype: np.dtype, ranks: int) -> float:
    """Predict how much less time ELPA takes for `count` pairs than the builtin solver on the grid."""
    on_the_grid = eigenpair_seconds(Engine("builtin", cutoff=0), n, count, dtype, ranks)
    return on_the_grid - eigenpair_seconds(Engine("elpa", cutoff=0), n, count, dtype, ranks)
