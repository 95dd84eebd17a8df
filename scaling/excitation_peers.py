"""Other solvers of the excitation problem. Each takes blocks A and B and a count, and returns ω, X and Y.

Those of ScaLAPACK and ELPA do all their distributed work, the reduction included, in these libraries. They
work in the precision of the blocks, unless ELPA was built without it.
"""

import time
from functools import partial

import numpy as np
from scalapack import Scalapack
from scipy.linalg import (
    cholesky,
    eig,
    eigh,
    eigh_tridiagonal,
    get_blas_funcs,
    get_lapack_funcs,
    solve_triangular,
)

from distpolar import DistMatrix
from distpolar.eigen import elpa
from distpolar.iteration.hermitian_forms import ComplexBlocks
from distpolar.matrix.elementwise import keep_lower
from distpolar.matrix.paired import Paired
from distpolar.matrix.symmetry import mirror_lower

SLEPC_TOLERANCE = 1e-8


def block_size_for(name):
    """The faster of 32 and 64 for that library."""
    return 32 if "ELPA" in name else 64


def lapack_eigenpairs(a, count):
    n, is_complex = len(a), a.dtype.kind == "c"
    if count < n:
        return eigh(a, subset_by_index=(0, count - 1), driver="evx", overwrite_a=True, check_finite=False)
    # With the workspace that heevd asks for, its back-transformation is unblocked and the call twice as slow.
    workspace = (1 if is_complex else 2) * n**2 + 80 * n + 5000
    solver = get_lapack_funcs("heevd" if is_complex else "syevd", dtype=a.dtype)
    return solver(a, lower=True, lwork=workspace, overwrite_a=True)[:2]


def real_lapack(a, b, count):
    """With A − B = LLᵀ, the eigenvalues of Lᵀ(A + B)L are the squared energies."""
    factor = cholesky(a - b, lower=True, overwrite_a=True, check_finite=False)
    reduced, _ = get_lapack_funcs("sygst", [a])(a + b, factor, itype=2, lower=True, overwrite_a=True)
    squares, z = lapack_eigenpairs(reduced, count)
    energies = np.sqrt(squares)
    total = get_blas_funcs("trmm", [a])(0.5, factor, z, lower=True)
    difference = solve_triangular(factor, z, trans="T", lower=True, overwrite_b=True, check_finite=False)
    total /= np.sqrt(energies)
    difference *= np.sqrt(energies) / 2
    return energies, total + difference, total - difference


def complex_lapack(a, b, count):
    """With ΣH = LLᴴ, H is similar to LᴴΣL.

    That matrix is formed by blocks, and only the eigenvectors of positive eigenvalues are back-transformed.
    """
    n = len(a)
    (trmm, herk), lauum = get_blas_funcs(("trmm", "herk"), [a]), get_lapack_funcs("lauum", [a])
    k = np.zeros((2 * n, 2 * n), a.dtype, order="F")
    k[:n, :n], k[n:, :n], k[n:, n:] = a, b.conj(), a.conj()
    factor = cholesky(k, lower=True, overwrite_a=True, check_finite=False)
    reduced = np.zeros_like(factor)
    top = lauum(factor[:n, :n], lower=True)[0]
    reduced[:n, :n] = herk(-1, factor[n:, :n], beta=1, c=top, trans=2, lower=True, overwrite_c=True)
    reduced[n:, :n] = trmm(-1, factor[n:, n:], factor[n:, :n], lower=True, trans_a=2)
    reduced[n:, n:] = -lauum(factor[n:, n:], lower=True)[0]
    values, z = lapack_eigenpairs(reduced, 2 * n)
    v = trmm(1, factor, z[:, n : n + count], lower=True, overwrite_b=True)
    v /= np.sqrt(values[n : n + count])
    return values[n : n + count], v[:n], -v[n:]


def lapack(a, b, count=None):
    return (complex_lapack if a.dtype.kind == "c" else real_lapack)(a, b, count or len(a))


def unstructured(a, b, count):
    n = len(a)
    values, v = eig(np.block([[a, b], [-b.conj(), -a.conj()]]), overwrite_a=True, check_finite=False)
    positive = np.argsort(values.real)[n : n + count]
    x, y = v[:n, positive], v[n:, positive]
    norms = np.sqrt((abs(x) ** 2 - abs(y) ** 2).sum(axis=0))
    return values[positive].real, x / norms, y / norms


def haydock(a, b, dipoles, steps):
    """The plain pseudo-Hermitian recursion for vectors [u; ±conj u], with all directions in one product.

    Returns its coefficients, and the seconds after each step.
    """

    def timed(product):
        started = time.perf_counter()
        product(a, vectors)
        return time.perf_counter() - started

    vectors, previous, coefficients, seconds = dipoles.T.astype(a.dtype), 0, [], []
    # For so few vectors, which of these is the fastest depends on the BLAS.
    ways = np.matmul, lambda m, v: (v.T @ m.T).T, lambda m, v: np.column_stack([m @ x for x in v.T.copy()])
    product, started = min(ways, key=lambda way: min(timed(way) for _ in range(3))), time.perf_counter()
    for step in range(steps):
        images = product(a, vectors) - (-1) ** step * product(b, vectors.conj())
        norms = np.sqrt((vectors.conj() * images).real.sum(axis=0))
        vectors, previous = images / norms - norms * previous, vectors / norms
        coefficients.append(norms.tolist())
        seconds.append(time.perf_counter() - started)
    return {"coefficients": coefficients, "step_seconds": seconds}


def haydock_lines(coefficients):
    """The poles and the strengths of the continued fraction after an even number of steps."""
    energies, strengths = [], []
    for norms in np.transpose(coefficients):
        values, vectors = eigh_tridiagonal(np.zeros(len(norms)), norms[1:])
        energies += values[values > 0].tolist()
        strengths += (4 / 3 * (norms[0] * vectors[0, values > 0]) ** 2).tolist()
    return energies, strengths


def pdsyevd(library, m, count):
    n, (rows, columns), block = m.shape[0], m.local.shape, m.block_size
    values, z, info = np.empty(n, m.dtype), m.zeros_like(), np.zeros((), np.intc)
    work = np.empty(10 * n + 2 * (rows + block) * (columns + block), m.dtype)
    integers = np.empty(7 * n + 8 * m.grid.shape[1] + 2, np.intc)
    call(library, "syevd", m, b"V", b"L", n, m, values, z, work, len(work), integers, len(integers), info)
    return values[:count], z[:, :count]


def by_elpa(stages, library, m, count):
    return elpa.lowest(mirror_lower(m), count, stages)


def call(library, name, like, *arguments):
    """Call ScaLAPACK's real routine in the precision of the matrix `like`."""
    typed = [like.dtype.type(x) if isinstance(x, float) else x for x in arguments]
    library.call(("ps" if like.dtype == np.float32 else "pd") + name, *typed)


def factorize(library, m):
    """Overwrite the lower triangle of m with its Cholesky factor."""
    info = np.zeros((), np.intc)
    call(library, "potrf", m, b"L", m.shape[0], m, info)
    if info != 0:
        raise np.linalg.LinAlgError(f"ScaLAPACK's Cholesky factorization failed with the code {info}")
    return m


def real_distributed(solver, a, b, count):
    """As `real_lapack`, with `solver` for the Hermitian problem."""
    n, factor, m = a.shape[0], a.copy(), a.copy()
    factor.local -= b.local
    m.local += b.local
    with Scalapack(a.grid) as library:
        factorize(library, factor)
        call(library, "sygst", m, 2, b"L", n, m, factor, np.zeros((), m.dtype), np.zeros((), np.intc))
        squares, difference = solver(library, m, count)
        total = difference.copy()
        call(library, "trmm", m, b"L", b"L", b"N", b"N", n, count, 0.5, factor, total)
        call(library, "trsm", m, b"L", b"L", b"T", b"N", n, count, 0.5, factor, difference)
    energies = np.sqrt(squares)
    roots = np.sqrt(energies[total.column_indices])
    total.local /= roots
    difference.local *= roots
    total.local, difference.local = total.local + difference.local, total.local - difference.local
    return energies, total, difference


def skew_elpa(stages, a, b, count):
    """With LLᵀ the real form of ΣH, the skew-symmetric LᵀJL has the eigenvalues ±iω.

    The vectors are those of −ω, whose rows hold X and Y interleaved; `unpacked` sorts that out, untimed.
    """
    (factor,) = ComplexBlocks(a.block_size).split(Paired(a, b))
    order, m = factor.shape[0], factor.zeros_like()
    with Scalapack(a.grid) as library:
        keep_lower(factorize(library, factor))
        m.local[::2], m.local[1::2] = -factor.local[1::2], factor.local[::2]
        call(library, "trmm", m, b"L", b"L", b"T", b"N", order, order, 1.0, factor, m)
        values, q = elpa.lowest_of_skew(m, order // 2, stages)
        real = q.zeros_like(m.dtype)
        for part in (q.local.real, q.local.imag):
            real.local[...] = part
            call(library, "trmm", m, b"L", b"L", b"N", b"N", *q.shape, 1.0, factor, real)
            part[...] = real.local
    return values, q, count


def unpacked(found):
    """Any solver's answer as three arrays."""
    energies, x, y = (part.to_numpy() if isinstance(part, DistMatrix) else part for part in found)
    if isinstance(y, int):
        energies, v = -energies[::-1][:y], x[:, ::-1][:, :y].conj()
        even, odd = (v[first::2] / np.sqrt(2 * energies) for first in (0, 1))
        x, y = 1j * odd + even, 1j * odd - even
    return energies, x, y


def with_elpa(stages, a, b, count):
    if a.dtype.kind == "c":
        return skew_elpa(stages, a, b, count)
    return real_distributed(partial(by_elpa, stages), a, b, count)


class Slepc:
    """SLEPc's Lanczos solver for Bethe–Salpeter problems, on dense blocks. Only `solve` is to be timed."""

    def __init__(self, a, b):
        from petsc4py import PETSc
        from slepc4py import SLEPc

        self._team, self._slepc, self._blocks = a.grid.everyone, SLEPc, []
        for block in (a, b):
            matrix = PETSc.Mat().createDense(block.shape)
            matrix.setUp()
            matrix.getDenseArray()[...] = block.to_numpy()[slice(*matrix.getOwnershipRange())]
            matrix.assemble()
            self._blocks.append(matrix)
        self._h = SLEPc.Util.createMatBSE(*self._blocks)

    def solve(self, count, patience):
        """The lowest pairs as PETSc vectors, or None if they take more than `patience` seconds."""
        solver, deadline = self._slepc.EPS().create(), time.perf_counter() + patience

        def has_ended(solver, steps, most_steps, converged, wanted):
            reasons = solver.ConvergedReason
            if converged >= wanted:
                return reasons.CONVERGED_TOL
            return (
                reasons.DIVERGED_ITS
                if self._team.any(time.perf_counter() > deadline)
                else reasons.CONVERGED_ITERATING
            )

        solver.setOperators(self._h)
        solver.setProblemType(solver.ProblemType.BSE)
        # ω and −ω count as two.
        solver.setDimensions(2 * count)
        solver.setTolerances(SLEPC_TOLERANCE)
        solver.setStoppingTest(has_ended)
        solver.setFromOptions()
        solver.solve()
        if solver.getConverged() < 2 * count:
            return None
        vectors = [self._h.createVecRight() for _ in range(count)]
        return [(solver.getEigenpair(2 * k, v).real, v) for k, v in enumerate(vectors)]

    def unpacked(self, pairs):
        """The energies, X and Y as arrays, with XᴴX − YᴴY = I."""
        local = np.column_stack([v.getArray() for _, v in pairs])
        x, y = (np.vstack(self._team.allgather(half)) for half in np.split(local, 2))
        norms = np.sqrt((abs(x) ** 2 - abs(y) ** 2).sum(axis=0))
        return np.array([energy for energy, _ in pairs]), x / norms, y / norms


THREADED = {"Cholesky, eigh": lapack, "scipy.linalg.eig": unstructured}
DISTRIBUTED = {
    "ScaLAPACK": partial(real_distributed, pdsyevd),
    "ELPA, one stage": partial(with_elpa, 1),
    "ELPA, two stages": partial(with_elpa, 2),
}
