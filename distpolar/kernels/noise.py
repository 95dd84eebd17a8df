"""Random numbers that depend on a seed and two indices only, so that they are the same on every grid."""

import numpy as np

from distpolar.kernels.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _scrambled(bits: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(seed: int, i: Array, j: Array) -> Array:
    """A number in [0, 1) for each pair of indices, which broadcast against each other."""
    bits = np.array([seed % 2**64], np.uint64)
    for index in (j, i):
        bits = _scrambled(_scrambled(bits + _GOLDEN) + _GOLDEN * np.asarray(index, np.uint64))
    return (bits >> np.uint64(11)) * 2.0**-53
