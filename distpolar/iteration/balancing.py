"""Balancing a matrix without symmetry: D⁻¹AD has similar rows and columns, and sign A = D sign(D⁻¹AD) D⁻¹.

This is Osborne's iteration, with all scales changed at once, so that a sweep is one pass and one sum. The
diagonal counts in the norms, which keeps nearly triangular matrices from being scaled without end. D holds
powers of two, so nothing is rounded.
"""

import numpy as np

from distpolar.iteration.preparation import prepare_sign_problem
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_MOST_SWEEPS = 100
# The sweeps end when no scale changes by more than this power of two.
_SMALLEST_CHANGE = 0.05
# Undoing the scales magnifies some errors, so they are used only if they lower the norm by this factor.
_LEAST_GAIN = 16


def _sums_of_moduli(a: DistMatrix, exponents: Array) -> Array:
    """Those of the rows and of the columns of D⁻¹AD, for D = 2^exponents. The same on all ranks."""
    sums, team = np.zeros((2, a.shape[0])), a.grid.everyone
    for strip, i, j in a.strips():
        moduli = np.abs(strip) * np.exp2(exponents[j]) * np.exp2(-exponents[i])
        sums[0, i[:, 0]] += moduli.sum(axis=1)
        sums[1, j[0]] = moduli.sum(axis=0)
    return team.agreed_sum(sums)


@np.errstate(all="ignore")
def balancing_exponents(a: DistMatrix) -> Array | None:
    """The exponents of D, or None if a is balanced well enough. Collective."""
    exponents = np.zeros(a.shape[0])
    first = sums = _sums_of_moduli(a, exponents)
    for _ in range(_MOST_SWEEPS):
        # Half of Osborne's step, since the scale at the other end of each entry moves too.
        changes = np.nan_to_num(np.log2(sums[0]) - np.log2(sums[1]), posinf=0, neginf=0) / 4
        if np.abs(changes).max() < _SMALLEST_CHANGE:
            break
        exponents = a.grid.everyone.broadcast(exponents + changes)
        sums = _sums_of_moduli(a, exponents)
    return np.rint(exponents).astype(np.intc) if _LEAST_GAIN * sums.max() <= first.max() else None


@np.errstate(all="ignore")
def similar(a: DistMatrix, exponents: Array) -> DistMatrix:
    """a ← D⁻¹aD."""
    for strip, i, j in a.strips():
        for part in (strip.real, strip.imag) if a.dtype.kind == "c" else (strip,):
            np.ldexp(part, exponents[j] - exponents[i], out=part)
    return a


def prepare_balanced(a: DistMatrix, problem: Problem) -> tuple[Problem, Array | None]:
    """The problem of a, balanced, and the exponents of D. One with a symmetry would lose it, and is kept."""
    if not problem.unstructured or (exponents := balancing_exponents(a)) is None:
        return problem, None
    return prepare_sign_problem(similar(a.copy(), exponents), None), exponents
