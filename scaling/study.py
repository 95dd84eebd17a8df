"""Run a strong- or weak-scaling study, keep each run's report, and plot it.

    python scaling/study.py --ranks 1 2 4 --sizes 2048 --methods auto cholesky
    python scaling/study.py --ranks 64 256 --sizes 20000 --submit "sbatch -n {ranks}" --mpirun srun

Runs that have a report are not repeated, so the same command finishes an interrupted study. With --submit it
hands each missing point to the batch system; when those jobs are done, run it again to get the plot. In a
weak-scaling study the sizes are those for the fewest ranks, and grow so that the flops per rank stay fixed.
"""

import argparse
import json
import shlex
import statistics
import subprocess
import sys
from itertools import groupby, product
from pathlib import Path
from typing import Any, NamedTuple

import jobs

ACTIVITIES = ("computing", "communicating", "waiting")


class Point(NamedTuple):
    method: str
    base_size: int
    ranks: int
    size: int


def points_of(options: argparse.Namespace) -> list[Point]:
    def size(base: int, ranks: int) -> int:
        return 2 * round(base * (ranks / min(options.ranks)) ** (1 / 3) / 2) if options.weak else base

    choices = product(options.methods, options.sizes, sorted(set(options.ranks)))
    return [Point(method, base, ranks, size(base, ranks)) for method, base, ranks in choices]


def _stem(point: Point, options: argparse.Namespace) -> Path:
    return options.out.resolve() / f"{options.kind}-{point.method}-n{point.size}-p{point.ranks}"


def _reports(point: Point, options: argparse.Namespace) -> list[Path]:
    return [Path(f"{_stem(point, options)}-r{repeat}.json") for repeat in range(options.repeats)]


def _script(point: Point, options: argparse.Namespace) -> str:
    """Each point generates its own matrix, so that batch jobs do not depend on each other."""
    matrix = shlex.quote(f"{_stem(point, options)}.h5")
    launch = f"{options.mpirun} -n {point.ranks} {shlex.quote(sys.executable)} -m distpolar"
    generate = f"{launch} generate {options.kind} --size {point.size} {options.generate}"
    lines = [
        "#!/bin/sh",
        "set -e",
        f"trap {shlex.quote(f'rm -f {matrix}')} EXIT",
        f"export {' '.join(f'{name}={options.threads}' for name in jobs.THREAD_VARIABLES)}",
        f"{generate} --out {matrix} --overwrite --quiet",
    ]
    solve = f"{launch} {options.command} {matrix} --method {point.method} {options.solve} --quiet --report"
    lines += [f"{solve} {shlex.quote(str(path))}" for path in _reports(point, options) if not path.exists()]
    return "\n".join(lines) + "\n"


def run(point: Point, options: argparse.Namespace) -> None:
    script = Path(f"{_stem(point, options)}.sh")
    if options.submit and script.exists():
        print(f"{script.name} was submitted before; delete it to submit it again", file=sys.stderr)
        return
    script.write_text(_script(point, options))
    script.chmod(0o755)
    command = shlex.split(options.submit.format(ranks=point.ranks)) if options.submit else []
    print(f"{'submitting' if command else 'running'} {script.name}", file=sys.stderr)
    if subprocess.run([*command, str(script)], stdin=subprocess.DEVNULL).returncode:
        script.unlink()
        print(f"{script.name} failed; the study goes on without it", file=sys.stderr)


def _require_same_study(options: argparse.Namespace) -> None:
    """Reports are reused by name, so settings that are not in their names must not change."""
    path = options.out / "settings.json"
    settings = {name: getattr(options, name) for name in ("command", "generate", "solve", "threads")}
    if path.exists() and json.loads(path.read_text()) != settings:
        sys.exit(f"{options.out} holds a study with other settings; choose another --out")
    path.write_text(json.dumps(settings))


def summarized(points: list[Point], options: argparse.Namespace) -> list[dict[str, Any]]:
    """Speed-up and efficiency refer to the fewest ranks, and are left out where ranks outnumber cores."""
    rows = []
    for _, series in groupby(points, lambda point: point[:2]):
        base = None
        for point in series:
            reports = [json.loads(path.read_text()) for path in _reports(point, options) if path.exists()]
            if not reports:
                continue
            report = sorted(reports, key=lambda report: report["seconds"])[len(reports) // 2]
            row = point._asdict() | {"seconds": report["seconds"], "speed_up": None, "efficiency": None}
            row["oversubscribed"] = any(report["oversubscribed"] for report in reports)
            row |= {
                name: statistics.mean(r[f"{name}_seconds"] for r in report["ranks"]) for name in ACTIVITIES
            }
            if not row["oversubscribed"]:
                base = base or row
                row["speed_up"] = base["seconds"] / row["seconds"] * (point.size / base["size"]) ** 3
                row["efficiency"] = row["speed_up"] * base["ranks"] / point.ranks
            rows.append(row)
    return rows


def plot(rows: list[dict[str, Any]], options: argparse.Namespace) -> None:
    figure, panels = jobs.pyplot().subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    curves, split = dict(zip(("seconds", "speed_up", "efficiency"), panels.flat, strict=False)), panels[1, 1]
    for index, (name, group) in enumerate(groupby(rows, lambda row: f"{row['method']}, {row['base_size']}")):
        series, color = list(group), f"C{index}"
        for quantity, panel in curves.items():
            fair = [(row["ranks"], row[quantity]) for row in series if not row["oversubscribed"]]
            panel.plot([x for x, _ in fair], [y for _, y in fair], "o-", color=color, label=name)
        if oversubscribed := [(row["ranks"], row["seconds"]) for row in series if row["oversubscribed"]]:
            curves["seconds"].plot(
                *zip(*oversubscribed, strict=True), "x", color=color, label=f"{name}, oversubscribed"
            )
    for quantity, panel in curves.items():
        panel.set_xscale("log", base=2)
        panel.set_xticks(options.ranks, map(str, options.ranks))
        panel.set(xlabel="ranks", ylabel=quantity.replace("_", "-"), ylim=(0, None))
    curves["seconds"].legend()
    labels = [f"{r['method']}, {r['size']}, {r['ranks']} ranks{' *' * r['oversubscribed']}" for r in rows]
    left = [0.0] * len(rows)
    for name in ACTIVITIES:
        widths = [row[name] / sum(row[activity] for activity in ACTIVITIES) for row in rows]
        split.barh(range(len(rows)), widths, left=left, label=name, tick_label=labels)
        left = [x + width for x, width in zip(left, widths, strict=True)]
    split.set(xlabel="fraction of the time (* oversubscribed)", xlim=(0, 1))
    split.legend(loc="lower left")
    figure.suptitle(f"{'Weak' if options.weak else 'Strong'} scaling of {options.command} on {options.kind}")
    figure.savefig(options.out / "study.png", dpi=100)


def main() -> None:
    parser = jobs.parser_for(__doc__, out="study")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1024], help="as for distpolar generate")
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--weak", action="store_true")
    parser.add_argument("--kind", default="excitonic", help="the gallery matrix")
    parser.add_argument("--command", choices=["sign", "polar", "bse"], default="sign")
    parser.add_argument(
        "--generate", default="", help='flags for generate, as in --generate="--dtype complex128"'
    )
    parser.add_argument(
        "--solve", default="", help='flags for the command, as in --solve="--pivoting partial"'
    )
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads per rank")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--submit", metavar="COMMAND", help="submits each run's script; {ranks} is filled in")
    options = parser.parse_args()
    if min(*options.ranks, *options.sizes, options.threads, options.repeats) < 1:
        parser.error("ranks, sizes, threads and repeats must be positive")
    jobs.pyplot()
    options.out.mkdir(parents=True, exist_ok=True)
    _require_same_study(options)
    points = points_of(options)
    for point in points:
        if not all(path.exists() for path in _reports(point, options)):
            run(point, options)
    rows = summarized(points, options)
    if rows:
        cells = [
            (row["method"], row["size"], row["ranks"], f"{row['seconds']:.3g}")
            + (
                ("oversubscribed", "")
                if row["oversubscribed"]
                else (f"{row['speed_up']:.2f}", f"{row['efficiency']:.0%}")
            )
            for row in rows
        ]
        header = ("Method", "Size", "Ranks", "Seconds", "Speed-up", "Efficiency")
        jobs.save(options.out, "study", rows, jobs.table(header, cells))
        plot(rows, options)
    if len(rows) < len(points):
        print(f"{len(points) - len(rows)} of {len(points)} points have no report yet", file=sys.stderr)
        sys.exit(0 if options.submit else 1)


if __name__ == "__main__":
    main()
