"""The Hermitian eigenproblem by the site's ScaLAPACK: its reduction, and its tridiagonal solver."""

import numpy as np

from distpolar.eigen.blacs import Blacs
from distpolar.eigen.tridiagonal import Tridiagonalized, eigenvectors
from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array
from distpolar.kernels.flops import count_flops
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.redistribute import workspace

_PREFIXES = {"float32": "ps", "float64": "pd", "complex64": "pc", "complex128": "pz"}


def _call(blacs: Blacs, m: DistMatrix, name: str, *arguments: object) -> None:
    """Call the routine `name` for the dtype of m. Raises `ConvergenceError` on all ranks if it fails."""
    info = np.zeros((), np.intc)
    blacs.call(_PREFIXES[m.dtype.name] + name, *arguments, info)
    code = int(m.grid.everyone.max(abs(info)))
    if code != 0:
        raise ConvergenceError(f"its {name} failed on a matrix of order {m.shape[0]}, with the code {code}")


def _tridiagonalize(blacs: Blacs, m: DistMatrix) -> Array:
    """Overwrite the lower triangle of m with T and the reflectors, and return tau."""
    n = m.shape[0]
    name = "hetrd" if m.dtype.kind == "c" else "sytrd"
    # These two are left unused, since m holds T too.
    d, e = np.zeros((2, n), m.local.real.dtype)
    tau = np.zeros(n, m.dtype)
    work = np.empty(m.block_size * (m.rows.count + 3), m.dtype)
    _call(blacs, m, name, b"L", n, m, d, e, tau, work, len(work))
    # ScaLAPACK distributes tau like the columns of m.
    local_tau = tau[: m.columns.count, None]
    return gather_rows(local_tau, m.columns, None, "F")[:, 0]


def stedc_workspace(n: int, local_rows: int, local_columns: int, block_size: int) -> int:
    """The entries of the workspace of `stedc`, which is the largest array that ScaLAPACK is given.

    The sort at the end of `stedc` may need more than its workspace query returns. So its two local matrices
    get one more block in each direction.
    """
    vector_entries = 6 * n
    matrix_entries = (local_rows + block_size) * (local_columns + block_size)
    return vector_entries + 2 * matrix_entries


def _tridiagonal_eigenpairs(blacs: Blacs, m: DistMatrix) -> tuple[Array, DistMatrix]:
    """All eigenpairs of the tridiagonal matrix in m, by ScaLAPACK's divide-and-conquer."""
    n = m.shape[0]
    # `stedc` overwrites the diagonal with the eigenvalues.
    values = diagonal(m).real.copy()
    below = np.zeros(n, values.dtype)
    below[:-1] = diagonal(m[1:, :]).real
    # `stedc` need not come to an end on NaN.
    if not (np.isfinite(values).all() and np.isfinite(below).all()):
        raise ConvergenceError("its tridiagonal form holds NaN or infinity")
    z = set_diagonal(workspace(m.zeros_like(values.dtype)), 1)

    work = np.empty(stedc_workspace(n, z.rows.count, z.columns.count, m.block_size), z.dtype)
    process_columns = m.grid.shape[1]
    integer_work = np.empty(7 * n + 8 * process_columns + 2, np.intc)
    _call(blacs, z, "stedc", b"I", n, values, below, z, work, len(work), integer_work, len(integer_work))
    return values, z


def lowest(m: DistMatrix, count: int) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs of the matrix in the lower triangle of m, which is overwritten. Collective."""
    with Blacs(m.grid) as blacs:
        tau = _tridiagonalize(blacs, m)
        values, z = _tridiagonal_eigenpairs(blacs, m)
    # The reduction and the real tridiagonal problem take 4n³/3 flops each.
    flops_per_rank = 4 * m.shape[0] ** 3 / 3 / m.grid.size
    count_flops(flops_per_rank, m.dtype)
    count_flops(flops_per_rank, z.dtype)
    return values[:count], eigenvectors(Tridiagonalized(m, tau, values, z[:, :count]))
