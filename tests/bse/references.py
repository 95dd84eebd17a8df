"""Independent answers for excitonic Hamiltonians, from NumPy and SciPy."""

import numpy as np
import scipy.linalg

from distpolar import DistMatrix, bse
from distpolar.choices import ITERATIVE
from tests.support.matrices import eps, gaussian, unitary, with_eigenvalues
from tests.support.references import hamiltonian


def energies_of(a, b):
    return np.sort(scipy.linalg.eigvals(hamiltonian(a, b).astype(complex)).real)[len(a) :]


def turned(a, b, dtype):
    """The same Hamiltonian in a random basis."""
    u = unitary(len(a), dtype)
    return u @ a @ u.conj().T, u @ b @ u.T


def with_a_hidden_state_and_a_core_level():
    """Its lowest energy, 0.28, is in an uncoupled sector with a high diagonal."""
    a = np.diag(np.r_[np.linspace(0.3, 2, 959), np.ones(40), 490])
    a[-41:-1, -41:-1] -= 0.72 / 40
    return a.astype("f4"), np.zeros(a.shape, "f4")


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
    # LOBPCG stops at a residual of ε^0.8.
    goal = max(limit, 2 * eps(a.dtype) ** 0.8) if found.report.solver in ITERATIVE else limit
    assert abs(hamiltonian(a, b) @ v - v * found.energies).max() <= goal * expected[-1]
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(count)).max() <= limit


def unpaired_blocks(n, m, dtype, seed=0):
    """A, B and an independent D, of the orders n and m."""
    b = gaussian((n, m), dtype, seed)
    a = with_eigenvalues(np.linspace(1.1, 3, n), dtype, seed + 1)
    return a, 0.8 * b / np.linalg.norm(b, 2), with_eigenvalues(np.linspace(0.9, 2.5, m), dtype, seed + 2)


def unpaired_eigenvalues(a, b, d):
    """The negative and the positive eigenvalues of H = [[A, B], [−Bᴴ, −D]]."""
    h = np.block([[a, b], [-b.conj().T, -d]]).astype(complex)
    return np.split(np.sort(scipy.linalg.eigvals(h).real), [len(d)])
