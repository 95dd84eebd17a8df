"""The blocked Householder QR factorization of a tall matrix, in place."""

from collections.abc import Iterable

from distpolar.kernels.updates import Update
from distpolar.linalg.qr.reflectors import Reflection, Reflector, broadcast_reflector, triangularize
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, set_diagonal
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime.tasks import Staged, run_pipeline


def _active_rows(a: DistMatrix, k: slice, dense_rows: int | None) -> slice:
    return slice(k.start, a.shape[0] if dense_rows is None else dense_rows + k.stop)


def factor(a: DistMatrix, dense_rows: int | None = None) -> list[Reflector]:
    """Overwrite a with R and the reflectors, which are returned. Costs 2mn² − 2n³/3 flops.

    With `dense_rows`, the rows after that many must form an upper triangle, whose zeros are skipped.
    """
    reflectors = []

    def panel(k: slice) -> Staged[Reflection]:
        split = (a.shape[0] if dense_rows is None else dense_rows) - k.start
        reflectors.append(triangularize(a[_active_rows(a, k, dense_rows), k], split))
        return broadcast_reflector(reflectors[-1])

    def update(k: slice, reflection: Reflection) -> tuple[Iterable[Update], Iterable[Update]]:
        trailing = a[_active_rows(a, k, dense_rows), k.stop :]
        whole, ahead = reflection.update(trailing, adjoint=True), trailing.columns.count_before(a.block_size)
        return [whole.part(slice(None), slice(ahead))], [whole.part(slice(None), slice(ahead, None))]

    run_pipeline("qr", a.columns.blocks(), panel, update, stages=1)
    return reflectors


def upper_factor(factored: DistMatrix) -> DistMatrix:
    """R as a new matrix."""
    return keep_lower(redistributed(factored[: factored.shape[1], :]).T).T


def orthonormal_factor(factored: DistMatrix, reflectors: list[Reflector]) -> DistMatrix:
    """Overwrite the result of `factor` with the thin Q. Costs as much as `factor`."""

    def panel(step: tuple[slice, Reflector]) -> Staged[Reflection]:
        k, reflector = step
        reflection = yield from broadcast_reflector(reflector)
        factored[:, k].local[...] = 0
        set_diagonal(factored[k, k], 1)
        return reflection

    def update(
        step: tuple[slice, Reflector], reflection: Reflection
    ) -> tuple[Iterable[Update], Iterable[Update]]:
        k, reflector = step
        return (), [reflection.update(factored[k.start : k.start + reflector.panel.shape[0], k.start :])]

    steps = list(zip(factored.columns.blocks(), reflectors, strict=True))
    run_pipeline("orthonormal factor", steps[::-1], panel, update, stages=1)
    return factored


def qr(a: DistMatrix) -> tuple[DistMatrix, DistMatrix]:
    """The thin Q and the R of a = Q R, as new matrices. Backward stable whatever the rank of a."""
    work = redistributed(a)
    reflectors = factor(work)
    r = upper_factor(work)
    return orthonormal_factor(work, reflectors), r
