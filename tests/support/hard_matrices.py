"""The classical hard matrices, and those of LAPACK's test generator, in any dtype."""

import numpy as np
import scipy.linalg

from tests.support.matrices import eps, gaussian, unitary, with_singular_values


def _kernel(function, rows, columns=None):
    return function(np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, columns or rows))


def _kahan(n, angle=1.2):
    return np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))


def _spectrum(mode, n, dtype):
    """LAPACK's distributions of singular values, down to ten times the precision."""
    smallest, steps = 10 * eps(dtype), np.linspace(0, 1, n)
    return {
        "one large": np.where(steps == 0, 1, smallest),
        "one small": np.where(steps == 1, smallest, 1),
        "geometric": smallest**steps,
        "arithmetic": 1 - steps * (1 - smallest),
    }[mode]


def _graded(n, dtype, rows, columns):
    grades = np.geomspace(1, eps(dtype), n)
    return grades[:, None] ** rows * gaussian((n, n), dtype) * grades**columns


FAMILIES = {
    "hilbert": lambda dtype: scipy.linalg.hilbert(100),
    "vandermonde": lambda dtype: np.vander(np.linspace(0, 1, 25)),
    "gaussian kernel": lambda dtype: _kernel(lambda d: np.exp(-(d**2) / 0.02), 80),
    "tall kernel": lambda dtype: _kernel(lambda d: np.sinc(6 * d), 90, 40),
    "oscillating kernel": lambda dtype: _kernel(lambda d: np.exp(9j * d - 9 * d**2), 60),
    "cauchy": lambda dtype: _kernel(lambda d: 1 / (1.3 + d), 60),
    "kahan": lambda dtype: _kahan(70),
    "graded rows": lambda dtype: _graded(50, dtype, 1, 0),
    "graded columns": lambda dtype: _graded(50, dtype, 0, 1)[:, ::-1],
    "graded both ways": lambda dtype: _graded(50, dtype, 1, 1),
    "low rank plus noise": lambda dtype: (
        gaussian((70, 4), dtype) @ gaussian((4, 60), dtype, 1)
        + eps(dtype) ** 0.7 * gaussian((70, 60), dtype, 2)
    ),
    "growth of partial pivoting": lambda dtype: (
        np.eye(50) - np.tri(50, k=-1) + np.eye(50)[-1] * (np.arange(50) < 49)[:, None]
    ),
    **{
        mode: lambda dtype, mode=mode: with_singular_values(50, _spectrum(mode, 50, dtype), dtype)
        for mode in ("one large", "one small", "geometric", "arithmetic")
    },
    "unitary": lambda dtype: unitary(50, dtype),
    "moderate": lambda dtype: with_singular_values(90, np.geomspace(1, 0.03, 90), dtype),
    "random": lambda dtype: gaussian((80, 80), dtype),
}


def hard_matrix(name, dtype):
    """A real family gets random phases on its rows for a complex dtype, and a complex one its real part."""
    a, is_complex = FAMILIES[name](dtype), np.dtype(dtype).kind == "c"
    if is_complex and not np.iscomplexobj(a):
        a = a * np.exp(1j * gaussian((len(a), 1)))
    return (a if is_complex else a.real).astype(dtype)
