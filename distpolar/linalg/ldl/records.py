"""What the ranks tell each other of a panel's pivots, in plain arrays whose shapes all of them know.

One rank chooses the pivots, and one process column tests them by an exact maximum. The others only read the
result, so all take the same course however they round.
"""

from dataclasses import dataclass

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import BlockFactors
from distpolar.runtime.team import Team

# A record has a column for each candidate, and travels as the last rows of the array that it describes.
_PLACE, _IS_PIVOT, _DIAGONAL, _SUBDIAGONAL = range(4)
RECORD_ROWS = 4


def write_record(array: Array, order: Array, d: BlockDiagonal) -> None:
    """Put the candidates' `order`, and the D of the leading ones, into the last rows of `array`."""
    record = array[-RECORD_ROWS:]
    diagonal, subdiagonal = d.bands()
    record[...] = 0
    record[_PLACE] = order
    record[_IS_PIVOT, : d.size] = 1
    record[_DIAGONAL, : d.size] = diagonal
    record[_SUBDIAGONAL, : len(subdiagonal)] = subdiagonal


def read_record(array: Array) -> tuple[Array, BlockDiagonal]:
    """The order and the D that `write_record` has put into `array`."""
    record = array[-RECORD_ROWS:]
    count = np.count_nonzero(record[_IS_PIVOT])
    d = BlockDiagonal.of_hermitian(record[_DIAGONAL, :count], record[_SUBDIAGONAL, :count])
    return record[_PLACE].real.astype(int), d


def broadcast_factors(
    team: Team, root: int, factors: BlockFactors, size: int, dtype: np.dtype
) -> BlockFactors:
    """The root's factors of a block of order `size`, on every rank. Those of the others are not read."""
    message = np.empty((size + RECORD_ROWS, size), dtype, order="F")
    if team.rank == root:
        message[:size] = factors.l
        write_record(message, factors.order, factors.d)
    team.broadcast(message, root)
    if team.rank == root:
        return factors
    order, d = read_record(message)
    return BlockFactors(order, message[:size], d)


@dataclass(frozen=True)
class Outcome:
    """What all ranks need to know of a step.

    `labels` are its pivots, which take the places from `first` on, and then its delayed columns.
    `earlier_rows` are the rows of L with labels before the step's block. `delayed` is the Schur complement
    among the delayed columns.
    """

    labels: Array
    d: BlockDiagonal
    first: int
    earlier_rows: Array
    delayed: Array

    @property
    def count(self) -> int:
        """The number of pivots."""
        return self.d.size

    @property
    def pivot_places(self) -> slice:
        """The columns of the matrix that the pivots take."""
        return slice(self.first, self.first + self.count)

    @property
    def delayed_span(self) -> slice:
        """The places of the delayed columns, in `labels` and in the step's panel."""
        return slice(self.count, len(self.labels))
