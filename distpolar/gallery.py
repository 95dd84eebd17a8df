"""Test matrices, generated on the ranks. A seed gives the same matrix on every grid, up to rounding.

The examples are those in Section 7 of Benner, Nakatsukasa and Penke. Without a grid, the functions return
arrays.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, double_of, floating_dtype
from distpolar.kernels.noise import uniform
from distpolar.linalg.probes import matvec
from distpolar.linalg.product import multiply
from distpolar.linalg.qr.householder import qr
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, scale
from distpolar.matrix.redistribute import contiguous, converted, copy_into
from distpolar.matrix.signature import signature
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.grid import Grid

__all__ = ["example1", "example2", "example3", "excitonic", "general"]


class Example(NamedTuple):
    a: Any
    sigma: Array


class Factored(NamedTuple):
    """a = w s by construction."""

    a: Any
    sigma: Array
    w: Any
    s: Any


class Excitonic(NamedTuple):
    """The blocks of H = [[a, b], [−conj b, −conj a]], and 3 × n transition dipoles."""

    a: Any
    b: Any
    dipoles: Array


class _Generator:
    """Draws random numbers from numbered streams of one seed. Works in double precision and rounds last."""

    def __init__(
        self, order: int, seed: int, dtype: DTypeLike, grid: Grid | None, block_size: int | None
    ) -> None:
        if not isinstance(order, Integral) or order < 1:
            raise InputError(f"the order must be a positive integer, not {order!r}")
        if not isinstance(seed, Integral):
            raise InputError(f"the seed must be an integer, not {seed!r}")
        self.seed: int = int(seed)
        self.as_arrays: bool = grid is None
        self.grid: Grid = grid or Grid.alone()
        self.block_size: int | None = block_size
        self.dtype: np.dtype = floating_dtype(dtype)
        self.double_dtype: np.dtype = double_of(self.dtype)

    def numbers(self, stream: int, count: int) -> Array:
        return uniform(64 * self.seed + stream, np.arange(count), np.zeros(1, int))

    def entries(self, stream: int, i: Array, j: Array) -> Array:
        real = uniform(64 * self.seed + stream, i, j)
        return (
            real + 1j * uniform(64 * self.seed + stream + 32, i, j) if self.double_dtype.kind == "c" else real
        )

    def matrix(self, entries: Any, n: int, dtype: DTypeLike | None = None) -> DistMatrix:
        return DistMatrix.from_function(
            entries, (n, n), self.grid, dtype or self.double_dtype, self.block_size
        )

    def orthogonal(self, stream: int, n: int) -> DistMatrix:
        """A random unitary matrix that imitates the left singular vectors of a matrix with uniform entries.

        As for those vectors, the first column is nearly constant.
        """
        g = self.matrix(lambda i, j: self.entries(stream, i, j), n)
        dominant = matvec(g, matvec(g, np.ones((n, 1)), adjoint=True))
        g[:, :1].local[...] = (dominant / np.abs(dominant).max())[g.row_indices]
        q, r = qr(g)
        pivots = diagonal(r)
        phases = np.exp(1j * np.angle(pivots)) if self.double_dtype.kind == "c" else np.sign(pivots)
        return scale(q, columns=phases)

    def block_orthogonal(self, stream: int, n: int) -> DistMatrix:
        whole = self.matrix(lambda i, j: 0, 2 * n)
        for k, half in enumerate((slice(n), slice(n, None))):
            copy_into(whole[half, half], self.orthogonal(stream + k, n))
        return whole

    def two_by_two(self, on: Array, above: Array, below: Array) -> DistMatrix:
        """[[diag(on), diag(above)], [diag(below), diag(on)]]."""
        n = len(on)
        return self.matrix(
            lambda i, j: (i == j) * on[i % n] + (j - i == n) * above[i % n] + (i - j == n) * below[i % n],
            2 * n,
        )

    def result(self, a: DistMatrix) -> Any:
        a = contiguous(converted(a, self.dtype))
        return a.local if self.as_arrays else a


def _checked(condition: float) -> float:
    if not 1 <= condition < math.inf:
        raise InputError(f"the condition number must be at least 1, not {condition!r}")
    return float(condition)


def _spaced(order: int, condition: float, spacing: str) -> Array:
    if spacing not in ("equal", "geometric"):
        raise InputError(f"the spacing is equal or geometric, not {spacing!r}")
    return (np.linspace if spacing == "equal" else np.geomspace)(1, _checked(condition), order)


def _pseudosymmetric(make: _Generator, values: Array) -> Example:
    n = len(values)
    sigma = signature(n - n // 2, n // 2)
    with make.grid.threads():
        q = make.orthogonal(0, n)
        a = mirror_lower(multiply(q, q, adjoint_b=True, weights=values, lower=True))
    return Example(make.result(scale(a, sigma)), sigma)


def example1(
    order: int,
    condition: float = 1e5,
    *,
    spacing: str = "equal",
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    grid: Grid | None = None,
    block_size: int | None = None,
) -> Example:
    """Generate the pseudosymmetric ΣQDQᴴ, for a random unitary Q and a D with alternating signs.

    Parameters
    ----------
    order : int
        The number of rows and columns.
    condition : float
        The condition number.
    spacing : {"equal", "geometric"}
        Of the entries of the diagonal D, whose moduli run from 1 to `condition`.
    seed : int
        The same seed gives the same matrix on every grid, up to rounding.
    dtype : data-type
        float32, float64, complex64 or complex128.
    grid : Grid, optional
        Generate a `DistMatrix` on it. Without a grid, the result holds arrays.
    block_size : int, optional
        By default, it follows from the order and the grid.

    Returns
    -------
    Example
        It unpacks as (a, sigma).

    Raises
    ------
    InputError
        If an argument is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import gallery
    >>> a, sigma = gallery.example1(4, 10)
    >>> np.linalg.eigvalsh(sigma[:, None] * a).round(6)
    array([-10.,  -4.,   1.,   7.])
    """
    make = _Generator(order, seed, dtype, grid, block_size)
    return _pseudosymmetric(make, _spaced(order, condition, spacing) * (-1) ** np.arange(order))


def example3(
    order: int,
    condition: float = 1e5,
    *,
    spacing: str = "equal",
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    grid: Grid | None = None,
    block_size: int | None = None,
) -> Example:
    """Generate the pseudosymmetric and definite ΣQDQᴴ, for a random unitary Q and a positive D.

    Parameters
    ----------
    order : int
        The number of rows and columns.
    condition : float
        The condition number.
    spacing : {"equal", "geometric"}
        Of the entries of the diagonal D, whose moduli run from 1 to `condition`.
    seed : int
        The same seed gives the same matrix on every grid, up to rounding.
    dtype : data-type
        float32, float64, complex64 or complex128.
    grid : Grid, optional
        Generate a `DistMatrix` on it. Without a grid, the result holds arrays.
    block_size : int, optional
        By default, it follows from the order and the grid.

    Returns
    -------
    Example
        It unpacks as (a, sigma).

    Raises
    ------
    InputError
        If an argument is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import gallery
    >>> a, sigma = gallery.example3(4, 10)
    >>> np.linalg.eigvalsh(sigma[:, None] * a).round(6)
    array([ 1.,  4.,  7., 10.])
    """
    return _pseudosymmetric(
        _Generator(order, seed, dtype, grid, block_size), _spaced(order, condition, spacing)
    )


def general(
    order: int,
    condition: float = 1e5,
    *,
    spacing: str = "equal",
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    grid: Grid | None = None,
    block_size: int | None = None,
) -> Example:
    """Generate UDVᴴ for random unitary U and V, with the identity signature.

    Parameters
    ----------
    order : int
        The number of rows and columns.
    condition : float
        The condition number.
    spacing : {"equal", "geometric"}
        Of the entries of the diagonal D, whose moduli run from 1 to `condition`.
    seed : int
        The same seed gives the same matrix on every grid, up to rounding.
    dtype : data-type
        float32, float64, complex64 or complex128.
    grid : Grid, optional
        Generate a `DistMatrix` on it. Without a grid, the result holds arrays.
    block_size : int, optional
        By default, it follows from the order and the grid.

    Returns
    -------
    Example
        It unpacks as (a, sigma).

    Raises
    ------
    InputError
        If an argument is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import gallery
    >>> np.linalg.svdvals(gallery.general(3, 100, spacing="geometric").a).round(6)
    array([100.,  10.,   1.])
    """
    make = _Generator(order, seed, dtype, grid, block_size)
    values = _spaced(order, condition, spacing)
    with make.grid.threads():
        a = multiply(make.orthogonal(0, order), make.orthogonal(1, order), adjoint_b=True, weights=values)
    return Example(make.result(a), np.ones(order))


def example2(
    order: int,
    condition: float = 1e5,
    *,
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    grid: Grid | None = None,
    block_size: int | None = None,
) -> Factored:
    """Generate a = WS from known factors.

    Parameters
    ----------
    order : int
        The number of rows and columns, which must be even.
    condition : float
        The ratio of the extreme moduli of the eigenvalues of S. These are equally spaced, and their arguments
        are random within the right half-plane.
    seed : int
        The same seed gives the same matrix on every grid, up to rounding.
    dtype : data-type
        float32, float64, complex64 or complex128.
    grid : Grid, optional
        Generate a `DistMatrix` on it. Without a grid, the result holds arrays.
    block_size : int, optional
        By default, it follows from the order and the grid.

    Returns
    -------
    Factored
        It unpacks as (a, sigma, w, s).

    Raises
    ------
    InputError
        If an argument is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import gallery
    >>> a, sigma, w, s = gallery.example2(4, 10)
    >>> np.allclose(a, w @ s)
    True
    """
    make = _Generator(order, seed, dtype, grid, block_size)
    if order % 2:
        raise InputError(f"example2 needs an even order, not {order}")
    n, smallest = order // 2, 10.0 ** -math.floor(math.log10(_checked(condition)) / 2)
    moduli = smallest * np.linspace(1, condition, n)
    values = moduli * np.exp(1j * math.pi * (make.numbers(5, n) - 0.5))
    angles, sigma = math.pi / 4 * make.numbers(6, n), signature(n, n)
    with make.grid.threads():
        q = make.block_orthogonal(0, n)
        s = multiply(q, multiply(make.two_by_two(values.real, -values.imag, values.imag), q), adjoint_a=True)
        w = multiply(make.block_orthogonal(2, n), make.two_by_two(np.cosh(angles), *[np.sinh(angles)] * 2))
        return Factored(make.result(multiply(w, s)), sigma, make.result(w), make.result(s))


def excitonic(
    n: int,
    *,
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    grid: Grid | None = None,
    block_size: int | None = None,
) -> Excitonic:
    """Generate synthetic blocks A and B of a definite Hamiltonian, with energies as if in Hartree.

    A band of free transitions is coupled by a long-range attraction, a low-rank exchange term and disorder.

    Parameters
    ----------
    n : int
        The order of each block.
    seed : int
        The same seed gives the same matrix on every grid, up to rounding.
    dtype : data-type
        float32, float64, complex64 or complex128.
    grid : Grid, optional
        Generate a `DistMatrix` on it. Without a grid, the result holds arrays.
    block_size : int, optional
        By default, it follows from the order and the grid.

    Returns
    -------
    Excitonic
        It unpacks as (a, b, dipoles).

    Raises
    ------
    InputError
        If an argument is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import gallery
    >>> a, b, dipoles = gallery.excitonic(5, dtype=complex)
    >>> np.allclose(a, a.conj().T), np.allclose(b, b.T), dipoles.shape
    (True, True, (3, 5))
    """
    make = _Generator(n, seed, dtype, grid, block_size)
    position = (np.arange(n) + 0.5) / n
    energies = 0.3 + 1.7 * position**1.5
    is_complex = make.double_dtype.kind == "c"
    phases = np.exp(2j * math.pi * make.numbers(0, n)) if is_complex else np.sign(make.numbers(0, n) - 0.5)
    dipoles = np.array(
        [phases * np.cos(k * math.pi * position) * (1 - position) for k in (0, 3, 7)]
    ) / math.sqrt(n)

    def block(resonant: bool, i: Array, j: Array) -> Array:
        # Entries (i, j) and (j, i) come from the same operations, so the structure is exact.
        low, high = np.minimum(i, j), np.maximum(i, j)
        disorder = make.entries(1 + resonant, low, high) - (0.5 + 0.5j if is_complex else 0.5)
        right = phases[high].conj() if resonant else phases[high]
        smooth = 0.25 * (1 - position[low]) * (1 - position[high])
        smooth = smooth - (0.6 if resonant else 0.15) / (1 + (12 * (position[high] - position[low])) ** 2)
        upper = phases[low] * right * smooth / n + 0.04 * disorder / math.sqrt(n)
        if not resonant:
            return upper
        return np.where(i == j, upper.real + energies[i], np.where(i < j, upper, upper.conj()))

    a, b = (make.matrix(lambda i, j, r=resonant: block(r, i, j), n, make.dtype) for resonant in (True, False))
    return Excitonic(make.result(a), make.result(b), dipoles.astype(make.dtype))
