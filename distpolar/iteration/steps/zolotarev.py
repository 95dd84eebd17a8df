"""Zolotarev steps, whose terms are independent and run on separate groups of ranks."""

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
    return zolotarev_in_steps(state.lower_bound, 1 if state.steps else 2, eps)


def standard_terms(shared: list[DistMatrix], terms: Terms) -> list[DistMatrix]:
    """Σ weight · X (I + c XᴴX)⁻¹ for X = `shared[0]`."""
    (x,) = shared
    mild = [(weight, c) for weight, c in terms if c <= LARGEST_CHOLESKY_WEIGHT]
    total = cholesky_terms(x, mild) if mild else x.zeros_like()
    for weight, c in terms:
        if c > LARGEST_CHOLESKY_WEIGHT:
            combine(total, 1, qr_term(x, c), weight)
    return [total]


def group_count(x: DistMatrix, terms: int) -> int:
    """The most groups that fit into memory and leave under a quarter of the ranks' time idle."""
    ranks, room = x.grid.size, available_bytes_per_rank(x.grid.everyone)
    needed = _MATRICES_PER_GROUP * x.shape[0] * x.shape[1] * x.dtype.itemsize
    for count in range(min(terms, ranks), 1, -1):
        smallest, rounds = ranks // count, -(-terms // count)
        if terms * smallest >= 0.75 * rounds * ranks and needed / smallest <= room:
            return count
    return 1


def sum_over_groups(
    shared: list[DistMatrix], terms: Terms, evaluate: Callable[[list[DistMatrix], Terms], list[DistMatrix]]
) -> list[DistMatrix]:
    """`evaluate(shared, terms)`, with each group of ranks taking a copy of `shared` and some terms."""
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
    totals, arrived = [shared[0].zeros_like() for _ in sums], shared[0].zeros_like()
    for group in range(count):
        for total, part in zip(totals, sums, strict=True):
            copy_across(grid.everyone, arrived, part if group == mine else None)
            combine(total, 1, arrived, 1)
    return totals
