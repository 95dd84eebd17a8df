"""Test matrices, generated on the ranks. A seed gives the same matrix on every grid, up to rounding.

The examples are those in Section 7 of Benner, Nakatsukasa and Penke. Without a grid, the functions return
arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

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

# Each seed has this many streams of random numbers. Those of the second half give imaginary parts.
_STREAMS_PER_SEED = 64
_IMAGINARY_STREAMS = _STREAMS_PER_SEED // 2

# The model of `excitonic`, in Hartree. Its transitions have positions x in (0, 1), and their energies are
# gap + width · x^exponent.
_BAND_GAP = 0.3
_BAND_WIDTH = 1.7
_BAND_EXPONENT = 1.5
# The exchange term between the positions x and y is this times (1 − x)(1 − y).
_EXCHANGE = 0.25
# The attraction is strength / (1 + (decay · (x − y))²), with one strength in A and another in B.
_RESONANT_ATTRACTION = 0.6
_COUPLING_ATTRACTION = 0.15
_ATTRACTION_DECAY = 12
# The width of the interval from which the disorder is drawn, before it is divided by √n.
_DISORDER = 0.04
# The three components of the dipoles are (1 − x) cos kπx, for these k.
_DIPOLE_WAVE_NUMBERS = (0, 3, 7)


class Example(NamedTuple):
    """A matrix with its signature."""

    a: Any
    sigma: Array


class Factored(NamedTuple):
    """A matrix with its signature, and with the polar factors w and s from which a = w s was made."""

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
    """A source of random vectors and matrices, which draws them from numbered streams of one seed.

    It works in double precision, and rounds only a `result` to the dtype.
    """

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
        self.is_complex: bool = self.dtype.kind == "c"

    def _uniform(self, stream: int, i: Array, j: Array) -> Array:
        return uniform(_STREAMS_PER_SEED * self.seed + stream, i, j)

    def numbers(self, stream: int, count: int) -> Array:
        """A real vector with entries that are uniform in [0, 1)."""
        return self._uniform(stream, np.arange(count), np.zeros(1, int))

    def entries(self, stream: int, i: Array, j: Array) -> Array:
        """The entries (i, j) of a matrix whose real and imaginary parts, if any, are uniform in [0, 1)."""
        real = self._uniform(stream, i, j)
        if not self.is_complex:
            return real
        imaginary = self._uniform(_IMAGINARY_STREAMS + stream, i, j)
        return real + 1j * imaginary

    def matrix(
        self, entries: Callable[[Array, Array], ArrayLike], n: int, dtype: DTypeLike | None = None
    ) -> DistMatrix:
        """The n × n matrix with these `entries`, in double precision unless a `dtype` is given."""
        if dtype is None:
            dtype = self.double_dtype
        return DistMatrix.from_function(entries, (n, n), self.grid, dtype, self.block_size)

    def orthogonal(self, stream: int, n: int) -> DistMatrix:
        """A random unitary matrix that imitates the left singular vectors of a matrix with uniform entries.

        As for those vectors, the first column is nearly constant.
        """
        g = self.matrix(partial(self.entries, stream), n)
        # One step of the power method on GGᴴ gives the dominant left singular vector, as the first column.
        dominant = matvec(g, matvec(g, np.ones((n, 1)), adjoint=True))
        dominant = dominant / np.abs(dominant).max()
        g[:, :1].local[...] = dominant[g.row_indices]

        # Q is unique, and so the same on every grid, once the diagonal of R is made positive.
        q, r = qr(g)
        pivots = diagonal(r)
        phases = np.exp(1j * np.angle(pivots)) if self.is_complex else np.sign(pivots)
        return scale(q, columns=phases)

    def block_orthogonal(self, stream: int, n: int) -> DistMatrix:
        """diag(Q₁, Q₂) for two random unitary matrices of order n, from this stream and the next."""
        whole = self.matrix(lambda i, j: 0, 2 * n)
        copy_into(whole[:n, :n], self.orthogonal(stream, n))
        copy_into(whole[n:, n:], self.orthogonal(stream + 1, n))
        return whole

    def two_by_two(self, on: Array, above: Array, below: Array) -> DistMatrix:
        """The matrix [[diag(on), diag(above)], [diag(below), diag(on)]]."""
        n = len(on)

        def entries(i: Array, j: Array) -> Array:
            k = i % n
            return np.select([i == j, j - i == n, i - j == n], [on[k], above[k], below[k]])

        return self.matrix(entries, 2 * n)

    def result(self, a: DistMatrix) -> Any:
        """a as the caller gets it: rounded to the dtype, and as an array if no grid was given."""
        a = contiguous(converted(a, self.dtype))
        return a.local if self.as_arrays else a


def _checked_condition(condition: float) -> float:
    if not 1 <= condition < math.inf:
        raise InputError(f"the condition number must be at least 1, not {condition!r}")
    return float(condition)


def _spaced(order: int, condition: float, spacing: str) -> Array:
    """`order` numbers that ascend from 1 to `condition`, with equal or geometric `spacing`."""
    if spacing == "equal":
        return np.linspace(1, _checked_condition(condition), order)
    if spacing == "geometric":
        return np.geomspace(1, _checked_condition(condition), order)
    raise InputError(f"the spacing is equal or geometric, not {spacing!r}")


def _pseudosymmetric(generator: _Generator, values: Array) -> Example:
    """ΣQ diag(values) Qᴴ for a random unitary Q, where the second half of Σ is negative."""
    n = len(values)
    sigma = signature(n - n // 2, n // 2)
    with generator.grid.threads():
        q = generator.orthogonal(0, n)
        a = multiply(q, q, adjoint_b=True, weights=values, lower=True)
        mirror_lower(a)
    scale(a, rows=sigma)
    return Example(generator.result(a), sigma)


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
    generator = _Generator(order, seed, dtype, grid, block_size)
    values = _spaced(order, condition, spacing)
    values[1::2] *= -1
    return _pseudosymmetric(generator, values)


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
    generator = _Generator(order, seed, dtype, grid, block_size)
    values = _spaced(order, condition, spacing)
    return _pseudosymmetric(generator, values)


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
    generator = _Generator(order, seed, dtype, grid, block_size)
    values = _spaced(order, condition, spacing)
    with generator.grid.threads():
        u = generator.orthogonal(0, order)
        v = generator.orthogonal(1, order)
        a = multiply(u, v, adjoint_b=True, weights=values)
        # The result may be a copy, for which these make room.
        del u, v
    return Example(generator.result(a), np.ones(order))


def _self_adjoint_factor(generator: _Generator, q: DistMatrix, eigenvalues: Array) -> DistMatrix:
    """S = Qᴴ [[Re Λ, −Im Λ], [Im Λ, Re Λ]] Q, which has the `eigenvalues` Λ and their conjugates."""
    core = generator.two_by_two(eigenvalues.real, -eigenvalues.imag, eigenvalues.imag)
    core = multiply(core, q)
    return multiply(q, core, adjoint_a=True)


def _hyperbolic_factor(generator: _Generator, angles: Array) -> DistMatrix:
    """W = diag(Q₁, Q₂) [[cosh Θ, sinh Θ], [sinh Θ, cosh Θ]] for the `angles` Θ, so that WᴴΣW = Σ."""
    q = generator.block_orthogonal(2, len(angles))
    sinh = np.sinh(angles)
    rotations = generator.two_by_two(np.cosh(angles), sinh, sinh)
    return multiply(q, rotations)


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
    generator = _Generator(order, seed, dtype, grid, block_size)
    if order % 2:
        raise InputError(f"example2 needs an even order, not {order}")
    n = order // 2
    # The moduli of the eigenvalues reach about as many decades below 1 as above it.
    decades = math.log10(_checked_condition(condition))
    smallest = 10.0 ** -math.floor(decades / 2)
    moduli = smallest * np.linspace(1, condition, n)
    eigenvalues = moduli * np.exp(1j * math.pi * (generator.numbers(5, n) - 0.5))
    angles = math.pi / 4 * generator.numbers(6, n)

    with generator.grid.threads():
        q = generator.block_orthogonal(0, n)
        s = _self_adjoint_factor(generator, q, eigenvalues)
        w = _hyperbolic_factor(generator, angles)
        a = generator.result(multiply(w, s))
        return Factored(a, signature(n, n), generator.result(w), generator.result(s))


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
    generator = _Generator(n, seed, dtype, grid, block_size)
    position = (np.arange(n) + 0.5) / n
    energies = _BAND_GAP + _BAND_WIDTH * position**_BAND_EXPONENT
    if generator.is_complex:
        phases = np.exp(2j * math.pi * generator.numbers(0, n))
        mean_entry = 0.5 + 0.5j
    else:
        phases = np.sign(generator.numbers(0, n) - 0.5)
        mean_entry = 0.5
    components = [phases * np.cos(k * math.pi * position) * (1 - position) for k in _DIPOLE_WAVE_NUMBERS]
    dipoles = np.array(components) / math.sqrt(n)

    def interaction(i: Array, j: Array, *, stream: int, strength: float, column_phases: Array) -> Array:
        """The entries of a block's upper triangle at (i, j), or at (j, i) where i > j."""
        # Entries (i, j) and (j, i) come from the same operations, so the structure is exact.
        row = np.minimum(i, j)
        column = np.maximum(i, j)
        exchange = _EXCHANGE * (1 - position[row]) * (1 - position[column])
        distance = position[column] - position[row]
        attraction = strength / (1 + (_ATTRACTION_DECAY * distance) ** 2)
        disorder = generator.entries(stream, row, column) - mean_entry
        right = column_phases[column]
        return phases[row] * right * (exchange - attraction) / n + _DISORDER * disorder / math.sqrt(n)

    def resonant_entries(i: Array, j: Array) -> Array:
        upper = interaction(i, j, stream=2, strength=_RESONANT_ATTRACTION, column_phases=phases.conj())
        off_diagonal = np.where(i < j, upper, upper.conj())
        return np.where(i == j, upper.real + energies[i], off_diagonal)

    def coupling_entries(i: Array, j: Array) -> Array:
        return interaction(i, j, stream=1, strength=_COUPLING_ATTRACTION, column_phases=phases)

    a = generator.matrix(resonant_entries, n, generator.dtype)
    b = generator.matrix(coupling_entries, n, generator.dtype)
    return Excitonic(generator.result(a), generator.result(b), dipoles.astype(generator.dtype))
