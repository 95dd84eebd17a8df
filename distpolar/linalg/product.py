"""General products and signed Gram products, by panel broadcasts with a stationary result (SUMMA)."""

from collections.abc import Iterable

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.updates import Update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import column_panel, panel_updates, realign, spread
from distpolar.runtime.tasks import Staged, run_pipeline, together

# BLAS runs below its peak rate on narrower panels, so small blocks are broadcast several at a time.
_PANEL_WIDTH = 256


def _panels(a: DistMatrix) -> list[slice]:
    width = a.block_size * max(1, min(_PANEL_WIDTH, a.shape[1] // 8) // a.block_size)
    first = width - a.columns.offset % a.block_size
    return [slice(max(0, stop - width), stop) for stop in range(first, a.shape[1] + width, width)]


def _weighted(panel: Array, weights: Array | None, span: slice) -> Array:
    if weights is None or (weights[span] == 1).all():
        return panel
    return panel * weights[span].astype(panel.dtype)


def _scaled_output(out: DistMatrix, beta: complex) -> DistMatrix:
    if beta == 0:
        out.local[...] = 0
    elif beta != 1:
        out.local *= beta
    return out


def multiply(
    a: DistMatrix,
    b: DistMatrix,
    *,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
    weights: Array | None = None,
    alpha: complex = 1,
    beta: complex = 0,
    out: DistMatrix | None = None,
    lower: bool = False,
    lower_bandwidth: int | None = None,
) -> DistMatrix:
    """out ← alpha · op(a) diag(weights) op(b) + beta · out, for any views on one grid.

    With `lower`, only the lower triangle is computed, at half the cost; the rest of `out` is undefined.
    With `lower_bandwidth`, op(a) and op(b)ᵀ must be zero below that many subdiagonals; the zeros are skipped.
    """
    left, right = a.T if adjoint_a else a, b if adjoint_b else b.T
    shape = left.shape[0], right.shape[0]
    if left.shape[1] != right.shape[1] or (out is not None and out.shape != shape):
        raise ValueError(f"cannot multiply {left} by {right.T} into {out}")
    c = a.new(*shape) if out is None else _scaled_output(out, beta)

    def nonzero(k: slice) -> slice:
        return slice(None if lower_bandwidth is None else k.stop + lower_bandwidth)

    def panel(k: slice) -> Staged[list[Array]]:
        part = nonzero(k)
        return together(spread(left[part, k], c.rows[part]), spread(right[part, k], c.columns[part]))

    def update(k: slice, panels: list[Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        x, y = (conjugate(p) if flag else p for p, flag in zip(panels, (adjoint_a, adjoint_b), strict=True))
        return (), panel_updates(c[nonzero(k), nonzero(k)], alpha, x, _weighted(y, weights, k), lower=lower)

    run_pipeline("product", _panels(left), panel, update, stages=2 if adjoint_a or adjoint_b else 1)
    return c


def gram(
    x: DistMatrix,
    signs: Array | None = None,
    *,
    alpha: float = 1,
    beta: float = 0,
    out: DistMatrix | None = None,
) -> DistMatrix:
    """The lower triangle of out ← alpha · xᴴ diag(signs) x + beta · out. The rest of `out` is undefined."""
    n = x.shape[1]
    c = x.new(n, n) if out is None else _scaled_output(out, beta)

    def panel(k: slice) -> Staged[list[Array]]:
        rows = x.T[:, k]
        arrived = yield from column_panel(rows)
        return (
            yield from together(
                *(realign(arrived, rows.rows, axis, rows.order) for axis in (c.rows, c.columns))
            )
        )

    def update(k: slice, panels: list[Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        return (), panel_updates(c, alpha, conjugate(panels[0]), _weighted(panels[1], signs, k), lower=True)

    run_pipeline("gram", _panels(x.T), panel, update, stages=2)
    return c
