"""Comparing the output that the manual shows with what a command has printed."""

import re
from decimal import Decimal

# What depends on the machine or on its load.
_UNREPEATABLE = [
    r"^\[ *[\d.]+ s\]",  # the clock
    r"[\d.]+ s$",  # the time of a step
    r"(?<=^  time ).*",
    r"(?<=^  memory ).*",
    r"\d+ threads? each|more ranks than cores",
    r"[\d.e+-]+( \(simulated\))? \| [\d.]+ \| \d+% \|$",  # a study's time, speed-up and efficiency
]
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[+-]\d+)?")
_NAME_OF_AN_ERROR = re.compile(r"(residual|orthogonality|defect|at most) +$")

# A smaller error comes from rounding. It changes with the BLAS kernels and the threads, by up to this factor.
_ROUNDING_LEVEL = 1e-8
_ROUNDING_FACTOR = 30


def _repeatable_part(line):
    for pattern in _UNREPEATABLE:
        line = re.sub(pattern, "", line)
    return line


def _words(line):
    return _NUMBER.sub("#", line).split()


def _numbers_agree(shown, printed, text_before):
    """Whether two numbers agree as far as they are determined.

    Rounding errors agree in their magnitude. Counts and numbers such as 1e+15, which have no decimal point,
    are equal. Any other result may differ by 1 in its last digit.
    """
    if _NAME_OF_AN_ERROR.search(text_before) and float(shown) < _ROUNDING_LEVEL:
        return float(shown) / _ROUNDING_FACTOR <= float(printed) <= float(shown) * _ROUNDING_FACTOR
    if "." not in shown:
        return shown == printed
    last_digit = Decimal(10) ** Decimal(shown).as_tuple().exponent
    return abs(Decimal(shown) - Decimal(printed)) <= last_digit


def lines_agree(shown, printed):
    shown = _repeatable_part(shown)
    printed = _repeatable_part(printed)
    if _words(shown) != _words(printed):
        return False
    pairs = zip(_NUMBER.finditer(shown), _NUMBER.findall(printed), strict=True)
    return all(_numbers_agree(match[0], number, shown[: match.start()]) for match, number in pairs)


def lines_not_printed(shown, printed):
    """The lines of the text `shown` that agree with no line of `printed`. An ellipsis marks an omission."""
    lines = [line for line in shown.splitlines() if line.strip() not in ("", "…")]
    assert lines
    return [line for line in lines if not any(lines_agree(line, other) for other in printed.splitlines())]
