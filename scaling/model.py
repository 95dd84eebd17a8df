"""A latency–bandwidth–flop model of `sign`: checked on real runs, then projected.

    python scaling/model.py [--parts counters times simulations projection]

`counters` compares it with the flops, bytes and messages of real jobs, which may oversubscribe the cores.
`times` compares it with real times, on Example 3 and with this machine's measured rates. `simulations` does
the same with simulated times, on more ranks than cores. `projection` is only a prediction, for the cluster
that the flags describe.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jobs
import numpy as np

import distpolar
from distpolar.cli.commands.study.flags import DEFAULT_NETWORK
from distpolar.iteration.kinds import StepModel, step_model
from distpolar.iteration.problem import Properties
from distpolar.iteration.variants import first_variant
from distpolar.kernels.arrays import padded_zeros
from distpolar.kernels.blas import gemm
from distpolar.matrix.axis import default_block_size
from distpolar.runtime.grid import default_shape
from distpolar.runtime.timeline import recording_timeline
from distpolar.studies.network import Network
from distpolar.studies.replay import replay
from distpolar.studies.timing import TYPICAL_MACHINE, Machine, costs, scaled_machine, seconds

NETWORK = Network(*DEFAULT_NETWORK)


def _median_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


def calibrate(grid: distpolar.Grid) -> Machine:
    """All ranks measure at once. The product has the size of one tile's update."""
    a, c, small = np.ones((2048, 256), order="F"), padded_zeros((2048, 2048), float), np.zeros(1)
    other, tiles = c.copy(order="F"), [slice(start, start + 512) for start in range(0, 2048, 512)]

    def update() -> None:
        for i, j in itertools.product(tiles, tiles):
            gemm(1, a[i], a[j].T, 1, c[i, j])

    def one_way_seconds(array: Any) -> float:
        return (
            _median_seconds(lambda: [grid.everyone.broadcast(array, root % grid.size) for root in (0, 1)]) / 2
        )

    return Machine(
        rate=2 * 256 * c.size / _median_seconds(update),
        memory=c.nbytes / _median_seconds(lambda: np.copyto(other, c)),
        bandwidth=a.nbytes / one_way_seconds(a),
        latency=one_way_seconds(small),
    )


def work(n: int, block: int, repeats: int, method: str | None = None) -> None:
    """With a method, this times it on Example 3. Without, it counts `auto` on an excitonic Hamiltonian."""
    from distpolar.matrix.paired import Paired

    grid = distpolar.Grid()
    if method is None:
        h = Paired(*distpolar.gallery.excitonic(n // 2, grid=grid, block_size=block)[:2]).assembled()
        sigma = distpolar.signature(n // 2, n // 2)
    else:
        h, sigma = distpolar.gallery.example3(n, 1e5, spacing="geometric", grid=grid, block_size=block)
    for _ in range(repeats):
        _, report = distpolar.sign(h, sigma, method or "auto", return_report=True)
        # The machine's rates drift, so they are measured after each run.
        jobs.emit(grid.rank, report.as_dict() | ({"machine": calibrate(grid)} if method else {}))


def simulate(n: int, methods: list[str]) -> None:
    """Record each method on Example 3, and replay it. The other ranks sleep while the first one replays."""
    grid = distpolar.Grid()
    h, sigma = distpolar.gallery.example3(n, 1e5, spacing="geometric", grid=grid)
    for method in methods:
        with recording_timeline(shares_cores=grid.everyone.oversubscribed) as timeline:
            _, report = distpolar.sign(h, sigma, method, return_report=True)
        own_timeline = timeline.as_dict()
        jobs.sleep_until_all_arrive(grid)
        timelines = grid.comm.gather(own_timeline) if grid.size > 1 else [own_timeline]
        if grid.rank == 0:
            simulated = replay(timelines, NETWORK)._asdict()
            jobs.emit(grid.rank, report.as_dict() | {"simulated": simulated})
        jobs.sleep_until_all_arrive(grid)


def steps_of(record: dict[str, Any]) -> tuple[list[StepModel], bool]:
    definite = record["structure"] == "definite"
    return [step_model(step["kind"], definite, True) for step in record["steps"]], definite


def check_counters(options: argparse.Namespace) -> None:
    n, block, records, rows = options.counter_order, options.counter_block_size, [], []
    for ranks in options.counter_ranks:
        (record,) = jobs.run_worker(options.mpirun, ranks, n, block, 1, threads=1)
        model, usage = costs(n, ranks, block, *steps_of(record)), record["ranks"]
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
    for method, ranks in itertools.product(options.time_methods, options.time_ranks):
        block = default_block_size(n, default_shape(ranks))
        runs = jobs.run_worker(options.mpirun, ranks, n, block, 3, method, threads=1)
        record = sorted(runs, key=lambda run: run["seconds"])[1]
        record["machine"] = np.median([run["machine"] for run in runs], axis=0).tolist()
        predicted = seconds(n, ranks, block, *steps_of(record), Machine(*record["machine"]))
        records.append(record | {"model": predicted})
        total = sum(predicted.values())
        rows.append(
            (
                method,
                ranks,
                f"{record['seconds']:.2f}",
                f"{total:.2f}",
                f"{total / record['seconds'] - 1:+.0%}",
            )
        )
    header = "Method", "Ranks", "Measured seconds", "Predicted seconds", "Error"
    jobs.save(options.out, "times", records, jobs.table(header, rows))


def simulated_machine(record: dict[str, Any]) -> Machine:
    """A machine with the rate of BLAS in this simulation, and with its network."""
    mean_flops = statistics.mean(rank["flops"] for rank in record["ranks"])
    return scaled_machine(mean_flops / record["simulated"]["causes"]["BLAS"], NETWORK)


def check_simulations(options: argparse.Namespace) -> None:
    n = options.time_order
    records = []
    rows = []
    for ranks in options.simulated_ranks:
        for record in jobs.run_worker(options.mpirun, ranks, "simulation", threads=1):
            machine = simulated_machine(record)
            predicted = seconds(n, ranks, record["block_size"], *steps_of(record), machine)
            records.append(record | {"machine": machine, "model": predicted})
            total = sum(predicted.values())
            simulated = record["simulated"]["seconds"]
            error = total / simulated - 1
            rows.append((record["method"], ranks, f"{simulated:.2f}", f"{total:.2f}", f"{error:+.0%}"))
    header = "Method", "Ranks", "Simulated seconds", "Predicted seconds", "Error"
    jobs.save(options.out, "simulations", records, jobs.table(header, rows))


def project(options: argparse.Namespace) -> None:
    n, machine = options.order, Machine(options.rate, options.memory, options.bandwidth, options.latency)
    properties = Properties.SQUARE | Properties.PSEUDOSYMMETRIC | Properties.DEFINITE
    variant = first_variant(options.method, properties)
    steps, definite = options.steps * [step_model(variant.steps[0], variant.definite, True)], variant.definite
    records, rows = [], []
    for ranks in options.ranks:
        block = default_block_size(n, default_shape(ranks))
        model = costs(n, ranks, block, steps, definite)
        parts = seconds(n, ranks, block, steps, definite, machine)
        total = sum(parts.values())
        records.append({"ranks": ranks, "block_size": block, "predicted_seconds": parts})
        fractions = (f"{part / total:.0%}" for part in parts.values())
        rows.append(
            (ranks, block, f"{total:.0f}", f"{model.mean_flops / machine.rate / total:.0%}", *fractions)
        )
    header = ("Ranks", "Block", "Seconds", "Of the BLAS rate", "Products", "Panels", "Memory", "Network")
    job = f"order {n}, {options.steps} steps of {options.method}"
    title = f"A projection, not a measurement: {job}, {machine}\n\n"
    jobs.save(options.out, "projection", records, title + jobs.table(header, rows))


PARTS = {
    "counters": check_counters,
    "times": check_times,
    "simulations": check_simulations,
    "projection": project,
}


def main() -> None:
    parser = jobs.parser_for(__doc__, out="model")
    parser.add_argument(
        "--parts", nargs="+", choices=list(PARTS), default=["counters", "times", "projection"]
    )
    parser.add_argument("--counter-order", type=int, default=2048)
    parser.add_argument("--counter-block-size", type=int, default=64)
    parser.add_argument("--counter-ranks", type=int, nargs="+", default=[4, 16, 64])
    parser.add_argument("--time-order", type=int, default=4096)
    parser.add_argument("--time-ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--time-methods", nargs="+", default=["auto"])
    parser.add_argument("--simulated-ranks", type=int, nargs="+", default=[16, 64])
    parser.add_argument("--method", default="auto", help="of the projection, on a definite matrix")
    parser.add_argument("--order", type=int, default=100_000, help="the matrix order in the projection")
    parser.add_argument("--ranks", type=int, nargs="+", default=[64, 256, 1024, 4096])
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument(
        "--rate", type=float, default=TYPICAL_MACHINE.rate, help="flops per second of one rank"
    )
    parser.add_argument(
        "--memory", type=float, default=TYPICAL_MACHINE.memory, help="bytes per second that one rank copies"
    )
    parser.add_argument(
        "--bandwidth",
        type=float,
        default=TYPICAL_MACHINE.bandwidth,
        help="network bandwidth per rank, bytes/s",
    )
    parser.add_argument(
        "--latency", type=float, default=TYPICAL_MACHINE.latency, help="seconds, Python's overhead included"
    )
    options = parser.parse_args()
    if options.worker == ["simulation"]:
        return simulate(options.time_order, options.time_methods)
    if options.worker is not None:
        return work(*map(int, options.worker[:3]), *options.worker[3:])
    for part in options.parts:
        PARTS[part](options)
    return None


if __name__ == "__main__":
    main()
