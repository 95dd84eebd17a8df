"""The blocked hyperbolic QR factorization.

Rows are sorted by sign. In each panel, one block reflector triangularizes the positive rows and one the
negative rows; a single rank then eliminates the two triangles against each other with hyperbolic rotations.
Rows keep their signs throughout: row j of R is stored in the next unused row whose sign is that of pivot j.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product
from distpolar.kernels.updates import Update
from distpolar.linalg.qr.reflectors import Reflection, Reflector, broadcast_reflector, triangularize
from distpolar.linalg.qr.rotations import eliminate
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower
from distpolar.matrix.gather import gather_rows, move_rows
from distpolar.matrix.redistribute import selected_rows
from distpolar.matrix.signature import as_signs
from distpolar.runtime.tasks import Staged, received, run_pipeline, together

Updates = tuple[Iterable[Update], Iterable[Update]]


class HyperbolicQR(NamedTuple):
    """a = h r, where r is upper triangular with no negative diagonal entry and hᴴ Σ h = diag(signs)."""

    h: Any
    r: Any
    signs: Array


class _Step(NamedTuple):
    """The transformation of one panel: a reflector on each range of `rows`, then G⁻¹ on the rows `tops`."""

    columns: slice
    rows: list[slice]
    reflectors: list[Reflector]
    tops: Array
    root: int
    g_inverse: Array | None


def _permute_rows(a: DistMatrix, permutation: Array) -> None:
    """Permute a quarter of the columns at a time, so that the buffers stay smaller than even a small a."""
    for local in np.array_split(a.local, 4, axis=1):
        move_rows(local, a.rows, permutation, local, a.rows, np.arange(len(permutation)), "F")


def _transform_rows(a: DistMatrix, rows: Array, transform: Array) -> None:
    """a[rows] ← transform · a[rows]."""
    mine = a.rows.owners(rows) == a.rows.team.rank
    gathered = received(gather_rows(a.local, a.rows, rows, "F"))
    a.local[a.rows.positions(rows[mine])] = product(transform[mine], gathered)


def _broadcast_step(step: _Step, a: DistMatrix) -> Staged[tuple[list[Reflection], Array]]:
    size = len(step.tops)
    g_inverse = np.empty((size, size), a.dtype) if step.g_inverse is None else step.g_inverse
    transfer = a.grid.everyone.post_broadcast(g_inverse, step.root)
    reflections = yield from together(*map(broadcast_reflector, step.reflectors))
    if step.g_inverse is None:
        transfer.wait()
    return reflections, g_inverse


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
        run_pipeline("hyperbolic qr", a.columns.blocks(), self._panel, self._update, stages=1)

    def _pivot_rows(self) -> Array:
        positive = self.signs > 0
        return np.where(positive, np.cumsum(positive), self._positives + np.cumsum(~positive)) - 1

    def _panel(self, k: slice) -> Staged[tuple[list[Reflection], Array]]:
        a, rows, reflectors, tops = self._a, [], [], []
        dense = a.shape[0] if self._dense_rows is None else self._dense_rows
        for sign, first in ((1, 0), (-1, self._positives)):
            start = first + int((self.signs == sign).sum())
            split, stop = (first + int((self._row_signs[:i] == sign).sum()) for i in (dense, dense + k.stop))
            tops.append(np.arange(start, min(stop, start + k.stop - k.start)))
            if start < stop:
                rows.append(slice(start, stop))
                reflectors.append(triangularize(a[rows[-1], k], split - start))
        root, g_inverse = self._eliminate_tops(k, *tops)
        self._steps.append(_Step(k, rows, reflectors, np.concatenate(tops), root, g_inverse))
        transforms = yield from _broadcast_step(self._steps[-1], a)
        a.grid.everyone.broadcast(self.signs[k], root)
        if not self.signs[k].all():
            raise BreakdownError(
                f"hyperbolic QR broke down at column {np.count_nonzero(self.signs)} (counting from 0): its "
                "remaining positive and negative parts have equal norms, so a leading block of Aᴴ Σ A is "
                "singular. A factorization with pivoting avoids this if Aᴴ Σ A itself is nonsingular"
            )
        return transforms

    def _eliminate_tops(self, k: slice, positive: Array, negative: Array) -> tuple[int, Array | None]:
        """Reduce a panel's two triangles to rows of R on one rank. Returns that rank and, on it, G⁻¹."""
        panel, tops = self._a[:, k], np.concatenate([positive, negative])
        root, g_inverse = panel.owner(tops[0], 0), None
        if panel.columns.count:
            team, owners = panel.rows.team, panel.rows.owners(tops)
            stack = np.array(received(gather_rows(panel.local, panel.rows, tops, "C")), order="C")
            if team.rank == owners[0]:
                g_inverse, stack[...], self.signs[k] = eliminate(*np.split(stack, [len(positive)]))
                g_inverse = np.ascontiguousarray(g_inverse)
            mine = owners == team.rank
            panel.local[panel.rows.positions(tops[mine])] = team.broadcast(stack, int(owners[0]))[mine]
        return root, g_inverse

    def _update(self, k: slice, transforms: tuple[list[Reflection], Array]) -> Updates:
        step, (reflections, g_inverse), trailing = self._steps[-1], transforms, self._a[:, k.stop :]
        ahead, urgent, rest = trailing.columns.count_before(trailing.block_size), [], []
        for rows, reflection in zip(step.rows, reflections, strict=True):
            whole = reflection.update(trailing[rows, :], adjoint=True)
            top = trailing.rows[rows].count_before(len(reflection.t))
            whole.part(slice(top), slice(None)).apply()
            urgent.append(whole.part(slice(top, None), slice(ahead)))
            rest.append(whole.part(slice(top, None), slice(ahead, None)))
        _transform_rows(trailing, step.tops, g_inverse)
        return urgent, rest

    def upper_factor(self) -> DistMatrix:
        """R as a new matrix. Call this before `basis`."""
        return keep_lower(selected_rows(self._a, self._pivot_rows()).T).T

    def basis(self) -> DistMatrix:
        """Overwrite `a` with H, by applying the inverse transformations to the pivot rows' unit vectors."""
        h, pivot_rows = self._a, self._pivot_rows()

        def panel(step: _Step) -> Staged[tuple[list[Reflection], Array]]:
            transforms = yield from _broadcast_step(step, h)
            units = h[:, step.columns]
            units.local[...] = units.row_indices[:, None] == pivot_rows[step.columns][units.column_indices]
            return transforms

        def update(step: _Step, transforms: tuple[list[Reflection], Array]) -> Updates:
            (reflections, g_inverse), formed = transforms, h[:, step.columns.start :]
            sigma = np.where(step.tops < self._positives, 1, -1).astype(h.dtype)
            _transform_rows(formed, step.tops, sigma[:, None] * conjugate(g_inverse).T * sigma)
            return (), [one.update(formed[rows, :]) for rows, one in zip(step.rows, reflections, strict=True)]

        run_pipeline("hyperbolic basis", self._steps[::-1], panel, update, stages=1)
        _permute_rows(h, np.argsort(self._order))
        return h


def hyperbolic_qr(a: MatrixLike, sigma: ArrayLike | None = None) -> HyperbolicQR:
    """Factor a tall matrix as a = h r, with r upper triangular and hᴴ Σ h = diag(signs).

    `sigma` is the diagonal of Σ, in any pattern of ±1; None is the identity. The cost is that of a
    Householder QR with its thin Q, 4mn² − 4n³/3 flops. There is no pivoting: errors grow with ‖h‖², which
    is large if a leading block of aᴴ Σ a is nearly singular, and `BreakdownError` names the column at which
    no rotation exists. `indefinite_qr` pivots, and needs only aᴴ Σ a itself to be nonsingular.
    """
    matrix = require_tall(distributed(a))
    with matrix.grid.everyone.agreement():
        row_signs = as_signs(sigma, matrix.shape[0])
    with matrix.grid.threads():
        elimination = Elimination(matrix.copy(), row_signs)
        r = elimination.upper_factor()
        return HyperbolicQR(like_input(elimination.basis(), a), like_input(r, a), elimination.signs)
