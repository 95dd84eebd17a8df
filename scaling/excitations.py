"""The excitations and the spectrum, beside SLEPc, ELPA, ScaLAPACK and threaded LAPACK.

    python scaling/excitations.py [--parts all lowest spectrum flops balance] [--orders 4096]
    python scaling/excitations.py --input FILE [B] [--counts 20 100]

The blocks are those of `gallery.excitonic`, or of any input of `distpolar bse`. Every answer is checked. A
time covers the energies, X and Y, from blocks in memory; ours also covers our checks of the input and of the
result. The solvers run in turn, and the table gives medians. A library that cannot be loaded is left out.
The environment of launch/conda.yml has them all. For Debian's ELPA, use Open MPI: set MPI4PY_LIBMPI and
--mpirun.
"""

import importlib.util
import os
import statistics
import sys
import time
import warnings
from typing import NamedTuple

import excitation_peers as peers
import jobs
import numpy as np
from excitation_peers import lapack  # noqa: F401  (part of this script's released names)

import distpolar
from distpolar.eigen.engines import require_library
from distpolar.matrix.redistribute import with_block_size

DTYPES = ("float64", "complex128")
SINGLE_DTYPES = ("float32", "complex64")
PARTS = ("all", "lowest", "spectrum", "flops", "balance")
WARM_UP_ORDER = 64
LARGEST_ERROR = 1e-10
LOWEST = 20
SLEPC, PRODUCT, HAYDOCK = "SLEPc", "one product A·B", "Haydock"
ELPA = ["ELPA, one stage", "ELPA, two stages"]

# Each of our variants, with its arguments. "divide-and-conquer" also gets a cut-off that forces one split.
OURS = {
    "distpolar": {"eigensolver": "builtin"},
    "distpolar, divide-and-conquer": {"eigensolver": "builtin"},
    "distpolar on ScaLAPACK": {"eigensolver": "scalapack"},
    "distpolar on ELPA": {"eigensolver": "elpa"},
    "distpolar on ELPA, by the sign function": {"eigensolver": "elpa", "solver": "sign"},
    "distpolar, by default": {},
}


class Case(NamedTuple):
    job: str
    dtype: str
    order: int
    contenders: list[str]
    pairs: int | None = None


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


def blocks_of(files, n, dtype, grid, block_size):
    """A, B and any dipoles: from the files if there are any, and else from the gallery."""
    if not files:
        return distpolar.gallery.excitonic(n, dtype=dtype, grid=grid, block_size=block_size)
    with warnings.catch_warnings(action="ignore", category=distpolar.InputWarning):
        a, b, dipoles = distpolar.bse.load(*files, grid=grid)[:3]
    b = 0 * a if b is None else b
    return *(with_block_size(x, block_size) if block_size else x for x in (a, b)), dipoles


def solver_for(name, job, a, b, dipoles, count, patience):
    """The function to time, and the one that turns its answer into arrays."""
    if name == PRODUCT:
        return lambda: a @ b, None
    if name == HAYDOCK:
        return lambda: peers.haydock(a, b, dipoles, count), None
    if name == SLEPC:
        slepc = peers.Slepc(a, b)
        return lambda: slepc.solve(count, patience), slepc.unpacked
    if solver := (peers.THREADED | peers.DISTRIBUTED).get(name):
        return lambda: solver(a, b, count), peers.unpacked
    if job == "spectrum":
        return lambda: distpolar.bse.absorption(a, b, dipoles), None
    return lambda: our_excitations(name, a, b, count), peers.unpacked


def is_threaded(name):
    return name in peers.THREADED or name in (PRODUCT, HAYDOCK)


def measure(name, job, n, dtype, count=LOWEST, files=(), patience=np.inf):
    """One timed solve, after a small one that loads the libraries."""
    grid = None if is_threaded(name) else distpolar.Grid()
    is_complex = np.dtype(dtype).kind == "c"
    block_size = peers.block_size_for(name) // (1 + is_complex) if name in peers.DISTRIBUTED else None
    for order, source in ((WARM_UP_ORDER * (grid.size if grid else 1), ()), (n, files)):
        small = block_size and min(block_size, max(1, order // (2 * grid.size)))
        a, b, dipoles = blocks_of(source, order, dtype, grid, small)
        pairs = (count if order == n else 2) if job == "lowest" or name == HAYDOCK else order
        solve, unpack = solver_for(name, job, a, b, dipoles, pairs, patience)
        if grid:
            grid.everyone.barrier()
        started = time.perf_counter()
        found = solve()
        seconds = time.perf_counter() - started
    rank, seconds = (grid.rank, float(grid.everyone.max(seconds))) if grid else (0, seconds)
    if found is None or name == PRODUCT:
        return jobs.emit(rank, {"seconds": seconds, "unfinished": found is None})
    if name == HAYDOCK:
        return jobs.emit(rank, found | {"seconds": seconds})
    if unpack is None:
        curve = {name: np.asarray(value).tolist() for name, value in found._asdict().items()}
        return jobs.emit(rank, {"seconds": seconds, "curve": curve})
    # Gather each answer, so that all go through the same check.
    (energies, x, y), blocks = unpack(found), [m.to_numpy() if grid else m for m in (a, b)]
    if rank == 0:
        dipoles = np.zeros((1, n)) if dipoles is None else dipoles
        strengths = 2 / 3 * energies * (abs(dipoles.conj() @ x + dipoles @ y) ** 2).sum(axis=0)
        lines = {"energies": energies.tolist(), "strengths": strengths.tolist()}
        jobs.emit(0, {"seconds": seconds, **lines, **errors(*blocks, energies, x, y)})
    return None


def count_flops(n):
    grid = distpolar.Grid()
    a, b, _ = distpolar.gallery.excitonic(n, grid=grid)
    report = distpolar.bse.solve(a, b, eigensolver="builtin", lapack_cutoff=min(512, n // 2)).report
    flops = sum(rank.flops for rank in report.ranks) / n**3
    fields = {name: getattr(report, name) for name in ("splits", "lapack_cutoff", "residual")}
    jobs.emit(grid.rank, {"job": "flops", "ranks": grid.size, "order": n, "flops": flops, **fields})


def count_balance(n, count):
    grid = distpolar.Grid()
    a, b, _ = distpolar.gallery.excitonic(n, dtype="complex128", grid=grid)
    report = distpolar.bse.solve(a, b, count=count, eigensolver="builtin").report
    flops = [rank.flops for rank in report.ranks]
    fields = {name: getattr(report, name) for name in ("solver", "count", "residual", "certificate")}
    shares = {"flops": sum(flops) / n**3, "busiest": max(flops) / statistics.mean(flops)}
    jobs.emit(grid.rank, {"job": "balance", "ranks": grid.size, "order": n, **shares, **fields})


def find_libraries():
    grid = distpolar.Grid()
    for name, title in (("scalapack", "ScaLAPACK"), ("elpa", "ELPA")):
        try:
            require_library(name, grid.everyone)
        except distpolar.InputError as error:
            jobs.emit(grid.rank, {"missing": title, "reason": str(error)})


def work(options, task, *arguments):
    if task == "libraries":
        if not importlib.util.find_spec("slepc4py"):
            jobs.emit(0, {"missing": SLEPC, "reason": "slepc4py is not installed"})
        return find_libraries()
    if task == "flops":
        return count_flops(int(arguments[0]))
    if task == "balance":
        return count_balance(*map(int, arguments))
    if task == "input":
        a = blocks_of(options.input, 0, None, distpolar.Grid(), None)[0]
        return jobs.emit(a.grid.rank, {"order": a.shape[0], "dtype": str(a.dtype)})
    name, n, dtype, count = arguments
    return measure(name, task, int(n), dtype, int(count), options.input, options.patience)


def curve_error(curve, lines, exact):
    values = distpolar.bse.spectrum(*lines, curve["broadening"], at=curve["energies"]).absorption
    return float(abs(values - exact).max() / exact.max())


def stop_haydock(run, curve, exact, goal):
    """Count only the fewest steps that reach our true error, which no real run could know."""
    coefficients, seconds = run.pop("coefficients"), run.pop("step_seconds")
    for steps in range(2, len(seconds) + 1, 2 * max(1, len(seconds) // 200)):
        if (error := curve_error(curve, peers.haydock_lines(coefficients[:steps]), exact)) <= goal:
            break
    run |= {"error": error, "steps": steps, "seconds": seconds[steps - 1]}


def check(case, runs):
    """Compare every run with the first peer's, or else with our first, and record its `error`."""
    answers = {name: records[0] for name, records in runs.items() if "energies" in records[0]}
    reference = dict(
        next((run for name, run in answers.items() if name not in OURS), None) or answers["distpolar"]
    )
    # The limits are for double precision.
    slack = (np.finfo(case.dtype).eps / np.finfo(float).eps) ** 0.8
    for name, records in runs.items():
        for run in records:
            limit = slack * (100 * peers.SLEPC_TOLERANCE if name == SLEPC else LARGEST_ERROR)
            if curve := run.pop("curve", None):
                lines = reference["energies"], reference["strengths"]
                exact = distpolar.bse.spectrum(*lines, curve["broadening"], at=curve["energies"]).absorption
                run["error"], limit = float(abs(curve["absorption"] - exact).max() / exact.max()), 1e-3
                run |= {"estimated_error": curve["error"], "steps": curve["steps"]}
                same_curve = curve, exact, run["error"]
            elif name == HAYDOCK:
                stop_haydock(run, *same_curve)
                limit = 1e-3
            elif "energies" in run:
                del run["strengths"]
                run["difference"] = float(
                    abs(np.divide(run.pop("energies"), reference["energies"]) - 1).max()
                )
                run["error"] = run["residual"]
            if not all(run.get(key, 0) <= limit for key in ("error", "orthogonality", "difference")):
                sys.exit(f"{name} gave a wrong answer on {case.dtype} blocks of order {case.order}: {run}")


def compare(options, case):
    """Time the contenders in turn, each run in an MPI job of its own. The last one is the main peer."""
    runs = {name: [] for name in case.contenders}
    for repeat in range(options.repeats):
        for name, records in runs.items():
            is_slow = case.order > options.repeat_up_to or any(run.get("unfinished") for run in records)
            if name in (*OURS, HAYDOCK) or not is_slow or not repeat:
                ranks = 1 if is_threaded(name) else options.ranks
                threads = options.ranks if is_threaded(name) else max(1, os.cpu_count() // ranks)
                count = runs["distpolar"][0]["curve"]["steps"] * 9 // 8 if name == HAYDOCK else case.pairs
                task = case.job, name, case.order, case.dtype, count or 0
                records += jobs.run_worker(options.mpirun, ranks, *task, threads=threads)
                print(f"{', '.join(map(str, task))}: {records[-1]['seconds']:.3g} s", file=sys.stderr)
    check(case, runs)
    peer = case.contenders[-1]
    described = {"job": case.job, "order": case.order, "dtype": case.dtype, "count": case.pairs, "peer": peer}
    return described | {"ours": runs["distpolar"], "theirs": runs[peer], "contenders": runs}


def peers_for_lowest(dtype):
    """For real blocks the dense solvers can stop at a few pairs. SLEPc's complex build would not be fair."""
    return [SLEPC] if np.dtype(dtype).kind == "c" else ["ELPA, two stages", "Cholesky, eigh"]


def cases_of_input(options):
    (found,) = jobs.run_worker(options.mpirun, options.ranks, "input")
    n, dtype = found["order"], found["dtype"]
    for count in options.counts if "lowest" in options.parts else ():
        yield Case("lowest", dtype, n, ["distpolar", *peers_for_lowest(dtype)], min(count, n))
    if "all" in options.parts:
        dense = ["Cholesky, eigh"] if np.dtype(dtype).kind == "f" else []
        yield Case("all", dtype, n, ["distpolar", "distpolar on ELPA", *ELPA, *dense])


def cases(options):
    def orders(default):
        return [default] if options.orders is None else options.orders

    ours, threaded, elpa = list(OURS), "Cholesky, eigh", ELPA
    for dtype in options.dtypes if "all" in options.parts else ():
        is_real = np.dtype(dtype).kind == "f"
        others = [*ours[:4], "ScaLAPACK"] if is_real else [ours[0], *ours[2:5]]
        if dtype in SINGLE_DTYPES:
            others.append("distpolar, by default")
        sizes = orders(4096 if is_real else 2048)
        yield from (Case("all", dtype, n, [*others, *elpa, threaded]) for n in sizes)
        yield from (Case("all", dtype, n, [ours[0], "scipy.linalg.eig"]) for n in options.eig_orders)
    for dtype in options.dtypes if "lowest" in options.parts else ():
        for n in orders(4096):
            contenders = [ours[0], PRODUCT, *peers_for_lowest(dtype)]
            yield from (Case("lowest", dtype, n, contenders, min(count, n)) for count in options.counts)
            # For complex blocks, twice the order only shows how our own time grows.
            larger = [ours[0]] if np.dtype(dtype).kind == "c" else [ours[0], *peers_for_lowest(dtype)]
            yield Case("lowest", dtype, 2 * n, larger, min(options.counts[0], n))
    for dtype in options.dtypes if "spectrum" in options.parts else ():
        factor, dense = (2, [elpa[0], threaded]) if np.dtype(dtype).kind == "f" else (1, [threaded])
        yield from (Case("spectrum", dtype, factor * n, [ours[0], HAYDOCK, *dense]) for n in orders(4096))


def cells(row):
    """A line for each contender of one case."""
    runs = row["contenders"]
    times = {name: sorted(run["seconds"] for run in records) for name, records in runs.items()}
    unfinished = {name for name, records in runs.items() if records[0].get("unfinished")}
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    best = min((name for name in runs if name not in (*OURS, PRODUCT)), key=medians.get, default=None)
    for name, seconds in times.items():
        spread = f" ({seconds[0]:.3g} to {seconds[-1]:.3g})" if seconds[1:] else ", one run"
        ratio = f"{medians[best] / medians[name]:.2f}" if best and name not in (*unfinished, PRODUCT) else ""
        yield (
            f"lowest {row['count']}" if row["count"] else row["job"],
            row["dtype"],
            row["order"],
            name,
            f"stopped after {medians[name]:.3g}" if name in unfinished else f"{medians[name]:.3g}{spread}",
            f"over {ratio}" if ratio and best in unfinished else ratio,
            f"{max(run['error'] for run in runs[name]):.0e}" if "error" in runs[name][0] else "",
        )


def flop_table(options):
    n = max(options.orders or [4096])
    records = [jobs.run_worker(options.mpirun, ranks, "flops", n)[0] for ranks in options.flop_ranks]
    rows = [
        (r["ranks"], n, r["lapack_cutoff"], r["splits"], f"{r['flops']:.1f}", f"{r['residual']:.0e}")
        for r in records
    ]
    return records, jobs.table(("Ranks", "Order", "Cut-off", "Splits", "Flops / n³", "Residual"), rows)


def balance_table(options):
    """The lowest tenth of the complex pairs, on more ranks than cores."""
    n = max(options.orders or [4096])
    count = max(1, 100 * n // 1024)
    records = [jobs.run_worker(options.mpirun, ranks, "balance", n, count)[0] for ranks in options.flop_ranks]
    rows = [
        (
            r["ranks"],
            n,
            count,
            r["solver"],
            f"{r['flops']:.0f}",
            f"{r['busiest']:.2f}",
            f"{r['residual']:.0e}",
        )
        for r in records
    ]
    header = "Ranks", "Order", "Pairs", "Solver", "Flops / n³", "Busiest / mean flops", "Residual"
    return records, jobs.table(header, rows)


def main():
    parser = jobs.parser_for(__doc__, out="excitations")
    parser.add_argument(
        "--parts", nargs="+", choices=PARTS, help="default: all of them, unless orders are given"
    )
    parser.add_argument("--orders", type=int, nargs="*", help="default: 4096, and 2048 for all complex pairs")
    parser.add_argument("--eig-orders", type=int, nargs="*", default=[1024], help="beside eig")
    parser.add_argument("--input", nargs="+", metavar="FILE", help="an input of bse, in place of the gallery")
    parser.add_argument("--counts", type=int, nargs="+", default=[LOWEST, 100], help="of the lowest pairs")
    parser.add_argument(
        "--patience", type=float, default=120, help="the seconds after which SLEPc is stopped"
    )
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES + SINGLE_DTYPES, default=DTYPES)
    parser.add_argument("--without", nargs="+", default=[], metavar="NAME", help="contenders to leave out")
    parser.add_argument("--ranks", type=int, default=2, help="the ranks, or the threads of LAPACK")
    parser.add_argument("--flop-ranks", type=int, nargs="+", default=[16, 64])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--repeat-up-to", type=int, default=4096, help="peers run once above this order")
    options = parser.parse_args()
    if options.worker is not None:
        return work(options, *options.worker)
    if min(options.ranks, options.repeats, *(options.orders or ()), *options.eig_orders, *options.counts) < 1:
        parser.error("orders, counts, ranks and repeats must be positive")
    if "distpolar" in options.without:
        parser.error("the others are compared with the contender distpolar, so it cannot be left out")
    options.parts = options.parts or (PARTS if options.orders is None else ["all"])
    missing = jobs.run_worker(options.mpirun, 1, "libraries")
    for library in missing:
        print(f"leaving out {library['missing']}: {library['reason']}", file=sys.stderr)
    records, lines = [], []
    for case in (cases_of_input if options.input else cases)(options):
        usable = [name for name in case.contenders if not any(one["missing"] in name for one in missing)]
        usable = [name for name in usable if name not in options.without]
        records.append(compare(options, case._replace(contenders=usable)))
        lines += cells(records[-1])
    header = "Job", "Blocks", "Order", "Contender", "Seconds", "Fastest peer / this", "Error"
    tables = [jobs.table(header, lines)] if lines else []
    for part, count in (("flops", flop_table), ("balance", balance_table)):
        if part in options.parts and not options.input:
            counted, table = count(options)
            records, tables = records + counted, [*tables, table]
    return jobs.save(options.out, "excitations", records, "\n".join(tables))


if __name__ == "__main__":
    main()
