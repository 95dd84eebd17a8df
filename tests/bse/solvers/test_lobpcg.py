import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, NoResultError, bse, gallery
from distpolar.bse.policy import engine_choice
from distpolar.eigen import cutoff, lapack
from distpolar.linalg import tall
from tests.bse.references import (
    assert_lowest_pairs,
    energies_of,
    solved,
    strongly_coupled,
    turned,
    with_a_hidden_state_and_a_core_level,
)
from tests.support.matrices import DOUBLES, DTYPES, eps, with_eigenvalues
from tests.support.references import hamiltonian


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "complex128"])
def test_the_lowest_with_and_without_coupling(grid, dtype):
    a, b, dipoles = gallery.excitonic(130, dtype=dtype)
    options = {"count": 5, "tamm_dancoff": True, "dipoles": dipoles}
    found, dense = solved(grid, a, b, 24, solver="lobpcg", **options), bse.solve(a, b, **options)
    assert_lowest_pairs(found, a, b, 5)
    assert 0 < found.report.products < 2 * 21 * 30
    assert (found.report.certificate, found.report.eigensolver) == ("conjugate gradients", None)
    assert abs(found.tamm_dancoff.energies - np.linalg.eigvalsh(a)[:5]).max() < 100 * eps(dtype)
    for ours, theirs in ((found, dense), (found.tamm_dancoff, dense.tamm_dancoff)):
        assert abs(ours.oscillator_strengths - theirs.oscillator_strengths).max() < 30 * eps(dtype) ** 0.8


@pytest.mark.parametrize("dtype", DOUBLES)
def test_blocks_without_a_dominant_diagonal(dtype):
    a, b = strongly_coupled(120, dtype)
    found = bse.solve(a, b, solver="lobpcg", count=2)
    assert_lowest_pairs(found, a, b, 2)


def with_a_hidden_sector(dtype, sectors=1):
    """Each added sector has the highest diagonal, no coupling to the rest, and one very low energy."""
    a, b, _ = gallery.excitonic(100, dtype=dtype)
    hidden = [3 * np.eye(12) - (2.9 - 0.01 * k) / 12 for k in range(sectors)]
    return scipy.linalg.block_diag(a, *hidden), scipy.linalg.block_diag(b, *sectors * [0.02 * np.eye(12)])


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(("sectors", "count"), [(1, 3), (3, 2)])
@pytest.mark.slow(keep=["1x1", "3-2-float64"])
def test_the_certificate_finds_states_in_an_uncoupled_sector(grid, dtype, sectors, count):
    a, b = with_a_hidden_sector(dtype, sectors)
    missing = solved(grid, a, b, 32, solver="lobpcg", count=count, verify="none")
    assert missing.energies[0] > 2 * energies_of(a, b)[0]
    found = solved(grid, a, b, 32, solver="lobpcg", count=count, tamm_dancoff=True)
    assert_lowest_pairs(found, a, b, count)
    assert abs(found.tamm_dancoff.energies - np.linalg.eigvalsh(a)[:count]).max() < 1e-13


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("dtype", DTYPES[::3])
@pytest.mark.parametrize("count", [2, 4])
def test_a_count_that_cuts_a_degenerate_level(grid, count, dtype):
    a, b = (np.kron(np.eye(3, dtype=dtype), block) for block in gallery.excitonic(40, dtype=dtype)[:2])
    assert_lowest_pairs(solved(grid, a, b, 32, solver="lobpcg", count=count), a, b, count)


@pytest.mark.parametrize(
    "a",
    [np.eye(90), np.diag(np.arange(90.0, 0, -1)), with_eigenvalues(np.repeat([1.0, 2], 45))],
    ids=["the identity", "diagonal", "two levels"],
)
def test_matrices_on_which_the_preconditioner_is_exact_or_useless(a):
    assert_lowest_pairs(bse.solve(a, a / 4, solver="lobpcg", count=3), a, a / 4, 3)


def test_a_soft_mode_and_a_core_level():
    a, b, _ = gallery.excitonic(90)
    a, b = scipy.linalg.block_diag(a, 500, 1), scipy.linalg.block_diag(b, 0, 1 - 5e-9)
    found = bse.solve(a, b, solver="lobpcg", count=3)
    assert found.energies[0] == pytest.approx(1e-4, rel=1e-6)
    assert abs(found.energies[1:] - energies_of(a, b)[1:3]).max() < 1e-11


@pytest.mark.parametrize("solver", ["auto", "lobpcg", "davidson"])
def test_a_hidden_state_beside_a_core_level_in_single_precision(solver):
    found = bse.solve(*with_a_hidden_state_and_a_core_level(), count=3, solver=solver)
    assert found.energies == pytest.approx([0.28, 0.3, 0.3017745], rel=1e-5)
    assert 0.3015 < found.report.complete_below < 0.3017746
    assert solver in ("auto", found.report.solver)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "kind", ["hidden soft mode", "soft mode", "tiny energy", "tiny energy of A alone", "X-ray"]
)
def test_each_energy_is_right_relative_to_itself(dtype, kind):
    double, small = np.result_type(dtype, "f8"), 2.0 ** (-12 if eps(dtype) > 1e-10 else -26)
    a, b, _ = gallery.excitonic(70, dtype=double)
    if kind == "X-ray":
        a = a + 500 * np.eye(70)
    else:
        corner = (1, 1 - small) if "soft" in kind else (small, 0)
        a, b = map(scipy.linalg.block_diag, (a, b), corner)
        a, b = (a, b) if "hidden" in kind else turned(a, b, double)
    a, b = ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype) * ("alone" not in kind)
    found = bse.solve(a, None if "alone" in kind else b, count=4, solver="lobpcg")
    error = abs(found.energies / energies_of(a, b)[:4] - 1).max()
    assert error < min(found.report.energy_error, 1e-6)
    assert found.report.zero_modes == 0


@pytest.mark.parametrize(("dtype", "factor"), [("float64", 1e30), ("complex128", 1e9), ("float32", 1e-30)])
def test_any_scale(dtype, factor):
    a, b, _ = gallery.excitonic(60, dtype=dtype)
    found = bse.solve(factor * a, factor * b, below=0.35 * factor, solver="lobpcg")
    expected = energies_of(a, b)
    assert found.energies / factor == pytest.approx(expected[expected < 0.35], rel=100 * float(eps(dtype)))
    assert 0.3499 < found.report.complete_below / factor <= expected[len(found.energies)]


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("solver", ["auto", "lobpcg"])
@pytest.mark.slow(keep=["1x1", "auto"])
def test_all_excitations_below_an_energy(grid, solver):
    # The diagonal is flat, and so says nothing of the count.
    a, b = turned(*gallery.excitonic(120)[:2], "complex128")
    expected = energies_of(a, b)
    found = solved(grid, a, b, 32, solver=solver, below=0.6, tamm_dancoff=True)
    count = int((expected < 0.6).sum())
    assert found.report.count == len(found.tamm_dancoff.energies) == count > 30
    assert_lowest_pairs(found, a, b, count)
    assert 0.6 <= found.report.complete_below <= expected[count]
    with pytest.raises(
        NoResultError, match=f"no excitation lies below 0.1: the lowest is at {expected[0]:.6g}"
    ):
        solved(grid, a, b, 32, solver=solver, below=0.1)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-14])
def test_the_tolerance_bounds_each_residual(tolerance):
    a, b, _ = gallery.excitonic(200, dtype="complex128")
    found, usual = (bse.solve(a, b, count=6, solver="lobpcg", tolerance=t) for t in (tolerance, None))
    h, v = hamiltonian(a, b), np.vstack([found.x, found.y])
    assert np.linalg.norm(h @ v - v * found.energies, axis=0).max() < 2 * tolerance * np.linalg.norm(h, 2)
    assert abs(found.energies / energies_of(a, b)[:6] - 1).max() < found.report.energy_error
    assert (found.report.products < usual.report.products) == (tolerance > 1e-13)


@pytest.mark.grids((1, 1), (3, 1))
def test_a_guess_saves_products_and_cannot_mislead(grid):
    a, b = strongly_coupled(100, "complex128")
    first = solved(grid, a, b, 16, solver="lobpcg", count=4)
    again = solved(grid, a, b, 16, count=4, guess=first)
    assert (again.report.solver, again.report.products < first.report.products / 4) == ("lobpcg", True)
    assert_lowest_pairs(again, a, b, 4)
    # Exact pairs without the lowest, one of them twice, and a zero vector; in another type and layout.
    dense = bse.solve(a, b)
    wrong = [
        DistMatrix.from_numpy((x[:, [1, 2, 2, 3, 4, 5]] * [1, 1, 1, 1, 1, 0]).astype("c8"), grid, 3)
        for x in (dense.x, dense.y)
    ]
    assert_lowest_pairs(solved(grid, a, b, 16, solver="lobpcg", count=4, guess=wrong), a, b, 4)


def test_without_memory_for_a_copy_the_blocks_are_converted_in_each_product(monkeypatch):
    a, b, _ = gallery.excitonic(90, dtype="complex128")
    usual = bse.solve(a, b, count=3, solver="lobpcg")
    monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    found = bse.solve(a, b, count=3, solver="lobpcg")
    assert_lowest_pairs(found, a, b, 3)
    assert found.report.products < 1.3 * usual.report.products


@pytest.mark.grids((2, 3))
def test_a_large_projected_problem_is_solved_on_the_grid(grid):
    a, b, _ = gallery.excitonic(240, dtype="complex128")
    orders, solved_alone = [0], lapack._solved_alone
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tall, "_LARGEST_SINGLE_BLOCK", 16)
        patch.setattr(cutoff, "_SECONDS_PER_COLUMN", 0)
        for module in (engine_choice, lapack, cutoff):
            patch.setattr(module, "SMALL_ORDER", 60)
        patch.setattr(lapack, "_solved_alone", lambda m, k: orders.append(m.shape[0]) or solved_alone(m, k))
        found = solved(grid, a, b, 20, solver="lobpcg", count=30, eigensolver="builtin")
    assert_lowest_pairs(found, a, b, 30)
    assert 0 < grid.everyone.max(max(orders)) < 92
    flops = [rank.flops for rank in found.report.ranks]
    assert max(flops) < 1.5 * np.mean(flops)


@given(st.integers(2, 70), st.sampled_from(DTYPES), st.integers(0, 99), st.booleans(), st.data())
def test_graded_blocks_of_any_order_and_count(n, dtype, seed, coupled, data):
    count, sizes = data.draw(st.integers(1, n)), np.geomspace(1, data.draw(st.sampled_from([1, 3, 30])), n)
    a, b = ((x * np.outer(sizes, sizes)).astype(dtype) for x in strongly_coupled(n, dtype, seed))
    found = bse.solve(a, b if coupled else None, count=count, solver="lobpcg")
    error = abs(found.energies / energies_of(a, b * coupled)[:count] - 1).max()
    assert error <= found.report.energy_error < 1e-2 * eps(dtype) ** 0.1


def test_all_of_a_guess_is_used_below_an_energy():
    a, b, _ = gallery.excitonic(120)
    exact = bse.solve(a, b)
    below = exact.energies[69:71].mean()
    guessed = bse.solve(a, b, below=below, guess=exact)
    assert guessed.energies == pytest.approx(exact.energies[:70], rel=1e-12)
    assert guessed.report.products < bse.solve(a, b, below=below, solver="lobpcg").report.products / 2
