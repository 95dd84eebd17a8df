"""The further columns of --dielectric and the summary's physics, against the codes' own curves."""

import re
import shutil

import h5py
import numpy as np
import pytest

from distpolar import gallery
from tests.cli.helpers import call, datasets, fail, on_root, saved, strict_json, succeed
from tests.support.samples import SAMPLES, needs_samples, sample

ALN = SAMPLES / "abinit/aln"
SAMPLING = "--window", "0,10eV", "--broadening", "0.1eV", "--points", 201
one = pytest.mark.grids((1, 1))


def tables(grid, folder, source, *flags, of_input=()):
    """From eigenpairs, from the stored result, and by Lanczos."""
    out, result = folder / "eps.csv", folder / "o.h5"
    for arguments in (
        ("bse", *source, *of_input, "--out", result),
        ("spectrum", result),
        ("spectrum", *source, *of_input),
    ):
        succeed(grid, *arguments, *flags, "--overwrite", "--dielectric", out)
        yield np.genfromtxt(out, delimiter=",", names=True)


def column(table, name):
    return table[f"re_{name}"] + 1j * table[f"im_{name}"]


def yambo(name):
    return sample(f"yambo/{name}")


def needs_yambo(*runs):
    return needs_samples(*(f"yambo/{run}" for run in runs))


def yambos(run, name):
    _, imaginary, real = np.loadtxt(yambo(run) / name).T
    return real + 1j * imaginary


def assert_near(found, expected):
    assert abs(found - expected).max() < 1e-3 * abs(expected).max()


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize(
    ("run", "flags", "of_input"),
    [
        *((run, (), ()) for run in ("alas/cpl", "alas/full", "alas_spinor/cpl")),
        *(
            pytest.param(run, (), (), marks=needs_yambo(run))
            for run in ("alas/ret", "alas_double/cpl", "two_spins/cpl", "ferromagnet/cpl", "sic_sheet/bare")
        ),
        ("alas/tda", ("--resonant-only",), ()),
        pytest.param("alas/rescis", (), ("--scissor", "2eV"), marks=needs_yambo("alas/rescis")),
    ],
)
@pytest.mark.slow(keep=["1x1", "alas/cpl"])
def test_yambos_epsilon_and_loss(grid, tmp_path, run, flags, of_input):
    flags = *flags, *SAMPLING, "--columns", "loss"
    for table in tables(grid, tmp_path, [yambo(run)], *flags, of_input=of_input):
        assert_near(column(table, "xx"), yambos(run, "eps.txt"))
        # Without antiresonant terms, Yambo's loss function is that of another ε than the one that it writes.
        loss = -1 / yambos(run, "eps.txt") if "--resonant-only" in flags else yambos(run, "eel.txt")
        assert_near(table["loss_xx"], loss.imag)


@needs_yambo("sic_sheet/cut", "sic_sheet/obl")
@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.slow(keep=["1x1"])
def test_a_sheets_polarizability_and_an_oblique_field(grid, tmp_path):
    for table in tables(grid, tmp_path, [yambo("sic_sheet/cut")], *SAMPLING, "--columns", "sheet"):
        assert_near(column(table, "alpha_xx"), yambos("sic_sheet/cut", "alpha.txt"))
    field = dict(zip("xyz", (0.6, 0.48, 0.64), strict=True))
    for table in tables(grid, tmp_path, [yambo("sic_sheet/obl")], *SAMPLING, "--columns", "tensor"):
        along = sum(field[a] * field[b] * column(table, a + b) for a in field for b in field)
        assert_near(along, yambos("sic_sheet/obl", "eps.txt"))
        assert_near((-1 / along).imag, yambos("sic_sheet/obl", "eel.txt").imag)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.slow(keep=["1x1"])
def test_abinits_directions_follow_from_the_tensor(grid, tmp_path):
    """Its first three are along the reciprocal vectors of wurtzite, and its Hartree is 27.21138386 eV."""
    source, dipoles = [ALN / "alno_DS3_BSR", ALN / "alno_DS3_BSC"], ("--dipoles", ALN / "alno_DS4_HAYDR_SAVE")
    sampling = "--window", f"0,{15.95 / 27.21138386}", "--broadening", 0.0036749326, "--points", 320
    expected = np.loadtxt(ALN / "alno_DS3_EXC_MDF")[:, 1:13].copy().view(complex)
    fields = np.vstack([[3**0.5 / 2, 0.5, 0], [0, 1, 0], [0, 0, 1], np.eye(3)])
    for table in tables(grid, tmp_path, source, *sampling, "--columns", "tensor", of_input=dipoles):
        tensor = np.array([[column(table, a + b) for b in "xyz"] for a in "xyz"])
        assert_near(np.einsum("qa,abw,qb->wq", fields, tensor, fields), expected)


@one
def test_lkind_full_gives_every_direction_and_refuses_what_does_not_follow(grid, tmp_path):
    full, out = yambo("alas/full"), ("--dielectric", tmp_path / "e.csv")
    for table in tables(grid, tmp_path, [full], *SAMPLING):
        usual = next(tables(grid, tmp_path / "..", [yambo("alas/cpl")], *SAMPLING))
        assert_near(column(table, "zz"), column(usual, "zz"))
    assert "needs all excitations" in fail(grid, "bse", full, "--count", 4, *out)
    assert "offers no choice" in fail(grid, "bse", full, "--resonant-only", *out)
    assert "offers no choice" in fail(grid, "bse", full, "--tamm-dancoff", *out)
    wrong = call(grid, "bse", full, "--field", "1,1,0", *out, "--out", tmp_path / "kept.h5")
    assert (wrong.status > 0, "is not along (0.707, 0.707, 0)" in wrong.err) == (True, True)
    assert ((tmp_path / "kept.h5").exists(), (tmp_path / "e.csv").exists()) == (True, False)
    succeed(grid, "convert", full, "--out", tmp_path / "full.h5")
    assert "xx 14.03" in succeed(grid, "bse", tmp_path / "full.h5")


@pytest.mark.grids((1, 2))
def test_the_summary_names_its_conventions(grid, tmp_path):
    text = succeed(grid, "bse", yambo("alas/tda"), "--report", tmp_path / "r.json")
    with h5py.File(yambo("alas/tda/ndb.BS_PAR_Q1")) as file:
        lowest = float(file["BS_EH_ENERGIES"][...].min())
    for words in (
        f"the lowest is {lowest:.6g} Ha",
        "from the kernel's file",
        "--resonant-only",
        "length gauge",
    ):
        assert words in text
    report = strict_json(tmp_path / "r.json")
    assert report["binding_energy"] == pytest.approx(
        lowest - np.loadtxt(yambo("alas/tda/energies.txt")).min(), 1e-3
    )
    assert re.search(r"1 .* k 1, [234] → 5 +\d+%", text)
    assert re.search("static ε +xx 7.74", succeed(grid, "bse", yambo("alas/tda"), "--resonant-only"))
    assert re.search("static ε +at least", succeed(grid, "bse", yambo("alas/tda"), "--count", 3))


@pytest.mark.grids((1, 2))
@pytest.mark.parametrize(
    ("run", "reference"),
    [("alas/cpl", "alas/cpl"), pytest.param("alas/tda", "alas/ret", marks=needs_yambo("alas/ret"))],
)
def test_the_static_epsilon_has_the_antiresonant_terms(grid, tmp_path, run, reference):
    succeed(grid, "bse", yambo(run), "--report", tmp_path / "r.json")
    report = strict_json(tmp_path / "r.json")
    assert report["static_epsilon"][0] == pytest.approx(yambos(reference, "eps.txt")[0].real, 1e-3)


@needs_yambo("alas/rescis", "sic_sheet/cut")
@pytest.mark.grids((1, 2))
def test_the_summary_names_a_scissor_shift_and_a_cut_off(grid, tmp_path):
    assert "from ns.db1, with a scissor" in succeed(grid, "bse", yambo("alas/rescis"), "--scissor", "2eV")
    text = succeed(grid, "spectrum", yambo("sic_sheet/cut"), *SAMPLING, "--dielectric", tmp_path / "e.csv")
    assert "the supercell's" in text
    assert re.search("static ε +xx 7.0", text)


@needs_yambo("two_spins/mag", "alas/q2")
@one
def test_runs_without_a_dielectric_function_say_why(grid, tmp_path):
    for run, reason in (
        ("two_spins/mag", "flip the spin"),
        ("alas/q2", "momentum"),
    ):
        assert reason in fail(grid, "bse", yambo(run), "--dielectric", tmp_path / "e.csv")
    for name in ("ndb.BS_PAR_Q2", "ndb.BS_PAR_Q3"):
        shutil.copy(yambo("alas/q2/ndb.BS_PAR_Q2"), tmp_path / name)
    assert "name one of ndb.BS_PAR_Q2, ndb.BS_PAR_Q3" in fail(grid, "bse", tmp_path)


@needs_yambo("two_spins/cpl")
@one
def test_results_keep_yambos_table_of_transitions(grid, tmp_path):
    succeed(grid, "bse", yambo("two_spins/cpl"), "--out", tmp_path / "y.h5")
    stored = datasets(tmp_path / "y.h5")
    with h5py.File(yambo("two_spins/cpl/ndb.BS_PAR_Q1")) as file:
        np.testing.assert_array_equal(stored["transitions"] + 1, file["BS_TABLE"][:108, :4])
    # In units of the reciprocal vectors of this face-centred cell, the points form a 3 × 3 × 3 mesh.
    thirds = (
        3
        * stored["kpoint_coordinates"]
        @ (5.3 * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]])).T
        / (2 * np.pi)
    )
    np.testing.assert_allclose(thirds, thirds.round(), atol=1e-4)
    assert len(np.unique(thirds.round() % 3, axis=0)) == 27


@one
def test_results_keep_abinits_table_of_transitions(grid, tmp_path):
    succeed(grid, "bse", ALN / "alno_DS3_BSR", "--out", tmp_path / "a.h5")
    stored = datasets(tmp_path / "a.h5")
    assert stored["transitions"][[0, 1, 3, 12, -1]].tolist() == [
        [0, 4, 8, 0], [0, 4, 9, 0], [0, 5, 8, 0], [1, 4, 8, 0], [7, 7, 10, 0]
    ]  # fmt: skip
    assert stored["kpoint_coordinates"][0, 2] == pytest.approx(0.155 * 2 * np.pi / 9.411)
    succeed(grid, "bse", SAMPLES / "abinit/spin_h4/h4_BSR", "--out", tmp_path / "h.h5")
    assert datasets(tmp_path / "h.h5")["transitions"][23:25].tolist() == [[3, 1, 4, 0], [0, 0, 2, 1]]


@pytest.mark.grids((1, 2))
def test_further_columns_follow_the_usual_ones(grid, tmp_path):
    a, b, dipoles = gallery.excitonic(6, dtype=complex)
    energies, notes = np.linspace(1, 2, 6), {"dipole": dipoles, "unit": "eV", "volume": 50.0}
    source = saved(grid, tmp_path / "h.npz", A=a, B=b, transition_energies=energies, **notes)
    bare = saved(grid, tmp_path / "bare.npz", A=np.diag(energies), B=0 * b, **notes)
    sampling = "--window", "0,3", "--broadening", 0.1, "--points", 31
    expected = next(tables(grid, tmp_path, [bare], *sampling))
    flags = *sampling, "--height", 9, "--columns", "tensor,loss,sheet,independent"
    for table in tables(grid, tmp_path, [source], *flags):
        assert table.dtype.names[:7] == expected.dtype.names
        assert table.dtype.names[7:11] == ("re_xy", "im_xy", "re_yx", "im_yx")
        assert table.dtype.names[19:23] == ("loss_xx", "loss_yy", "loss_zz", "re_alpha_xx")
        np.testing.assert_allclose(column(table, "zz_independent"), column(expected, "zz"), rtol=1e-9)
        np.testing.assert_allclose(
            4 * np.pi / 9 * column(table, "alpha_yy") + 1, column(table, "yy"), rtol=1e-9
        )
    out = "--dielectric", tmp_path / "e.csv"
    assert "--height" in fail(grid, "bse", source, *out, "--columns", "sheet")
    assert "transition energies" in fail(grid, "spectrum", bare, *out, "--columns", "independent")
    assert "expected some of" in fail(grid, "bse", source, *out, "--columns", "kerr")
    assert "needs --dielectric" in fail(grid, "bse", source, "--columns", "loss")


@pytest.mark.grids((1, 2))
def test_four_indices_give_a_table_and_a_foreign_one_is_ignored(grid, tmp_path):
    a, b = (block.reshape(2, 3, 2, 3) for block in gallery.excitonic(6)[:2])
    succeed(grid, "bse", saved(grid, tmp_path / "h.npz", A=a, B=b), "--out", tmp_path / "o.h5")
    assert datasets(tmp_path / "o.h5")["transitions"][2:4].tolist() == [[0, 0, 4, 0], [0, 1, 2, 0]]
    on_root(grid, (tmp_path / "o.h5").unlink)
    job = call(grid, "bse", saved(grid, tmp_path / "f.npz", A=a, B=b, transitions=np.ones((6, 2))))
    assert (job.status, job.err.count("is ignored")) == (0, 1)
