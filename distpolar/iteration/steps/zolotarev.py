"""The Zolotarev step, a generalization of the Halley step to r terms.

    X ← w₀ X + w₁ X (I + c₁ X^⋆X)⁻¹ + … + wᵣ X (I + cᵣ X^⋆X)⁻¹.

The coefficients come from `weights.zolotarev`. The terms are independent, so separate groups of ranks can
evaluate them. Benner, Nakatsukasa and Penke refer to Nakatsukasa and Freund for this iteration (Section 4)
and suggest it for definite matrices (Section 8), but give no formulas. It has the form X h(X^⋆X) of their
Theorem 5.1. This module has the terms for the identity signature, and `steps.definite` those for definite X.

Y. Nakatsukasa and R. W. Freund, 2016, doi:10.1137/140990334.
"""

import math
from collections.abc import Callable, Sequence

from distpolar.errors import DistpolarError
from distpolar.iteration.state import State
from distpolar.iteration.steps.cholesky import LARGEST_CHOLESKY_WEIGHT, cholesky_terms
from distpolar.iteration.steps.qr import qr_term
from distpolar.iteration.weights import Rational, zolotarev_in_steps
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.redistribute import copy_across
from distpolar.runtime.grid import squarish_size
from distpolar.runtime.memory import memory_budget

# The pairs (weight, c) of a rational function.
Terms = Sequence[tuple[float, float]]

# A group holds a copy of the iterate, a sum, and the workspace of one term.
MATRICES_PER_GROUP = 8
# Groups are formed only if they keep the ranks busy for this fraction of the time.
_LEAST_UTILIZATION = 0.75


def zolotarev_step(state: State, eps: float) -> Rational:
    """The rational function of the next step. The first aims to converge in two steps, later ones in one."""
    steps_to_go = 1 if state.steps else 2
    return zolotarev_in_steps(state.lower_bound, steps_to_go, eps)


def standard_terms(shared: list[DistMatrix], terms: Terms) -> list[DistMatrix]:
    """The sum of weight · X (I + c XᴴX)⁻¹ over `terms`, for X = `shared[0]`."""
    (x,) = shared
    well_conditioned = [(weight, c) for weight, c in terms if c <= LARGEST_CHOLESKY_WEIGHT]
    total = cholesky_terms(x, well_conditioned) if well_conditioned else x.zeros_like()
    for weight, c in terms:
        if c > LARGEST_CHOLESKY_WEIGHT:
            combine(total, 1, qr_term(x, c), weight)
    return [total]


def group_count(x: DistMatrix, terms: int) -> int:
    """The largest number of groups that fits into memory and leaves the ranks at most a quarter idle."""
    ranks = x.grid.size
    free_bytes = memory_budget(x.grid.everyone).free_bytes
    bytes_per_group = MATRICES_PER_GROUP * x.shape[0] * x.shape[1] * x.dtype.itemsize
    for count in range(min(terms, ranks), 1, -1):
        group_size = squarish_size(ranks // count)
        rounds = math.ceil(terms / count)
        is_busy = terms * group_size >= _LEAST_UTILIZATION * rounds * ranks
        if is_busy and bytes_per_group / group_size <= free_bytes:
            return count
    return 1


def sum_over_groups(
    shared: list[DistMatrix], terms: Terms, evaluate: Callable[[list[DistMatrix], Terms], list[DistMatrix]]
) -> list[DistMatrix]:
    """`evaluate(shared, terms)`, computed as a sum over groups of ranks.

    Each group receives a copy of the matrices in `shared`, and evaluates a subset of the terms. A few ranks
    stay idle if that avoids a long and narrow grid, such as 1 × 43, whose panels would not shrink.
    """
    count = group_count(shared[0], len(terms))
    if count == 1:
        return evaluate(shared, terms)
    grid = shared[0].grid
    team = grid.everyone
    own_group, group_grid = grid.groups(count, squarish_size(grid.size // count))
    is_idle = own_group == count

    copies = []
    if not is_idle:
        copies = [DistMatrix.zeros(x.shape, group_grid, x.dtype, x.block_size) for x in shared]
    for group in range(count):
        for k, x in enumerate(shared):
            copy_across(team, copies[k] if group == own_group else None, x)

    # Only expected errors are raised on a whole group. After any other, some ranks would never get here.
    group_sums = []
    with team.agreement(DistpolarError):
        if not is_idle:
            group_sums = evaluate(copies, terms[own_group::count])
    del copies

    # An idle rank learns the number of results from the others.
    result_count = team.max(len(group_sums))
    totals = [shared[0].zeros_like() for _ in range(result_count)]
    received = shared[0].zeros_like()
    for group in range(count):
        for k, total in enumerate(totals):
            copy_across(team, received, group_sums[k] if group == own_group else None)
            combine(total, 1, received, 1)
    return totals
