"""A study of the user's own input, and what the plot of any study shows."""

import json
import shutil
from argparse import Namespace

import pytest

from distpolar.cli.commands.study.plot import study_figure
from distpolar.studies.scaling import predicted_efficiency
from tests.cli.helpers import fail
from tests.support.launcher import ROOT, mpirun, run_distpolar

BENZENE = ROOT / "examples/benzene.npz"


def study(folder, *arguments):
    return run_distpolar("study", *arguments, "--mpirun", " ".join(mpirun(1)[:-2]), cwd=folder)


def test_an_input_is_solved_on_each_number_of_ranks_and_kept(tmp_path):
    shutil.copy(BENZENE, tmp_path / "my $HOME.npz")
    flags = "--command", "bse", "--solve=--count 3", "--repeats", 1
    job = study(tmp_path, "my $HOME.npz", *flags)
    assert job.returncode == 0, job.stderr
    rows = json.loads((tmp_path / "study/study.json").read_text())["records"]
    assert [(row["size"], row["ranks"]) for row in rows] == [(166, 1), (166, 2)]
    assert json.loads((tmp_path / "study/input-auto-n166-p2-r0.json").read_text())["count"] == 3
    assert (tmp_path / "my $HOME.npz").read_bytes() == BENZENE.read_bytes()
    assert (tmp_path / "study/study.pdf").read_bytes().startswith(b"%PDF")
    assert "other settings" in study(tmp_path, BENZENE, *flags).stderr


@pytest.mark.grids((1, 1))
def test_what_does_not_go_with_an_input_is_refused_before_any_job(grid, tmp_path):
    for arguments, message in (
        ((BENZENE, "--weak"), "--weak is for generated"),
        ((BENZENE, "--sizes", 10), "--sizes is for generated"),
        ((BENZENE, "--kind", "example3"), "--kind is for generated"),
        ((BENZENE,) * 3, "one INPUT"),
        ((BENZENE, "--solve=--shape x"), "--shape"),
        ((tmp_path / "none.h5",), "none.h5"),
    ):
        assert message in fail(grid, "study", *arguments, "--out", tmp_path / "s")
    assert not (tmp_path / "s").exists()


def report(order, ranks):
    usage = {"flops": 1e11, "computing_seconds": 1.0}
    steps = [{"kind": "newton-suboptimal"}] * 6
    fields = {"command": "sign", "structure": "definite", "steps": steps, "block_size": 32}
    return fields | {"shape": [order, order], "ranks": [usage] * ranks}


@pytest.mark.parametrize("order", [100, 400, 8000])
def test_the_model_of_a_weak_study_loses_efficiency(order):
    base = report(order, 1)
    points = [report(round(order * ranks ** (1 / 3)), ranks) for ranks in (1, 4, 64)]
    first, second, third = (predicted_efficiency(point, base, None) for point in points)
    assert 1 == first > second > third > 0


def test_the_plot_keeps_simulated_points_apart_and_shows_the_repeats():
    fields = {"method": "auto", "size": 100, "base_size": 100, "predicted_seconds": None, "speed_up": 1}
    split = {"simulated_causes": {"BLAS": 1.0}, "simulated_python_parts": {}}
    rows = [
        {
            **fields,
            **split,
            "ranks": p,
            "seconds": 8 / p,
            "seconds_range": [7 / p, 10 / p],
            "simulated": p > 2,
        }
        for p in (1, 2, 4, 8)
    ]
    options = Namespace(
        rank_counts=[1, 2, 4, 8],
        repeats=3,
        simulate=True,
        network=None,
        weak=False,
        solving="sign",
        files=[],
        kind="k",
    )
    figure = study_figure(rows, options)
    seconds, speed_up = figure.axes[:2]
    ranks_by_kind = {line.get_gid(): list(line.get_xdata()) for line in speed_up.lines}
    assert (ranks_by_kind["measured"], ranks_by_kind["simulated"]) == ([1, 2], [4, 8])
    assert [7 / 4, 10 / 4] in [list(line.get_ydata()) for line in seconds.lines]
    assert (speed_up.get_xscale(), speed_up.get_yscale()) == ("log", "log")
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert not any(legend.overlaps(panel.get_window_extent()) for panel in figure.axes)
