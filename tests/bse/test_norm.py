"""The estimate of ‖H‖₂ that all routes share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, Grid, gallery
from distpolar.bse.norm import estimated_norm
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.preparation import prepare_block_problem
from tests.support.matrices import DTYPES, eps, with_eigenvalues


@pytest.mark.parametrize("dtype", DTYPES[::3])
@pytest.mark.parametrize("n", [1, 3, 50])
def test_it_is_the_estimate_of_any_matrix_without_whole_vectors(grid, dtype, n):
    a, b, _ = gallery.excitonic(n, dtype=dtype, grid=grid, block_size=8)
    problem = prepare_block_problem(a, b, sign_only=True)
    expected = two_norm(problem, problem.a, depth=2)
    assert estimated_norm(DensePencil(problem.a)) == pytest.approx(expected, rel=1000 * float(eps(dtype)))


@given(st.integers(1, 40), st.sampled_from(DTYPES), st.integers(0, 40), st.sampled_from([0, 1e-6, 0.999, 1]))
def test_two_levels_give_the_norm_although_their_krylov_vectors_are_dependent(n, dtype, multiplicity, lower):
    eigenvalues = np.where(np.arange(n) <= multiplicity, -3.0, 3.0 * lower)
    a = DistMatrix.from_numpy(with_eigenvalues(eigenvalues, dtype), Grid.alone())
    assert estimated_norm(DensePencil(a)) == pytest.approx(3, rel=1e-5)


def test_a_zero_matrix():
    assert estimated_norm(DensePencil(DistMatrix.zeros((9, 9), Grid.alone()))) == 0
