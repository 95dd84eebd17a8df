"""The reported error of a Lanczos spectrum is never below the true one."""

import importlib.util
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import DistMatrix, bse
from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.accuracy import Curves, Steps, Window
from distpolar.bse.spectra.error_bounds import Moments, tail_errors
from distpolar.bse.spectra.rounding import Growth, Rounding, Start
from tests.bse.spectra.test_absorption import true_error
from tests.support.matrices import DTYPES, gaussian, unitary
from tests.support.samples import SAMPLES

LEVELS = {
    "two bands and a lone line": np.r_[6, np.linspace(2, 4, 60), np.linspace(8, 12, 59)],
    "a continuum": np.linspace(1, 12, 120),
    "no gap": np.linspace(0.002, 12, 120),
    "a soft mode": np.r_[1e-3, np.linspace(2, 12, 119)],
    "core levels": np.r_[np.linspace(1, 12, 100), np.linspace(300, 2000, 20)],
}


def system(levels, dtype, coupling, weakness, seed):
    """Independent modes with these energies, in a random basis."""
    rng, n = np.random.default_rng(seed), len(levels)
    q, angles = unitary(n, np.result_type(dtype, float), seed), coupling * rng.uniform(-1, 1, n)
    a, b = q * (levels * np.cosh(2 * angles)) @ q.conj().T, q * (levels * np.sinh(2 * angles)) @ q.T
    dipoles = (gaussian((2, n), q.dtype, seed) * weakness ** rng.integers(0, 3, n)) @ q.T
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype), dipoles


def lines_of(a, b, dipoles):
    return bse.solve(
        *(x.astype(np.result_type(x.dtype, float)) for x in (a, b)), dipoles=dipoles, solver="sign"
    )


def errors(name, dtype, curve, low, length, width, coupling, weakness, tolerance, seed):
    """The true error and the reported one."""
    a, b, dipoles = system(LEVELS[name], dtype, coupling, weakness, seed)
    exact, at = lines_of(a, b, dipoles), np.linspace(low, low + length, 101)
    if curve in ("epsilon", "resonant"):
        cell = {"volume": 100.0, "at": at, "resonant_only": curve == "resonant"}
        found = bse.dielectric(a, b, dipoles, width, tolerance=tolerance, **cell)
        epsilon = exact.dielectric(width, **cell).epsilon
        return abs(found.epsilon - epsilon).max() / abs(epsilon - 1).max(), found.error
    found = bse.absorption(a, b, dipoles, width, at=at, line_shape=curve, tolerance=tolerance)
    wanted, lorentzian = (
        bse.spectrum(exact.energies, exact.oscillator_strengths, width, at=at, line_shape=shape).absorption
        for shape in (curve, "lorentzian")
    )
    return abs(found.absorption - wanted).max() / max(wanted.max(), lorentzian.max() / 100), found.error


@settings(max_examples=60)
@given(
    name=st.sampled_from(list(LEVELS)),
    dtype=st.sampled_from(DTYPES),
    curve=st.sampled_from(["lorentzian", "gaussian", "epsilon", "resonant"]),
    low=st.floats(-1, 13),
    length=st.sampled_from([0.05, 0.6, 5]),
    width=st.sampled_from([0.01, 0.05, 0.3, 2]),
    coupling=st.sampled_from([0, 0.2, 1]),
    weakness=st.sampled_from([1, 0.02]),
    tolerance=st.sampled_from([0.1, 1e-3, 1e-5]),
    seed=st.integers(0, 99),
)
def test_the_true_error_never_exceeds_the_reported_one(**case):
    true, reported = errors(**case)
    assert true <= reported + 1e-10 <= case["tolerance"] + 1e-10


@pytest.mark.grids((1, 1), (1, 3))
def test_a_lone_line_between_two_bands_is_found(grid):
    levels, at = np.r_[6, np.linspace(2, 4, 200), np.linspace(8, 12, 199)], np.linspace(5.7, 6.3, 601)
    a, dipoles = DistMatrix.from_numpy(np.diag(levels), grid), np.r_[0.5, np.ones(399)]
    assert bse.absorption(
        a, None, dipoles, 0.02, at=at, line_shape="gaussian"
    ).absorption.max() == pytest.approx(np.sqrt(np.log(2) / np.pi) / 0.02, rel=1e-3)
    dipoles[0] = 0.02
    assert bse.absorption(a, None, dipoles, 0.002, at=at).absorption[300] == pytest.approx(0.355, abs=1e-3)
    exact = 1 + 4 * np.pi / 100 * (2 * levels / (levels**2 - (at[:, None] + 0.002j) ** 2)) @ dipoles**2
    epsilon = bse.dielectric(a, None, dipoles, 0.002, volume=100, at=at).epsilon[:, 0]
    assert abs(epsilon - exact).max() < 1e-3 * abs(exact - 1).max()
    assert epsilon[300].imag == pytest.approx(exact[300].imag, rel=0.05)


def assert_narrow_windows(grid, a, b, dipoles, centres):
    blocks = [DistMatrix.from_numpy(x, grid) for x in (a, b)]
    for centre, shape in itertools.product(centres, ["lorentzian", "gaussian"]):
        at = centre + np.linspace(-0.02, 0.02, 81)
        found = bse.absorption(*blocks, dipoles, 0.003, at=at, line_shape=shape)
        # The reference solves for 1 / ω, which costs it some digits at core levels.
        assert true_error(found, a, b, dipoles, shape) - 1e-9 <= found.error <= 1e-3


@pytest.mark.grids((1, 1), (3, 1))
def test_narrow_windows_of_water(grid):
    a, b, dipoles = bse.load(SAMPLES / "pyscf/water_tdhf.npz")[:3]
    exact = bse.solve(a, b, dipoles=dipoles)
    bright = exact.energies[exact.oscillator_strengths > 1e-3]
    assert_narrow_windows(grid, a, b, dipoles, bright[np.linspace(0, 0.8 * len(bright), 4, dtype=int)])


@pytest.mark.skipif(not importlib.util.find_spec("pyscf"), reason="PySCF is not installed")
@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize(
    ("atoms", "centres"),
    [
        ("C 0 0 0; O 0 0 1.16; O 0 0 -1.16", [3.12, 21.39]),
        ("C 0 0 0; O 0 0 1.21; H 0 .94 -.58; H 0 -.94 -.58", [1.76, 11.95]),
        ("Br 0 0 0; Br 0 0 2.28", [10.44, 65.45]),
    ],
    ids=["carbon dioxide", "formaldehyde", "bromine"],
)
def test_narrow_windows_of_molecules_from_pyscf(grid, atoms, centres):
    import pyscf

    def blocks():
        field = pyscf.M(atom=atoms, basis="3-21g", verbose=0).RHF().run()
        occupied, virtual = (field.mo_coeff[:, chosen] for chosen in (field.mo_occ > 0, field.mo_occ == 0))
        dipoles = (occupied.T @ field.mol.intor("int1e_r") @ virtual).reshape(3, -1)
        a, b = (x.reshape(dipoles.shape[1], -1) for x in field.TDHF().get_ab())
        return (a + a.T) / 2, (b + b.T) / 2, dipoles

    assert_narrow_windows(grid, *grid.everyone.on_root(blocks), centres)


@pytest.mark.parametrize("widths_away", [0, 0.85, 1.27, 2, 3])
def test_the_allowance_covers_a_moved_line_on_the_flank_of_a_gaussian(widths_away):
    energy, width, move = 0.5, 0.01, 1e-7
    sampling = Sampling(width, line_shape="gaussian", at=np.array([energy + widths_away * width]))
    lines = Lines(np.array([energy]), np.ones(1), np.ones((1, 1)))
    # A norm of 0 ends the recurrence, so the quadrature is exact.
    moments = Moments(np.array([[energy], [0], [0]]), np.ones(1), lowest=energy, shift=None)
    start = Start(lines.energies, lines.strengths, sum_error=0, growth=Growth(total=4, mean=2))
    rounding = Rounding(eps=move, coupling=0, lowest=energy, shift=0, inverse_norms=0)
    with np.errstate(all="ignore"):
        error = Curves(None, None).error(Steps(lines, [start], moments, rounding), Window(sampling, norm=1))
    unmoved = sampling.curve(lines).absorption.item()
    moved = sampling.curve(lines._replace(energies=lines.energies + move)).absorption.item()
    assert abs(moved - unmoved) / unmoved <= error.rounding < 1e-3


@pytest.mark.parametrize("energy", [0, 1e-3, 0.3, 1, 3, 100])
@pytest.mark.parametrize("line", [1e-3, 0.3, 1, 30])
def test_the_bound_on_the_tails_holds_at_energies_below_the_width(energy, line):
    """The width is 1, and the error is that of leaving out one line."""
    t = np.append(0, 2 ** (np.arange(-30, 40) / 2))
    bound = tail_errors(np.array([energy + 1j]), t, 1 / (line**2 + t**2)).item()
    tail = 1 / (np.pi * ((energy + line) ** 2 + 1))
    assert tail <= bound < 5 * tail
