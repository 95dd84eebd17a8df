import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import DistMatrix
from distpolar.linalg.graph_basis.hermitian_panels import along_columns, whole_columns
from distpolar.linalg.graph_basis.principal_pivots import principal_pivots
from distpolar.linalg.ldl.pivots import bunch_parlett
from tests.support.matrices import DTYPES, eps, gaussian, hermitian, relative_error

ALPHA = 2**-0.5


@settings(max_examples=10)
@given(n=st.integers(1, 30), block=st.sampled_from([1, 4, 16]), dtype=st.sampled_from(DTYPES))
def test_panels_are_read_from_the_lower_triangle_alone(grid, n, block, dtype):
    a = hermitian(n, dtype)
    lower = DistMatrix.from_numpy(np.where(np.tri(n, dtype=bool), a, np.nan), grid, block)
    wanted = np.random.default_rng(n).permutation(n)[:7]
    panel = whole_columns(lower, wanted)
    turned = along_columns(lower, panel)
    assert np.array_equal(panel, a[np.ix_(lower.row_indices, wanted)])
    assert np.array_equal(turned, a[np.ix_(lower.column_indices, wanted)])


def definite(n, dtype):
    factor = gaussian((n, n), dtype)
    product = factor @ factor.conj().T
    return (product + product.conj().T) / 2


def indefinite_after_one_pivot(dtype):
    # The second diagonal pivot would have a multiplier of 4.
    return np.array([[50, 0, 0], [0, 8, 32], [0, 32, 7]], dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "make",
    [
        lambda dtype: definite(40, dtype),
        lambda dtype: -definite(40, dtype),
        lambda dtype: 9 * hermitian(40, dtype),
        indefinite_after_one_pivot,
    ],
)
def test_pivots_are_those_of_complete_pivoting(make, dtype):
    a = np.asfortranarray(make(dtype))
    order, lower, d = principal_pivots(a, len(a), ALPHA, threshold=6.0)
    expected = bunch_parlett(a, len(a), ALPHA, threshold=6.0)
    assert np.array_equal(order, expected.order)
    assert np.array_equal(d.firsts, expected.d.firsts)
    assert lower.dtype == d.singles.dtype == dtype
    product = d.multiply_panel(lower.copy()) @ lower.conj().T
    assert relative_error(product, a[np.ix_(order, order)]) < 20 * eps(dtype)
