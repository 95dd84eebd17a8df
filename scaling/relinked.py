"""Time a Fortran program that calls BSEPACK, beside the same program relinked to distpolar.

    python scaling/relinked.py --bsepack /path/to/libbsepack.a --scalapack "-lscalapack -lopenblas"

The program is relinked.f90. It computes all pairs of `gallery.excitonic`, and times its query for workspace
and its call. So our times include the start of Python and the verification. The table gives medians.
--mpif90, --mpirun, BSEPACK and ScaLAPACK must belong to one MPI.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jobs
import numpy as np

from distpolar import gallery
from distpolar.host.build import build
from distpolar.runtime.cores import THREAD_VARIABLES

PROGRAM = Path(__file__).resolve().with_suffix(".f90")
LETTERS = {"float64": "d", "complex128": "z"}
PEER = "BSEPACK"
LARGEST_DIFFERENCE = 1e-10


def output_of(command: list[str], folder: Path, **variables: str) -> str:
    """Run a command in a folder, and return what it printed. End the script if it fails."""
    job = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    )
    if job.returncode:
        sys.exit(f"this ended with status {job.returncode}: {shlex.join(command)}\n{job.stdout}")
    return job.stdout


def link_both(options: argparse.Namespace, folder: Path) -> None:
    """Build the programs `peer` and `ours` in the folder."""
    build(folder, overwrite=False)
    solvers = {
        "peer": [str(options.bsepack.resolve())],
        "ours": [f"-L{folder}", f"-Wl,-rpath,{folder}", "-ldistpolar_bsepack"],
    }
    compiler = [*shlex.split(options.mpif90), "-O2", str(PROGRAM)]
    for name, solver in solvers.items():
        output_of([*compiler, *solver, *shlex.split(options.scalapack), "-o", name], folder)


def measure(options: argparse.Namespace, folder: Path, dtype: str) -> list[dict[str, Any]]:
    """Run the contenders in turns. A record has the largest relative difference from BSEPACK's energies."""
    a, b, _ = gallery.excitonic(options.order, dtype=dtype)
    a.astype(complex).T.tofile(folder / "a.bin")
    b.astype(complex).T.tofile(folder / "b.bin")

    contenders = {PEER: ("peer", "")}
    for engine in options.eigensolvers:
        contenders[f"distpolar, eigensolver={engine}"] = ("ours", f"eigensolver={engine}")
    launcher = [*shlex.split(options.mpirun), "-n", str(options.ranks)]
    arguments = [LETTERS[dtype], str(options.order), str(options.block_size)]
    one_thread = dict.fromkeys(THREAD_VARIABLES, "1")

    records = []
    energies = {}
    for name in list(contenders) * options.repeats:
        program, words = contenders[name]
        command = [*launcher, str(folder / program), *arguments]
        numbers = np.array(output_of(command, folder, DISTPOLAR_OPTIONS=words, **one_thread).split(), float)
        energies[name] = numbers[1:]
        difference = np.max(abs(energies[name] / energies[PEER] - 1))
        records.append({"dtype": dtype, "contender": name, "seconds": numbers[0], "difference": difference})
    return records


def table_rows(records: list[dict[str, Any]]) -> list[tuple[str, ...]]:
    """The rows for the records of one type."""
    runs: dict[str, list[dict[str, Any]]] = {}
    for record in records:
        runs.setdefault(record["contender"], []).append(record)
    peers_seconds = statistics.median(run["seconds"] for run in runs[PEER])
    rows = []
    for name, own_runs in runs.items():
        seconds = [run["seconds"] for run in own_runs]
        median = statistics.median(seconds)
        difference = np.max([run["difference"] for run in own_runs])
        times = f"{median:.3g} ({min(seconds):.3g} to {max(seconds):.3g})"
        rows.append((records[0]["dtype"], name, times, f"{peers_seconds / median:.2f}", f"{difference:.0e}"))
    return rows


def main() -> None:
    parser = jobs.parser_for(__doc__, "relinked")
    parser.add_argument("--bsepack", type=Path, required=True, help="the library of BSEPACK")
    parser.add_argument("--scalapack", required=True, help="the linker's flags for ScaLAPACK and BLAS")
    parser.add_argument("--mpif90", default="mpif90", help="the Fortran compiler, with its flags")
    parser.add_argument("--order", type=int, default=2048)
    parser.add_argument("--block-size", type=int, default=64, help="that of the program's arrays")
    parser.add_argument("--dtypes", nargs="+", choices=list(LETTERS), default=list(LETTERS))
    parser.add_argument("--eigensolvers", nargs="+", default=["auto"], help="as for distpolar bse")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    records = []
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        link_both(options, Path(scratch))
        for dtype in options.dtypes:
            measured = measure(options, Path(scratch), dtype)
            records += measured
            rows += table_rows(measured)
    header = ("Type", "Contender", "Seconds", "BSEPACK's time / this", "Energies differ by")
    jobs.save(options.out, "relinked", records, jobs.table(header, rows))
    if not all(record["difference"] <= LARGEST_DIFFERENCE for record in records):
        sys.exit(f"the energies differ by more than {LARGEST_DIFFERENCE}")


if __name__ == "__main__":
    main()
