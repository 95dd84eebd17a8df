"""Time `polar` by each ΣDWH step, in units of one threaded NumPy product of the same order in the same run.

    python scaling/steps.py [--order 3072] [--methods ldl ldliqr2 graph lagrangian auto]
    python scaling/steps.py --kind example1 --order 2048 --methods auto lagrangian

The matrix is the definite Example 3, or the indefinite Example 1, at κ = 1e5 with geometric spacing. Our
times include the estimates, S and the verification. The product runs on rank 0 before and after each solve,
while the other ranks sleep. The table gives medians.

Under Open MPI, pass --mpirun "mpirun --bind-to none".
"""

import statistics
import time

import jobs
import numpy as np
from threadpoolctl import threadpool_limits

import distpolar
from distpolar.runtime.scheduling import scheduled

METHODS = ["ldl", "ldliqr2", "graph", "lagrangian", "auto"]
KINDS = {"example1": distpolar.gallery.example1, "example3": distpolar.gallery.example3}


def product_seconds(grid, n, threads):
    seconds = 0.0
    if grid.rank == 0:
        x, y, out = (np.ones((n, n)) for _ in range(3))
        with threadpool_limits(threads, "blas"):
            started = time.perf_counter()
            np.matmul(x, y, out=out)
            seconds = time.perf_counter() - started
        # Idle BLAS threads spin for a moment before they give up their cores.
        time.sleep(0.2)
    jobs.sleep_until_all_arrive(grid)
    return seconds


def work(options):
    grid, n, cores = distpolar.Grid(), options.order, options.ranks * options.threads
    a, sigma = KINDS[options.kind](n, 1e5, spacing="geometric", grid=grid, block_size=options.block_size)
    before = product_seconds(grid, n, cores)
    for method in options.methods * options.repeats:
        with scheduled(look_ahead=options.look_ahead, workers=options.workers):
            report = distpolar.polar(a, sigma, method).report
        after = product_seconds(grid, n, cores)
        jobs.emit(grid.rank, report.as_dict() | {"product_seconds": (before + after) / 2})
        before = after


def cells(method, runs, n):
    def median(value):
        return statistics.median(map(value, runs))

    units = [run["seconds"] / run["product_seconds"] for run in runs]
    return (
        method,
        runs[0]["iterations"],
        f"{median(lambda run: sum(rank['flops'] for rank in run['ranks'])) / (2 * n**3):.1f}",
        f"{statistics.median(units):.1f} ({min(units):.1f} to {max(units):.1f})",
        f"{median(lambda run: run['seconds']):.3g}",
        f"{median(lambda run: run['residual']):.0e}",
    )


def main():
    parser = jobs.parser_for(__doc__, out="steps")
    parser.add_argument("--kind", choices=KINDS, default="example3")
    parser.add_argument("--order", type=int, default=3072)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--threads", type=int, default=1, help="of each rank")
    parser.add_argument("--repeats", type=int, default=3)
    for flag in ("--block-size", "--look-ahead", "--workers"):
        parser.add_argument(flag, type=int, help="as for distpolar")
    options = parser.parse_args()
    if options.worker is not None:
        return work(options)
    records = jobs.run_worker(options.mpirun, options.ranks)
    rows = [cells(m, [r for r in records if r["method"] == m], options.order) for m in options.methods]
    header = "Method", "Steps", "Flops alone", "Time (range)", "Seconds", "Residual"
    return jobs.save(options.out, "steps", records, jobs.table(header, rows))


if __name__ == "__main__":
    main()
