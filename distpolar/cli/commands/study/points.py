"""The points of a study, and running or submitting one."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.io.results.staging import writing
from distpolar.runtime.cores import THREAD_VARIABLES
from distpolar.studies.scaling import weak_size

_VARIABLE = re.compile(r"\$(?:(?P<bare>[A-Za-z_]\w*)|\{(?P<braced>[A-Za-z_]\w*)\})", re.ASCII)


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


def _quoted(word: object) -> str:
    return shlex.quote(str(word))


def _quoted_but_for_variables(word: str) -> str:
    """The word as a script spells it. The script fills in $NAME and ${NAME}, and interprets nothing else."""
    pieces = []
    position = 0
    for variable in _VARIABLE.finditer(word):
        name = variable["bare"] or variable["braced"]
        pieces.append(_quoted(word[position : variable.start()]))
        pieces.append(f'"${name}"')
        position = variable.end()
    pieces.append(_quoted(word[position:]))
    return "".join(pieces)


def _script_words(text: str) -> str:
    """A user's words, for a script. Their variables are those of the job, such as $PBS_NODEFILE."""
    words = [os.path.expanduser(word) for word in shlex.split(text)]
    return " ".join(map(_quoted_but_for_variables, words))


def _launch(ranks: int, options: Namespace) -> str:
    """The start of a shell command that runs distpolar on so many ranks."""
    return f"{_script_words(options.mpirun)} -n {ranks} {_quoted(sys.executable)} -m distpolar"


def _generate_command(point: Point, options: Namespace, matrix: Path) -> str:
    ranks = point.ranks
    if options.simulate:
        # More ranks than cores would only slow the generator down.
        ranks = min(ranks, os.cpu_count() or 1)
    return (
        f"{_launch(ranks, options)} generate {_quoted(options.kind)} --size {point.size} "
        f"{_script_words(options.generate)} --out {_quoted(matrix)} --overwrite --quiet"
    )


def _solve_command(point: Point, options: Namespace, files: list[str], report: Path) -> str:
    if options.solving == "spectrum":
        flags = f"--out {_quoted(_path(point, options, '.csv'))} --overwrite"
    else:
        flags = f"--method {point.method}"
    command = (
        f"{_launch(point.ranks, options)} {options.solving} {shlex.join(files)} {flags} "
        f"{_script_words(options.solve)} --quiet --report {_quoted(report)}"
    )
    if options.simulate:
        command += f" --timelines {_quoted(timelines_of(report))}"
    return command


def _script(point: Point, options: Namespace) -> str:
    """The shell script that makes the missing reports of a point.

    Without an input, each point generates its own matrix, so that batch jobs do not depend on each other.
    """
    thread_settings = " ".join(f"{name}={options.threads}" for name in THREAD_VARIABLES)
    lines = ["#!/bin/sh", "set -e", f"export {thread_settings}"]
    files = options.files
    if not files:
        matrix = _path(point, options, ".h5")
        remove_matrix = f"rm -f {_quoted(matrix)}"
        lines += [f"trap {_quoted(remove_matrix)} EXIT", _generate_command(point, options, matrix)]
        files = [str(matrix)]
    for report in reports_of(point, options):
        if not report.exists():
            lines.append(_solve_command(point, options, files, report))
    return "\n".join(lines) + "\n"


def submit_command(ranks: int, options: Namespace) -> list[str]:
    """The words of --submit, with {ranks} and the environment's variables filled in. No shell reads them.

    Raises `InputError` for other braces, and for a command that does not exist.
    """
    command = []
    for word in shlex.split(options.submit):
        expanded = os.path.expandvars(os.path.expanduser(word))
        try:
            command.append(expanded.format(ranks=ranks))
        except (LookupError, ValueError, AttributeError, TypeError):
            raise InputError(
                f"--submit fills in only {{ranks}} and variables that are set, so not {word!r}; "
                "double a brace that is meant as it is"
            ) from None
    if shutil.which(command[0]) is None:
        raise InputError(f"--submit: the command {command[0]} was not found")
    return command


def _succeeds(command: list[str]) -> bool:
    try:
        return subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 0
    except OSError as error:
        raise InputError(f"{command[0]} did not start: {error.strerror}") from None


def run_point(point: Point, options: Namespace) -> None:
    """Write the script of a point, and run or submit it.

    A script in the folder shows that its point was submitted, so it is deleted after any failure.
    """
    script = _path(point, options, ".sh")
    if options.submit and script.exists():
        print(f"{script.name} was submitted before; delete it to submit it again", file=sys.stderr)
        return
    submitter = submit_command(point.ranks, options) if options.submit else []

    print(f"{'submitting' if submitter else 'running'} {script.name}", file=sys.stderr)
    has_succeeded = False
    try:
        with writing(script, InputError):
            # The names of files in it need not be UTF-8.
            script.write_bytes(os.fsencode(_script(point, options)))
            script.chmod(0o755)
        has_succeeded = _succeeds([*submitter, str(script)])
    finally:
        if not has_succeeded:
            script.unlink(missing_ok=True)
    if not has_succeeded:
        print(f"{script.name} failed; the study goes on without it", file=sys.stderr)
