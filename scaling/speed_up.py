"""The speed-ups of a finished study in one plot, beside published figures.

    python scaling/speed_up.py study --published 64 31 "ELPA, all pairs: published, on real cores"

The study must have been run by `distpolar study`. Its simulated points are drawn hollow.
"""

import argparse
import json
from itertools import groupby
from pathlib import Path
from typing import Any

import jobs


def label_point(panel: Any, ranks: float, speed_up: float) -> None:
    """Write a speed-up to the right of its point."""
    panel.annotate(f"{speed_up:.3g}", (ranks, speed_up), xytext=(8, -4), textcoords="offset points")


def draw_series(panel: Any, rows: list[dict[str, Any]], color: str) -> None:
    """Draw the speed-ups of one method and size, and label the last."""
    name = f"distpolar, {rows[0]['method']}, order {rows[0]['base_size']:,}"
    for simulated, face, origin in ((False, color, "measured"), (True, "white", "simulated")):
        points = [row for row in rows if row["simulated"] == simulated]
        if points:
            ranks = [row["ranks"] for row in points]
            speed_ups = [row["speed_up"] for row in points]
            panel.plot(ranks, speed_ups, "o-", color=color, markerfacecolor=face, label=f"{name}: {origin}")
    label_point(panel, rows[-1]["ranks"], rows[-1]["speed_up"])


def draw(
    rows: list[dict[str, Any]], published: list[tuple[float, float, str]], title: str, out: Path
) -> None:
    figure, panel = jobs.pyplot().subplots(figsize=(7, 4.5), layout="constrained")
    counts = sorted({row["ranks"] for row in rows})
    panel.plot(counts, [count / counts[0] for count in counts], ":", color="gray", label="ideal")
    for index, (_, series) in enumerate(groupby(rows, key=lambda row: (row["method"], row["base_size"]))):
        draw_series(panel, list(series), color=f"C{index}")
    for ranks, speed_up, name in published:
        panel.plot(ranks, speed_up, "D", color="black", label=name)
        label_point(panel, ranks, speed_up)

    panel.set(xlabel="ranks, with a core each", ylabel="speed-up", title=title, xticks=counts)
    panel.margins(x=0.08)
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.legend(loc="upper left")
    figure.savefig(out, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path, help="the study's folder")
    parser.add_argument(
        "--published",
        nargs=3,
        action="append",
        default=[],
        metavar=("CORES", "SPEED_UP", "LABEL"),
        help="a figure to mark; may be repeated",
    )
    parser.add_argument("--title", default="")
    parser.add_argument("--out", type=Path, help="the plot (default: speed-up.png in the study's folder)")
    options = parser.parse_args()
    try:
        published = [(float(cores), float(speed_up), name) for cores, speed_up, name in options.published]
        records = json.loads((options.study / "study.json").read_text())["records"]
    except (OSError, ValueError) as error:
        parser.error(str(error))

    rows = [row for row in records if row["speed_up"] is not None]
    if not rows:
        parser.error("this study has no speed-ups")
    draw(rows, published, options.title, options.out or options.study / "speed-up.png")


if __name__ == "__main__":
    main()
