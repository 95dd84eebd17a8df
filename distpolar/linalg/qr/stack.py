"""The stacked matrix [η X; I], and the product B₁ B₂ᴴ of the blocks of its QR basis [B₁; B₂]."""

from collections.abc import Iterable

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.updates import Update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import set_diagonal
from distpolar.matrix.panels import panel_updates, spread
from distpolar.matrix.redistribute import copy_into
from distpolar.runtime.tasks import Staged, run_pipeline, together


def stacked_on_identity(x: DistMatrix, eta: float) -> DistMatrix:
    """[η x; I] as a new matrix."""
    m, n = x.shape
    stack = x.new(m + n, n)
    copy_into(stack[:m, :], x).local *= eta
    set_diagonal(stack[m:, :], 1)
    return stack


def add_block_product(out: DistMatrix, alpha: float, basis: DistMatrix) -> DistMatrix:
    """out ← out + alpha B₁ B₂ᴴ for the basis [B₁; B₂] with B₂ upper triangular. Costs mn² flops."""
    m = out.shape[0]

    def panel(k: slice) -> Staged[list[Array]]:
        return together(
            spread(basis[:m, k], out.rows), spread(basis[m : m + k.stop, k], out.columns[: k.stop])
        )

    def update(k: slice, panels: list[Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        return (), panel_updates(out[:, : k.stop], alpha, panels[0], conjugate(panels[1]))

    run_pipeline("triangular product", basis.columns.blocks(), panel, update, stages=2)
    return out
