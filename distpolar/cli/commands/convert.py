"""The command `convert`."""

from pathlib import Path
from typing import Any

import numpy as np

from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.destinations import Destinations
from distpolar.io.input_record import Input
from distpolar.io.recognition import split_path
from distpolar.io.results.outputs import write_results
from distpolar.io.results.store import keeps_notes
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import READING
from distpolar.version import __version__


def run(job: Job) -> None:
    """Copy the input into a result's format. The entries stay as they are: blocks are not symmetrized."""
    arguments = job.arguments
    contents, workload = loading.inspect(job)
    if not arguments.out:
        arguments.out = job.team.on_root(lambda: _default_name(arguments.input))
    matrix_names = ["A", "B"] if contents.blocks else ["A"]
    small_arrays = _small_arrays(contents, arguments.out)
    # Each block counts as a matrix of its own, since H is never formed.
    one_matrix = workload._replace(blocks=False)
    require_memory(one_matrix, job.resources(), READING * len(matrix_names))
    result_bytes = len(matrix_names) * one_matrix.matrix_bytes
    Destinations(job, [*matrix_names, *small_arrays], result_bytes).check()

    job.console.activity(f"reading {loading.described(contents)}")
    datasets: dict[str, Any] = {}
    for name, source in zip(matrix_names, contents.sources, strict=True):
        datasets[name] = source.read(job.grid, arguments.block_size, contents.dtype)
    datasets |= small_arrays
    paths = write_results(
        job.team, arguments.out, datasets, _attributes(contents), overwrite=arguments.overwrite
    )
    job.console.say(f"Wrote {', '.join(datasets)} to {', '.join(map(str, paths))}.")


def _default_name(input_path: str) -> str:
    """Return the name of the input's file with the suffix .h5, in the working folder."""
    file, _ = split_path(input_path)
    stem = Path(file.removesuffix(".gz")).stem
    return f"{stem}.h5"


def _small_arrays(contents: Input, out: str) -> dict[str, np.ndarray]:
    """Return the arrays that are written beside the matrices, by their names."""
    candidates = {
        "signature": contents.signature,
        "column_signature": contents.column_signature,
        "dipole": contents.dipoles,
    }
    arrays = {name: np.asarray(values) for name, values in candidates.items() if values is not None}
    if keeps_notes(out):
        arrays |= contents.basis.datasets()
    return arrays


def _attributes(contents: Input) -> dict[str, Any]:
    notes = {
        "command": "convert",
        "version": __version__,
        "unit": contents.unit,
        "broadening": contents.broadening,
        "volume": contents.volume,
        "kpoints": contents.kpoints,
        "height": contents.height,
        "conventions": " ".join(sorted(contents.conventions)) or None,
    }
    return {name: value for name, value in notes.items() if value is not None}
