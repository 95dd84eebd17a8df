"""The command `example`. In a checkout, `cli/examples/` holds links to `examples/` and `launch/`."""

from importlib.resources import files
from typing import NamedTuple

from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.results.outputs import write_small


class _Example(NamedTuple):
    """The name under which an example is written, and what to do with it."""

    file: str
    purpose: str
    # The commands that build and run it, one in each line.
    recipe: str = ""


_HOST_RECIPE = """\
  distpolar library lib
  {compile} -Llib -Wl,-rpath,"$PWD/lib" -ldistpolar -o host
  mpirun -n 2 ./host"""

_EXAMPLES = {
    "benzene": _Example("benzene.npz", "a real Hamiltonian: distpolar bse benzene.npz"),
    "pyscf": _Example("pyscf_excitations.py", "a program that takes its Hamiltonian from PySCF"),
    "operator": _Example("model_exciton.py", "a program that solves a million transitions by FFTs"),
    "variants": _Example("compare_variants.py", "a program that compares the variants of ΣDWH"),
    "gpaw": _Example("gpaw_export.py", "a program that writes the Hamiltonian of GPAW's BSE for distpolar"),
    "c": _Example(
        "host.c",
        "a program in C that has its blocks solved in memory",
        _HOST_RECIPE.format(compile="mpicc -Ilib host.c"),
    ),
    "fortran": _Example(
        "host.f90",
        "a program in Fortran that has its blocks solved in memory",
        _HOST_RECIPE.format(compile="mpif90 lib/distpolar.f90 host.f90"),
    ),
    "slurm": _Example("slurm.sbatch", "a Slurm template, with one rank for each core"),
    "slurm-threads": _Example("slurm-threads.sbatch", "a Slurm template, with threads"),
    "pbs": _Example("pbs.sh", "a PBS template, with one rank for each core"),
    "pbs-threads": _Example("pbs-threads.sh", "a PBS template, with threads"),
}


def run(job: Job) -> None:
    """Write the named example to the current folder, or list the examples."""
    name = job.arguments.name
    if name is None:
        job.console.table((key, example.purpose) for key, example in _EXAMPLES.items())
        return
    if name not in _EXAMPLES:
        raise InputError(f"there is no example {name}, only {', '.join(_EXAMPLES)}")
    example = _EXAMPLES[name]
    content = files("distpolar.cli").joinpath("examples", name).read_bytes()
    write_small(job.team, example.file, content, overwrite=job.arguments.overwrite)
    job.console.say(f"Wrote {example.file}, {example.purpose}")
    if example.recipe:
        job.console.say(f"Build and run it with:\n{example.recipe}")
