"""`bse --to-yambo`, against the database that Yambo wrote and the ε that it printed."""

import hashlib
import shutil

import h5py
import numpy as np
import pytest

from distpolar import bse
from distpolar.units import ELECTRONVOLTS
from tests.cli.helpers import blocks, call, fail, on_root, saved, succeed
from tests.support.matrices import eps
from tests.support.references import hamiltonian
from tests.support.samples import needs_samples, sample

NAME = "ndb.BS_diago_Q1"
YAMBOS_OWN = f"yambo/coupling/{NAME}"


def variables(path):
    with h5py.File(path) as file:
        return {name: file[name][...] for name in file}


def as_complex(parts):
    return parts[..., 0] + 1j * parts[..., 1]


def response(database, energies):
    """Σ left · right / (E − ω), to which Yambo's ε − 1 is proportional."""
    residues = as_complex(database["BS_left_Residuals"]) * as_complex(database["BS_right_Residuals"])
    return (residues / (as_complex(database["BS_Energies"]) - energies[:, None])).sum(axis=1)


def assert_eigenpairs(database, run, count):
    h = bse.load(sample(run))
    matrix = h.a if h.b is None else hamiltonian(h.a, h.b)
    energies = as_complex(database["BS_Energies"])
    vectors = as_complex(database["BS_EIGENSTATES"]).T
    limit = 100 * eps(database["BS_Energies"].dtype)
    positive = np.loadtxt(sample(run) / "energies.txt")[:count]
    assert energies == pytest.approx(positive if h.b is None else np.r_[positive, -positive], abs=1e-5)
    assert abs(matrix @ vectors - vectors * energies).max() < limit
    assert abs(np.linalg.norm(vectors, axis=0) - 1).max() < limit


@needs_samples(YAMBOS_OWN)
@pytest.mark.grids((1, 1), (3, 1), (2, 2), (2, 3))
def test_the_database_has_the_variables_and_the_states_of_yambos_own(grid, tmp_path):
    succeed(grid, "bse", sample("yambo/coupling"), "--to-yambo", tmp_path / "job", "--block-size", 40)
    ours = variables(tmp_path / "job" / NAME)
    theirs = variables(sample(YAMBOS_OWN))
    assert set(ours) == set(theirs)
    for name, values in theirs.items():
        assert (ours[name].shape, ours[name].dtype) == (values.shape, values.dtype), name
        if name not in ("BS_Energies", "BS_left_Residuals", "BS_right_Residuals", "BS_EIGENSTATES"):
            assert np.array_equal(ours[name], values), name
    with h5py.File(tmp_path / "job" / NAME) as file:
        assert [axis[0].name for axis in file["BS_TABLE"].dims] == ["/D_0000000005", "/D_0000000096"]
    assert_eigenpairs(ours, "yambo/coupling", 96)

    # The right residuals are one linear function of the vectors in both, which fixes their phase.
    vectors, their_vectors = (as_complex(one["BS_EIGENSTATES"]) for one in (ours, theirs))
    right, their_right = (as_complex(one["BS_right_Residuals"]) for one in (ours, theirs))
    assert abs(their_vectors @ np.linalg.solve(vectors, right) - their_right).max() < 1e-4 * abs(right).max()
    energies = np.linspace(-1, 1, 400) + 0.004j
    expected = response(theirs, energies)
    assert abs(response(ours, energies) - expected).max() < 2e-3 * abs(expected).max()


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize(
    ("run", "flags", "spins"),
    [
        pytest.param(f"yambo/{run}", flags, spins, marks=needs_samples(f"yambo/{run}"))
        for run, flags, spins in [
            ("alas/cpl", [], 2),
            ("alas/tda", [], 2),
            ("alas_double/cpl", ["--solver", "sign"], 2),
            ("two_spins/cpl", [], 1),
            ("sic_sheet/obl", ["--field", "FIELD"], 2),
        ]
    ],
)
def test_the_residuals_give_yambos_epsilon(grid, tmp_path, run, flags, spins):
    lines = (sample(run) / "yambo.in").read_text().splitlines()
    field = lines[lines.index("% BLongDir") + 1].replace(" ", "").strip("|").replace("|", ",")
    succeed(grid, "bse", sample(run), "--to-yambo", tmp_path, *(field if f == "FIELD" else f for f in flags))
    database = variables(tmp_path / NAME)
    assert database["BS_EIGENSTATES"].dtype == (np.float64 if "double" in run else np.float32)

    h = bse.load(sample(run))
    table = np.loadtxt(sample(run) / "eps.txt")
    energies = (table[:, 0] + 0.1j) / ELECTRONVOLTS["hartree"]
    momentum = np.linalg.norm(database["PARS"][1:4])
    epsilon = 1 + 4 * np.pi * spins / (h.volume * h.kpoints * momentum**2) * response(database, energies)
    expected = table[:, 2] + 1j * table[:, 1]
    assert abs(epsilon - expected).max() < 2e-3 * abs(expected).max()


@pytest.mark.grids((1, 1), (3, 1), (2, 3))
@pytest.mark.parametrize(
    "run", [pytest.param(run, marks=needs_samples(run)) for run in ("yambo/alas/cpl", "yambo/alas/tda")]
)
def test_the_lowest_states_alone(grid, tmp_path, run):
    succeed(grid, "bse", sample(run), "--count", 2, "--to-yambo", tmp_path, "--out", tmp_path / "result.h5")
    database = variables(tmp_path / NAME)
    assert database["PARS"][4] == len(database["BS_Energies"])
    assert_eigenpairs(database, run, 2)
    succeed(grid, "verify", tmp_path / "result.h5")


@pytest.mark.grids((1, 1))
@pytest.mark.parametrize(("flags", "remark"), [([], "+ user defined corrections @E"), (["--scissor", 0], "")])
def test_a_shift_is_named_as_yambo_5_3_names_it(grid, tmp_path, flags, remark):
    succeed(grid, "bse", sample("yambo/alas/tda"), "--to-yambo", tmp_path, *flags)
    words = variables(tmp_path / NAME)["K_energies_xc_KIND"].tobytes().decode()
    assert words == f"Slater exchange(X)+Perdew & Zunger(C){remark}".ljust(100)


@needs_samples("yambo/alas/q2")
@pytest.mark.grids((1, 2))
def test_a_finite_momentum_has_no_residuals_and_says_so(grid, tmp_path):
    status, _, err = call(grid, "bse", sample("yambo/alas/q2"), "--to-yambo", tmp_path)
    assert status == 0
    assert "NaN as its residuals" in err
    database = variables(tmp_path / "ndb.BS_diago_Q2")
    assert database["PARS"].tolist() == [1, 162, 1, 0, 0, 0]
    assert np.array_equal(database["Q-point"], variables(sample("yambo/alas/q2/ndb.BS_head_Q2"))["Q-point"])
    assert np.isnan(database["BS_right_Residuals"]).all()
    assert_eigenpairs(database, "yambo/alas/q2", 81)


def copy_of_silicon(folder):
    shutil.copytree(sample("yambo/SAVE"), folder / "SAVE", copy_function=shutil.copyfile)
    shutil.copytree(sample("yambo/coupling"), folder / "job", copy_function=shutil.copyfile)
    (folder / "job").chmod(0o755)
    if not (folder / "job" / NAME).exists():
        shutil.copyfile(sample(YAMBOS_OWN), folder / "job" / NAME)
    return folder / "job"


def digests(folder):
    return {path.name: hashlib.sha1(path.read_bytes()).digest() for path in folder.iterdir()}


@needs_samples(YAMBOS_OWN)
@pytest.mark.grids((1, 2))
def test_only_overwrite_replaces_yambos_database_and_a_finished_run_is_not_repeated(grid, tmp_path):
    job = on_root(grid, copy_of_silicon, tmp_path)
    before = digests(job)
    command = ["bse", job, "--count", 3, "--to-yambo", job, "--checkpoint", tmp_path / "checkpoint"]
    assert "--overwrite" in fail(grid, *command)
    assert "never replaced" in fail(grid, "bse", job, "--out", job / NAME, "--overwrite")
    succeed(grid, *command, "--dry-run")
    assert digests(job) == before

    succeed(grid, *command, "--overwrite")
    assert [name for name, digest in digests(job).items() if digest != before.get(name)] == [NAME]
    assert len(variables(job / NAME)["BS_Energies"]) == 6
    assert "Nothing to do" in succeed(grid, *command)


@pytest.mark.grids((1, 2))
def test_what_cannot_give_a_database_is_refused_before_the_solve(grid, tmp_path):
    kernel = sample("yambo/alas/cpl/ndb.BS_PAR_Q1")
    folder = tmp_path / "job"
    for arguments, words in [
        ([saved(grid, tmp_path / "blocks.npz", **blocks(4))], "needs Yambo's kernel"),
        ([f"{kernel}:A", "--tamm-dancoff"], "needs both blocks"),
        ([f"{kernel}:A", f"{kernel}:B"], "as the only input"),
        ([kernel, "--unit", "ev"], "in Hartree"),
    ]:
        assert words in fail(grid, "bse", *arguments, "--to-yambo", folder)
    alone = on_root(grid, shutil.copy, kernel, tmp_path)
    assert "ndb.BS_head_Q1 does not lie beside" in call(grid, "bse", alone, "--to-yambo", folder).err
    assert not folder.exists()
    assert "not a directory" in fail(grid, "bse", kernel, "--to-yambo", alone)
