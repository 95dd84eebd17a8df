"""Entry-by-entry operations and norms. Vectors are replicated: every rank holds a full copy."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.matrix.distmatrix import DistMatrix


def _scale_rows(a: DistMatrix, factors: Array) -> None:
    """a ← diag(factors) a. Leading and trailing rows whose factor is 1 are not touched."""
    local_factors = factors[a.row_indices]
    changed = np.flatnonzero(local_factors != 1)
    if len(changed):
        span = slice(changed[0], changed[-1] + 1)
        a.local[span] *= local_factors[span, None].astype(a.dtype)


def scale(a: DistMatrix, rows: Array | None = None, columns: Array | None = None) -> DistMatrix:
    """a ← diag(rows) a diag(columns)."""
    if rows is not None:
        _scale_rows(a, rows)
    if columns is not None:
        _scale_rows(a.T, columns)
    return a


def _aligned_strips(y: DistMatrix, x: DistMatrix, *, lower: bool) -> Iterator[tuple[Array, Array]]:
    """The same strips of the local arrays of y and x. With `lower`, they cover just the lower triangle."""
    if not y.matches(x):
        raise ValueError(f"{y} and {x} are not distributed alike")
    for span in y.strip_spans():
        top = 0
        if lower:
            first_column = int(y.column_indices[span.start])
            top = y.rows.count_before(first_column)
        yield y.local[top:, span], x.local[top:, span]


def combine(
    y: DistMatrix, beta: complex, x: DistMatrix, alpha: complex, *, lower: bool = False
) -> DistMatrix:
    """y ← beta y + alpha x, for matrices that are distributed alike.

    With `lower`, only the lower triangle is computed, and the rest of y is undefined.
    """
    for y_strip, x_strip in _aligned_strips(y, x, lower=lower):
        # This comes first, since x may be y.
        addend = alpha * x_strip
        if beta != 1:
            y_strip *= beta
        y_strip += addend
    return y


def copy_lower(y: DistMatrix, x: DistMatrix) -> DistMatrix:
    """Copy the lower triangle of x into y. The rest of y is undefined."""
    for y_strip, x_strip in _aligned_strips(y, x, lower=True):
        y_strip[...] = x_strip
    return y


def diagonal_places(a: DistMatrix) -> tuple[Array, tuple[Array, Array]]:
    """The indices of the diagonal entries that this rank holds, and their places in its local array."""
    rows = a.row_indices[a.row_indices < a.shape[1]]
    indices = rows[a.columns.owners(rows) == a.columns.team.rank]
    return indices, (a.rows.positions(indices), a.columns.positions(indices))


def add_to_diagonal(a: DistMatrix, values: ArrayLike) -> DistMatrix:
    """a ← a + diag(values), for a vector or a scalar."""
    indices, places = diagonal_places(a)
    a.local[places] += np.broadcast_to(values, min(a.shape))[indices]
    return a


def set_diagonal(a: DistMatrix, values: ArrayLike) -> DistMatrix:
    """Overwrite the diagonal of a with a vector or a scalar."""
    indices, places = diagonal_places(a)
    a.local[places] = np.broadcast_to(values, min(a.shape))[indices]
    return a


def diagonal(a: DistMatrix) -> Array:
    """The whole diagonal of a, on every rank. Collective."""
    indices, places = diagonal_places(a)
    values = np.zeros(min(a.shape), a.dtype)
    values[indices] = a.local[places]
    return a.grid.everyone.sum(values)


def keep_lower(a: DistMatrix) -> DistMatrix:
    """Zero everything above the diagonal. To keep the upper triangle, pass `a.T`."""
    for strip, i, j in a.strips():
        # The rows before `top` lie wholly above the diagonal, which crosses those from there to `bottom`.
        top, bottom = np.searchsorted(a.row_indices, [j[0, 0], j[0, -1]])
        strip[:top] = 0
        crossed = strip[top:bottom]
        crossed[i[top:bottom] < j] = 0
    return a


def largest_magnitude(a: DistMatrix) -> float:
    """max |aᵢⱼ|, or infinity if an entry is not finite."""
    strip_maxima = [np.abs(strip).max() for strip, _, _ in a.strips()]
    local_maximum = float(np.max(strip_maxima, initial=0.0))
    return float(a.grid.everyone.max(local_maximum))


def largest_entry(a: DistMatrix) -> tuple[float, int, int]:
    """max |aᵢⱼ| with its row and column; NaN counts as infinite."""
    # The indices are negated, so that the first of several equal entries wins the comparison of tuples.
    best = (0.0, 0, 0)
    for strip, i, j in a.strips():
        sizes = np.nan_to_num(np.abs(strip), nan=np.inf, posinf=np.inf)
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        candidate = (float(sizes[row, column]), -int(i[row, 0]), -int(j[0, column]))
        best = max(best, candidate)
    size, negated_row, negated_column = max(a.grid.everyone.allgather(best))
    return size, -negated_row, -negated_column


def require_finite(a: DistMatrix, name: str = "the matrix") -> float:
    """Return max |aᵢⱼ|, or raise an error that names an entry that is NaN or infinite."""
    largest = largest_magnitude(a)
    if not math.isfinite(largest):
        _, row, column = largest_entry(a)
        value = a[row : row + 1, column : column + 1].to_numpy()[0, 0]
        kind = "NaN" if np.isnan(value) else "an infinite value"
        raise InputError(f"{name} has {kind} at row {row}, column {column} (counting from 0)")
    return largest


def sum_of_squares(array: Array) -> float:
    """Σ|entries|², accumulated in double precision."""
    flat = array.ravel(order="K")
    # A complex entry counts as its two real parts.
    parts = flat.view(flat.real.dtype).astype(np.float64, copy=False)
    return float(np.einsum("i,i->", parts, parts))


def squared_column_norms(x: DistMatrix) -> Array:
    """‖xⱼ‖² for each column, in double precision, on all ranks."""
    sums = np.zeros(x.shape[1])
    for span in x.strip_spans():
        strip = x.local[:, span]
        squares = (conjugate(strip) * strip).real
        sums[x.column_indices[span]] = squares.sum(axis=0, dtype=float)
    return x.grid.everyone.sum(sums)


def frobenius_norm(a: DistMatrix, minus: DistMatrix | None = None) -> float:
    """‖a‖_F or ‖a − minus‖_F, for entries whose squares fit double precision."""
    if minus is not None and not a.matches(minus):
        raise ValueError(f"{a} and {minus} are not distributed alike")

    def strip(span: slice) -> Array:
        if minus is None:
            return a.local[:, span]
        return a.local[:, span] - minus.local[:, span]

    local_sum = float(sum(sum_of_squares(strip(span)) for span in a.strip_spans()))
    return math.sqrt(float(a.grid.everyone.sum(local_sum)))


def binary_scale(largest: float) -> float:
    """A power of two near `largest`. Dividing by it is exact, and keeps squares of entries in range."""
    if not largest:
        return 1.0
    _, exponent = math.frexp(largest)
    return math.ldexp(1.0, exponent - 1)


def divide(a: DistMatrix, divisor: float) -> DistMatrix:
    """a ← a / divisor. Unlike NumPy's complex division, this never forms 1 / divisor, which may overflow."""
    parts = [a.local.real]
    if a.dtype.kind == "c":
        parts.append(a.local.imag)
    for part in parts:
        part /= divisor
    return a
