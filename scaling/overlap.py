"""How much of a slow link's time the look-ahead hides, and how much parallelism the task graphs have.

    python scaling/overlap.py [--parts link parallelism] [--order 4096] [--ranks 2]

`link` is a SIMULATION of a slow network: after each real transfer, the thread that waits for it sleeps for as
long as its bytes would take. For each operation, the bandwidth is lowered until the transfers take about a
third of a run without look-ahead. The hidden part is 1 − (delay with look-ahead) / (delay without), where a
delay is the time on the slow link less the time on the real one. The four cases take turns; times are
medians.

`parallelism` traces `sign --method ldliqr2` at half the order, with blocks of 128. For each rank it divides
the time in tasks by the summed critical paths of its graphs. Waiting for other ranks counts in neither.
"""

import itertools
import json
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

import jobs

import distpolar
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.product import gram
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import workspace_copy
from distpolar.runtime.counters import traffic
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.transfers import Transfer


class SlowLink:
    """Makes every transfer of this process take `seconds_per_byte` longer for each byte that it received."""

    def __init__(self):
        self.seconds_per_byte, self._delayed_bytes, wait = 0.0, traffic.bytes_received, Transfer.wait

        def slow_wait(transfer):
            wait(transfer)
            received, self._delayed_bytes = (
                traffic.bytes_received - self._delayed_bytes,
                traffic.bytes_received,
            )
            if received and self.seconds_per_byte:
                time.sleep(received * self.seconds_per_byte)

        Transfer.wait = slow_wait


def work(options):
    grid, n, link = distpolar.Grid(), options.order, SlowLink()
    definite, indefinite = (
        scale(*example(n, 1e2, grid=grid))
        for example in (distpolar.gallery.example3, distpolar.gallery.example1)
    )
    factor = cholesky(workspace_copy(definite))
    operations = {
        "Gram product": (definite, gram),
        "Cholesky": (definite, cholesky),
        "Solve with Lᴴ": (definite, lambda x: solve_right(x, factor, lower=True, adjoint=True)),
        "Solve with L": (definite, lambda x: solve_right(x, factor, lower=True)),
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

    for name in operations:
        before, fast = traffic.bytes_received, statistics.median(seconds(name, 0, 0) for _ in range(3))
        slowness = 0.5 * fast / (float(grid.everyone.max(traffic.bytes_received - before)) / 3)
        # Ranks wait for each other's transfers too, so the first guess is corrected by its effect.
        delay = statistics.median(seconds(name, 0, slowness) for _ in range(3)) - fast
        slowness *= 0.5 * fast / max(delay, 0.1 * fast)
        for _, look_ahead, slow in itertools.product(range(options.repeats), (0, 1), (False, True)):
            record = {"operation": name, "look_ahead": look_ahead, "slow": slow, "bandwidth": 1 / slowness}
            jobs.emit(grid.rank, record | {"seconds": seconds(name, look_ahead, slow * slowness)})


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
            ("generate", "example3", "--size", options.order // 2, "--out", matrix),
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


PARTS = {"link": link, "parallelism": parallelism}


def main():
    parser = jobs.parser_for(__doc__, out="overlap")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--order", type=int, default=4096)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if options.ranks < 2:
        parser.error("transfers need at least 2 ranks")
    if options.worker is not None:
        with distpolar.Grid().threads():
            return work(options)
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        PARTS[part](options)
    return None


if __name__ == "__main__":
    main()
