"""Choosing among the arrays of one file, by the name that the user gave or else by their names and shapes."""

import logging
from functools import cached_property

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.excitonic.transitions import BASIS_DATASETS
from distpolar.io.formats.hdf5 import MATLAB_FORMAT
from distpolar.io.recognition import PathLike, scan, split_path
from distpolar.io.source import Catalog, Hints, Source, format_shape, naming
from distpolar.wording import option

_log = logging.getLogger(__name__)

DIPOLE_KEYS = ("dipole", "dipoles")
# Arrays of these names accompany a matrix, and are never taken for it.
_COMPANIONS = ("signature", "column_signature", *DIPOLE_KEYS)
# The spellings of each unit that a file may use, in lower case.
_UNIT_SPELLINGS = {
    "hartree": ("hartree", "hartrees", "ha", "eh", "au", "a.u."),
    "rydberg": ("rydberg", "rydbergs", "ry", "ryd"),
    "ev": ("ev", "electronvolt"),
}
# A message lists at most this many arrays.
_MOST_LISTED = 12


class Selection:
    """A file, and the array or group that the user named in it.

    `key` is the full name of the array, or None until one is chosen. `group` is the prefix of the names in
    its group, with a slash at its end, or empty for the root.
    """

    def __init__(self, path: PathLike, hints: Hints) -> None:
        self.file, wanted = split_path(path)
        self.catalog: Catalog = scan(self.file, hints)
        self.transposed = hints.transposed and not self.catalog.in_order
        self._report_reading()
        self.key: str | None = None
        self.group = ""
        if wanted is None:
            return
        keys = self._all_keys()
        if wanted in keys:
            self._choose(wanted)
        elif any(key.startswith(f"{wanted}/") for key in keys):
            self.group = f"{wanted}/"
        else:
            raise InputError(f"{self.file}: it holds no array {wanted}, only {self._listed(keys)}")

    def _report_reading(self) -> None:
        """Log how the file was read, and warn if that was a guess."""
        for remark in self.catalog.remarks:
            _log.info("%s: %s", self.file, remark)
        if self.catalog.is_inferred and not self.catalog.doubts:
            remarks = "; ".join(self.catalog.remarks)
            warn(f"{self.file}: {remarks}. shape= confirms that, or picks another", logged=False)
        for doubt in self.catalog.doubts:
            warn(f"{self.file}: {doubt}")

    def _choose(self, key: str) -> None:
        self.key = key
        self.group = _group_of(key)

    def _all_keys(self) -> list[str]:
        """The names of the file's arrays, and of whatever else it holds that cannot be read."""
        return [*self.catalog.arrays, *self.catalog.refused]

    def _listed(self, keys: list[str]) -> str:
        """These names for a message, each with its shape or with the reason why it cannot be read."""
        if not keys:
            return "nothing"
        items = []
        for key in keys[:_MOST_LISTED]:
            description = self.catalog.refused.get(key) or format_shape(self.catalog.arrays[key].dimensions)
            items.append(f"{key} ({description})")
        listing = ", ".join(items)
        if len(keys) > _MOST_LISTED:
            listing += f" and {len(keys) - _MOST_LISTED} more"
        return listing

    def _find(self, key: str) -> Source | None:
        """The array of this full name, transposed if the user asked for that, or None if there is none."""
        if key in self.catalog.refused:
            raise InputError(f"{self.file}:{key}: {self.catalog.refused[key]}")
        source = self.catalog.arrays.get(key)
        if source is None or not self.transposed:
            return source
        if source.format == MATLAB_FORMAT:
            advice = f"drop {option('transposed', True)}"
            raise InputError(f"{source.name}: MATLAB's column-major order is handled already; {advice}")
        return source.transposed()

    def in_group(self, *names: str) -> Source | None:
        """The first array of one of these names in the selected group, or None."""
        for name in names:
            source = self._find(self.group + name)
            if source is not None:
                return source
        return None

    def _only(self, candidates: list[str], kind: str) -> Source:
        """Choose the only candidate. Raises `InputError` if there are several, or no array of this `kind`."""
        if len(candidates) > 1:
            raise InputError(
                f"{self.file}: it holds several candidates: {self._listed(candidates)}. "
                f"Name one, as in {self.file}:/{candidates[0]}"
            )
        source = self._find(candidates[0]) if candidates else None
        if source is None:
            raise InputError(f"{self.file}: it holds no {kind}; it holds {self._listed(self._all_keys())}")
        self._choose(candidates[0])
        return source

    def _keys_below_group(self) -> list[str]:
        """The names of the arrays in the selected group and in its subgroups."""
        return [key for key in self.catalog.arrays if key.startswith(self.group)]

    def small(self, *names: str) -> Source:
        """A signature or the like: the array that the user named, one of these `names`, or the only one."""
        source = self._find(self.key) if self.key else self.in_group(*names)
        if source is not None:
            return source
        return self._only(self._keys_below_group(), names[0])

    def _matrix_candidates(self) -> list[str]:
        """The names of the arrays that may be the matrix. Unlikely ones count only if there are no others."""
        arrays = self.catalog.arrays
        candidates = [
            key
            for key in self._keys_below_group()
            if _base_name(key) not in _COMPANIONS and len(arrays[key].dimensions) in (2, 4)
        ]
        without_basis = [key for key in candidates if _base_name(key) not in BASIS_DATASETS]
        if without_basis:
            candidates = without_basis
        # MATLAB stores scalars and vectors with two dimensions too.
        without_vectors = [key for key in candidates if min(arrays[key].shape) > 1]
        if without_vectors:
            candidates = without_vectors
        return candidates

    def matrices(self) -> list[Source]:
        """The matrix, or blocks A and B."""
        if self.key:
            return [_checked_matrix(self._only([self.key], "matrix"))]
        candidates = self._matrix_candidates()
        # If all candidates lie in one subgroup, the blocks are sought there.
        groups = {_group_of(key) for key in candidates}
        if len(groups) == 1 and self.in_group("A") is None:
            self.group = _group_of(candidates[0])
        a = self.in_group("A")
        if a is None:
            return [_checked_matrix(self._only(candidates, "matrix"))]
        self.key = f"{self.group}A"
        b = self.in_group("B")
        blocks = [a] if b is None else [a, b]
        return [_checked_matrix(block) for block in blocks]

    def _stated_unit(self) -> object:
        """The unit as the file spells it: that of the chosen array, or else of its group, or of the file."""
        for key in (f"{self.key}/unit", f"{self.group}unit", "unit"):
            if key in self.catalog.notes:
                return self.catalog.notes[key]
        return None

    @cached_property
    def unit(self) -> str | None:
        """The unit that the file states, or None. One that is not known gives a warning."""
        stated = self._stated_unit()
        if stated is None:
            return None
        spelling = str(stated).strip().lower()
        for unit, spellings in _UNIT_SPELLINGS.items():
            if spelling in spellings:
                return unit
        warn(f"{self.file}: the unit {stated!r} is not known, and is ignored")
        return None

    def positive_number(self, name: str) -> float | None:
        """The value of the group's array or note of this name, or None unless it is one positive number."""
        source = self.in_group(name)
        stored = np.asarray(source.read_small() if source else self.catalog.notes.get(self.group + name))
        if stored.size != 1 or stored.dtype.kind not in "iufc":
            return None
        value = stored.item().real
        return float(value) if 0 < value < np.inf else None


def _group_of(key: str) -> str:
    """The part of a full name up to its last slash, with that slash."""
    return key[: key.rfind("/") + 1]


def _base_name(key: str) -> str:
    return key.removeprefix(_group_of(key))


def warn_if_paired(source: Source) -> None:
    """Warn that a last axis of length 2 was taken for the parts of complex entries, in HDF5 or Zarr."""
    if source.paired and source.format in ("HDF5", "Zarr"):
        warn(f"{source.name}: its last axis is read as real and imaginary parts", logged=False)


def _checked_matrix(source: Source) -> Source:
    """Return the source, or raise `InputError` if it is empty or does not have the dimensions of a matrix."""
    sides = source.dimensions
    has_four_indices = len(sides) == 4 and sides[:2] == sides[2:]
    with naming(source.name):
        if len(sides) != 2 and not has_four_indices:
            raise InputError(
                f"its shape is ({format_shape(sides)}), but a matrix has 2 dimensions, "
                "or the 4 of (occupied, virtual, occupied, virtual)"
            )
        if min(sides) == 0:
            raise InputError(f"the matrix is empty: its shape is {format_shape(sides)}")
    warn_if_paired(source)
    return source
