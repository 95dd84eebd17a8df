"""The flag --to-yambo of `bse`."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.bse.results import Excitations
from distpolar.cli.job import Job
from distpolar.cli.run.destinations import ForeignFile
from distpolar.errors import InputError
from distpolar.excitonic.cell import DEFAULT_FIELD
from distpolar.io.codes.yambo_eigenpairs import EigenpairDatabase, States
from distpolar.io.input_record import Input
from distpolar.io.results.yambo_output import write_eigenpairs

FLAG = "--to-yambo"


def _database_of(contents: Input, request: Request) -> EigenpairDatabase:
    """Return the database that belongs to the input, or raise `InputError` if none does."""
    if contents.resonant is not None:
        raise InputError(f"{FLAG} does not write the eigenpairs of an independent antiresonant block")
    if contents.yambo_database is None:
        raise InputError(
            f"{FLAG} needs Yambo's kernel, ndb.BS_PAR_Q1, as the only input, with all of its bands and "
            "without --shift"
        )
    try:
        database = contents.yambo_database()
    except InputError as error:
        raise InputError(f"{FLAG} cannot be written, since {error}") from None
    if database.is_coupled and request.uncoupled:
        raise InputError(f"{FLAG} needs both blocks of a kernel with coupling, but one was picked")
    if request.unit != "hartree":
        raise InputError(f"{FLAG} does not go with --unit {request.unit}: Yambo's kernel is in Hartree")
    if request.count == 0:
        raise InputError(f"{FLAG} needs excitations, but --count is 0")
    return database


@dataclass(frozen=True)
class YamboOutput:
    """The database that a run will write to `file`. `dipoles` are along the `field`, or None if not known."""

    job: Job
    database: EigenpairDatabase
    file: ForeignFile
    field: np.ndarray
    dipoles: np.ndarray | None

    @classmethod
    def of(cls, job: Job, contents: Input, request: Request) -> "YamboOutput":
        """Check before the solve that the input allows the database. Collective."""
        database = job.team.on_root(lambda: _database_of(contents, request))
        field = np.array(job.arguments.field or DEFAULT_FIELD, float)
        field /= np.linalg.norm(field)

        dipoles = None
        if database.has_zero_momentum and request.dipoles is not None and len(request.dipoles) == len(field):
            dipoles = field @ request.dipoles
        else:
            reason = contents.no_dipoles or "it has no dipoles in three directions"
            job.console.error(
                f"warning: {database.name} will have NaN as its residuals, and so give no strengths or ε: "
                f"{reason}"
            )

        # How many states lie in a range of energies is not known yet.
        count = 1 if request.below is not None or request.between else request.count_of(len(database.table))
        size = math.prod(database.vector_shape(count)) * database.real_dtype.itemsize
        file = ForeignFile(FLAG, str(Path(job.arguments.to_yambo, database.name)), size)
        return cls(job, database, file, field, dipoles)

    def write(self, result: Excitations, overwrite: bool) -> None:
        """Write the database. Only --overwrite replaces one that Yambo wrote. Collective."""
        job = self.job
        if not len(result.energies):
            raise InputError(f"{FLAG} needs excitations, but none lies in that range of energies")
        job.console.activity(f"writing {self.file.path}")
        states = States(result.energies, result.x, result.y, self.field, self.dipoles)
        path = Path(self.file.path)
        write_eigenpairs(
            job.team, path, self.database, states, overwrite=overwrite, foreign=job.arguments.overwrite
        )
