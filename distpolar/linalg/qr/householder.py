"""The blocked Householder QR factorization of a tall matrix, in place."""

from functools import partial

from distpolar.linalg.qr.reflectors import (
    Reflector,
    add_reflection,
    add_reflector,
    broadcast_reflector,
)
from distpolar.linalg.updates import column_groups
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, set_diagonal
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime.tasks import operation


def factor(a: DistMatrix, dense_rows: int | None = None) -> list[Reflector]:
    """Overwrite a with R and the reflectors, which are returned. Costs 2mn² − 2n³/3 flops.

    With `dense_rows`, the rows after that many must form an upper triangle, whose zeros are skipped.
    """
    if dense_rows is None:
        dense_rows = a.shape[0]
    reflectors = []
    with operation("qr") as graph:
        for graph.panel, k in enumerate(a.columns.blocks()):
            # Of the triangle, only the first k.stop rows have entries in this panel.
            rows = slice(k.start, dense_rows + k.stop)
            reflector = add_reflector(graph, a[rows, k], split=dense_rows - k.start)
            reflectors.append(reflector)

            # a(k:, k+1:) ← (I − V Tᴴ Vᴴ) a(k:, k+1:)
            trailing = a[rows, k.stop :]
            if trailing.shape[1]:
                reflection = broadcast_reflector(graph, reflector)
                add_reflection(graph, reflection, trailing, column_groups(graph, trailing), adjoint=True)
    return reflectors


def upper_factor(factored: DistMatrix) -> DistMatrix:
    """The R of a result of `factor`, as a new matrix."""
    n = factored.shape[1]
    r = redistributed(factored[:n, :])
    keep_lower(r.T)
    return r


def orthonormal_factor(factored: DistMatrix, reflectors: list[Reflector]) -> DistMatrix:
    """Overwrite the result of `factor` with the thin Q. Costs as much as `factor`."""

    def set_to_identity(k: slice) -> None:
        factored[:, k].local[...] = 0
        set_diagonal(factored[k, k], 1)

    panels = list(zip(factored.columns.blocks(), reflectors, strict=True))
    with operation("orthonormal factor") as graph:
        for graph.panel, (k, reflector) in enumerate(reversed(panels)):
            # The broadcast copies V out of the panel, which can then become columns of the identity.
            reflection = broadcast_reflector(graph, reflector)
            graph.task("identity", partial(set_to_identity, k), writes=[factored[:, k].region])

            # q(k:, k:) ← (I − V T Vᴴ) q(k:, k:)
            height = reflector.panel.shape[0]
            formed = factored[k.start : k.start + height, k.start :]
            add_reflection(graph, reflection, formed, column_groups(graph, formed, look_ahead=False))
    return factored


def qr(a: DistMatrix) -> tuple[DistMatrix, DistMatrix]:
    """The thin Q and the R of a = Q R, as new matrices. Backward stable whatever the rank of a."""
    work = redistributed(a)
    reflectors = factor(work)
    r = upper_factor(work)
    return orthonormal_factor(work, reflectors), r
