"""The dielectric tensor, against a dense solve with H − z. Random complex blocks break time reversal."""

import numpy as np
import pytest

from distpolar import DistMatrix, InputError, bse, gallery
from tests.bse.references import strongly_coupled
from tests.support.matrices import DTYPES, gaussian

VOLUME, WIDTH = 40.0, 0.05


def by_resolvent(a, b, dipoles, energies, width=WIDTH):
    metric = np.block([[a, b], [b.conj(), a.conj()]]).astype(complex)
    w, sigma = np.vstack([dipoles.T, dipoles.conj().T]), np.diag(np.repeat([1, -1], len(a)))
    chi = [w.conj().T @ np.linalg.solve(metric - (energy + 1j * width) * sigma, w) for energy in energies]
    return np.eye(3) + 4 * np.pi / VOLUME * np.array(chi)


def on(grid, *blocks):
    return [DistMatrix.from_numpy(block, grid, 5) for block in blocks]


def assert_bounded(found, expected):
    assert abs(found.epsilon - expected).max() / abs(expected - np.eye(3)).max() <= found.error <= 1e-3


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "float64"])
def test_from_eigenpairs_and_by_lanczos(grid, dtype):
    (a, b), dipoles = strongly_coupled(83, dtype), gaussian((3, 83), dtype, 4)
    at = np.linspace(0, np.linalg.norm(a, 2), 41)
    expected = by_resolvent(a, b, dipoles, at)
    assert a.dtype.kind == "f" or abs(expected - expected.swapaxes(1, 2)).max() > 0.01 * abs(expected).max()
    exact = bse.solve(*on(grid, a, b), dipoles=dipoles).dielectric(WIDTH, volume=VOLUME, at=at, tensor=True)
    assert abs(exact.epsilon - expected).max() < 1e4 * np.finfo(dtype).eps * abs(expected).max()
    assert_bounded(
        bse.dielectric(*on(grid, a, b), dipoles, WIDTH, volume=VOLUME, at=at, tensor=True), expected
    )


@pytest.mark.parametrize("core_level", [0, 3e3])
@pytest.mark.parametrize("resonant_only", [False, True])
def test_the_bound_holds_with_a_core_level_and_without_antiresonant_terms(core_level, resonant_only):
    a, b, _ = gallery.excitonic(300, dtype=complex)
    a[-1, -1] += core_level
    dipoles = gaussian((3, 300), "complex128", 2)
    options = {"volume": VOLUME, "at": np.linspace(0, 1, 51), "tensor": True, "resonant_only": resonant_only}
    expected = bse.solve(a, b, dipoles=dipoles).dielectric(WIDTH, **options).epsilon
    assert_bounded(bse.dielectric(a, b, dipoles, WIDTH, **options), expected)


@pytest.mark.parametrize("coupled", [True, False])
def test_the_macroscopic_exchange_along_an_oblique_field_is_taken_out(coupled):
    a, b, _ = gallery.excitonic(60, dtype=complex)
    dipoles, field = gaussian((3, 60), "complex128", 2) / 2, np.array([3.0, -4, 12])
    along = np.sqrt(4 * np.pi / VOLUME) * field / 13 @ dipoles
    full = a + np.outer(along, along.conj()), b + np.outer(along, along) if coupled else None
    options = {"volume": VOLUME, "at": np.linspace(0, 1, 51), "tensor": True, "resonant_only": not coupled}
    expected = bse.solve(a, b if coupled else None, dipoles=dipoles).dielectric(WIDTH, **options).epsilon
    found = bse.solve(*full, dipoles=dipoles)
    np.testing.assert_allclose(found.dielectric(WIDTH, field=field, **options).epsilon, expected, atol=1e-7)
    assert_bounded(bse.dielectric(*full, dipoles, WIDTH, field=field, **options), expected)
    with pytest.raises(InputError, match=r"not along \(1, 0, 0\).*field="):
        found.dielectric(WIDTH, field=(1, 0, 0), **options)
    with pytest.raises(InputError, match="three numbers"):
        found.dielectric(WIDTH, field="x", **options)


def test_the_tensor_needs_three_directions():
    a, b, dipoles = gallery.excitonic(6)
    with pytest.raises(InputError, match="along x, y and z"):
        bse.dielectric(a, b, dipoles[:2], volume=VOLUME, tensor=True)
