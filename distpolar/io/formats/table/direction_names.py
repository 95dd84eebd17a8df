"""Which names in a header are those of the directions of dipoles, or of their real and imaginary parts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distpolar.io.formats.table.dialect import split_cells
from distpolar.io.formats.table.header import is_index_name, mentions_parts
from distpolar.io.formats.table.sniffing import SEPARATORS
from distpolar.kernels.arrays import Array

_DIRECTIONS = 3
_COMMENT_MARKS = "#%!/ "
# Between white space, a name may begin with Re or Im as a word of its own, and end with a unit in brackets.
_SPACED_NAME = re.compile(r'"[^"]*"|(?:(?:re|real|im|imag) +)?\S+(?: +[(\[][^)\]]*[)\]])?', re.IGNORECASE)

# A unit ends a name, as in dx (a.u.), dx/bohr or dx_au. Dipoles are needed in bohr, and others are doubted.
_UNIT = re.compile(
    r"[\W_]+(?:in )?(?:e\W?)?(?:a\.?u|a_?0|bohr|atomic units|(?P<other>debye|(?<=[(\[/])d|å|ang\w*|nm))\W*$"
)
# A matrix element, as in <i|x|a>, is named by its operator.
_MATRIX_ELEMENT = re.compile(r"[<⟨][^|]*\|([^|]*)\|[^|]*[>⟩]")
_FILLER = re.compile(r"[\W_]|component|part|(?<![a-z])(?:of|along)(?![a-z])")
# These quantities are dipoles. The letters of `_LETTER` may also stand for a position or a momentum.
_DIPOLE = r"(?:trans(?:ition)?)?dip(?:oles?)?(?:moments?)?|td?m|td|d|mu|[µμ]"
_LETTER = r"[rtmp]?"
_PART = r"re|real|im|imag|imaginary"
# A name without its punctuation, as redx, dxre, dipolerealx or xdipole.
_NAME = re.compile(
    rf"(?P<before>{_PART})??(?P<quantity>{_DIPOLE}|{_LETTER})(?P<within>{_PART})??"
    rf"(?P<axis>[xyz]|\d|)(?P<late_quantity>{_DIPOLE})?(?P<after>{_PART}|(?<=[xyz])[ri])?"
)
# As in ix or i_dx, which may be an imaginary part or an index.
_POSSIBLE_PART = re.compile(r"i_?d?_?[xyz]", re.IGNORECASE)
# One direction could be a word of a title. It counts only if all other columns have names such as these.
_USUAL_NEIGHBOUR = re.compile(r"(?:|e|f|omega|state|label|name|.*(?:energy|freq|strength).*)(?:[\W_].*)?")


class _Component(NamedTuple):
    """What a column holds. Its `axis` is a letter, a digit, or empty for the only direction."""

    column: int
    quantity: str
    axis: str
    is_imaginary: bool
    has_other_unit: bool


class Directions(NamedTuple):
    """The `columns` that hold dipoles. A row of their numbers times `weights` is a row of the directions."""

    columns: tuple[int, ...]
    weights: Array
    doubts: list[str]


def splittings(header: str) -> Iterator[list[str]]:
    """Yield the ways to split a header into names. Its separator need not be that of the rows."""
    header = header.lstrip(_COMMENT_MARKS).rstrip()
    for separator in SEPARATORS:
        if separator in header:
            yield split_cells(header, separator)
    yield [name.strip('"') for name in _SPACED_NAME.findall(header)]
    yield re.split(r"\s{2,}", header)


def _component(column: int, name: str) -> _Component | None:
    """What a column of this name holds, or None if that is no part of a dipole."""
    name = _MATRIX_ELEMENT.sub(r"\1", name.lower())
    unit = _UNIT.search(name)
    if unit:
        name = name[: unit.start()]
    # The bars of a modulus are not mere punctuation.
    if "|" in name:
        return None
    match = _NAME.fullmatch(_FILLER.sub("", name))
    if match is None:
        return None
    quantity = match["quantity"] + (match["late_quantity"] or "")
    part = match["before"] or match["within"] or match["after"] or ""
    axis = match["axis"]
    is_bare_part = bool(part) and not quantity and not axis
    if not (axis.isalpha() or re.fullmatch(_DIPOLE, quantity) or is_bare_part):
        return None
    has_other_unit = unit is not None and unit["other"] is not None
    return _Component(column, quantity, axis, part.startswith("i"), has_other_unit)


def _merit(family: list[_Component]) -> tuple[bool, bool, bool]:
    """How plainly these columns are the dipoles: dx comes before d1, and both before x and before d."""
    first = family[0]
    is_dipole = re.fullmatch(_DIPOLE, first.quantity) is not None
    return bool(first.axis), is_dipole, first.axis.isalpha()


def _families(names: list[str]) -> list[list[_Component]]:
    """The columns that may hold dipoles, grouped by their spelling, with the likeliest group first."""
    families: dict[tuple[str, bool, bool], list[_Component]] = {}
    for column, name in enumerate(names):
        component = _component(column, name)
        if component is not None:
            spelling = (component.quantity, component.axis.isalpha(), component.axis.isdigit())
            families.setdefault(spelling, []).append(component)
    return sorted(families.values(), key=_merit, reverse=True)


def directions_among(names: list[str]) -> Directions | None:
    """The directions that these names of columns give, in the order x, y, z. None if they give none."""
    families = _families(names)
    if not families:
        return None
    components = sorted(families[0], key=lambda component: (component.axis, component.is_imaginary))
    distinct_parts = {(component.axis, component.is_imaginary) for component in components}
    if len(distinct_parts) < len(components):
        return None
    axes = sorted({component.axis for component in components})
    columns = tuple(component.column for component in components)
    others = [name.lower() for column, name in enumerate(names) if column not in columns]
    if len(axes) == 1 and not all(is_index_name(name) or _USUAL_NEIGHBOUR.fullmatch(name) for name in others):
        return None

    has_parts = any(component.is_imaginary for component in components)
    weights = np.zeros((len(components), len(axes)), complex if has_parts else float)
    for row, component in zip(weights, components, strict=True):
        row[axes.index(component.axis)] = 1j if component.is_imaginary else 1
    return Directions(columns, weights, _doubts(names, families))


def _may_lack_parts(names: list[str], chosen: list[_Component]) -> bool:
    """Whether some real or imaginary parts seem to have names that were not recognized."""
    if any(component.is_imaginary for component in chosen):
        axes = {component.axis for component in chosen}
        return len(chosen) < 2 * len(axes)
    return any(mentions_parts(name) or _POSSIBLE_PART.fullmatch(name) for name in names)


def _doubts(names: list[str], families: list[list[_Component]]) -> list[str]:
    """The warnings about taking the first of the families for the dipoles."""
    chosen, *rivals = families
    taken = ", ".join(names[component.column] for component in chosen)
    directions = len({component.axis for component in chosen})
    doubts = []
    if rivals and (directions < _DIRECTIONS or _merit(rivals[0]) == _merit(chosen)):
        passed_over = ", ".join(names[component.column] for component in rivals[0])
        doubts.append(f"its columns {taken} are taken for the dipoles, and not {passed_over}")
    if _may_lack_parts(names, chosen):
        doubts.append(f"of real and imaginary parts, only {taken} are recognized; the others are taken as 0")
    if any(component.has_other_unit for component in chosen):
        doubts.append(f"its columns {taken} are not converted, although dipoles must be in bohr")
    return doubts
