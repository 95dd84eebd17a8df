"""The plot of a study: time, speed-up, efficiency, and where the time goes."""

from argparse import Namespace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.plots.files import new_figure
from distpolar.cli.commands.study.summary import ACTIVITIES, Row, simulation_note, timing_of
from distpolar.studies.replay import in_detail
from distpolar.studies.scaling import Timing, efficiency, ideal_seconds, speed_up
from distpolar.wording import plural, printable

PLOT_NAMES = ("study.png", "study.pdf")

# In inches.
_SIZE = (10, 8)
# The kinds of points. Those of one kind are joined, but never those of two.
_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"marker": "o", "linestyle": "-"},
    "simulated": {"marker": "o", "linestyle": "-.", "markerfacecolor": "white"},
    "oversubscribed": {"marker": "x", "linestyle": "none"},
    "ideal": {"linestyle": ":"},
    "the model's prediction": {"linestyle": "--", "linewidth": 1},
}


class _Panels(NamedTuple):
    """The three panels that have the ranks on their horizontal axis."""

    seconds: Any
    speed_up: Any
    efficiency: Any


def _quantities(point: Timing, base: Timing) -> tuple[float, float, float]:
    """Return what each of the panels shows of a point."""
    return point.seconds, speed_up(point, base), efficiency(point, base)


def _draw_line(panels: _Panels, points: list[Timing], base: Timing, kind: str, color: str) -> None:
    ranks = [point.ranks for point in points]
    values = np.transpose([_quantities(point, base) for point in points])
    for panel, of_panel in zip(panels, values, strict=True):
        panel.plot(ranks, of_panel, color=color, gid=kind, **_STYLES[kind])


def _draw_range(panels: _Panels, row: Row, base: Timing, color: str) -> None:
    """Draw a bar from the fastest to the slowest repeat of a point."""
    ends = [timing_of(row)._replace(seconds=seconds) for seconds in row["seconds_range"]]
    values = np.transpose([_quantities(end, base) for end in ends])
    for panel, of_panel in zip(panels, values, strict=True):
        panel.plot([row["ranks"]] * 2, of_panel, color=color, marker="_", linewidth=1, zorder=1)


def _draw_curves(panels: _Panels, rows: list[Row], color: str) -> None:
    """Draw the rows of a series that have a speed-up, with the ideal curve and the model's."""
    points = [timing_of(row) for row in rows]
    base = points[0]
    for kind, is_simulated in (("measured", False), ("simulated", True)):
        of_kind = [timing_of(row) for row in rows if row["simulated"] == is_simulated]
        if of_kind:
            _draw_line(panels, of_kind, base, kind, color)
    for row in rows:
        _draw_range(panels, row, base, color)

    ideal = [point._replace(seconds=ideal_seconds(point.size, point.ranks, base)) for point in points]
    _draw_line(panels, ideal, base, "ideal", color)
    if rows[0]["predicted_seconds"]:
        predicted = [Timing(row["size"], row["ranks"], row["predicted_seconds"]) for row in rows]
        _draw_line(panels, predicted, base, "the model's prediction", color)


def _draw_series(panels: _Panels, series: list[Row], color: str) -> None:
    """Draw one series. Its oversubscribed points have no speed-up, and appear only among the times."""
    comparable = [row for row in series if row["speed_up"] is not None]
    if comparable:
        _draw_curves(panels, comparable, color)
    oversubscribed = [row for row in series if row["speed_up"] is None]
    if oversubscribed:
        ranks = [row["ranks"] for row in oversubscribed]
        seconds = [row["seconds"] for row in oversubscribed]
        panels.seconds.plot(ranks, seconds, color=color, gid="oversubscribed", **_STYLES["oversubscribed"])


def _series_name(row: Row) -> str:
    return f"{row['method']}, {row['base_size']}"


def _draw_legend(figure: Any, panel: Any, colors: dict[str, str], repeats: int) -> None:
    """Name the colour of each series, and the style of each kind of point, below all panels."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [Patch(color=color, label=name) for name, color in colors.items()]
    kinds = {line.get_gid() for line in panel.lines}
    handles += [
        Line2D([], [], color="black", label=kind, **_STYLES[kind]) for kind in _STYLES if kind in kinds
    ]
    if repeats > 1:
        label = f"range of {repeats} runs"
        handles.append(
            Line2D([], [], color="black", marker="|", markersize=12, linestyle="none", label=label)
        )
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5), frameon=False)


def _label_axes(panels: _Panels, rank_counts: list[int]) -> None:
    """Make the axes of time and speed-up logarithmic like that of the ranks, so ideal curves are lines."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for panel, quantity in zip(panels, ("seconds", "speed-up", "efficiency"), strict=True):
        panel.set_xscale("log", base=2)
        panel.set_xticks(rank_counts, [str(ranks) for ranks in rank_counts])
        panel.set(xlabel="ranks", ylabel=quantity)
    for panel in (panels.seconds, panels.speed_up):
        low, high = panel.dataLim.intervaly
        panel.set_yscale("log", base=2)
        if high >= low > 0:
            # A range of a factor of 2 holds at least two ticks.
            panel.set_ylim(low / 1.5, high * 1.5)
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
    panels.seconds.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panels.efficiency.set_ylim(bottom=0)
    panels.efficiency.yaxis.set_major_formatter("{x:.0%}")


def _bar_label(row: Row) -> str:
    star = " *" if row["speed_up"] is None else ""
    return f"{row['method']}, {row['size']}, {plural(row['ranks'], 'rank')}{star}"


def _draw_split(panel: Any, rows: list[Row], *, simulated: bool) -> None:
    """Draw a bar for each point, divided by what its time was spent on."""
    from matplotlib import colormaps

    if simulated:
        splits = [row["simulated_causes"] for row in rows]
        if all(row["simulated_python_parts"] for row in rows):
            splits = [in_detail(row["simulated_causes"], row["simulated_python_parts"]) for row in rows]
        names = tuple(splits[0])
        remark = " (simulated)"
    else:
        names = ACTIVITIES
        splits = rows
        remark = " (* oversubscribed)" if any(row["speed_up"] is None for row in rows) else ""
    seconds = np.array([[split[name] for name in names] for split in splits])
    shares = seconds / seconds.sum(axis=1, keepdims=True)
    starts = shares.cumsum(axis=1) - shares

    labels = [_bar_label(row) for row in rows]
    # These colours are none of the series'.
    panel.set_prop_cycle(color=list(colormaps["Set2"](np.arange(len(names)))))
    for column, name in enumerate(names):
        panel.barh(range(len(rows)), shares[:, column], left=starts[:, column], label=name, tick_label=labels)
    panel.set(xlabel=f"fraction of the time{remark}", xlim=(0, 1))
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")


def _title(options: Namespace) -> str:
    scaling = "Weak" if options.weak else "Strong"
    subject = printable(Path(options.files[0]).name) if options.files else options.kind
    title = f"{scaling} scaling of {options.solving} on {subject}"
    if options.simulate:
        title += f"\n{simulation_note(options)}"
    return title


def study_figure(rows: list[Row], options: Namespace) -> Any:
    """Draw the times, speed-ups and efficiencies of the rows, and what their time was spent on."""
    figure = new_figure(*_SIZE)
    axes = figure.subplots(2, 2)
    panels = _Panels(seconds=axes[0, 0], speed_up=axes[0, 1], efficiency=axes[1, 0])
    colors: dict[str, str] = {}
    for name, series in groupby(rows, key=_series_name):
        colors[name] = f"C{len(colors)}"
        _draw_series(panels, list(series), colors[name])
    _label_axes(panels, options.rank_counts)
    _draw_legend(figure, panels.seconds, colors, options.repeats)
    _draw_split(axes[1, 1], rows, simulated=options.simulate)
    figure.suptitle(_title(options), parse_math=False)
    return figure
