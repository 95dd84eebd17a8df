"""The correlation energy of the random-phase approximation."""

import math

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal


def correlation_energy(a: DistMatrix, energies: Array) -> float:
    """Return ½(Σω − tr A), from all the energies. Collective."""
    # The two sums nearly cancel, so all terms are added exactly.
    negated_diagonal = -diagonal(a).real
    return math.fsum([*energies, *negated_diagonal]) / 2
