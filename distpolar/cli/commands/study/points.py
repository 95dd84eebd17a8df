"""The points of a study, and running or submitting one."""

import os
import shlex
import subprocess
import sys
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.runtime.cores import THREAD_VARIABLES
from distpolar.studies.scaling import weak_size


class Point(NamedTuple):
    """One point of a study. A series has one `method` and one `base_size`, the size on the fewest ranks."""

    method: str
    base_size: int
    ranks: int
    size: int


def points_of(options: Namespace) -> list[Point]:
    """The points of the study, series by series, with ascending ranks in each."""
    rank_counts = sorted(set(options.rank_counts))
    points = []
    for method, base_size, ranks in product(options.methods, options.sizes, rank_counts):
        size = weak_size(base_size, rank_counts[0], ranks) if options.weak else base_size
        points.append(Point(method, base_size, ranks, size))
    return points


def _path(point: Point, options: Namespace, ending: str) -> Path:
    """A file of this point in the study's folder."""
    return options.out.resolve() / f"{options.kind}-{point.method}-n{point.size}-p{point.ranks}{ending}"


def reports_of(point: Point, options: Namespace) -> list[Path]:
    """The report of each repeat, whether it exists or not."""
    recorded = "-recorded" if options.simulate else ""
    return [_path(point, options, f"{recorded}-r{repeat}.json") for repeat in range(options.repeats)]


def timelines_of(report: Path) -> Path:
    """The folder of the timelines that were recorded with this report."""
    return report.with_suffix(".timelines")


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))


def _launch(ranks: int, options: Namespace) -> str:
    """The start of a shell command that runs distpolar on so many ranks."""
    return f"{options.mpirun} -n {ranks} {shlex.quote(sys.executable)} -m distpolar"


def _generate_command(point: Point, options: Namespace, matrix: Path) -> str:
    ranks = point.ranks
    if options.simulate:
        # More ranks than cores would only slow the generator down.
        ranks = min(ranks, os.cpu_count() or 1)
    return (
        f"{_launch(ranks, options)} generate {options.kind} --size {point.size} {options.generate} "
        f"--out {_quoted(matrix)} --overwrite --quiet"
    )


def _solve_command(point: Point, options: Namespace, matrix: Path, report: Path) -> str:
    if options.solving == "spectrum":
        flags = f"--out {_quoted(_path(point, options, '.csv'))} --overwrite"
    else:
        flags = f"--method {point.method}"
    command = (
        f"{_launch(point.ranks, options)} {options.solving} {_quoted(matrix)} {flags} {options.solve} "
        f"--quiet --report {_quoted(report)}"
    )
    if options.simulate:
        command += f" --timelines {_quoted(timelines_of(report))}"
    return command


def _script(point: Point, options: Namespace) -> str:
    """The shell script that makes the missing reports of a point.

    Each point generates its own matrix, so that batch jobs do not depend on each other.
    """
    matrix = _path(point, options, ".h5")
    remove_matrix = f"rm -f {_quoted(matrix)}"
    thread_settings = " ".join(f"{name}={options.threads}" for name in THREAD_VARIABLES)
    lines = [
        "#!/bin/sh",
        "set -e",
        f"trap {shlex.quote(remove_matrix)} EXIT",
        f"export {thread_settings}",
        _generate_command(point, options, matrix),
    ]
    for report in reports_of(point, options):
        if not report.exists():
            lines.append(_solve_command(point, options, matrix, report))
    return "\n".join(lines) + "\n"


def run_point(point: Point, options: Namespace) -> None:
    """Write the script of a point, and run or submit it. If that fails, the script is deleted."""
    script = _path(point, options, ".sh")
    if options.submit and script.exists():
        print(f"{script.name} was submitted before; delete it to submit it again", file=sys.stderr)
        return
    script.write_text(_script(point, options))
    script.chmod(0o755)

    submitter = shlex.split(options.submit.format(ranks=point.ranks)) if options.submit else []
    command = [*submitter, str(script)]
    print(f"{'submitting' if submitter else 'running'} {script.name}", file=sys.stderr)
    try:
        status = subprocess.run(command, stdin=subprocess.DEVNULL).returncode
    except OSError as error:
        script.unlink()
        raise InputError(f"{command[0]} did not start: {error.strerror}") from None
    if status != 0:
        script.unlink()
        print(f"{script.name} failed; the study goes on without it", file=sys.stderr)
