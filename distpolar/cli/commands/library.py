"""The command `library`."""

from pathlib import Path

from distpolar.cli.job import Job
from distpolar.host.build import FILES, build


def run(job: Job) -> None:
    """Build the library for C and Fortran, and say how to link it."""
    folder = Path(job.arguments.folder)
    job.team.on_root(lambda: build(folder, overwrite=job.arguments.overwrite))
    job.console.say(f"Wrote {', '.join(FILES)} to {folder}.")
    job.console.say("`distpolar example c` and `distpolar example fortran` write programs that use them.")
