"""`bse` with --between, with bands, and with an independent antiresonant block."""

from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.linalg

from distpolar import InputError, bse, gallery
from distpolar.bands import Bands
from distpolar.io import tiles
from tests.bse.references import energies_of, unpaired_blocks, unpaired_eigenvalues
from tests.cli.helpers import alter, call, datasets, fail, on_root, planned, saved, strict_json, succeed
from tests.cli.run.stopping import assert_right_spectrum, stopped_at_every_save, watched_saves
from tests.support.matrices import DTYPES, eps, gaussian
from tests.support.samples import SAMPLES, needs_samples, sample

pytestmark = [pytest.mark.grids((1, 2)), pytest.mark.filterwarnings("ignore::distpolar.InputWarning")]

HARTREE = 27.211386


def excitonic(grid, folder, dtype="complex128", n=90):
    a, b, dipoles = gallery.excitonic(n, dtype=dtype)
    path = saved(grid, folder / "h.npz", A=a, B=b, dipole=dipoles, unit="hartree")
    energies = energies_of(a, b)
    return path, energies, f"{energies[39:41].mean()},{energies[45:47].mean()}"


def unpaired(grid, folder, dtype="complex128"):
    a, b, d = unpaired_blocks(44, 35, dtype)
    paths = [saved(grid, folder / f"{name}.npy", block) for name, block in zip("abd", (a, b, d), strict=True)]
    dipoles = saved(grid, folder / "dipoles.npy", gaussian((3, 79), dtype))
    return (*paths[:2], "--antiresonant", paths[2], "--dipoles", dipoles), unpaired_eigenvalues(a, b, d)


@pytest.mark.parametrize("solver", ["window", "auto"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_window_is_stored_with_its_numbers(grid, tmp_path, dtype, solver):
    path, energies, window = excitonic(grid, tmp_path, dtype)
    out = tmp_path / "o.h5"
    outputs = "--out", out, "--report", tmp_path / "r.json", "--spectrum", tmp_path / "s.csv"
    text = succeed(grid, "bse", path, "--between", window, "--solver", solver, *outputs)
    assert "41 to 46" in text
    result = datasets(out)
    assert result["numbers"].tolist() == [41, 42, 43, 44, 45, 46]
    assert abs(result["energies"] - energies[40:46]).max() < 300 * eps(dtype)
    assert strict_json(tmp_path / "r.json")["states_below"] == 40
    succeed(grid, "verify", out)
    succeed(grid, "spectrum", out, "--out", tmp_path / "again.csv")


def test_verify_rejects_a_window_that_lacks_a_state(grid, tmp_path):
    path, _, window = excitonic(grid, tmp_path)
    out = tmp_path / "o.h5"
    succeed(grid, "bse", path, "--between", window, "--out", out)
    alter(grid, out, "numbers", lambda numbers: numbers + 1)
    assert "states lie below" in fail(grid, "verify", out, status=3)
    alter(grid, out, "numbers", lambda numbers: numbers - 1)

    def leave_out_the_third():
        with h5py.File(out, "r+") as file:
            for name in ("energies", "X", "Y", "oscillator_strengths"):
                kept = np.delete(file[name][...], 2, axis=-1)
                attributes = dict(file[name].attrs)
                del file[name]
                file.create_dataset(name, data=kept).attrs.update(attributes)
            del file["numbers"]
            file["numbers"] = np.arange(41, 46)

    on_root(grid, leave_out_the_third)
    assert "45 states lie below the upper end" in fail(grid, "verify", out, status=3)


@pytest.mark.parametrize("solver", ["window", "auto"])
def test_an_empty_window_is_a_result(grid, tmp_path, solver):
    path, energies, _ = excitonic(grid, tmp_path)
    low, high = np.linspace(*energies[10:12], 4)[1:3] * HARTREE
    out = tmp_path / "o.h5"
    window = "--between", f"{low},{high}eV"
    assert "none" in succeed(grid, "bse", path, *window, "--solver", solver, "--out", out)
    succeed(grid, "verify", out, path)


def test_a_window_resumes_after_its_factorization(grid, tmp_path):
    path, energies, window = excitonic(grid, tmp_path)
    flags = "--between", window, "--solver", "window", "--tamm-dancoff"
    command = "bse", path, *flags, "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    assert {"window factorization", "excitations"} <= stopped_at_every_save(grid, *command)
    assert datasets(tmp_path / "o.h5")["energies"] == pytest.approx(energies[40:46])
    succeed(grid, "verify", tmp_path / "o.h5")


def test_a_checkpoint_of_another_window_is_not_taken_for_this_one(grid, tmp_path):
    path, energies, window = excitonic(grid, tmp_path)
    command = "bse", path, "--solver", "window", "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    with watched_saves(grid, lambda save: save.stage == "excitations"):
        assert call(grid, *command, "--between", window).status
    outcome = call(grid, *command, "--between", f"0,{energies[2:4].mean()}")
    assert outcome.status == 2 or datasets(tmp_path / "o.h5")["energies"] == pytest.approx(energies[:3])


def test_a_window_beside_a_zero_mode(grid, tmp_path):
    a, b, _ = gallery.excitonic(60)
    energies = energies_of(a, b)
    path = saved(grid, tmp_path / "h.npz", A=scipy.linalg.block_diag(a, 1), B=scipy.linalg.block_diag(b, 1))
    out = tmp_path / "o.h5"
    for low, numbers in ((energies[:2].mean(), [3, 4]), (0, [1, 2, 3, 4])):
        flags = "--between", f"{low},{energies[2:4].mean()}", "--solver", "window", "--overwrite"
        assert call(grid, "bse", path, *flags, "--out", out).status == 0
        assert datasets(out)["numbers"].tolist() == numbers
        verified = call(grid, "verify", out)
        assert verified.status == 0, verified.err


def test_dry_runs(grid, tmp_path):
    path, _, window = excitonic(grid, tmp_path)
    for arguments in ((path, "--between", window, "--solver", "window"), unpaired(grid, tmp_path)[0]):
        dry, real = (planned(grid, "bse", *arguments, *flags) for flags in (["--dry-run"], []))
        assert dry.required_copies == real.required_copies
    large = "--dry-run", "--size", 50_000, "--blocks", "--ranks", 256
    assert "window" in succeed(grid, "bse", *large, "--between", "1,2")


@pytest.mark.parametrize("window", ["2,1", "1", "1,2,3", "a,b", "nan,1", ""])
def test_bad_windows(grid, tmp_path, window):
    assert "--between" in fail(grid, "bse", excitonic(grid, tmp_path)[0], f"--between={window}")


@pytest.mark.grids((1, 1), (2, 2), (3, 1))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["complex64"])
def test_an_independent_antiresonant_block(grid, tmp_path, dtype):
    source, (negative, positive) = unpaired(grid, tmp_path, dtype)
    out = tmp_path / "o.h5"
    for flags, expected in (
        (("--count", 3, "--solver", "lobpcg"), positive[:3]),
        (("--below", positive[3:5].mean()), positive[:4]),
        (("--between", f"{positive[7:9].mean()},{positive[9:11].mean()}"), positive[8:10]),
        ((), positive),
    ):
        succeed(grid, "bse", *source, *flags, "--out", out, "--overwrite")
        assert abs(datasets(out)["energies"] - expected).max() < 1000 * eps(dtype)
        succeed(grid, "verify", out)
    assert abs(datasets(out)["antiresonant_energies"] - negative).max() < 1000 * eps(dtype)
    alter(grid, out, "antiresonant_energies", lambda energies: 1.01 * energies)
    assert "failed verification" in fail(grid, "verify", out, status=3)


@pytest.mark.parametrize("flags", [("--solver", "sign"), ("--count", 2, "--solver", "lobpcg")], ids=str)
@pytest.mark.slow(keep=["sign"])
def test_that_resumes_from_every_stage(grid, tmp_path, flags):
    source, (_, positive) = unpaired(grid, tmp_path)
    out = tmp_path / "o.h5"
    assert "excitations" in stopped_at_every_save(
        grid, "bse", *source, *flags, "--checkpoint", tmp_path / "c", "--out", out
    )
    energies = datasets(out)["energies"]
    assert energies == pytest.approx(positive[: len(energies)])
    succeed(grid, "verify", out)


def test_its_spectrum_resumes(grid, tmp_path):
    arguments = *unpaired(grid, tmp_path)[0], "--broadening", 0.2, "--window", "0,4"
    command = "spectrum", *arguments, "--checkpoint", tmp_path / "c", "--out", tmp_path / "s.csv"
    with watched_saves(grid, lambda save: True) as saves:
        assert call(grid, *command, "--checkpoint-interval", 0).status
    assert saves
    succeed(grid, *command)
    assert_right_spectrum(grid, tmp_path / "s.csv", arguments, 1e-3)


def yambos_epsilon(run):
    table = np.loadtxt(sample(f"yambo/{run}/eps.txt"))
    return table[:, 0] / HARTREE, table[:, 2] + 1j * table[:, 1]


@needs_samples("yambo/alas/asym", "yambo/alas_asym")
@pytest.mark.parametrize(("run", "reference"), [("alas/asym", "alas/cpl"), ("alas_asym/all_bands",) * 2])
@pytest.mark.parametrize("command", ["bse", "spectrum"])
def test_yambos_independent_block_gives_its_epsilon(grid, tmp_path, command, run, reference):
    sampling = "--window", "0,10eV", "--broadening", "0.1eV", "--points", 201
    succeed(grid, command, sample(f"yambo/{run}"), *sampling, "--dielectric", tmp_path / "e.csv")
    table = np.genfromtxt(tmp_path / "e.csv", delimiter=",", names=True)
    limit = 0.015 if command == "bse" else 0.12
    assert abs(table["re_xx"] + 1j * table["im_xx"] - yambos_epsilon(reference)[1]).max() < limit


@needs_samples("yambo/alas/asym")
def test_yambos_epsilon_without_all_dipoles_lacks_a_conjugation(grid):
    h = bse.load(sample("yambo/alas/asym"), grid=grid)
    resonant = h.dipoles[:, :81]
    states = bse.solve(h, dipoles=np.hstack([resonant, 1j * resonant.conj()]))
    assert abs(states.energies - np.loadtxt(SAMPLES / "yambo/alas/cpl/energies.txt")).max() < 3e-6
    at, epsilon = yambos_epsilon("alas/asym")
    assert abs(states.dielectric(0.1 / HARTREE, at=at).epsilon[:, 0] - epsilon).max() < 0.015


@needs_samples("yambo/alas_asym")
def test_yambos_energies_at_finite_momentum(grid):
    states = bse.solve(bse.load(sample("yambo/alas_asym/q2"), grid=grid))
    both = np.r_[states.antiresonant.energies, states.energies]
    assert abs(both - np.loadtxt(sample("yambo/alas_asym/q2/energies.txt"))).max() < 3e-6


WITH_TABLES = [
    ("yambo/alas/cpl",),
    ("yambo/alas/tda",),
    ("yambo/alas_spinor/cpl",),
    ("pyscf/water_tdhf.npz",),
    ("abinit/aln/alno_DS3_BSR", "abinit/aln/alno_DS3_BSC"),
    ("abinit/spin_h4/h4_BSR", "abinit/spin_h4/h4_BSC"),
    pytest.param(("yambo/alas/asym",), marks=needs_samples("yambo/alas/asym")),
]


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("names", WITH_TABLES, ids=lambda names: names[0])
def test_bands_give_a_principal_submatrix(grid, names):
    paths = [sample(name) for name in names]
    full = bse.load(*paths, tamm_dancoff=True)
    valence = int(full.transitions[:, 1].max()) + 1
    conduction = int(full.transitions[:, 2].min()) + 1
    kept = (full.transitions[:, 1] == valence - 1) & (full.transitions[:, 2] <= conduction)
    bands = {"valence": (valence, None), "conduction": (None, conduction + 1)}
    part = bse.load(*paths, grid=grid, tamm_dancoff=True, shift=0.25, **bands)
    assert 0 < kept.sum() < len(kept)
    assert np.array_equal(part.transitions, full.transitions[kept])
    for name, shift in (("a", 0.25), ("b", 0), ("antiresonant", 0.25)):
        if getattr(full, name) is not None:
            block = getattr(full, name).reshape(len(kept), -1)
            expected = block[np.ix_(kept, kept)] + shift * np.eye(kept.sum())
            assert abs(getattr(part, name).to_numpy() - expected).max() < 1e-6
    if full.dipoles is not None:
        assert np.array_equal(part.dipoles, full.dipoles[:, np.resize(kept, full.dipoles.shape[1])])
    if full.transition_energies is not None:
        assert part.transition_energies == pytest.approx(full.transition_energies[kept] + 0.25)


def test_only_the_rows_that_are_kept_are_read(grid, tmp_path):
    a, b, _ = gallery.excitonic(600)

    def write():
        with h5py.File(tmp_path / "h.h5", "w") as file:
            file["A"] = a.reshape(20, 30, 20, 30)
            file["B"] = b.reshape(20, 30, 20, 30)

    on_root(grid, write)
    sizes = []
    fetch_kept = tiles._fetch_kept

    def counting(target, fetch, *arguments):
        def counted(rows, columns):
            entries = fetch(rows, columns)
            sizes.append(entries.size)
            return entries

        return fetch_kept(target, counted, *arguments)

    with mock.patch.object(tiles, "_fetch_kept", counting):
        part = bse.load(tmp_path / "h.h5", grid=grid, valence=(1, 2))
    assert np.allclose(part.a.to_numpy(), a[:60, :60])
    assert 2 * 60 * 60 <= grid.everyone.sum(sum(sizes)) <= 2 * 60 * 600


def test_a_core_valence_separation_is_verified_from_its_result(grid, tmp_path):
    path = SAMPLES / "pyscf/water_tdhf.npz"
    with np.load(path) as file:
        a, b = file["A"][0, :, 0], file["B"][0, :, 0]
    out = tmp_path / "o.h5"
    flags = "--valence", 1, "--shift=-0.5", "--checkpoint", tmp_path / "c"
    with watched_saves(grid, lambda save: True):
        assert call(grid, "bse", path, *flags, "--out", out).status
    assert "checkpoint" in fail(grid, "bse", path, *flags, "--shift=-0.4", "--out", out)
    succeed(grid, "bse", path, *flags, "--out", out)
    assert datasets(out)["energies"] == pytest.approx(energies_of(a - 0.5 * np.eye(19), b))
    succeed(grid, "verify", out)
    assert "19" in succeed(grid, "bse", path, "--valence", 1, "--dry-run")


def test_bands_that_select_nothing_are_refused(grid, tmp_path):
    assert "has no table" in fail(grid, "bse", excitonic(grid, tmp_path)[0], "--valence", "1:2")
    assert "2 to 4" in fail(grid, "bse", SAMPLES / "yambo/alas/cpl", "--valence", "7:9")


def test_ranges_of_bands(grid):
    for text, ends in {"2:4": (2, 4), "3": (3, 3), "3:": (3, None), " :5": (None, 5)}.items():
        assert Bands.parse(text) == ends
    for text in ("", ":", "0:2", "4:2", "1:2:3", "1 2", "-1", "2.5", "2-4"):
        with pytest.raises(InputError, match="as in 2:4"):
            Bands.parse(text)
