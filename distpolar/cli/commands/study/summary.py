"""The rows of a study: what was measured at each point, and what the model predicts."""

import json
import statistics
from argparse import Namespace
from itertools import groupby
from typing import Any

from distpolar.cli.commands.study.points import Point, reports_of
from distpolar.planning.operations import step_model
from distpolar.planning.timing import TYPICAL_MACHINE, seconds

ACTIVITIES = ("computing", "communicating", "waiting")


def _predicted_seconds(base: dict[str, Any], report: dict[str, Any]) -> float | None:
    """The model's time at the point of `report`, scaled to fit `base`. It does not cover `bse`."""
    if base["command"] == "bse" or not base["steps"]:
        return None
    computing = sum(rank["computing_seconds"] for rank in base["ranks"])
    rate = sum(rank["flops"] for rank in base["ranks"]) / computing
    machine = TYPICAL_MACHINE._replace(rate=rate, memory=TYPICAL_MACHINE.memory * rate / TYPICAL_MACHINE.rate)
    structure = base["structure"]
    definite = structure not in ("general", "pseudosymmetric")
    steps = [step_model(step["kind"], definite, structure != "general") for step in base["steps"]]

    def model(run: dict[str, Any]) -> float:
        # Real blocks are iterated at half the order, and complex ones with twice the block size.
        n = run["shape"][1] // (2 if structure == "real blocks" else 1)
        block = run["block_size"] * (2 if structure == "complex blocks" else 1)
        return sum(seconds(n, len(run["ranks"]), block, steps, definite, machine).values())

    return base["seconds"] * model(report) / model(base)


def summarized(points: list[Point], options: Namespace) -> list[dict[str, Any]]:
    """Speed-up and efficiency refer to the fewest ranks, and are left out where ranks outnumber cores."""
    rows = []
    for _, series in groupby(points, lambda point: point[:2]):
        base: dict[str, Any] = {}
        base_report: dict[str, Any] = {}
        for point in series:
            reports = [json.loads(path.read_text()) for path in reports_of(point, options) if path.exists()]
            if not reports:
                continue
            report = sorted(reports, key=lambda report: report["seconds"])[len(reports) // 2]
            row: dict[str, Any] = point._asdict() | {
                "seconds": report["seconds"],
                "speed_up": None,
                "efficiency": None,
                "predicted_seconds": None,
            }
            row["oversubscribed"] = any(report["oversubscribed"] for report in reports)
            row |= {
                name: statistics.mean(r[f"{name}_seconds"] for r in report["ranks"]) for name in ACTIVITIES
            }
            if not row["oversubscribed"]:
                base, base_report = base or row, base_report or report
                row["predicted_seconds"] = _predicted_seconds(base_report, report)
                row["speed_up"] = base["seconds"] / row["seconds"] * (point.size / base["size"]) ** 3
                row["efficiency"] = row["speed_up"] * base["ranks"] / point.ranks
            rows.append(row)
    return rows
