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
    info = np.zeros((), np.intc)
    blacs.call(_PREFIXES[m.dtype.name] + name, *arguments, info)
    if code := int(m.grid.everyone.max(abs(info))):
        raise ConvergenceError(
            f"ScaLAPACK's {name} failed on a matrix of order {m.shape[0]}, with the code {code}"
        )


def _tridiagonalize(blacs: Blacs, m: DistMatrix) -> Array:
    """Overwrite the lower triangle of m with T and the reflectors, and return tau."""
    n, is_complex = m.shape[0], m.dtype.kind == "c"
    (d, e), tau = np.zeros((2, n), m.local.real.dtype), np.zeros(n, m.dtype)
    work = np.empty(m.block_size * (m.rows.count + 3), m.dtype)
    _call(blacs, m, "hetrd" if is_complex else "sytrd", b"L", n, m, d, e, tau, work, len(work))
    return gather_rows(tau[: m.columns.count, None], m.columns, None, "F")[:, 0]


def _tridiagonal_eigenpairs(blacs: Blacs, m: DistMatrix) -> tuple[Array, DistMatrix]:
    n, block = m.shape[0], m.block_size
    values, below = diagonal(m).real.copy(), np.append(diagonal(m[1:, :]).real, m.local.real.dtype.type(0))
    z = set_diagonal(workspace(m.zeros_like(values.dtype)), 1)
    # The sort at the end of `stedc` may need more than the workspace query of `stedc` returns.
    rows, columns = z.rows.count + block, z.columns.count + block
    work = np.empty(6 * n + 2 * rows * columns, z.dtype)
    integers = np.empty(7 * n + 8 * m.grid.shape[1] + 2, np.intc)
    _call(blacs, z, "stedc", b"I", n, values, below, z, work, len(work), integers, len(integers))
    return values, z


def lowest(m: DistMatrix, count: int) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs of the matrix in the lower triangle of m, which is overwritten. Collective."""
    with Blacs(m.grid) as blacs:
        tau = _tridiagonalize(blacs, m)
        values, z = _tridiagonal_eigenpairs(blacs, m)
    for dtype in (m.dtype, z.dtype):
        count_flops(4 * m.shape[0] ** 3 / 3 / m.grid.size, dtype)
    return values[:count], eigenvectors(Tridiagonalized(m, tau, values, z[:, :count]))
