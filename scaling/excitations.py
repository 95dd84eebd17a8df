"""The excitations and the spectrum of `gallery.excitonic`, beside ELPA, ScaLAPACK and threaded LAPACK.

    python scaling/excitations.py [--parts all lowest spectrum flops] [--orders 4096] [--eig-orders 1024]

Every answer is checked. A time covers the energies, X and Y, from blocks in memory; ours also covers our
checks of the input and of the result. The solvers run in turn, and the table gives medians. A library that
cannot be loaded is left out. For Debian's ELPA, use Open MPI: set MPI4PY_LIBMPI and --mpirun.
"""

import statistics
import sys
import time
from typing import NamedTuple

import excitation_peers as peers
import jobs
import numpy as np
from excitation_peers import lapack  # noqa: F401  (part of this script's released names)

import distpolar
from distpolar.eigen.engines import choose_engine

DTYPES = ("float64", "complex128")
PARTS = ("all", "lowest", "spectrum", "flops")
WARM_UP_ORDER = 64
LARGEST_ERROR = 1e-10
LOWEST = 20

# Each of our variants, with its arguments. "divide-and-conquer" also gets a cut-off that forces one split.
OURS = {
    "distpolar": {"eigensolver": "builtin"},
    "distpolar, divide-and-conquer": {"eigensolver": "builtin"},
    "distpolar on ScaLAPACK": {"eigensolver": "scalapack"},
    "distpolar on ELPA": {"eigensolver": "elpa"},
    "distpolar on ELPA, by the sign function": {"eigensolver": "elpa", "solver": "sign"},
}


class Case(NamedTuple):
    job: str
    dtype: str
    order: int
    contenders: list[str]


def errors(a, b, energies, x, y):
    """The relative residual and the loss of normalization, on random combinations of the vectors."""
    g = np.random.default_rng(0).standard_normal((len(energies), 8))
    top, bottom, scaled = x @ g, y @ g, energies[:, None] * g
    residuals = a @ top + b @ bottom - x @ scaled, b.conj() @ top + a.conj() @ bottom + y @ scaled
    defect = x.conj().T @ top - y.conj().T @ bottom - g
    return {
        "residual": float(np.linalg.norm(residuals) / np.linalg.norm(scaled)),
        "orthogonality": float(np.linalg.norm(defect) / np.linalg.norm(g)),
    }


def our_excitations(name, a, b, count):
    cutoff = {"lapack_cutoff": max(1, 3 * a.shape[0] // 5)} if "divide" in name else {}
    found = distpolar.bse.solve(a, b, count=count, **OURS[name], **cutoff)
    return found.energies, found.x, found.y


def measure(name, job, n, dtype):
    """One timed solve, after a small one that loads the libraries."""
    grid = None if name in peers.THREADED else distpolar.Grid()
    is_complex, solver = dtype == "complex128", (peers.THREADED | peers.DISTRIBUTED).get(name)
    block_size = peers.block_size_for(name) // (1 + is_complex) if name in peers.DISTRIBUTED else None
    for order in (WARM_UP_ORDER * (grid.size if grid else 1), n):
        small = block_size and min(block_size, max(1, order // (2 * grid.size)))
        a, b, dipoles = distpolar.gallery.excitonic(order, dtype=dtype, grid=grid, block_size=small)
        count = min(LOWEST, order) if job == "lowest" else order
        if grid:
            grid.everyone.barrier()
        started = time.perf_counter()
        if job == "spectrum" and not solver:
            found = distpolar.bse.absorption(a, b, dipoles)
        else:
            found = solver(a, b, count) if solver else our_excitations(name, a, b, count)
        seconds = time.perf_counter() - started
    seconds = float(grid.everyone.max(seconds)) if grid else seconds
    if job == "spectrum" and not solver:
        curve = {name: np.asarray(value).tolist() for name, value in found._asdict().items()}
        return jobs.emit(grid.rank, {"seconds": seconds, "curve": curve})
    # Gather each answer, so that all go through the same check.
    (energies, x, y), blocks = peers.unpacked(found), [m.to_numpy() if grid else m for m in (a, b)]
    if not grid or grid.rank == 0:
        strengths = 2 / 3 * energies * (abs(dipoles.conj() @ x + dipoles @ y) ** 2).sum(axis=0)
        lines = {"energies": energies.tolist(), "strengths": strengths.tolist()}
        jobs.emit(0, {"seconds": seconds, **lines, **errors(*blocks, energies, x, y)})
    return None


def count_flops(n):
    grid = distpolar.Grid()
    a, b, _ = distpolar.gallery.excitonic(n, grid=grid)
    report = distpolar.bse.solve(a, b, eigensolver="builtin").report
    flops = sum(rank.flops for rank in report.ranks) / n**3
    fields = {name: getattr(report, name) for name in ("splits", "lapack_cutoff", "residual")}
    jobs.emit(grid.rank, {"job": "flops", "ranks": grid.size, "order": n, "flops": flops, **fields})


def find_libraries():
    grid = distpolar.Grid()
    for name, title in (("scalapack", "ScaLAPACK"), ("elpa", "ELPA")):
        try:
            choose_engine(name, None, WARM_UP_ORDER, np.dtype(float), grid)
        except distpolar.InputError as error:
            jobs.emit(grid.rank, {"missing": title, "reason": str(error)})


def work(task, *arguments):
    if task == "libraries":
        return find_libraries()
    if task == "flops":
        return count_flops(int(arguments[0]))
    name, n, dtype = arguments
    return measure(name, task, int(n), dtype)


def check(case, runs):
    """Compare every run with the first peer's, and record its `error`."""
    reference = dict(next(records[0] for name, records in runs.items() if name not in OURS))
    for name, records in runs.items():
        for run in records:
            if curve := run.pop("curve", None):
                lines = reference["energies"], reference["strengths"]
                exact = distpolar.bse.spectrum(*lines, curve["broadening"], at=curve["energies"]).absorption
                run["error"], limit = float(abs(curve["absorption"] - exact).max() / exact.max()), 1e-3
                run |= {"estimated_error": curve["error"], "steps": curve["steps"]}
            else:
                del run["strengths"]
                run["difference"] = float(
                    abs(np.divide(run.pop("energies"), reference["energies"]) - 1).max()
                )
                run["error"], limit = run["residual"], LARGEST_ERROR
            if not all(run.get(key, 0) <= limit for key in ("error", "orthogonality", "difference")):
                sys.exit(f"{name} gave a wrong answer on {case.dtype} blocks of order {case.order}: {run}")


def compare(options, case):
    """Time the contenders in turn, each run in an MPI job of its own. The last one is the threaded peer."""
    runs = {name: [] for name in case.contenders}
    for repeat in range(options.repeats):
        for name, records in runs.items():
            if name in OURS or case.order <= options.repeat_up_to or not repeat:
                ranks, threads = (1, options.ranks) if name in peers.THREADED else (options.ranks, None)
                task = case.job, name, case.order, case.dtype
                records += jobs.run_worker(options.mpirun, ranks, *task, threads=threads)
                print(f"{', '.join(map(str, task))}: {records[-1]['seconds']:.3g} s", file=sys.stderr)
    check(case, runs)
    peer = case.contenders[-1]
    described = {"job": case.job, "order": case.order, "dtype": case.dtype, "peer": peer}
    return described | {"ours": runs["distpolar"], "theirs": runs[peer], "contenders": runs}


def cases(options):
    def orders(dtype):
        return [4096 if dtype == "float64" else 2048] if options.orders is None else options.orders

    ours, threaded, elpa = list(OURS), "Cholesky, eigh", ["ELPA, one stage", "ELPA, two stages"]
    for dtype in options.dtypes if "all" in options.parts else ():
        others = [*ours[:4], "ScaLAPACK"] if dtype == "float64" else [ours[0], *ours[2:]]
        yield from (Case("all", dtype, n, [*others, *elpa, threaded]) for n in orders(dtype))
        yield from (Case("all", dtype, n, [ours[0], "scipy.linalg.eig"]) for n in options.eig_orders)
    for n in orders("float64") if "float64" in options.dtypes else ():
        if "lowest" in options.parts:
            yield from (Case("lowest", "float64", m, [ours[0], elpa[1], threaded]) for m in (n, 2 * n))
        if "spectrum" in options.parts:
            yield Case("spectrum", "float64", 2 * n, [ours[0], elpa[0], threaded])


def cells(row):
    """A line for each contender of one case."""
    runs = row["contenders"]
    times = {name: sorted(run["seconds"] for run in records) for name, records in runs.items()}
    best = min(statistics.median(seconds) for name, seconds in times.items() if name not in OURS)
    for name, seconds in times.items():
        median, error = statistics.median(seconds), max(run["error"] for run in runs[name])
        spread = f" ({seconds[0]:.3g} to {seconds[-1]:.3g})" if seconds[1:] else ", one run"
        yield (
            row["job"],
            row["dtype"],
            row["order"],
            name,
            f"{median:.3g}{spread}",
            f"{best / median:.2f}",
            f"{error:.0e}",
        )


def flop_table(options):
    n = max(options.orders or [4096])
    records = [jobs.run_worker(options.mpirun, ranks, "flops", n)[0] for ranks in options.flop_ranks]
    rows = [
        (r["ranks"], n, r["lapack_cutoff"], r["splits"], f"{r['flops']:.1f}", f"{r['residual']:.0e}")
        for r in records
    ]
    return records, jobs.table(("Ranks", "Order", "Cut-off", "Splits", "Flops / n³", "Residual"), rows)


def main():
    parser = jobs.parser_for(__doc__, out="excitations")
    parser.add_argument(
        "--parts", nargs="+", choices=PARTS, help="default: all of them, unless orders are given"
    )
    parser.add_argument(
        "--orders", type=int, nargs="*", help="default: 4096 for real blocks, 2048 for complex"
    )
    parser.add_argument("--eig-orders", type=int, nargs="*", default=[1024], help="beside eig")
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--ranks", type=int, default=2, help="the ranks, or the threads of LAPACK")
    parser.add_argument("--flop-ranks", type=int, nargs="+", default=[16, 64])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--repeat-up-to", type=int, default=4096, help="peers run once above this order")
    options = parser.parse_args()
    if options.worker is not None:
        return work(*options.worker)
    if min(options.ranks, options.repeats, *(options.orders or ()), *options.eig_orders) < 1:
        parser.error("orders, ranks and repeats must be positive")
    options.parts = options.parts or (PARTS if options.orders is None else ["all"])
    missing = jobs.run_worker(options.mpirun, 1, "libraries")
    for library in missing:
        print(f"leaving out {library['missing']}: {library['reason']}", file=sys.stderr)
    records, lines = [], []
    for case in cases(options):
        usable = [name for name in case.contenders if not any(one["missing"] in name for one in missing)]
        records.append(compare(options, case._replace(contenders=usable)))
        lines += cells(records[-1])
    header = "Job", "Blocks", "Order", "Contender", "Seconds", "Fastest peer / this", "Error"
    tables = [jobs.table(header, lines)] * bool(lines)
    if "flops" in options.parts:
        counted, table = flop_table(options)
        records, tables = records + counted, [*tables, table]
    return jobs.save(options.out, "excitations", records, "\n".join(tables))


if __name__ == "__main__":
    main()
