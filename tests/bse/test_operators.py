"""Hamiltonians that are known by their products alone."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from distpolar import DistMatrix, InputError, InputWarning, NoResultError, NotDefiniteError, bse, gallery
from distpolar.bse import definiteness
from tests.bse.references import assert_lowest_pairs, energies_of, strongly_coupled
from tests.support.launcher import run_python
from tests.support.matrices import DTYPES, gaussian


def product_of(a, b):
    return lambda x, y: (a @ x + b @ y, b.conj() @ x + a.conj() @ y)


def operator_of(a, b, **options):
    return bse.Operator(product_of(a, b), a.diagonal().real, **options)


def distributed_operator(grid, a, b, spoil=lambda top: top):
    """An operator that takes and returns columns on the grid. Only these tests gather them."""

    def multiply(x, y):
        assert (x.grid, x.block_size, x.shape[0]) == (grid, 5, len(a))
        top, bottom = product_of(a, b)(x.to_numpy(), y.to_numpy())
        bottom = DistMatrix.from_numpy(bottom, grid, 3)
        return spoil(DistMatrix.from_numpy(top, grid, 5)), bottom

    return bse.Operator(multiply, a.diagonal().real, grid=grid, block_size=5)


def chain(n, dtype=float):
    """Sparse blocks of a chain with a few deep sites."""
    diagonal = 3 + np.linspace(0, 1, n)
    diagonal[:: n // 4] -= 1.5
    hopping = np.full(n - 1, 0.3 + 0.1j if dtype is complex else 0.3)
    a = scipy.sparse.diags_array([hopping.conj(), diagonal, hopping], offsets=[-1, 0, 1])
    return a.tocsr(), scipy.sparse.diags_array([hopping, hopping], offsets=[-1, 1]).tocoo() / 3


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_lowest_on_any_grid(grid, dtype):
    a, b, _ = gallery.excitonic(70, dtype=dtype)
    result = bse.solve(distributed_operator(grid, a, b), count=4)
    assert isinstance(result.x, DistMatrix)
    assert_lowest_pairs(result, a, b, 4)
    assert result.report.certificate == "conjugate gradients"


@pytest.mark.grids((2, 3))
def test_ranks_may_own_nothing(grid):
    for n in (1, 3):
        a, b = strongly_coupled(n, "complex128")
        assert_lowest_pairs(bse.solve(distributed_operator(grid, a, b), count=1), a, b, 1)


@given(st.integers(1, 40), st.sampled_from(DTYPES), st.integers(0, 99), st.data())
def test_any_count_with_a_useless_diagonal(n, dtype, seed, data):
    a, b = strongly_coupled(n, dtype, seed)
    count = data.draw(st.integers(1, n))
    assert_lowest_pairs(bse.solve(operator_of(a, b), count=count), a, b, count)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_products_in_single_precision(dtype):
    a, b, _ = gallery.excitonic(200, dtype=dtype)
    multiply = product_of(a, b)
    operator = bse.Operator(lambda x, y: multiply(x.astype(dtype), y.astype(dtype)), a.diagonal().real)
    result = bse.solve(operator, count=5)
    assert abs(result.energies / energies_of(a, b)[:5] - 1).max() <= result.report.energy_error <= 5e-3


def test_all_that_blocks_give():
    a, b, dipoles = gallery.excitonic(120, dtype="complex128")
    options = {"dipoles": dipoles, "tamm_dancoff": True, "below": energies_of(a, b)[17:19].mean()}
    expected = bse.solve(a, b, **options)
    lines = []
    result = bse.solve(operator_of(a, b), progress=lines.append, **options)
    assert result.energies == pytest.approx(expected.energies)
    assert result.oscillator_strengths == pytest.approx(expected.oscillator_strengths, abs=1e-9)
    assert result.tamm_dancoff.energies == pytest.approx(expected.tamm_dancoff.energies)
    assert any(line.startswith("LOBPCG step 2") for line in lines)
    assert any(line.startswith("conjugate gradients, step 2") for line in lines)


def test_every_product_is_counted_and_a_guess_saves_some():
    a, b, _ = gallery.excitonic(300)
    widths = []

    def multiply(x, y):
        widths.append(x.shape[1])
        images = product_of(a, b)(x, y)
        x[...] = np.nan
        return images

    operator = bse.Operator(multiply, a.diagonal())
    first = bse.solve(operator, count=10)
    assert first.report.products == sum(widths)
    assert bse.solve(operator, count=10, guess=first).report.products < 0.7 * first.report.products


def test_a_state_that_the_diagonal_hides_is_found():
    a = np.diag(np.r_[np.linspace(0.3, 2, 200), np.full(40, 3.0)])
    a[-40:, -40:] -= 2.72 / 40
    result = bse.solve(bse.Operator(lambda x: a @ x, a.diagonal(), coupled=False), count=3)
    assert result.energies == pytest.approx(np.linalg.eigvalsh(a)[:3])


def test_a_degenerate_level_may_be_wider_than_the_block():
    energies = np.r_[0.5, np.ones(30), np.linspace(2, 5, 100)]
    rotation = scipy.linalg.expm(0.01 * (gaussian((131, 131)) - gaussian((131, 131)).T))
    a = (rotation * energies) @ rotation.T
    result = bse.solve(operator_of(1.25 * a, 0.75 * a), count=5)
    assert result.energies == pytest.approx(energies[:5])


def test_negative_energies_of_a_alone():
    a = gallery.excitonic(80)[0] - np.eye(80)
    operator = bse.Operator(lambda x: a @ x, a.diagonal(), coupled=False)
    result = bse.solve(operator, count=3, allow_negative=True)
    assert result.energies == pytest.approx(np.linalg.eigvalsh(a)[:3])
    with pytest.raises(NotDefiniteError, match="allow_negative"):
        bse.solve(operator, count=3)


@pytest.mark.grids((1, 1), (2, 2), (3, 1))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "complex64"])
def test_the_spectrum_and_epsilon(grid, dtype):
    a, b, dipoles = gallery.excitonic(60, dtype=dtype)
    dipoles = dipoles * np.exp(1j * np.arange(60))
    states = bse.solve(a, b, dipoles=dipoles, unit="hartree")
    operator = distributed_operator(grid, a, b)
    curve = bse.absorption(operator, dipoles=dipoles, broadening=0.05)
    exact = bse.spectrum(states.energies, states.oscillator_strengths, 0.05, at=curve.energies).absorption
    assert abs(curve.absorption - exact).max() <= (curve.error + 1e-5) * exact.max()
    function = bse.dielectric(operator, dipoles=dipoles, broadening=0.05, unit="hartree", volume=100)
    exact = states.dielectric(0.05, volume=100, at=function.energies).epsilon
    assert abs(function.epsilon - exact).max() <= (function.error + 1e-5) * abs(exact).max()
    assert max(curve.error, function.error) <= 1e-3


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wrap", [lambda block: block, aslinearoperator], ids=["sparse", "LinearOperator"])
def test_the_blocks_of_scipy(wrap, dtype):
    a, b = chain(200, dtype)
    assert_lowest_pairs(bse.solve(wrap(a), wrap(b), count=3), a.toarray(), b.toarray(), 3)
    assert bse.solve(wrap(a), None, count=3).energies == pytest.approx(np.linalg.eigvalsh(a.toarray())[:3])


def test_sparse_blocks_get_no_dense_copy():
    a, b = chain(10_000)
    tracemalloc.start()
    try:
        result = bse.solve(a, b, count=3, tolerance=1e-6)
        curve = bse.absorption(a, b, np.ones((1, 10_000)), 0.2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.05 * 8 * 10_000**2
    assert (len(result.energies), curve.error <= 1e-3) == (3, True)


def test_sparse_blocks_still_give_all_pairs_and_zero_modes():
    a, b = chain(20)
    assert_lowest_pairs(bse.solve(a, b), a.toarray(), b.toarray())
    with pytest.warns(InputWarning, match="zero mode"):
        result = bse.solve(*(scipy.sparse.block_diag([block, [[1.0]]]) for block in (a, b)), count=2)
    assert result.energies[0] == 0


@pytest.mark.parametrize("coupling", [1.0, 1.0 - 1e-9, 1.2], ids=["zero mode", "soft mode", "unstable"])
def test_nothing_is_certified_beside_a_zero_mode(coupling):
    a, b, _ = gallery.excitonic(100)
    operator = operator_of(scipy.linalg.block_diag(a, 5), scipy.linalg.block_diag(b, 5 * coupling))
    with pytest.raises(NotDefiniteError, match="zero mode, and nothing is certified"):
        bse.solve(operator, count=3)
    with pytest.raises(NotDefiniteError, match="zero mode"):
        bse.absorption(operator, dipoles=np.ones((1, 101)))


def test_nothing_is_certified_without_a_verdict(monkeypatch):
    monkeypatch.setattr(definiteness, "_STEPS_WITHOUT_ENTRIES", 2)
    operator = operator_of(*strongly_coupled(60, "float64"))
    with pytest.raises(NoResultError, match=r"could not decide.*nothing is certified"):
        bse.solve(operator, count=3)


A, B = strongly_coupled(12, "complex128")
BAD_PRODUCTS = {
    "not Hermitian": product_of(np.triu(A), B),
    "without a minus sign": lambda x, y: (A @ x + B @ y, -B.conj() @ x - A.conj() @ y),
    "second block is not": lambda x, y: (A @ x + B @ y, B.conj() @ x + A @ y),
    "not linear": lambda x, y: product_of(A, B)(x.conj(), y.conj()),
    "linear: ": lambda x, y: product_of(A, B)(x + 1, y),
    r"of the shape \(11,": lambda x, y: (x[1:], y[1:]),
    "two blocks": lambda x, y: x,
    "returned object": lambda x, y: (None, None),
    "NaN": lambda x, y: (x * np.nan, y),
    "only zeros": lambda x, y: (0 * x, 0 * y),
    "raised ZeroDivisionError": lambda x, y: 1 / 0,
    "must be a function": 3,
}


@pytest.mark.parametrize("message", BAD_PRODUCTS)
def test_a_bad_product_is_named(message):
    with pytest.raises(InputError, match=message):
        bse.solve(bse.Operator(BAD_PRODUCTS[message], A.diagonal()), count=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs count="),
        ({"between": (1, 2)}, "needs count="),
        ({"count": 13}, "13"),
        ({"count": 2, "solver": "sign"}, "operator"),
        ({"count": 2, "verify": "full"}, "operator"),
        ({"count": 2, "symmetrize": True}, "operator"),
        ({"count": 2, "b": B}, "both"),
    ],
)
def test_what_needs_blocks_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        bse.solve(operator_of(A, B), **options)


def test_a_linear_operator_is_tested_too():
    a = LinearOperator((12, 12), matvec=lambda x: np.triu(A) @ x, dtype=complex)
    with pytest.raises(InputError, match="not Hermitian"):
        bse.solve(a, None, count=1)


@pytest.mark.grids((2, 2), (3, 1))
@pytest.mark.parametrize("call", [1, 7])
@pytest.mark.parametrize("fault", ["raises", "array", "NaN"])
def test_a_fault_on_one_rank_is_an_error_on_all(grid, fault, call):
    calls = []

    def spoil(top):
        calls.append(top)
        if len(calls) != call or grid.rank != 0:
            return top
        if fault == "raises":
            raise RuntimeError("no integrals")
        top.local[...] = np.nan
        return top.local if fault == "array" else top

    messages = {"raises": "RuntimeError on rank 0: no integrals", "array": "a DistMatrix", "NaN": "NaN"}
    with pytest.raises(InputError, match=messages[fault]):
        bse.solve(distributed_operator(grid, *strongly_coupled(30, "float64"), spoil), count=2)


STRANDING = """
import numpy as np
import distpolar
grid = distpolar.Grid()

def multiply(x):
    if grid.rank == 1:
        raise RuntimeError("no integrals")
    x.to_numpy()
    return x

distpolar.bse.solve(distpolar.bse.Operator(multiply, np.ones(20), coupled=False, grid=grid), count=1)
"""


@pytest.mark.slow
def test_ranks_that_wait_inside_the_product_are_ended():
    job = run_python(["-c", STRANDING], ranks=2, timeout=60)
    assert job.returncode == 2
    assert "RuntimeError on rank 1: no integrals" in job.stderr
