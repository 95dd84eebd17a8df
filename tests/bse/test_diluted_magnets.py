"""Soft excitations beside zero modes or core levels, which must not be taken for zero modes themselves."""

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from distpolar import DistMatrix, Grid, VerificationError, bse
from distpolar.bse.verification.recheck import ExcitationCheck
from distpolar.matrix.paired import Paired, Vectors
from tests.bse.references import energies_of, solved
from tests.cli.helpers import call, datasets, saved, succeed
from tests.support.matrices import DTYPES, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::distpolar.InputWarning")


def square_lattice(side, kept):
    """The bonds among the kept sites of a periodic lattice of even side, and the sublattice ±1 of each."""
    chain = np.roll(np.eye(side), 1, axis=0) + np.roll(np.eye(side), -1, axis=0)
    bonds = np.kron(chain, np.eye(side)) + np.kron(np.eye(side), chain)
    signs = (-1) ** np.arange(side)
    return bonds[kept][:, kept], np.kron(signs, signs)[kept]


def antiferromagnet(bonds):
    return np.diag(bonds.sum(1)), -bonds


def zero_modes_of_antiferromagnet(bonds, sublattices):
    """A cluster has two if its sublattices are equally large, and else one."""
    _, clusters = connected_components(bonds)
    moments = np.bincount(clusters, sublattices)
    return len(moments) + int((moments == 0).sum())


def rechecked(a, b, energies, x, y):
    first, second, x, y = (DistMatrix.from_numpy(m, Grid.alone(), 64) for m in (a, b, x, y))
    return ExcitationCheck(Paired(first, second), a.dtype).eigenpairs(energies, Vectors(x, y))


def assert_same_spectrum(a, b, energies, strengths, dipoles, broadening, at):
    lines = bse.spectrum(energies, strengths, broadening, at=at)
    curve = bse.absorption(a, b, dipoles, broadening, at=at)
    assert abs(curve.absorption - lines.absorption).max() < 2e-3 * lines.absorption.max()


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_one_vacancy_leaves_one_zero_mode_and_a_soft_magnon(grid, tmp_path, dtype):
    a, b = antiferromagnet(square_lattice(28, slice(1, None))[0].astype(dtype))
    source, out = saved(grid, tmp_path / "h.npz", A=a, B=b), tmp_path / "o.h5"
    assert call(grid, "bse", source, "--count", 3, "--out", out, "--block-size", 64).status == 0
    # The square roots of the eigenvalues of (A − B)(A + B), from NumPy.
    assert datasets(out)["energies"] == pytest.approx([0, 0.010169993, 0.608012151], rel=1e-6)
    succeed(grid, "verify", out, "--block-size", 64)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_spectrum_has_the_soft_magnon(dtype):
    a, b = antiferromagnet(square_lattice(28, slice(1, None))[0].astype(dtype))
    at = np.linspace(0.005, 0.015, 101)
    curve = bse.absorption(a, b, gaussian((1, len(a))), 0.005, at=at)
    assert at[curve.absorption.argmax()] == pytest.approx(0.010169993, abs=2e-4)


def nearly_compensated_pair(dtype):
    """Two spins of nearly equal length, with the energies 0 and 2⁻⁹ + 2⁻²⁰, and a third one."""
    ratio = 1 + 2.0**-10
    a = np.diag([1, ratio**2, 3])
    b = scipy.linalg.block_diag([[0, ratio], [ratio, 0]], 0)
    return a.astype(dtype), b.astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_verify_refuses_an_excitation_among_the_zero_modes(dtype):
    a, b = nearly_compensated_pair(dtype)
    result = bse.solve(a, b)
    assert result.energies == pytest.approx([0, 2.0**-9 + 2.0**-20, 3], rel=1e-6)
    rechecked(a, b, result.energies, result.x, result.y)
    # The first two rows span an invariant subspace, in which ΣH has two null vectors.
    with pytest.raises(VerificationError, match="include an excitation"):
        rechecked(a, b, np.array([0, 0, 3.0]), np.eye(3, dtype=dtype), np.zeros((3, 3), dtype))


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("levels", [[0.4, 0.5, 3e5], [0.2, 3e5, 4e5], [0.01, 0.4, 0.5, 3e5]])
@pytest.mark.slow(keep=["levels0-float32"])
def test_a_core_level_in_single_precision_makes_no_zero_modes(grid, tmp_path, dtype, levels):
    a, b = np.diag(levels).astype(dtype), (0.01 * np.eye(len(levels))).astype(dtype)
    expected = np.sqrt(np.square(levels) - 0.01**2)
    assert solved(grid, a, b).energies == pytest.approx(expected, rel=1e-6)
    source, out = saved(grid, tmp_path / "h.npz", A=a, B=b), tmp_path / "o.h5"
    assert call(grid, "bse", source, "--out", out).status == 0
    succeed(grid, "verify", out)


@pytest.mark.parametrize("options", [{}, {"count": 2, "solver": "lobpcg"}])
@pytest.mark.parametrize("has_memory", [True, False])
def test_nor_on_other_routes_or_in_the_spectrum(monkeypatch, options, has_memory):
    a, b = np.diag([0.4, 0.5, 3e5]).astype("f4"), np.full((3, 3), 0.01, "f4")
    dipoles = np.ones((1, 3))
    if not has_memory:
        monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    result = bse.solve(a, b, dipoles=dipoles, **options)
    assert result.energies[:2] == pytest.approx(energies_of(a, b)[:2], rel=result.report.energy_error)
    if has_memory:
        at = np.linspace(0.3, 0.6, 31)
        assert_same_spectrum(a, b, result.energies, result.oscillator_strengths, dipoles, 0.05, at)


def diluted_magnet(seed, dtype):
    """A ferro-, antiferro- or ferrimagnet with up to 60% of vacancies, and the number of its zero modes."""
    generator = np.random.default_rng(seed)
    side = generator.choice([4, 6, 8, 10, 12])
    kept = generator.random(side**2) >= generator.choice([0.01, 0.1, 0.3, 0.45, 0.6])
    bonds, sublattices = square_lattice(side, kept)
    if seed % 4 >= 2:
        # With unequal bonds, the sum rule holds only up to rounding.
        strengths = generator.uniform(0.25, 0.75, bonds.shape)
        bonds = bonds * (strengths + strengths.T)
    if seed % 3 == 1:
        a, b = antiferromagnet(bonds)
        zeros = zero_modes_of_antiferromagnet(bonds, sublattices)
    elif seed % 3 == 2:
        # Spins of two lengths leave the largest cluster as nearly compensated as one vacancy in a large one.
        clusters = connected_components(bonds)[1]
        largest = sublattices[clusters == np.bincount(clusters).argmax()]
        ratio = 1.002 * (largest < 0).sum() / (largest > 0).sum()
        spins = np.where(sublattices > 0, ratio, 1)
        a, b = np.diag(bonds @ spins), -bonds * np.sqrt(np.outer(spins, spins))
        zeros = clusters.max() + 1
    else:
        a, b = np.diag(bonds.sum(1)) - bonds, 0 * bonds
        zeros = connected_components(bonds)[0]
    if np.dtype(dtype).kind == "c":
        phases = np.exp(2j * np.pi * generator.random(len(a)))
        a, b = a * np.outer(phases, phases.conj()), b * np.outer(phases, phases)
    return a.astype(dtype), b.astype(dtype), zeros


def assert_right_magnons(seed, dtype):
    a, b, zeros = diluted_magnet(seed, dtype)
    dipoles = gaussian((1, len(a)), dtype)
    options = {"count": min(zeros + 3, len(a)), "solver": "lobpcg"} if seed % 5 == 4 else {}
    result = bse.solve(a, b, dipoles=dipoles, **options)
    assert result.report.zero_modes == zeros
    assert not result.energies[:zeros].any()
    expected = energies_of(a, b)[zeros : len(result.energies)]
    assert result.energies[zeros:] == pytest.approx(expected, rel=result.report.energy_error + 1e-12)
    rechecked(a, b, result.energies, result.x, result.y)
    if not options:
        at = np.linspace(0.01, 2, 50)
        assert_same_spectrum(a, b, result.energies, result.oscillator_strengths, dipoles, 0.1, at)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seeds", [range(5), range(5, 40)], ids=["few", "many"])
@pytest.mark.slow(keep=["few-float64", "few-complex64"])
def test_diluted_magnets(dtype, seeds):
    for seed in seeds:
        assert_right_magnons(seed, dtype)
