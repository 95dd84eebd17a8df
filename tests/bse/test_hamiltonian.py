"""The record that `bse.load` returns, and the functions that take it in the place of the blocks."""

import copy
import pickle
import warnings

import numpy as np
import pytest

from distpolar import InputError, bse, gallery
from tests.cli.helpers import saved, strict_json, succeed
from tests.support.samples import SAMPLES

UNPACKED = ("a", "b", "dipoles", "unit", "volume", "kpoints", "resonant_only")
FURTHER = ("transitions", "kpoint_coordinates", "transition_energies", "height", "field")
grids = pytest.mark.grids((1, 1), (2, 2))

SAMPLING = "--window", "0,0.75", "--broadening", 0.01, "--points", 31
POINTS = np.linspace(0, 0.75, 31)


def crystal_file(grid, folder, **changes):
    a, b, dipoles = gallery.excitonic(8, dtype=complex)
    arrays = {
        "A": a,
        "B": b,
        "dipole": dipoles,
        "unit": "eV",
        "volume": 9000.0,
        "kpoints": 8,
        "height": 9.0,
        "transitions": [[k, 0, 1, 0] for k in range(8)],
        "kpoint_coordinates": np.arange(24.0).reshape(8, 3),
        "transition_energies": a.diagonal().real + 0.1,
    }
    arrays = {name: value for name, value in (arrays | changes).items() if value is not None}
    return saved(grid, folder / "h.npz", **arrays)


@grids
def test_replacing_one_attribute_keeps_all_others(grid, tmp_path):
    h = bse.load(crystal_file(grid, tmp_path), grid=grid)
    changed = h._replace(a=2 * h.a)
    np.testing.assert_array_equal(changed.transitions, [[k, 0, 1, 0] for k in range(8)])
    np.testing.assert_array_equal(changed.a.to_numpy(), 2 * h.a.to_numpy())
    assert all(getattr(changed, name) is getattr(h, name) for name in UNPACKED[1:] + FURTHER)
    assert h._replace(height=3.0).height == 3.0


@pytest.mark.grids((1, 1))
def test_the_record_behaves_as_a_named_tuple_of_seven(grid, tmp_path):
    h = bse.load(crystal_file(grid, tmp_path))
    a, _, dipoles, *rest = h
    assert (a is h.a is h[0], dipoles is h.dipoles, rest) == (True, True, ["ev", 9000.0, 8, False])
    assert (len(h), h[-1], h[3:5]) == (7, False, ("ev", 9000.0))
    assert h._fields == tuple(h._asdict()) == UNPACKED
    for duplicate in (copy.copy(h), copy.deepcopy(h), pickle.loads(pickle.dumps(h))):
        for name in UNPACKED + FURTHER:
            np.testing.assert_array_equal(getattr(duplicate, name), getattr(h, name))
    for name in ("a", "transitions"):
        with pytest.raises(AttributeError):
            setattr(h, name, None)


def loaded(path, grid):
    """The Hamiltonian, and the warnings of rank 0."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        h = bse.load(path, grid=grid)
    return h, grid.everyone.broadcast_object([str(warning.message) for warning in caught])


def by_command(grid, folder, *arguments):
    """The diagonal of ε, and the report."""
    outputs = "--dielectric", folder / "e.csv", "--report", folder / "r.json"
    succeed(grid, *arguments, *SAMPLING, *outputs, "--overwrite")
    table = np.loadtxt(folder / "e.csv", delimiter=",", skiprows=1)
    return table[:, 1::2] + 1j * table[:, 2::2], strict_json(folder / "r.json")


def assert_python_gives_what_the_commands_give(grid, folder, source, h):
    epsilon, report = by_command(grid, folder, "bse", source)
    excitations = bse.solve(h)
    function = excitations.dielectric(0.01, at=POINTS)
    np.testing.assert_allclose(function.epsilon, epsilon, rtol=1e-9)
    assert excitations.static_epsilon.tolist() == function.static_epsilon.tolist() == report["static_epsilon"]
    assert excitations.binding_energy == report["binding_energy"]

    epsilon, report = by_command(grid, folder, "spectrum", source)
    lanczos = bse.dielectric(h, broadening=0.01, at=POINTS)
    np.testing.assert_allclose(lanczos.epsilon, epsilon, rtol=1e-9)
    assert lanczos.static_epsilon.tolist() == report["static_epsilon"]
    return excitations


@grids
def test_yambos_macroscopic_exchange_is_taken_out(grid, tmp_path):
    source = SAMPLES / "yambo/alas/full"
    h, (warning,) = loaded(source, grid)
    assert "Pass the Hamiltonian itself" in warning
    excitations = assert_python_gives_what_the_commands_give(grid, tmp_path, source, h)
    yambos = np.loadtxt(source / "eps.txt")[0, 2]
    assert excitations.static_epsilon[0] == pytest.approx(yambos, rel=1e-3)

    cell = {name: getattr(h, name) for name in ("volume", "kpoints", "resonant_only", "field")}
    from_blocks = bse.solve(h.a, h.b, dipoles=h.dipoles, unit=h.unit).dielectric(0.01, **cell)
    np.testing.assert_array_equal(from_blocks.epsilon, excitations.dielectric(0.01).epsilon)


@grids
@pytest.mark.parametrize("conventions", [None, "resonant", "macroscopic", "macroscopic uncoupled"])
def test_a_saved_files_conventions_reach_epsilon(grid, tmp_path, conventions):
    without_b = {"B": None} if conventions == "macroscopic uncoupled" else {}
    source = crystal_file(grid, tmp_path, conventions=conventions, **without_b)
    h, _ = loaded(source, grid)
    excitations = assert_python_gives_what_the_commands_give(grid, tmp_path, source, h)
    assert excitations.binding_energy == h.transition_energies.min() - excitations.energies[0]
    np.testing.assert_allclose(excitations.weights("kpoint").sum(axis=0), 1)

    bare = bse.solve(h.a, h.b, dipoles=h.dipoles, unit=h.unit).dielectric(0.01, volume=h.volume, kpoints=8)
    assert np.allclose(bare.static_epsilon, excitations.static_epsilon) == (conventions is None)


@grids
@pytest.mark.parametrize(
    ("changes", "count", "missing"),
    [
        ({}, 3, "static_epsilon"),
        ({"conventions": "macroscopic"}, 3, "static_epsilon"),
        ({"conventions": "macroscopic", "volume": 1e-3}, 8, "static_epsilon"),
        ({"unit": None}, 8, "static_epsilon"),
        ({"volume": None}, 8, "static_epsilon"),
        ({"dipole": None}, 8, "static_epsilon"),
        ({"transition_energies": None}, 8, "binding_energy"),
    ],
)
def test_a_figure_is_none_where_the_report_has_null(grid, tmp_path, changes, count, missing):
    source = crystal_file(grid, tmp_path, **changes)
    succeed(grid, "bse", source, "--count", count, "--report", tmp_path / "r.json")
    report = strict_json(tmp_path / "r.json")
    excitations = bse.solve(loaded(source, grid)[0], count=count)
    for name in ("static_epsilon", "binding_energy"):
        assert (report[name] is None) == (name == missing)
        assert np.asarray(getattr(excitations, name)).tolist() == report[name]


@pytest.mark.grids((1, 1))
def test_a_callers_arguments_override_the_hamiltonians(grid, tmp_path):
    h = bse.load(crystal_file(grid, tmp_path, conventions="resonant"))
    optics = {"dipoles": 2 * h.dipoles, "unit": "rydberg"}
    cell = {"volume": 50.0, "kpoints": 1, "resonant_only": False}
    expected = bse.solve(h.a, h.b, **optics).dielectric(0.01, **cell)
    np.testing.assert_array_equal(bse.solve(h, **optics).dielectric(0.01, **cell).epsilon, expected.epsilon)
    _, epsilon, _, _ = bse.dielectric(h, broadening=0.01, **optics, **cell)
    np.testing.assert_array_equal(epsilon, bse.dielectric(h.a, h.b, broadening=0.01, **optics, **cell)[1])
    curve = bse.absorption(h.a, h.b, h.dipoles, 0.01, unit="ev")
    np.testing.assert_array_equal(bse.absorption(h, broadening=0.01).absorption, curve.absorption)


@grids
def test_what_is_missing_or_given_twice_is_refused(grid, tmp_path):
    h = bse.load(crystal_file(grid, tmp_path), grid=grid)
    for call, message in (
        (lambda: bse.solve(h.a), "block B is missing"),
        (lambda: bse.absorption(h, 0.01), "by keyword"),
        (lambda: bse.absorption(h._replace(dipoles=None)), "needs dipoles"),
        (lambda: bse.dielectric(h._replace(volume=None)), "give it with volume="),
        (lambda: bse.solve(h._replace(transition_energies=[1.0])), "8 transitions, but 1"),
    ):
        with pytest.raises(InputError, match=message):
            call()
