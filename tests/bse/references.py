"""Independent answers for excitonic Hamiltonians, from NumPy and SciPy."""

import numpy as np
import scipy.linalg

from distpolar import DistMatrix, bse
from tests.support.matrices import eps
from tests.support.references import hamiltonian


def energies_of(a, b):
    return np.sort(scipy.linalg.eigvals(hamiltonian(a, b).astype(complex)).real)[len(a) :]


def solved(grid, a, b, block_size=4, **options):
    return bse.solve(*(DistMatrix.from_numpy(x, grid, block_size) for x in (a, b)), **options)


def whole(x):
    return x.to_numpy() if isinstance(x, DistMatrix) else x


def assert_lowest_pairs(found, a, b, count=None):
    n, limit = len(a), 300 * eps(a.dtype)
    count, x, y, expected = count or n, whole(found.x), whole(found.y), energies_of(a, b)
    assert x.shape == y.shape == (n, count)
    assert x.dtype == y.dtype == a.dtype
    assert found.energies.dtype == a.real.dtype
    assert (np.diff(found.energies) >= 0).all()
    assert abs(found.energies - expected[:count]).max() <= limit * expected[-1]
    v = np.vstack([x, y])
    assert abs(hamiltonian(a, b) @ v - v * found.energies).max() <= limit * expected[-1]
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(count)).max() <= limit
