"""Entry-by-entry operations and norms. Vectors are replicated: every rank holds a full copy."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def scale(a: DistMatrix, rows: Array | None = None, columns: Array | None = None) -> DistMatrix:
    """a ← diag(rows) a diag(columns)."""
    for vector, view in ((rows, a), (columns, a.T)):
        factors = np.ones(0) if vector is None else vector[view.row_indices]
        if len(changed := np.flatnonzero(factors != 1)):
            span = slice(changed[0], changed[-1] + 1)
            view.local[span] *= factors[span, None].astype(a.dtype)
    return a


def _aligned_strips(y: DistMatrix, x: DistMatrix, lower: bool) -> Iterator[tuple[Array, Array]]:
    if not y.matches(x):
        raise ValueError(f"{y} and {x} are not distributed alike")
    for span in y.strip_spans():
        top = y.rows.count_before(int(y.column_indices[span.start])) if lower else 0
        yield y.local[top:, span], x.local[top:, span]


def combine(
    y: DistMatrix, beta: complex, x: DistMatrix, alpha: complex, *, lower: bool = False
) -> DistMatrix:
    """y ← beta y + alpha x, for matrices that are distributed alike.

    With `lower`, only the lower triangle is computed, and the rest of y is undefined.
    """
    for strip, other in _aligned_strips(y, x, lower):
        addend = alpha * other
        if beta != 1:
            strip *= beta
        strip += addend
    return y


def copy_lower(y: DistMatrix, x: DistMatrix) -> DistMatrix:
    """Copy the lower triangle of x into y. The rest of y is undefined."""
    for strip, other in _aligned_strips(y, x, lower=True):
        strip[...] = other
    return y


def _diagonal_places(a: DistMatrix) -> tuple[Array, tuple[Array, Array]]:
    rows = a.row_indices[a.row_indices < a.shape[1]]
    indices = rows[a.columns.owners(rows) == a.columns.team.rank]
    return indices, (a.rows.positions(indices), a.columns.positions(indices))


def add_to_diagonal(a: DistMatrix, values: ArrayLike) -> DistMatrix:
    indices, places = _diagonal_places(a)
    a.local[places] += np.broadcast_to(values, min(a.shape))[indices]
    return a


def set_diagonal(a: DistMatrix, values: ArrayLike) -> DistMatrix:
    indices, places = _diagonal_places(a)
    a.local[places] = np.broadcast_to(values, min(a.shape))[indices]
    return a


def diagonal(a: DistMatrix) -> Array:
    indices, places = _diagonal_places(a)
    values = np.zeros(min(a.shape), a.dtype)
    values[indices] = a.local[places]
    return a.grid.everyone.sum(values)


def keep_lower(a: DistMatrix) -> DistMatrix:
    """Zero everything above the diagonal. To keep the upper triangle, pass `a.T`."""
    for strip, i, j in a.strips():
        clear, mixed = np.searchsorted(a.row_indices, [j[0, 0], j[0, -1]])
        strip[:clear] = 0
        strip[clear:mixed][i[clear:mixed] < j] = 0
    return a


def largest_magnitude(a: DistMatrix) -> float:
    """max |aᵢⱼ|, or infinity if an entry is not finite."""
    local = np.max([np.abs(strip).max() for strip, _, _ in a.strips()], initial=0.0)
    return float(a.grid.everyone.max(float(local)))


def largest_entry(a: DistMatrix) -> tuple[float, int, int]:
    """max |aᵢⱼ| with its row and column; NaN counts as infinite."""
    best = (0.0, 0, 0)
    for strip, i, j in a.strips():
        sizes = np.nan_to_num(np.abs(strip), nan=np.inf, posinf=np.inf)
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        best = max(best, (float(sizes[row, column]), -int(i[row, 0]), -int(j[0, column])))
    best = max(a.grid.everyone.allgather(best))
    return best[0], -best[1], -best[2]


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
    parts = flat.view(flat.real.dtype).astype(np.float64, copy=False)
    return float(np.einsum("i,i->", parts, parts))


def frobenius_norm(a: DistMatrix, minus: DistMatrix | None = None) -> float:
    """‖a‖_F or ‖a − minus‖_F, for entries whose squares fit double precision."""
    if minus is not None and not a.matches(minus):
        raise ValueError(f"{a} and {minus} are not distributed alike")
    total = sum(
        sum_of_squares(a.local[:, span] if minus is None else a.local[:, span] - minus.local[:, span])
        for span in a.strip_spans()
    )
    return math.sqrt(float(a.grid.everyone.sum(float(total))))


def binary_scale(largest: float) -> float:
    """A power of two near `largest`. Dividing by it is exact, and keeps squares of entries in range."""
    return math.ldexp(1.0, math.frexp(largest)[1] - 1) if largest else 1.0


def divide(a: DistMatrix, divisor: float) -> DistMatrix:
    """a ← a / divisor. Unlike NumPy's complex division, this never forms 1 / divisor, which may overflow."""
    for part in (a.local.real, a.local.imag) if a.dtype.kind == "c" else (a.local,):
        part /= divisor
    return a
