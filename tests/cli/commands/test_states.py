"""The table of the brightest states, --states, and `bse.load_result`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError, bse, gallery
from distpolar.bse.levels import levels_of
from distpolar.bse.weights import leading_transitions
from tests.bse.references import unpaired_blocks, whole
from tests.cli.helpers import call, datasets, fail, saved, succeed
from tests.support.launcher import ROOT
from tests.support.samples import SAMPLES

BENZENE = ROOT / "examples/benzene.npz"
ALAS = SAMPLES / "yambo/alas/cpl"
two = pytest.mark.grids((1, 2))


def table_in(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def brightest(text):
    """The strength in each row of that table, by its states."""
    rows = [line.split() for line in text.partition("The brightest")[2].splitlines()[2:]]
    return {row[0]: float(row[3]) for row in rows}


@pytest.mark.grids((1, 1), (2, 2))
def test_degenerate_states_are_one_bright_row(grid):
    rows = brightest(succeed(grid, "bse", BENZENE))
    assert rows["3–4"] == pytest.approx(2 * 0.674751, abs=2e-6)
    assert (len(rows), "1" in rows, "165–166" in rows) == (8, False, True)
    assert list(brightest(succeed(grid, "bse", ALAS)))[:2] == ["1–3", "4–6"]
    assert list(brightest(succeed(grid, "bse", ALAS, "--degeneracy", "0.001eV")))[:2] == ["1", "2"]


@given(st.lists(st.integers(0, 60), max_size=30), st.integers(0, 8))
def test_levels_are_narrow_and_keep_equal_energies_together(numbers, width):
    energies = np.sort(numbers).astype(float)
    levels = [energies[level] for level in levels_of(energies, None, None, width)]
    assert np.array_equal(np.concatenate([[], *levels]), energies)
    assert all(np.ptp(level) <= width for level in levels)
    assert len(set(numbers)) == sum(len(set(level)) for level in levels)


def test_the_leading_transitions_on_any_grid(grid):
    generator = np.random.default_rng(0)
    # Many weights are equal.
    x, y = generator.integers(0, 5, (2, 11, 7)).astype(float)
    rows, weights = leading_transitions(*(DistMatrix.from_numpy(z, grid, 4) for z in (x, y)), count=3)
    expected = np.argsort(y**2 - x**2, axis=0, kind="stable")[:3]
    assert np.array_equal(rows, expected)
    assert np.array_equal(weights, np.take_along_axis(x**2 - y**2, expected, axis=0))


@pytest.mark.grids((1, 1), (2, 2), (3, 1))
def test_the_file_has_every_state(grid, tmp_path):
    out = tmp_path / "o.h5"
    text = succeed(grid, "bse", ALAS, "--tamm-dancoff", "--out", out, "--states", tmp_path / "s.csv")
    assert "divide by 27 for one cell" in text
    states, result = table_in(tmp_path / "s.csv"), datasets(out)
    assert states["state"].tolist() == list(range(1, 82))
    assert states["energy_ev"] == pytest.approx(27.211386 * np.loadtxt(ALAS / "energies.txt"), abs=1e-4)
    assert states["energy_hartree_tamm_dancoff"] == pytest.approx(result["tamm_dancoff_energies"])
    assert states["group"][:7].tolist() == [1, 1, 1, 2, 2, 2, 3]
    assert states["degeneracy"][:6].tolist() == [3] * 6

    moments = result["dipole"].conj() @ result["X"] + result["dipole"] @ result["Y"]
    strengths = 2 / 3 * result["energies"] * abs(moments) ** 2
    assert states["strength_yy"] == pytest.approx(strengths[1], abs=1e-4)
    assert states["oscillator_strength"] == pytest.approx(strengths.sum(axis=0), abs=1e-4)
    weights = abs(result["X"]) ** 2 - abs(result["Y"]) ** 2
    assert states["weight_2"] == pytest.approx(np.sort(weights, axis=0)[-2], abs=1e-6)
    rows = states["row_1"].astype(int) - 1
    assert states["weight_1"] == pytest.approx(weights[rows, np.arange(81)], abs=1e-6)
    assert np.array_equal(states["kpoint_1"], result["transitions"][rows, 0] + 1)

    succeed(grid, "spectrum", out, "--states", tmp_path / "again.csv")
    again = table_in(tmp_path / "again.csv")
    assert again.dtype.names == states.dtype.names
    assert again["strength_zz"] == pytest.approx(states["strength_zz"], abs=1e-4)


@two
def test_the_file_has_only_what_is_known(grid, tmp_path):
    path = saved(grid, tmp_path / "h.npz", A=np.diag([1.0, 2]), B=np.diag([1.0, 0]))
    for flags, rows in (((), 2), (("--between", "0.5,0.6"), 0)):
        command = "bse", path, *flags, "--states", tmp_path / "s.csv", "--overwrite"
        assert call(grid, *command).status == 0
        header, *lines = (tmp_path / "s.csv").read_text().splitlines()
        assert (header, len(lines)) == ("state,energy,group,degeneracy,weight_1,row_1,weight_2,row_2", rows)
    assert "needs a result of bse" in fail(grid, "spectrum", BENZENE, "--states", tmp_path / "t.csv")
    assert "exists" in fail(grid, "bse", BENZENE, "--states", tmp_path / "s.csv")


@pytest.mark.grids((1, 1), (2, 3))
def test_a_loaded_result_is_that_of_solve(grid, tmp_path):
    out = tmp_path / "o.h5"
    succeed(grid, "bse", ALAS, "--tamm-dancoff", "--out", out)
    solved = bse.solve(bse.load(ALAS), tamm_dancoff=True)
    for loaded in (bse.load_result(out), bse.load_result(out, grid)):
        assert np.array_equal(whole(loaded.x), datasets(out)["X"])
        for name in ("energies", "binding_energy", "correlation_energy", "static_epsilon", "lattice"):
            assert getattr(loaded, name) == pytest.approx(getattr(solved, name), rel=1e-4), name
        assert loaded.tamm_dancoff.energies == pytest.approx(solved.tamm_dancoff.energies, rel=1e-5)
        assert loaded.weights(count=3).sum(axis=1) == pytest.approx(
            solved.weights(count=3).sum(axis=1), abs=1e-4
        )
        epsilons = [states.dielectric(0.004, at=[0.1, 0.13]).epsilon for states in (loaded, solved)]
        assert epsilons[0] == pytest.approx(epsilons[1], rel=1e-3)
        assert (loaded.report.solver, loaded.report.certificate, loaded.report.steps) == (
            "sign",
            "all pairs",
            None,
        )
    assert isinstance(loaded.x, DistMatrix)


@two
@pytest.mark.parametrize("name", ["o.h5", "o.npy"])
def test_a_window_and_an_antiresonant_block_are_loaded(grid, tmp_path, name):
    out = tmp_path / name
    succeed(grid, "bse", BENZENE, "--between", "6,7.776eV", "--out", out)
    window = bse.load_result(out, grid)
    assert (window.numbers.tolist(), window.is_complete) == ([2, 3, 4], False)
    assert "the states 2 to 4 of 166" in repr(window)
    with pytest.raises(InputError, match="by direction"):
        window.dielectric(0.01, volume=1)

    a, b, d = (saved(grid, tmp_path / f"{k}.npy", x) for k, x in enumerate(unpaired_blocks(6, 4, "float64")))
    out = tmp_path / f"unpaired-{name}"
    succeed(grid, "bse", a, b, "--antiresonant", d, "--out", out)
    negative = bse.load_result(out).antiresonant
    assert np.allclose(negative.x.T @ negative.x - negative.y.T @ negative.y, -np.eye(4))


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/cli/version1/**/*.h5")), ids=lambda path: path.stem)
def test_released_results_are_loaded_or_named_as_others(path):
    stored = datasets(path) if "checkpoint" not in path.name else {}
    if {"energies", "X"} <= stored.keys():
        assert np.array_equal(bse.load_result(path).x, stored["X"])
    else:
        with pytest.raises(InputError):
            bse.load_result(path)


def test_other_files_are_refused(tmp_path):
    for path in (tmp_path / "none.h5", tmp_path / "none.npy", BENZENE, 3):
        with pytest.raises(InputError):
            bse.load_result(path)


def test_results_print_in_a_few_lines():
    a, b, dipoles = gallery.excitonic(900)
    result = bse.solve(a, b, dipoles=dipoles, count=5, unit="eV", tamm_dancoff=True)
    assert repr(result).startswith("Excitations: the states 1 to 5 of 900, float64, in eV\n  energies: [0.")
    assert len(repr(result)) < 400
    assert len(repr(result.report)) < 1500
