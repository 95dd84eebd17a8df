"""From the files and signatures on a command line to distributed matrices."""

import os
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.checkpoint_sums import matrix_checksum
from distpolar.io.inputs import Input, Source, inspect_input, read_signs
from distpolar.io.source import spelled
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, require_finite
from distpolar.matrix.signature import as_signs, signature


def inspect(job: Job) -> Input:
    """What INPUT and B hold, from their headers."""
    given = job.arguments
    found = inspect_input(job.team, given.input, given.second, transposed=given.transposed)
    if found.matrix is not None and getattr(given, "triangle", None):
        raise InputError(f"--triangle applies to blocks A and B, but {found.matrix.name} is one matrix")
    return found


def sources(found: Input) -> list[Source]:
    return [source for source in found.blocks or [found.matrix] if source is not None]


def dtype_of(found: Input) -> np.dtype[Any]:
    return np.result_type(*(source.dtype for source in sources(found)))


def described(found: Input) -> str:
    first = sources(found)[0]
    names = " and ".join(source.name for source in sources(found))
    size = f"blocks of order {first.shape[0]}" if found.blocks else spelled(first.shape)
    return f"{names} ({size}, {dtype_of(found)})"


def read_as_stored(job: Job, found: Input) -> list[DistMatrix]:
    """The matrix, or blocks A and B in one dtype."""
    job.console.activity(f"reading {described(found)}")
    return [source.read(job.grid, job.arguments.block_size, dtype_of(found)) for source in sources(found)]


@dataclass
class Loaded:
    """The matrix, or blocks A and B made exactly Hermitian and symmetric.

    `deviation` is how far the blocks were from that. `fingerprint` is filled only for a run with checkpoints.
    """

    matrices: list[DistMatrix]
    deviation: float | None = None
    fingerprint: dict[str, Any] = field(default_factory=dict)


def load(job: Job, found: Input) -> Loaded:
    loaded = Loaded(read_as_stored(job, found))
    if job.arguments.checkpoint:
        checksums = [matrix_checksum(matrix) for matrix in loaded.matrices]
        loaded.fingerprint = {"input": checksums, "--triangle": job.arguments.triangle}
    if found.blocks:
        from distpolar.bse.structure import structured_blocks

        (a, b), triangle = loaded.matrices, job.arguments.triangle
        for source, block in zip(found.blocks, (a, b), strict=True):
            if triangle:
                # The triangle that is not used may hold anything.
                keep_lower(block if triangle == "lower" else block.T)
            require_finite(block, source.name)
        a, b, loaded.deviation = structured_blocks(a, b, triangle=triangle, overwrite=True)
        loaded.matrices = [a, b]
    return loaded


def inspect_inner_products(job: Job) -> list[Source]:
    """Nothing, or M, or M and N."""
    given, found = job.arguments, []
    if given.column_inner_product and not given.inner_product:
        raise InputError("--column-inner-product needs --inner-product")
    if given.inner_product and (given.signature or given.column_signature):
        raise InputError("give either signatures or inner products")
    for name in filter(None, (given.inner_product, given.column_inner_product)):
        if (source := inspect_input(job.team, name, transposed=given.transposed).matrix) is None:
            raise InputError(f"{name}: it holds blocks A and B, but an inner product is one matrix")
        found.append(source)
    return found


@dataclass(frozen=True)
class Signatures:
    """`text` says what they are and where they came from."""

    rows: Array
    columns: Array
    text: str


def _spelled_signs(signs: Array) -> str:
    plus, minus = int((signs > 0).sum()), int((signs < 0).sum())
    if not minus:
        return "identity"
    if (signs[:plus] > 0).all():
        return f"diag(I_{plus}, −I_{minus})"
    return f"{plus} times +1 and {minus} times −1, mixed"


def _named_signs(job: Job, key: str, length: int) -> Array:
    text, flag = getattr(job.arguments, key), f"--{key.replace('_', '-')}"
    if text == "identity":
        return np.ones(length)
    if text == "half":
        if length % 2:
            raise InputError(f"{flag} half needs an even order, but this one is {length}; give P,Q")
        return signature(length // 2, length // 2)
    if counts := re.fullmatch(r"\s*([0-9]{1,18})\s*,\s*([0-9]{1,18})\s*", text):
        plus, minus = map(int, counts.groups())
        if plus + minus != length:
            raise InputError(f"{flag} {text} has length {plus + minus}, but the matrix needs {length}")
        return signature(plus, minus)
    if ":" not in text and not job.team.on_root(lambda: os.path.exists(text)):
        raise InputError(f"{flag} is identity, half, P,Q or a file, but there is no file {text}")
    return as_signs(read_signs(job.team, text, key), length, f"the signature in {text}")


def _signs(job: Job, key: str, stored: Array | None, length: int, origin: str) -> tuple[Array, str] | None:
    if getattr(job.arguments, key):
        signs, origin = _named_signs(job, key, length), f"from --{key.replace('_', '-')}"
    elif stored is not None:
        signs = as_signs(stored, length, f"the {key.replace('_', ' ')} {origin}")
    else:
        return None
    return signs, f"{_spelled_signs(signs)}, {origin}"


def block_signatures(order: int) -> Signatures:
    signs = signature(order, order)
    return Signatures(signs, signs, f"{_spelled_signs(signs)}, as always for blocks")


def signatures(job: Job, found: Input, origin: str = "stored with the input") -> Signatures:
    """Those on the command line, or else those in `found`, or else the identity."""
    given, (m, n) = job.arguments, sources(found)[0].shape
    if found.blocks:
        fixed = block_signatures(n)
        named = [_named_signs(job, k, 2 * n) for k in ("signature", "column_signature") if getattr(given, k)]
        if given.inner_product or any(not np.array_equal(signs, fixed.rows) for signs in named):
            raise InputError(
                "blocks A and B always have the signature diag(I, −I); to use one block as a matrix, "
                "name it alone, as in FILE:/A"
            )
        return fixed
    if m < n:
        raise InputError(f"the matrix is wide ({m} × {n}); it needs at least as many rows as columns")
    default = "identity, since none was given or stored"
    rows, text = _signs(job, "signature", found.signature, m, origin) or (np.ones(m), default)
    stored = None if given.signature and m == n else found.column_signature
    columns = _signs(job, "column_signature", stored, n, origin)
    if columns is None and m == n:
        return Signatures(rows, rows, text)
    signs, column_text = columns or (np.ones(n), default)
    return Signatures(rows, signs, f"rows: {text}; columns: {column_text}")
