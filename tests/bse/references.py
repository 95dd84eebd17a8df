"""Independent answers for excitonic Hamiltonians, from NumPy and SciPy."""

import numpy as np
import scipy.linalg

from distpolar import DistMatrix, bse
from tests.support.matrices import eps, gaussian, with_eigenvalues
from tests.support.references import hamiltonian


def energies_of(a, b):
    return np.sort(scipy.linalg.eigvals(hamiltonian(a, b).astype(complex)).real)[len(a) :]


def strongly_coupled(n, dtype, seed=0):
    """Blocks whose Y is not small, unlike the gallery's."""
    b = gaussian((n, n), dtype, seed)
    b = b + b.T
    return with_eigenvalues(np.linspace(1.1, 3, n), dtype, seed + 1), b / np.linalg.norm(b, 2)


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
    # Davidson's method stops at a residual of ε^0.8.
    goal = max(limit, 2 * eps(a.dtype) ** 0.8) if found.report.solver == "davidson" else limit
    assert abs(hamiltonian(a, b) @ v - v * found.energies).max() <= goal * expected[-1]
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(count)).max() <= limit
