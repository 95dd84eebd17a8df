"""Testing a Hermitian operator G for definiteness in O(n²) flops, by conjugate gradients on random vectors.

A direction p with pᴴGp ≤ 0 shows that G is not definite. As long as there is none, the residual of Gx = b is
q(GP) b, for the preconditioner P and a polynomial q with positive roots and q(0) = 1. If PG has a unit
eigenvector u with an eigenvalue ≤ 0, the residual is therefore at least |uᴴb|, and uᴴb is a standard normal
number. So a G that is not definite lets all residuals fall below δ only by a chance of (0.8 δ)⁸ for eight
real vectors, or δ⁸ for four complex ones.
"""

from typing import NamedTuple

import numpy as np

from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import Operator, random_vectors
from distpolar.linalg.tall import dots, joint_dots

# The name of this test, and that of the test that decides where this one cannot.
CONJUGATE_GRADIENTS = "conjugate gradients"
FACTORIZATION = "factorization"

_REAL_VECTORS = 8
_COMPLEX_VECTORS = 4
# With this δ the chance of error is below 1e-12, and so below 1e-10 for MOST_TESTS tests.
SMALL_LENGTH = 0.03
MOST_TESTS = 100
# A factorization takes about as long as this many steps for each row. Small problems get a few more steps.
_STEPS_PER_ROW = 1 / 100
_FEWEST_STEPS = 60
# Where no factorization can take over, the test ends only after this many steps.
_STEPS_WITHOUT_ENTRIES = 1000


class Verdict(NamedTuple):
    """Whether G is definite. If it is not, the columns of `negative` are directions that show it."""

    definite: bool
    negative: Array


def gaussian_count(pencil: Pencil) -> int:
    """Return the number of random vectors that a test takes."""
    return _COMPLEX_VECTORS if pencil.dtype.kind == "c" else _REAL_VECTORS


def gaussian_vectors(pencil: Pencil, seed: int) -> Array:
    """Return the random vectors of a test."""
    return pencil.sliced(random_vectors(pencil.order, gaussian_count(pencil), pencil.dtype, seed))


# A singular G lets the steps overflow, which gives no verdict.
@np.errstate(over="ignore", invalid="ignore")
def by_conjugate_gradients(pencil: Pencil, g: Operator, precondition: Operator, seed: int) -> Verdict | None:
    """Test whether g is definite. Returns None if that takes more steps than a factorization is worth.

    The operators act on vectors of the pencil, and must not depend on the random vectors of this `seed`.
    Collective.
    """
    team = pencil.team
    most_steps = max(_FEWEST_STEPS, int(_STEPS_PER_ROW * pencil.order))
    if not pencil.is_stored:
        most_steps = _STEPS_WITHOUT_ENTRIES
    b = gaussian_vectors(pencil, seed)
    x = np.zeros_like(b)

    # These have an entry or a column for each system that is not solved yet.
    unsolved = np.arange(b.shape[1])
    residual = b.copy("F")
    # ρ = rᴴPr, and p = Pr
    direction = precondition(b)
    rho = dots(team, residual, direction)

    for step in range(most_steps):
        image = g(direction)
        curvatures = dots(team, direction, image)
        if (curvatures <= 0).any():
            return Verdict(False, direction[:, curvatures <= 0])

        # α = ρ / pᴴGp, x ← x + αp, and r ← r − αGp
        alpha = rho / curvatures
        x[:, unsolved] += direction * alpha
        residual -= image * alpha

        preconditioned = precondition(residual)
        squares, next_rho = joint_dots(team, (residual, residual), (residual, preconditioned))
        if not np.isfinite(next_rho / rho).all():
            return None
        pencil.show_step(
            f"conjugate gradients, step {step + 1}: the residual is {squares.max() ** 0.5:.1e}, and has to "
            f"reach {SMALL_LENGTH / 2}"
        )

        # The bound holds for the true residual, from which rounding parts r. So r has to reach δ / 2.
        is_solved = squares <= (SMALL_LENGTH / 2) ** 2
        if is_solved.all():
            true_residual = b - g(x)
            if dots(team, true_residual, true_residual).max() <= SMALL_LENGTH**2:
                return Verdict(True, b[:, :0])
            return None

        # p ← Pr + (next ρ / ρ) p
        direction = preconditioned + direction * (next_rho / rho)
        unsolved = unsolved[~is_solved]
        residual = residual[:, ~is_solved]
        direction = direction[:, ~is_solved]
        rho = next_rho[~is_solved]
    return None
