"""Where the ranks of a host's communicator lie in its process grid."""

import math
from typing import Any, NamedTuple

import numpy as np

from distpolar.choices import require_choice
from distpolar.errors import InputError
from distpolar.runtime.team import Team
from distpolar.wording import plural

_ORDERS = {"row": "C", "column": "F"}


class Place(NamedTuple):
    """The `shape` of a grid, and the `number` of a rank's place in it, counted row by row."""

    shape: tuple[int, int]
    number: int


def _place_by_options(options: dict[str, Any], team: Team) -> Place | None:
    """The first ranks fill the grid, as in BLACS_GRIDINIT."""
    rows, columns = options["grid"]
    order = options.get("order", "row")
    require_choice("the order", order, tuple(_ORDERS))
    if rows * columns > team.size:
        needed = plural(rows * columns, "rank")
        raise InputError(f"a {rows}x{columns} grid needs {needed}, but the communicator has {team.size}")
    if team.rank >= rows * columns:
        return None
    order_of_numpy: Any = _ORDERS[order]
    row, column = np.unravel_index(team.rank, (rows, columns), order=order_of_numpy)
    return Place((rows, columns), int(row * columns + column))


def own_place(call: Any, options: dict[str, Any], team: Team) -> Place | None:
    """This rank's place, by the option `grid` or else by the host's BLACS. It is None outside the grid."""
    if "grid" in options:
        return _place_by_options(options, team)
    if "order" in options:
        raise InputError("the option order needs the option grid")
    if not call.has_blacs:
        raise InputError("the host is not linked to BLACS, so give the grid as an option, as in grid=2x3")
    place = call.place
    if place.row < 0:
        return None
    return Place((place.rows, place.columns), place.row * place.columns + place.column)


def first_rank_of_grid(place: Place | None, team: Team) -> int:
    """The rank at the grid's first place. Raises unless the team fills each place just once. Collective."""
    places = team.allgather(place)
    taken = sorted(filter(None, places))
    if not taken:
        raise InputError("no rank has a BLACS grid for the context in the descriptor of A")
    shape = taken[0].shape
    if taken != [Place(shape, number) for number in range(math.prod(shape))]:
        raise InputError(
            f"the communicator must hold one whole BLACS grid, but {len(taken)} of its ranks are in a grid, "
            f"and the first grid is {shape[0]}x{shape[1]}"
        )
    return places.index(taken[0])
