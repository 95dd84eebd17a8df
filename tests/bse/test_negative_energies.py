"""Block A alone with negative energies, and definite blocks that once passed for zero modes."""

import numpy as np
import pytest

from distpolar import DistMatrix, InputError, NotDefiniteError, bse, gallery
from tests.cli.helpers import alter, datasets, fail, saved, succeed
from tests.support.matrices import DOUBLES, DTYPES, eps, unitary

EMISSION = np.diag([-19.3, 0.5, 0.6])


@pytest.mark.grids((1, 1), (1, 3))
def test_they_are_refused_unless_allowed(grid):
    a = DistMatrix.from_numpy(EMISSION, grid, 1)
    with pytest.raises(NotDefiniteError, match="allow_negative=True"):
        bse.solve(a, None)
    found = bse.solve(a, None, dipoles=np.ones(3), allow_negative=True)
    assert found.energies == pytest.approx([-19.3, 0.5, 0.6], rel=1e-13)
    assert found.oscillator_strengths == pytest.approx(2 / 3 * found.energies)
    curve = bse.spectrum(found.energies, found.oscillator_strengths, 0.1)
    assert curve.energies[curve.absorption.argmin()] == pytest.approx(-19.3, abs=0.02)
    with pytest.raises(InputError, match="there is a block B"):
        bse.solve(a, a, allow_negative=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options", [{}, {"count": 7, "solver": "lobpcg"}, {"below": 0.0}, {"below": -0.05, "solver": "lobpcg"}]
)
def test_every_route_gives_lapacks_energies_within_the_bound(dtype, options):
    a = gallery.excitonic(120, dtype=dtype)[0] - 0.45 * np.eye(120, dtype=dtype)
    exact = np.linalg.eigvalsh(a.astype(complex))
    found = bse.solve(a, None, allow_negative=True, **options)
    count = options.get("count", (exact < options.get("below", np.inf)).sum())
    assert (
        abs(found.energies - exact[:count]).max() <= found.report.energy_error * exact[-1] < eps(dtype) ** 0.4
    )
    assert count == 120 or exact[count - 1] - 1e-3 < found.report.complete_below <= exact[count]


def test_a_zero_matrix_has_zero_energies():
    assert bse.solve(np.zeros((3, 3)), None, allow_negative=True).energies == pytest.approx(0, abs=1e-14)


@pytest.mark.grids((3, 1))
@pytest.mark.parametrize("name", ["o.h5", "o.npy"])
def test_the_command_line_solves_and_verifies(grid, tmp_path, name):
    source = saved(grid, tmp_path / "in.npz", A=EMISSION, dipole=np.ones((3, 3)))
    assert "--allow-negative" in fail(grid, "bse", source, "--tamm-dancoff", status=3)
    assert "-19.3000" in succeed(grid, "bse", source, "--allow-negative", "--out", tmp_path / name)
    assert "of ‖A‖₂" in succeed(grid, "verify", tmp_path / name, source)
    if name == "o.h5":
        assert datasets(tmp_path / name)["energies"] == pytest.approx([-19.3, 0.5, 0.6])
        alter(grid, tmp_path / name, "energies", lambda energies: energies + 1e-6)
        fail(grid, "verify", tmp_path / name, status=3)


@pytest.mark.grids((1, 1), (1, 3))
@pytest.mark.filterwarnings("ignore:ΣH is definite")
@pytest.mark.parametrize("dtype", DOUBLES)
def test_a_strong_coupling_is_not_taken_for_zero_modes(grid, dtype):
    q, values = unitary(12, dtype), np.linspace(1, 2, 12)
    a, b = q * values @ q.conj().T * np.cosh(13.5), q * values @ q.T * np.sinh(13.5)
    blocks = (a + a.conj().T) / 2, (b + b.T) / 2
    found = bse.solve(*(DistMatrix.from_numpy(block, grid, 4) for block in blocks))
    assert found.report.zero_modes == 0
    assert abs(found.energies / values - 1).max() < 1e-3
