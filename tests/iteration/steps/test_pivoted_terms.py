import tracemalloc

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import BreakdownError, DistMatrix, Grid
from distpolar.iteration.steps.graph import GraphTerm
from distpolar.iteration.steps.lagrangian import LagrangianTerm
from distpolar.iteration.steps.lu import lu_term
from distpolar.runtime.counters import Meter
from distpolar.runtime.scheduling import recording
from tests.support.matrices import DTYPES, eps, gaussian, random_signs, relative_error, with_eigenvalues

TERMS = {"lu": lambda **_: lu_term, "graph": GraphTerm, "lagrangian": LagrangianTerm}


def reference(x, row_signs, column_signs, c):
    x = x.astype(complex)
    z = np.eye(x.shape[1]) + c * column_signs[:, None] * (x.conj().T * row_signs) @ x
    return x @ np.linalg.inv(z), np.linalg.cond(z)


@pytest.mark.grids((1, 1), (3, 1), (2, 2), (2, 3))
@pytest.mark.parametrize("name", TERMS)
@settings(max_examples=5)
@given(
    n=st.integers(1, 24),
    extra=st.sampled_from([0, 7]),
    block=st.sampled_from([3, 8]),
    dtype=st.sampled_from(DTYPES),
    pivoting=st.sampled_from(["tournament", "partial"]),
)
def test_terms_match_the_formula(grid, name, n, extra, block, dtype, pivoting):
    m = n if name == "lagrangian" else n + extra
    row_signs, column_signs = random_signs(m), random_signs(m)[:n]
    x = np.vstack([with_eigenvalues(np.linspace(0.4, 1, n), dtype), gaussian((m - n, n), dtype) / 50])
    x, term = (row_signs[:, None] * x).astype(dtype), TERMS[name](pivoting=pivoting)
    given_x = DistMatrix.from_numpy(x, grid, block)
    for c in (1e22, 60.0, 3.0):
        result = term(given_x, row_signs, column_signs, c)
        expected, condition = reference(x, row_signs, column_signs, c)
        assert result.matches(given_x)
        assert result.dtype == dtype
        assert relative_error(result.to_numpy().astype(complex), expected) < 30 * condition * eps(dtype)
    assert np.array_equal(given_x.to_numpy(), x)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("name", ["graph", "lagrangian"])
def test_graph_bases_stay_accurate_for_an_ill_conditioned_gram_matrix(grid, name):
    n, c, signs = 12, 1e16, random_signs(12)
    grades = np.logspace(0, -6, n)
    x = signs[:, None] * np.outer(grades, grades) * with_eigenvalues(np.linspace(0.4, 1, n))
    with mpmath.workdps(60):
        exact, sigma = mpmath.matrix(x.tolist()), mpmath.diag(signs.tolist())
        expected = np.array(
            (exact * (mpmath.eye(n) + c * sigma * exact.T * sigma * exact) ** -1).tolist(), float
        )
    assert (
        relative_error(TERMS[name]()(DistMatrix.from_numpy(x, grid, 4), signs, signs, c).to_numpy(), expected)
        < 1e-12
    )


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("name", ["graph", "lagrangian"])
def test_element_growth_outside_the_pivot_candidates_costs_no_accuracy(grid, name):
    # Each diagonal pivot doubles the last columns, whose entries start too small to win the tournament.
    n, c = 56, 1e40
    w = np.eye(n) - 0.99 * np.tril(np.ones((n, n)), -1)
    w[:, -4:] = gaussian((n, 4)) / 5
    x = w if name == "graph" else np.block([[0 * w, w.T], [w, 0 * w]])
    signs = np.ones(len(x))
    result = TERMS[name]()(DistMatrix.from_numpy(x, grid, 24 * len(x) // n), signs, signs, c).to_numpy()
    assert relative_error(result, reference(x, signs, signs, c)[0]) < 1e-11


@pytest.mark.grids((1, 1))
@pytest.mark.parametrize(("name", "cubes"), [("lu", 4.2), ("graph", 7), ("lagrangian", 6)])
def test_memory_and_flops_stay_within_their_budgets(grid, name, cubes):
    n, signs = 512, random_signs(512)
    x = DistMatrix.from_numpy(signs[:, None] * with_eigenvalues(np.linspace(0.1, 1, n)), grid, 32)
    meter = Meter()
    tracemalloc.start()
    try:
        TERMS[name]()(x, signs, signs, 1e12)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= 6 * x.local.nbytes
    assert meter.read().flops <= cubes * n**3


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("name", TERMS)
def test_an_exactly_singular_step_breaks_down(grid, name):
    signs, x = np.array([1.0, -1.0]), DistMatrix.from_numpy([[0, 0.5], [-0.5, 0]], grid, 1)
    with pytest.raises(BreakdownError, match="singular"):
        TERMS[name]()(x, signs, signs, 4.0)


@pytest.mark.parametrize("name", ["graph", "lagrangian"])
def test_swaps_of_the_previous_step_that_are_not_needed_do_not_crowd_out_those_that_are(name):
    n, signs, term = 64, np.ones(64), TERMS[name]()

    def diagonal(first, second):
        return DistMatrix.from_numpy(np.diag(np.repeat([first, second], n // 2)), Grid.alone(), 8)

    term(diagonal(9.0, 1.0), signs, signs, 1.0)
    with recording() as records:
        term(diagonal(1.9, 2.1), signs, signs, 1.0)
    # A round has 16 candidates, and 32 entries are above τ = 2.
    assert len({record.graph for record in records if record.operation == "swaps"}) == 2
