"""A rank's peak memory: a base, some buffers, and some copies of its local array.

Given blocks A and B, a copy is one of all of H, so a matrix of the order of a block is a quarter of a copy.
The constants are from `scaling/peak_memory.py`. Those of the iteration's steps are in `iteration/kinds.py`.
"""

import math

import numpy as np

from distpolar.eigen.cutoff import LAPACK_MATRICES
from distpolar.eigen.engines import Engine
from distpolar.io.tiles import TILE_ENTRIES
from distpolar.iteration.kinds import step_model
from distpolar.iteration.problem import Properties
from distpolar.iteration.variants import Variant
from distpolar.kernels.arrays import double_of
from distpolar.planning.workload import Workload

# Python and its libraries.
BASE_BYTES = 125e6
# The buffers hold this many panels, and this many tiles on their way to or from a file.
_PANELS = 8
_TILES = 3

# The copies of work that has only one course.
READING = 1.1
GENERATING = 6.0
RECHECKING = 9.0
RECHECKING_EIGENPAIRS = 5.0
REFINING = 10.0
INNER_PRODUCT = 6.0
# The copies of an iteration that takes no step, and of assembling W or S from its blocks.
_WITHOUT_STEPS = 4
_ASSEMBLING = 1.75

_BLOCK = 0.25
BLOCKS = 2 * _BLOCK
# While one rank runs LAPACK, all hold this many times the input.
_BESIDE_LAPACK = 3
# If the test of stability has to factor ΣH, it adds this many times the input to a spectrum.
STABILITY_FACTORIZATION = 1.5
# The reduced matrix and its basis, if they are kept.
_KEPT_REDUCTION = 1

# A dense route on each engine: the copies in the input's precision, and those in the engine's own.
_OF_ORDER_N = {"builtin": (1.75, 0), "scalapack": (2, 0), "elpa": (1.25, 0.75)}
_OF_ORDER_2N = {"builtin": (4.75, 0), "scalapack": (6, 0), "elpa": (2.25, 2)}

# A dense route for an unpaired H holds H, and the factor or the two bases. With the engine's matrices, of the
# order that H is reduced to, that is the peak unless the vectors of both signs and their copies are more.
_UNPAIRED_REDUCTION = 2.5
_ENGINE_MATRICES = {"builtin": 4.5, "scalapack": 5.5, "elpa": 4}
_UNPAIRED_VECTORS = 5

# The search for a window holds this many vectors in its basis, and so many more for each state.
_WINDOW_VECTORS = 2500
_WINDOW_VECTORS_PER_STATE = 10

# LOBPCG holds about this many matrices of 2n rows with a column for each tracked pair.
_TALL_MATRICES = 16
# Its projected matrices have three times the order of the tracked pairs. About six of them exist at once, and
# this is the room that they take, in matrices of the order of the tracked pairs.
_PROJECTED_SQUARES = 56

# The Lanczos steps hold the blocks and the two real maps. For real blocks, each map may be there in both
# precisions; for complex ones, each has the order 2n.
_REAL_LANCZOS = 1.25
_COMPLEX_LANCZOS = 2

# Factoring ΣH in double precision, beside blocks in double or in single precision.
_FACTORING_DOUBLE = 1.5
_FACTORING_SINGLE = 3.5


def widening(workload: Workload) -> float:
    """Return the size of a copy in double precision, in copies in the input's precision."""
    return double_of(workload.dtype).itemsize / workload.dtype.itemsize


def held_copies(workload: Workload) -> float:
    """Return the copies that the input takes: its two blocks, or a whole matrix."""
    return BLOCKS if workload.blocks else 1.0


def largest_local_bytes(workload: Workload, grid_shape: tuple[int, int], block_size: int) -> float:
    """Return the bytes of one copy of the matrix on the rank that holds the most of it."""
    fraction = 1.0
    for length, ranks in zip(workload.shape, grid_shape, strict=True):
        cycles, rest = divmod(length, block_size * ranks)
        longest_share = cycles * block_size + min(rest, block_size)
        fraction *= longest_share / length
    return fraction * workload.matrix_bytes


def buffer_bytes(workload: Workload, grid_shape: tuple[int, int], block_size: int) -> float:
    """Return the bytes of a rank's buffers: for panels along its rows and columns, and for a file's tiles."""
    itemsize = workload.dtype.itemsize
    local_rows = workload.shape[0] / grid_shape[0]
    local_columns = workload.shape[1] / grid_shape[1]
    panel_bytes = (local_rows + local_columns) * min(block_size, *workload.shape) * itemsize
    tile_bytes = min(TILE_ENTRIES * itemsize, workload.matrix_bytes / math.prod(grid_shape))
    return _PANELS * panel_bytes + _TILES * tile_bytes


def variant_copies(workload: Workload, variant: Variant, properties: Properties, refine: bool) -> float:
    """Return the copies that a variant of the iteration holds at its peak."""
    pseudosymmetric = Properties.PSEUDOSYMMETRIC in properties
    of_steps = [step_model(kind, variant.definite, pseudosymmetric).copies for kind in variant.steps]
    copies = max(of_steps, default=_WITHOUT_STEPS)
    if workload.blocks and variant.definite:
        # The definite variant holds half of each matrix, until it assembles W and any S.
        factors = 1 if Properties.SIGN_ONLY in properties else 2
        copies = max(copies / 2, _ASSEMBLING * factors)
    if workload.blocks:
        copies += BLOCKS
    return max(copies, REFINING) if refine else copies


def reduced_order(workload: Workload, route: str) -> int:
    """Return the order of the matrix that a dense route of `bse` reduces H to."""
    n = workload.states
    if workload.antiresonant is not None:
        return {"sign": max(n, workload.antiresonant), "hermitian": n}.get(route, workload.order)
    return 2 * n if route == "cholesky" and workload.dtype.kind == "c" else n


def dense_copies(
    workload: Workload, route: str, engine: Engine, *, tamm_dancoff: bool, keep_reduced: bool
) -> float:
    """Return the copies of a dense route of `bse`, without a sign function or LAPACK on one rank."""
    order = reduced_order(workload, route)
    engine_widening = engine.working_dtype(workload.dtype).itemsize / workload.dtype.itemsize
    if workload.blocks:
        table = _OF_ORDER_N if order == workload.states else _OF_ORDER_2N
        in_input_precision, in_engine = table[engine.name]
        copies = in_input_precision + in_engine * engine_widening
    else:
        of_engine = _ENGINE_MATRICES[engine.name] * engine_widening * (order / workload.order) ** 2
        copies = max(_UNPAIRED_REDUCTION + of_engine, _UNPAIRED_VECTORS)
    if tamm_dancoff:
        copies += _BLOCK
    if keep_reduced:
        copies += _KEPT_REDUCTION
    return copies


def beside_lapack(workload: Workload) -> float:
    """Return the copies that all ranks hold while one of them runs LAPACK."""
    return _BESIDE_LAPACK * held_copies(workload)


def lapack_copies(workload: Workload, order: int, ranks: int) -> float:
    """Return the copies on the one rank that solves a whole matrix of this order with LAPACK."""
    share_of_h = (order / workload.order) ** 2
    return beside_lapack(workload) + LAPACK_MATRICES * ranks * share_of_h


def lobpcg_copies(workload: Workload, tracked: int) -> float:
    """Return the copies that LOBPCG holds while it iterates on so many pairs."""
    share = 2 * tracked / workload.order
    # These are in copies in double precision.
    blocks_in_single = held_copies(workload) / 2
    tall = _TALL_MATRICES * 2 * _BLOCK * share
    projected = _PROJECTED_SQUARES * _BLOCK * share**2
    return held_copies(workload) + widening(workload) * (blocks_in_single + tall + projected)


def lobpcg_bytes_per_pair(n: int, dtype: np.dtype) -> int:
    """Return the bytes that all ranks together hold for each pair that LOBPCG iterates on."""
    return _TALL_MATRICES * 2 * n * double_of(dtype).itemsize


def certificate_copies(workload: Workload) -> float:
    """Return the copies of a certificate by factorization, of the order 2n in double precision."""
    return _FACTORING_SINGLE if widening(workload) > 1 else _FACTORING_DOUBLE


def window_copies(workload: Workload, count: int) -> float:
    """Return the copies of the search for so many states of a window, with its factorization."""
    vectors = min(_WINDOW_VECTORS, 4 * workload.order) + _WINDOW_VECTORS_PER_STATE * count
    return (
        held_copies(workload) + certificate_copies(workload) + widening(workload) * vectors / workload.order
    )


def lanczos_copies(workload: Workload, *, tamm_dancoff: bool, complex_dipoles: bool) -> float:
    """Return the copies that the Lanczos steps hold. For A alone, they take a block B of zeros."""
    if not workload.blocks:
        # The steps multiply by H itself, or by a complex copy of it. A alone is solved as paired blocks.
        of_h = 3 if complex_dipoles and workload.dtype.kind == "f" else 1
        of_a = lanczos_copies(
            workload._replace(blocks=True), tamm_dancoff=False, complex_dipoles=complex_dipoles
        )
        return of_h + tamm_dancoff * of_a * (2 * workload.states / workload.order) ** 2
    zero_block = _BLOCK if tamm_dancoff else 0
    if workload.dtype.kind == "c":
        return _COMPLEX_LANCZOS + zero_block
    if complex_dipoles:
        # The recurrence is then complex, on a copy of the blocks, and a complex copy is two real ones.
        return BLOCKS + 2 * (_COMPLEX_LANCZOS + zero_block)
    return _REAL_LANCZOS + zero_block
