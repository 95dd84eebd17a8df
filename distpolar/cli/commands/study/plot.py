"""The plot of a study: time, speed-up, efficiency, and where the time goes."""

from argparse import Namespace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from distpolar.cli.commands.study.summary import ACTIVITIES, Row, simulation_note, timing_of
from distpolar.studies.replay import in_detail
from distpolar.studies.scaling import Timing, efficiency, ideal_seconds, speed_up
from distpolar.wording import plural


class _Panels(NamedTuple):
    """The three panels that have the ranks on their horizontal axis."""

    seconds: Any
    speed_up: Any
    efficiency: Any


def _draw_points(panels: _Panels, points: list[Timing], base: Timing, marks: str, **style: str) -> None:
    """Draw the times of these points, and their speed-ups and efficiencies over the `base`."""
    ranks = [point.ranks for point in points]
    panels.seconds.plot(ranks, [point.seconds for point in points], marks, **style)
    panels.speed_up.plot(ranks, [speed_up(point, base) for point in points], marks, **style)
    panels.efficiency.plot(ranks, [efficiency(point, base) for point in points], marks, **style)


def _draw_curves(panels: _Panels, rows: list[Row], name: str, color: str) -> None:
    """Draw the rows of a series that have a speed-up, with the ideal curve and the model's."""
    points = [timing_of(row) for row in rows]
    base = points[0]
    _draw_points(panels, points, base, "o-", color=color, label=name)

    ideal = [point._replace(seconds=ideal_seconds(point.size, point.ranks, base)) for point in points]
    _draw_points(panels, ideal, base, ":", color=color, label=f"{name}, ideal")

    if rows[0]["predicted_seconds"]:
        predicted = [Timing(row["size"], row["ranks"], row["predicted_seconds"]) for row in rows]
        _draw_points(panels, predicted, base, "--", color=color, label=f"{name}, the model's prediction")

    simulated = [timing_of(row) for row in rows if row["simulated"]]
    if simulated:
        label = f"{name}, simulated"
        _draw_points(panels, simulated, base, "o", color=color, markerfacecolor="white", label=label)


def _draw_series(panels: _Panels, series: list[Row], name: str, color: str) -> None:
    """Draw one series. Its oversubscribed points have no speed-up, and appear only among the times."""
    comparable = [row for row in series if row["speed_up"] is not None]
    if comparable:
        _draw_curves(panels, comparable, name, color)
    oversubscribed = [row for row in series if row["speed_up"] is None]
    if oversubscribed:
        ranks = [row["ranks"] for row in oversubscribed]
        seconds = [row["seconds"] for row in oversubscribed]
        panels.seconds.plot(ranks, seconds, "x", color=color, label=f"{name}, oversubscribed")


def _series_name(row: Row) -> str:
    return f"{row['method']}, {row['base_size']}"


def _bar_label(row: Row) -> str:
    star = " *" if row["speed_up"] is None else ""
    return f"{row['method']}, {row['size']}, {plural(row['ranks'], 'rank')}{star}"


def _draw_split(panel: Any, rows: list[Row], *, simulated: bool) -> None:
    """Draw a bar for each point, divided by what its time was spent on."""
    if simulated:
        splits = [row["simulated_causes"] for row in rows]
        if all(row["simulated_python_parts"] for row in rows):
            splits = [in_detail(row["simulated_causes"], row["simulated_python_parts"]) for row in rows]
        names = tuple(splits[0])
        remark = "simulated"
    else:
        names = ACTIVITIES
        splits = rows
        remark = "* oversubscribed"
    seconds = np.array([[split[name] for name in names] for split in splits])
    shares = seconds / seconds.sum(axis=1, keepdims=True)
    starts = shares.cumsum(axis=1) - shares

    labels = [_bar_label(row) for row in rows]
    for column, name in enumerate(names):
        panel.barh(range(len(rows)), shares[:, column], left=starts[:, column], label=name, tick_label=labels)
    panel.set(xlabel=f"fraction of the time ({remark})", xlim=(0, 1))
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _title(options: Namespace) -> str:
    scaling = "Weak" if options.weak else "Strong"
    title = f"{scaling} scaling of {options.solving} on {options.kind}"
    if options.simulate:
        title += f"\n{simulation_note(options)}"
    return title


def draw(rows: list[Row], options: Namespace) -> None:
    """Plot the rows, as study.png in the study's folder."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots(2, 2)
    panels = _Panels(seconds=axes[0, 0], speed_up=axes[0, 1], efficiency=axes[1, 0])
    for index, (name, series) in enumerate(groupby(rows, key=_series_name)):
        _draw_series(panels, list(series), name, color=f"C{index}")

    tick_labels = [str(ranks) for ranks in options.rank_counts]
    for panel, quantity in zip(panels, ("seconds", "speed-up", "efficiency"), strict=True):
        panel.set_xscale("log", base=2)
        panel.set_xticks(options.rank_counts, tick_labels)
        panel.set(xlabel="ranks", ylabel=quantity, ylim=(0, None))
    panels.seconds.legend()

    _draw_split(axes[1, 1], rows, simulated=options.simulate)
    figure.suptitle(_title(options))
    figure.savefig(options.out / "study.png", dpi=100)
