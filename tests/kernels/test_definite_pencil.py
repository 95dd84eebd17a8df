"""The lowest eigenpairs of a definite pencil on one rank."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import ConvergenceError
from distpolar.kernels.tridiagonal import lowest_of_definite_pencil
from tests.support.matrices import DOUBLES, hermitian, with_eigenvalues


def lower_triangle(a):
    return np.asfortranarray(np.tril(a))


@given(st.integers(1, 80), st.sampled_from(DOUBLES), st.data())
def test_against_lapack(n, dtype, data):
    count = data.draw(st.integers(1, n))
    a = hermitian(n, dtype)
    b = with_eigenvalues(np.geomspace(1, 100, n), dtype, 1)
    values, x = lowest_of_definite_pencil(lower_triangle(a), lower_triangle(b), count)
    assert values == pytest.approx(scipy.linalg.eigvalsh(a, b)[:count], abs=1e-11)
    assert abs(a @ x - b @ x * values).max() < 1e-11
    assert abs(x.conj().T @ b @ x - np.eye(count)).max() < 1e-12


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(ConvergenceError, match="potrf"):
        lowest_of_definite_pencil(np.eye(2, order="F"), lower_triangle(np.diag([1.0, -1.0])), 1)
