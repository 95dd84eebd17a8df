"""The corrections of LOBPCG: a few steps of conjugate gradients on (M − ωΣ) w = r, for each pair.

As in the variant of Chronopoulos and Gear, it is the preconditioned residual that is multiplied by M, and
not the direction. All inner products of a step then share one sum over the ranks.
"""

from collections.abc import Callable

import numpy as np

from distpolar.bse.solvers.block import Block, unit_factors
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array
from distpolar.linalg.tall import dots, joint_dots

# A correction starts as this multiple of its first unit direction. So it keeps that direction even where
# M − ωΣ is not positive along it, and conjugate gradients take no step.
_FIRST_DIRECTION = 1e-8


def corrections(
    pencil: Pencil, residuals: Array, energies: Array, preconditioned: Callable[[Array], Block], steps: int
) -> Block:
    """Return w after so many steps, in the precision of the residuals, which are overwritten. Collective.

    `preconditioned` applies the preconditioner and then M. The errors of its block are for unit vectors.
    """
    if steps == 1:
        # One step only scales the preconditioned residual, which the Rayleigh–Ritz step does anyway.
        trial = preconditioned(residuals)
        return trial._replace(errors=trial.errors * np.sqrt(dots(pencil.team, trial.vectors, trial.vectors)))

    real = residuals.real.dtype
    # For the direction d, these are (M − ωΣ)d, and 1 / dᴴ(M − ωΣ)d or 0 unless that curvature is positive.
    image = np.zeros_like(residuals)
    reciprocals = np.zeros(len(energies))
    direction = Block.zeros_like(residuals)
    w = direction

    for step in range(steps):
        trial = preconditioned(residuals)
        t = trial.vectors
        image_of_t = trial.images - pencil.signs * t * energies.astype(real)
        squares, slopes, curvatures_of_t, couplings = joint_dots(
            pencil.team, (t, t), (t, residuals), (t, image_of_t), (t, image)
        )
        trial = trial._replace(errors=trial.errors * np.sqrt(squares))
        factors = unit_factors(squares, real)

        # d ← t + βd is conjugate to the last direction.
        beta = -couplings * reciprocals
        direction = trial.plus(direction, beta)
        image = image_of_t + image * beta.astype(real)
        curvatures = curvatures_of_t + beta * couplings
        is_usable = (curvatures > 0) & (factors > 0)
        reciprocals = np.divide(1, curvatures, out=np.zeros_like(curvatures), where=is_usable)

        # α = dᴴr / dᴴ(M − ωΣ)d, where dᴴr = tᴴr since r is orthogonal to the last direction.
        alpha = slopes * reciprocals
        start = _FIRST_DIRECTION * factors if step == 0 else 0
        w = w.plus(direction, start + alpha)
        residuals -= image * alpha.astype(real)
    return w
