"""The two-dimensional arrangement of ranks."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from math import isqrt
from numbers import Integral
from typing import Any, Literal

import numpy as np

from distpolar.errors import InputError
from distpolar.runtime.cores import cores_per_rank, limited_threads
from distpolar.runtime.mpi import abort_on_uncaught_exception, load_mpi, require_joined_world
from distpolar.runtime.team import Team
from distpolar.wording import plural

# A grid counts as squarish while it has at most this many columns for each row.
_WIDEST_ASPECT = 3
# A rank with less than this has no core of its own. It is below 1 since the shares of cores are rounded.
_WHOLE_CORE = 0.999


def default_shape(ranks: int) -> tuple[int, int]:
    """The squarest grid, with no more rows than columns."""
    rows = max(divisor for divisor in range(1, isqrt(ranks) + 1) if ranks % divisor == 0)
    return rows, ranks // rows


def _is_squarish(ranks: int) -> bool:
    rows, columns = default_shape(ranks)
    return columns <= _WIDEST_ASPECT * rows


def squarish_size(most: int) -> int:
    """The most ranks, up to `most`, whose squarest grid is at most three times as wide as it is tall."""
    return next(size for size in range(most, 0, -1) if _is_squarish(size))


@dataclass
class _PrivateComms:
    """Our duplicate of a user's communicator and the teams split from it.

    It is cached on that communicator and freed with it, so making grids in a loop leaks nothing.
    """

    team: Team
    cores: float
    splits: dict[object, Team] = field(default_factory=dict)

    def split(self, purpose: object, color: int, key: int) -> Team:
        """The team of the ranks with this `color`, ordered by `key`. It is made once for each `purpose`."""
        if purpose not in self.splits:
            comm = None if self.team.comm is None else self.team.comm.Split(color, key)
            self.splits[purpose] = Team(comm, self.team.oversubscribed)
        return self.splits[purpose]

    def free(self) -> None:
        for team in (*self.splits.values(), self.team):
            team.comm.Free()


@cache
def _cache_key() -> int:
    """The key of the MPI attribute under which a communicator keeps its `_PrivateComms`."""
    return load_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, private: private.free())


@cache
def _lone_process() -> _PrivateComms:
    return _PrivateComms(Team(), cores_per_rank(Team()))


def _private_comms(comm: Any) -> _PrivateComms:
    """The private communicators of `comm`, which the first call makes. Collective."""
    mpi = load_mpi()
    if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"a grid needs an mpi4py intracommunicator that this rank belongs to, not {comm!r}")
    private = comm.Get_attr(_cache_key())
    if private is None:
        if comm == mpi.COMM_WORLD:
            require_joined_world()
        # Until the cores have been counted, waiting ranks have to assume that they share them.
        team = Team(comm.Dup(), oversubscribed=True)
        private = _PrivateComms(team, cores_per_rank(team))
        team.oversubscribed = team.any(private.cores < _WHOLE_CORE)
        comm.Set_attr(_cache_key(), private)
    if private.team.size > 1:
        abort_on_uncaught_exception()
    return private


class Grid:
    """The ranks of a communicator, arranged as rows × columns. All of them must create it together.

    Its traffic runs on private duplicates of the communicator, so it cannot disturb other messages.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, optional
        The default is `MPI.COMM_WORLD`.
    shape : tuple of int, optional
        The numbers of process rows and columns. The default is the squarest grid.
    order : {"C", "F"}
        Ranks fill the grid row by row, or with "F" column by column.

    Attributes
    ----------
    rank, size : int
        As in `comm`.
    position : tuple of int
        This rank's row and column.

    Raises
    ------
    InputError
        If the shape does not fit the number of ranks, or the ranks disagree.

    Examples
    --------
    >>> import distpolar
    >>> from mpi4py import MPI
    >>> distpolar.Grid(MPI.COMM_SELF).shape
    (1, 1)
    """

    def __init__(
        self, comm: Any = None, shape: tuple[int, int] | None = None, *, order: Literal["C", "F"] = "C"
    ) -> None:
        self.comm = load_mpi().COMM_WORLD if comm is None else comm
        self._arrange(_private_comms(self.comm), shape, order)

    @classmethod
    def alone(cls) -> "Grid":
        """A 1 × 1 grid of the calling process. It needs no MPI library."""
        grid = cls.__new__(cls)
        grid.comm = None
        grid._arrange(_lone_process(), shape=None, order="C")
        return grid

    def _arrange(
        self, private: _PrivateComms, shape: tuple[int, int] | None, order: Literal["C", "F"]
    ) -> None:
        """Give each rank its position, and make the teams of its process row and column. Collective."""
        team = private.team
        self._private = private
        self.everyone = team
        self.rank = team.rank
        self.size = team.size
        with team.agreement():
            self.shape = _checked_shape(shape, team.size)
            if order not in ("C", "F"):
                raise InputError(f"a grid's order is 'C' or 'F', not {order!r}")
        if not team.same_everywhere([self.shape[0], ord(order)]):
            raise InputError("the ranks asked for different grids")

        self.ranks = np.arange(team.size).reshape(self.shape, order=order)
        row, column = np.argwhere(self.ranks == team.rank)[0].tolist()
        self.position: tuple[int, int] = (row, column)
        self.process_row = private.split(("row", self.shape, order), color=row, key=column)
        self.process_column = private.split(("column", self.shape, order), color=column, key=row)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and other.process_row is self.process_row

    def __hash__(self) -> int:
        return id(self.process_row)

    def __repr__(self) -> str:
        return f"Grid({self.shape[0]}x{self.shape[1]}, rank {self.rank})"

    def threads(self) -> AbstractContextManager[None]:
        """A context in which BLAS uses no more threads than this rank has cores."""
        return limited_threads(self._private.cores)

    def groups(self, count: int, size: int | None = None) -> tuple[int, "Grid"]:
        """Split the ranks into `count` consecutive groups, whose sizes differ by at most 1.

        Group 0 is never smaller than another. Returns the index of this rank's group, and that group's grid.
        With `size`, each group has that many ranks, and the ranks left over form the group `count`.
        """
        if count == 1 and size is None:
            return 0, self
        group = self.rank * count // self.size if size is None else min(self.rank // size, count)
        team = self._private.split(("groups", count, size), color=group, key=self.rank)
        grid = Grid(team.comm)
        # The group cannot see the other groups' ranks, with which it shares the cores.
        grid._private.cores = self._private.cores
        grid.everyone.oversubscribed = self.everyone.oversubscribed
        return group, grid


def _checked_shape(shape: Any, ranks: int) -> tuple[int, int]:
    """The shape of a grid of so many `ranks`: `shape` if it is valid, or the default for None."""
    if shape is None:
        return default_shape(ranks)
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) and int(side) > 0 for side in shape):
        raise InputError(f"a grid's shape is two positive integers, not {shape!r}")
    rows = int(shape[0])
    columns = int(shape[1])
    if rows * columns != ranks:
        raise InputError(
            f"a {rows}x{columns} grid needs {plural(rows * columns, 'rank')}, but this run has {ranks}"
        )
    return rows, columns
