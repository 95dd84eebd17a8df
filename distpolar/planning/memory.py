"""A rank's peak memory: a base, some buffers, and some copies of its local array (of H, given blocks).

The constants are from `scaling/peak_memory.py`. Those of the iteration's steps are in `iteration/kinds.py`.
"""

import math

from distpolar.io.tiles import TILE_ENTRIES
from distpolar.iteration.kinds import Properties, step_model
from distpolar.iteration.variants import Variant
from distpolar.kernels.arrays import double_of
from distpolar.planning.request import Request
from distpolar.planning.solver_choice import tracked_pairs
from distpolar.planning.workload import Workload

# Python and its libraries.
BASE_BYTES = 125e6
READING, GENERATING, RECHECKING, REFINING, INNER_PRODUCT = 1.1, 6.0, 9.0, 10.0, 6.0
BLOCKS = 0.5
# What all ranks hold while one of them runs LAPACK.
BESIDE_LAPACK = 1.5
_PANELS, _TILES = 8, 3


def widening(load: Workload) -> float:
    """The size of a copy in double precision."""
    return double_of(load.dtype).itemsize / load.dtype.itemsize


def largest_local_bytes(load: Workload, grid_shape: tuple[int, int], block_size: int) -> float:
    """The bytes of one copy of the matrix on the rank that holds the most of it."""
    fraction = 1.0
    for size, ranks in zip(load.shape, grid_shape, strict=True):
        cycles, rest = divmod(size, block_size * ranks)
        fraction *= (cycles * block_size + min(rest, block_size)) / size
    return fraction * load.matrix_bytes


def buffer_bytes(load: Workload, grid_shape: tuple[int, int], block_size: int) -> float:
    """Of the panels along a rank's rows and columns, and of the tiles on their way to or from a file."""
    length = sum(size / ranks for size, ranks in zip(load.shape, grid_shape, strict=True))
    tile = min(TILE_ENTRIES * load.dtype.itemsize, load.matrix_bytes / math.prod(grid_shape))
    return _PANELS * length * min(block_size, *load.shape) * load.dtype.itemsize + _TILES * tile


def variant_copies(load: Workload, variant: Variant, properties: Properties, refine: bool) -> float:
    pseudosymmetric = Properties.PSEUDOSYMMETRIC in properties
    copies = max(
        (step_model(kind, variant.definite, pseudosymmetric).copies for kind in variant.steps), default=4
    )
    if load.blocks:
        # The definite variant holds half of each matrix, until it assembles W and any S.
        results = 1 if Properties.SIGN_ONLY in properties else 2
        copies = BLOCKS + (max(copies / 2, 1.75 * results) if variant.definite else copies)
    return max(copies, REFINING) if refine else copies


def dense_copies(load: Workload, request: Request, solver: str, engine: str) -> float:
    """Of a route of `bse` that reduces H, apart from any sign function and from LAPACK on one rank."""
    beside = (0.25 if request.tamm_dancoff else 0) + (1 if request.keep_reduced else 0)
    if solver == "cholesky" and load.dtype.kind == "c":
        # The reduced matrix has the order 2n, and ELPA gets it in double precision.
        return beside + {"builtin": 4.75, "scalapack": 6, "elpa": 2.25 + 2 * widening(load)}[engine]
    return beside + {"builtin": 1.75, "scalapack": 2, "elpa": 1.25 + 0.75 * widening(load)}[engine]


def lanczos_copies(load: Workload, tamm_dancoff: bool) -> float:
    return (2 if load.dtype.kind == "c" else 1.25) + (0.25 if tamm_dancoff else 0)


def lobpcg_copies(load: Workload, count: int) -> float:
    """The blocks and their copy in single precision, about 16 tall matrices, and about 6 projected ones."""
    share = tracked_pairs(count, load.shape[0]) / load.shape[0]
    return 0.5 + widening(load) * (0.25 + 8 * share + 14 * share**2)


def certificate_copies(load: Workload) -> float:
    """The blocks, and what a factorization of order 2n in double precision takes."""
    return 3.5 if widening(load) > 1 else 1.5
