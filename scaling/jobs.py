"""Helpers for the scripts in this folder: starting MPI jobs, tables, and the description of the machine."""

import argparse
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def parser_for(description: str | None, out: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    nearby = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shlex.quote(shutil.which("mpirun", path=nearby) or "mpirun")
    parser.add_argument("--mpirun", default=launcher, help="the launcher, with its flags")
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


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    versions = {name: version(name) for name in ("distpolar", "numpy", "scipy", "mpi4py", "dask")}
    return {"processor": next(names, platform.machine()), "cores": os.cpu_count(), "versions": versions}


def save(folder: Path, name: str, records: Any, text: str) -> None:
    """Print a table, and save it and the raw records in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    raw = {"format_version": 1, "machine": machine(), "command": sys.argv[1:], "records": records}
    (folder / f"{name}.json").write_text(json.dumps(raw, indent=1) + "\n")
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)


def pyplot() -> Any:
    try:
        import matplotlib
    except ImportError:
        sys.exit('plots need matplotlib: run pip install ".[plot]" in the distpolar checkout')
    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot
