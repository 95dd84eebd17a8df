"""The signatures of a run: from the command line, from the input file, or by default."""

import os
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distpolar.cli.flags import flag_of
from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.results.store import StoredResults
from distpolar.io.small_arrays import read_signs
from distpolar.matrix.signature import as_signs, signature
from distpolar.planning.workload import Workload

# P,Q stands for diag(I_P, −I_Q). Counts of up to 18 digits fit 64 bits.
_COUNTS = re.compile(r"\s*([0-9]{1,18})\s*,\s*([0-9]{1,18})\s*")


@dataclass(frozen=True)
class Signatures:
    """The row and column signatures. `text` describes them and their origin, for the summary.

    `stated` is the row signature if it was given or stored, and None if it is only the default.
    """

    rows: np.ndarray
    columns: np.ndarray
    text: str
    stated: np.ndarray | None = None


class _Described(NamedTuple):
    """One signature, and a text on its form and origin."""

    signs: np.ndarray
    text: str


def _format_signs(signs: np.ndarray) -> str:
    plus = int((signs > 0).sum())
    minus = int((signs < 0).sum())
    if minus == 0:
        return "identity"
    if (signs[:plus] > 0).all():
        return f"diag(I_{plus}, −I_{minus})"
    return f"{plus} times +1 and {minus} times −1, mixed"


def _signs_of_flag(job: Job, key: str, length: int) -> np.ndarray:
    """The signs that the argument `key` names: by a word, by two counts or by a file. Collective."""
    text = getattr(job.arguments, key)
    flag = flag_of(key)
    if text == "identity":
        return np.ones(length)
    if text == "half":
        if length % 2:
            raise InputError(f"{flag} half needs an even order, but this one is {length}; give P,Q")
        return signature(length // 2, length // 2)
    counts = _COUNTS.fullmatch(text)
    if counts:
        plus, minus = map(int, counts.groups())
        if plus + minus != length:
            raise InputError(f"{flag} {text} has length {plus + minus}, but the matrix needs {length}")
        return signature(plus, minus)
    # A colon may pick an array within a file, so the reader judges such a name.
    if ":" not in text and not job.team.on_root(lambda: os.path.exists(text)):
        raise InputError(f"{flag} is identity, half, P,Q or a file, but there is no file {text}")
    return as_signs(read_signs(job.team, text, key), length, f"the signature in {text}")


def _stated_signs(
    job: Job, key: str, stored: np.ndarray | None, length: int, origin: str
) -> _Described | None:
    """The signs of the argument `key`, or else the `stored` ones, or None. `origin` describes the latter."""
    if getattr(job.arguments, key):
        signs = _signs_of_flag(job, key, length)
        return _Described(signs, f"{_format_signs(signs)}, from {flag_of(key)}")
    if stored is not None:
        signs = as_signs(stored, length, f"the {key.replace('_', ' ')} {origin}")
        return _Described(signs, f"{_format_signs(signs)}, {origin}")
    return None


def _default_signs(length: int) -> _Described:
    return _Described(np.ones(length), "identity, since none was given or stored")


def block_signatures(workload: Workload) -> Signatures:
    """The signature diag(I, −I) of a Hamiltonian."""
    signs = signature(workload.states, workload.order - workload.states)
    return Signatures(signs, signs, f"{_format_signs(signs)}, as always for blocks", stated=signs)


def _require_no_other_signature(job: Job, signs: np.ndarray) -> None:
    """Raise `InputError` if the command line asks for anything but these `signs` of blocks A and B."""
    requested = []
    for key in ("signature", "column_signature"):
        if getattr(job.arguments, key):
            requested.append(_signs_of_flag(job, key, len(signs)))
    all_agree = all(np.array_equal(other, signs) for other in requested)
    if job.spec.inner_product or not all_agree:
        raise InputError(
            "blocks A and B always have the signature diag(I, −I); to use one block as a matrix, "
            "name it alone, as in FILE:/A"
        )


def signatures(
    job: Job, source: Input, workload: Workload, origin: str = "stored with the input"
) -> Signatures:
    """The signatures from the command line, or else those stored in `source`, or else the identity."""
    m, n = workload.shape
    if workload.blocks:
        of_blocks = block_signatures(workload)
        _require_no_other_signature(job, of_blocks.rows)
        return of_blocks

    stated_rows = _stated_signs(job, "signature", source.signature, m, origin)
    rows = stated_rows or _default_signs(m)

    # For a square matrix, --signature overrides the stored signature of the columns too.
    is_square = m == n
    stored_columns = None if is_square and job.arguments.signature else source.column_signature
    stated_columns = _stated_signs(job, "column_signature", stored_columns, n, origin)
    if is_square and stated_columns is None:
        stated = None if stated_rows is None else stated_rows.signs
        return Signatures(rows.signs, rows.signs, rows.text, stated)

    columns = stated_columns or _default_signs(n)
    return Signatures(rows.signs, columns.signs, f"rows: {rows.text}; columns: {columns.text}")


def signatures_used(job: Job, stored: StoredResults, contents: Input, workload: Workload) -> Signatures:
    """Return the signatures of the flags, or else those of the result, or else those of the input."""
    if "signature" not in stored.arrays:
        return signatures(job, contents, workload, "stored with the input")
    with_stored_signs = replace(
        contents,
        signature=stored.arrays["signature"],
        column_signature=stored.arrays.get("column_signature"),
    )
    return signatures(job, with_stored_signs, workload, "stored with the result")
