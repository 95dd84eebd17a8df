"""The vectors of an earlier result, from which LOBPCG may start."""

from typing import Protocol

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.bse.policy.sizes import tracked_pairs
from distpolar.errors import InputError
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.paired import Vectors


class Shaped(Protocol):
    """A matrix, in memory or still in its file."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...


def require_fitting_guess(x: Shaped, y: Shaped, n: int, order: int, dtype: np.dtype) -> None:
    """Raise `InputError` unless X and Y can be vectors of an H of this order and type, with n excitations."""
    count = x.shape[1]
    if x.shape[0] != n or y.shape != (order - n, count) or not 0 < count <= n:
        raise InputError(
            f"the guess does not fit blocks of order {n}: its X is {x.shape[0]} × {x.shape[1]} and its Y is "
            f"{y.shape[0]} × {y.shape[1]}"
        )
    if dtype.kind == "f" and "c" in (x.dtype.kind, y.dtype.kind):
        raise InputError("the guess is complex, but the blocks are real")


def usable_part(guess: Vectors, request: Request) -> Vectors:
    """Check the entries of a guess, and copy the columns that LOBPCG may use. Collective."""
    for block in guess:
        require_finite(block, "the guess")
    # The count below an energy is not known yet, so any column may be of use then.
    n = guess.top.shape[0]
    columns = slice(tracked_pairs(request.count_of(n), n))
    return Vectors(guess.top[:, columns].copy(), guess.bottom[:, columns].copy())
