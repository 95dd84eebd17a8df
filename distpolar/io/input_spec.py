"""What to read and how, as the command line or a Python caller says it, and as a result records it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from distpolar.bands import Bands
from distpolar.choices import FORMS, SIDES, TRIANGLES
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import split_path
from distpolar.io.source import Source, require_shape
from distpolar.runtime.team import Team
from distpolar.units import ELECTRONVOLTS

# The fields that a result records: names of files, switches, and words with their choices.
_FILES = ("input", "second", "inner_product", "column_inner_product", "transition_energies", "antiresonant")
_BANDS = ("valence", "conduction")
_SWITCHES = ("transposed", "symmetrize")
_CHOICES = {"triangle": TRIANGLES, "side": SIDES, "form": FORMS}
# A shape is recorded as ROWSxCOLUMNS, with positive numbers that fit 32 bits.
_RECORDED_SHAPE = re.compile("([1-9][0-9]{0,8})x([1-9][0-9]{0,8})")


def _located(result: str, recorded: str, relative: object) -> str:
    """Return the recorded file or, if it has moved with the result, its place as seen from the result.

    Results that do not record that place are taken to lie beside their input.
    """
    folder = os.path.dirname(os.path.abspath(result))
    file, separator, array = recorded.partition(":/")
    places = [relative] if isinstance(relative, str) else []
    places.append(os.path.basename(file) + separator + array)
    candidates = [recorded] + [os.path.normpath(os.path.join(folder, place)) for place in places]
    for candidate in candidates:
        candidate_file, _ = split_path(candidate)
        if os.path.exists(candidate_file):
            return candidate
    return recorded


@dataclass(frozen=True, kw_only=True)
class InputSpec:
    """Which files make the input, and how they are to be read.

    The fields are the flags of these names, with `scissor` in Hartree. Files are paths of any type.
    With `tamm_dancoff`, one matrix may be block A alone. With `allow_negative`, it is. `shift` is in
    the input's unit, which `unit` overrides, unless it is a `shift_in_ev`.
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
    antiresonant: Any = None
    valence: Bands | None = None
    conduction: Bands | None = None
    shift: float | None = None
    shift_in_ev: bool = False
    unit: str | None = None

    def stated(self) -> list[str]:
        """Return the names of the fields that do not have their default."""
        return [field.name for field in fields(self) if getattr(self, field.name) is not field.default]

    def inspect(self, team: Team) -> Input:
        """Return what the input and any file of block B hold, without reading a matrix. Collective."""
        contents = inspect_input(
            team,
            self.input,
            self.second,
            antiresonant=self.antiresonant,
            transposed=self.transposed,
            shape=self.shape,
            kpoints=self.kpoints,
            scissor=self.scissor,
            transition_energies=self.transition_energies,
        )
        # Beside a file of dipoles, the shape may be meant for that file.
        if self.shape and not contents.shapeless and not self.dipoles:
            require_shape(contents.sources[0], self.shape)
        return contents

    def inspect_inner_products(self, team: Team, shape: tuple[int, int]) -> list[Source]:
        """Return the inner products: none, M for the rows, or M and N for the columns. Collective."""
        names = [name for name in (self.inner_product, self.column_inner_product) if name]
        sources = []
        for name, order in zip(names, shape, strict=False):
            contents = inspect_input(team, name, transposed=self.transposed, shape=(order, order))
            if contents.matrix is None:
                raise InputError(f"{name}: it holds blocks A and B, but an inner product is one matrix")
            sources.append(contents.matrix)
        return sources

    def fingerprint(self) -> dict[str, Any]:
        """Return what a checkpoint depends on, beside the entries that were read."""
        fingerprint: dict[str, Any] = {"--triangle": self.triangle}
        for name in ("symmetrize", "side", "form"):
            if getattr(self, name):
                fingerprint[f"--{name}"] = getattr(self, name)
        return fingerprint

    def provenance(self, result: str) -> dict[str, Any]:
        """Return the attributes by which `recalled` finds the input of the file `result`."""
        files = {key: os.path.abspath(getattr(self, key)) for key in _FILES if getattr(self, key)}
        notes: dict[str, Any] = dict(files)
        folder = os.path.dirname(os.path.abspath(result))
        for key, name in files.items():
            notes[f"relative_{key}"] = os.path.relpath(name, folder)
        for name in _SWITCHES:
            if getattr(self, name):
                notes[name] = 1
        for name in (*_CHOICES, "scissor", "shift"):
            if getattr(self, name) is not None:
                notes[name] = getattr(self, name)
        if self.shift_in_ev:
            notes["shift_in_ev"] = 1
        for name in _BANDS:
            if getattr(self, name):
                notes[name] = str(getattr(self, name))
        if self.shape:
            rows, columns = self.shape
            notes["shape"] = f"{rows}x{columns}"
        return notes

    def recalled(
        self, team: Team, result: str, notes: Mapping[str, Any], *, has_signature: bool
    ) -> "InputSpec":
        """Return this spec, with what it leaves open taken from the attributes of `result`. Collective."""
        changes = self._recalled_files(team, result, notes, has_signature=has_signature)
        if not self.input and "input" not in changes:
            raise InputError(f"{result} does not record its input; name it after the result")
        if self._leaves_transition_energies_open() and isinstance(notes.get("scissor"), float):
            changes["scissor"] = notes["scissor"]
        # How the recorded file was read says nothing of another file.
        if not self.input or team.on_root(lambda: os.path.abspath(self.input)) == notes.get("input"):
            changes |= self._recalled_reading(notes)
        changes |= self._recalled_transitions(notes)
        for name, choices in _CHOICES.items():
            if not getattr(self, name) and notes.get(name) in choices:
                changes[name] = notes[name]
        return replace(self, **changes, allow_negative=bool(notes.get("allow_negative")))

    def _recalled_transitions(self, notes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the recorded bands and the recorded shift, unless this spec has its own."""
        changes: dict[str, Any] = {}
        for name in _BANDS:
            if not getattr(self, name) and isinstance(notes.get(name), str):
                changes[name] = Bands.parse(notes[name])
        if self.shift is None and isinstance(notes.get("shift"), float):
            changes |= {"shift": notes["shift"], "shift_in_ev": bool(notes.get("shift_in_ev"))}
        if self.unit is None and notes.get("unit") in ELECTRONVOLTS:
            changes["unit"] = notes["unit"]
        return changes

    def _leaves_transition_energies_open(self) -> bool:
        return self.scissor is None and not self.transition_energies

    def _recalled_files(
        self, team: Team, result: str, notes: Mapping[str, Any], *, has_signature: bool
    ) -> dict[str, Any]:
        """Return the recorded files for which this spec has no substitute, by their fields. Collective."""
        keys = []
        if not self.input:
            keys += ["input", "second"]
        if not (self.input or self.antiresonant):
            keys.append("antiresonant")
        if not (has_signature or self.inner_product):
            keys += ["inner_product", "column_inner_product"]
        if self._leaves_transition_energies_open():
            keys.append("transition_energies")
        files = {}
        for key in keys:
            if isinstance(notes.get(key), str):
                files[key] = team.on_root(partial(_located, result, notes[key], notes.get(f"relative_{key}")))
        return files

    def _recalled_reading(self, notes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the recorded switches, and the recorded shape unless this spec has one."""
        changes: dict[str, Any] = {name: True for name in _SWITCHES if notes.get(name)}
        sides = _RECORDED_SHAPE.fullmatch(str(notes.get("shape")))
        if sides and not self.shape:
            changes["shape"] = (int(sides[1]), int(sides[2]))
        return changes
