"""The Lanczos spectrum, beside the lines of a dense `eig`."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import ConvergenceError, DistMatrix, InputError, NotDefiniteError, bse, gallery
from tests.bse.references import strongly_coupled
from tests.support.matrices import DOUBLES, DTYPES, gaussian
from tests.support.references import hamiltonian
from tests.support.samples import SAMPLES


def true_error(found, a, b, dipoles, line_shape="lorentzian"):
    n, k = len(a), hamiltonian(a, b).astype(complex)
    k[n:] *= -1
    inverses, v = scipy.linalg.eigh(np.diag(np.repeat([1, -1], n)), k)
    energies, v = 1 / inverses[n:], v[:, n:] / np.sqrt(inverses[n:])
    strengths = 2 / 3 * energies * (abs(dipoles.conj() @ v[:n] + dipoles @ v[n:]) ** 2).sum(axis=0)
    exact = bse.spectrum(energies, strengths, found.broadening, at=found.energies, line_shape=line_shape)
    return abs(found.absorption - exact.absorption).max() / exact.absorption.max()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_curve_is_within_its_error_bound(grid, dtype):
    a, b, dipoles = gallery.excitonic(200, dtype=dtype)
    found = bse.absorption(*(DistMatrix.from_numpy(x, grid, 48) for x in (a, b)), dipoles, 0.06)
    assert 1e-7 < true_error(found, a, b, dipoles) <= found.error <= 1e-3
    assert found.steps < 200


@given(
    st.integers(1, 40),
    st.sampled_from(DOUBLES),
    st.sampled_from(DOUBLES),
    st.sampled_from(["lorentzian", "gaussian"]),
    st.sampled_from([1e-2, 1e-3, 1e-8]),
    st.sampled_from([0.02, 0.3]),
    st.integers(0, 99),
)
def test_any_blocks_dipoles_and_tolerance(n, dtype, dipole_dtype, shape, tolerance, width, seed):
    (a, b), dipoles = strongly_coupled(n, dtype, seed), gaussian((1 + seed % 3, n), dipole_dtype, seed)
    found = bse.absorption(a, b, dipoles, width, line_shape=shape, tolerance=tolerance)
    assert found.error <= tolerance
    assert true_error(found, a, b, dipoles, shape) <= tolerance


def test_the_defaults_are_those_of_the_excitations_even_if_the_outer_ones_are_dark():
    a, b = np.diag(np.linspace(0.3, 2, 30)), 0.1 * np.eye(30)
    dipoles = np.r_[np.zeros(10), np.ones(10), np.zeros(10)]
    found = bse.absorption(a, b, dipoles, unit="rydberg")
    lines = bse.solve(a, b, dipoles=dipoles, unit="rydberg")
    expected = bse.spectrum(lines.energies, lines.oscillator_strengths)
    assert found.broadening == pytest.approx(expected.broadening, rel=0.02)
    assert found.energies[[0, -1]] == pytest.approx(expected.energies[[0, -1]], rel=0.03)
    assert found.absorption.max() == pytest.approx(expected.absorption.max(), rel=0.03)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", DOUBLES)
def test_core_levels_do_not_slow_down_a_valence_window(grid, dtype):
    a, b, dipoles = gallery.excitonic(150, dtype=dtype)
    a = a + np.diag(np.r_[np.zeros(100), np.linspace(20, 500, 50)])
    blocks = (DistMatrix.from_numpy(x, grid, 48) for x in (a, b))
    found = bse.absorption(*blocks, dipoles, 0.02, at=np.linspace(0.1, 0.6, 300))
    assert true_error(found, a, b, dipoles) <= found.error <= 1e-3
    assert found.steps < 250


@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
@pytest.mark.parametrize(
    "at", [None, np.linspace(0.2, 1, 999), np.linspace(20, 21, 999)], ids=["all", "valence", "core"]
)
def test_a_molecule(at, shape):
    data = np.load(SAMPLES / "pyscf/water_tdhf.npz")
    found = bse.absorption(data["A"], data["B"], data["dipole"], 0.1 / 27.2, at=at, line_shape=shape)
    assert true_error(found, *(data[name].reshape(95, 95) for name in "AB"), data["dipole"], shape) <= 1e-3


def test_a_soft_mode_keeps_double_precision():
    a, b, dipoles = gallery.excitonic(30)
    a, b = scipy.linalg.block_diag(a, 1), scipy.linalg.block_diag(b, -1 + 1e-9)
    dipoles = np.hstack([dipoles, np.ones((3, 1))])
    assert true_error(bse.absorption(a, b, dipoles, 0.01), a, b, dipoles) <= 1e-3


@pytest.mark.parametrize("factor", [1e-200, 1e-20, 1e200])
def test_extreme_scales(factor):
    a, b, dipoles = gallery.excitonic(12)
    plain = bse.absorption(a, b, dipoles, 0.1)
    scaled = bse.absorption(factor * a, factor * b, dipoles, 0.1 * factor)
    assert abs(scaled.absorption - plain.absorption).max() < 2e-3 * plain.absorption.max()


def test_zero_dipoles_give_a_zero_curve():
    found = bse.absorption(*strongly_coupled(9, "float64"), np.zeros((3, 9)))
    assert not found.absorption.any()


def test_an_instability_that_no_dipole_reaches_is_refused():
    with pytest.raises(NotDefiniteError, match="unstable: 1 of the 4"):
        bse.absorption(np.eye(2), np.diag([0, 1.5]), [1, 0])


def test_a_tolerance_below_the_rounding_errors_is_refused():
    with pytest.raises(ConvergenceError, match="in float64"):
        bse.absorption(*gallery.excitonic(9), tolerance=1e-15)


def test_single_precision_blocks_go_to_double_if_the_tolerance_needs_it_and_memory_allows(monkeypatch):
    blocks = gallery.excitonic(9, dtype="float32")
    assert true_error(bse.absorption(*blocks, tolerance=1e-9), *blocks) < 1e-9
    monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    with pytest.raises(ConvergenceError, match="in float32"):
        bse.absorption(*blocks, tolerance=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "between 0 and 1"),
        ({"broadening": -1}, "positive number"),
        ({"line_shape": "voigt"}, "lorentzian or gaussian"),
        ({"dipoles": np.ones(3)}, "3 × 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        bse.absorption(**{"a": np.eye(2), "b": np.zeros((2, 2)), "dipoles": np.ones(2)} | options)
