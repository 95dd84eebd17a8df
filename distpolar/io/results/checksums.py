"""Checksums that are the same on every grid. They are part of the checkpoint format."""

import hashlib

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.kernels.noise import uniform
from distpolar.matrix.distmatrix import DistMatrix


def _bits(fractions: Array) -> Array:
    return (fractions * 2.0**53).astype(np.uint64)


def matrix_checksum(a: DistMatrix) -> str:
    """Shape, dtype, and the sum modulo 2⁶⁴ of a hash of each entry's bits and indices. Collective."""
    total, row_keys = np.zeros(1, np.uint64), _bits(uniform(2, a.row_indices[:, None], np.zeros(1, int)))
    for strip, _, columns in a.strips():
        for seed, part in enumerate((strip.real, strip.imag) if a.dtype.kind == "c" else (strip,)):
            words = part.view(f"u{part.itemsize}")
            total += _bits(uniform(seed, words + row_keys, columns)).sum(dtype=np.uint64)
    return f"{a.shape[0]}x{a.shape[1]} {a.dtype} {int(a.grid.everyone.sum(total)[0]):016x}"


def bytes_checksum(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def signs_checksum(signs: Array) -> str:
    return bytes_checksum((signs > 0).tobytes())
