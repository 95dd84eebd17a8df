"""Choosing among the arrays of one file, by the name that the user gave or else by their names and shapes."""

import logging

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.excitonic.transitions import BASIS_DATASETS
from distpolar.io.formats.hdf5 import MATLAB_FORMAT
from distpolar.io.recognition import PathLike, scan, split_path
from distpolar.io.source import Catalog, Hints, Source, format_shape, naming
from distpolar.wording import option

_log = logging.getLogger(__name__)

DIPOLE_KEYS = ("dipole", "dipoles")
_COMPANIONS = ("signature", "column_signature", *DIPOLE_KEYS)
_UNITS = {
    **dict.fromkeys(("hartree", "hartrees", "ha", "eh", "au", "a.u."), "hartree"),
    **dict.fromkeys(("rydberg", "rydbergs", "ry", "ryd"), "rydberg"),
    **dict.fromkeys(("ev", "electronvolt"), "ev"),
}
_MOST_LISTED = 12


class Selection:
    """A file, and the array or group that the user named in it."""

    def __init__(self, path: PathLike, hints: Hints) -> None:
        self.file, wanted = split_path(path)
        self.catalog: Catalog = scan(self.file, hints)
        self.transposed = hints.transposed and not self.catalog.in_order
        for remark in self.catalog.remarks:
            _log.info("%s: %s", self.file, remark)
        if self.catalog.is_inferred and not self.catalog.doubts:
            remarks = "; ".join(self.catalog.remarks)
            warn(f"{self.file}: {remarks}. shape= confirms that, or picks another", logged=False)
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
                    advice = f"drop {option('transposed', True)}"
                    raise InputError(
                        f"{source.name}: MATLAB's column-major order is handled already; {advice}"
                    )
                return source.transposed() if self.transposed else source
        return None

    def in_group(self, *names: str) -> Source | None:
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
        if found := self._find(self.key) if self.key else self.in_group(*names):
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
        keys = [key for key in keys if key.rpartition("/")[2] not in BASIS_DATASETS] or keys
        # MATLAB stores scalars and vectors with two dimensions too.
        keys = [key for key in keys if min(self.catalog.arrays[key].shape) > 1] or keys
        if len({_group_of(key) for key in keys}) == 1 and not self.in_group("A"):
            self.group = _group_of(keys[0])
        if a := self.in_group("A"):
            self.key = f"{self.group}A"
            return [_checked(source) for source in (a, self.in_group("B")) if source]
        return [_checked(self._only(keys, "matrix"))]

    def unit(self) -> str | None:
        notes = self.catalog.notes
        stated = notes.get(f"{self.key}/unit", notes.get(f"{self.group}unit", notes.get("unit")))
        unit = _UNITS.get(str(stated).strip().lower())
        if stated is not None and unit is None:
            warn(f"{self.file}: the unit {stated!r} is not known, and is ignored")
        return unit

    def positive_number(self, name: str) -> float | None:
        source = self.in_group(name)
        value = np.asarray(source.read_small() if source else self.catalog.notes.get(self.group + name))
        if value.size != 1 or value.dtype.kind not in "iufc" or not 0 < value.item().real < np.inf:
            return None
        return float(value.item().real)


def _group_of(key: str) -> str:
    return key[: key.rfind("/") + 1]


def warn_if_paired(source: Source) -> None:
    if source.paired and source.format in ("HDF5", "Zarr"):
        warn(f"{source.name}: its last axis is read as real and imaginary parts", logged=False)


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
    warn_if_paired(source)
    return source
