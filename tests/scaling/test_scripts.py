"""The scripts in scaling/ at tiny sizes. They assert counts and errors, never times."""

import json
import runpy
from unittest import mock

import numpy as np
import pytest

import distpolar
from distpolar.cli.commands.study.records import save
from tests.support.launcher import ROOT, mpirun, run_python


def run_script(name, out, *flags):
    launcher = " ".join(mpirun(1)[:-2])
    job = run_python(
        [ROOT / "scaling" / f"{name}.py", "--mpirun", launcher, "--out", out, *flags], timeout=250
    )
    assert job.returncode == 0, job.stderr
    return job


def records(path):
    return json.loads(path.read_text())["records"]


SHOWING_HELP = """
import runpy, sys

for path in sys.argv[1:]:
    sys.argv = [path, "--help"]
    try:
        runpy.run_path(path, run_name="__main__")
    except SystemExit as stop:
        assert not stop.code, path
"""


def test_every_script_finds_its_imports_and_shows_its_help():
    """Most of their real runs are marked as slow."""
    scripts = [path for path in sorted(ROOT.glob("scaling/*.py")) if "__main__" in path.read_text()]
    job = run_python(["-c", SHOWING_HELP, *scripts], cwd=ROOT / "scaling")
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("usage: ") == len(scripts) > 0


def test_measurements_are_saved_from_a_checkout_that_is_not_installed(tmp_path):
    with mock.patch("importlib.metadata.Distribution.discover", return_value=iter(())):
        save(tmp_path, "run", [1], "")
    assert (
        json.loads((tmp_path / "run.json").read_text())["machine"]["versions"]["distpolar"]
        == distpolar.__version__
    )


@pytest.mark.slow
def test_the_benchmark_checks_every_answer(tmp_path):
    run_script("benchmark", tmp_path, "--order", 64, "--repeats", 1, "--slow-repeats", 0)
    errors = [record["error"] for record in records(tmp_path / "benchmark.json") if "contender" in record]
    assert len(errors) >= 24
    assert 0 < np.max(errors) < 1e-9
    assert (tmp_path / "benchmark.png").stat().st_size


@pytest.mark.slow
def test_the_model_predicts_the_counters(tmp_path):
    flags = "--counter-order", 512, "--counter-block-size", 32, "--counter-ranks", 4, 6
    job = run_script("model", tmp_path, "--parts", "counters", "projection", *flags)
    for record in records(tmp_path / "counters.json"):
        for name in ("bytes_received", "flops"):
            assert max(rank[name] for rank in record["ranks"]) == pytest.approx(
                record["model"][name], rel=0.2
            )
    assert "A projection, not a measurement" in job.stdout


@pytest.mark.slow
def test_the_model_is_compared_with_a_simulation(tmp_path):
    run_script("model", tmp_path, "--parts", "simulations", "--time-order", 64, "--simulated-ranks", 3)
    (record,) = records(tmp_path / "simulations.json")
    assert len(record["ranks"]) == 3
    assert record["simulated"]["causes"]["network"] > 0
    assert min(record["model"].values()) > 0


@pytest.mark.slow
def test_a_study_never_shows_oversubscribed_points_as_speed_ups(tmp_path):
    flags = "--ranks", 1, 2, "--sizes", 16, "--repeats", 1, "--weak", "--submit", "env RANKS={ranks} sh"
    run_script("study", tmp_path, *flags)
    for ranks, oversubscribed in ((1, False), (2, True)):
        (path,) = tmp_path.glob(f"*-p{ranks}-r0.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | {"oversubscribed": oversubscribed}))
    assert "submitting" not in run_script("study", tmp_path, *flags).stderr
    assert [(row["size"], row["speed_up"]) for row in records(tmp_path / "study.json")] == [
        (16, 1),
        (20, None),
    ]
    first, second = records(tmp_path / "study.json")
    assert (first["predicted_seconds"], second["predicted_seconds"]) == (
        pytest.approx(first["seconds"]),
        None,
    )
    assert (tmp_path / "study.png").stat().st_size


@pytest.mark.parametrize("command", ["sign", "spectrum"])
@pytest.mark.slow(keep=["sign"])
def test_a_simulated_study_labels_its_points(tmp_path, command):
    flags = "--ranks", 1, 2, "--sizes", 16, "--repeats", 1, "--command", command, "--simulate"
    run_script("study", tmp_path, *flags)
    (path,) = tmp_path.glob("*-p2-recorded-r0.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"oversubscribed": True}))
    job = run_script("study", tmp_path, *flags, "--network", "1,1e9")
    assert ("running" in job.stderr, job.stdout.count("(simulated)"), "1e+06 µs" in job.stdout) == (
        False,
        1,
        True,
    )
    measured, simulated = records(tmp_path / "study.json")
    assert (measured["simulated"], simulated["simulated"]) == (False, True)
    # Each message takes a second.
    assert simulated["seconds"] == pytest.approx(simulated["simulated_causes"]["network"], rel=0.5)
    assert simulated["speed_up"] == measured["seconds"] / simulated["seconds"]
    stages = simulated["simulated_stages"]
    assert sum(stage["seconds"] for stage in stages.values()) == pytest.approx(simulated["seconds"])
    assert f"| {'verification' if command == 'sign' else 'Lanczos'} | " in job.stdout

    plot = tmp_path / "speed-up.png"
    plot_flags = tmp_path, "--published", 2, 1.5, "A peer", "--out", plot
    drawing = run_python([ROOT / "scaling" / "speed_up.py", *plot_flags])
    assert drawing.returncode == 0, drawing.stderr
    assert plot.stat().st_size

    # Earlier releases recorded neither stages nor samples.
    for path in tmp_path.glob("*.timelines/*.json"):
        timeline = json.loads(path.read_text())
        path.write_text(json.dumps({key: timeline[key] for key in ("format_version", "messages", "graphs")}))
    job = run_script("study", tmp_path, *flags, "--network", "1,1e9")
    assert "| Stage | Seconds | BLAS | Python | waiting for other ranks | network |" in job.stdout
    assert records(tmp_path / "study.json")[1]["seconds"] == simulated["seconds"]


@pytest.mark.slow
def test_the_papers_results_are_redrawn(tmp_path):
    job = run_script("paper", tmp_path, "--order", 8, "--seeds", 1)
    stable = [
        r["residual"]
        for r in records(tmp_path / "paper.json")
        if r["method"] == "auto" and r["condition"] < 1e15
    ]
    assert len(stable) == 14
    assert np.max(stable) < 1e-10
    assert "(8.70)" in job.stdout
    assert (tmp_path / "figure1.png").stat().st_size


@pytest.mark.slow
def test_the_excitation_benchmark_compares_the_energies(tmp_path):
    flags = "--orders", 40, "--eig-orders", 30, "--dtypes", "complex128", "--repeats", 1
    run_script("excitations", tmp_path, *flags)
    differences = [row["ours"][0]["difference"] for row in records(tmp_path / "excitations.json")]
    assert [0 < difference < 1e-12 for difference in differences] == [True, True]


@pytest.mark.slow
def test_the_excitation_benchmark_takes_an_input_file(tmp_path):
    flags = "--input", ROOT / "examples/benzene.npz", "--parts", "lowest", "--counts", 3, "--repeats", 1
    assert "| lowest 3 | float" in run_script("excitations", tmp_path, *flags).stdout
    (row,) = records(tmp_path / "excitations.json")
    assert (row["peer"], row["ours"][0]["difference"] < 1e-5) == ("Cholesky, eigh", True)


def test_the_excitation_benchmark_tells_a_right_answer_from_a_wrong_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scaling")
    script = runpy.run_path(str(ROOT / "scaling/excitations.py"))
    a, b, _ = script["distpolar"].gallery.excitonic(30)
    energies, x, y = script["lapack"](a, b)
    assert all(error < 1e-13 for error in script["errors"](a, b, energies, x, y).values())
    assert script["errors"](a, b, energies, x, -y)["residual"] > 1e-3


@pytest.mark.slow
def test_the_steps_are_timed_beside_a_product(tmp_path):
    run_script("steps", tmp_path, "--order", 48, "--repeats", 1, "--methods", "ldliqr2", "graph")
    runs = records(tmp_path / "steps.json")
    assert [(run["method"], run["residual"] < 1e-9, run["product_seconds"] > 0) for run in runs] == [
        ("ldliqr2", True, True),
        ("graph", True, True),
    ]


def test_the_simulation_is_compared_with_real_runs(tmp_path):
    run_script("overlap", tmp_path, "--parts", "simulation", "--order", 96, "--repeats", 1)
    runs = records(tmp_path / "simulation.json")
    assert [
        real["simulated"] < slow["simulated"] for real, slow in zip(runs[::2], runs[1::2], strict=True)
    ] == [True] * 3


@pytest.mark.slow
def test_the_overlap_is_measured_on_a_link_that_is_labelled_as_simulated(tmp_path):
    job = run_script("overlap", tmp_path, "--order", 128, "--repeats", 1)
    assert "The slow link is simulated" in job.stdout
    assert len(records(tmp_path / "link.json")) == 5 * 4
    assert [0 < r["critical_paths"] <= r["work"] for r in records(tmp_path / "parallelism.json")] == [
        True
    ] * 2


@pytest.mark.slow
def test_the_operators_are_compared_with_pyscfs_solver(tmp_path):
    pytest.importorskip("pyscf")
    run_script("operators", tmp_path, "--molecules", "nitrogen", "--count", 2, "--points", 16, "--repeats", 1)
    molecule = records(tmp_path / "molecules.json")[0]
    assert molecule["ours"]["residual"] < 2e-5
    assert min(molecule["ours"]["products"], molecule["theirs"]["products"]) > 10
    (model,) = records(tmp_path / "model.json")
    assert 0 < model["contenders"]["distpolar"][0]["residual"] < 2e-5
