"""The command `generate`."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpolar import gallery
from distpolar.cli.job import Job
from distpolar.cli.run.destinations import Destinations
from distpolar.errors import InputError
from distpolar.io.results.outputs import write_results
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import GENERATING, READING
from distpolar.planning.workload import Workload
from distpolar.version import __version__

# HDF5 holds integers of 64 bits, so a seed of this size is stored as text.
_LONG_SEED = 2**63


class _Kind(NamedTuple):
    """A function of the gallery, the datasets that it returns, and the optional flags that apply to it."""

    generate: Callable[..., Sequence[Any]]
    datasets: tuple[str, ...]
    flags: tuple[str, ...]


_OPTIONAL_FLAGS = ("condition", "spacing")
_KINDS = {
    "example1": _Kind(gallery.example1, ("A", "signature"), _OPTIONAL_FLAGS),
    "example2": _Kind(gallery.example2, ("A", "signature", "exact_W", "exact_S"), ("condition",)),
    "example3": _Kind(gallery.example3, ("A", "signature"), _OPTIONAL_FLAGS),
    "general": _Kind(gallery.general, ("A", "signature"), _OPTIONAL_FLAGS),
    "excitonic": _Kind(gallery.excitonic, ("A", "B", "dipole"), ()),
}


def _parameters(arguments: Namespace) -> dict[str, Any]:
    """The seed and the optional flags that were given, as keywords of the gallery's function."""
    parameters = {"seed": arguments.seed}
    for name in _OPTIONAL_FLAGS:
        value = getattr(arguments, name)
        if value is None:
            continue
        if name not in _KINDS[arguments.kind].flags:
            raise InputError(f"--{name} does not apply to {arguments.kind}")
        parameters[name] = value
    return parameters


def _require_room(job: Job, dtype: np.dtype) -> None:
    """Check the memory and the destination before anything is generated. Collective."""
    order = job.arguments.size
    shape = (order, order)
    if job.arguments.kind == "excitonic":
        # Each of the two blocks is filled in place, as it is when it is read.
        require_memory(Workload(shape, dtype), job.resources(), 2 * READING)
    else:
        # The other kinds are computed in double precision.
        require_memory(Workload(shape, np.result_type(dtype, np.float64)), job.resources(), GENERATING)

    # All datasets are matrices, except for the signature or the dipoles.
    names = _KINDS[job.arguments.kind].datasets
    matrices = len(names) - 1
    Destinations(job, names, matrices * order**2 * dtype.itemsize).check()


def _attributes(kind: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """What the file records of its origin."""
    attributes = {"command": "generate", "version": __version__, "kind": kind, **parameters}
    if abs(parameters["seed"]) >= _LONG_SEED:
        attributes["seed"] = str(parameters["seed"])
    if kind == "excitonic":
        attributes["unit"] = "hartree"
    return attributes


def _operands(kind: str, paths: Sequence[Path]) -> list[str]:
    """How `polar` names the files that were written: one HDF5 file, or an .npy file for each dataset."""
    names = [str(path) for path in paths]
    if len(names) == 1:
        return names
    if kind == "excitonic":
        return names[:2]
    return [names[0], "--signature", names[1]]


def run(job: Job) -> None:
    """Generate a matrix of the gallery, write it, and print the command that solves it."""
    arguments = job.arguments
    kind = _KINDS[arguments.kind]
    parameters = _parameters(arguments)
    dtype = np.dtype(arguments.dtype)
    if not arguments.out:
        arguments.out = f"{arguments.kind}.h5"
    _require_room(job, dtype)

    job.console.activity(f"generating {arguments.kind} of order {arguments.size}")
    arrays = kind.generate(
        arguments.size, **parameters, dtype=dtype, grid=job.grid, block_size=arguments.block_size
    )
    datasets = dict(zip(kind.datasets, arrays, strict=True))
    attributes = _attributes(arguments.kind, parameters)
    paths = write_results(job.team, arguments.out, datasets, attributes, overwrite=arguments.overwrite)

    job.console.say(f"Wrote {', '.join(datasets)} to {', '.join(map(str, paths))}. To solve it:")
    job.console.say(f"  distpolar polar {shlex.join(_operands(arguments.kind, paths))} --out factors.h5")
