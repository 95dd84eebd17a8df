"""To which part of a simulation's "Python" the machine code at each address of this process belongs."""

import bisect
import ctypes
import re
import struct
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

LAPACK = "LAPACK"
COPIES = "copies"
MPI = "MPI"
INTERPRETER = "interpreter"
PARTS = (LAPACK, COPIES, MPI, INTERPRETER)

# The first pattern that a library's path matches gives its part. All other code is the interpreter's.
_LIBRARIES = {
    LAPACK: re.compile(r"(blas|lapack|libmkl|libblis|libsci_|libarmpl|libelpa|_umath_linalg)[^/]*$"),
    MPI: re.compile(r"/mpi4py/|/(libmpi|libfabric|libuc[mpst]|libpsm|libopen-|libpmi|mca_)[^/]*$"),
    COPIES: re.compile(r"/(numpy|scipy)/|/libm[.-][^/]*$"),
}

# In NumPy's core, these functions loop over entries: those named after a type, as DOUBLE_add is, the copies
# and casts, and the indexing. The others check arguments and make arrays, which is the interpreter's work.
_NUMPY_CORE = "_multiarray_umath"
_NUMPY_LOOPS = re.compile(
    rb"^[A-Z]+_(?!setitem|getitem)|contig|strided|aligned_cast|^simd_|^_ZN|^__svml|sum_of_products|sort|"
    rb"binsearch|^mapiter_|take|putmask|^PyArray_(TakeFrom|Where|Nonzero|Repeat)$"
)

# The C library has no table of its inner functions. Each of these ends within so many bytes of its start.
_C_COPIES = {"memmove": 2048, "memcpy": 2048, "memset": 512}

# The fields of a 64-bit ELF file that lead to its functions: the offset and number of the section headers;
# a section's type, offset, size and linked section; and a symbol's name, address and size.
_ELF_HEADER = struct.Struct("40xQ12xH")
_ELF_SECTION = struct.Struct("4xI16xQQI20x")
_ELF_SYMBOL = struct.Struct("I4xQQ")
_SHT_SYMTAB = 2


class _Range(NamedTuple):
    start: int
    stop: int
    part: str


def _symbols(library: Path) -> Iterator[tuple[bytes, int, int]]:
    """The name, address and size of each symbol of a library. A stripped one has none."""
    contents = library.read_bytes()
    first, count = _ELF_HEADER.unpack_from(contents)
    sections = list(_ELF_SECTION.iter_unpack(contents[first : first + count * _ELF_SECTION.size]))
    for kind, offset, size, link in sections:
        if kind != _SHT_SYMTAB:
            continue
        _, names, _, _ = sections[link]
        for name, address, length in _ELF_SYMBOL.iter_unpack(contents[offset : offset + size]):
            end_of_name = contents.index(0, names + name)
            yield contents[names + name : end_of_name], address, length


def _part_of(library: str) -> str:
    for part, pattern in _LIBRARIES.items():
        if pattern.search(library):
            return part
    return INTERPRETER


def _loaded_files() -> dict[str, tuple[int, int]]:
    """For each file with code in this process, where it starts and where its code stops."""
    starts: dict[str, int] = {}
    files = {}
    for line in Path("/proc/self/maps").read_text(errors="surrogateescape").splitlines():
        addresses, permissions, _, _, _, *name = line.split(maxsplit=5)
        start, stop = (int(address, 16) for address in addresses.split("-"))
        path = "".join(name)
        starts.setdefault(path, start)
        if "x" in permissions:
            files[path] = (starts[path], stop)
    return files


def _numpy_loops(library: Path, base: int) -> list[_Range]:
    """The loops of NumPy's core, which is loaded at `base`. There are none if it has no symbols."""
    if not library.exists():
        return []
    loops = []
    for name, address, size in _symbols(library):
        if size and _NUMPY_LOOPS.search(name):
            loops.append(_Range(base + address, base + address + size, COPIES))
    return loops


def _c_copies() -> Iterator[_Range]:
    """The C library's functions that copy and fill memory, in the versions chosen for this processor."""
    for name, size in _C_COPIES.items():
        start = ctypes.cast(ctypes.CDLL(None)[name], ctypes.c_void_p).value or 0
        yield _Range(start, start + size, COPIES)


class CodeMap:
    """The parts of the code that is loaded. Where NumPy is stripped of its symbols, all of it is copies."""

    def __init__(self) -> None:
        ranges = list(_c_copies())
        for library, (start, stop) in _loaded_files().items():
            part = _part_of(library)
            if _NUMPY_CORE in library:
                ranges += _numpy_loops(Path(library), base=start) or [_Range(start, stop, part)]
            elif part != INTERPRETER:
                ranges.append(_Range(start, stop, part))
        self._ranges = sorted(ranges)

    def _part_at(self, address: int) -> str:
        place = bisect.bisect_right(self._ranges, address, key=lambda code: code.start) - 1
        if place >= 0 and address < self._ranges[place].stop:
            return self._ranges[place].part
        return INTERPRETER

    def samples_by_part(self, samples_by_address: Mapping[int, int]) -> Counter[str]:
        samples: Counter[str] = Counter()
        for address, count in samples_by_address.items():
            samples[self._part_at(address)] += count
        return samples
