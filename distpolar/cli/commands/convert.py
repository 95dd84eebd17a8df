"""The command `convert`."""

from pathlib import Path
from typing import Any

import numpy as np

from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.destinations import Destinations
from distpolar.io.recognition import split_path
from distpolar.io.results.outputs import write_results
from distpolar.io.results.store import keeps_notes
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import READING
from distpolar.version import __version__


def run(job: Job) -> None:
    """Entries are copied as they are: blocks are not symmetrized."""
    given, (found, load) = job.arguments, loading.inspect(job)
    names = ["A", "B"] if found.blocks else ["A"]
    given.out = given.out or job.team.on_root(
        lambda: f"{Path(split_path(given.input)[0].removesuffix('.gz')).stem}.h5"
    )
    beside = {
        "signature": found.signature,
        "column_signature": found.column_signature,
        "dipole": found.dipoles,
    }
    small = {name: np.asarray(values) for name, values in beside.items() if values is not None}
    if keeps_notes(given.out):
        small |= found.basis.datasets()
    load = load._replace(blocks=False)
    require_memory(load, job.resources(), READING * len(names))
    Destinations(job, [*names, *small], len(names) * load.matrix_bytes).check()

    job.console.activity(f"reading {loading.described(found)}")
    matrices = (source.read(job.grid, given.block_size, found.dtype) for source in found.sources)
    datasets: dict[str, Any] = dict(zip(names, matrices, strict=True)) | small
    notes = {"command": "convert", "version": __version__, "unit": found.unit, "broadening": found.broadening}
    notes |= {
        "volume": found.volume,
        "kpoints": found.kpoints,
        "height": found.height,
        "conventions": " ".join(sorted(found.conventions)) or None,
    }
    attributes = {name: value for name, value in notes.items() if value is not None}
    paths = write_results(job.team, given.out, datasets, attributes, overwrite=given.overwrite)
    job.console.say(f"Wrote {', '.join(datasets)} to {', '.join(map(str, paths))}.")
