"""Testing a Hermitian operator G for definiteness in O(n²) flops, by conjugate gradients on random vectors.

A direction p with pᴴGp ≤ 0 shows that G is not definite. As long as there is none, the residual of Gx = b is
q(GP) b, for the preconditioner P and a polynomial q with positive roots and q(0) = 1. If PG has a unit
eigenvector u with an eigenvalue ≤ 0, the residual is therefore at least |uᴴb|, and uᴴb is a standard normal
number. So a G that is not definite lets all residuals fall below δ only by a chance of (0.8 δ)⁸ for eight
real vectors, or δ⁸ for four complex ones.
"""

from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.pencil import Pencil
from distpolar.linalg.probes import Operator, random_vectors
from distpolar.linalg.tall import dots

# The names of this test, and of the one that decides where it cannot.
CONJUGATE_GRADIENTS, FACTORIZATION = "conjugate gradients", "factorization"
# With this δ the chance is below 1e-12, and so below 1e-10 for a hundred tests.
_SMALL_RESIDUAL = 0.03
MOST_TESTS = 100
# A factorization takes about as long as this many steps for each row. Small problems get a few more steps.
_STEPS_PER_ROW, _FEWEST_STEPS = 1 / 100, 60


class Verdict(NamedTuple):
    """`negative` holds any directions that show that G is not definite."""

    definite: bool
    negative: Array


# A singular G lets the steps overflow, which gives no verdict.
@np.errstate(over="ignore", invalid="ignore")
def by_conjugate_gradients(pencil: Pencil, g: Operator, precondition: Operator, seed: int) -> Verdict | None:
    """None if the steps that a factorization is worth give no verdict. Collective.

    The operators act on vectors of the pencil, and must not depend on the random vectors of this `seed`.
    """
    team, count = pencil.team, 4 if pencil.dtype.kind == "c" else 8
    b = pencil.sliced(random_vectors(pencil.order, count, pencil.dtype, seed))
    x, residual, direction = np.zeros_like(b), b.copy("F"), np.zeros_like(b)
    open_columns, previous = np.arange(count), np.ones(count)
    for _ in range(max(_FEWEST_STEPS, int(_STEPS_PER_ROW * pencil.order))):
        preconditioned = precondition(residual)
        sizes = dots(team, residual, preconditioned)
        direction = preconditioned + direction * (sizes / previous)
        image = g(direction)
        curvatures = dots(team, direction, image)
        if (curvatures <= 0).any():
            return Verdict(False, direction[:, curvatures <= 0])
        x[:, open_columns] += direction * (sizes / curvatures)
        residual -= image * (sizes / curvatures)
        going = ~(dots(team, residual, residual) <= (_SMALL_RESIDUAL / 2) ** 2)
        if not going.any():
            # The bound holds for the true residual, which rounding may have left behind.
            residual = b - g(x)
            is_solved = dots(team, residual, residual).max() <= _SMALL_RESIDUAL**2
            return Verdict(True, b[:, :0]) if is_solved else None
        open_columns, previous = open_columns[going], sizes[going]
        residual, direction = residual[:, going], direction[:, going]
    return None
