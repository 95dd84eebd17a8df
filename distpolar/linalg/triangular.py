"""Triangular solves with many right-hand sides."""

from collections.abc import Iterable

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import trsm
from distpolar.kernels.updates import Update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import column_panel, panel_updates, replicate, spread
from distpolar.runtime.tasks import Staged, run_pipeline, together


def solve_right(
    x: DistMatrix,
    t: DistMatrix,
    *,
    lower: bool,
    adjoint: bool = False,
    unit: bool = False,
    triangular_x: bool = False,
) -> DistMatrix:
    """x ← x t⁻¹, or x t⁻ᴴ with `adjoint`. Only the triangle of `t` that `lower` names is read.

    With `triangular_x`, x must be square and triangular on the same side as t (or tᴴ, with `adjoint`).
    Skipping its zeros saves two thirds of the work.
    """
    n = x.shape[1]
    if t.shape != (n, n):
        raise ValueError(f"cannot solve {x} with {t}")
    if adjoint:
        t, lower = t.T, not lower
    blocks = x.columns.blocks()[:: -1 if lower else 1]
    following = dict(zip((k.start for k in blocks), blocks[1:], strict=False))

    def read(part: Array) -> Array:
        return conjugate(part) if adjoint else part

    def remaining(k: slice) -> slice:
        return slice(0, k.start) if lower else slice(k.stop, n)

    def nonzero_rows(k: slice) -> slice:
        return slice(None) if not triangular_x else slice(k.start, n) if lower else slice(0, k.stop)

    # Each diagonal block is fetched one step early, so that its solve can start at once.
    diagonal: dict[int, Array] = {}

    def fetch_diagonal(k: slice | None) -> Staged[None]:
        if k is not None:
            diagonal[k.start] = read((yield from replicate(t[k, k])))

    def panel(k: slice) -> Staged[list[Array]]:
        if k.start not in diagonal:
            yield from fetch_diagonal(k)
        solved, triangle = x[nonzero_rows(k), k], diagonal.pop(k.start)
        if solved.local.size:
            trsm(solved.local, triangle, lower=lower, unit=unit)
        rest = remaining(k)
        coupling = spread(t.T[rest, k], x.columns[rest])
        return (yield from together(column_panel(solved), coupling, fetch_diagonal(following.get(k.start))))

    def update(k: slice, panels: list[Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        if k.start not in following:
            return (), ()
        rest, width = x[nonzero_rows(k), remaining(k)], following[k.start].stop - following[k.start].start
        cut = rest.shape[1] - width if lower else width
        solved, coupling = panels[0], read(panels[1])
        first, second = (
            panel_updates(rest, -1, solved, coupling, columns=span) for span in (slice(cut), slice(cut, None))
        )
        return (second, first) if lower else (first, second)

    run_pipeline("triangular solve", blocks, panel, update, stages=2)
    return x
