"""The Zolotarev step, a generalization of the Halley step to r terms.

    X ← w₀ X + w₁ X (I + c₁ X^⋆X)⁻¹ + … + wᵣ X (I + cᵣ X^⋆X)⁻¹.

The coefficients come from `weights.zolotarev`. The terms are independent, so separate groups of ranks can
evaluate them. Benner, Nakatsukasa and Penke refer to Nakatsukasa and Freund for this iteration (Section 4)
and suggest it for definite matrices (Section 8), but give no formulas. It has the form X h(X^⋆X) of their
Theorem 5.1. This module has the terms for the identity signature, and `steps.definite` those for definite X.
"""

from collections.abc import Callable, Sequence

from distpolar.iteration.routes import LARGEST_CHOLESKY_WEIGHT
from distpolar.iteration.state import State
from distpolar.iteration.steps.cholesky import cholesky_terms
from distpolar.iteration.steps.qr import qr_term
from distpolar.iteration.weights import Rational, zolotarev_in_steps
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.redistribute import copy_across
from distpolar.runtime.memory import available_bytes_per_rank

Terms = Sequence[tuple[float, float]]

# A group holds a copy of the iterate, a sum, and the workspace of one term.
_MATRICES_PER_GROUP = 8


def zolotarev_step(state: State, eps: float) -> Rational:
    """The rational function of the next step. The first aims to converge in two steps, later ones in one."""
    return zolotarev_in_steps(state.lower_bound, 1 if state.steps else 2, eps)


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
    ranks, available = x.grid.size, available_bytes_per_rank(x.grid.everyone)
    needed = _MATRICES_PER_GROUP * x.shape[0] * x.shape[1] * x.dtype.itemsize
    for count in range(min(terms, ranks), 1, -1):
        smallest, rounds = ranks // count, -(-terms // count)
        if terms * smallest >= 0.75 * rounds * ranks and needed / smallest <= available:
            return count
    return 1


def sum_over_groups(
    shared: list[DistMatrix], terms: Terms, evaluate: Callable[[list[DistMatrix], Terms], list[DistMatrix]]
) -> list[DistMatrix]:
    """`evaluate(shared, terms)`, computed as a sum over groups of ranks.

    Each group receives a copy of the matrices in `shared`, and evaluates a subset of the terms.
    """
    grid, count = shared[0].grid, group_count(shared[0], len(terms))
    if count == 1:
        return evaluate(shared, terms)
    mine, subgrid = grid.groups(count)
    copies = [DistMatrix.zeros(x.shape, subgrid, x.dtype, x.block_size) for x in shared]
    for group in range(count):
        for copy, x in zip(copies, shared, strict=True):
            copy_across(grid.everyone, copy if group == mine else None, x)
    with grid.everyone.agreement():
        sums = evaluate(copies, terms[mine::count])
    del copies
    totals, received = [shared[0].zeros_like() for _ in sums], shared[0].zeros_like()
    for group in range(count):
        for total, part in zip(totals, sums, strict=True):
            copy_across(grid.everyone, received, part if group == mine else None)
            combine(total, 1, received, 1)
    return totals
