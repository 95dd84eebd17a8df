"""Selecting the input among a file's arrays: the matrix or blocks A and B, signatures and dipoles."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.io.codes import yambo
from distpolar.io.formats.hdf5 import MATLAB_FORMAT
from distpolar.io.recognition import PathLike, scan, split_path
from distpolar.io.source import Catalog, Hints, Source, format_shape, naming
from distpolar.kernels.arrays import Array
from distpolar.matrix.signature import as_signs
from distpolar.matrix.transitions import Transitions, common_transitions, dipole_rows
from distpolar.runtime.team import Team

__all__ = ["Input", "Source", "inspect_array", "inspect_input", "read_dipoles", "read_signs", "require_shape"]

_log = logging.getLogger(__name__)

_DIPOLE_KEYS = ("dipole", "dipoles")
_COMPANIONS = ("signature", "column_signature", *_DIPOLE_KEYS)
_UNITS = {
    **dict.fromkeys(("hartree", "hartrees", "ha", "eh", "au", "a.u."), "hartree"),
    **dict.fromkeys(("rydberg", "rydbergs", "ry", "ryd"), "rydberg"),
    **dict.fromkeys(("ev", "electronvolt"), "ev"),
}
_MOST_LISTED = 12


@dataclass(frozen=True)
class Input:
    """Either a `matrix` or the `blocks` A and B of a Hamiltonian, with the small data stored beside them.

    `dipoles` has one row for each direction. `unit` is "hartree", "rydberg" or "ev", and is also the unit
    of `broadening`. `shapeless` says that the file does not state its shape. `volume` is that of one cell in
    bohr³. `no_dipoles` says why a code's dipoles are missing, and `convert_dipoles` reads them from a file of
    that code.

    `conventions` are those of the code that wrote the file. "uncoupled": the matrix is block A of a run
    without coupling. "lower", "average": how the blocks are made symmetric. "resonant": ε has no antiresonant
    term.
    """

    matrix: Source | None = None
    blocks: tuple[Source, Source] | None = None
    signature: Array | None = None
    column_signature: Array | None = None
    dipoles: Array | None = None
    unit: str | None = None
    broadening: float | None = None
    shapeless: bool = False
    volume: float | None = None
    kpoints: int | None = None
    conventions: frozenset[str] = frozenset()
    no_dipoles: str | None = None
    convert_dipoles: Callable[[str], Array | None] | None = None

    def as_uncoupled(self) -> "Input":
        """The matrix as block A, with a B of zeros."""
        assert self.matrix is not None
        zeros = replace(self.matrix, name="no B", fill=_leave_zero)
        return replace(
            self,
            matrix=None,
            blocks=_blocks(self.matrix, zeros),
            conventions=self.conventions | {"uncoupled"},
        )

    @property
    def uncoupled(self) -> bool:
        return "uncoupled" in self.conventions

    @property
    def transitions(self) -> Transitions:
        a, b = self.blocks or (self.matrix, self.matrix)
        return common_transitions(a.dimensions, b.dimensions) if a and b else None


def _leave_zero(_: object) -> None:
    pass


def _transition_energies(given: PathLike | Array) -> Array:
    if isinstance(given, str | os.PathLike):
        given = _Selection(given, Hints(vectors=True)).small("transition_energies").read_small()
    values = np.asarray(given)
    if values.dtype.kind not in "fiu" or values.size not in values.shape or not np.isfinite(values).all():
        raise InputError(
            "the transition energies must be a vector of finite real numbers, not "
            f"{format_shape(values.shape)}"
        )
    return values.ravel()


def inspect_input(team: Team, path: PathLike, second: PathLike | None = None, **given: Any) -> Input:
    """Find the input in one file, or blocks A and B in two, without reading a matrix. Collective.

    A path may be `FILE:/name`. The keywords are those of `Hints`; `transition_energies` may be a file.
    """

    def inspect() -> Input:
        hints = Hints(**given)
        if hints.transition_energies is not None:
            if hints.scissor is not None:
                raise InputError("give either a scissor shift or the transition energies")
            hints = replace(hints, transition_energies=_transition_energies(hints.transition_energies))
        first = _Selection(path, hints)
        is_yambo = any(source.format == yambo.FORMAT for source in first.catalog.arrays.values())
        if not is_yambo and (hints.scissor is not None or hints.transition_energies is not None):
            raise InputError(
                f"{first.file}: a scissor shift and transition energies apply only to Yambo's kernel"
            )
        return first.input() if second is None else _paired(first, _Selection(second, hints))

    return team.on_root(inspect)


def inspect_array(team: Team, path: PathLike, **given: Any) -> list[Source]:
    """The named array, or else the matrix or both blocks. Collective."""

    def sources() -> list[Source]:
        selection = _Selection(path, Hints(**given))
        catalog = selection.catalog
        if catalog.block == "B" and catalog.as_b:
            return [catalog.as_b]
        vectors = [key for key, source in catalog.arrays.items() if len(source.dimensions) == 1]
        if selection.key in vectors or (vectors and len(catalog.arrays) == 1):
            return [catalog.arrays[selection.key or vectors[0]]]
        matrices = selection.matrices()
        return list(_blocks(*matrices)) if matrices[1:] else matrices

    return team.on_root(sources)


def read_signs(team: Team, path: PathLike, key: str = "signature") -> Array:
    """A vector of ±1 from a file's only array, or from the one called `key`. Collective."""
    return team.on_root(lambda: _signs(_Selection(path, Hints(vectors=True)).small(key, "signature")))


def read_dipoles(
    team: Team, path: PathLike, found: Input | None = None, shape: tuple[int, int] | None = None
) -> Array:
    """Dipoles for the blocks `found`, from a file's only array or the one called dipole. Collective."""

    def read() -> Array:
        convert = found.convert_dipoles if found and os.path.isfile(path) else None
        if convert and (dipoles := convert(os.fspath(path))) is not None:
            return dipoles
        source = _Selection(path, Hints(shape=shape, vectors=True)).small(*_DIPOLE_KEYS)
        if shape and not (found and found.blocks and found.blocks[0].shape == shape):
            require_shape(source, shape)
        return _dipoles(source, found or Input())

    return team.on_root(read)


def require_shape(source: Source, shape: tuple[int, int]) -> None:
    if source.shape != shape:
        raise InputError(
            f"{source.name}: it says that it is {format_shape(source.shape)}, not {format_shape(shape)}"
        )


class _Selection:
    """A file, and the array or group that the user named in it."""

    def __init__(self, path: PathLike, hints: Hints) -> None:
        self.file, wanted = split_path(path)
        self.catalog: Catalog = scan(self.file, hints)
        self.transposed = hints.transposed and not self.catalog.in_order
        for remark in self.catalog.remarks:
            _log.info("%s: %s", self.file, remark)
        for doubt in self.catalog.doubts:
            warn(f"{self.file}: {doubt}")
        known = [*self.catalog.arrays, *self.catalog.refused]
        self.key = wanted if wanted in known else None
        self.group = "" if wanted is None else _group_of(wanted) if self.key else f"{wanted}/"
        if wanted and not any(key.startswith(self.group) for key in known):
            raise InputError(f"{self.file}: it holds no array {wanted}, only {self._listed(known)}")

    def _listed(self, keys: list[str]) -> str:
        arrays, refused = self.catalog.arrays, self.catalog.refused
        shown = [
            f"{key} ({refused.get(key) or format_shape(arrays[key].dimensions)})"
            for key in keys[:_MOST_LISTED]
        ]
        more = f" and {len(keys) - _MOST_LISTED} more" if len(keys) > _MOST_LISTED else ""
        return ", ".join(shown) + more or "nothing"

    def _find(self, *keys: str) -> Source | None:
        for key in keys:
            if key in self.catalog.refused:
                raise InputError(f"{self.file}:{key}: {self.catalog.refused[key]}")
            if source := self.catalog.arrays.get(key):
                if self.transposed and source.format == MATLAB_FORMAT:
                    raise InputError(
                        f"{source.name}: MATLAB's column-major order is handled already; drop --transposed"
                    )
                return source.transposed() if self.transposed else source
        return None

    def _beside(self, *names: str) -> Source | None:
        return self._find(*(self.group + name for name in names))

    def _only(self, keys: list[str], kind: str) -> Source:
        if len(keys) > 1:
            raise InputError(
                f"{self.file}: it holds several candidates: {self._listed(keys)}. "
                f"Name one, as in {self.file}:/{keys[0]}"
            )
        if source := self._find(*keys):
            self.key, self.group = keys[0], _group_of(keys[0])
            return source
        known = [*self.catalog.arrays, *self.catalog.refused]
        raise InputError(f"{self.file}: it holds no {kind}; it holds {self._listed(known)}")

    def small(self, *names: str) -> Source:
        if found := self._find(self.key) if self.key else self._beside(*names):
            return found
        return self._only([key for key in self.catalog.arrays if key.startswith(self.group)], names[0])

    def matrices(self) -> list[Source]:
        """The matrix, or blocks A and B."""
        if self.key:
            return [_checked(self._only([self.key], "matrix"))]
        keys = [
            key
            for key, source in self.catalog.arrays.items()
            if key.startswith(self.group)
            and key.rpartition("/")[2] not in _COMPANIONS
            and len(source.dimensions) in (2, 4)
        ]
        # MATLAB stores scalars and vectors with two dimensions too.
        keys = [key for key in keys if min(self.catalog.arrays[key].shape) > 1] or keys
        if len({_group_of(key) for key in keys}) == 1 and not self._beside("A"):
            self.group = _group_of(keys[0])
        if a := self._beside("A"):
            self.key = f"{self.group}A"
            return [_checked(source) for source in (a, self._beside("B")) if source]
        return [_checked(self._only(keys, "matrix"))]

    def input(self) -> Input:
        matrices = self.matrices()
        if len(matrices) == 2:
            return self.completed(Input(blocks=_blocks(*matrices)))
        if self.catalog.block == "B":
            raise InputError(f"{self.file}: it holds block B; name the file of block A before it")
        return self.completed(Input(matrix=matrices[0]))

    def unit(self) -> str | None:
        notes = self.catalog.notes
        stated = notes.get(f"{self.key}/unit", notes.get(f"{self.group}unit", notes.get("unit")))
        unit = _UNITS.get(str(stated).strip().lower())
        if stated is not None and unit is None:
            warn(f"{self.file}: the unit {stated!r} is not known, and is ignored")
        return unit

    def _positive_number(self, name: str) -> float | None:
        source = self._beside(name)
        value = np.asarray(source.read_small() if source else self.catalog.notes.get(self.group + name))
        if value.size != 1 or value.dtype.kind not in "iufc" or not 0 < value.item().real < np.inf:
            return None
        return float(value.item().real)

    def completed(self, found: Input) -> Input:
        """Add to `found` the signatures, dipoles, unit and broadening stored beside its matrices."""
        rows, columns, dipoles = (
            self._beside("signature"),
            self._beside("column_signature"),
            self._beside(*_DIPOLE_KEYS),
        )
        # One block that was picked out of two does not make a run without coupling.
        conventions = frozenset(str(self.catalog.notes.get("conventions") or "").split())
        conventions -= {"uncoupled"} if "B" in self.catalog.arrays else set()
        return replace(
            found,
            signature=_signs(rows) if rows else None,
            column_signature=_signs(columns) if columns else None,
            dipoles=_dipoles(dipoles, found) if dipoles else None,
            shapeless=self.catalog.shapeless,
            unit=self.unit(),
            broadening=self._positive_number("broadening"),
            volume=self._positive_number("volume"),
            kpoints=round(self._positive_number("kpoints") or 0) or None,
            conventions=conventions - {"uncoupled"} if found.blocks else conventions,
            no_dipoles=self.catalog.notes.get("no dipoles"),
            convert_dipoles=self.catalog.convert_dipoles,
        )


def _group_of(key: str) -> str:
    return key[: key.rfind("/") + 1]


def _checked(source: Source) -> Source:
    sides = source.dimensions
    with naming(source.name):
        if len(sides) != 2 and (len(sides) != 4 or sides[:2] != sides[2:]):
            raise InputError(
                f"its shape is ({format_shape(sides)}), but a matrix has 2 dimensions, "
                "or the 4 of (occupied, virtual, occupied, virtual)"
            )
        if not min(sides):
            raise InputError(f"the matrix is empty: its shape is {format_shape(sides)}")
    return source


def _blocks(a: Source, b: Source) -> tuple[Source, Source]:
    if a.shape[0] != a.shape[1] or a.shape != b.shape:
        raise InputError(
            f"blocks A and B must be square and of one order, but {a.name} is {format_shape(a.shape)} "
            f"and {b.name} is {format_shape(b.shape)}"
        )
    with naming(f"{a.name} and {b.name}"):
        common_transitions(a.dimensions, b.dimensions)
    return a, b


def _require_in_order(first: _Selection, second: _Selection) -> None:
    roles = first.catalog.block, second.catalog.block
    a, b = first.catalog.diagonal_size, second.catalog.diagonal_size
    if roles == ("B", "A") or (a is not None and b is not None and b > a and roles[1] is None):
        raise InputError(f"the files are swapped: {first.file} holds block B, and {second.file} block A")
    if a is not None and a == b:
        raise InputError(f"{first.file} and {second.file} hold the same block; A and B are needed")
    for selection, role, stated in zip((first, second), "AB", roles, strict=True):
        if stated not in (None, role):
            raise InputError(f"{selection.file}: it holds block {stated}, but is given as block {role}")


def _paired(first: _Selection, second: _Selection) -> Input:
    _require_in_order(first, second)
    if second.catalog.as_b:
        second.catalog.arrays["A"] = second.catalog.as_b
    blocks = []
    for selection in (first, second):
        blocks += (matrices := selection.matrices())
        if len(matrices) == 2:
            raise InputError(f"{selection.file}: it holds both blocks; give it alone, or name one in it")
    found, other = first.completed(Input(blocks=_blocks(*blocks))), second.unit()
    if found.unit and other and found.unit != other:
        raise InputError(f"{first.file} is in {found.unit}, but {second.file} is in {other}")
    return replace(found, unit=found.unit or other, shapeless=found.shapeless or second.catalog.shapeless)


def _signs(source: Source) -> Array:
    values = np.atleast_1d(source.read_small())
    with naming(source.name):
        if not values.size:
            raise InputError("the signature is empty")
        return as_signs(values, max(values.shape))


def _dipoles(source: Source, found: Input) -> Array:
    """The axis of the transitions is the one that fits the blocks, or failing that the longer one."""
    order = found.blocks[0].shape[0] if found.blocks else None
    values = np.atleast_2d(source.read_small())
    with naming(source.name):
        if values.ndim > 3 or not values.size:
            raise InputError(f"dipoles have the shape 3 × n or k × n, not {format_shape(values.shape)}")
        if not np.isfinite(values).all():
            raise InputError("the dipoles hold NaN or an infinite value")
        if values.ndim == 3:
            rows = dipole_rows(values, found.transitions)
            if order not in (None, rows.shape[1]):
                raise InputError(f"dipoles of {format_shape(values.shape)} do not have {order} transitions")
            return rows
    if values.shape[1] != order and (len(values) == order or len(values) > values.shape[1]):
        values = values.T
    return np.ascontiguousarray(values)
