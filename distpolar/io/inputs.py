"""Finding the input in one file or two: the matrix or blocks A and B, and what is stored beside them."""

from dataclasses import replace
from typing import Any

from distpolar.errors import InputError
from distpolar.io.codes import yambo
from distpolar.io.input_record import Input, as_blocks
from distpolar.io.recognition import PathLike
from distpolar.io.selection import DIPOLE_KEYS, Selection
from distpolar.io.small_arrays import dipoles_from, read_transition_energies, signs_from, stored_basis
from distpolar.io.source import Hints, Source
from distpolar.runtime.team import Team


def inspect_input(team: Team, path: PathLike, second: PathLike | None = None, **given: Any) -> Input:
    """Find the input in one file, or blocks A and B in two, without reading a matrix. Collective.

    A path may be `FILE:/name`. The keywords are those of `Hints`; `transition_energies` may be a file.
    """

    def inspect() -> Input:
        hints = Hints(**given)
        if hints.transition_energies is not None:
            if hints.scissor is not None:
                raise InputError("give either a scissor shift or the transition energies")
            hints = replace(hints, transition_energies=read_transition_energies(hints.transition_energies))
        first = Selection(path, hints)
        is_yambo = any(source.format == yambo.FORMAT for source in first.catalog.arrays.values())
        if not is_yambo and (hints.scissor is not None or hints.transition_energies is not None):
            raise InputError(
                f"{first.file}: a scissor shift and transition energies apply only to Yambo's kernel"
            )
        return _single(first) if second is None else _paired(first, Selection(second, hints))

    return team.on_root(inspect)


def inspect_array(team: Team, path: PathLike, **given: Any) -> list[Source]:
    """The named array, or else the matrix or both blocks. Collective."""

    def sources() -> list[Source]:
        selection = Selection(path, Hints(**given))
        catalog = selection.catalog
        if catalog.block == "B" and catalog.as_b:
            return [catalog.as_b]
        vectors = [key for key, source in catalog.arrays.items() if len(source.dimensions) == 1]
        if (named := catalog.arrays.get(selection.key or "")) and len(named.dimensions) not in (2, 4):
            return [named]
        if vectors and len(catalog.arrays) == 1:
            return [catalog.arrays[vectors[0]]]
        matrices = selection.matrices()
        return list(as_blocks(*matrices)) if matrices[1:] else matrices

    return team.on_root(sources)


def _with_companions(selection: Selection, found: Input) -> Input:
    """Add to `found` the signatures, dipoles, unit and broadening stored beside its matrices."""
    catalog = selection.catalog
    rows, columns = selection.in_group("signature"), selection.in_group("column_signature")
    dipoles = selection.in_group(*DIPOLE_KEYS)
    conventions = frozenset(str(catalog.notes.get("conventions") or "").split())
    # A run had coupling if there is a B, even if the user picked A alone.
    if found.blocks or "B" in catalog.arrays:
        conventions -= {"uncoupled"}
    return replace(
        found,
        signature=signs_from(rows) if rows else None,
        column_signature=signs_from(columns) if columns else None,
        dipoles=dipoles_from(dipoles, found) if dipoles else None,
        shapeless=catalog.shapeless,
        unit=selection.unit(),
        broadening=selection.positive_number("broadening"),
        volume=selection.positive_number("volume"),
        kpoints=round(selection.positive_number("kpoints") or 0) or None,
        conventions=conventions,
        no_dipoles=catalog.notes.get("no dipoles"),
        convert_dipoles=catalog.convert_dipoles,
        height=selection.positive_number("height"),
        basis=catalog.basis or stored_basis(selection),
    )


def _single(selection: Selection) -> Input:
    matrices = selection.matrices()
    if len(matrices) == 2:
        return _with_companions(selection, Input(blocks=as_blocks(*matrices)))
    if selection.catalog.block == "B":
        raise InputError(f"{selection.file}: it holds block B; name the file of block A before it")
    return _with_companions(selection, Input(matrix=matrices[0]))


def _require_in_order(first: Selection, second: Selection) -> None:
    roles = first.catalog.block, second.catalog.block
    a, b = first.catalog.diagonal_size, second.catalog.diagonal_size
    if roles == ("B", "A") or (a is not None and b is not None and b > a and roles[1] is None):
        raise InputError(f"the files are swapped: {first.file} holds block B, and {second.file} block A")
    if a is not None and a == b:
        raise InputError(f"{first.file} and {second.file} hold the same block; A and B are needed")
    for selection, role, stated in zip((first, second), "AB", roles, strict=True):
        if stated not in (None, role):
            raise InputError(f"{selection.file}: it holds block {stated}, but is given as block {role}")


def _paired(first: Selection, second: Selection) -> Input:
    _require_in_order(first, second)
    if second.catalog.as_b:
        second.catalog.arrays["A"] = second.catalog.as_b
    blocks = []
    for selection in (first, second):
        blocks += (matrices := selection.matrices())
        if len(matrices) == 2:
            raise InputError(f"{selection.file}: it holds both blocks; give it alone, or name one in it")
    found, other = _with_companions(first, Input(blocks=as_blocks(*blocks))), second.unit()
    if found.unit and other and found.unit != other:
        raise InputError(f"{first.file} is in {found.unit}, but {second.file} is in {other}")
    return replace(found, unit=found.unit or other, shapeless=found.shapeless or second.catalog.shapeless)
