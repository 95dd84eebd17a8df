"""Running the points of a study that have no report yet, and then its table and plot."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from distpolar.bse.plots.files import require_plotting
from distpolar.cli.commands.study.plot import PLOT_NAMES, study_figure
from distpolar.cli.commands.study.points import points_of, reports_of, run_point, submit_command
from distpolar.cli.commands.study.records import save, table
from distpolar.cli.commands.study.subject import with_subject
from distpolar.cli.commands.study.summary import Row, simulation_note, summarized
from distpolar.cli.job import Job
from distpolar.errors import DistpolarError, InputError
from distpolar.io.results.staging import writing
from distpolar.runtime.streams import emit
from distpolar.studies.replay import Split, in_detail
from distpolar.wording import plural

_HEADER = ("Method", "Size", "Ranks", "Seconds", "Speed-up", "Efficiency")
_NOT_SAMPLED = (
    "This run has no samples, which need Linux's performance events. So Python is all CPU time outside BLAS, "
    "and the times include the first touch of memory."
)


def _require_consistent(options: Namespace) -> None:
    """Raise `InputError` for flags that do not go together, and for a --submit that cannot be run."""
    if options.network and not options.simulate:
        raise InputError("--network needs --simulate")
    if options.simulate and options.threads > 1:
        raise InputError("--simulate gives each rank one core, so it does not go with --threads")
    if options.solving == "spectrum" and options.methods != ["auto"]:
        raise InputError("a spectrum has no --methods")
    if options.submit:
        submit_command(options.rank_counts[0], options)


def _require_same_study(options: Namespace) -> None:
    """Record the settings in the study's folder, and raise `InputError` if it holds other ones.

    Reports are reused by name, so settings that are not in their names must not change once the folder holds
    a report or a submitted script.
    """
    path = options.out / "settings.json"
    settings = {
        "command": options.solving,
        "generate": options.generate,
        "solve": options.solve,
        "threads": options.threads,
    }
    if options.files:
        settings["input"] = options.files
    has_begun = any(options.out.glob("*-r[0-9]*.json")) or any(options.out.glob("*.sh"))
    if has_begun and path.exists() and json.loads(path.read_text()) != settings:
        raise InputError(f"{options.out} holds a study with other settings; choose another --out")
    path.write_text(json.dumps(settings))


def _cells(row: Row) -> tuple[object, ...]:
    """The cells of a row under `_HEADER`."""
    seconds = f"{row['seconds']:.3g}"
    if row["simulated"]:
        seconds += " (simulated)"
    if row["speed_up"] is None:
        speed_up = "oversubscribed"
        efficiency = ""
    else:
        speed_up = f"{row['speed_up']:.2f}"
        efficiency = f"{row['efficiency']:.0%}"
    return row["method"], row["size"], row["ranks"], seconds, speed_up, efficiency


def _stage_table(row: Row) -> str:
    """The simulated seconds of a point by stage and cause, under a title."""
    whole = Split(row["simulated_seconds"], row["simulated_causes"], row["simulated_python_parts"])
    splits = {name: Split(**stage) for name, stage in row["simulated_stages"].items()}
    splits["total"] = whole
    lines = []
    for name, split in splits.items():
        causes = in_detail(split.causes, split.python_parts)
        lines.append([name, *(f"{seconds:z.3f}" for seconds in (split.seconds, *causes.values()))])
    header = ["Stage", "Seconds", *in_detail(whole.causes, whole.python_parts)]

    point = f"{row['method']} at size {row['size']} on {plural(row['ranks'], 'rank')}"
    text = f"A rank's mean seconds in the simulation of {point}:\n\n{table(header, lines)}"
    if not whole.python_parts:
        text += f"\n{_NOT_SAMPLED}\n"
    return text


def _present(rows: list[Row], options: Namespace) -> None:
    """Print and save the table, and draw the plot."""
    text = table(_HEADER, map(_cells, rows))
    if options.simulate:
        text += f"\n{simulation_note(options)}.\n"
        # Of each series, the last row has the most ranks.
        last_rows = {(row["method"], row["base_size"]): row for row in rows}
        for row in last_rows.values():
            text += f"\n{_stage_table(row)}"
    save(options.out, "study", rows, text)
    figure = study_figure(rows, options)
    paths = [options.out / name for name in PLOT_NAMES]
    for path in paths:
        figure.savefig(path)
    emit(sys.stdout, f"The plot is {' and '.join(map(str, paths))}\n")


def run_study(options: Namespace) -> None:
    """Run or submit the points that lack a report, and present all that have one."""
    require_plotting(Path(PLOT_NAMES[0]))
    _require_consistent(options)
    options = with_subject(options)
    with writing(options.out, InputError):
        options.out.mkdir(parents=True, exist_ok=True)
        _require_same_study(options)

    points = points_of(options)
    for point in points:
        if not all(path.exists() for path in reports_of(point, options)):
            run_point(point, options)

    rows = summarized(points, options)
    if rows:
        _present(rows, options)
    if len(rows) < len(points):
        missing = f"{len(points) - len(rows)} of {len(points)} points have no report yet"
        if not options.submit:
            raise DistpolarError(missing)
        print(missing, file=sys.stderr)


def run(job: Job) -> None:
    run_study(job.arguments)
