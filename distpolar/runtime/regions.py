"""Rectangles of local arrays, and the dependencies between the tasks that read and write them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any, Generic, TypeVar

from distpolar.kernels.arrays import Array

T = TypeVar("T")
# Top, bottom, left and right edge. The second of each pair is exclusive.
_Rectangle = tuple[int, int, int, int]
# A rectangle, and the place of the task that has read or written it.
_Access = tuple[_Rectangle, int]

# No array reaches this tile edge, so it leaves an array in one tile.
_UNTILED = 1 << 30


class Storage:
    """A local array, or the place of one that is allocated when its graph starts.

    Updates of it are cut into tiles of `tile_edge` rows and columns, which are the units of parallel work. A
    buffer takes over the memory of the one that it `replaces`.
    """

    __slots__ = ("array", "is_replaced", "replaces", "tile_edge")

    def __init__(self, array: Any, tile_edge: int, replaces: "Storage | None" = None) -> None:
        self.array = array
        self.tile_edge = tile_edge
        self.replaces = replaces
        self.is_replaced = False
        if replaces is not None:
            replaces.is_replaced = True


class Region:
    """A rectangle of a `Storage`, possibly transposed. It is sliced like a NumPy view."""

    __slots__ = ("rectangle", "storage", "transposed")

    def __init__(self, storage: Storage, rectangle: _Rectangle, transposed: bool = False) -> None:
        self.storage = storage
        self.rectangle = rectangle
        self.transposed = transposed

    @classmethod
    def of(cls, array: Array, tile_edge: int = _UNTILED) -> "Region":
        """The whole of an array. Within one graph, all regions of an array must be slices of the same one."""
        return cls(Storage(array, tile_edge), (0, array.shape[0], 0, array.shape[1]))

    @property
    def array(self) -> Array:
        top, bottom, left, right = self.rectangle
        view = self.storage.array[top:bottom, left:right]
        return view.T if self.transposed else view

    @property
    def shape(self) -> tuple[int, int]:
        top, bottom, left, right = self.rectangle
        if self.transposed:
            return right - left, bottom - top
        return bottom - top, right - left

    @property
    def size(self) -> int:
        top, bottom, left, right = self.rectangle
        return (bottom - top) * (right - left)

    @property
    def T(self) -> "Region":
        return Region(self.storage, self.rectangle, not self.transposed)

    def __getitem__(self, spans: slice | tuple[slice, slice]) -> "Region":
        if isinstance(spans, slice):
            spans = (spans, slice(None))
        rows, columns = spans
        if self.transposed:
            rows, columns = columns, rows
        top, bottom, left, right = self.rectangle
        row_start, row_stop, _ = rows.indices(bottom - top)
        column_start, column_stop, _ = columns.indices(right - left)
        rectangle = (
            top + row_start,
            top + max(row_start, row_stop),
            left + column_start,
            left + max(column_start, column_stop),
        )
        return Region(self.storage, rectangle, self.transposed)

    def tile_spans(self, axis: int, in_pairs: bool = False) -> list[slice]:
        """The ranges into which the storage's tiles cut this region's rows (axis 0) or columns (axis 1).

        With `in_pairs`, a region of at most half a tile across takes two tiles at a time, for fewer tasks.
        """
        stored_axis = 1 - axis if self.transposed else axis
        start, stop = self.rectangle[:2] if stored_axis == 0 else self.rectangle[2:]
        if stop <= start:
            return []
        edge = self.storage.tile_edge
        if in_pairs and 2 * self.shape[1 - axis] <= edge:
            edge *= 2
        spans = []
        for tile_start in range(start - start % edge, stop, edge):
            first = max(tile_start, start)
            last = min(tile_start + edge, stop)
            spans.append(slice(first - start, last - start))
        return spans


def any_overlap(first: Sequence[Region], second: Sequence[Region]) -> bool:
    """Whether an entry lies both in a region of `first` and in one of `second`."""
    for one, other in product(first, second):
        top, bottom, left, right = one.rectangle
        other_top, other_bottom, other_left, other_right = other.rectangle
        shares_rows = max(top, other_top) < min(bottom, other_bottom)
        shares_columns = max(left, other_left) < min(right, other_right)
        if one.storage is other.storage and shares_rows and shares_columns:
            return True
    return False


class Value(Region, Generic[T]):
    """A small Python object that tasks write and read, such as the pivots of a panel."""

    __slots__ = ("value",)
    value: T

    def __init__(self, initial: Any = None) -> None:
        # For the dependencies, it is an array with one entry.
        super().__init__(Storage(None, tile_edge=1), (0, 1, 0, 1))
        self.value = initial


def _outside(old: _Rectangle, new: _Rectangle) -> Iterator[_Rectangle]:
    """The parts of `old` that `new`, which overlaps it, does not cover."""
    top, bottom, left, right = old
    new_top, new_bottom, new_left, new_right = new
    # The parts to the left and to the right have the full height.
    if left < new_left:
        yield top, bottom, left, new_left
    if new_right < right:
        yield top, bottom, new_right, right
    # The parts above and below lie between those.
    left = max(left, new_left)
    right = min(right, new_right)
    if top < new_top:
        yield top, new_top, left, right
    if new_bottom < bottom:
        yield new_bottom, bottom, left, right


def _cut_out(accesses: list[_Access], rectangle: _Rectangle, after: set[int]) -> list[_Access]:
    """The parts of `accesses` outside `rectangle`. The tasks that overlap it are added to `after`."""
    top, bottom, left, right = rectangle
    remaining = []
    for access in accesses:
        old, task = access
        old_top, old_bottom, old_left, old_right = old
        if old_top < bottom and top < old_bottom and old_left < right and left < old_right:
            after.add(task)
            for part in _outside(old, rectangle):
                remaining.append((part, task))
        else:
            remaining.append(access)
    return remaining


class _History:
    """For each entry of one storage: the task that wrote it last, and those that have read it since.

    `earlier_users` are the tasks that used the same memory as part of another storage.
    """

    def __init__(self, earlier_users: set[int]) -> None:
        self.writes: list[_Access] = []
        self.reads: list[_Access] = []
        self.earlier_users = earlier_users

    def read(self, rectangle: _Rectangle, task: int, after: set[int]) -> None:
        """Record that `task` reads `rectangle`, and add the tasks that it must follow to `after`."""
        top, bottom, left, right = rectangle
        for (old_top, old_bottom, old_left, old_right), writer in self.writes:
            if old_top < bottom and top < old_bottom and old_left < right and left < old_right:
                after.add(writer)
        self.reads.append((rectangle, task))

    def write(self, rectangle: _Rectangle, task: int, after: set[int]) -> None:
        """Record that `task` writes `rectangle`, and add the tasks that it must follow to `after`."""
        after |= self.earlier_users
        self.reads = _cut_out(self.reads, rectangle, after)
        self.writes = _cut_out(self.writes, rectangle, after)
        self.writes.append((rectangle, task))


class Dependencies:
    """The edges between tasks that are added in program order, derived as by OpenMP's `depend` clause.

    A task follows the last writers of what it reads, and the last writers and readers of what it writes.
    """

    def __init__(self) -> None:
        self._histories: dict[Storage, _History] = {}

    def _history(self, storage: Storage) -> _History:
        history = self._histories.get(storage)
        if history is None:
            history = _History(self._users_before(storage))
            self._histories[storage] = history
        return history

    def _users_before(self, storage: Storage) -> set[int]:
        """The tasks that used the last buffer which had this one's memory. Any write must follow them."""
        old = storage.replaces
        while old is not None and old not in self._histories:
            old = old.replaces
        if old is None:
            return set()
        history = self._histories.pop(old)
        users = {task for _, task in history.reads + history.writes}
        if not history.writes:
            # Only a writer of that buffer would have waited for the users before it.
            users |= history.earlier_users
        return users

    def add(self, task: int, reads: Iterable[Region], writes: Iterable[Region]) -> set[int]:
        """Record what `task` reads and writes, and return the tasks that it must follow."""
        after: set[int] = set()
        for region in reads:
            if region.size:
                self._history(region.storage).read(region.rectangle, task, after)
        for region in writes:
            if region.size:
                self._history(region.storage).write(region.rectangle, task, after)
        after.discard(task)
        return after
