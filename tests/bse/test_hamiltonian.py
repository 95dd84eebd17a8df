"""The record that `bse.load` returns, and the functions that take it in the place of the blocks."""

import copy
import pickle

import numpy as np
import pytest

from distpolar import bse, gallery
from tests.cli.helpers import saved

UNPACKED = ("a", "b", "dipoles", "unit", "volume", "kpoints", "resonant_only")
FURTHER = ("transitions", "kpoint_coordinates", "transition_energies", "height", "field")
grids = pytest.mark.grids((1, 1), (2, 2))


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
