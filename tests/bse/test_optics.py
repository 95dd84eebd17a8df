import numpy as np
import pytest
import scipy.constants

from distpolar import InputError, bse, gallery
from distpolar.units import ELECTRONVOLTS
from tests.bse.references import solved
from tests.support.matrices import DOUBLES, gaussian, relative_error
from tests.support.references import hamiltonian


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DOUBLES)
def test_strengths_give_the_polarizability(grid, dtype):
    """Σ f / (ω² − z²) is a third of the trace of the response, which a linear solve gives without vectors."""
    (a, b, _), d, z = gallery.excitonic(14, dtype=dtype), gaussian((3, 14), "complex128"), 0.2
    found = solved(grid, a, 2 * b, dipoles=d, tamm_dancoff=True)
    signs, field = np.repeat([1, -1], 14)[:, None], np.hstack([d, d.conj()]).T
    for coupling, result in ((2 * b, found), (0 * b, found.tamm_dancoff)):
        response = np.linalg.solve(signs * (hamiltonian(a, coupling) - z * np.eye(28)), field)
        polarizability = (result.oscillator_strengths / (result.energies**2 - z**2)).sum()
        assert polarizability == pytest.approx(np.vdot(field, response).real / 3, rel=1e-12)


def test_strengths_depend_neither_on_phases_nor_on_the_unit():
    a, b, d = gallery.excitonic(10)
    p, expected = np.exp(1j * np.arange(10))[:, None], bse.solve(a, b, dipoles=d).oscillator_strengths
    rephased = bse.solve(p * a * p.conj().T, p * b * p.T, dipoles=d * p.T)
    assert relative_error(rephased.oscillator_strengths, expected) < 1e-12
    doubled = bse.solve(2 * a, 2 * b, dipoles=d, unit="rydberg")
    assert relative_error(doubled.oscillator_strengths, expected) < 1e-12
    assert ELECTRONVOLTS["hartree"] == pytest.approx(scipy.constants.value("Hartree energy in eV"), rel=1e-12)


@pytest.mark.parametrize("line_shape", ["lorentzian", "gaussian"])
def test_a_line_has_its_strength_as_area_and_the_stated_width(line_shape):
    at = np.linspace(-998, 1002, 200_001)
    curve = bse.spectrum([2, 3], [0.7, 0.2], 0.1, at=at, line_shape=line_shape)
    assert np.trapezoid(curve.absorption, at) == pytest.approx(0.9, rel=1e-4)
    peak, flank = bse.spectrum([2], [0.7], 0.1, at=[2, 2.1], line_shape=line_shape).absorption
    assert flank == pytest.approx(peak / 2)


def test_the_default_points_cover_and_resolve_all_lines():
    energies = np.linspace(0.3, 2, 1500)
    points, absorption, width = bse.spectrum(energies, np.ones(1500))
    assert points[0] < 0.3
    assert points[-1] > 2
    assert np.diff(points).max() < width / 4
    assert np.interp(1, points, absorption) == pytest.approx(1500 / 1.7, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"oscillator_strengths": None}, "give dipoles"),
        ({"oscillator_strengths": [1, 2]}, "one strength"),
        ({"broadening": 0}, "positive"),
        ({"broadening": np.nan}, "positive"),
        ({"at": [1j]}, "real"),
        ({"line_shape": "voigt"}, "lorentzian or gaussian"),
    ],
)
def test_bad_spectra_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        bse.spectrum(**{"energies": [1], "oscillator_strengths": [1]} | options)
