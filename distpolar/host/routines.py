"""The routines of distpolar.h, on the ranks of the host's grid. Each is collective over that grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

from distpolar import decompositions
from distpolar.bse.interface.excitations import solve
from distpolar.choices import TRIANGLES, require_choice
from distpolar.excitonic.structure import complete_triangle
from distpolar.host.memory import HostMemory
from distpolar.iteration.report import Report
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted, copy_into, redistributed


class Answer(NamedTuple):
    """What all ranks are told of a solve."""

    report: Report
    energies: Array | None = None


def _for_reading(view: DistMatrix, block_size: int) -> DistMatrix:
    """The host's matrix with our block size. It is copied only if it has another."""
    has_block_size = view.rows.block == view.columns.block == block_size
    return view if has_block_size else redistributed(view, block_size)


def _deliver(target: DistMatrix | None, result: DistMatrix) -> None:
    if target is not None:
        copy_into(target, converted(result, target.dtype))


def polar(call: Any, memory: HostMemory, block_size: int, options: dict[str, Any]) -> Answer:
    a = memory.matrix("A", call.a, (call.m, call.n))
    w = memory.matrix("W", call.results[0], (call.m, call.n))
    s = memory.optional_matrix("S", call.results[1], (call.n, call.n))
    sigma = memory.signs(call.sigma, call.m)
    column_sigma = memory.signs(call.column_sigma, call.n)
    a = _for_reading(a, block_size)
    result = decompositions.polar(a, sigma, column_signature=column_sigma, **options)
    _deliver(w, result.w)
    _deliver(s, result.s)
    return Answer(result.report)


def sign(call: Any, memory: HostMemory, block_size: int, options: dict[str, Any]) -> Answer:
    a = memory.matrix("A", call.a, (call.n, call.n))
    w = memory.matrix("W", call.results[0], (call.n, call.n))
    sigma = memory.signs(call.sigma, call.n)
    result, report = decompositions.sign(_for_reading(a, block_size), sigma, return_report=True, **options)
    _deliver(w, result)
    return Answer(report)


def _block(view: DistMatrix, block_size: int, triangle: str | None, *, conjugated: bool) -> DistMatrix:
    """A block with both triangles. As in LAPACK, a Hermitian triangle's diagonal is taken to be real."""
    if triangle is None:
        return _for_reading(view, block_size)
    require_choice("the triangle", triangle, TRIANGLES)
    block = redistributed(view, block_size)
    complete_triangle(block, triangle, conjugated=conjugated)
    return block


def bse(call: Any, memory: HostMemory, block_size: int, options: dict[str, Any]) -> Answer:
    n = call.n
    a = memory.matrix("A", call.a, (n, n))
    b = memory.optional_matrix("B", call.b, (n, n))
    x = memory.optional_matrix("X", call.results[0], (n, call.count))
    y = memory.optional_matrix("Y", call.results[1], (n, call.count))

    triangle = options.pop("triangle", None)
    a = _block(a, block_size, triangle, conjugated=True)
    if b is not None:
        b = _block(b, block_size, triangle, conjugated=False)
    count = None if call.count == n else call.count
    result = solve(a, b, count=count, **options)
    _deliver(x, result.x)
    _deliver(y, result.y)
    return Answer(result.report, result.energies)


ROUTINES: dict[str, Callable[[Any, HostMemory, int, dict[str, Any]], Answer]] = {
    "polar": polar,
    "sign": sign,
    "bse": bse,
}
