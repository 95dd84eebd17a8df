"""A range of bands, as users name it. The parser imports this, so it loads neither NumPy nor MPI."""

import re
from numbers import Integral
from typing import Any, NamedTuple

from distpolar.errors import InputError

_RANGE = re.compile(r"\s*([0-9]{1,9})?\s*(:?)\s*([0-9]{1,9})?\s*")


class Bands(NamedTuple):
    """The bands from the `first` to the `last`, which count from 1. None leaves that end open."""

    first: int | None
    last: int | None

    @classmethod
    def of(cls, ends: Any) -> "Bands":
        """Return the bands with a caller's two ends, or raise `InputError`."""
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2
        numbers = [end for end in ends if end is not None] if is_pair else []
        are_bands = all(isinstance(end, Integral) and int(end) >= 1 for end in numbers)
        if not (numbers and are_bands and numbers[0] <= numbers[-1]):
            raise InputError(f"bands are (first, last), which count from 1 and ascend; not {ends!r}")
        return cls(*(None if end is None else int(end) for end in ends))

    @classmethod
    def parse(cls, text: str) -> "Bands":
        """Read A:B, A:, :B or a single A, or raise `InputError`."""
        match = _RANGE.fullmatch(text)
        try:
            if not match or (match[3] and not match[2]):
                raise InputError(text)
            first, last = (int(word) if word else None for word in (match[1], match[3]))
            return cls.of((first, last if match[2] else first))
        except InputError:
            raise InputError(f"expected ascending bands that count from 1, as in 2:4, not {text!r}") from None

    def contain(self, numbers: Any) -> Any:
        """Tell for each entry of an array whether it is one of these bands."""
        return (numbers >= (self.first or 1)) & (numbers <= (self.last or float("inf")))

    def __str__(self) -> str:
        return f"{self.first or ''}:{self.last or ''}"
