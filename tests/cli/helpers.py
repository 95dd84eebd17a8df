"""Running the command line inside the ranks of a pooled job."""

import io
import json
import signal
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import h5py
import numpy as np

from distpolar import gallery
from distpolar.cli.main import main
from distpolar.cli.run.solver_run import SolverRun
from distpolar.planning.plan import Plan
from distpolar.runtime.signals import STOP_SIGNALS


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def call(grid, *argv):
    """Run a command line, and return rank 0's outcome. The others must return its status and not print."""
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    grid.everyone.barrier()
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(word) for word in argv])
    for number, handler in handlers.items():
        signal.signal(number, handler)
    first, *others = grid.everyone.allgather(Outcome(status, out.getvalue(), err.getvalue()))
    assert all(other == (first.status, "", "") for other in others), (first, others)
    return first


def succeed(grid, *argv):
    status, out, err = call(grid, *argv)
    assert (status, err) == (0, ""), err
    return out


def fail(grid, *argv, status=2):
    """Run a command line that must fail with `status`, and return its one-line error message."""
    outcome = call(grid, *argv)
    assert outcome.status == status, outcome
    (line,) = outcome.err.splitlines()
    assert line.startswith("distpolar: ")
    return line


def on_root(grid, work, *arguments):
    grid.everyone.barrier()
    return grid.everyone.on_root(lambda: work(*arguments))


def saved(grid, path, *array, **arrays):
    """Save one array as .npy, or named ones as .npz."""
    on_root(grid, lambda: np.save(path, *array) if array else np.savez(path, **arrays))
    return path


def example(kind="example3", order=20, **options):
    a, sigma = getattr(gallery, kind)(order, 1e3, **options)[:2]
    return {"A": a, "signature": sigma}


def blocks(order=10, **options):
    return dict(zip("AB", gallery.excitonic(order, **options), strict=False))


def datasets(path):
    with h5py.File(path, locking=False) as file:
        return {name: file[name][...] for name in file}


def alter(grid, path, name, change):
    def edit():
        with h5py.File(path, "r+") as file:
            file[name][...] = change(file[name][...])

    on_root(grid, edit)


def strict_json(path):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def listing(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@contextmanager
def signalled(grid, step, number=signal.SIGUSR1):
    """Only the last rank gets the signal, at the end of that step."""
    progress = SolverRun.progress

    def interrupting(solver_run, finished):
        progress(solver_run, finished)
        if finished.number == step and grid.rank == grid.size - 1:
            signal.raise_signal(number)

    with mock.patch.object(SolverRun, "progress", interrupting):
        yield


def planned(grid, *argv):
    """The plan that a command line printed, or last tested the memory for."""
    with (
        mock.patch.object(Plan, "require", autospec=True, side_effect=Plan.require) as tested,
        mock.patch.object(Plan, "needs", autospec=True, side_effect=Plan.needs) as printed,
    ):
        succeed(grid, *argv)
    return (printed.call_args_list or tested.call_args_list)[-1].args[0]
