"""The rows of a study: what was measured or simulated at each point, and what the model predicts."""

import json
import statistics
from argparse import Namespace
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any

from distpolar.cli.commands.study.flags import DEFAULT_NETWORK
from distpolar.cli.commands.study.points import Point, reports_of, timelines_of
from distpolar.cli.run.trace import timeline_path
from distpolar.errors import InputError
from distpolar.studies.network import Network
from distpolar.studies.replay import Replayed, replay
from distpolar.studies.scaling import (
    Report,
    Timing,
    efficiency,
    ideal_seconds,
    predicted_efficiency,
    speed_up,
)

# What a rank of a measured run spends its time on.
ACTIVITIES = ("computing", "communicating", "waiting")

# One point's record in study.json. Its "speed_up" is None if it had more ranks than cores and no simulation.
Row = dict[str, Any]


def _network(options: Namespace) -> Network:
    latency, bandwidth = options.network or DEFAULT_NETWORK
    return Network(latency, bandwidth)


def simulation_note(options: Namespace) -> str:
    """The sentence that labels a table or a plot with simulated points."""
    latency, bandwidth = _network(options)
    network = f"{latency * 1e6:g} µs and {bandwidth / 1e9:g} GB/s"
    return f"Simulated points replay a recorded run with a core for each rank, and a network of {network}"


def timing_of(row: Row) -> Timing:
    return Timing(row["size"], row["ranks"], row["seconds"])


def _replayed(report: Path, ranks: int, network: Network) -> Replayed:
    """Replay the timelines that were recorded with this report."""
    folder = timelines_of(report)
    try:
        timelines = [json.loads(timeline_path(folder, rank).read_text()) for rank in range(ranks)]
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} is incomplete ({error}); delete {report} to record it again") from None
    return replay(timelines, network)


def _measured_row(point: Point, reports: list[Report]) -> Row:
    """The row of a point's median run, not yet compared with any other point."""
    by_time = sorted(reports, key=lambda report: report["seconds"])
    median = by_time[len(by_time) // 2]
    row: Row = {**point._asdict(), "speed_up": None, "efficiency": None, "predicted_seconds": None}
    for activity in ACTIVITIES:
        row[activity] = statistics.mean(rank[f"{activity}_seconds"] for rank in median["ranks"])
    row["seconds"] = median["seconds"]
    row["seconds_range"] = [by_time[0]["seconds"], by_time[-1]["seconds"]]
    row["oversubscribed"] = any(report["oversubscribed"] for report in reports)
    row["simulated"] = False
    return row


def _add_simulation(row: Row, reports: list[Path], network: Network) -> None:
    """Replay every run of a point, and add the median. On more ranks than cores, that is the point's time.

    Any other point keeps its measured time, less the first touch of memory, which the replays leave out too.
    """
    replays = [_replayed(report, row["ranks"], network) for report in reports]
    replays.sort(key=lambda replayed: replayed.seconds)
    median = replays[len(replays) // 2]
    row["simulated_seconds"] = median.seconds
    row["simulated_causes"] = median.causes
    row["simulated_python_parts"] = median.python_parts
    row["simulated_stages"] = {name: stage._asdict() for name, stage in median.stages.items()}
    row["first_touch_seconds"] = median.first_touch_seconds
    if row["oversubscribed"]:
        row["simulated"] = True
        row["seconds"] = median.seconds
        row["seconds_range"] = [replays[0].seconds, replays[-1].seconds]
    elif median.first_touch_seconds:
        row["seconds"] -= median.first_touch_seconds
        row["seconds_range"] = [seconds - median.first_touch_seconds for seconds in row["seconds_range"]]


def _add_comparisons(comparable: list[tuple[Row, Report]], network: Network | None) -> None:
    """Give each row its speed-up, efficiency and predicted time, with the first row as the base."""
    base_row, base_report = comparable[0]
    base = timing_of(base_row)
    for row, report in comparable:
        row["speed_up"] = speed_up(timing_of(row), base)
        row["efficiency"] = efficiency(timing_of(row), base)
        predicted = predicted_efficiency(report, base_report, network)
        if predicted is not None:
            row["predicted_seconds"] = ideal_seconds(row["size"], row["ranks"], base) / predicted


def _series_rows(series: Iterable[Point], options: Namespace) -> list[Row]:
    """The rows of one series. A point on more ranks than cores is compared only if it is simulated."""
    network = _network(options) if options.simulate else None
    rows = []
    comparable = []
    for point in series:
        paths = [path for path in reports_of(point, options) if path.exists()]
        if not paths:
            continue
        reports = [json.loads(path.read_text()) for path in paths]
        row = _measured_row(point, reports)
        if network is not None:
            _add_simulation(row, paths, network)
        rows.append(row)
        if row["simulated"] or not row["oversubscribed"]:
            comparable.append((row, reports[0]))
    if comparable:
        _add_comparisons(comparable, network)
    return rows


def summarized(points: list[Point], options: Namespace) -> list[Row]:
    """A row for each point that has a report. Speed-up and efficiency refer to a series' fewest ranks."""
    rows = []
    for _, series in groupby(points, key=lambda point: (point.method, point.base_size)):
        rows += _series_rows(series, options)
    return rows
