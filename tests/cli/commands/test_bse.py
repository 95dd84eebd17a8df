"""The command bse, and verify on its results."""

import re
import sys
from unittest import mock

import h5py
import numpy as np
import pytest

from distpolar import bse, gallery
from tests.bse.references import energies_of
from tests.cli.helpers import alter, datasets, fail, listing, on_root, saved, signalled, strict_json, succeed
from tests.support.launcher import ROOT
from tests.support.matrices import relative_error
from tests.support.references import hamiltonian

pytestmark = pytest.mark.grids((3, 1))
EV = 27.211386245981


def stored(grid, folder, dtype="complex128", **more):
    a, b, d = gallery.excitonic(14, dtype=dtype)
    return saved(grid, folder / "in.npz", **{"A": a, "B": b, "dipole": d} | more), a, b, d


def test_benzene_gives_energies_spectrum_and_plot(grid, tmp_path):
    pytest.importorskip("matplotlib")
    files = "--plot", tmp_path / "s.png", "--spectrum", tmp_path / "s.csv", "--out", tmp_path / "o.h5"
    out = succeed(grid, "bse", ROOT / "examples/benzene.npz", "--tamm-dancoff", *files)
    result, curve = datasets(tmp_path / "o.h5"), np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)
    assert f"{result['energies'][2] * EV:.5f}  {result['oscillator_strengths'][2]:.6f}" in out
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert relative_error(curve["energy_ev"], curve["energy_hartree"] * EV) < 1e-11
    for column, prefix in (("absorption", ""), ("absorption_tamm_dancoff", "tamm_dancoff_")):
        distances = curve["energy_hartree"][:, None] - result[f"{prefix}energies"]
        expected = 0.005 / np.pi / (distances**2 + 0.005**2) @ result[f"{prefix}oscillator_strengths"]
        assert relative_error(curve[column], expected) < 1e-8


def test_flags_give_dipoles_unit_and_window(grid, tmp_path):
    source, a, b, d = stored(grid, tmp_path)
    flags = "--dipoles", saved(grid, tmp_path / "d.npy", 2 * d.T), "--unit", "Rydberg", "--count", 3
    shape = "--window", "2,9eV", "--broadening", "0.2eV", "--line-shape", "gaussian"
    files = "--spectrum", tmp_path / "s.csv", "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    out = succeed(grid, "bse", source, *flags, *shape, *files)
    result, expected = datasets(tmp_path / "o.h5"), bse.solve(a, b, dipoles=2 * d, count=3)
    assert relative_error(result["energies"], expected.energies) < 1e-13
    assert relative_error(result["oscillator_strengths"], expected.oscillator_strengths / 2) < 1e-11
    curve = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)
    assert curve[[0, -1], 1] == pytest.approx([2, 9])
    assert "Gaussian lines of half width 0.0147 Ry (0.2 eV), the lowest 3 only" in out
    report = strict_json(tmp_path / "r.json")
    assert (report["count"], report["correlation_energy"], len(report["ranks"])) == (3, None, 3)
    out = succeed(grid, "verify", tmp_path / "o.h5")
    assert "no state is missing below" in out
    assert "follow from the dipoles" in out


def test_a_whole_hamiltonian_is_split_into_blocks(grid, tmp_path):
    a, b, _ = gallery.excitonic(7, dtype="complex128")
    h = hamiltonian(a, b)
    succeed(grid, "bse", saved(grid, tmp_path / "h.npy", h), "--out", tmp_path / "o.h5")
    assert relative_error(datasets(tmp_path / "o.h5")["energies"], energies_of(a, b)) < 1e-13
    assert "all 7" in succeed(grid, "verify", tmp_path / "o.h5")
    h[9, 11] += 0.01
    assert "row 9, column 11" in fail(grid, "bse", saved(grid, tmp_path / "h.npy", h))
    assert "file of block B" in fail(grid, "bse", saved(grid, tmp_path / "a.npy", a))


def test_the_solve_can_stop_at_the_reduced_matrix(grid, tmp_path):
    source, a, b, _ = stored(grid, tmp_path)
    succeed(grid, "bse", source, "--count", 0, "--save-reduced", "--out", tmp_path / "o.h5")
    result = datasets(tmp_path / "o.h5")
    assert sorted(result) == ["basis", "reduced"]
    values, vectors = np.linalg.eigh(result["reduced"])
    v = result["basis"] @ vectors
    assert relative_error(hamiltonian(a, b) @ v, v * values) < 1e-13
    succeed(grid, "verify", tmp_path / "o.h5")
    alter(grid, tmp_path / "o.h5", "reduced", lambda m: 1.001 * m)
    assert "residual" in fail(grid, "verify", tmp_path / "o.h5", status=3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--count", 15), "only 14 excitations"),
        (("--count", 0, "--states", "s.csv"), "needs excitations"),
        (("--save-reduced",), "needs --out"),
        (("--broadening", 0.1), "needs --spectrum or --plot"),
        (("--spectrum", "s.csv", "--broadening", "-1"), "positive energy"),
        (("--spectrum", "s.csv", "--window", "2,1"), "ascending"),
        (("--spectrum", "s.csv", "--broadening", "0.1eV"), "--unit"),
        (("--plot", "s.gif"), ".png"),
        (("--spectrum", "in.npz", "--overwrite"), "never replaced"),
        (("--dipoles", "short.npy"), "3 × 14"),
    ],
)
def test_bad_flags_are_refused_before_the_solve(grid, tmp_path, flags, message):
    source = stored(grid, tmp_path)[0]
    saved(grid, tmp_path / "short.npy", np.ones((3, 5)))
    flags = [tmp_path / word if str(word).endswith(("csv", "gif", "npz", "npy")) else word for word in flags]
    with mock.patch("distpolar.cli.commands.bse.command.solve_excitations", side_effect=AssertionError):
        assert message in fail(grid, "bse", source, *flags)
    assert listing(tmp_path) == ["in.npz", "short.npy"]


def test_missing_matplotlib_or_dipoles_are_reported_before_the_solve(grid, tmp_path):
    source, a, b, _ = stored(grid, tmp_path)
    with mock.patch("distpolar.cli.commands.bse.command.solve_excitations", side_effect=AssertionError):
        with mock.patch.dict(sys.modules, {"matplotlib.figure": None}):
            assert 'pip install ".[plot]"' in fail(grid, "bse", source, "--plot", tmp_path / "s.png")
        bare = saved(grid, tmp_path / "bare.npz", A=a, B=b)
        assert "--dipoles" in fail(grid, "bse", bare, "--plot", tmp_path / "s.png")


def test_a_stopped_run_resumes_after_the_sign_function(grid, tmp_path):
    source, a, b, _ = stored(grid, tmp_path)
    steps = bse.solve(a, b).report.iterations
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    with signalled(grid, steps):
        assert "run the same command again" in fail(grid, "bse", source, *files, status=4)
    succeed(grid, "bse", source, *files)
    assert strict_json(tmp_path / "r.json")["resumed_iterations"] == steps
    assert relative_error(datasets(tmp_path / "o.h5")["energies"], energies_of(a, b)) < 1e-13
    assert "Nothing to do" in succeed(grid, "bse", source, *files)


def test_a_dry_run_plans_for_blocks(grid):
    assert "blocks of order 50000" in succeed(grid, "bse", "--dry-run", "--size", 50000, "--ranks", 64)


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("energies", 1.001, "residual"),
        ("energies", np.nan, "not positive"),
        ("Y", -1, "residual"),
        ("X", np.nan, "NaN"),
        ("oscillator_strengths", 1.01, "oscillator strengths"),
    ],
)
def test_verify_finds_damage(grid, tmp_path, name, factor, message):
    succeed(grid, "bse", stored(grid, tmp_path, "float32")[0], "--out", tmp_path / "o.h5")
    alter(grid, tmp_path / "o.h5", name, lambda values: factor * values)
    assert message in fail(grid, "verify", tmp_path / "o.h5", status=3)


def test_verify_finds_a_missing_root(grid, tmp_path):
    source, a, b, _ = stored(grid, tmp_path)
    succeed(grid, "bse", source, "--count", 3, "--out", tmp_path / "o.h5")
    found = bse.solve(a, b)
    for name, values in (("energies", found.energies), ("X", found.x), ("Y", found.y)):
        alter(grid, tmp_path / "o.h5", name, lambda _, values=values: values[..., [0, 1, 3]])
    assert "not the lowest" in fail(grid, "verify", tmp_path / "o.h5", status=3)


def test_verify_checks_the_correlation_energy_and_the_input(grid, tmp_path):
    def shift():
        with h5py.File(tmp_path / "o.h5", "r+") as file:
            file.attrs["correlation_energy"] += 1e-6

    source, a, b, _ = stored(grid, tmp_path)
    succeed(grid, "bse", source, "--out", tmp_path / "o.h5")
    other = saved(grid, tmp_path / "other.npz", A=a[1:, 1:], B=b[1:, 1:])
    assert "not of this input" in fail(grid, "verify", tmp_path / "o.h5", other, status=3)
    on_root(grid, shift)
    assert "correlation energy" in fail(grid, "verify", tmp_path / "o.h5", status=3)


def test_verify_judges_each_pair(grid, tmp_path):
    a, b, _ = gallery.excitonic(14, dtype="float32")
    a[-1, -1] = 500
    succeed(grid, "bse", saved(grid, tmp_path / "in.npz", A=a, B=b), "--count", 5, "--out", tmp_path / "o.h5")
    succeed(grid, "verify", tmp_path / "o.h5")
    alter(grid, tmp_path / "o.h5", "energies", lambda values: values * np.r_[0.99, np.ones(4)])
    assert "energy of excitation 1 is not right" in fail(grid, "verify", tmp_path / "o.h5", status=3)


def test_below_tolerance_and_guess(grid, tmp_path):
    def note(**attributes):
        with h5py.File(tmp_path / "rough.h5", "r+") as file:
            file.attrs.update(attributes)

    a, b, _ = gallery.excitonic(80, dtype="complex128")
    command, rough = (
        ("bse", saved(grid, tmp_path / "in.npz", A=a, B=b), "--unit", "hartree"),
        tmp_path / "rough.h5",
    )
    out = succeed(grid, *command, "--below", "9eV", "--solver", "lobpcg", "--tolerance", 1e-4, "--out", rough)
    assert re.search(r"no state is missing below \S+ Ha \(9.\d+ eV\), by conjugate gradients", out)
    expected = energies_of(a, b)[energies_of(a, b) < 9 / 27.2114]
    assert datasets(rough)["energies"] == pytest.approx(expected, rel=1e-6)
    assert "by a factorization" in succeed(grid, "verify", rough)
    assert "residual" in fail(grid, "verify", rough, "--tolerance", 1e-12, status=3)

    command += "--count", len(expected), "--guess", rough
    assert "it is an input" in fail(grid, *command, "--out", rough, "--overwrite")
    succeed(grid, *command, "--verify", "full", "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json")
    report = strict_json(tmp_path / "r.json")
    assert (report["solver"], report["certificate"], report["energy_error"]) == (
        "lobpcg",
        "factorization",
        1e-9 + np.finfo(float).eps,
    )
    assert report["complete_below"] == pytest.approx(expected[-1])
    assert datasets(tmp_path / "o.h5")["energies"] == pytest.approx(expected, rel=1e-13)

    on_root(grid, lambda: note(below=0.4))
    assert "states below the energy" in fail(grid, "verify", rough, status=3)
    assert "not a result of bse" in fail(grid, *command[:-1], tmp_path / "in.npz")
    assert "no such file" in fail(grid, *command[:-1], tmp_path / "none.h5")
    assert "does not fit" in fail(grid, "bse", stored(grid, tmp_path)[0], *command[-4:])


def test_verify_does_not_take_its_tolerance_from_the_result(grid, tmp_path):
    def boast():
        with h5py.File(tmp_path / "o.h5", "r+") as file:
            file.attrs["norm_w"] = 1e6
            file["X"][0, 0] += 1e-8

    succeed(grid, "bse", stored(grid, tmp_path)[0], "--count", 5, "--out", tmp_path / "o.h5")
    on_root(grid, boast)
    assert "residual" in fail(grid, "verify", tmp_path / "o.h5", status=3)


@pytest.mark.parametrize("flags", [("--count", 4), ("--count", 0, "--save-reduced")])
def test_verify_reads_npy_results(grid, tmp_path, flags):
    source, result = stored(grid, tmp_path)[0], tmp_path / "o.npy"
    succeed(grid, "bse", source, *flags, "--unit", "ev", "--out", result)
    assert "name it after the result" in fail(grid, "verify", result)
    succeed(grid, "verify", result, source, "--unit", "ev")
    saved(grid, result, on_root(grid, lambda: 1.001 * np.load(result)))
    assert "residual" in fail(grid, "verify", result, source, "--unit", "ev", status=3)


@pytest.mark.parametrize("released", [False, True])
def test_verify_follows_a_folder_that_has_moved(grid, tmp_path, released):
    def move():
        with h5py.File(tmp_path / "old" / name, "r+") as file:
            if released:
                del file.attrs["relative_input"]
        (tmp_path / "old").rename(tmp_path / "new")

    name = "o.h5" if released else "results/o.h5"
    on_root(grid, lambda: (tmp_path / "old/results").mkdir(parents=True))
    succeed(grid, "bse", stored(grid, tmp_path / "old")[0], "--out", tmp_path / "old" / name)
    on_root(grid, move)
    assert str(tmp_path / "new/in.npz") in succeed(grid, "verify", tmp_path / "new" / name)


def test_a_failed_plot_says_what_was_written(grid, tmp_path):
    pytest.importorskip("matplotlib")
    files = "--plot", tmp_path / "s.png", "--trace", tmp_path / "t.json", "--out", tmp_path / "o.h5"
    with mock.patch("matplotlib.figure.Figure.savefig", side_effect=ValueError("no font")):
        message = fail(grid, "bse", stored(grid, tmp_path)[0], *files, status=1)
    assert f"(no font). The solve succeeded, and wrote {tmp_path}/o.h5, {tmp_path}/t.json" in message
    assert listing(tmp_path) == ["in.npz", "o.h5", "t.json"]
