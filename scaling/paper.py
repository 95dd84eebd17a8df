"""Redraw the paper's Figure 1 and Tables 1 and 2 from our code, beside the published values.

    python scaling/paper.py [--parts figure tables accuracy] [--ranks 4 --group-size 4 --block-size 32]

The part `accuracy` is our own: the accurate methods beside scipy.linalg.signm, with both spacings. All values
are medians over the seeds 0, 1, …, with verification off. The ranks are split into groups of --group-size,
and the runs are divided among the groups. Matrices of this size are gathered to measure their errors.
"""

import argparse
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jobs
import numpy as np
import peers
import published

import distpolar
from distpolar import Grid, gallery

# Our own curves in Figure 1. "refined" is auto with refine=True.
OUR_CURVES = ("auto", "refined", "signm")
FIGURE_CONDITIONS = [10.0**k for k in range(1, 16)]
TABLE_METHODS = ("graph", "newton-determinantal", "newton-suboptimal")
ACCURACY_ROWS = [
    *(("example1", s, m) for s in ("equal", "geometric") for m in ("auto", "graph", "lagrangian", "signm")),
    *(("example3", s, m) for s in ("equal", "geometric") for m in ("auto", "graph", "lagrangian", "signm")),
    *(("example1", spacing, "refined") for spacing in ("equal", "geometric")),
    *(("example3", "equal", method) for method in ("ldliqr2", "cholesky", "zolotarev")),
    *(("example2", "equal", method) for method in ("auto", "graph")),
]


class Run(NamedTuple):
    example: str
    spacing: str
    condition: float
    method: str


def runs_of(part: str) -> Iterator[Run]:
    if part == "figure":
        methods = [*published.FIGURE_1, *OUR_CURVES]
        yield from (Run("example1", "equal", k, method) for k in FIGURE_CONDITIONS for method in methods)
    for k in published.CONDITIONS:
        if part == "tables":
            yield from (Run(example, "equal", k, m) for example in published.TABLES for m in TABLE_METHODS)
        elif part == "accuracy":
            yield from (Run(example, spacing, k, method) for example, spacing, method in ACCURACY_ROWS)


@lru_cache(maxsize=1)
def _example(name: str, spacing: str, condition: float, order: int, seed: int) -> Any:
    spaced = {} if name == "example2" else {"spacing": spacing}
    return getattr(gallery, name)(order, condition, seed=seed, **spaced)


def measure(run: Run, seed: int, grid: Grid, options: argparse.Namespace) -> dict[str, float]:
    example = _example(run.example, run.spacing, run.condition, options.order, seed)
    a, sigma, iterations = example.a, example.sigma, 0
    if run.method == "signm":
        w = peers.signm(a) if grid.rank == 0 else a
    else:
        given = distpolar.DistMatrix.from_numpy(a, grid, options.block_size)
        try:
            refine = run.method == "refined"
            result = distpolar.polar(
                given, sigma, "auto" if refine else run.method, verify="none", refine=refine
            )
        except distpolar.NoResultError:
            return {}
        w, iterations = result.w.to_numpy(), result.report.iterations
    s = (w.T * sigma) @ a
    values = {"iterations": iterations, "plain residual": peers.gap(w @ (sigma[:, None] * s), a)}
    s = sigma[:, None] * (s + s.T) / 2
    values["residual"] = peers.gap(w @ s, a)
    values["orthogonality"] = float(np.linalg.norm((w.T * sigma) @ w - np.diag(sigma)))
    if run.example == "example2":
        values |= {"error of W": peers.gap(w, example.w), "error of S": peers.gap(s, example.s)}
    return values


def work(options: argparse.Namespace) -> None:
    world, count = Grid(), max(1, options.ranks // options.group_size)
    group, grid = world.groups(count)
    runs = sorted({run for part in options.parts for run in runs_of(part)})
    tasks = [(seed, run) for seed in range(options.seeds) for run in runs]
    mine = tasks[len(tasks) * group // count : len(tasks) * (group + 1) // count]
    with world.threads():
        records = [{**run._asdict(), "seed": seed, **measure(run, seed, grid, options)} for seed, run in mine]
    everyone = world.everyone.allgather(records if grid.rank == 0 else [])
    jobs.emit(world.rank, {"records": [record for part in everyone for record in part]})


class Medians:
    def __init__(self, records: list[dict[str, Any]]) -> None:
        self._groups: dict[Run, list[dict[str, Any]]] = {}
        for record in records:
            self._groups.setdefault(Run(*(record[field] for field in Run._fields)), []).append(record)

    def value(self, run: Run, quantity: str) -> float:
        """The median over the seeds. A run without a result counts as infinity."""
        return float(np.median([record.get(quantity, math.inf) for record in self._groups[run]]))

    def text(self, run: Run, quantity: str) -> str:
        value, failed = self.value(run, quantity), sum(quantity not in record for record in self._groups[run])
        return (f"{value:g}" if quantity == "iterations" else f"{value:.1e}") + (
            f", {failed} failed" if failed else ""
        )


def draw_figure(medians: Medians, options: argparse.Namespace) -> None:
    figure, panels = jobs.pyplot().subplots(1, 3, figsize=(13, 4.4), sharey=True, layout="constrained")
    for method, marker in zip([*published.FIGURE_1, *OUR_CURVES], "o+*xsd^v", strict=True):
        for panel, quantity in zip(panels, ("residual", "plain residual"), strict=False):
            ours = [medians.value(Run("example1", "equal", k, method), quantity) for k in FIGURE_CONDITIONS]
            panel.loglog(FIGURE_CONDITIONS, ours, marker=marker, label=method)
        if method in published.FIGURE_1:
            panels[2].loglog(
                FIGURE_CONDITIONS, list(map(float, published.FIGURE_1[method].split())), marker=marker
            )
    titles = (
        f"distpolar, S made self-adjoint\nmedian of {options.seeds} seeds",
        "The same W, with $S = W^\\star A$",
        "Benner, Nakatsukasa and Penke,\nFigure 1",
    )
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, xlabel="condition number", ylim=(1e-16, 1))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("‖WS − A‖ / ‖A‖")
    panels[0].legend()
    figure.savefig(options.out / "figure1.png", dpi=100)


def paper_tables(medians: Medians) -> Iterator[str]:
    for example, quantities in published.TABLES.items():
        rows = [
            (
                quantity,
                method,
                *(
                    f"{medians.text(Run(example, 'equal', k, method), quantity)} ({value})"
                    for k, value in zip(published.CONDITIONS, line.split(), strict=True)
                ),
            )
            for quantity, lines in quantities.items()
            for method, line in zip(TABLE_METHODS, lines, strict=True)
        ]
        header = (example, "Method", *(f"κ = {k:.0e}" for k in published.CONDITIONS))
        yield "Our median (the published mean):\n\n" + jobs.table(header, rows)


def accuracy_table(medians: Medians) -> str:
    def cell(run: Run) -> str:
        steps = "" if run.method == "signm" else f" ({medians.value(run, 'iterations'):g})"
        return medians.text(run, "residual") + steps

    rows = [
        (e, s, m, *(cell(Run(e, s, k, m)) for k in published.CONDITIONS)) for e, s, m in sorted(ACCURACY_ROWS)
    ]
    header = ("Example", "Spacing", "Method", *(f"κ = {k:.0e}" for k in published.CONDITIONS))
    return "Residual (iterations):\n\n" + jobs.table(header, rows)


def main() -> None:
    parser = jobs.parser_for(__doc__, out="paper")
    parser.add_argument(
        "--parts", nargs="+", choices=["figure", "tables", "accuracy"], default=["figure", "tables"]
    )
    parser.add_argument("--order", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--group-size", type=int, default=1, help="the ranks of one solve")
    parser.add_argument("--block-size", type=int, default=100)
    options = parser.parse_args()
    if options.worker is not None:
        return work(options)
    jobs.pyplot()
    records = jobs.run_worker(options.mpirun, options.ranks)[0]["records"]
    medians = Medians(records)
    tables = list(paper_tables(medians)) if "tables" in options.parts else []
    tables += [accuracy_table(medians)] if "accuracy" in options.parts else []
    jobs.save(options.out, "paper", records, "\n".join(tables))
    return draw_figure(medians, options) if "figure" in options.parts else None


if __name__ == "__main__":
    main()
