import gc
import weakref
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, NotDefiniteError
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.definite_inverse import DefiniteInverse, invert_definite
from distpolar.linalg.triangular import solve_right
from tests.support.matrices import DTYPES, eps, gaussian, relative_error, with_eigenvalues

sizes, blocks, dtypes = st.integers(1, 60), st.sampled_from([1, 2, 3, 5, 16, 64]), st.sampled_from(DTYPES)


@given(m=sizes, n=sizes, block=blocks, dtype=dtypes, flags=st.tuples(*[st.booleans()] * 3))
def test_solves_from_both_sides(grid, m, n, block, dtype, flags):
    options = dict(zip(("lower", "adjoint", "unit"), flags, strict=True))
    stored = gaussian((n, n), dtype) / (2 * n) + 2 * np.eye(n, dtype=dtype)
    triangle = np.tril(stored) if options["lower"] else np.triu(stored)
    if options["unit"]:
        np.fill_diagonal(triangle, 1)
    if options["adjoint"]:
        triangle = triangle.conj().T
    t, b = DistMatrix.from_numpy(stored, grid, block), gaussian((m, n), dtype, 1)
    right = solve_right(DistMatrix.from_numpy(b, grid, block), t, **options).to_numpy()
    assert relative_error(right @ triangle, b) < 20 * eps(dtype)
    transposed = options | {"lower": not options["lower"]}
    left = solve_right(DistMatrix.from_numpy(b.T, grid, block).T, t.T, **transposed).T.to_numpy()
    assert relative_error(triangle @ left, b.T) < 20 * eps(dtype)
    inverse = solve_right(
        DistMatrix.from_numpy(np.eye(n, dtype=dtype), grid, block), t, bandwidth=0, **options
    )
    assert relative_error(inverse.to_numpy() @ triangle, np.eye(n)) < 20 * eps(dtype)


@given(n=sizes, block=blocks, dtype=dtypes)
def test_cholesky_and_inverse_match_lapack(grid, n, block, dtype):
    a = with_eigenvalues(np.linspace(1, 9, n), dtype)
    stored = np.tril(a) + np.triu(gaussian((n, n), dtype), 1)
    factor = cholesky(DistMatrix.from_numpy(stored, grid, block)).to_numpy()
    assert relative_error(np.tril(factor), np.linalg.cholesky(a)) < 20 * eps(dtype)
    inverse = DistMatrix.from_numpy(stored, grid, block)
    assert invert_definite(inverse) == pytest.approx(np.log(np.linspace(1, 9, n)).sum(), abs=1e-3)
    assert relative_error(np.tril(inverse.to_numpy()), np.tril(np.linalg.inv(a))) < 40 * eps(dtype)


@pytest.mark.parametrize("block", [2, 16])
def test_the_graph_of_an_inverse_can_run_again(grid, block):
    a = with_eigenvalues(np.linspace(1, 9, 50), "complex128")
    matrix = DistMatrix.from_numpy(a, grid, block)
    invert = DefiniteInverse(matrix)
    assert invert() == pytest.approx(-invert())
    assert relative_error(np.tril(matrix.to_numpy()), np.tril(a)) < 1e-14


@pytest.mark.parametrize("operation", [cholesky, invert_definite])
def test_an_indefinite_matrix_is_refused_on_every_rank(grid, operation):
    a = np.eye(30)
    a[17, 17] = -1
    with pytest.raises(NotDefiniteError, match="first 20 rows"):
        operation(DistMatrix.from_numpy(a, grid, 4))
    assert grid.everyone.sum(1) == grid.size


@pytest.mark.grids((1, 1), (1, 2))
@pytest.mark.parametrize("order", [100, 1500], ids=["on the calling thread", "on workers"])
def test_a_failed_factorization_does_not_keep_its_matrix(grid, order):
    a = DistMatrix.from_numpy(-np.eye(order), grid, 64)
    entries = weakref.ref(a.local if a.local.base is None else a.local.base)
    gc.disable()
    try:
        with suppress(NotDefiniteError):
            cholesky(a)
        del a
        assert entries() is None
    finally:
        gc.enable()
