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
    """The sums of the moduli in each row of D⁻¹AD and in each column, as the two rows of an array.

    D = 2^exponents. The result is the same on all ranks.
    """
    sums = np.zeros((2, a.shape[0]))
    row_sums, column_sums = sums
    for strip, i, j in a.strips():
        moduli = np.abs(strip) * np.exp2(exponents[j]) * np.exp2(-exponents[i])
        row_sums[i[:, 0]] += moduli.sum(axis=1)
        column_sums[j[0]] = moduli.sum(axis=0)
    return a.grid.everyone.agreed_sum(sums)


@np.errstate(all="ignore")
def balancing_exponents(a: DistMatrix) -> Array | None:
    """The exponents of D, or None if a is balanced well enough. Collective."""
    exponents = np.zeros(a.shape[0])
    sums = _sums_of_moduli(a, exponents)
    initial_norm = sums.max()
    for _ in range(_MOST_SWEEPS):
        row_sums, column_sums = sums
        log_ratios = np.nan_to_num(np.log2(row_sums) - np.log2(column_sums), posinf=0, neginf=0)
        # Osborne's step is half of that logarithm. It is halved again, since the scale at the other end of
        # each entry moves too.
        changes = log_ratios / 4
        if np.abs(changes).max() < _SMALLEST_CHANGE:
            break
        exponents = a.grid.everyone.broadcast(exponents + changes)
        sums = _sums_of_moduli(a, exponents)
    if _LEAST_GAIN * sums.max() <= initial_norm:
        return np.rint(exponents).astype(np.intc)
    return None


@np.errstate(all="ignore")
def similar(a: DistMatrix, exponents: Array) -> DistMatrix:
    """Overwrite a with D⁻¹aD, for D = 2^exponents, and return it."""
    for strip, i, j in a.strips():
        # ldexp takes only real numbers.
        components = (strip.real, strip.imag) if a.dtype.kind == "c" else (strip,)
        for component in components:
            np.ldexp(component, exponents[j] - exponents[i], out=component)
    return a


def prepare_balanced(a: DistMatrix, problem: Problem) -> tuple[Problem, Array | None]:
    """Return the problem of D⁻¹aD and the exponents of D, or else the `problem` of a and None.

    A matrix with a symmetry is not balanced, since it would lose that symmetry.
    """
    if not problem.unstructured:
        return problem, None
    exponents = balancing_exponents(a)
    if exponents is None:
        return problem, None
    balanced = similar(a.copy(), exponents)
    return prepare_sign_problem(balanced, sigma=None), exponents
