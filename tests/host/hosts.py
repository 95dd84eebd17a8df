"""Building the programs in `programs/` against Debian's two MPIs, and running cases through them.

A program reads a line of cases.txt for each call, and whole matrices from NUMBER.a, NUMBER.b and
NUMBER.sigma. It writes the two whole results to NUMBER.out, and each rank appends to its log.
"""

import os
import shlex
import shutil
import subprocess
from ctypes.util import find_library
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from tests.support.launcher import OPEN_MPI, stop

PROGRAMS = Path(__file__).parent / "programs"
LAUNCHERS = {"mpich": "mpirun.mpich", "openmpi": f"{OPEN_MPI} --bind-to none"}
DTYPES = {"s": np.float32, "d": np.float64, "c": np.complex64, "z": np.complex128}
# What the programs fill their results with beforehand.
UNTOUCHED = 77
# These change the descriptor of A on one rank.
NO_LLD, TOO_FEW_ROWS, NO_CONTEXT = 1, 2, 3


def require_tools(mpi):
    tools = ["gfortran", "pkg-config", f"mpicc.{mpi}", f"mpif90.{mpi}"]
    if not all(map(shutil.which, tools)) or not all(map(find_library, [f"scalapack-{mpi}", "hdf5_serial"])):
        pytest.skip(f"this needs Debian's gfortran, HDF5, and ScaLAPACK for {mpi}")


def clean_environment(**variables):
    """An environment that knows nothing of Python, or of the MPI in its wheels."""
    kept = {name: os.environ[name] for name in ("HOME", "OPENBLAS_THREAD_TIMEOUT") if name in os.environ}
    return {**kept, "PATH": "/usr/bin:/bin", **variables}


def shell(command, folder, timeout=120, **variables):
    job = subprocess.Popen(
        ["sh", "-ec", command],
        cwd=folder,
        env=clean_environment(**variables),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        out, err = job.communicate(timeout=timeout)
    finally:
        stop(job)
    return subprocess.CompletedProcess(command, job.returncode, out, err)


def compile_host(language, mpi, library, folder):
    """Build a program with its own BLAS, ScaLAPACK, HDF5 and OpenMP, and return its launcher and its path."""
    require_tools(mpi)
    programs = shlex.quote(str(PROGRAMS))
    fortran = f"mpif90.{mpi} -cpp -ffree-line-length-none -ffpe-trap=invalid,zero,overflow"
    ours = "$(pkg-config --cflags --libs distpolar)"
    module = "$(pkg-config --variable=fortran_module distpolar)"
    sources = {
        "c": f"mpicc.{mpi} -Wall -Werror {programs}/host.c state.o {ours}",
        "fortran": f"{fortran} {module} {programs}/host.f90 state.o {ours}",
        "bsepack": f"{fortran} -DBSEPACK {programs}/host.f90 state.o -L{library} -Wl,-rpath,{library} "
        "-ldistpolar_bsepack",
    }
    hosts = f"-lscalapack-{mpi} -lopenblas $(pkg-config --libs hdf5-serial) -fopenmp -lm"
    script = (
        f"mpicc.{mpi} -fopenmp $(pkg-config --cflags hdf5-serial) -c {programs}/state.c\n"
        f"{sources[language]} {hosts} -o host"
    )
    built = shell(script, folder, PKG_CONFIG_PATH=str(library))
    assert built.returncode == 0, built.stderr
    return Host(LAUNCHERS[mpi], folder / "host", x_has_both_halves=language == "bsepack")


@dataclass(frozen=True)
class Case:
    """One call. `second` is B, or the signs of the rows and then those of the columns.

    The ranks before `first_rank` are not in the communicator. `first` is the process with the first block.
    """

    routine: str
    letter: str
    a: np.ndarray
    second: np.ndarray | None = None
    count: int | None = None
    options: str = " "
    shape: tuple[int, int] = (1, 1)
    order: str = "R"
    block: int = 4
    first: tuple[int, int] = (0, 0)
    padding: int = 0
    first_rank: int = 0
    fault: int = 0

    @property
    def width(self):
        return self.count or self.a.shape[1]

    def write(self, folder, number):
        """Write the matrices, and return the line of cases.txt."""
        self.a.astype(complex).T.tofile(folder / f"{number}.a")
        if self.second is not None and self.routine == "bse":
            self.second.astype(complex).T.tofile(folder / f"{number}.b")
        elif self.second is not None:
            self.second.astype(np.intc).tofile(folder / f"{number}.sigma")
        sizes = (*self.a.shape, self.width, self.block, *self.shape, *self.first, self.padding)
        numbers = (*sizes, int(self.second is not None), self.first_rank, self.fault)
        return f"{self.routine} {self.letter} {self.order} {' '.join(map(str, numbers))} '{self.options}'\n"


class Return(NamedTuple):
    """What a call gave one rank. It `is_intact` if the inputs, the padding and the process are unchanged."""

    status: int
    not_definite: int
    is_intact: bool
    resident_kilobytes: int
    residual: float
    complete_below: float
    energies: np.ndarray
    message: str


class Result(NamedTuple):
    returns: list[Return]
    first: np.ndarray
    second: np.ndarray


def _returns_by_case(folder):
    returns = {}
    for log in sorted(folder.glob("rank*.log")):
        for record in log.read_text(errors="replace").split("\f\n")[:-1]:
            figures, energies, message = record.split("\n", 2)
            number, *integers = map(int, figures.split()[:5])
            reals = map(float, figures.split()[5:])
            returned = Return(*integers, *reals, np.array(energies.split(), float), message.strip())
            returns.setdefault(number, []).append(returned)
    return returns


class Host(NamedTuple):
    launcher: str
    program: Path
    x_has_both_halves: bool

    def launch(self, cases, ranks, folder, **variables):
        """Make the calls in one job, and return that job and the result of each call."""
        (folder / "cases.txt").write_text("".join(case.write(folder, k) for k, case in enumerate(cases)))
        job = shell(f"exec {self.launcher} -n {ranks} {self.program}", folder, timeout=240, **variables)
        assert job.returncode == 0, job.stdout + job.stderr
        returns = _returns_by_case(folder)
        results = []
        for number, case in enumerate(cases):
            height = len(case.a) * (2 if self.x_has_both_halves else 1)
            first, second = np.split(np.fromfile(folder / f"{number}.out", complex), [height * case.width])
            assert len(returns[number]) == ranks - case.first_rank
            results.append(
                Result(returns[number], first.reshape(case.width, -1).T, second.reshape(case.width, -1).T)
            )
        return job, results

    def run(self, cases, ranks, folder, **variables):
        """As `launch`, for a job that must print nothing, and leave all as it was."""
        job, results = self.launch(cases, ranks, folder, **variables)
        assert job.stdout + job.stderr == ""
        assert [k for k, result in enumerate(results) if not all(r.is_intact for r in result.returns)] == []
        return results
