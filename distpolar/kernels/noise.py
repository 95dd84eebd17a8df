"""Random numbers that depend on a seed and two indices only, so that they are the same on every grid."""

import numpy as np

from distpolar.kernels.arrays import Array

# SplitMix64's step from one state to the next: 2⁶⁴ divided by the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# The precision of a double, and so the number of random bits that it can take.
_SIGNIFICAND_BITS = 53


def _scrambled(bits: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(seed: int, i: Array, j: Array) -> Array:
    """A number in [0, 1) for each pair of indices, which broadcast against each other."""
    bits = np.array([seed % 2**64], np.uint64)
    for index in (j, i):
        # Each index picks a state from a sequence whose start is made from the bits so far.
        start = _scrambled(bits + _GOLDEN)
        bits = _scrambled(start + _GOLDEN * np.asarray(index, np.uint64))
    leading_bits = bits >> np.uint64(64 - _SIGNIFICAND_BITS)
    return leading_bits * 2.0**-_SIGNIFICAND_BITS
