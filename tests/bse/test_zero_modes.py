"""Hamiltonians whose ΣH is semidefinite, exactly or but for noise."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import InputWarning, NotDefiniteError, VerificationError, bse
from distpolar.bse.zero_modes import ZeroModes
from tests.bse.references import energies_of, solved, strongly_coupled, turned, whole
from tests.cli.helpers import alter, call, datasets, fail, saved, signalled, strict_json, succeed
from tests.support.matrices import DOUBLES, eps, gaussian, hermitian
from tests.support.references import hamiltonian

pytestmark = pytest.mark.filterwarnings("ignore::distpolar.InputWarning")


def ring(n, seed=0):
    """An antiferromagnet. It has two zero modes if n is even, and else one."""
    b = np.roll(np.diag(np.random.default_rng(seed).uniform(0.5, 1.5, n)), 1, axis=1)
    return np.diag((b + b.T).sum(axis=1)), b + b.T


def assert_right(found, a, b, zeros, limit=1e-9):
    x, y, count = whole(found.x), whole(found.y), len(found.energies)
    assert found.report.zero_modes == zeros
    assert not found.energies[:zeros].any()
    assert abs(found.energies - energies_of(a, b)[:count])[zeros:].max(initial=0) < limit
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(count)).max() < limit
    h, v = hamiltonian(a, b), np.vstack([x, y])
    assert abs(h @ v - v * found.energies)[:, zeros:].max(initial=0) < limit
    assert abs(h @ h @ v[:, :zeros]).max() < max(limit, 1e-5)


@given(st.integers(3, 60), st.integers(0, 99), st.sampled_from(DOUBLES))
def test_rings(n, seed, dtype):
    a, b = ring(n, seed) if dtype == "float64" else turned(*ring(n, seed), dtype)
    with pytest.warns(InputWarning, match="zero mode"):
        assert_right(bse.solve(a, b), a, b, 2 - n % 2)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("options", [{}, {"count": 5, "solver": "lobpcg"}, {"count": 1}, {"method": "ldl"}])
@pytest.mark.slow(keep=["1x1", "float64"])
def test_noise_of_either_sign_on_every_route(grid, dtype, options):
    a, b = turned(*ring(12), dtype)
    a = a + 2e-8 * hermitian(12, dtype) - 5e-8 * np.eye(12)
    assert_right(solved(grid, a, b, **options), a, b, 2)


def test_single_precision():
    a, b = (x.astype("f4") for x in ring(15))
    assert_right(bse.solve(a, b), a, b, 1, 1000 * eps("f4"))


def diluted_lattice():
    """A Heisenberg antiferromagnet, whose zero modes have long vectors."""
    chain = np.roll(np.eye(34), 1, axis=0) + np.roll(np.eye(34), -1, axis=0)
    kept = np.random.default_rng(0).random(34 * 34) >= 0.1
    bonds = (np.kron(chain, np.eye(34)) + np.kron(np.eye(34), chain))[kept][:, kept].astype("f4")
    return np.diag(bonds.sum(1)), -bonds


def test_without_memory_for_double_precision_the_bound_is_still_that_of_the_input(monkeypatch):
    monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    moved_to = ZeroModes.moved_to

    def badly_rounded(modes, energy, problem):
        moved = moved_to(modes, energy, problem)
        moved.a.first.local[...] *= 1 + 2e-5 * (moved.a.first.dtype == "f4")
        return moved

    monkeypatch.setattr(ZeroModes, "moved_to", badly_rounded)
    a, b = (x.astype("f4") for x in ring(41))
    with pytest.raises(VerificationError, match="too high"):
        bse.solve(a, b, count=4)
    monkeypatch.setattr(ZeroModes, "moved_to", moved_to)
    found = bse.solve(a, b, count=4)
    assert abs(found.energies[1:] / energies_of(a, b)[1:4] - 1).max() < found.report.energy_error


def test_the_spectrum_of_a_diluted_lattice_in_single_precision():
    (a, b), at = diluted_lattice(), np.linspace(0.04, 0.08, 81)
    curve = bse.absorption(a, b, gaussian((1, len(a))), 0.005, at=at)
    assert at[curve.absorption.argmax()] == pytest.approx(0.05617, abs=5e-4)


@pytest.mark.grids((1, 1))
def test_the_magnons_of_a_diluted_lattice_in_single_precision(grid, tmp_path):
    a, b = diluted_lattice()
    source, out = saved(grid, tmp_path / "h.npz", A=a, B=b), tmp_path / "o.h5"
    assert call(grid, "bse", source, "--count", 8, "--out", out).status == 0
    # From scipy.linalg.eigvals in double precision.
    assert datasets(out)["energies"][[0, 1, 7]] == pytest.approx([0, 0.05617325, 0.40341083], rel=1e-6)
    assert datasets(out)["X"].dtype == "f4"
    succeed(grid, "verify", out)


@pytest.mark.parametrize("solver", ["cholesky", "lobpcg"])
def test_the_excitations_below_an_energy_include_them(solver):
    a, b = ring(41)
    found = bse.solve(a, b, below=0.7, solver=solver)
    assert len(found.energies) == (energies_of(a, b) < 0.7).sum() > 2
    assert_right(found, a, b, 1)
    assert len(bse.solve(a, b, below=99, solver=solver).energies) == 41


def test_true_eigenvectors_beside_a_jordan_chain_and_in_a_alone():
    a, b = (
        scipy.linalg.block_diag(x, 0, y) for x, y in zip(ring(5), strongly_coupled(4, float), strict=True)
    )
    found = bse.solve(*turned(a, b, "complex128"), tamm_dancoff=True)
    assert_right(found, *turned(a, b, "complex128"), 2)
    assert found.tamm_dancoff.energies[0] == 0
    np.testing.assert_allclose(found.tamm_dancoff.energies[1:], np.linalg.eigvalsh(a)[1:])


def test_the_tolerance_decides():
    (a, b), identity = ring(7), np.eye(7)
    with pytest.raises(NotDefiniteError, match=r"lowest eigenvalue is -2e-05.*zero_tolerance=4e-05"):
        bse.solve(a - 2e-5 * identity, b)
    assert bse.solve(a - 2e-5 * identity, b, zero_tolerance=4e-5).report.zero_modes == 1
    with pytest.warns(InputWarning, match="is definite, but"):
        assert bse.solve(a + 1e-7 * identity, b).energies[0] == pytest.approx(
            energies_of(a + 1e-7 * identity, b)[0]
        )
    assert_right(bse.solve(a + 1e-7 * identity, b, zero_tolerance=1e-6), a + 1e-7 * identity, b, 1)
    with pytest.raises(NotDefiniteError, match="neither a sign function"):
        bse.solve(a, b, keep_reduced=True)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_an_instability_gives_its_lowest_eigenvalue(dtype):
    a, b = strongly_coupled(60, dtype)
    lowest = np.linalg.eigvalsh(np.block([[a, 3 * b], [3 * b.conj(), a.conj()]]))[0]
    with pytest.raises(NotDefiniteError, match=f"lowest eigenvalue is {lowest:.3g},"):
        bse.solve(a, 3 * b)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_lanczos_leaves_them_dark_too(dtype):
    (a, b), dipoles = turned(*ring(21), dtype), gaussian((3, 21), dtype)
    found = bse.solve(a, b, dipoles=dipoles)
    exact = bse.spectrum(found.energies, found.oscillator_strengths, 0.05)
    curve = bse.absorption(a, b, dipoles, 0.05, at=exact.energies)
    assert abs(curve.absorption - exact.absorption).max() < 1e-3 * exact.absorption.max()


@pytest.mark.grids((1, 2))
def test_they_are_resumed_reported_and_verified(grid, tmp_path):
    a, b = ring(9)
    source = saved(grid, tmp_path / "h.npz", A=a - 1e-8 * np.eye(9), B=b)
    out = tmp_path / "o.h5"
    report = tmp_path / "r.json"
    arguments = (
        "bse",
        source,
        "--solver",
        "sign",
        "--out",
        out,
        "--report",
        report,
        "--checkpoint",
        tmp_path / "c",
    )
    with signalled(grid, 2):
        assert call(grid, *arguments).status == 4
    status, printed, warned = call(grid, *arguments)
    assert (status, "resuming after step 2" in printed, warned.count("1 zero mode is")) == (0, True, 1)
    assert (strict_json(report)["zero_modes"], datasets(out)["energies"][0]) == (1, 0)
    succeed(grid, "verify", out)
    assert "not zero within" in fail(grid, "verify", out, "--zero-tolerance", 1e-12, status=3)
    alter(grid, out, "energies", lambda energies: energies * (np.arange(9) > 1))
    fail(grid, "verify", out, status=3)


@pytest.mark.grids((1, 1), (2, 1))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.slow(keep=["1x1", "2-float64"])
def test_verify_takes_a_count_within_the_zero_modes(grid, tmp_path, dtype, count):
    a, b = turned(*ring(12), dtype)
    source, out = saved(grid, tmp_path / "ring.npz", A=a, B=b), tmp_path / "out.h5"
    assert call(grid, "bse", source, "--count", count, "--out", out).status == 0
    assert call(grid, "verify", out, "--block-size", 5).status == 0
    for name in "XY":
        alter(grid, out, name, lambda block: np.roll(block, 1, axis=0))
    assert call(grid, "verify", out).status == 3
