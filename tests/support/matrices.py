"""Seeded NumPy test matrices, and comparisons."""

import numpy as np

DTYPES = ["float32", "float64", "complex64", "complex128"]
DOUBLES = ["float64", "complex128"]


def eps(dtype):
    return np.finfo(dtype).eps


def gaussian(shape, dtype="float64", seed=0):
    generator = np.random.default_rng(seed)
    a = generator.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        a = a + 1j * generator.standard_normal(shape)
    return a.astype(dtype)


def unitary(n, dtype="float64", seed=0):
    return np.linalg.qr(gaussian((n, n), dtype, seed))[0]


def hermitian(n, dtype="float64", seed=0):
    a = gaussian((n, n), dtype, seed)
    return a + a.conj().T


def with_eigenvalues(values, dtype="float64", seed=0):
    q = unitary(len(values), dtype, seed)
    a = ((q * values) @ q.conj().T).astype(dtype)
    return (a + a.conj().T) / 2


def with_singular_values(rows, values, dtype="float64", seed=0):
    n = len(values)
    return ((unitary(rows, dtype, seed)[:, :n] * values) @ unitary(n, dtype, seed + 1)).astype(dtype)


def random_signs(n, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], n)


def relative_error(computed, expected):
    assert computed.shape == expected.shape
    return np.linalg.norm(computed - expected) / max(np.linalg.norm(expected), 1e-30)


def peer_or_rounding(peer_error, dtype="float64"):
    """Another solver's error, but at least 8ε. Below that, the CPU's BLAS kernels decide which is smaller."""
    return max(peer_error, 8 * eps(dtype))
