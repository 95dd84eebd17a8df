"""The points of a study, and running or submitting one."""

import shlex
import subprocess
import sys
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.runtime.cores import THREAD_VARIABLES


class Point(NamedTuple):
    method: str
    base_size: int
    ranks: int
    size: int


def points_of(options: Namespace) -> list[Point]:
    def size(base: int, ranks: int) -> int:
        return 2 * round(base * (ranks / min(options.rank_counts)) ** (1 / 3) / 2) if options.weak else base

    choices = product(options.methods, options.sizes, sorted(set(options.rank_counts)))
    return [Point(method, base, ranks, size(base, ranks)) for method, base, ranks in choices]


def _stem(point: Point, options: Namespace) -> Path:
    return options.out.resolve() / f"{options.kind}-{point.method}-n{point.size}-p{point.ranks}"


def reports_of(point: Point, options: Namespace) -> list[Path]:
    return [Path(f"{_stem(point, options)}-r{repeat}.json") for repeat in range(options.repeats)]


def _script(point: Point, options: Namespace) -> str:
    """Each point generates its own matrix, so that batch jobs do not depend on each other."""
    matrix = shlex.quote(f"{_stem(point, options)}.h5")
    launch = f"{options.mpirun} -n {point.ranks} {shlex.quote(sys.executable)} -m distpolar"
    generate = f"{launch} generate {options.kind} --size {point.size} {options.generate}"
    lines = [
        "#!/bin/sh",
        "set -e",
        f"trap {shlex.quote(f'rm -f {matrix}')} EXIT",
        f"export {' '.join(f'{name}={options.threads}' for name in THREAD_VARIABLES)}",
        f"{generate} --out {matrix} --overwrite --quiet",
    ]
    solve = f"{launch} {options.solving} {matrix} --method {point.method} {options.solve} --quiet --report"
    lines += [f"{solve} {shlex.quote(str(path))}" for path in reports_of(point, options) if not path.exists()]
    return "\n".join(lines) + "\n"


def run_point(point: Point, options: Namespace) -> None:
    script = Path(f"{_stem(point, options)}.sh")
    if options.submit and script.exists():
        print(f"{script.name} was submitted before; delete it to submit it again", file=sys.stderr)
        return
    script.write_text(_script(point, options))
    script.chmod(0o755)
    command = shlex.split(options.submit.format(ranks=point.ranks)) if options.submit else []
    print(f"{'submitting' if command else 'running'} {script.name}", file=sys.stderr)
    try:
        failed = subprocess.run([*command, str(script)], stdin=subprocess.DEVNULL).returncode
    except OSError as error:
        script.unlink()
        raise InputError(f"{(*command, script)[0]} did not start: {error.strerror}") from None
    if failed:
        script.unlink()
        print(f"{script.name} failed; the study goes on without it", file=sys.stderr)
