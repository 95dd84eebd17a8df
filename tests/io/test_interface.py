"""`load` and `save`."""

import numpy as np
import pytest
import scipy.io

import distpolar
from distpolar import DistMatrix, DistpolarError, InputError
from tests.io.helpers import small_tiles
from tests.support.matrices import gaussian

INDEPENDENT_READERS = {
    "a.h5": None,
    "a.npy": np.load,
    "a.npz": lambda path: np.load(path)["A"],
    "a.mat": lambda path: scipy.io.loadmat(path)["A"],
    "a.mtx": scipy.io.mmread,
    "a.txt": lambda path: np.loadtxt(path, complex),
    "a.csv": lambda path: np.loadtxt(path, complex, delimiter=","),
}


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.slow(keep=["1x1", "complex128"])
def test_what_is_saved_is_loaded(grid, tmp_path, dtype):
    a = gaussian((7, 5), dtype)
    view = DistMatrix.from_numpy(np.pad(a.T, (3, 0)), grid, 2)[3:, 3:].T
    for name, independent in INDEPENDENT_READERS.items():
        with small_tiles(11):
            (path,) = distpolar.save(tmp_path / name, A=view)
        np.testing.assert_array_equal(distpolar.load(path, grid, block_size=3).to_numpy(), a)
        np.testing.assert_array_equal((independent or distpolar.load)(path), a)


@pytest.mark.grids((3, 1))
def test_blocks_vectors_and_refusals(grid, tmp_path):
    a, b, dipoles = distpolar.gallery.excitonic(4, dtype=complex, grid=grid)
    whole = np.block([[a.to_numpy(), b.to_numpy()], [-b.to_numpy().conj(), -a.to_numpy().conj()]])
    for path in (tmp_path / "h.h5", tmp_path / "h.npz"):
        distpolar.save(path, A=a, B=b, dipole=dipoles, signature=[1, -1], unit="ev")
        np.testing.assert_array_equal(distpolar.load(path, grid).to_numpy(), whole)
        np.testing.assert_array_equal(distpolar.load(f"{path}:/B"), b.to_numpy())
        assert distpolar.load(f"{path}:/signature", grid).tolist() == [1, -1]
        with pytest.raises(InputError, match="overwrite=True"):
            distpolar.save(path, a)
        grid.everyone.barrier()
        distpolar.save(path, a, overwrite=True)
        assert distpolar.load(path).shape == (4, 4)
    with pytest.raises(DistpolarError, match="holds one matrix"):
        distpolar.save(tmp_path / "h.csv", A=a, B=b)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["h.h5", "h.npz"]
