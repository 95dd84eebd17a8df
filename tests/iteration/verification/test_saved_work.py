"""Factorizations that the tests of the branch and of existence must not repeat."""

from unittest import mock

import numpy as np
import pytest

import distpolar
from distpolar import NoDecompositionError, gallery
from distpolar.iteration.preparation import prepare_sign_problem
from distpolar.iteration.verification import branch, existence
from distpolar.matrix.arguments import distributed


def counting(module, name):
    return mock.patch.object(module, name, wraps=getattr(module, name))


@pytest.mark.parametrize(
    ("example", "sign", "factorizations"), [("example3", 1, 0), ("example3", -1, 0), ("example1", 1, 1)]
)
def test_the_branch_check_takes_the_inertia_of_the_matrix_from_the_bounds(example, sign, factorizations):
    a, sigma = getattr(gallery, example)(30, 1e2)
    with counting(branch, "factor_ldl") as factor_ldl:
        distpolar.sign(sign * a, sigma, "ldliqr2")
    assert factor_ldl.call_count == factorizations


@pytest.mark.parametrize("may_wait", [True, False])
def test_an_uncertain_eigenvalue_on_the_axis_is_refined_by_the_second_test_at_the_latest(may_wait):
    # The eigenvalues are ±0.3i and 98 real ones. The iterate has an error that blurs the search space.
    n = 50
    a = np.diag(np.r_[np.linspace(0, 1, n), -np.linspace(0, 1, n)])
    x = np.sign(a) + 1e-9 * np.random.default_rng(0).standard_normal(a.shape)
    a[0, n] = x[0, n] = 0.3
    a[n, 0] = x[n, 0] = -0.3
    problem = prepare_sign_problem(distributed(a), distpolar.signature(n, n))
    test = existence.ExistenceTest(problem, norm=1.0)
    if may_wait:
        with counting(existence, "factor_lu") as factor_lu:
            assert not test(distributed(x), may_wait=True)
        assert factor_lu.call_count == 0
    with pytest.raises(NoDecompositionError, match=r"±0\.3i"):
        test(distributed(x), may_wait=may_wait)
