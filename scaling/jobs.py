"""Helpers for the scripts in this folder: their common flags, and starting MPI jobs."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from distpolar.cli.commands.study.flags import add_launcher
from distpolar.cli.commands.study.records import machine, save, table  # noqa: F401  (used by the scripts)
from distpolar.runtime.cores import THREAD_VARIABLES


def parser_for(description: str | None, out: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    add_launcher(parser)
    parser.add_argument("--worker", nargs="*", help=argparse.SUPPRESS)
    if out:
        default = Path("scaling", "runs", out)
        parser.add_argument("--out", type=Path, default=default, help=f"a folder (default: {default})")
    return parser


def run_job(mpirun: str, ranks: int, arguments: Iterable[object], threads: int | None = None) -> list[Any]:
    """Run `python ARGUMENTS` on `ranks` ranks, and return the lines of JSON that it printed."""
    command = [*shlex.split(mpirun), "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    environment |= dict.fromkeys(THREAD_VARIABLES, str(threads)) if threads else {}
    try:
        job = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
        )
    except OSError as error:
        sys.exit(f"the launcher did not start ({error}); name one with --mpirun")
    if job.returncode:
        sys.exit(f"this job ended with status {job.returncode}: {shlex.join(command)}")
    return [json.loads(line) for line in job.stdout.splitlines() if line.startswith("{")]


def run_worker(mpirun: str, ranks: int, *task: object, threads: int | None = None) -> list[Any]:
    """Run the calling script again under MPI, with its own flags and `--worker TASK`."""
    return run_job(mpirun, ranks, [*sys.argv, "--worker", *task], threads)


def emit(rank: int, record: dict[str, Any]) -> None:
    if rank == 0:
        print(json.dumps(record), flush=True)


def sleep_until_all_arrive(grid: Any) -> None:
    request = grid.comm.Ibarrier()
    while not request.Test():
        time.sleep(0.02)
    grid.everyone.barrier()


def pyplot() -> Any:
    try:
        import matplotlib
    except ImportError:
        sys.exit('plots need matplotlib: run pip install ".[plot]" in the distpolar checkout')
    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot
