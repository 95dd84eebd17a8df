import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import BreakdownError, DistMatrix, InputError, hyperbolic_qr
from distpolar.linalg.qr.rotations import rotate
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, random_signs, relative_error


def check_factors(a, sigma, h, r, signs):
    assert h.dtype == r.dtype == a.dtype
    assert not np.tril(r, -1).any()
    assert (r.diagonal() == np.abs(r.diagonal())).all()
    assert set(signs) <= {1, -1}
    tolerance = 30 * eps(a.dtype) * np.linalg.norm(h, 2) ** 2
    assert np.abs((h.conj().T * sigma) @ h - np.diag(signs)).max() < tolerance
    assert relative_error(h @ r, a) < tolerance


def factored(a, sigma, grid, block):
    matrix = DistMatrix.from_numpy(a, grid, block)
    h, r, signs = hyperbolic_qr(matrix, sigma)
    assert np.array_equal(matrix.to_numpy(), a)
    return h.to_numpy(), r.to_numpy(), signs


@pytest.mark.parametrize("column", [(5.0, 3.0), (3.0, -5.0), (3 + 4j, 3j), (-3j, 4 - 3j)])
def test_rotation_and_its_inverse(column):
    sigma = np.diag([1, -1])
    rows = np.column_stack([column, np.eye(2)])
    pivot = int(abs(column[0]) < abs(column[1]))
    rotate(rows[pivot], rows[1 - pivot])
    result, g_inverse = rows[:, 0], rows[:, 1:]
    assert np.abs(result) == pytest.approx(4 * np.eye(2)[pivot])
    assert g_inverse @ column == pytest.approx(result)
    g = sigma @ g_inverse.conj().T @ sigma
    assert g @ g_inverse == pytest.approx(np.eye(2))
    # With the pivot in first place, as R has it, the signs are switched if the pivot is the negative row.
    g = g[:, [pivot, 1 - pivot]]
    assert g.conj().T @ sigma @ g == pytest.approx(-sigma if pivot else sigma)


def test_any_shape_block_dtype_and_signature(grid):
    fractions = st.sampled_from([0.5, 0.5, 0.15, 0.85, 0, 1])

    @given(st.integers(1, 20), st.integers(0, 25), st.integers(2, 9), st.sampled_from(DTYPES), fractions)
    def check(n, extra, block, dtype, positive_fraction):
        a = gaussian((n + extra, n), dtype, seed=n)
        sigma = np.where(np.random.default_rng(block).random(len(a)) < positive_fraction, 1, -1)
        check_factors(a, sigma, *factored(a, sigma, grid, block))

    check()


@pytest.mark.grids((2, 2))
def test_the_unique_factors_are_recovered(grid):
    m, n, angle = 26, 11, 0.7
    sigma, signs = random_signs(m, 1), random_signs(n, 2)
    # Each column of h mixes a positive and a negative direction of its own.
    plus, minus = (np.linalg.qr(gaussian((m, n), complex) * (sigma == s)[:, None])[0] for s in (1, -1))
    h = np.where(signs > 0, plus, minus) * np.cosh(angle) + np.where(signs > 0, minus, plus) * np.sinh(angle)
    r = np.triu(gaussian((n, n), complex, 3), 1) + 4 * np.eye(n)
    for scale in (1, 1e200, 1e-200):
        found_h, found_r, found_signs = factored(scale * h @ r, sigma, grid, 3)
        assert np.array_equal(found_signs, signs)
        assert relative_error(found_h, h) < 1e-13
        assert relative_error(found_r / scale, r) < 1e-13


def test_breakdown_names_the_column(grid):
    a, sigma = np.eye(12, 8), np.tile([1, -1], 6)
    a[[6, 8, 9], 6] = 3, 4, 5
    with pytest.raises(BreakdownError, match="column 6 "):
        factored(a @ np.triu(np.ones((8, 8))), sigma, grid, 4)
    # A column with nothing left to eliminate needs no rotation.
    a[:, 6] = 0
    check_factors(a, sigma, *factored(a, sigma, grid, 4))


@pytest.mark.grids((2, 2))
def test_messages_are_sent_per_panel_not_per_column(grid):
    def messages(block):
        a = DistMatrix.from_numpy(gaussian((16 * block, 4 * block)), grid, block)
        meter = Meter()
        hyperbolic_qr(a, random_signs(16 * block))
        return meter.read().messages

    assert 0 < messages(32) < 1.3 * messages(4)


def test_arrays_in_give_arrays_out():
    a, sigma = gaussian((70, 40), "complex64"), random_signs(70)
    check_factors(a, sigma, *hyperbolic_qr(a, sigma))
    assert hyperbolic_qr([[3], [5]], [1, -1]).r == pytest.approx(np.array([[4]]))


@pytest.mark.parametrize(
    ("a", "sigma", "message"),
    [(np.ones((2, 3)), None, "wide"), (np.eye(2), [1], "length 1"), ([[np.nan]], None, "NaN")],
)
def test_bad_input_is_refused(a, sigma, message):
    with pytest.raises(InputError, match=message):
        hyperbolic_qr(a, sigma)
