"""Measure the peak resident memory of a rank, beside the plan that --dry-run prints.

    python scaling/peak_memory.py [--order 4096] [--ranks 4] [--dtypes float64] [--runs definite:auto ...]

A run is KIND:METHOD for `polar`, or KIND:COMMAND with any flags, as in "blocks:bse --count 20". KIND is
definite, indefinite, general or blocks, which have half the order. Each run is a fresh job that reads a file
and writes its result. `verify` checks the last result of its kind. "Arrays" counts only what NumPy allocates,
in copies of the rank's local array.
"""

import itertools
import json
import sys
import tempfile
import tracemalloc
from pathlib import Path
from unittest import mock

import jobs

import distpolar
from distpolar.choices import METHODS
from distpolar.cli.main import main as run_command
from distpolar.planning.memory import BASE_BYTES
from distpolar.planning.plan import Plan
from distpolar.runtime.counters import peak_memory_bytes

KINDS = {"definite": "example3", "indefinite": "example1", "general": "general", "blocks": "excitonic"}
RUNS = [
    "blocks:auto",
    *(f"definite:{method}" for method in ("auto", "cholesky", "lagrangian", "zolotarev")),
    "indefinite:auto",
    *(f"general:{method}" for method in ("auto", "lu", "ldl", "ldliqr2", "hyperbolic-qr", "graph", "qr")),
    *(f"blocks:bse {flags}" for flags in ("--count 20", "--eigensolver builtin", "--lapack-cutoff 512")),
    "blocks:spectrum",
]


def planned_copies(plan: Plan, report: dict) -> float:
    """Those of the case that the run turned out to be."""
    taken = (
        case
        for case in plan.cases
        if case.structure == report.get("structure") and report.get("solver") in (None, case.solver)
    )
    case = next(taken)
    return max(case.copies, case.most_copies)


def work(report_path: str, command: str) -> None:
    tracemalloc.start()
    with mock.patch.object(Plan, "require", autospec=True, side_effect=Plan.require) as require:
        if status := run_command(json.loads(command)):
            sys.exit(status)
    plan, team = require.call_args.args[0], distpolar.Grid().everyone
    resident, arrays = team.max([peak_memory_bytes(), tracemalloc.get_traced_memory()[1]]).tolist()
    report = json.loads(Path(report_path).read_text()) if Path(report_path).exists() else {}
    copies, local = planned_copies(plan, report), plan.array_bytes(1) - plan.array_bytes(0)
    sizes = {"peak": resident, "planned": BASE_BYTES + plan.array_bytes(copies)}
    jobs.emit(team.rank, report | sizes | {"arrays": arrays / local, "planned_copies": copies})


def command_for(words: list[str], matrix: Path, report: Path) -> list[str]:
    result = f"{matrix}.result.h5"
    if words[0] == "verify":
        return [*words, result]
    command, *flags = ["polar", "--method", *words] if words[0] in METHODS else words
    out = f"{matrix}.csv" if command == "spectrum" else result
    reporting = [] if command == "convert" else ["--report", str(report)]
    return [command, str(matrix), *flags, *reporting, "--out", out, "--overwrite"]


def main() -> None:
    parser = jobs.parser_for(__doc__, out="memory")
    parser.add_argument("--order", type=int, default=4096)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--condition", type=float, default=1e2)
    parser.add_argument("--dtypes", nargs="+", default=["float64"])
    parser.add_argument("--runs", nargs="+", default=RUNS)
    options, records, rows = parser.parse_args(), [], []
    if options.worker is not None:
        return work(*options.worker)
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        for dtype, run in itertools.product(options.dtypes, options.runs):
            kind, words = run.split(":")
            matrix, report = Path(folder, f"{kind}-{dtype}.h5"), Path(folder, "report.json")
            if not matrix.exists():
                shape = ["--size", options.order, "--condition", options.condition, "--spacing", "geometric"]
                shape = ["--size", options.order // 2] if kind == "blocks" else shape
                generate = "generate", KINDS[kind], *shape, "--dtype", dtype, "--out", matrix, "--quiet"
                jobs.run_job(options.mpirun, options.ranks, ["-m", "distpolar", *generate])
            report.unlink(missing_ok=True)
            command = json.dumps([*command_for(words.split(), matrix, report), "--quiet"])
            (record,) = jobs.run_worker(options.mpirun, options.ranks, report, command)
            records.append({"kind": kind, "run": words, **record})
            sizes = (f"{record[key] / 1e6:.0f}" for key in ("peak", "planned"))
            copies = f"{record['arrays']:.2f} ({record['planned_copies']:.2f})"
            rows.append((kind, words, dtype, *sizes, f"{record['planned'] / record['peak']:.2f}", copies))
            print(*rows[-1], file=sys.stderr)
    header = "Matrix", "Run", "Type", "Peak, MB", "Plan, MB", "Plan / peak", "Arrays (planned)"
    return jobs.save(options.out, "memory", records, jobs.table(header, rows))


if __name__ == "__main__":
    main()
