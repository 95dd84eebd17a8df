"""A latency–bandwidth–flop model of `sign` on a definite matrix: checked on real runs, then projected.

    python scaling/model.py [--parts counters times projection]

`counters` compares it with the flops, bytes and messages of real jobs, which may oversubscribe the cores.
`times` compares it with real times, using this machine's measured rates. `projection` is only a prediction,
for the cluster that the flags describe.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jobs
import numpy as np

import distpolar
from distpolar.kernels.blas import gemm
from distpolar.matrix.axis import default_block_size
from distpolar.planning.timing import Machine, costs, seconds
from distpolar.runtime.grid import default_shape


def _median_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


def calibrate(grid: distpolar.Grid) -> Machine:
    a, c, small = np.ones((2048, 256), order="F"), np.ones((2048, 2048), order="F"), np.zeros(1)
    other = c.copy(order="F")

    def one_way_seconds(array: Any) -> float:
        return (
            _median_seconds(lambda: [grid.everyone.broadcast(array, root % grid.size) for root in (0, 1)]) / 2
        )

    return Machine(
        rate=2 * 256 * c.size / _median_seconds(lambda: gemm(1, a, a.T, 1, c)),
        memory=c.nbytes / _median_seconds(lambda: np.copyto(other, c)),
        bandwidth=a.nbytes / one_way_seconds(a),
        latency=one_way_seconds(small),
    )


def work(n: int, block: int, repeats: int) -> None:
    from distpolar.iteration.interface import decompose
    from distpolar.iteration.options import Options
    from distpolar.matrix.paired import Paired

    grid = distpolar.Grid()
    h = Paired(*distpolar.gallery.excitonic(n // 2, grid=grid, block_size=block)[:2]).assembled()
    sigma = distpolar.signature(n // 2, n // 2)
    reports = [decompose(h, sigma, Options(), sign_only=True).report for _ in range(repeats)]
    median = sorted(reports, key=lambda report: report.seconds)[repeats // 2]
    jobs.emit(grid.rank, median.as_dict() | ({"machine": calibrate(grid)} if repeats > 1 else {}))


def check_counters(options: argparse.Namespace) -> None:
    n, block, records, rows = options.counter_order, options.counter_block_size, [], []
    for ranks in options.counter_ranks:
        (record,) = jobs.run_worker(options.mpirun, ranks, n, block, 1, threads=1)
        model, usage = costs(n, ranks, block, record["iterations"]), record["ranks"]
        flops, received, messages = (
            max(r[name] for r in usage) for name in ("flops", "bytes_received", "messages")
        )
        balance = flops / statistics.mean(rank["flops"] for rank in usage)
        records.append(record | {"model": model._asdict()})
        rows.append(
            (
                ranks,
                f"{balance:.2f} ({model.flops / model.mean_flops:.2f})",
                f"{received / 1e6:.1f} ({model.bytes_received / 1e6:.1f})",
                f"{messages} ({model.messages:.0f})",
            )
        )
    header = ("Ranks", "Busiest / mean flops", "MB received", "Messages")
    jobs.save(
        options.out,
        "counters",
        records,
        "The busiest rank, measured (predicted):\n\n" + jobs.table(header, rows),
    )


def check_times(options: argparse.Namespace) -> None:
    n, records, rows = options.time_order, [], []
    for ranks in options.time_ranks:
        block = default_block_size(n, default_shape(ranks))
        (record,) = jobs.run_worker(options.mpirun, ranks, n, block, 3, threads=1)
        predicted = seconds(costs(n, ranks, block, record["iterations"]), ranks, Machine(*record["machine"]))
        records.append(record | {"model": predicted})
        rows.append((ranks, f"{record['seconds']:.2f}", f"{sum(predicted.values()):.2f}"))
    jobs.save(
        options.out, "times", records, jobs.table(("Ranks", "Measured seconds", "Predicted seconds"), rows)
    )


def project(options: argparse.Namespace) -> None:
    n, machine = options.order, Machine(options.rate, options.memory, options.bandwidth, options.latency)
    records, rows = [], []
    for ranks in options.ranks:
        block = default_block_size(n, default_shape(ranks))
        model = costs(n, ranks, block, options.steps)
        parts = seconds(model, ranks, machine)
        total = sum(parts.values())
        records.append({"ranks": ranks, "block_size": block, "predicted_seconds": parts})
        fractions = (f"{part / total:.0%}" for part in parts.values())
        rows.append(
            (ranks, block, f"{total:.0f}", f"{model.mean_flops / machine.rate / total:.0%}", *fractions)
        )
    header = ("Ranks", "Block", "Seconds", "Of the BLAS rate", "Products", "Panels", "Memory", "Network")
    title = f"A projection, not a measurement: order {n}, {options.steps} steps, {machine}\n\n"
    jobs.save(options.out, "projection", records, title + jobs.table(header, rows))


PARTS = {"counters": check_counters, "times": check_times, "projection": project}


def main() -> None:
    parser = jobs.parser_for(__doc__, out="model")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--counter-order", type=int, default=2048)
    parser.add_argument("--counter-block-size", type=int, default=64)
    parser.add_argument("--counter-ranks", type=int, nargs="+", default=[4, 16, 64])
    parser.add_argument("--time-order", type=int, default=4096)
    parser.add_argument("--time-ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--order", type=int, default=100_000, help="the matrix order in the projection")
    parser.add_argument("--ranks", type=int, nargs="+", default=[64, 256, 1024, 4096])
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--rate", type=float, default=30e9, help="flops per second of one rank")
    parser.add_argument("--memory", type=float, default=3e9, help="bytes per second that one rank copies")
    parser.add_argument("--bandwidth", type=float, default=0.4e9, help="network bandwidth per rank, bytes/s")
    parser.add_argument("--latency", type=float, default=20e-6, help="seconds, Python's overhead included")
    options = parser.parse_args()
    if options.worker is not None:
        return work(*map(int, options.worker))
    for part in options.parts:
        PARTS[part](options)
    return None


if __name__ == "__main__":
    main()
