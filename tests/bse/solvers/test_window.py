"""All states between two energies."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import InputError, InputWarning, NotDefiniteError, VerificationError, bse, gallery
from distpolar.bse.policy import route_choice
from distpolar.bse.policy.request import Request
from distpolar.bse.policy.sizes import size_of
from distpolar.bse.solvers import block_lanczos, window
from distpolar.bse.solvers.shifted_inverse import ShiftedInverse
from distpolar.bse.verification.window import Filter
from distpolar.eigen.engines import Engine
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.matrix.arguments import distributed
from distpolar.matrix.paired import Paired
from distpolar.monitor import Monitor
from tests.bse.references import (
    energies_of,
    solved,
    strongly_coupled,
    turned,
    unpaired_blocks,
    unpaired_eigenvalues,
    whole,
)
from tests.support.matrices import DOUBLES, DTYPES, eps
from tests.support.references import hamiltonian


def around(energies, first, last):
    """The ends of a window with the states from `first` up to `last`, which count from 0."""
    padded = np.r_[0, energies, 2 * energies[-1]]
    return padded[first : first + 2].mean(), padded[last : last + 2].mean()


def assert_window(result, a, b, first, last):
    expected = energies_of(a, b)
    x, y = whole(result.x), whole(result.y)
    limit = max(300 * eps(a.dtype), 2 * eps("float64") ** 0.8)
    assert result.numbers.tolist() == list(range(first + 1, last + 1))
    assert (x.shape, x.dtype, result.energies.dtype) == ((len(a), last - first), a.dtype, a.real.dtype)
    assert result.energies == pytest.approx(expected[first:last], abs=limit * expected[-1])
    v = np.vstack([x, y])
    assert abs(hamiltonian(a, b) @ v - v * result.energies).max(initial=0) <= limit * expected[-1]
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(last - first)).max(initial=0) <= limit


def with_energies(energies, dtype):
    energies = np.asarray(energies, float)
    a, b = turned(np.diag(1.25 * energies), np.diag(0.75 * energies), dtype)
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_inner_states_on_any_grid(grid, dtype):
    a, b = strongly_coupled(150, dtype)
    result = solved(grid, a, b, 16, between=around(energies_of(a, b), 70, 79), solver="window")
    assert_window(result, a, b, 70, 79)
    assert (result.report.solver, result.report.certificate) == ("window", "Chebyshev filter")
    assert result.report.products < 300
    assert result.correlation_energy is None


@pytest.mark.grids((2, 3))
def test_ranks_may_own_nothing(grid):
    for n in (1, 2, 5):
        a, b = strongly_coupled(n, "complex128")
        result = solved(grid, a, b, between=around(energies_of(a, b), n - 1, n), solver="window")
        assert_window(result, a, b, n - 1, n)


@given(st.integers(1, 60), st.sampled_from(DTYPES), st.integers(0, 99), st.data())
def test_any_window_by_any_route(n, dtype, seed, data):
    a, b = strongly_coupled(n, dtype, seed)
    first = data.draw(st.integers(0, n - 1))
    last = data.draw(st.integers(first + 1, n))
    options = {
        "solver": data.draw(st.sampled_from(["window", "window", "auto", "sign", "cholesky"])),
        "verify": data.draw(st.sampled_from(["probe", "full", "none"])),
    }
    result = bse.solve(a, b, between=around(energies_of(a, b), first, last), **options)
    assert_window(result, a, b, first, last)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("solver", ["window", "sign"])
def test_a_window_may_be_empty(grid, solver):
    a, b = with_energies(np.r_[np.linspace(1, 2, 50), np.linspace(5, 6, 50)], "complex128")
    for between, below in (((3, 4), 50), ((0, 0.5), 0), ((7, 1e30), 100)):
        result = solved(grid, a, b, 16, between=between, solver=solver, dipoles=np.ones((3, 100)))
        assert_window(result, a, b, below, below)
        assert (result.report.states_below, len(result.oscillator_strengths)) == (below, 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [3, 30, 90])
def test_a_level_may_be_wider_than_the_block(dtype, width):
    a, b = with_energies(np.r_[np.linspace(1, 2, 120), [2.5] * width, np.linspace(3, 6, 120)], dtype)
    assert_window(bse.solve(a, b, between=(2.2, 2.9), solver="window"), a, b, 120, 120 + width)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("solver", ["window", "sign"])
def test_the_ends_and_the_centre_may_be_energies(dtype, solver):
    a, b = with_energies(np.arange(1, 101), dtype)
    assert_window(bse.solve(a, b, between=(40, 44), solver=solver), a, b, 39, 44)
    assert_window(bse.solve(a, b, between=(40, 44), solver=solver, verify="full"), a, b, 39, 44)


def test_a_centre_on_an_energy_is_moved():
    a, b = np.diag(np.arange(1.0, 101)), np.zeros((100, 100))
    with mock.patch.object(window, "_OFFSETS", (0.0, 0.01)):
        assert_window(bse.solve(a, b, between=(39.5, 44.5), solver="window"), a, b, 39, 44)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("band", [88, 106])
def test_a_narrow_band_may_lie_just_outside(band, dtype):
    a, b = with_energies(np.r_[np.linspace(0.3, 2, band), 100, 100.5], dtype)
    assert_window(bse.solve(a, b, between=(4.4, 100.8), solver="window"), a, b, band, band + 2)


def test_a_wide_window_restarts():
    a, b, _ = gallery.excitonic(300, dtype="complex128")
    with mock.patch.object(block_lanczos, "MOST_VECTORS", 96):
        result = bse.solve(a, b, between=around(energies_of(a, b), 100, 220), solver="window")
    assert_window(result, a, b, 100, 220)


@pytest.mark.parametrize("dtype", DTYPES)
def test_valence_states_and_core_levels(dtype):
    energies = np.r_[np.linspace(0.3, 2, 100), np.linspace(10.5, 11, 20), np.linspace(90, 91, 20)]
    a, b = with_energies(energies, dtype)
    for first, last in ((0, 4), (100, 108), (135, 140)):
        result = bse.solve(a, b, between=around(energies, first, last), solver="window")
        assert_window(result, a, b, first, last)
        errors = abs(result.energies / energies_of(a, b)[first:last] - 1)
        assert errors.max() <= result.report.energy_error


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("left_out", [None, 40, 44, 49])
def test_the_filter_rejects_a_state_that_is_left_out(dtype, left_out):
    a, b = with_energies(np.arange(1, 101), dtype)
    states = bse.solve(a, b)
    known = [number for number in range(35, 55) if number != left_out]
    # These are orthonormal in the inner product of M.
    vectors = np.vstack([states.x, states.y])[:, known] / np.sqrt(states.energies[known])
    pencil = DensePencil(Paired(distributed(a), distributed(b)))
    images = pencil.times(np.asfortranarray(vectors))

    def project_out(z):
        z -= vectors @ (images.conj().T @ z)

    # The window from 41 to 50 has the states 40 to 49. No others that remain are within 10 of its centre.
    inverse = ShiftedInverse(pencil, 45.5, Monitor().checkpoints)
    claim = Filter(pencil, gap=0.5, level=1 / 4.5, bound=1 / 10)
    directions = claim.missed_directions(inverse, project_out, earlier_tests=0)
    assert (directions is None) == (left_out is None)


def test_a_search_that_misses_a_state_goes_on_until_it_has_it():
    """The first vectors have no part in the last row, whose state lies in the window."""
    a, b = with_energies(np.arange(1, 201), "float64")
    a = scipy.linalg.block_diag(a, 101.3)
    b = scipy.linalg.block_diag(b, 0)
    random = block_lanczos.BlockLanczos._random

    def blind(lanczos, width):
        vectors = random(lanczos, width)
        vectors[200] = 0
        return vectors

    with mock.patch.object(block_lanczos.BlockLanczos, "_random", blind):
        assert_window(bse.solve(a, b, between=(98.5, 103.5), solver="window"), a, b, 98, 104)
        with (
            mock.patch.object(Filter, "missed_directions", return_value=None),
            pytest.raises(VerificationError, match="states lie below"),
        ):
            bse.solve(a, b, between=(98.5, 103.5), solver="window", verify="full")


@pytest.mark.parametrize("solver", ["window", "auto"])
def test_zero_modes_count_among_the_numbers(solver):
    a, b = with_energies(np.arange(1, 61), "float64")
    a, b = turned(scipy.linalg.block_diag(a, 1), scipy.linalg.block_diag(b, 1), "float64")
    for between, numbers, energies in (((9.5, 11.5), [11, 12], [10, 11]), ((0, 1.5), [1, 2], [0, 1])):
        with pytest.warns(InputWarning, match="zero mode"):
            result = bse.solve(a, b, between=between, solver=solver)
        assert result.numbers.tolist() == numbers
        assert result.energies == pytest.approx(energies, abs=1e-9)


@pytest.mark.parametrize("solver", ["window", "sign"])
def test_strengths_and_tamm_dancoff_are_those_of_all_pairs(solver):
    a, b, dipoles = gallery.excitonic(80, dtype="complex128")
    every = bse.solve(a, b, dipoles=dipoles, tamm_dancoff=True)
    between = around(every.energies, 30, 35)
    result = bse.solve(a, b, dipoles=dipoles, tamm_dancoff=True, between=between, solver=solver)
    assert result.oscillator_strengths == pytest.approx(every.oscillator_strengths[30:35], abs=1e-9)
    assert result.tamm_dancoff.energies == pytest.approx(every.tamm_dancoff.energies[30:35])


@pytest.mark.parametrize("solver", ["window", "auto"])
def test_a_alone_and_an_independent_antiresonant_block(solver):
    a, b, d = unpaired_blocks(90, 70, "complex128")
    for options, energies in (
        ({"b": None}, np.linalg.eigvalsh(a)),
        ({"b": b, "antiresonant": d}, unpaired_eigenvalues(a, b, d)[1]),
    ):
        result = bse.solve(a, between=around(energies, 30, 36), solver=solver, **options)
        assert result.energies == pytest.approx(energies[30:36], abs=1e-12)
        assert result.numbers[0] == 31


def test_an_instability_outside_the_window_is_found():
    a, b = with_energies(np.arange(1, 61), "float64")
    a, b = turned(scipy.linalg.block_diag(a, 1), scipy.linalg.block_diag(b, 1.1), "float64")
    with pytest.raises(NotDefiniteError, match="unstable"):
        bse.solve(a, b, between=(20.5, 22.5), solver="window")


@pytest.mark.parametrize(
    ("n", "count", "first"), [(2560, 40, "window"), (2560, 1000, "sign"), (60, 5, "sign")]
)
def test_auto_takes_all_pairs_where_that_is_predicted_to_be_faster(n, count, first):
    dtype = np.dtype(complex)
    size = size_of(n, count, dtype, uncoupled=False)
    routes = route_choice.routes_for(Request(between=(1, 2)), size, dtype, Engine("builtin", 512), ranks=2)
    assert routes[0] == first


@pytest.mark.parametrize(
    "options",
    [
        {"between": (2, 1)},
        {"between": (1,)},
        {"between": 1},
        {"between": (1, np.nan)},
        {"between": ("1", "2")},
        {"between": (1, 2), "count": 2},
        {"between": (1, 2), "below": 2},
        {"between": (1, 2), "solver": "lobpcg"},
        {"solver": "window"},
    ],
    ids=str,
)
def test_bad_windows(options):
    with pytest.raises(InputError):
        bse.solve(*strongly_coupled(4, "float64"), **options)
