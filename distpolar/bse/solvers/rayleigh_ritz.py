"""The projected problem of LOBPCG, on one rank or on the grid.

For a basis S, the Ritz pairs are the eigenpairs of SᴴMS − ω SᴴΣS. The second matrix is indefinite and may be
singular, so the first is factored, as LLᴴ. Then L⁻¹ (SᴴΣS) L⁻ᴴ is Hermitian, with the eigenvalues 1 / ω.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from distpolar.bse.solvers.preconditioner import Eigensolver
from distpolar.errors import ConvergenceError, NotDefiniteError
from distpolar.kernels.arrays import Array
from distpolar.kernels.tridiagonal import lowest_of_definite_pencil
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.tall import column_panels
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.redistribute import adjoint
from distpolar.matrix.symmetry import mirror_lower

# The columns and the entries of each panel of a matrix in turn, on all ranks.
_Panels = Iterator[tuple[slice, Array]]


class RitzPairs(NamedTuple):
    """The Ritz values, and the coefficients of their vectors. Going through the `panels` is collective."""

    energies: Array
    panels: _Panels


def _on_one_rank(m: DistMatrix, sigma: DistMatrix, count: int) -> tuple[Array, _Panels]:
    """The `count` lowest eigenpairs of −sigma c = λ m c with cᴴ m c = 1, if the first rank holds both."""
    team = m.grid.everyone
    # One message has the values in its first row, and the vectors below them. It stays NaN if LAPACK fails.
    message = np.full((1 + m.shape[0], count), np.nan, m.dtype, "F")
    if team.rank == 0:
        with suppress(ConvergenceError):
            message[0], message[1:] = lowest_of_definite_pencil(-sigma.local, m.local, count)
    team.broadcast(message)
    values = message[0].real
    if np.isnan(values).any():
        raise NotDefiniteError("ΣH is not positive definite on the search space")
    return values, iter([(slice(count), message[1:])])


def _on_the_grid(
    m: DistMatrix, sigma: DistMatrix, count: int, eigensolver: Eigensolver
) -> tuple[Array, _Panels]:
    """The eigenpairs of `_on_one_rank`, for distributed matrices, by reduction to a standard eigenproblem."""
    # m = LLᴴ
    factor = cholesky(m)

    # −L⁻¹ sigma L⁻ᴴ. Only its lower triangle is needed, but the solve has no way to leave out the other.
    half_reduced = solve_right(mirror_lower(sigma), factor, lower=True, adjoint=True)
    reduced = solve_right(adjoint(half_reduced), factor, lower=True, adjoint=True)
    reduced.local *= -1

    # Its eigenvectors q give c = L⁻ᴴq = (qᴴL⁻¹)ᴴ.
    pairs = eigensolver(reduced, count)
    coefficients = adjoint(solve_right(adjoint(pairs.vectors), factor, lower=True))
    return pairs.values, column_panels(coefficients)


def ritz_pairs(
    m: DistMatrix, sigma: DistMatrix, count: int, shift: float, eigensolver: Eigensolver
) -> RitzPairs:
    """Return the `count` lowest positive Ritz values, and the coefficients c of their vectors in S.

    `m` and `sigma` are the lower triangles of SᴴMS and SᴴΣS, and are overwritten. Rounding errors are
    relative to the largest 1 / ω, so a `shift` is added to all energies while they are solved for. Raises
    `NotDefiniteError` unless m + shift · sigma is definite.
    """
    # −sigma c = λ (m + shift · sigma) c, where λ = −1 / (ω + shift)
    combine(m, 1, sigma, shift, lower=True)
    if m.shape[0] <= m.block_size:
        values, panels = _on_one_rank(m, sigma, count)
    else:
        values, panels = _on_the_grid(m, sigma, count, eigensolver)
    if not values[-1] < 0:
        raise NotDefiniteError("the search space has lost a direction")

    # cᴴ sigma c is −λ, and is scaled to 1.
    shifted_energies = -1 / values
    scaled_panels = ((span, panel * np.sqrt(shifted_energies[span])) for span, panel in panels)
    return RitzPairs(shifted_energies - shift, scaled_panels)
