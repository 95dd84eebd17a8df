"""A host's options, which are words such as "verify=full verbose". They are named as Python's keywords."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from distpolar.errors import InputError

_TRUTH_VALUES = {
    **dict.fromkeys(("yes", "true", "t", "1", ".true."), True),
    **dict.fromkeys(("no", "false", "f", "0", ".false."), False),
}


def _read_truth(text: str) -> bool:
    if text not in _TRUTH_VALUES:
        raise ValueError(text)
    return _TRUTH_VALUES[text]


def _read_count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def _read_number(text: str) -> float:
    # Fortran writes 1d-8.
    return float(text.replace("d", "e"))


def _read_shape(text: str) -> tuple[int, int]:
    rows, columns = text.split("x")
    return _read_count(rows), _read_count(columns)


class _Kind(NamedTuple):
    """A kind of value. `read` raises `ValueError` for a text that is not as `described`."""

    described: str
    read: Callable[[str], Any]


_TRUTH = _Kind("yes or no", _read_truth)
_COUNT = _Kind("a positive integer", _read_count)
_NUMBER = _Kind("a number", _read_number)
_SHAPE = _Kind("rows and columns, as in 2x3", _read_shape)
_WORD = _Kind("a word", str)

# These say how the call is served. All others go to the solver.
OF_THE_CALL = {"verbose": _TRUTH, "grid": _SHAPE, "order": _WORD, "block_size": _COUNT}
_OF_ALL = {**OF_THE_CALL, "method": _WORD, "verify": _WORD, "max_iterations": _COUNT}
_OF_ITERATIONS = {**_OF_ALL, "tau": _NUMBER, "pivoting": _WORD, "refine": _TRUTH}
_KINDS = {
    "polar": _OF_ITERATIONS,
    "sign": {**_OF_ITERATIONS, "symmetrize": _TRUTH},
    "bse": {
        **_OF_ALL,
        "triangle": _WORD,
        "symmetrize": _TRUTH,
        "solver": _WORD,
        "eigensolver": _WORD,
        "elpa_stages": _COUNT,
        "lapack_cutoff": _COUNT,
        "tolerance": _NUMBER,
        "zero_tolerance": _NUMBER,
        "allow_negative": _TRUTH,
    },
}


def parse_options(routine: str, text: str) -> dict[str, Any]:
    """The options in a text, by name. Case does not matter, and of a repeated option the last counts."""
    kinds = _KINDS[routine]
    without_spaced_signs = re.sub(r"\s*=\s*", "=", text.lower())
    options = {}
    for word in re.findall(r"[^\s,;]+", without_spaced_signs):
        spelling, has_value, value = word.partition("=")
        name = spelling.lstrip("-").replace("-", "_")
        if name not in kinds:
            raise InputError(f"{routine} has no option {spelling!r}, only {', '.join(kinds)}")
        kind = kinds[name]
        if not has_value and kind is not _TRUTH:
            raise InputError(f"the option {name} needs a value, as {name}=VALUE")
        try:
            options[name] = kind.read(value) if has_value else True
        except ValueError:
            raise InputError(f"the option {name} must be {kind.described}, not {value!r}") from None
    return options
