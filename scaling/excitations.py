"""All excitations of `gallery.excitonic`: distpolar on RANKS ranks beside LAPACK on as many threads.

    python scaling/excitations.py --out excitations

starts its own MPI jobs, checks every answer, and writes excitations.md and excitations.json. A time covers
the energies, X and Y, from blocks in memory; ours also covers our checks of the input and of the result.
"""

import argparse
import json
import os
import platform
import shlex
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy
from scipy.linalg import cholesky, eig, get_blas_funcs, get_lapack_funcs, solve_triangular

import distpolar
from distpolar.bse.direct import lapack_eigenpairs

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
DTYPES = ("float64", "complex128")
PEERS = {"lapack": "Cholesky and `eigh`", "eig": "`scipy.linalg.eig` on H"}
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
    """With ΣH = LLᴴ, H is similar to LᴴΣL. That is formed by blocks, and only the positive half is lifted."""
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
    """Its `eigh` is the call that we finish blocks with: for complex data, twice as fast as SciPy's `evd`."""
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


def time_peer(solver, n, dtype, repeats):
    solver(*distpolar.gallery.excitonic(WARM_UP_ORDER, dtype=dtype)[:2])
    a, b, _ = distpolar.gallery.excitonic(n, dtype=dtype)
    runs = []
    for _ in range(repeats):
        started = time.perf_counter()
        found = solver(a, b)
        runs.append({"seconds": time.perf_counter() - started, **errors(a, b, *found)})
    return {"runs": runs, "energies": found[0].tolist()}


def time_ours(n, dtype, repeats):
    grid = distpolar.Grid()
    distpolar.bse.solve(*distpolar.gallery.excitonic(WARM_UP_ORDER, dtype=dtype, grid=grid)[:2])
    a, b, _ = distpolar.gallery.excitonic(n, dtype=dtype, grid=grid)
    runs = []
    for _ in range(repeats):
        grid.everyone.barrier()
        started = time.perf_counter()
        found = distpolar.bse.solve(a, b)
        seconds = float(grid.everyone.max(time.perf_counter() - started))
        # Gathered, so that our answer meets the very check that the peers' do.
        with grid.threads():
            checked = errors(
                a.to_numpy(), b.to_numpy(), found.energies, found.x.to_numpy(), found.y.to_numpy()
            )
        runs.append({"seconds": seconds, **checked, "report": found.report.as_dict()})
    return {"runs": runs, "energies": found.energies.tolist()} if grid.rank == 0 else None


def work(solver, n, dtype, repeats):
    if solver == "distpolar":
        result = time_ours(n, dtype, repeats)
    else:
        result = time_peer({"lapack": lapack, "eig": unstructured}[solver], n, dtype, repeats)
    if result is not None:
        print(json.dumps(result))


def measure(arguments, solver, n, dtype):
    """Run one solver in a job of its own, and return what it printed."""
    command = [sys.executable, __file__, "--repeats", str(arguments.repeats), "--work", solver, str(n), dtype]
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    if solver == "distpolar":
        command = [*shlex.split(arguments.mpirun), "-n", str(arguments.ranks), *command]
    else:
        environment |= dict.fromkeys(THREAD_VARIABLES, str(arguments.ranks))
    job = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, timeout=arguments.timeout
    )
    if job.returncode:
        sys.exit(f"{solver} failed on {dtype} blocks of order {n}")
    result = json.loads(job.stdout.splitlines()[-1])
    if not all(
        run[name] <= LARGEST_ERROR for run in result["runs"] for name in ("residual", "orthogonality")
    ):
        sys.exit(f"{solver} gave a wrong answer on {dtype} blocks of order {n}")
    result["seconds"] = statistics.median(run["seconds"] for run in result["runs"])
    print(f"{solver}, {dtype}, order {n}: {result['seconds']:.3g} s", file=sys.stderr)
    return result


def compare(arguments, peer, n, dtype):
    ours, theirs = (measure(arguments, solver, n, dtype) for solver in ("distpolar", peer))
    difference = float(np.abs(np.divide(ours.pop("energies"), theirs.pop("energies")) - 1).max())
    if not difference <= LARGEST_ERROR:
        sys.exit(
            f"our energies and those of {peer} differ by {difference:.1e} on {dtype} blocks of order {n}"
        )
    return {
        "peer": peer,
        "order": n,
        "dtype": dtype,
        "ours": ours,
        "theirs": theirs,
        "difference": difference,
    }


def table(rows, ranks):
    lines = [
        f"| Blocks | Order | Peer | distpolar, {ranks} ranks | Peer, {ranks} threads | Peer's time / ours "
        "| Our residual | Peer's residual | Energies differ by |",
        "|---|--:|---|--:|--:|--:|--:|--:|--:|",
    ]
    for row in rows:
        ours, theirs = row["ours"], row["theirs"]
        residuals = [f"{max(run['residual'] for run in side['runs']):.0e}" for side in (ours, theirs)]
        cells = [row["dtype"], str(row["order"]), PEERS[row["peer"]]]
        cells += [f"{ours['seconds']:.3g} s", f"{theirs['seconds']:.3g} s"]
        cells += [f"{theirs['seconds'] / ours['seconds']:.2f}", *residuals, f"{row['difference']:.0e}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def parse():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shlex.quote(shutil.which("mpirun", path=search) or "mpirun")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--orders", type=int, nargs="*", default=[2048], help="beside Cholesky and eigh")
    parser.add_argument("--eig-orders", type=int, nargs="*", default=[1024], help="beside eig")
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--ranks", type=int, default=2, help="our ranks, and the peers' threads")
    parser.add_argument("--repeats", type=int, default=3, help="the table gives the median of so many runs")
    parser.add_argument("--mpirun", default=launcher, help="the launcher, with its flags")
    parser.add_argument("--timeout", type=float, default=3600, help="seconds for each job")
    parser.add_argument("--out", metavar="STEM", help="write STEM.md and STEM.json")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if min(arguments.ranks, arguments.repeats, *arguments.orders, *arguments.eig_orders) < 1:
        parser.error("orders, ranks and repeats must be positive")
    if arguments.out and not Path(arguments.out).parent.is_dir():
        parser.error(f"the directory {Path(arguments.out).parent} does not exist")
    return arguments


def main():
    arguments = parse()
    if arguments.work:
        solver, n, dtype = arguments.work
        work(solver, int(n), dtype, arguments.repeats)
        return
    cases = [("lapack", n) for n in arguments.orders] + [("eig", n) for n in arguments.eig_orders]
    rows = [compare(arguments, peer, n, dtype) for peer, n in cases for dtype in arguments.dtypes]
    print(table(rows, arguments.ranks), end="")
    if arguments.out:
        versions = {module.__name__: module.__version__ for module in (distpolar, np, scipy)}
        setting = {"machine": platform.machine(), "cores": os.cpu_count(), "ranks": arguments.ranks}
        record = {"format_version": 1, "versions": versions, **setting, "rows": rows}
        Path(f"{arguments.out}.json").write_text(json.dumps(record, indent=1) + "\n")
        Path(f"{arguments.out}.md").write_text(table(rows, arguments.ranks))


if __name__ == "__main__":
    main()
