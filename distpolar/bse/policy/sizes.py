"""How many pairs each route works with, to return the lowest `count`."""

from bisect import bisect_left

import numpy as np

from distpolar.planning.workload import ExcitationSize

# The guard pairs lie above the wanted ones. They speed up the convergence of those, and their certificate.
_FEWEST_GUARDS = 16
_WANTED_PER_GUARD = 4
# Where each product is costly, there are fewer.
_FEWEST_FRUGAL_GUARDS = 4
# All pairs need no certificate. So they are cheaper than a count beyond the order over this.
_ORDER_PER_CERTIFIED_PAIR = 5
# The submatrix of LOBPCG's preconditioner has this fraction of the order of A, up to a largest order. It also
# has at least so many rows for each starting vector.
_SUBMATRIX_FRACTION = 1 / 8
_LARGEST_SUBMATRIX = 1024
_ROWS_PER_START = 3
# For each pair, LOBPCG's basis has the pair, its correction, its last step and perhaps its partner.
_BASIS_PER_PAIR = 4


def tracked_pairs(count: int, n: int, *, frugal: bool = False) -> int:
    """Return the number of the wanted pairs and the guard pairs together."""
    fewest = _FEWEST_FRUGAL_GUARDS if frugal else _FEWEST_GUARDS
    guards = max(fewest, count // _WANTED_PER_GUARD)
    return min(n, count + guards)


def count_for_tracked(tracked: int, n: int, *, frugal: bool = False) -> int:
    """Return the least count for which so many pairs are tracked, or all n."""
    counts = range(1, n + 1)
    place = bisect_left(counts, min(tracked, n), key=lambda count: tracked_pairs(count, n, frugal=frugal))
    return counts[place]


def computed_pairs(count: int, n: int) -> int:
    """Return the number of pairs that a dense route computes."""
    if not count:
        return 0
    return tracked_pairs(count, n) if _ORDER_PER_CERTIFIED_PAIR * count <= n else n


def submatrix_order(tracked: int, n: int) -> int:
    """Return the order of the submatrix that LOBPCG's preconditioner diagonalizes."""
    usual = min(int(_SUBMATRIX_FRACTION * n), _LARGEST_SUBMATRIX)
    return min(n, max(usual, _ROWS_PER_START * tracked))


def largest_projection(count: int, n: int) -> int:
    """Return the order of the largest dense eigenproblem that LOBPCG solves."""
    tracked = tracked_pairs(count, n)
    return max(_BASIS_PER_PAIR * tracked, submatrix_order(tracked, n))


def size_of(
    n: int,
    count: int,
    dtype: np.dtype,
    *,
    uncoupled: bool,
    antiresonant: int | None = None,
    frugal: bool = False,
) -> ExcitationSize:
    """Return the size of a solve for the lowest `count` excitations of blocks of order n."""
    return ExcitationSize(
        n=n,
        count=count,
        tracked=tracked_pairs(count, n, frugal=frugal),
        computed=computed_pairs(count, n) if antiresonant is None else n,
        is_complex=dtype.kind == "c",
        uncoupled=uncoupled,
        antiresonant=antiresonant,
    )
