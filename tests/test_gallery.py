import numpy as np
import pytest

from distpolar import InputError, gallery
from tests.support.matrices import DOUBLES, relative_error


@pytest.mark.grids((3, 1), (2, 2))
@pytest.mark.parametrize("kind", gallery.__all__)
def test_a_seed_gives_the_same_matrix_on_every_grid(grid, kind):
    make = getattr(gallery, kind)
    here = make(14, seed=3, dtype="complex128", grid=grid, block_size=3).a.to_numpy()
    assert relative_error(here, make(14, seed=3, dtype="complex128").a) < 1e-13
    assert relative_error(here, make(14, seed=4, dtype="complex128").a) > 1e-3


@pytest.mark.parametrize("dtype", DOUBLES)
def test_spectra_are_as_promised(dtype):
    values = np.geomspace(1, 100, 9)
    for make, expected in ((gallery.example3, values), (gallery.example1, values * (-1) ** np.arange(9))):
        a, sigma = make(9, 100, spacing="geometric", dtype=dtype)
        assert np.linalg.eigvalsh(sigma[:, None] * a) == pytest.approx(np.sort(expected))
    assert np.linalg.svdvals(gallery.general(9, 9, dtype=dtype).a) == pytest.approx(np.arange(9, 0, -1))
    _, sigma, w, s = gallery.example2(12, 1e3, dtype=dtype)
    assert relative_error((w.conj().T * sigma) @ w, np.diag(sigma)) < 1e-14
    assert relative_error(sigma[:, None] * s.conj().T * sigma, s) < 1e-14
    assert np.linalg.eigvals(s).real.min() > 0


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("n", [1, 2, 3, 10, 200])
def test_the_excitonic_hamiltonian_is_structured_and_definite(n, dtype):
    a, b, dipoles = gallery.excitonic(n, dtype=dtype)
    assert np.array_equal(a, a.conj().T)
    assert np.array_equal(b, b.T)
    assert np.linalg.eigvalsh(np.block([[a, b], [b.conj(), a.conj()]]))[0] > 0.01
    assert dipoles.shape == (3, n)


@pytest.mark.parametrize(
    "call", [lambda: gallery.example2(5), lambda: gallery.example1(0), lambda: gallery.general(3, 0.5)]
)
def test_bad_requests_are_refused(call):
    with pytest.raises(InputError):
        call()
