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
from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team


def inspect_input(
    team: Team,
    path: PathLike,
    second: PathLike | None = None,
    *,
    antiresonant: PathLike | None = None,
    **hints: Any,
) -> Input:
    """Find the input in one file, or blocks A and B in two, without reading a matrix. Collective.

    A path may be `FILE:/name`. The keywords are those of `Hints`; `transition_energies` may be a file.
    `antiresonant` is the file of block D.
    """
    return team.on_root(lambda: _inspect_files(path, second, antiresonant, Hints(**hints)))


def inspect_array(team: Team, path: PathLike, **hints: Any) -> list[Source]:
    """Find the named array, or else the matrix or both blocks, without reading them. Collective."""
    return team.on_root(lambda: _array_sources(Selection(path, Hints(**hints))))


def _inspect_files(
    path: PathLike, second: PathLike | None, antiresonant: PathLike | None, hints: Hints
) -> Input:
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
    d = _stored_antiresonant(first)
    if antiresonant is not None:
        third = Selection(antiresonant, hints)
        d = third.in_group("D") if third.key is None else None
        d = d or _only_matrix(third)
    contents = (
        _from_one_file(first, d) if second is None else _from_two_files(first, Selection(second, hints), d)
    )
    if antiresonant is not None:
        _require_one_unit(first, third)
    return contents


def _conventions(selection: Selection) -> frozenset[str]:
    return frozenset(str(selection.catalog.notes.get("conventions") or "").split())


def _stored_antiresonant(selection: Selection) -> Source | None:
    """Return block D of a file that says that it has one, unless the user has named another array."""
    if selection.key is None and "antiresonant" in _conventions(selection):
        return selection.in_group("D")
    return None


def _require_one_unit(first: Selection, other: Selection) -> None:
    units = (first.unit, other.unit)
    if all(units) and units[0] != units[1]:
        raise InputError(f"{first.file} is in {units[0]}, but {other.file} is in {units[1]}")


def _input_of(matrices: list[Source], d: Source | None) -> Input:
    """Return the input of a matrix, or of blocks A and B. With block D, the one matrix is A."""
    if len(matrices) == 1:
        contents = Input(matrix=matrices[0])
    else:
        a, b = matrices
        contents = Input(blocks=as_blocks(a, b) if d is None else (a, b))
    return contents if d is None else contents.with_antiresonant(d)


def _array_sources(selection: Selection) -> list[Source]:
    catalog = selection.catalog
    if catalog.block == "B" and catalog.as_b:
        return [catalog.as_b]
    named = catalog.arrays.get(selection.key or "")
    if named is not None and len(named.dimensions) not in (2, 4):
        return [named]
    arrays = list(catalog.arrays.values())
    is_one_vector = len(arrays) == 1 and len(arrays[0].dimensions) == 1
    if is_one_vector:
        return arrays
    if _stored_antiresonant(selection):
        raise InputError(f"{selection.file}: it holds blocks A, B and D; name one, or read it with bse.load")
    matrices = selection.matrices()
    if len(matrices) == 2:
        return list(as_blocks(*matrices))
    return matrices


def _with_companions(selection: Selection, contents: Input) -> Input:
    """Add to `contents` the signatures, dipoles and notes that are stored beside its matrices."""
    catalog = selection.catalog
    row_signs = selection.in_group("signature")
    column_signs = selection.in_group("column_signature")
    dipoles = selection.in_group(*DIPOLE_KEYS)
    conventions = _conventions(selection)
    signs = signs_from(row_signs) if row_signs else None
    resonant = None
    if "antiresonant" in conventions and contents.matrix is not None and signs is not None:
        # It is the whole H that `convert` writes.
        resonant = _resonant_order(contents.matrix, signs)
    elif contents.antiresonant is None:
        conventions -= {"antiresonant", "unlike"}
    # A run had coupling if there is a B, even if the user picked A alone.
    if contents.blocks or "B" in catalog.arrays:
        conventions -= {"uncoupled"}
    return replace(
        contents,
        signature=signs,
        resonant=resonant,
        column_signature=signs_from(column_signs) if column_signs else None,
        dipoles=dipoles_from(dipoles, contents) if dipoles else None,
        shapeless=catalog.shapeless,
        unit=selection.unit,
        broadening=selection.positive_number("broadening"),
        volume=selection.positive_number("volume"),
        kpoints=_kpoint_count(selection),
        conventions=conventions,
        no_dipoles=catalog.notes.get("no dipoles"),
        convert_dipoles=catalog.convert_dipoles,
        yambo_database=catalog.yambo_database,
        height=selection.positive_number("height"),
        basis=catalog.basis or stored_basis(selection),
    )


def _resonant_order(matrix: Source, signs: Array) -> int:
    """Return the order of block A in an unpaired H."""
    n = int((signs > 0).sum())
    if matrix.shape != (len(signs), len(signs)) or not 0 < n < len(signs) or signs[:n].min() < 0:
        raise InputError(f"{matrix.name}: its signature is not that of blocks A and D")
    return n


def _kpoint_count(selection: Selection) -> int | None:
    number = selection.positive_number("kpoints")
    if number is None or round(number) == 0:
        return None
    return round(number)


def _from_one_file(selection: Selection, d: Source | None) -> Input:
    matrices = selection.matrices()
    if len(matrices) == 1 and selection.catalog.block == "B":
        raise InputError(f"{selection.file}: it holds block B; name the file of block A before it")
    return _with_companions(selection, _input_of(matrices, d))


def _require_in_order(first: Selection, second: Selection) -> None:
    """Raise `InputError` if the files show that they do not hold blocks A and B, in this order."""
    first_role = first.catalog.block
    second_role = second.catalog.block
    first_diagonal = first.catalog.diagonal_size
    second_diagonal = second.catalog.diagonal_size
    are_swapped = first_role == "B" and second_role == "A"
    if second_role is None and first_diagonal is not None and second_diagonal is not None:
        # The diagonal of A holds the transition energies, so it is the larger one.
        are_swapped = second_diagonal > first_diagonal
    if are_swapped:
        raise InputError(f"the files are swapped: {first.file} holds block B, and {second.file} block A")
    if first_diagonal is not None and first_diagonal == second_diagonal:
        raise InputError(f"{first.file} and {second.file} hold the same block; A and B are needed")
    if first_role not in (None, "A"):
        raise InputError(f"{first.file}: it holds block {first_role}, but is given as block A")
    if second_role not in (None, "B"):
        raise InputError(f"{second.file}: it holds block {second_role}, but is given as block B")


def _only_matrix(selection: Selection) -> Source:
    matrices = selection.matrices()
    if len(matrices) == 2:
        raise InputError(f"{selection.file}: it holds both blocks; give it alone, or name one in it")
    return matrices[0]


def _from_two_files(first: Selection, second: Selection, d: Source | None) -> Input:
    _require_in_order(first, second)
    if second.catalog.as_b:
        # The file stores one triangle, which is to be completed as that of a symmetric block.
        second.catalog.arrays["A"] = second.catalog.as_b
    contents = _with_companions(first, _input_of([_only_matrix(first), _only_matrix(second)], d))
    _require_one_unit(first, second)
    shapeless = contents.shapeless or second.catalog.shapeless
    return replace(contents, unit=contents.unit or second.unit, shapeless=shapeless, yambo_database=None)
