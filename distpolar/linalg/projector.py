"""An orthonormal basis of the range of an orthogonal projector, by a pivoted Cholesky factorization.

If P = P² = Pᴴ has the rank k, and P = CCᴴ with k columns, then CᴴC = I. Each Schur complement is again such a
projector, so it has a diagonal entry of at least 1/n to pivot on.
"""

from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product, trsm
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import gram
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.gather import gather_rows

_CANDIDATES = 128
# A pivot must be at least this fraction of the largest diagonal entry that remains.
_THRESHOLD = 0.25


def _schur_columns(p: DistMatrix, c: DistMatrix, columns: Array) -> Array:
    """(P − CCᴴ)[:, columns] along the rows of P. C stays where it is, and the partial products are summed."""
    panel = product(c.local, -conjugate(gather_rows(c.local, c.rows, columns, "F")).T)
    mine = p.columns.owners(columns) == p.columns.team.rank
    panel[:, mine] += p.local[:, p.columns.positions(columns[mine])]
    return p.columns.team.sum_in_place(panel)


def _pivots(block: Array, smallest: float) -> tuple[Array, Array]:
    """The positions of the acceptable pivots of a principal block, and their Cholesky factor."""
    factor, order, rank, _ = get_lapack_funcs("pstrf", [block])(block, tol=smallest, lower=True)
    if not rank:
        raise BreakdownError("the projector has a lower rank than its trace")
    return order[:rank] - 1, np.tril(factor[:rank, :rank])


def range_basis(p: DistMatrix, rank: int) -> DistMatrix:
    """The basis as a new matrix. Both triangles of p are read. Costs 3n · rank² flops."""
    n, team = p.shape[0], p.grid.everyone
    c, done, remaining, generator = p.new(n, rank), 0, diagonal(p).real, np.random.default_rng(0)
    while done < rank:
        # Random factors spread the candidates, since neighbouring columns are often nearly parallel.
        keys = remaining * generator.uniform(0.5, 1, n)
        candidates = team.broadcast(np.sort(np.argsort(-keys)[: min(_CANDIDATES, rank - done)]))
        panel = _schur_columns(p, c[:, :done], candidates)
        block = gather_rows(panel, p.rows, candidates, "F")
        chosen, factor = team.on_root(partial(_pivots, block, _THRESHOLD * float(remaining.max())))
        panel = np.asfortranarray(panel[:, chosen])
        trsm(panel, conjugate(factor).T, lower=False)
        new = c[:, done : done + len(chosen)]
        new.local[...] = panel[:, new.column_indices]
        squares = np.einsum("ij,ij->i", conjugate(panel), panel).real[:, None]
        remaining = remaining - gather_rows(np.ascontiguousarray(squares), p.rows, None, "F")[:, 0]
        done += len(chosen)
    # Small pivots magnify the errors in P. One Cholesky QR pass makes the columns orthonormal again.
    return solve_right(c, cholesky(gram(c)), lower=True, adjoint=True)
