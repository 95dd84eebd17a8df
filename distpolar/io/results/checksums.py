"""Checksums that are the same on every grid. They are part of the checkpoint format."""

import hashlib

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.kernels.noise import uniform
from distpolar.matrix.distmatrix import DistMatrix

# The seeds of the hashes. Those of the real and the imaginary parts are 0 and 1.
_ROW_SEED = 2
_DIGEST_BYTES = 16


def _bits(fractions: Array) -> Array:
    """The 53 bits of numbers in [0, 1), as integers."""
    return (fractions * 2.0**53).astype(np.uint64)


def matrix_checksum(a: DistMatrix) -> str:
    """Shape, dtype, and the sum modulo 2⁶⁴ of a hash of each entry's bits and indices. Collective."""
    # `uniform` hashes two integers: here an entry's bits plus a key of its row, and its column.
    row_keys = _bits(uniform(_ROW_SEED, a.row_indices[:, None], np.zeros(1, int)))
    local_sum = np.zeros(1, np.uint64)
    for strip, _, columns in a.strips():
        parts = [strip.real, strip.imag] if a.dtype.kind == "c" else [strip]
        for seed, part in enumerate(parts):
            words = part.view(f"u{part.itemsize}")
            local_sum += _bits(uniform(seed, words + row_keys, columns)).sum(dtype=np.uint64)
    total = int(a.grid.everyone.sum(local_sum)[0])
    return f"{a.shape[0]}x{a.shape[1]} {a.dtype} {total:016x}"


def bytes_checksum(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).hexdigest()


def signs_checksum(signs: Array) -> str:
    """The checksum of a signature, whatever its dtype."""
    return bytes_checksum((signs > 0).tobytes())
