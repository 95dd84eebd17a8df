"""The signatures of a run: from the command line, from the input file, or by default."""

import os
import re
from dataclasses import dataclass

import numpy as np

from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.small_arrays import read_signs
from distpolar.matrix.signature import as_signs, signature
from distpolar.planning.workload import Workload


@dataclass(frozen=True)
class Signatures:
    """The row and column signatures. `text` describes them and their origin, for the summary.

    `stated` is the row signature if it was given or stored, and None if it is only the default.
    """

    rows: np.ndarray
    columns: np.ndarray
    text: str
    stated: np.ndarray | None = None


def _format_signs(signs: np.ndarray) -> str:
    plus, minus = int((signs > 0).sum()), int((signs < 0).sum())
    if not minus:
        return "identity"
    if (signs[:plus] > 0).all():
        return f"diag(I_{plus}, −I_{minus})"
    return f"{plus} times +1 and {minus} times −1, mixed"


def _named_signs(job: Job, key: str, length: int) -> np.ndarray:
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


def _signs(
    job: Job, key: str, stored: np.ndarray | None, length: int, origin: str
) -> tuple[np.ndarray, str] | None:
    if getattr(job.arguments, key):
        signs, origin = _named_signs(job, key, length), f"from --{key.replace('_', '-')}"
    elif stored is not None:
        signs = as_signs(stored, length, f"the {key.replace('_', ' ')} {origin}")
    else:
        return None
    return signs, f"{_format_signs(signs)}, {origin}"


def block_signatures(order: int) -> Signatures:
    signs = signature(order, order)
    return Signatures(signs, signs, f"{_format_signs(signs)}, as always for blocks", signs)


def signatures(job: Job, found: Input, load: Workload, origin: str = "stored with the input") -> Signatures:
    """The signatures from the command line, or else those stored in `found`, or else the identity."""
    given, (m, n) = job.arguments, load.shape
    if load.blocks:
        fixed = block_signatures(n)
        named = [_named_signs(job, k, 2 * n) for k in ("signature", "column_signature") if getattr(given, k)]
        if job.spec.inner_product or any(not np.array_equal(signs, fixed.rows) for signs in named):
            raise InputError(
                "blocks A and B always have the signature diag(I, −I); to use one block as a matrix, "
                "name it alone, as in FILE:/A"
            )
        return fixed
    default = "identity, since none was given or stored"
    rows, text = _signs(job, "signature", found.signature, m, origin) or (np.ones(m), default)
    stored = None if given.signature and m == n else found.column_signature
    columns = _signs(job, "column_signature", stored, n, origin)
    if columns is None and m == n:
        return Signatures(rows, rows, text, None if text is default else rows)
    signs, column_text = columns or (np.ones(n), default)
    return Signatures(rows, signs, f"rows: {text}; columns: {column_text}")
