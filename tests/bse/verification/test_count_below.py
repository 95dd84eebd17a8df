"""The count below an energy is decided whatever the tolerance, and `verify` claims only what it has shown."""

import warnings

import h5py
import numpy as np
import pytest

from distpolar import InputWarning, bse
from tests.bse.references import solved, turned
from tests.cli.helpers import call, datasets, fail, on_root, saved, succeed

N = 200
# A band of 24 states, within 1e-5 of its energy, lies above 20 other states.
LEVELS = np.r_[np.linspace(0.5, 0.9, 20), 1 + 1e-5 * np.linspace(0, 1, 24), np.linspace(1.02, 6, N - 44)]


def blocks(dtype="float64"):
    """The blocks ω cosh t and ω sinh t have the energies ω."""
    return turned(np.diag(LEVELS * np.cosh(0.3)), np.diag(LEVELS * np.sinh(0.3)), dtype)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("count", [32, 21, 43])
@pytest.mark.slow(keep=["1x1-32-float64"])
def test_a_loose_tolerance_loses_no_state(grid, dtype, count):
    below = LEVELS[count - 1 : count + 1].mean()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "a state lies too close")
        result = solved(grid, *blocks(dtype), 32, below=below, tolerance=1e-2, solver="lobpcg")
    assert len(result.energies) == count
    assert below <= result.report.complete_below <= LEVELS[count]


@pytest.mark.parametrize("solver", ["lobpcg", "cholesky"])
def test_a_state_at_the_energy_gives_a_warning(solver):
    with pytest.warns(InputWarning, match="too close to 0.9 for this precision"):
        result = bse.solve(*blocks(), below=0.9 - 1e-14, solver=solver)
    assert len(result.energies) == 19


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.slow(keep=["1x1"])
def test_verify_counts_the_states(grid, tmp_path):
    def claim(below):
        with h5py.File(out, "r+") as file:
            file.attrs["below"] = below

    a, b = blocks()
    source, out = saved(grid, tmp_path / "h.npz", A=a, B=b), tmp_path / "o.h5"
    flags = "--count", 27, "--tolerance", 1e-2, "--solver", "lobpcg", "--block-size", 32
    assert call(grid, "bse", source, *flags, "--out", out).status == 0
    assert len(datasets(out)["energies"]) == 27
    assert "none is missing" not in succeed(grid, "verify", out, "--block-size", 32)

    on_root(grid, lambda: claim(LEVELS[31:33].mean()))
    assert "27 of the 32 states" in fail(grid, "verify", out, "--block-size", 32, status=3)
    on_root(grid, lambda: claim(LEVELS[26:28].mean()))
    assert "none is missing below" in succeed(grid, "verify", out, "--block-size", 32)
    on_root(grid, lambda: claim(LEVELS[27] + 1e-10))
    assert "a further state lies within rounding" in succeed(grid, "verify", out, "--block-size", 32)
