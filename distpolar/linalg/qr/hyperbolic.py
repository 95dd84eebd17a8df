"""The blocked hyperbolic QR factorization.

Rows are sorted by sign. In each panel, one block reflector triangularizes the positive rows and one the
negative rows; a single rank then eliminates the two triangles against each other with hyperbolic rotations.
Rows keep their signs throughout: row j of R is stored in the next unused row whose sign is that of pivot j.
"""

from __future__ import annotations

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

# Rows are permuted in this many ranges of columns, so that the buffers stay smaller than even a small matrix.
_PERMUTATION_PIECES = 4


class HyperbolicQR(NamedTuple):
    """a = h r, where r is upper triangular with no negative diagonal entry and hᴴ Σ h = diag(signs)."""

    h: Any
    r: Any
    signs: Array


class _Step(NamedTuple):
    """The transformation of one panel: a reflector on each range of `rows`, then G⁻¹ on the rows `tops`.

    `tops` are the rows of the triangles that the reflectors leave, and the first `positive_tops` of them are
    positive. G⁻¹ is kept by the rank that owns the panel's entries in the first of those rows.
    """

    columns: slice
    rows: list[slice]
    reflectors: list[Reflector]
    tops: Array
    positive_tops: int
    g_inverse: Value[Array]


class _Transformation(NamedTuple):
    """A step, delivered to the ranks that apply it."""

    step: _Step
    reflections: list[Reflection]
    g_inverse: Value[Array]


def _permute_rows(a: DistMatrix, permutation: Array) -> None:
    """a ← a[permutation], for some of the columns at a time."""
    targets = np.arange(len(permutation))
    for piece in np.array_split(a.local, _PERMUTATION_PIECES, axis=1):
        move_rows(piece, a.rows, permutation, piece, a.rows, targets, "F")


def _broadcast_step(graph: TaskGraph, step: _Step, a: DistMatrix) -> _Transformation:
    """Send a step's reflectors and its G⁻¹ to the ranks that apply them.

    G⁻¹ goes down the panel's process column, and then along the process rows that own rows of `tops`.
    """
    owner_row = a.rows.owner(int(step.tops[0]))
    owner_column = a.columns.owner(step.columns.start)
    order = len(step.tops)
    g_inverse = Value[Array]()

    def broadcast() -> None:
        if step.g_inverse.value is None:
            g_inverse.value = np.empty((order, order), a.dtype)
        else:
            g_inverse.value = step.g_inverse.value
        if a.columns.team.rank == owner_column:
            a.rows.team.broadcast(g_inverse.value, owner_row)
        if a.rows.team.rank in a.rows.owners(step.tops):
            a.columns.team.broadcast(g_inverse.value, owner_column)

    graph.transfer(a.grid.everyone, "rotations", broadcast, [step.g_inverse], [g_inverse])
    reflections = []
    for number, reflector in enumerate(step.reflectors):
        reflections.append(broadcast_reflector(graph, reflector, f"reflector {number}"))
    return _Transformation(step, reflections, g_inverse)


def _inverted_rotations(g_inverse: Array, positive_tops: int) -> Array:
    """G = Σ G⁻ᴴ Σ, where Σ begins with that many positive signs."""
    sigma = np.ones(len(g_inverse), g_inverse.dtype)
    sigma[positive_tops:] = -1
    return sigma[:, None] * conjugate(g_inverse).T * sigma


def _add_rotations(
    graph: TaskGraph, transformation: _Transformation, a: DistMatrix, *, undo: bool, urgent: bool
) -> None:
    """a[tops] ← G⁻¹ a[tops], or G a[tops] with `undo`."""
    step, _, g_inverse = transformation

    def rotate() -> None:
        is_local = a.rows.owners(step.tops) == a.rows.team.rank
        top_rows = gather_rows(a.local, a.rows, step.tops, "F")
        if is_local.any():
            rotations = _inverted_rotations(g_inverse.value, step.positive_tops) if undo else g_inverse.value
            a.local[a.rows.positions(step.tops[is_local])] = product(rotations[is_local], top_rows)

    width = step.columns.stop - step.columns.start
    top_regions = []
    for rows in step.rows:
        stop = min(rows.stop, rows.start + width)
        top_regions.append(a[rows.start : stop, :].region)
    graph.transfer(a.rows.team, "rotate", rotate, [g_inverse], top_regions, urgent=urgent)


def _add_trailing_update(graph: TaskGraph, transformation: _Transformation, a: DistMatrix) -> None:
    """Apply a panel's reflectors, and then its rotations, to the columns of a after that panel."""
    step, reflections, _ = transformation
    trailing = a[:, step.columns.stop :]
    groups = column_groups(graph, trailing)
    for number, (rows, reflection) in enumerate(zip(step.rows, reflections, strict=True)):
        # The rotations wait for the top rows, so those are updated first.
        add_reflection(
            graph,
            reflection,
            trailing[rows, :],
            groups,
            adjoint=True,
            urgent_rows=reflection.t.shape[0],
            role=f"reflector {number}",
        )
    for j, urgent in groups:
        _add_rotations(graph, transformation, trailing[:, j], undo=False, urgent=urgent)


class Elimination:
    """A hyperbolic QR factorization of `a` for the signature `row_signs`, which is computed in place.

    `signs` is the signature of the basis H. With `dense_rows`, the rows after that many must form an upper
    triangle, whose zeros are skipped.
    """

    def __init__(self, a: DistMatrix, row_signs: Array, dense_rows: int | None = None) -> None:
        self._a = a
        self._row_signs = row_signs
        self._dense_rows = a.shape[0] if dense_rows is None else dense_rows
        self._order = np.argsort(-row_signs, kind="stable")
        self._positive_rows = int((row_signs > 0).sum())
        self._steps: list[_Step] = []
        self.signs = np.zeros(a.shape[1])
        _permute_rows(a, self._order)
        # The signs that a panel finds decide the next panel's rows. So each graph ends with a panel, and the
        # next one has its update, beside the next panel.
        graph = TaskGraph("hyperbolic qr")
        for graph.panel, k in enumerate(a.columns.blocks()):
            step = self._add_panel(graph, k)
            self._steps.append(step)
            transformation = _broadcast_step(graph, step, a)
            graph.run()
            _add_trailing_update(graph, transformation, a)

    def _pivot_rows(self) -> Array:
        """For each row of R, the sorted row that stores it."""
        is_positive = self.signs > 0
        next_positive_row = np.cumsum(is_positive) - 1
        next_negative_row = self._positive_rows + np.cumsum(~is_positive) - 1
        return np.where(is_positive, next_positive_row, next_negative_row)

    def _active_rows(self, sign: int, k: slice) -> tuple[slice, int]:
        """The unused rows of this sign that have entries in panel k, and how many of them are dense.

        That number is negative once rows of the triangle have been used too.
        """
        first = 0 if sign > 0 else self._positive_rows
        has_sign = self._row_signs == sign
        used = int((self.signs == sign).sum())
        dense = int(has_sign[: self._dense_rows].sum())
        nonzero = int(has_sign[: self._dense_rows + k.stop].sum())
        return slice(first + used, first + nonzero), dense - used

    def _add_panel(self, graph: TaskGraph, k: slice) -> _Step:
        """Add the tasks that reduce panel k to rows of R, and tell all ranks the signs of its pivots."""
        a = self._a
        width = k.stop - k.start
        row_ranges = []
        reflectors = []
        tops = {}
        for sign in (1, -1):
            rows, split = self._active_rows(sign, k)
            tops[sign] = np.arange(rows.start, min(rows.stop, rows.start + width))
            if rows.start < rows.stop:
                row_ranges.append(rows)
                reflectors.append(add_reflector(graph, a[rows, k], split))
        all_tops = np.concatenate([tops[1], tops[-1]])
        step = _Step(k, row_ranges, reflectors, all_tops, positive_tops=len(tops[1]), g_inverse=Value())

        panel = a[:, k]
        if panel.columns.count:
            work = partial(self._eliminate_tops, step)
            graph.transfer(a.rows.team, "eliminate", work, writes=[panel.region, step.g_inverse])
        graph.transfer(a.grid.everyone, "signs", partial(self._require_signs, step), writes=[step.g_inverse])
        return step

    def _require_signs(self, step: _Step) -> None:
        """Broadcast the signs of a panel's pivots, and raise on all ranks if one is missing."""
        a = self._a
        k = step.columns
        a.grid.everyone.broadcast(self.signs[k], a.owner(step.tops[0], k.start))
        if not self.signs[k].all():
            raise BreakdownError(
                f"hyperbolic QR broke down at column {np.count_nonzero(self.signs)} (counting from 0): its "
                "remaining positive and negative parts have equal norms, so a leading block of Aᴴ Σ A is "
                "singular. A factorization with pivoting avoids this if Aᴴ Σ A itself is nonsingular"
            )

    def _eliminate_tops(self, step: _Step) -> None:
        """Reduce a panel's two triangles to rows of R, on the rank that keeps G⁻¹."""
        panel = self._a[:, step.columns]
        team = panel.rows.team
        owners = panel.rows.owners(step.tops)
        leader = int(owners[0])
        triangles = gather_rows(panel.local, panel.rows, step.tops, "C")
        if team.rank == leader:
            positive, negative = np.split(triangles, [step.positive_tops])
            g_inverse, eliminated, signs = eliminate(positive, negative)
            triangles[...] = eliminated
            self.signs[step.columns] = signs
            step.g_inverse.value = np.ascontiguousarray(g_inverse)
        team.broadcast(triangles, leader)
        is_local = owners == team.rank
        panel.local[panel.rows.positions(step.tops[is_local])] = triangles[is_local]

    def upper_factor(self) -> DistMatrix:
        """R as a new matrix. Call this before `basis`."""
        r = selected_rows(self._a, self._pivot_rows())
        keep_lower(r.T)
        return r

    def basis(self) -> DistMatrix:
        """Overwrite `a` with H, by applying the inverse transformations to the pivot rows' unit vectors."""
        h = self._a
        pivot_rows = self._pivot_rows()

        def set_to_unit_vectors(k: slice) -> None:
            panel = h[:, k]
            rows_of_ones = pivot_rows[k][panel.column_indices]
            panel.local[...] = panel.row_indices[:, None] == rows_of_ones

        with operation("hyperbolic basis") as graph:
            for graph.panel, step in enumerate(reversed(self._steps)):
                k = step.columns
                transformation = _broadcast_step(graph, step, h)
                graph.task("identity", partial(set_to_unit_vectors, k), writes=[h[:, k].region])

                # Undo the step on h(:, k:): first its rotations, and then its reflectors.
                formed = h[:, k.start :]
                groups = column_groups(graph, formed, look_ahead=False)
                for group in groups:
                    _add_rotations(graph, transformation, formed[:, group.columns], undo=True, urgent=False)
                for number, reflection in enumerate(transformation.reflections):
                    rows = step.rows[number]
                    add_reflection(graph, reflection, formed[rows, :], groups, role=f"reflector {number}")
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
        h = elimination.basis()
        return HyperbolicQR(like_input(h, a), like_input(r, a), elimination.signs)
