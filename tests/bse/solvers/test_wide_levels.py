"""LOBPCG on levels that are wider than its block."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import ConvergenceError, bse
from distpolar.bse.policy import route_choice
from tests.bse.references import assert_lowest_pairs, energies_of, solved, turned
from tests.cli.helpers import datasets, fail, saved, succeed
from tests.cli.run.test_stages import signalled_at
from tests.support.matrices import DTYPES, eps, with_eigenvalues

one_and_three = pytest.mark.grids((1, 1), (3, 1))


def with_a_level(width, dtype="float64"):
    """The lowest 80 of its 240 eigenvalues lie within `width` of 1."""
    return with_eigenvalues(np.r_[1 + width * np.linspace(0, 1, 80), np.linspace(1.5, 50, 160)], dtype)


def distant_molecules(count, coupling):
    """Equal molecules on a line, with a dipole-dipole interaction."""
    a, b = turned(np.diag(np.linspace(0.5, 3, 4)), np.diag(np.linspace(0.1, -0.1, 4)), "float64")
    distances = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    between = np.kron(coupling * (distances > 0) / np.maximum(distances, 1) ** 3, np.ones((4, 4)))
    return np.kron(np.eye(count), a) + between, np.kron(np.eye(count), b) + between


@one_and_three
def test_any_states_of_a_flat_band_are_accepted(grid):
    k = np.ones((240, 240)) / 240
    result = solved(grid, np.eye(240) + k, k, 16, count=4, solver="lobpcg")
    assert result.energies == pytest.approx(np.ones(4), abs=1e-13)
    assert_lowest_pairs(result, np.eye(240) + k, k, 4)
    # A block that grew to the gap would take thousands.
    assert result.report.products < 500


@one_and_three
@pytest.mark.parametrize("width", [1e-8, 1e-4])
def test_the_block_grows_to_the_gap_above_a_narrow_band(grid, width):
    a = with_a_level(width)
    result = solved(grid, a, 0 * a, 16, count=6, solver="lobpcg")
    assert result.energies == pytest.approx(1 + width * np.arange(6) / 79, abs=1e-13)
    assert result.report.products < 10_000


@one_and_three
def test_weakly_coupled_molecules(grid):
    a, b = distant_molecules(40, 1e-7)
    assert_lowest_pairs(solved(grid, a, b, 16, count=3, solver="lobpcg"), a, b, 3)


def test_a_level_above_the_energy_or_after_a_zero_mode():
    a = with_eigenvalues(np.r_[0, 0.5, 1 + 1e-7 * np.linspace(0, 1, 50), np.linspace(1.5, 9, 68)])
    with pytest.warns(UserWarning, match="1 zero mode"):
        result = bse.solve(a, None, below=0.9, solver="lobpcg")
    assert result.energies == pytest.approx([0, 0.5], abs=1e-13)
    assert 0.9 < result.report.complete_below <= 1


def test_a_dense_route_takes_over_from_a_block_that_has_grown_too_wide(monkeypatch):
    monkeypatch.setattr(route_choice, "favours_lobpcg", lambda size, *_: size.count < 20)
    monkeypatch.setattr(route_choice, "_PATIENCE", 1000)
    result = bse.solve(with_a_level(1e-8), None, count=6)
    assert result.report.solver == "hermitian"
    assert "lies in a level of more than 22 states" in result.report.abandoned[0]


def test_without_memory_for_a_wider_block_the_error_names_the_level(monkeypatch):
    monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    monkeypatch.setattr("distpolar.bse.solvers.search._HOPELESS_STEPS", 30)
    a = with_a_level(1e-8)
    with pytest.raises(ConvergenceError, match=r"wider than its block.* a larger tolerance= accepts"):
        bse.solve(a, None, count=6, solver="lobpcg")
    result = bse.solve(a, None, count=6, solver="lobpcg", tolerance=1e-8)
    assert abs(result.energies - 1).max() < 1e-8 < result.report.energy_error


@pytest.mark.grids((1, 2))
def test_a_block_that_has_grown_resumes_at_its_width(grid, tmp_path):
    a = with_a_level(1e-8)
    source = saved(grid, tmp_path / "in.npz", A=a, B=0 * a)
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    command = "bse", source, "--solver", "lobpcg", "--count", 6, *files
    with signalled_at(grid, "no gap .* 88 pairs"):
        fail(grid, *command, status=4)
    assert "no gap" not in succeed(grid, *command)
    assert datasets(tmp_path / "o.h5")["energies"] == pytest.approx(1 + 1e-8 * np.arange(6) / 79, abs=1e-13)
    succeed(grid, "verify", tmp_path / "o.h5")


@given(
    st.sampled_from(DTYPES),
    st.sampled_from([0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3]),
    st.integers(0, 3),
    st.integers(25, 60),
    st.integers(1, 6),
    st.booleans(),
)
def test_levels_of_any_width(dtype, width, states_before, multiplicity, count, coupled):
    level = 1 + width * np.linspace(0, 1, multiplicity)
    energies = np.r_[np.linspace(0.3, 0.8, states_before), level, np.linspace(1.2, 5, 30)]
    # With A = ω cosh θ and B = ω sinh θ, the energies are ω.
    theta = coupled * np.linspace(0.1, 0.5, len(energies))
    a, b = turned(np.diag(energies * np.cosh(theta)), np.diag(energies * np.sinh(theta)), dtype)
    a, b = ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)
    result = bse.solve(a, b if coupled else None, count=count, solver="lobpcg")
    error = abs(result.energies / energies_of(a, b)[:count] - 1).max()
    assert error <= result.report.energy_error < 1e-2 * eps(dtype) ** 0.1
    assert result.report.products < 100 * len(a)
