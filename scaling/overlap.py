"""How much of a slow link's time the look-ahead hides, and how much parallelism the task graphs have.

    python scaling/overlap.py [--parts link parallelism simulation] [--order 8192] [--ranks 2]

`link` is a SIMULATION of a slow network: after each real transfer, the thread that waits for it sleeps for as
long as its bytes would take. For each operation, the bandwidth is lowered until the transfers take about a
third of a run without look-ahead. The hidden part is 1 − (delay with look-ahead) / (delay without), where a
delay is the time on the slow link less the time on the real one. The four cases take turns; times are
medians.
The factorizations are of random symmetric matrices. The Gram product and the solves have half as many rows.

`parallelism` traces `sign --method ldliqr2` at a quarter of the order, with blocks of 128. For each rank it
divides the time in tasks by the summed critical paths of its graphs. Waiting for other ranks counts in
neither.

`simulation` compares real runs at half the order, on the real link and on one slowed to 100 MB/s, with the
replay of `distpolar study --simulate`. The replay gets the real link's latency and bandwidth as measured.
"""

import itertools
import json
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

import jobs
import numpy as np

import distpolar
from distpolar.kernels.noise import uniform
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.product import gram
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.redistribute import redistributed, workspace_copy
from distpolar.runtime.counters import traffic
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.timeline import recording_timeline
from distpolar.runtime.transfers import Transfer
from distpolar.studies.network import Network
from distpolar.studies.replay import replay

OPERATIONS = ["gram", "cholesky", "adjoint-solve", "solve", "ldl"]
SLOW_BANDWIDTH = 1e8


class SlowLink:
    """Makes every transfer of this process take `seconds_per_byte` longer for each byte that it received."""

    def __init__(self):
        self.seconds_per_byte = 0.0
        self._delayed_bytes = traffic.bytes_received
        advance = Transfer.advance

        def slow_advance(transfer, **how):
            next_stage = advance(transfer, **how)
            received = traffic.bytes_received - self._delayed_bytes
            self._delayed_bytes = traffic.bytes_received
            if received and self.seconds_per_byte:
                time.sleep(received * self.seconds_per_byte)
            return next_stage

        Transfer.advance = slow_advance


def work(options):
    grid, n, link = distpolar.Grid(), options.order, SlowLink()

    def symmetric(shift):
        def entries(i, j):
            return uniform(0, np.minimum(i, j), np.maximum(i, j)) - 0.5 + shift * (i == j)

        return distpolar.DistMatrix.from_function(entries, (n, n), grid)

    definite, indefinite = symmetric(n**0.5), symmetric(0)
    wide = redistributed(indefinite[: n // 2, :])
    factor = cholesky(workspace_copy(definite))
    operations = {
        "Gram product": (wide, gram),
        "Cholesky": (definite, cholesky),
        "Solve with Lᴴ": (wide, lambda x: solve_right(x, factor, lower=True, adjoint=True)),
        "Solve with L": (wide, lambda x: solve_right(x, factor, lower=True)),
        "LDLᴴ": (indefinite, factor_ldl),
    }

    def seconds(name, look_ahead, seconds_per_byte):
        given, operation = operations[name]
        matrix = workspace_copy(given)
        grid.everyone.barrier()
        link.seconds_per_byte, started = seconds_per_byte, time.perf_counter()
        with scheduled(look_ahead=look_ahead):
            operation(matrix)
        return float(grid.everyone.max(time.perf_counter() - started))

    for name in [name for k, name in enumerate(operations) if OPERATIONS[k] in options.operations]:
        before, fast = traffic.bytes_received, min(seconds(name, 0, 0) for _ in range(2))
        # Ranks wait for each other's transfers too. A very slow link shows by how much, well above the noise.
        slowness = 2 * fast / (float(grid.everyone.max(traffic.bytes_received - before)) / 2)
        slowness *= 0.5 * fast / max(seconds(name, 0, slowness) - fast, fast)
        for _, look_ahead, slow in itertools.product(range(options.repeats), (0, 1), (False, True)):
            record = {"operation": name, "look_ahead": look_ahead, "slow": slow, "bandwidth": 1 / slowness}
            jobs.emit(grid.rank, record | {"seconds": seconds(name, look_ahead, slow * slowness)})


def measured_network(team):
    def seconds(size, repeats):
        message, started = np.ones(size, np.uint8), time.perf_counter()
        for repeat in range(repeats):
            team.broadcast(message, repeat % team.size)
        return float(team.max(time.perf_counter() - started)) / repeats

    return Network(seconds(8, 2000), (1 << 22) / seconds(1 << 22, 100))


def compare_with_replay(options):
    grid, n, link = distpolar.Grid(), options.order // 2, SlowLink()
    team, example = grid.everyone, distpolar.gallery.example3(n, 1e2, spacing="geometric", grid=grid)
    smaller = distpolar.gallery.example3(n // 2, 1e2, spacing="geometric", grid=grid)
    a, b, _ = distpolar.gallery.excitonic(n, grid=grid)
    solves = {
        f"sign, order {n}": lambda: distpolar.sign(*example),
        f"sign by ldliqr2, order {n // 2}": lambda: distpolar.sign(*smaller, method="ldliqr2"),
        f"the lowest {n // 40 + 1}, order {n}": lambda: distpolar.bse.solve(
            a, b, count=n // 40 + 1, solver="lobpcg"
        ),
    }
    real = measured_network(team)
    for (name, solve), _ in itertools.product(solves.items(), range(options.repeats)):
        with recording_timeline() as timeline:
            solve()
        timelines = team.allgather(timeline.as_dict())
        for slowness in (0, 1 / SLOW_BANDWIDTH):
            network = real._replace(bandwidth=1 / (1 / real.bandwidth + slowness))
            record = {"job": name, "slow": bool(slowness), "simulated": replay(timelines, network).seconds}
            team.barrier()
            link.seconds_per_byte, started = slowness, time.perf_counter()
            solve()
            link.seconds_per_byte = 0
            jobs.emit(grid.rank, record | {"seconds": float(team.max(time.perf_counter() - started))})


def simulation(options):
    records, rows = jobs.run_worker(options.mpirun, options.ranks, "simulation", threads=1), []
    for job, slow in dict.fromkeys((record["job"], record["slow"]) for record in records):
        runs = [record for record in records if (record["job"], record["slow"]) == (job, slow)]
        real, simulated = (statistics.median(run[key] for run in runs) for key in ("seconds", "simulated"))
        rows.append(
            (
                job,
                "slowed" if slow else "real",
                f"{real:.3g}",
                f"{simulated:.3g}",
                f"{simulated / real - 1:+.0%}",
            )
        )
    header = "Job", "Link", "Seconds", "Simulated", "Error"
    jobs.save(options.out, "simulation", records, jobs.table(header, rows))


def link(options):
    records, rows = jobs.run_worker(options.mpirun, options.ranks, threads=1), []
    for name, group in itertools.groupby(records, lambda record: record["operation"]):
        runs = list(group)
        fast0, slow0, fast1, slow1 = times = [
            statistics.median(run["seconds"] for run in runs if (run["look_ahead"], run["slow"]) == case)
            for case in itertools.product((0, 1), (False, True))
        ]
        fractions = 1 - fast0 / slow0, 1 - (slow1 - fast1) / (slow0 - fast0)
        rate = f"{runs[0]['bandwidth'] / 1e6:.0f}"
        rows.append((name, rate, *(f"{t:.2f}" for t in times), *(f"{f:.0%}" for f in fractions)))
    cases = [f"{speed} link, look-ahead {ahead}" for ahead in (0, 1) for speed in ("Real", "Slow")]
    header = "Operation", "MB/s", *cases, "Transfers' part", "Hidden"
    jobs.save(
        options.out, "link", records, "Seconds. The slow link is simulated.\n\n" + jobs.table(header, rows)
    )


def work_and_critical_paths(events):
    """In microseconds, from the events of one rank, which are listed in the order in which they ended."""
    paths, longest = {}, Counter()
    for event in events:
        graph, key, after = (event["args"][name] for name in ("graph", "key", "after"))
        paths[graph, key] = event["dur"] + max((paths[graph, earlier] for earlier in after), default=0)
        longest[graph] = max(longest[graph], paths[graph, key])
    return {"graphs": len(longest), "work": sum(e["dur"] for e in events), "critical_paths": longest.total()}


def parallelism(options):
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        matrix, trace = Path(folder, "a.h5"), Path(folder, "trace.json")
        for command in (
            ("generate", "example3", "--size", options.order // 4, "--out", matrix),
            ("sign", matrix, "--method", "ldliqr2", "--block-size", 128, "--trace", trace),
        ):
            jobs.run_job(options.mpirun, options.ranks, ["-m", "distpolar", *command, "--quiet"])
        tasks = [event for event in json.loads(trace.read_text())["traceEvents"] if event["ph"] == "X"]
    records = [work_and_critical_paths(list(own)) for _, own in itertools.groupby(tasks, lambda e: e["pid"])]
    rows = [
        (
            rank,
            r["graphs"],
            f"{r['work'] / 1e6:.2f}",
            f"{r['critical_paths'] / 1e6:.2f}",
            f"{r['work'] / r['critical_paths']:.1f}",
        )
        for rank, r in enumerate(records)
    ]
    header = "Rank", "Graphs", "Work, s", "Critical paths, s", "Ratio"
    jobs.save(options.out, "parallelism", records, jobs.table(header, rows))


PARTS = {"link": link, "parallelism": parallelism, "simulation": simulation}


def main():
    parser = jobs.parser_for(__doc__, out="overlap")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=["link", "parallelism"])
    parser.add_argument("--operations", nargs="+", choices=OPERATIONS, default=OPERATIONS)
    parser.add_argument("--order", type=int, default=8192)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.ranks < 2:
        parser.error("transfers need at least 2 ranks")
    if options.worker is not None:
        with distpolar.Grid().threads():
            return compare_with_replay(options) if options.worker else work(options)
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        PARTS[part](options)
    return None


if __name__ == "__main__":
    main()
