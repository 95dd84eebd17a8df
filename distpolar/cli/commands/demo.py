"""The demonstration that runs when no command is given."""

from distpolar import gallery
from distpolar.cli.job import Job
from distpolar.cli.run.signatures import block_signatures
from distpolar.cli.summary import cost_rows, iteration_rows, step_line
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.solve import solve
from distpolar.planning.workload import Workload
from distpolar.runtime.counters import Meter

# The order of blocks A and B.
_ORDER = 256
# Few panels mean few synchronizations, which are slow when there are more ranks than cores.
_BLOCK_SIZE = 64

_NEXT = """
Nothing was written. To go on, with or without mpirun -n RANKS in front:

  distpolar example benzene                                  a real Hamiltonian
  distpolar generate excitonic --size 500 --out blocks.h5    a test Hamiltonian
  distpolar polar blocks.h5 --out factors.h5                 its factors W and S; your own matrix works too
  distpolar bse blocks.h5 --out excitations.h5               its excitations
  distpolar --help                                           all commands"""


def run(job: Job) -> None:
    """Compute the sign function of a small generated Hamiltonian, and say how to go on."""
    console = job.console
    console.say(
        f"The sign function of a generated excitonic Hamiltonian of order {2 * _ORDER}, by ΣDWH.\n"
        "Each step is two LDLIQR2 passes: Gram products, LDLᵀ factorizations and solves, as task graphs.\n"
    )
    a, b, _ = gallery.excitonic(_ORDER, grid=job.grid, block_size=_BLOCK_SIZE)
    problem = prepare_block_problem(a, b, sign_only=True)
    solution = solve(
        problem, Options(method="ldliqr2"), Meter(), progress=lambda step: console.event(step_line(step))
    )
    console.say()
    console.table(
        [
            ("signature", block_signatures(Workload(a.shape, a.dtype, blocks=True)).text),
            *iteration_rows(solution.report),
            *cost_rows(job, solution.report),
        ]
    )
    console.say(_NEXT)
