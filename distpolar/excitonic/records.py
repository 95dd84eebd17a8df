"""The base of the public records that unpack like tuples, but have further attributes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self


class UnpackingRecord(Sequence[Any]):
    """A frozen dataclass that behaves as a named tuple of those of its attributes that `_fields` lists.

    So a record can gain an attribute without breaking the programs that unpack it.
    """

    _fields: ClassVar[tuple[str, ...]]

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def _asdict(self) -> dict[str, Any]:
        """Return the attributes that the record unpacks into, by their names."""
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed. All others are kept, also those beyond `_fields`."""
        return replace(self, **changes)  # type: ignore[type-var]
