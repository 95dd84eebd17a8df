"""The plot of a study: time, speed-up, efficiency, and where the time goes."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from distpolar.cli.commands.study.summary import ACTIVITIES, simulation_note
from distpolar.studies.replay import CAUSES
from distpolar.wording import plural

Row = dict[str, Any]


def _work_and_ranks(series: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Each as a multiple of the first point's."""
    sizes, ranks = (np.array([row[key] / series[0][key] for row in series]) for key in ("size", "ranks"))
    return sizes**3, ranks


def _lines(series: list[Row], name: str) -> Iterator[tuple[np.ndarray, str, str]]:
    """The times of each line, with its style and label."""
    if not series:
        return
    work, ranks = _work_and_ranks(series)
    yield np.array([row["seconds"] for row in series]), "o-", name
    yield series[0]["seconds"] * work / ranks, ":", f"{name}, ideal"
    if series[0]["predicted_seconds"]:
        yield np.array([row["predicted_seconds"] for row in series]), "--", f"{name}, the model's prediction"


def _quantities(series: list[Row], times: np.ndarray) -> list[np.ndarray]:
    work, ranks = _work_and_ranks(series)
    speed_ups = times[0] / times * work
    return [times, speed_ups, speed_ups / ranks]


def _draw_split(panel: Any, rows: list[Row], simulated: bool) -> None:
    names = CAUSES if simulated else ACTIVITIES
    seconds = np.array(
        [[(row["simulated_causes"] if simulated else row)[name] for name in names] for row in rows]
    )
    shares = seconds / seconds.sum(axis=1, keepdims=True)
    labels = [
        f"{row['method']}, {row['size']}, {plural(row['ranks'], 'rank')}{'' if row['speed_up'] else ' *'}"
        for row in rows
    ]
    for name, widths, ends in zip(names, shares.T, shares.cumsum(axis=1).T, strict=True):
        panel.barh(range(len(rows)), widths, left=ends - widths, label=name, tick_label=labels)
    panel.set(
        xlabel=f"fraction of the time ({'simulated' if simulated else '* oversubscribed'})", xlim=(0, 1)
    )
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def draw(rows: list[Row], options: Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    panels = figure.subplots(2, 2)
    curves, split = dict(zip(("seconds", "speed_up", "efficiency"), panels.flat, strict=False)), panels[1, 1]
    for index, (name, group) in enumerate(groupby(rows, lambda row: f"{row['method']}, {row['base_size']}")):
        series, color = list(group), f"C{index}"
        fair = [row for row in series if row["speed_up"]]
        for times, style, label in _lines(fair, name):
            for panel, values in zip(curves.values(), _quantities(fair, times), strict=True):
                panel.plot([row["ranks"] for row in fair], values, style, color=color, label=label)
        if simulated := [row for row in series if row["simulated"]]:
            for quantity, panel in curves.items():
                places = ([row[key] for row in simulated] for key in ("ranks", quantity))
                panel.plot(*places, "o", color=color, markerfacecolor="white", label=f"{name}, simulated")
        if oversubscribed := [(row["ranks"], row["seconds"]) for row in series if not row["speed_up"]]:
            curves["seconds"].plot(
                *zip(*oversubscribed, strict=True), "x", color=color, label=f"{name}, oversubscribed"
            )
    for quantity, panel in curves.items():
        panel.set_xscale("log", base=2)
        panel.set_xticks(options.rank_counts, list(map(str, options.rank_counts)))
        panel.set(xlabel="ranks", ylabel=quantity.replace("_", "-"), ylim=(0, None))
    curves["seconds"].legend()
    _draw_split(split, rows, options.simulate)
    title = f"{'Weak' if options.weak else 'Strong'} scaling of {options.solving} on {options.kind}"
    figure.suptitle(f"{title}\n{simulation_note(options)}" if options.simulate else title)
    figure.savefig(options.out / "study.png", dpi=100)
