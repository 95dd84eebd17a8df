"""What to read and how, as the command line or a Python caller says it, and as a result records it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from distpolar.choices import FORMS, SIDES, TRIANGLES
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import split_path
from distpolar.io.source import Source, require_shape
from distpolar.runtime.team import Team

_FILES = ("input", "second", "inner_product", "column_inner_product", "transition_energies")
_SWITCHES, _CHOICES = ("transposed", "symmetrize"), {"triangle": TRIANGLES, "side": SIDES, "form": FORMS}


def _located(result: str, recorded: str, relative: object) -> str:
    """The recorded file or, if it has moved with the result, its place as seen from the result.

    Results that do not record that place are taken to lie beside their input.
    """
    folder, (file, mark, array) = os.path.dirname(os.path.abspath(result)), recorded.partition(":/")
    places = (x for x in (relative, os.path.basename(file) + mark + array) if isinstance(x, str))
    names = recorded, *(os.path.normpath(os.path.join(folder, place)) for place in places)
    return next((name for name in names if os.path.exists(split_path(name)[0])), recorded)


@dataclass(frozen=True, kw_only=True)
class InputSpec:
    """The fields are the flags of these names, with `scissor` in Hartree. Files are paths of any type.

    With `tamm_dancoff`, one matrix may be block A alone. With `allow_negative`, it is.
    """

    input: Any = None
    second: Any = None
    dipoles: Any = None
    inner_product: Any = None
    column_inner_product: Any = None
    transition_energies: Any = None
    scissor: float | None = None
    kpoints: int | None = None
    shape: tuple[int, int] | None = None
    transposed: bool = False
    symmetrize: bool = False
    triangle: str | None = None
    side: str | None = None
    form: str | None = None
    tamm_dancoff: bool = False
    allow_negative: bool = False

    def stated(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not field.default]

    def inspect(self, team: Team) -> Input:
        """What the input and any file of block B hold, without reading a matrix. Collective."""
        hints = ("transposed", "shape", "kpoints", "scissor", "transition_energies")
        found = inspect_input(team, self.input, self.second, **{name: getattr(self, name) for name in hints})
        if self.shape and not found.shapeless and not self.dipoles:
            require_shape(found.sources[0], self.shape)
        return found

    def inspect_inner_products(self, team: Team, shape: tuple[int, int]) -> list[Source]:
        """None, M for the rows, or M and N for the columns. Collective."""
        names, sources = filter(None, (self.inner_product, self.column_inner_product)), []
        for name, order in zip(names, shape, strict=False):
            if not (
                source := inspect_input(team, name, transposed=self.transposed, shape=(order, order)).matrix
            ):
                raise InputError(f"{name}: it holds blocks A and B, but an inner product is one matrix")
            sources.append(source)
        return sources

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint depends on, beside the entries that were read."""
        stated = {
            f"--{name}": value for name in ("symmetrize", "side", "form") if (value := getattr(self, name))
        }
        return {"--triangle": self.triangle} | stated

    def provenance(self, result: str) -> dict[str, Any]:
        """The attributes by which `recalled` finds the input of the file `result`."""
        notes: dict[str, Any] = {key: os.path.abspath(name) for key in _FILES if (name := getattr(self, key))}
        folder = os.path.dirname(os.path.abspath(result))
        notes |= {f"relative_{key}": os.path.relpath(name, folder) for key, name in notes.items()}
        notes |= {name: 1 for name in _SWITCHES if getattr(self, name)}
        notes |= {name: getattr(self, name) for name in (*_CHOICES, "scissor") if name in self.stated()}
        return notes | ({"shape": "{}x{}".format(*self.shape)} if self.shape else {})

    def recalled(self, team: Team, result: str, notes: Mapping[str, Any], has_signature: bool) -> "InputSpec":
        """With what is left open here taken from the attributes of `result`. Collective."""
        found, files = dict[str, Any](), [] if self.input else ["input", "second"]
        if not (has_signature or self.inner_product):
            files += ["inner_product", "column_inner_product"]
        if self.scissor is None and not self.transition_energies:
            files.append("transition_energies")
            found["scissor"] = notes["scissor"] if isinstance(notes.get("scissor"), float) else None
        for key in files:
            if isinstance(notes.get(key), str):
                found[key] = team.on_root(partial(_located, result, notes[key], notes.get(f"relative_{key}")))
        if not (self.input or "input" in found):
            raise InputError(f"{result} does not record its input; name it after the result")
        if not self.input or team.on_root(lambda: os.path.abspath(self.input)) == notes.get("input"):
            found |= {name: True for name in _SWITCHES if notes.get(name)}
            if sides := re.fullmatch("([1-9][0-9]{0,8})x([1-9][0-9]{0,8})", str(notes.get("shape"))):
                found["shape"] = self.shape or (int(sides[1]), int(sides[2]))
        for name, choices in _CHOICES.items():
            if notes.get(name) in choices:
                found[name] = getattr(self, name) or notes[name]
        return replace(self, **found, allow_negative=bool(notes.get("allow_negative")))
