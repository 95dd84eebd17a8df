from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar.kernels import blas
from distpolar.kernels.arrays import copy_entries
from distpolar.kernels.flops import flops_so_far
from distpolar.kernels.staircase import staircase
from tests.support.matrices import DTYPES, eps, gaussian, relative_error

orders = st.sampled_from("CF")
sizes = st.sampled_from([0, 1, 2, 7, 70, 150])


def view(shape, dtype, order, seed):
    """A window into a larger array, and that array."""
    parent = np.array(gaussian((shape[0] + 3, shape[1] + 2), dtype, seed), order=order)
    return parent[1:-2, 2:], parent


@settings(max_examples=150)
@given(sizes, sizes, sizes, st.sampled_from(DTYPES), orders, orders, orders)
def test_gemm_changes_its_window_only(m, n, k, dtype, order_a, order_b, order_c):
    (a, _), (b, _) = view((m, k), dtype, order_a, 1), view((k, n), dtype, order_b, 2)
    c, parent = view((m, n), dtype, order_c, 3)
    expected = parent.copy()
    expected[1:-2, 2:] = 2 * a @ b - 3 * c
    blas.gemm(2, a, b, -3, c)
    assert relative_error(parent, expected) < 20 * eps(dtype)


@settings(max_examples=150)
@given(sizes, sizes, st.sampled_from(DTYPES), orders, orders, st.booleans(), st.booleans())
def test_trsm_reads_one_triangle(m, n, dtype, order_x, order_t, lower, unit):
    (x, _), (t, _) = view((m, n), dtype, order_x, 1), view((n, n), dtype, order_t, 2)
    t /= 2 * n + 2
    t += 2 * np.eye(n, dtype=dtype)
    triangle, original = np.tril(t) if lower else np.triu(t), x.copy()
    if unit:
        np.fill_diagonal(triangle, 1)
    with mock.patch.object(blas, "_SOLVE_LEAF", 64):
        blas.trsm(x, t, lower=lower, unit=unit)
    assert relative_error(x @ triangle, original) < 20 * eps(dtype)


def test_strided_inputs_are_copied_and_bad_outputs_refused():
    a = gaussian((8, 8))
    assert np.allclose(blas.product(a[::2, ::2], a[::-2, ::2]), a[::2, ::2] @ a[::-2, ::2])
    with pytest.raises(ValueError, match="contiguous axis"):
        blas.gemm(1, a[:4], a[:, :4], 0, np.zeros((8, 8))[::2, ::2])
    with pytest.raises(TypeError, match="float32"):
        blas.gemm(1, a.astype("f4"), a, 0, np.zeros((8, 8)))


def test_dimensions_beyond_the_integers_of_blas_are_refused(monkeypatch):
    monkeypatch.setattr(blas, "_LARGEST_INTEGER", 7)
    # An integer is checked when it is first passed.
    blas._integer_pointer.cache_clear()
    with pytest.raises(OverflowError):
        blas.product(np.ones((8, 2)), np.ones((2, 2)))


def test_complex_flops_count_four_times():
    before = flops_so_far()
    blas.product(np.ones((3, 5), complex), np.ones((5, 7), complex))
    assert flops_so_far() - before == 4 * 2 * 3 * 5 * 7


@given(st.integers(1, 900), st.integers(1, 200), st.integers(1, 3), st.integers(1, 3))
def test_a_staircase_covers_the_triangle_once(n, block, p, q):
    rows, columns = (np.flatnonzero(np.arange(n) // block % parts == 0) for parts in (p, q))
    hits = np.zeros((len(rows), len(columns)))
    for stair in staircase(rows, columns):
        hits[stair] += 1
    assert (hits[rows[:, None] >= columns] == 1).all()
    assert hits.max() == 1


@given(st.integers(1, 200), st.integers(1, 200), orders, orders)
def test_copy_entries_equals_fancy_indexing(row_block, column_block, order_source, order_target):
    source = np.array(gaussian((400, 400)), order=order_source)
    i, j = (np.flatnonzero(np.arange(400) // block % 2 == 0) for block in (row_block, column_block))
    target = np.zeros((len(i), len(j)), order=order_target)
    copy_entries(target, (np.arange(len(i)), np.arange(len(j))), source, (i, j))
    assert np.array_equal(target, source[np.ix_(i, j)])
