"""Serving one call of a host: every rank of its communicator gets the same status, message and figures."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError, InputWarning, NotDefiniteError
from distpolar.host.memory import HostMemory, text_at, vector_at
from distpolar.host.options import OF_THE_CALL, parse_options
from distpolar.host.placement import Place, first_rank_of_grid, own_place
from distpolar.host.routines import ROUTINES
from distpolar.kernels.arrays import Array
from distpolar.matrix.axis import default_block_size
from distpolar.runtime import failures
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.streams import emit
from distpolar.runtime.team import Team
from distpolar.wording import plural

# The fields that `distpolar_report` takes from a solver's report, where that has them.
_FIGURES = (
    "iterations",
    "zero_modes",
    "seconds",
    "residual",
    "orthogonality",
    "energy_error",
    "complete_below",
)


class _Outcome(NamedTuple):
    """The `fields` of `distpolar_report` that are known, its `message`, and any `energies`."""

    fields: dict[str, float]
    message: str
    energies: Array | None = None

    @classmethod
    def of_failure(cls, error: Exception) -> "_Outcome":
        fields: dict[str, float] = {
            "status": failures.exit_status(error),
            "not_definite": isinstance(error, NotDefiniteError),
        }
        return cls(fields, failures.message(error))


@contextmanager
def _freeing(comm: Any) -> Iterator[Any]:
    """Free a communicator afterwards, and with it those that a `Grid` has made from it."""
    try:
        yield comm
    finally:
        if comm:
            comm.Free()


def _hosts_communicator(handle: int) -> Any:
    # `load_mpi` would start MPI, which is for the host to do.
    from mpi4py import MPI

    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running; call distpolar between MPI_Init and MPI_Finalize")
    comm = MPI.Comm.f2py(handle)
    if not comm or comm.Is_inter():
        raise InputError("the communicator is MPI_COMM_NULL or an intercommunicator")
    return comm


def _agreed_options(ffi: Any, call: Any, team: Team) -> dict[str, Any]:
    """Return the options, after checking the arguments that all ranks pass. Collective."""
    routine = text_at(ffi, call.routine)
    site_options = team.broadcast_object(text_at(ffi, call.site_options))
    with team.agreement():
        options = parse_options(routine, f"{site_options} {text_at(ffi, call.options)}")
        if min(call.m, call.n) < 1:
            raise InputError(f"the matrix must have entries, but is {call.m} × {call.n}")
        if routine == "bse" and not 1 <= call.count <= call.n:
            raise InputError(f"the count must be from 1 to the order {call.n}, not {call.count}")
        if routine == "bse" and not call.energies:
            raise InputError(f"the array for the energies is NULL on rank {team.rank}")
    arguments = (routine, text_at(ffi, call.dtype), call.m, call.n, call.count, options)
    if team.any(repr(arguments) != team.broadcast_object(repr(arguments))):
        raise InputError("the ranks disagree on the routine, the sizes or the options")
    return options


def _solve(ffi: Any, call: Any, options: dict[str, Any], grid: Grid) -> _Outcome:
    """Run the routine. Only rank 0 of the grid has its warnings. Collective over the grid."""
    routine = text_at(ffi, call.routine)
    memory = HostMemory(ffi, grid, np.dtype(text_at(ffi, call.dtype)))
    block_size = options.get("block_size") or default_block_size(
        min(call.m, call.n), grid.shape, memory.dtype
    )
    solver_options = {name: value for name, value in options.items() if name not in OF_THE_CALL}
    with warnings.catch_warnings(record=True, action="always") as caught, grid.threads():
        report, energies = ROUTINES[routine](call, memory, block_size, solver_options)
    if options.get("verbose") and grid.rank == 0:
        way = getattr(report, "solver", report.method)
        emit(
            sys.stdout,
            f"distpolar: {routine} of {call.m} x {call.n} on {plural(grid.size, 'rank')}, by {way}: "
            f"{report.seconds:.3g} s, residual {report.residual:.1e}\n",
        )

    figures = {name: getattr(report, name, None) for name in _FIGURES}
    known = {name: value for name, value in figures.items() if value is not None}
    remarks = [str(warning.message) for warning in caught if warning.category is InputWarning]
    return _Outcome({"status": 0, **known}, "; ".join(remarks), energies)


def _outcome_on_grid(ffi: Any, call: Any, options: dict[str, Any], comm: Any, place: Place) -> _Outcome:
    """Solve on the ranks of `comm`. Rank 0 returns the outcome for all. Collective."""
    try:
        outcome = _solve(ffi, call, options, Grid(comm, place.shape))
    except Exception as error:
        if not failures.all_reach_barrier(comm):
            # The others wait for this rank inside the solver, so none could return to the host.
            failures.abort(comm, error)
        outcome = _Outcome.of_failure(error)
    else:
        comm.Ibarrier().Wait()
    team = Team(comm, oversubscribed=True)
    # The worst outcome counts, since a rank may have failed after the last message.
    statuses = team.allgather(outcome.fields["status"])
    return team.broadcast_object(outcome, root=statuses.index(max(statuses)))


def _outcome(ffi: Any, call: Any) -> _Outcome:
    """Serve the call. Collective over the host's communicator."""
    with _freeing(_hosts_communicator(call.comm).Dup()) as comm:
        everyone = Team(comm, oversubscribed=True)
        options = _agreed_options(ffi, call, everyone)
        with everyone.agreement():
            place = own_place(call, options, everyone)
        first_rank = first_rank_of_grid(place, everyone)

        outcome: Any = None
        color = load_mpi().UNDEFINED if place is None else 0
        with _freeing(comm.Split(color, key=0 if place is None else place.number)) as grid_comm:
            if place is not None:
                outcome = _outcome_on_grid(ffi, call, options, grid_comm, place)
        # The ranks outside the grid sleep meanwhile.
        everyone.post_broadcast(np.zeros(1), first_rank).wait(asleep=place is None)
        return everyone.broadcast_object(outcome, first_rank)


def _truncated(message: str, length: int) -> bytes:
    """At most so many bytes of a message, without a broken character at the end."""
    return message.encode(errors="replace")[:length].decode(errors="ignore").encode()


def serve(ffi: Any, call: Any, report: Any) -> None:
    """Serve a `distpolar_call`, and fill in the `distpolar_report`."""
    try:
        outcome = _outcome(ffi, call)
    except Exception as error:
        outcome = _Outcome.of_failure(error)
    for name, value in outcome.fields.items():
        setattr(report, name, value)
    # The last byte ends the string.
    report.message = _truncated(outcome.message, len(report.message) - 1)
    if outcome.energies is not None:
        real_dtype = np.finfo(text_at(ffi, call.dtype)).dtype
        vector_at(ffi, call.energies, call.count, real_dtype)[:] = outcome.energies
    # Python would keep any matrices in reference cycles until it runs again.
    gc.collect()
