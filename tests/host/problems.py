"""Problems for the hosts, and the comparison of their answers with LAPACK's."""

import numpy as np
import scipy.linalg

from tests.host.hosts import DTYPES


def _gaussian(rng, shape, letter):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if letter in "cz" else values


def blocks(n, letter, seed=0):
    """Stable blocks with pairs of equal transition energies and a core level, rounded to the type."""
    rng = np.random.default_rng(seed)
    g, h = _gaussian(rng, (2, n, n), letter) / (16 * n**0.5)
    levels = 1 + np.arange(n) // 2 / n
    levels[-1] = 30
    a = np.diag(levels) + g + g.conj().T
    return a.astype(DTYPES[letter]), (h + h.T).astype(DTYPES[letter])


def with_nan_above(block):
    return np.where(np.tri(len(block), dtype=bool), block, np.nan)


def hamiltonian(a, b):
    return np.block([[a, b], [-b.conj(), -a.conj()]]).astype(complex)


def general(m, n, letter):
    return _gaussian(np.random.default_rng(1), (m, n), letter).astype(DTYPES[letter])


def tolerance(letter):
    """Rounding, or the residual ε^0.8 at which LOBPCG stops."""
    eps = float(np.finfo(DTYPES[letter]).eps)
    return max(300 * eps, eps**0.8)


def lapacks_sign(a):
    values, vectors = scipy.linalg.eig(a.astype(complex))
    return vectors * np.sign(values.real) @ np.linalg.inv(vectors)


def assert_excitations(a, b, energies, x, y, letter):
    """Compare with LAPACK's energies, and check the vectors. Without b, the energies may be negative."""
    count = len(energies)
    if b is None:
        b = np.zeros_like(a)
        expected = np.linalg.eigvalsh(a.astype(complex))
    else:
        expected = np.sort(scipy.linalg.eigvals(hamiltonian(a, b)).real)[len(a) :]
    limit = tolerance(letter) * np.linalg.norm(a, 2)
    v = np.vstack([x, y])
    assert abs(energies - expected[:count]).max() < limit
    assert abs(hamiltonian(a, b) @ v - v * energies).max() < 10 * limit
    assert abs(x.conj().T @ x - y.conj().T @ y - np.eye(count)).max() < limit
