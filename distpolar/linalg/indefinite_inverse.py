"""The inverse of a Hermitian matrix, definite or not, in one Gauss–Jordan sweep. It costs n³ flops.

A step takes a set P of pivots, with a(P, P) = L D Lᴴ in pivot order and D = V Λ Vᴴ. Let C be the columns
a(:, P), with −I in the rows P. The step sets the rows and columns P of a to zero, and then

    a ← a − U sign(Λ) Uᴴ,  where U = C L⁻ᴴ V |Λ|^(−1/2).

Once every index has been a pivot, a holds −a⁻¹. No row or column has moved, whatever the order of the pivots.

The steps take their pivots from the diagonal blocks, and delay those that are unstable. If indices are left
over, a last step factors their Schur complement with pivoting across the grid. If most are left over, as when
the diagonal blocks are zero, it is cheaper to start again with an LDLᴴ factorization.
"""

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.elimination import eliminate
from distpolar.linalg.product import multiply
from distpolar.linalg.sweep_step import SweepStep
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import set_diagonal
from distpolar.matrix.panels import panel_width_of
from distpolar.matrix.redistribute import adjoint, permute_rows, selected_rows, workspace
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph

# A last step for r indices takes r³/3 + nr² + n²r flops. Up to this r/n, that is less than a new start's n³.
_LARGEST_DELAYED_SHARE = 0.55


def _copy_signed(target: DistMatrix, x: DistMatrix, signs: Array) -> DistMatrix:
    """Put the lower triangle of diag(signs) x into `target`."""
    local_signs = signs[x.row_indices, None].astype(x.dtype)
    for span in x.strip_spans():
        top = x.rows.count_before(int(x.column_indices[span.start]))
        np.multiply(x.local[top:, span], local_signs[top:], out=target.local[top:, span])
    return target


def _whole_columns(a: DistMatrix, indices: Array) -> DistMatrix:
    """These columns of the Hermitian matrix whose lower triangle a holds, as a new matrix."""
    columns = adjoint(selected_rows(a, indices))
    lower_part = selected_rows(a.T, indices).T
    for (strip, i, j), (stored, _, _) in zip(columns.strips(), lower_part.strips(), strict=True):
        np.copyto(strip, stored, where=i >= indices[j])
    return columns


def _sweep_delayed(a: DistMatrix, delayed: Array) -> Array:
    """Take all `delayed` indices as pivots, and return their Λ."""
    u = _whole_columns(a, delayed)
    schur_complement = selected_rows(u, delayed)

    # C has −I in the delayed rows.
    in_delayed_row = np.isin(a.row_indices, delayed)
    u.local[in_delayed_row] = 0
    _, i, j = np.intersect1d(a.row_indices, delayed[u.column_indices], return_indices=True)
    u.local[i, j] = -1
    a.local[in_delayed_row] = 0
    a.local[:, np.isin(a.column_indices, delayed)] = 0

    # U = C L⁻ᴴ V |Λ|^(−1/2), and a ← a − U sign(Λ) Uᴴ
    dividend = Dividend(u, BlockDiagonal.normalizer, bandwidth=a.shape[0])
    d, _ = eliminate(schur_complement, dividend, None, keeps_factor=False)
    values = d.eigenvalues()
    multiply(u, u, adjoint_b=True, weights=np.sign(values), alpha=-1, beta=1, out=a, lower=True)
    return values


def _invert_by_factorization(a: DistMatrix) -> Array:
    """Overwrite a with a⁻¹ = P U sign(Λ) Uᴴ Pᵀ, where U = L⁻ᴴ V |Λ|^(−1/2), and return Λ."""
    u = set_diagonal(workspace(a), 1)
    dividend = Dividend(u, BlockDiagonal.normalizer, bandwidth=0, ends_in_identity=True)
    d, permutation = eliminate(a, dividend, None, keeps_factor=False)
    values = d.eigenvalues().astype(float)

    # The 2 × 2 pivots give U one subdiagonal.
    a.local[...] = 0
    multiply(u, u, adjoint_b=True, weights=np.sign(values), beta=1, out=a, lower=True, bandwidths=(1, 1))
    mirror_lower(a)
    original_order = np.argsort(permutation)
    permute_rows(a, original_order)
    permute_rows(a.T, original_order)
    return values


class IndefiniteInverse:
    """The task graph that forms inverses in `out`. An iteration builds it once, and calls it in each step."""

    def __init__(self, out: DistMatrix) -> None:
        self._out = out
        self._pivots = np.zeros((out.shape[0], 1))
        pivots = Region.of(self._pivots)
        graph = TaskGraph("indefinite inverse")
        blocks = out.columns.blocks(panel_width_of(out))
        step = None
        for graph.panel, k in enumerate(blocks):
            step = SweepStep(graph, out, k, pivots, previous=step)
            step.add_tasks(later_blocks=blocks[graph.panel + 1 :])
        self._program = graph.program(repeats=True)

    def __call__(self, x: DistMatrix, signs: Array) -> Array:
        """Invert the Hermitian matrix Σx, for Σ = diag(signs). Only the lower triangles of x and `out` count.

        Returns the eigenvalues of the pivots, which have the inertia and the determinant of Σx. If one of
        them is zero, `out` is undefined.
        """
        # The sweep negates the inverse, so it starts from −Σx.
        _copy_signed(self._out, x, -signs)
        pivots = self._pivots[:, 0]
        pivots[:] = 0
        with np.errstate(all="ignore"):
            self._program.run()
            delayed = np.flatnonzero(pivots == 0)
            if len(delayed) > _LARGEST_DELAYED_SHARE * len(pivots):
                return _invert_by_factorization(_copy_signed(self._out, x, signs))
            if len(delayed):
                pivots[delayed] = _sweep_delayed(self._out, delayed)
        return -pivots
