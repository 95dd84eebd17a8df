"""Files as people write them, and what they ask of them, from the command line."""

import numpy as np
import pytest
import scipy.linalg

from distpolar import gallery
from tests.cli.helpers import alter, call, datasets, fail, on_root, saved, strict_json, succeed
from tests.support.launcher import ROOT, SHARED_DATA, run_distpolar
from tests.support.matrices import gaussian, relative_error

CASES = SHARED_DATA.parent / "cases"
pytestmark = pytest.mark.grids((1, 2))


@pytest.mark.skipif(not CASES.is_dir(), reason="the small inputs are absent")
def test_the_small_inputs(grid, tmp_path):
    out, expected = tmp_path / "o.h5", scipy.linalg.polar(np.load(CASES / "matrix.npy"))[0]
    names = (
        "triplets.dat index_column.dat size_then_rows.dat octave.mat sparse.npz classic.nc unformatted.bin"
    )
    for name in (*names.split(), "wrapped_rows.dat", "one_per_line.dat"):
        flags = [] if name in names else ["--shape", "6x6"]
        if flags:
            assert "--shape 6x6" in call(grid, "polar", CASES / name).err
        printed = succeed(grid, "polar", CASES / name, *flags, "--out", out, "--overwrite")
        assert ("read as a 6 × 6" in printed) == name.endswith((".dat", ".bin"))
        assert relative_error(datasets(out)["W"], expected) < 1e-13
        succeed(grid, "verify", out)
    for name, strength in (("index_column", 0.034049), ("re_im", 0.191286)):
        succeed(
            grid,
            "bse",
            CASES / "blocks.npz",
            "--dipoles",
            CASES / f"dipoles_{name}.dat",
            "--out",
            out,
            "--overwrite",
        )
        assert datasets(out)["oscillator_strengths"][0] == pytest.approx(strength, abs=1e-6)
    assert "off by" in succeed(grid, "sign", CASES / "ten_digits.txt", "--signature", "half")


def test_a_printed_matrix_has_a_sign_that_verifies(grid, tmp_path):
    a = gallery.example3(8, 10).a
    source, out, report = tmp_path / "a.txt", tmp_path / "o.h5", tmp_path / "r.json"
    on_root(grid, np.savetxt, source, a * (1 + 1e-10 * gaussian(a.shape)), "%.9e")
    for flags, structure in ((["--signature", "half"], "definite"), ([], "general")):
        succeed(grid, "sign", source, *flags, "--out", out, "--report", report, "--overwrite")
        assert (strict_json(report)["structure"], bool(strict_json(report)["deviation"])) == (
            structure,
            bool(flags),
        )
        assert relative_error(datasets(out)["W"], scipy.linalg.signm(a)) < 1e-8
        succeed(grid, "verify", out)
        alter(grid, out, "W", np.negative)
        assert "left half-plane" in fail(grid, "verify", out, status=3)


@pytest.mark.parametrize(
    ("shape", "side", "form"),
    [((3, 5), "right", "sesquilinear"), ((5, 3), "left", "bilinear"), ((4, 4), "left", "sesquilinear")],
)
def test_sides_and_forms_are_solved_and_verified(grid, tmp_path, shape, side, form):
    a, out = gaussian(shape) + 0.1j * gaussian(shape, seed=1), tmp_path / "o.h5"
    arguments = "polar", saved(grid, tmp_path / "a.npy", a), "--side", side, "--form", form
    assert "route" in succeed(grid, *arguments, "--dry-run")
    succeed(grid, *arguments, "--out", out)
    w, s = datasets(out)["W"], datasets(out)["S"]
    assert relative_error(s @ w if side == "left" else w @ s, a) < 1e-14
    assert relative_error(s.T if form == "bilinear" else s.conj().T, s) < 1e-14
    succeed(grid, "verify", out)
    alter(grid, out, "S", lambda s: s + 1e-6)
    fail(grid, "verify", out, status=3)


def test_symmetrize_is_asked_for_and_remembered(grid, tmp_path):
    a, b, _ = gallery.excitonic(5)
    source, out = saved(grid, tmp_path / "h.npz", A=a, B=np.tril(b)), tmp_path / "o.h5"
    assert "--symmetrize" in fail(grid, "bse", source)
    succeed(grid, "bse", source, "--symmetrize", "--out", out)
    succeed(grid, "verify", out)


@pytest.mark.parametrize("factor", [1, 1e-7])
def test_the_table_of_states_fits_80_columns(grid, tmp_path, factor):
    a, b, dipoles = gallery.excitonic(5)
    source = saved(grid, tmp_path / "h.npz", A=factor * a, B=factor * b, dipole=dipoles, unit="Ha")
    table = succeed(grid, "bse", source, "--tamm-dancoff").partition("\n  state")
    assert "TDA f" in table[2]
    assert max(map(len, "".join(table[1:]).splitlines())) <= 80


def test_examples_are_written_once(tmp_path):
    names = [line.split()[0] for line in run_distpolar("example").stdout.splitlines()]
    assert sorted(names) == sorted(path.name for path in (ROOT / "distpolar/cli/examples").iterdir())
    assert run_distpolar("example", "slurm", cwd=tmp_path).returncode == 0
    assert (tmp_path / "slurm.sbatch").read_text() == (ROOT / "launch/slurm.sbatch").read_text()
    assert "--overwrite" in run_distpolar("example", "slurm", cwd=tmp_path).stderr
