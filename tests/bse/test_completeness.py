"""`complete_below` never lies above a state that was not returned."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import DistMatrix, bse
from tests.bse.references import energies_of, solved, turned
from tests.support.launcher import ROOT
from tests.support.matrices import DOUBLES

pytestmark = pytest.mark.filterwarnings("ignore::distpolar.InputWarning")


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("solver", ["auto", "sign", "lobpcg"])
@pytest.mark.slow(keep=["1x1", "auto"])
def test_a_count_that_the_zero_modes_fill(grid, solver):
    result = solved(grid, np.diag([0.5, 1, 2, 3]), np.diag([0.5, 0, 0, 0]), 1, count=1, solver=solver)
    assert list(result.energies) == [0]
    assert 0.999 < result.report.complete_below <= 1, result.report.complete_below


@pytest.mark.grids((1, 1), (2, 1))
@pytest.mark.slow(keep=["1x1"])
def test_a_limit_that_is_an_energy_of_water(grid):
    with np.load(ROOT / "tests/samples/pyscf/water_tdhf.npz") as water:
        a, b = (water[name].reshape(95, 95) for name in "AB")
    exact = energies_of(a, b)
    for below in solved(grid, a, b, 16, count=10, solver="lobpcg").energies[1:]:
        result = solved(grid, a, b, 16, below=below, solver="lobpcg")
        first_left_out = exact[len(result.energies)]
        # Rounding decides whether the state at the limit is returned.
        assert first_left_out > below - 1e-12
        assert (1 - 1e-6) * below < result.report.complete_below <= first_left_out, below


@pytest.mark.grids((1, 1), (1, 2))
@pytest.mark.parametrize("solver", ["auto", "sign", "cholesky", "lobpcg"])
@pytest.mark.slow(keep=["1x1"])
def test_any_cut_through_zero_modes_and_degenerate_levels(grid, solver):
    @settings(max_examples=20)
    @given(
        multiplicities=st.lists(st.integers(1, 3), min_size=3, max_size=12),
        zero_modes=st.integers(0, 2),
        is_coupled=st.booleans(),
        dtype=st.sampled_from([*DOUBLES, "float32"]),
        cut=st.sampled_from(["count", "at a level", "above a level"]),
        data=st.data(),
    )
    def check(multiplicities, zero_modes, is_coupled, dtype, cut, data):
        # The blocks ω cosh t and ω sinh t have the energy ω, and equal blocks have a zero mode.
        levels = np.repeat(np.linspace(0.5, 2, len(multiplicities)), multiplicities)
        angle = 0.4 if is_coupled else 0.0
        modes = np.eye(zero_modes) if is_coupled else np.zeros((zero_modes, zero_modes))
        a = scipy.linalg.block_diag(modes, np.diag(levels * np.cosh(angle)))
        b = scipy.linalg.block_diag(modes, np.diag(levels * np.sinh(angle)))
        a, b = (block.astype(dtype) for block in turned(a, b, np.result_type(dtype, float)))
        exact = np.r_[np.zeros(zero_modes), levels]

        if cut == "count":
            request = {"count": data.draw(st.integers(1, len(exact) - 1))}
        else:
            level = data.draw(st.sampled_from(sorted(set(levels))[1:-1]))
            request = {"below": level if cut == "at a level" else 1.01 * level}
        blocks = DistMatrix.from_numpy(a, grid, 4), DistMatrix.from_numpy(b, grid, 4) if is_coupled else None
        result = bse.solve(*blocks, solver=solver, **request)

        count = len(result.energies)
        rounding = 50 * float(np.finfo(dtype).eps)
        assert result.energies == pytest.approx(exact[:count], abs=10 * rounding)
        complete_below = result.report.complete_below
        assert complete_below <= exact[count] + rounding, (request, complete_below, exact)
        assert complete_below >= 0.99 * exact[count - 1], (request, complete_below, exact)

    check()
