"""All excitations of `gallery.excitonic`: distpolar on RANKS ranks beside LAPACK on as many threads.

    python scaling/excitations.py [--orders 2048] [--eig-orders 1024]

Every answer is checked. A time covers the energies, X and Y, from blocks in memory; ours also covers our
checks of the input and of the result. The solvers run in turn, and the table gives medians.
"""

import statistics
import sys
import time

import jobs
import numpy as np
from scipy.linalg import cholesky, eig, get_blas_funcs, get_lapack_funcs, solve_triangular

import distpolar
from distpolar.eigen.lapack import lapack_eigenpairs

DTYPES = ("float64", "complex128")
WARM_UP_ORDER = 64
LARGEST_ERROR = 1e-10


def real_lapack(a, b):
    """With A − B = LLᵀ, the eigenvalues of Lᵀ(A + B)L are the squared energies."""
    factor = cholesky(a - b, lower=True, overwrite_a=True, check_finite=False)
    reduced, _ = get_lapack_funcs("sygst", [a])(a + b, factor, itype=2, lower=True, overwrite_a=True)
    squares, z = lapack_eigenpairs(reduced, len(a))
    energies = np.sqrt(squares)
    total = get_blas_funcs("trmm", [a])(0.5, factor, z, lower=True)
    difference = solve_triangular(factor, z, trans="T", lower=True, overwrite_b=True, check_finite=False)
    total /= np.sqrt(energies)
    difference *= np.sqrt(energies) / 2
    return energies, total + difference, total - difference


def complex_lapack(a, b):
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
    v = trmm(1, factor, z[:, n:], lower=True, overwrite_b=True)
    v /= np.sqrt(values[n:])
    return values[n:], v[:n], -v[n:]


def lapack(a, b):
    """The peer calls the same LAPACK eigensolver that distpolar uses for its small diagonal blocks.

    For complex data, that is twice as fast as SciPy's `eigh` with the driver `evd`.
    """
    return (complex_lapack if a.dtype.kind == "c" else real_lapack)(a, b)


def unstructured(a, b):
    n = len(a)
    values, v = eig(np.block([[a, b], [-b.conj(), -a.conj()]]), overwrite_a=True, check_finite=False)
    positive = np.argsort(values.real)[n:]
    x, y = v[:n, positive], v[n:, positive]
    norms = np.sqrt((abs(x) ** 2 - abs(y) ** 2).sum(axis=0))
    return values[positive].real, x / norms, y / norms


def errors(a, b, energies, x, y):
    """The relative residual and the loss of normalization, on random combinations of the vectors."""
    g = np.random.default_rng(0).standard_normal((len(a), 8))
    top, bottom, scaled = x @ g, y @ g, energies[:, None] * g
    residuals = a @ top + b @ bottom - x @ scaled, b.conj() @ top + a.conj() @ bottom + y @ scaled
    defect = x.conj().T @ top - y.conj().T @ bottom - g
    return {
        "residual": float(np.linalg.norm(residuals) / np.linalg.norm(scaled)),
        "orthogonality": float(np.linalg.norm(defect) / np.linalg.norm(g)),
    }


PEERS = {"Cholesky, eigh": lapack, "scipy.linalg.eig": unstructured}


def ours(a, b):
    found = distpolar.bse.solve(a, b)
    return found.energies, found.x, found.y


def work(name, n, dtype):
    solver, grid = PEERS.get(name, ours), None if name in PEERS else distpolar.Grid()
    for order in (WARM_UP_ORDER, int(n)):
        a, b, _ = distpolar.gallery.excitonic(order, dtype=dtype, grid=grid)
        if grid:
            grid.everyone.barrier()
        started = time.perf_counter()
        found = a, b, *solver(a, b)
        seconds = time.perf_counter() - started
    if grid:
        # Gather our answer, so that it goes through the same check as the peers' answers.
        found = [x.to_numpy() if isinstance(x, distpolar.DistMatrix) else x for x in found]
        seconds = float(grid.everyone.max(seconds))
    if not grid or grid.rank == 0:
        jobs.emit(0, {"seconds": seconds, "energies": found[2].tolist(), **errors(*found)})


def compare(options, peer, n, dtype):
    """Time distpolar and one peer, each run in a separate MPI job, and check their answers."""
    runs = {"distpolar": [], peer: []}
    for _ in range(options.repeats):
        runs["distpolar"] += jobs.run_worker(options.mpirun, options.ranks, "distpolar", n, dtype)
        runs[peer] += jobs.run_worker(options.mpirun, 1, peer, n, dtype, threads=options.ranks)
    reference = runs[peer][0]["energies"]
    for name, records in runs.items():
        for run in records:
            run["difference"] = float(np.abs(np.divide(run.pop("energies"), reference) - 1).max())
            if not all(run[error] <= LARGEST_ERROR for error in ("residual", "orthogonality", "difference")):
                sys.exit(f"{name} gave a wrong answer on {dtype} blocks of order {n}: {run}")
    return {"peer": peer, "order": n, "dtype": dtype, "ours": runs["distpolar"], "theirs": runs[peer]}


def cells(row):
    sides = row["ours"], row["theirs"]
    mine, theirs = (statistics.median(run["seconds"] for run in side) for side in sides)
    residuals = (f"{max(run['residual'] for run in side):.0e}" for side in sides)
    times = f"{mine:.3g}", f"{theirs:.3g}", f"{theirs / mine:.2f}"
    return row["dtype"], row["order"], row["peer"], *times, *residuals


def main():
    parser = jobs.parser_for(__doc__, out="excitations")
    parser.add_argument("--orders", type=int, nargs="*", default=[2048], help="beside Cholesky and eigh")
    parser.add_argument("--eig-orders", type=int, nargs="*", default=[1024], help="beside eig")
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--ranks", type=int, default=2, help="our ranks, and the peers' threads")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.worker is not None:
        return work(*options.worker)
    if min(options.ranks, options.repeats, *options.orders, *options.eig_orders) < 1:
        parser.error("orders, ranks and repeats must be positive")
    cases = zip(PEERS, (options.orders, options.eig_orders), strict=True)
    rows = [compare(options, peer, n, dtype) for peer, ns in cases for n in ns for dtype in options.dtypes]
    header = "Blocks", "Order", "Peer", "Our seconds", "Peer's", "Time / ours", "Our residual", "Peer's"
    return jobs.save(options.out, "excitations", rows, jobs.table(header, map(cells, rows)))


if __name__ == "__main__":
    main()
