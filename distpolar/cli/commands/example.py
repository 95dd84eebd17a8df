"""The command `example`. In a checkout, `cli/examples/` holds links to `examples/` and `launch/`."""

from importlib.resources import files

from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.results.outputs import write_small

# Each example's file, and what to do with it.
_EXAMPLES = {
    "benzene": ("benzene.npz", "a real Hamiltonian: distpolar bse benzene.npz"),
    "pyscf": ("pyscf_excitations.py", "a program that takes its blocks from PySCF"),
    "gpaw": ("gpaw_export.py", "a program that writes the Hamiltonian of GPAW's BSE for distpolar"),
    "slurm": ("slurm.sbatch", "a Slurm template, with one rank for each core"),
    "slurm-threads": ("slurm-threads.sbatch", "a Slurm template, with threads"),
    "pbs": ("pbs.sh", "a PBS template, with one rank for each core"),
    "pbs-threads": ("pbs-threads.sh", "a PBS template, with threads"),
}


def run(job: Job) -> None:
    given = job.arguments
    if given.name is None:
        job.console.table((name, purpose) for name, (_, purpose) in _EXAMPLES.items())
        return
    if given.name not in _EXAMPLES:
        raise InputError(f"there is no example {given.name}, only {', '.join(_EXAMPLES)}")
    file, purpose = _EXAMPLES[given.name]
    content = files("distpolar.cli").joinpath("examples", given.name).read_bytes()
    write_small(job.team, file, content, overwrite=given.overwrite)
    job.console.say(f"Wrote {file}, {purpose}")
