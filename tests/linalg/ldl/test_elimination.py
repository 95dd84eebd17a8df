from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import BreakdownError, DistMatrix
from distpolar.linalg.ldl import elimination, front, wide_search
from distpolar.linalg.ldl.dividend import largest_advance
from distpolar.linalg.ldl.factorization import divide_by_hermitian, factor_ldl
from distpolar.linalg.ldl.ldliqr import ldliqr_pass
from distpolar.runtime.counters import Meter
from distpolar.runtime.team import Team
from tests.support.matrices import DOUBLES, DTYPES, eps, gaussian, hermitian, relative_error, unitary


def saddle_point(n, dtype, seed=0):
    """Its leading pivots are delayed, and then need the wide search."""
    a = hermitian(n, dtype, seed)
    a[: n // 2, : n // 2] = 0
    return a


def steep_chain(dtype):
    """Each group of columns has its largest entries in the rows of a group whose own are far larger still."""
    below = np.kron(np.diag(30.0 ** np.arange(3), -1), unitary(10, dtype))
    return (below + below.conj().T).astype(dtype)


def require_quotient(z, before, after, signs):
    """The result of a pass has after · diag(signs) · afterᴴ = before · z⁻¹ · beforeᴴ."""
    z = z.astype(complex)
    expected = before @ np.linalg.solve(z, before.conj().T)
    error = np.linalg.norm((after * signs) @ after.conj().T - expected)
    size = np.linalg.norm(before) ** 2 * np.linalg.norm(np.linalg.inv(z), 2)
    assert error < 30 * eps(after.dtype) * np.linalg.cond(z) * size
    assert (signs < 0).sum() == (np.linalg.eigvalsh(z) < 0).sum()


@settings(max_examples=12)
@given(
    n=st.integers(1, 40),
    m=st.sampled_from([0, 3, 41]),
    block=st.sampled_from([1, 2, 5, 16]),
    dtype=st.sampled_from(DTYPES),
    make=st.sampled_from([hermitian, saddle_point]),
)
def test_the_rows_of_an_identity_come_out_triangular(grid, n, m, block, dtype, make):
    z = make(n, dtype, n)
    stack = np.vstack([gaussian((m, n), dtype), np.eye(n, dtype=dtype)])
    h = DistMatrix.from_numpy(stack, grid, block)
    signs, order = ldliqr_pass(DistMatrix.from_numpy(np.tril(z), grid, block), h, ends_in_identity=True)
    result = h.to_numpy()
    assert not np.tril(result[m:], -2).any()
    require_quotient(z, np.vstack([stack[:m], stack[m:][order]]), result, signs)


@settings(max_examples=12)
@given(
    n=st.integers(1, 40),
    bandwidth=st.sampled_from([0, 6, None]),
    block=st.sampled_from([1, 2, 5, 16]),
    dtype=st.sampled_from(DTYPES),
    make=st.sampled_from([hermitian, saddle_point]),
)
def test_a_band_widens_only_as_far_as_the_pivots_move(grid, n, bandwidth, block, dtype, make):
    z = make(n, dtype, n)
    subdiagonals = n + 5 if bandwidth is None else bandwidth
    banded = np.triu(gaussian((n + 5, n), dtype), -subdiagonals)
    h = DistMatrix.from_numpy(banded, grid, block)
    signs, order = ldliqr_pass(DistMatrix.from_numpy(np.tril(z), grid, block), h, bandwidth=bandwidth)
    result = h.to_numpy()
    assert not np.tril(result, -(subdiagonals + largest_advance(order) + 2)).any()
    require_quotient(z, banded, result, signs)


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DOUBLES)
def test_complete_pivoting_takes_over_where_the_tournament_finds_no_stable_pivot(grid, dtype):
    a = steep_chain(dtype)
    x = gaussian((7, len(a)), dtype)
    factor = DistMatrix.from_numpy(a, grid, 4)
    with mock.patch.object(wide_search, "bunch_parlett", wraps=wide_search.bunch_parlett) as complete:
        quotient = divide_by_hermitian(DistMatrix.from_numpy(x, grid, 4), factor).to_numpy()
    assert grid.everyone.any(complete.called)
    assert np.abs(np.tril(factor.to_numpy())).max() <= 8
    assert np.linalg.norm(quotient @ a - x) < 10 * eps(dtype) * np.linalg.norm(a) * np.linalg.norm(quotient)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("dtype", DOUBLES)
def test_one_bad_pivot_in_each_block_does_not_hold_up_the_others(grid, dtype):
    # The first column of each block is uncoupled from that block, and needs the last rows to become a pivot.
    n, block = 64, 8
    a = hermitian(n, dtype) / 9 + 9 * np.eye(n)
    for number, first in enumerate(range(0, n // 2, block)):
        a[first] = a[:, first] = 0
        a[first, first] = 1e-3
        a[first, -1 - number] = a[-1 - number, first] = 1
    x = gaussian((5, n), dtype)
    search = elimination.eliminate_by_wide_search
    with mock.patch.object(elimination, "eliminate_by_wide_search", wraps=search) as wide:
        quotient = divide_by_hermitian(*(DistMatrix.from_numpy(one, grid, block) for one in (x, a)))
    assert not wide.called
    assert relative_error(quotient.to_numpy() @ a, x) < 1e3 * eps(dtype)


@pytest.mark.grids((1, 1), (2, 2))
def test_the_zeros_of_an_identity_are_skipped_after_wide_searches_too(grid):
    n = 128
    meter = Meter()
    factor_ldl(DistMatrix.from_numpy(saddle_point(n, "float64"), grid, 8))
    factoring = meter.read().flops
    meter = Meter()
    z = DistMatrix.from_numpy(saddle_point(n, "float64"), grid, 8)
    ldliqr_pass(z, DistMatrix.from_numpy(np.eye(n), grid, 8), ends_in_identity=True)
    # A dense dividend would take n³.
    assert grid.everyone.sum(meter.read().flops - factoring) < 0.55 * n**3


@pytest.mark.grids((2, 2))
def test_a_panel_takes_four_collectives_and_none_carries_an_object(grid):
    panels = 8
    z = DistMatrix.from_numpy(hermitian(4 * panels) + 99 * np.eye(4 * panels), grid, 4)
    h = z.copy()
    meter = Meter()
    with mock.patch.object(Team, "broadcast_object", side_effect=AssertionError):
        ldliqr_pass(z, h)
    # The broadcast is one message, and the transposition two. A process column has two more in its turn.
    assert meter.read().messages <= 3 * panels + 2 * (panels // 2)


@pytest.mark.grids((2, 2), (2, 3))
def test_ranks_that_round_differently_take_the_same_pivots(grid):
    # The first multiplier is at the bound, so that the ranks' errors put it on either side.
    a = hermitian(24) + 30 * np.eye(24)
    a[0] = a[:, 0] = 0
    a[0, 0] = 1
    a[0, 4:12] = a[4:12, 0] = 8
    solve = front.trsm

    def solve_with_errors(x, *arguments, **options):
        solve(x, *arguments, **options)
        x *= 1 + (-1) ** grid.position[0] * 2 * eps(x.dtype)

    with mock.patch.object(front, "trsm", solve_with_errors):
        factors = factor_ldl(DistMatrix.from_numpy(a, grid, 4))
    assert factors.permutation[0] != 0
    assert grid.everyone.same_everywhere(factors.permutation)
    assert relative_error(factors.solve_vectors(a), np.eye(24)) < 1e-12


@pytest.mark.grids((1, 1), (2, 2))
def test_a_zero_pivot_is_a_breakdown_on_all_ranks(grid):
    z = DistMatrix.from_numpy(np.diag([1.0, 2, 0, -1, 3]), grid, 2)
    h = DistMatrix.from_numpy(gaussian((6, 5)), grid, 2)
    with pytest.raises(BreakdownError, match="singular"):
        ldliqr_pass(z.copy(), h.copy())
    with pytest.raises(BreakdownError, match="singular"):
        divide_by_hermitian(h, z)
