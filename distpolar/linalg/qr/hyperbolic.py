"""The blocked hyperbolic QR factorization.

Rows are sorted by sign. In each panel, one block reflector triangularizes the positive rows and one the
negative rows; a single rank then eliminates the two triangles against each other with hyperbolic rotations.
Rows keep their signs throughout: row j of R is stored in the next unused row whose sign is that of pivot j.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product
from distpolar.linalg.qr.reflectors import (
    Reflection,
    Reflector,
    add_reflection,
    add_reflector,
    broadcast_reflector,
)
from distpolar.linalg.qr.rotations import eliminate
from distpolar.linalg.updates import column_groups
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower
from distpolar.matrix.gather import gather_rows, move_rows
from distpolar.matrix.redistribute import selected_rows
from distpolar.matrix.signature import as_signs
from distpolar.runtime.regions import Value
from distpolar.runtime.tasks import TaskGraph, operation


class HyperbolicQR(NamedTuple):
    """a = h r, where r is upper triangular with no negative diagonal entry and hᴴ Σ h = diag(signs)."""

    h: Any
    r: Any
    signs: Array


class _Step(NamedTuple):
    """The transformation of one panel: a reflector on each range of `rows`, then G⁻¹ on the rows `tops`.

    G⁻¹ is kept by the rank that owns the panel's entries in the first of those rows.
    """

    columns: slice
    rows: list[slice]
    reflectors: list[Reflector]
    tops: Array
    g_inverse: Value[Array]


def _permute_rows(a: DistMatrix, permutation: Array) -> None:
    """Permute a quarter of the columns at a time, so that the buffers stay smaller than even a small a."""
    for local in np.array_split(a.local, 4, axis=1):
        move_rows(local, a.rows, permutation, local, a.rows, np.arange(len(permutation)), "F")


class _Transformation(NamedTuple):
    """A step, delivered to the ranks that apply it."""

    reflections: list[Reflection]
    g_inverse: Value[Array]


def _broadcast_step(graph: TaskGraph, step: _Step, a: DistMatrix) -> _Transformation:
    """G⁻¹ goes down the panel's process column, and then along the process rows that own rows of `tops`."""
    row, column = a.rows.owner(int(step.tops[0])), a.columns.owner(step.columns.start)
    size, g_inverse = len(step.tops), Value[Array]()

    def broadcast() -> None:
        g_inverse.value = (
            np.empty((size, size), a.dtype) if step.g_inverse.value is None else step.g_inverse.value
        )
        if a.columns.team.rank == column:
            a.rows.team.broadcast(g_inverse.value, row)
        if (a.rows.owners(step.tops) == a.rows.team.rank).any():
            a.columns.team.broadcast(g_inverse.value, column)

    graph.transfer(a.grid.everyone, "rotations", broadcast, [step.g_inverse], [g_inverse])
    reflections = [broadcast_reflector(graph, one, f"reflector {k}") for k, one in enumerate(step.reflectors)]
    return _Transformation(reflections, g_inverse)


def _add_rotations(
    graph: TaskGraph,
    step: _Step,
    transform: Callable[[], Array],
    g_inverse: Value[Array],
    a: DistMatrix,
    urgent: bool,
) -> None:
    """a[tops] ← transform() · a[tops], where the transform is computed from `g_inverse`."""

    def rotate() -> None:
        mine = a.rows.owners(step.tops) == a.rows.team.rank
        gathered = gather_rows(a.local, a.rows, step.tops, "F")
        if mine.any():
            a.local[a.rows.positions(step.tops[mine])] = product(transform()[mine], gathered)

    width = step.columns.stop - step.columns.start
    tops = [a[rows.start : min(rows.stop, rows.start + width), :].region for rows in step.rows]
    graph.transfer(a.rows.team, "rotate", rotate, [g_inverse], tops, urgent=urgent)


class Elimination:
    """Factors `a` in place, for the signature `row_signs`; `signs` is the signature of the basis H.

    With `dense_rows`, the rows after that many must form an upper triangle, whose zeros are skipped.
    """

    def __init__(self, a: DistMatrix, row_signs: Array, dense_rows: int | None = None) -> None:
        self._a, self._row_signs, self._dense_rows = a, row_signs, dense_rows
        self._order = np.argsort(-row_signs, kind="stable")
        self._positives = int((row_signs > 0).sum())
        self._steps: list[_Step] = []
        self.signs = np.zeros(a.shape[1])
        _permute_rows(a, self._order)
        # The signs that a panel finds decide the next panel's rows. So each graph ends with a panel, and the
        # next one has its update, beside the next panel.
        graph = TaskGraph("hyperbolic qr")
        for graph.panel, k in enumerate(a.columns.blocks()):
            transformation = self._add_panel(graph, k)
            graph.run()
            self._add_update(graph, transformation)

    def _pivot_rows(self) -> Array:
        positive = self.signs > 0
        return np.where(positive, np.cumsum(positive), self._positives + np.cumsum(~positive)) - 1

    def _add_panel(self, graph: TaskGraph, k: slice) -> _Transformation:
        a, rows, reflectors, tops = self._a, [], [], []
        dense = a.shape[0] if self._dense_rows is None else self._dense_rows
        for sign, first in ((1, 0), (-1, self._positives)):
            start = first + int((self.signs == sign).sum())
            split, stop = (first + int((self._row_signs[:i] == sign).sum()) for i in (dense, dense + k.stop))
            tops.append(np.arange(start, min(stop, start + k.stop - k.start)))
            if start < stop:
                rows.append(slice(start, stop))
                reflectors.append(add_reflector(graph, a[rows[-1], k], split - start))
        step = _Step(k, rows, reflectors, np.concatenate(tops), Value())
        self._steps.append(step)
        if (panel := a[:, k]).columns.count:
            work = partial(self._eliminate_tops, step, len(tops[0]))
            graph.transfer(a.rows.team, "eliminate", work, writes=[panel.region, step.g_inverse])
        graph.transfer(a.grid.everyone, "signs", partial(self._require_signs, step), writes=[step.g_inverse])
        return _broadcast_step(graph, step, a)

    def _require_signs(self, step: _Step) -> None:
        a, k = self._a, step.columns
        a.grid.everyone.broadcast(self.signs[k], a.owner(step.tops[0], k.start))
        if not self.signs[k].all():
            raise BreakdownError(
                f"hyperbolic QR broke down at column {np.count_nonzero(self.signs)} (counting from 0): its "
                "remaining positive and negative parts have equal norms, so a leading block of Aᴴ Σ A is "
                "singular. A factorization with pivoting avoids this if Aᴴ Σ A itself is nonsingular"
            )

    def _eliminate_tops(self, step: _Step, positives: int) -> None:
        """Reduce a panel's two triangles to rows of R, on the rank that keeps G⁻¹."""
        panel, tops = self._a[:, step.columns], step.tops
        team, owners = panel.rows.team, panel.rows.owners(tops)
        stack = gather_rows(panel.local, panel.rows, tops, "C")
        if team.rank == owners[0]:
            g_inverse, stack[...], self.signs[step.columns] = eliminate(*np.split(stack, [positives]))
            step.g_inverse.value = np.ascontiguousarray(g_inverse)
        mine = owners == team.rank
        panel.local[panel.rows.positions(tops[mine])] = team.broadcast(stack, int(owners[0]))[mine]

    def _add_update(self, graph: TaskGraph, transformation: _Transformation) -> None:
        step, (reflections, g_inverse) = self._steps[-1], transformation
        trailing = self._a[:, step.columns.stop :]
        groups = column_groups(graph, trailing)
        for k, (rows, reflection) in enumerate(zip(step.rows, reflections, strict=True)):
            role, tops = f"reflector {k}", reflection.t.shape[0]
            add_reflection(
                graph, reflection, trailing[rows, :], groups, adjoint=True, urgent_rows=tops, role=role
            )
        for j, urgent in groups:
            _add_rotations(graph, step, lambda: g_inverse.value, g_inverse, trailing[:, j], urgent)

    def upper_factor(self) -> DistMatrix:
        """R as a new matrix. Call this before `basis`."""
        return keep_lower(selected_rows(self._a, self._pivot_rows()).T).T

    def basis(self) -> DistMatrix:
        """Overwrite `a` with H, by applying the inverse transformations to the pivot rows' unit vectors."""
        h, pivot_rows = self._a, self._pivot_rows()

        def set_to_unit_vectors(columns: slice) -> None:
            units = h[:, columns]
            units.local[...] = units.row_indices[:, None] == pivot_rows[columns][units.column_indices]

        def inverse(step: _Step, g_inverse: Value[Array]) -> Array:
            sigma = np.where(step.tops < self._positives, 1, -1).astype(h.dtype)
            return sigma[:, None] * conjugate(g_inverse.value).T * sigma

        with operation("hyperbolic basis") as graph:
            for graph.panel, step in enumerate(self._steps[::-1]):
                (reflections, g_inverse), formed = _broadcast_step(graph, step, h), h[:, step.columns.start :]
                graph.task(
                    "identity", partial(set_to_unit_vectors, step.columns), writes=[h[:, step.columns].region]
                )
                groups = column_groups(graph, formed, look_ahead=False)
                for j, _ in groups:
                    _add_rotations(
                        graph, step, partial(inverse, step, g_inverse), g_inverse, formed[:, j], False
                    )
                for k, (rows, reflection) in enumerate(zip(step.rows, reflections, strict=True)):
                    add_reflection(graph, reflection, formed[rows, :], groups, role=f"reflector {k}")
        _permute_rows(h, np.argsort(self._order))
        return h


def hyperbolic_qr(a: MatrixLike, sigma: ArrayLike | None = None) -> HyperbolicQR:
    """Factor a = h r with an upper triangular r and hᴴΣh = diag(signs), by reflectors and rotations.

    It costs 4mn² − 4n³/3 flops. There is no pivoting: errors grow with ‖h‖², which is large if a leading
    block of aᴴΣa is nearly singular. `indefinite_qr` pivots, and needs only aᴴΣa itself to be nonsingular.

    Parameters
    ----------
    a : array_like or DistMatrix
        An m × n matrix with m ≥ n.
    sigma : array_like, optional
        The diagonal of Σ, in any pattern of ±1. The default is the identity.

    Returns
    -------
    HyperbolicQR
        It unpacks as (h, r, signs).

    Raises
    ------
    InputError
        If a is wide, or `sigma` does not fit.
    BreakdownError
        At a column for which no rotation exists.

    Examples
    --------
    >>> import distpolar
    >>> h, r, signs = distpolar.hyperbolic_qr([[5.0], [3.0]], [1, -1])
    >>> h.ravel(), r.round(6)
    (array([1.25, 0.75]), array([[4.]]))
    """
    matrix = require_tall(distributed(a))
    with matrix.grid.everyone.agreement():
        row_signs = as_signs(sigma, matrix.shape[0])
    with matrix.grid.threads():
        elimination = Elimination(matrix.copy(), row_signs)
        r = elimination.upper_factor()
        return HyperbolicQR(like_input(elimination.basis(), a), like_input(r, a), elimination.signs)
