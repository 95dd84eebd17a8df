"""Signature matrices, kept as replicated vectors of ±1."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array


def signature(p: int, q: int) -> Array:
    """Return the diagonal of Σ = diag(I_p, −I_q).

    Parameters
    ----------
    p, q : int
        The numbers of entries 1 and −1.

    Returns
    -------
    ndarray
        A vector of length p + q.

    Raises
    ------
    InputError
        Unless both are integers of at least 0.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.signature(2, 1)
    array([ 1.,  1., -1.])
    """
    if not all(isinstance(count, Integral) and count >= 0 for count in (p, q)):
        raise InputError(f"a signature's counts are integers of at least 0, not {p!r} and {q!r}")
    return np.repeat([1.0, -1.0], [p, q])


def as_signs(sigma: ArrayLike | None, length: int, name: str = "the signature") -> Array:
    """A checked vector of ±1 from a vector, a diagonal matrix, or None for the identity."""
    if sigma is None:
        return np.ones(length)
    try:
        signs = np.asarray(sigma)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a vector of ±1: {error}") from error
    if signs.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold the numbers 1 and -1, not entries of type {signs.dtype}")
    if signs.ndim == 2 and 1 in signs.shape:
        # A single row or column.
        signs = signs.ravel()
    elif signs.ndim == 2 and signs.shape[0] == signs.shape[1]:
        if np.count_nonzero(signs) != np.count_nonzero(signs.diagonal()):
            raise InputError(f"{name} is a matrix that is not diagonal")
        signs = signs.diagonal()
    if signs.ndim != 1:
        raise InputError(f"{name} must be a vector of ±1, but has shape {signs.shape}")
    if len(signs) != length:
        raise InputError(f"{name} has length {len(signs)}, but the matrix needs {length}")
    wrong = np.flatnonzero((signs != 1) & (signs != -1))
    if len(wrong):
        first = wrong[0]
        raise InputError(f"{name} may hold only 1 and -1, but entry {first} is {signs[first]}")
    return signs.real.astype(np.float64)


def is_standard(row_signs: Array, column_signs: Array) -> bool:
    """Whether all signs are equal, so that the generalized polar decomposition is the standard one."""
    all_signs = np.concatenate([row_signs, column_signs])
    return len(np.unique(all_signs)) == 1
