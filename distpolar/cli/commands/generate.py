"""The command `generate`."""

import shlex
from typing import Any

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

# Each kind's datasets, in the order in which the gallery returns them, and the flags that apply to it.
_MATRIX = ("A", "signature"), ("condition", "spacing")
_KINDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "example1": _MATRIX,
    "example2": (("A", "signature", "exact_W", "exact_S"), ("condition",)),
    "example3": _MATRIX,
    "general": _MATRIX,
    "excitonic": (("A", "B", "dipole"), ()),
}


def run(job: Job) -> None:
    given, blocks = job.arguments, job.arguments.kind == "excitonic"
    names, accepted = _KINDS[given.kind]
    parameters: dict[str, Any] = {"seed": given.seed}
    for name in ("condition", "spacing"):
        if getattr(given, name) is not None:
            if name not in accepted:
                raise InputError(f"--{name} does not apply to {given.kind}")
            parameters[name] = getattr(given, name)
    given.out = given.out or f"{given.kind}.h5"
    shape, dtype = (given.size, given.size), np.dtype(given.dtype)
    if blocks:
        require_memory(Workload(shape, dtype), job.resources(), 2 * READING)
    else:
        require_memory(Workload(shape, np.result_type(dtype, np.float64)), job.resources(), GENERATING)
    destinations = Destinations(job, names, (len(names) - 1) * given.size**2 * dtype.itemsize)
    destinations.check()

    job.console.activity(f"generating {given.kind} of order {given.size}")
    make = getattr(gallery, given.kind)
    made = make(given.size, **parameters, dtype=dtype, grid=job.grid, block_size=given.block_size)
    attributes = {"command": "generate", "version": __version__, "kind": given.kind, **parameters}
    attributes |= {"seed": str(given.seed)} if abs(given.seed) >= 2**63 else {}
    attributes |= {"unit": "hartree"} if blocks else {}
    datasets = dict(zip(names, made, strict=True))
    paths = write_results(job.team, given.out, datasets, attributes, overwrite=given.overwrite)

    operands = [paths[0]] if len(paths) == 1 else paths[:2] if blocks else [paths[0], "--signature", paths[1]]
    job.console.say(f"Wrote {', '.join(names)} to {', '.join(map(str, paths))}. To solve it:")
    job.console.say(f"  distpolar polar {shlex.join(map(str, operands))} --out factors.h5")
