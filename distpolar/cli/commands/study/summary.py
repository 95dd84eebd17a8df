"""The rows of a study: what was measured or simulated at each point, and what the model predicts."""

import json
import statistics
from argparse import Namespace
from itertools import groupby
from pathlib import Path
from typing import Any

from distpolar.cli.commands.study.flags import DEFAULT_NETWORK
from distpolar.cli.commands.study.points import Point, reports_of, timelines_of
from distpolar.cli.run.trace import timeline_path
from distpolar.errors import InputError
from distpolar.iteration.kinds import step_model
from distpolar.studies.replay import Network, Replayed, replay
from distpolar.studies.timing import TYPICAL_MACHINE, seconds

ACTIVITIES = ("computing", "communicating", "waiting")


def _network(options: Namespace) -> Network:
    return Network(*options.network or DEFAULT_NETWORK)


def simulation_note(options: Namespace) -> str:
    latency, bandwidth = _network(options)
    network = f"{latency * 1e6:g} µs and {bandwidth / 1e9:g} GB/s"
    return f"Simulated points replay a recorded run with a core for each rank, and a network of {network}"


def _replayed(report: Path, ranks: int, network: Network) -> Replayed:
    folder = timelines_of(report)
    try:
        timelines = [json.loads(timeline_path(folder, rank).read_text()) for rank in range(ranks)]
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} is incomplete ({error}); delete {report} to record it again") from None
    return replay(timelines, network)


def _predicted_growth(base: dict[str, Any], report: dict[str, Any], network: Network | None) -> float | None:
    """The model's time at the point of `report` over that at `base`. It covers `sign` and `polar`."""
    if base["command"] not in ("sign", "polar") or not base["steps"]:
        return None
    computing = sum(rank["computing_seconds"] for rank in base["ranks"])
    rate = sum(rank["flops"] for rank in base["ranks"]) / computing
    machine = TYPICAL_MACHINE._replace(rate=rate, memory=TYPICAL_MACHINE.memory * rate / TYPICAL_MACHINE.rate)
    machine = machine._replace(**network._asdict()) if network else machine
    structure = base["structure"]
    definite = structure not in ("general", "pseudosymmetric")
    steps = [step_model(step["kind"], definite, structure != "general") for step in base["steps"]]

    def model(run: dict[str, Any]) -> float:
        # Real blocks are iterated at half the order, and complex ones with twice the block size.
        n = run["shape"][1] // (2 if structure == "real blocks" else 1)
        block = run["block_size"] * (2 if structure == "complex blocks" else 1)
        return sum(seconds(n, len(run["ranks"]), block, steps, definite, machine).values())

    return model(report) / model(base)


def _row(
    point: Point, paths: list[Path], reports: list[dict[str, Any]], network: Network | None
) -> dict[str, Any]:
    """A point's median run. With a `network`, every run is also replayed."""
    report = sorted(reports, key=lambda report: report["seconds"])[len(reports) // 2]
    row: dict[str, Any] = point._asdict() | dict.fromkeys(("speed_up", "efficiency", "predicted_seconds"))
    row |= {name: statistics.mean(rank[f"{name}_seconds"] for rank in report["ranks"]) for name in ACTIVITIES}
    row |= {"seconds": report["seconds"], "oversubscribed": any(run["oversubscribed"] for run in reports)}
    row["simulated"] = bool(network) and row["oversubscribed"]
    if network:
        runs = sorted((_replayed(path, point.ranks, network) for path in paths), key=lambda run: run.seconds)
        row["simulated_seconds"], row["simulated_causes"] = runs[len(runs) // 2]
    if row["simulated"]:
        row["seconds"] = row["simulated_seconds"]
    return row


def summarized(points: list[Point], options: Namespace) -> list[dict[str, Any]]:
    """Speed-up and efficiency refer to the fewest ranks. More ranks than cores need a simulation."""
    rows, network = [], _network(options) if options.simulate else None
    for _, series in groupby(points, lambda point: point[:2]):
        base: dict[str, Any] = {}
        base_report: dict[str, Any] = {}
        for point in series:
            if not (paths := [path for path in reports_of(point, options) if path.exists()]):
                continue
            reports = [json.loads(path.read_text()) for path in paths]
            rows.append(row := _row(point, paths, reports, network))
            if row["simulated"] or not row["oversubscribed"]:
                base, base_report = base or row, base_report or reports[0]
                if (growth := _predicted_growth(base_report, reports[0], network)) is not None:
                    row["predicted_seconds"] = base["seconds"] * growth
                row["speed_up"] = base["seconds"] / row["seconds"] * (point.size / base["size"]) ** 3
                row["efficiency"] = row["speed_up"] * base["ranks"] / point.ranks
    return rows
