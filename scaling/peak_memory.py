"""Measure each method's peak resident memory per rank, in multiples of the matrix's local array.

    python scaling/peak_memory.py [--order 4096] [--ranks 4] [--runs definite:auto general:qr ...]

A run is KIND:METHOD, and computes W and S in a fresh job from a file, so the peak is that of the distpolar
command alone. KIND is definite, indefinite, general or blocks.
"""

import json
import sys
import tempfile
from pathlib import Path

import jobs

from distpolar.planning.memory import BASE_BYTES

KINDS = {"definite": "example3", "indefinite": "example1", "general": "general", "blocks": "excitonic"}
RUNS = [
    "blocks:auto",
    *(f"definite:{method}" for method in ("auto", "cholesky", "lagrangian", "zolotarev")),
    "indefinite:auto",
    *(f"general:{method}" for method in ("auto", "lu", "ldl", "ldliqr2", "hyperbolic-qr", "graph", "qr")),
]


def main() -> None:
    parser = jobs.parser_for(__doc__, out="memory")
    parser.add_argument("--order", type=int, default=4096)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--condition", type=float, default=1e2)
    parser.add_argument("--runs", nargs="+", default=RUNS)
    options = parser.parse_args()
    records, rows, local_bytes = [], [], 8 * options.order**2 / options.ranks
    options.out.mkdir(parents=True, exist_ok=True)

    def distpolar(*arguments: object) -> None:
        jobs.run_job(options.mpirun, options.ranks, ["-m", "distpolar", *arguments, "--quiet"])

    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        for run in options.runs:
            kind, method = run.split(":")
            matrix, report = Path(folder, f"{kind}.h5"), Path(folder, "report.json")
            if not matrix.exists():
                shape = ["--size", options.order, "--condition", options.condition, "--spacing", "geometric"]
                shape = ["--size", options.order // 2] if kind == "blocks" else shape
                distpolar("generate", KINDS[kind], *shape, "--out", matrix)
            distpolar("polar", matrix, "--method", method, "--report", report, "--overwrite")
            record = json.loads(report.read_text())
            peak = max(rank["peak_memory_bytes"] for rank in record["ranks"])
            flops = sum(rank["flops"] for rank in record["ranks"]) / options.order**3
            records.append({"kind": kind, **record})
            measured = (
                f"{peak / 1e6:.0f}",
                f"{(peak - BASE_BYTES) / local_bytes:.1f}",
                f"{record['seconds']:.3g}",
            )
            rows.append((kind, method, *measured, record["iterations"], f"{flops:.1f}"))
            print(*rows[-1], file=sys.stderr)
    header = ("Matrix", "Method", "Peak, MB", "Local arrays above 250 MB", "Seconds", "Steps", "Flops / n³")
    jobs.save(options.out, "memory", records, jobs.table(header, rows))


if __name__ == "__main__":
    main()
