"""What the plots of spectra and of weights show."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure

from distpolar import InputError, bse
from distpolar.bse.plots.zone import images_in_zone, zone_faces
from tests.cli.helpers import fail, succeed
from tests.support.launcher import ROOT
from tests.support.samples import SAMPLES, needs_samples, sample

ALAS = SAMPLES / "yambo/alas"
SAMPLING = "--window", "0,10eV", "--broadening", "0.1eV", "--points", 201
one = pytest.mark.grids((1, 1))


@contextmanager
def saved_figures():
    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as savefig:
        figures = []
        yield figures
        figures.extend(call.args[0] for call in savefig.call_args_list)


def plotted(grid, folder, *command):
    with saved_figures() as figures:
        succeed(grid, *command, "--plot", folder / "p.svg", "--overwrite")
    return figures[0]


def labels(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return [text.get_text() for text in legend.get_texts()]


@one
@pytest.mark.parametrize("source", ["bse", "spectrum", "result"])
def test_a_solid_shows_yambos_epsilon_beside_independent_particles(grid, tmp_path, source):
    command = source, ALAS / "cpl"
    if source == "result":
        succeed(grid, "bse", ALAS / "cpl", "--out", tmp_path / "o.h5")
        command = "spectrum", tmp_path / "o.h5"
    figure = plotted(grid, tmp_path, *command, *SAMPLING)
    assert labels(figure) == ["with coupling", "independent particles", "direct gap, 3.73 eV"]
    main = figure.axes[0]
    assert (main.get_ylabel(), main.texts[0].get_text(), main.get_title("left")) == (
        "Im ε",
        "mean of xx, yy, zz",
        "",
    )
    # Yambo's is xx alone.
    assert abs(main.lines[0].get_ydata() - np.loadtxt(ALAS / "cpl/eps.txt")[:, 1]).max() < 2
    assert len(figure.axes) == (1 if source == "spectrum" else 2)


@needs_samples("yambo/sic_sheet/cut")
@one
def test_a_sheet_shows_alpha_with_a_panel_for_its_weak_direction(grid, tmp_path):
    alpha = np.loadtxt(sample("yambo/sic_sheet/cut/alpha.txt"))
    figure = plotted(grid, tmp_path, "bse", sample("yambo/sic_sheet/cut"), *SAMPLING)
    within, across, _ = figure.axes
    assert [panel.texts[0].get_text() for panel in (within, across)] == ["mean of xx, yy", "zz"]
    assert within.get_ylabel() == "Im α (bohr)"
    assert abs(within.lines[0].get_ydata() - alpha[:, 1]).max() < 0.02 * alpha[:, 1].max()


@one
def test_curves_are_named_for_what_was_solved(grid, tmp_path):
    benzene = ROOT / "examples/benzene.npz"
    for flags in ((), ("--tamm-dancoff",)):
        assert labels(plotted(grid, tmp_path, "bse", ALAS / "tda", *flags))[:2] == [
            "Tamm–Dancoff",
            "independent particles",
        ]
    succeed(grid, "bse", ALAS / "tda", "--out", tmp_path / "o.h5")
    assert labels(plotted(grid, tmp_path, "spectrum", tmp_path / "o.h5"))[0] == "Tamm–Dancoff"
    figure = plotted(grid, tmp_path, "bse", benzene, "--tamm-dancoff", "--count", 20)
    assert labels(figure) == ["with coupling", "Tamm–Dancoff"]
    assert "the lowest 20 only" in figure.axes[0].get_legend().get_title().get_text()
    np.save(tmp_path / "a.npy", np.diag([1.0, 2, 3]))
    np.save(tmp_path / "d.npy", np.ones((1, 3)))
    flags = "--tamm-dancoff", "--dipoles", tmp_path / "d.npy", "--out", tmp_path / "a.h5"
    assert labels(plotted(grid, tmp_path, "bse", tmp_path / "a.npy", *flags)) == ["Tamm–Dancoff"]
    assert labels(plotted(grid, tmp_path, "spectrum", tmp_path / "a.h5")) == ["Tamm–Dancoff"]


@one
def test_the_flags_decide_between_absorption_epsilon_and_alpha(grid, tmp_path):
    def quantities(*arguments):
        return [panel.get_ylabel() for panel in plotted(grid, tmp_path, "bse", *arguments).axes]

    assert quantities(ALAS / "cpl", "--line-shape", "gaussian")[0] == "Absorption (f per eV)"
    assert quantities(ALAS / "cpl", "--dielectric", tmp_path / "e.csv") == ["Im ε", "Re ε", "f"]
    assert quantities(ALAS / "cpl", "--height", 10)[0] == "Im α (bohr)"
    assert quantities(ALAS / "full")[0] == "Im ε"
    for flags in (("--count", 3), ("--tamm-dancoff",), ("--tamm-dancoff", "--field", "1,0,0")):
        assert quantities(ALAS / "full", *flags)[0] == "Absorption (f per eV)"
    assert quantities(ROOT / "examples/benzene.npz", "--volume", 1000)[:2] == ["Im ε", "Im ε"]
    assert "needs --dielectric" in fail(
        grid, "bse", ALAS / "cpl", "--plot", tmp_path / "q.png", "--columns", "loss"
    )


HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 5]])
FACE_CENTRED = 1 - np.eye(3)


def reciprocal_of(lattice):
    return 2 * np.pi * np.linalg.inv(lattice).T


def test_the_zones_of_known_lattices():
    assert sorted(map(len, zone_faces(reciprocal_of(FACE_CENTRED)))) == [4] * 6 + [6] * 8
    assert sorted(map(len, zone_faces(np.eye(3)))) == [4] * 6
    corners = np.vstack(zone_faces(reciprocal_of(HEXAGONAL)[:2, :2]))
    assert np.linalg.norm(corners, axis=1) == pytest.approx([4 * np.pi / 3] * 12)
    # K has three images, M has two, and a point inside has one.
    kpoints = np.array([[1 / 3, 1 / 3, 0], [7.5, 0, 0], [0.1, 0, 0]]) @ reciprocal_of(HEXAGONAL)
    assert np.bincount(images_in_zone(kpoints, reciprocal_of(HEXAGONAL))[1]).tolist() == [3, 2, 1]


def valley_exciton():
    """Two degenerate states of a hexagonal sheet, of which one lies at K and one at K′."""
    reduced = np.array([[i / 6, j / 6, 0] for i in range(6) for j in range(6)])
    energies = np.full(36, 0.2)
    energies[[14, 28]] = 0.1
    states = bse.solve(np.diag(energies), None, unit="hartree", transitions=[[k, 0, 1, 0] for k in range(36)])
    return replace(states, kpoint_coordinates=reduced @ reciprocal_of(HEXAGONAL), lattice=HEXAGONAL)


def test_all_six_corners_of_a_sheet_are_drawn(tmp_path):
    panel = valley_exciton().plot_weights(tmp_path / "w.pdf").axes[0]
    assert panel.get_title() == "States 1 to 2, at 2.72 eV"
    tiles = panel.collections[0]
    for corner in panel.patches[0].get_xy():
        (weight,) = [
            w
            for w, tile in zip(tiles.get_array(), tiles.get_paths(), strict=True)
            if tile.contains_point(corner)
        ]
        assert weight == pytest.approx(0.5)


@pytest.mark.grids((1, 1), (2, 2))
def test_a_bulk_exciton_is_drawn_in_space(grid, tmp_path):
    states = bse.solve(bse.load(ALAS / "cpl", grid=grid))
    level = states.weights(count=6)[:, 3:].mean(axis=1)
    figure = states.plot_weights(tmp_path / "w.png", 5)
    assert (figure is None) == (grid.rank > 0)
    assert (tmp_path / "w.png").stat().st_size
    if figure:
        assert figure.axes[0].get_title() == "States 4 to 6, at 3.91 eV"
        assert np.sort(figure.axes[0].collections[0].get_array().data) == pytest.approx(np.sort(level))
    for arguments, message in (((tmp_path / "w.png", 82), "1 to 81"), ((tmp_path / "w.txt",), "must end in")):
        with pytest.raises(InputError, match=message):
            states.plot_weights(*arguments)
    with pytest.raises(InputError, match="lattice"):
        replace(states, lattice=None).plot_weights(tmp_path / "w.png")


@one
def test_a_plot_may_hold_no_line(grid, tmp_path):
    for source in (ALAS / "cpl", ROOT / "examples/benzene.npz"):
        for flag in ("--between", "--window"):
            figure = plotted(grid, tmp_path, "bse", source, flag, "1,2eV")
            assert figure.axes[0].get_xlim() == pytest.approx((1, 2))
