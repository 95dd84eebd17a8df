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


def _active_rows(a: DistMatrix, k: slice, dense_rows: int | None) -> slice:
    return slice(k.start, a.shape[0] if dense_rows is None else dense_rows + k.stop)


def factor(a: DistMatrix, dense_rows: int | None = None) -> list[Reflector]:
    """Overwrite a with R and the reflectors, which are returned. Costs 2mn² − 2n³/3 flops.

    With `dense_rows`, the rows after that many must form an upper triangle, whose zeros are skipped.
    """
    reflectors = []
    with operation("qr") as graph:
        for graph.panel, k in enumerate(a.columns.blocks()):
            rows = _active_rows(a, k, dense_rows)
            split = (a.shape[0] if dense_rows is None else dense_rows) - k.start
            reflectors.append(add_reflector(graph, a[rows, k], split))
            if (trailing := a[rows, k.stop :]).shape[1]:
                reflection = broadcast_reflector(graph, reflectors[-1])
                add_reflection(graph, reflection, trailing, column_groups(graph, trailing), adjoint=True)
    return reflectors


def upper_factor(factored: DistMatrix) -> DistMatrix:
    """R as a new matrix."""
    return keep_lower(redistributed(factored[: factored.shape[1], :]).T).T


def orthonormal_factor(factored: DistMatrix, reflectors: list[Reflector]) -> DistMatrix:
    """Overwrite the result of `factor` with the thin Q. Costs as much as `factor`."""

    def set_to_identity(k: slice) -> None:
        factored[:, k].local[...] = 0
        set_diagonal(factored[k, k], 1)

    with operation("orthonormal factor") as graph:
        for graph.panel, (k, reflector) in enumerate(
            zip(factored.columns.blocks()[::-1], reflectors[::-1], strict=True)
        ):
            reflection = broadcast_reflector(graph, reflector)
            graph.task("identity", partial(set_to_identity, k), writes=[factored[:, k].region])
            formed = factored[k.start : k.start + reflector.panel.shape[0], k.start :]
            add_reflection(graph, reflection, formed, column_groups(graph, formed, look_ahead=False))
    return factored


def qr(a: DistMatrix) -> tuple[DistMatrix, DistMatrix]:
    """The thin Q and the R of a = Q R, as new matrices. Backward stable whatever the rank of a."""
    work = redistributed(a)
    reflectors = factor(work)
    r = upper_factor(work)
    return orthonormal_factor(work, reflectors), r
