"""The library's source files, filled in for four types and for this installation of Python."""

import os
import re
import sys
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

from distpolar.version import __version__


class _Type(NamedTuple):
    """LAPACK's letter for a type, and the names of its entries and of their real parts in each language."""

    letter: str
    dtype: str
    c_entry: str
    c_real: str
    fortran_entry: str
    fortran_real: str


_TYPES = (
    _Type("s", "float32", "float", "float", "real(c_float)", "real(c_float)"),
    _Type("d", "float64", "double", "double", "real(c_double)", "real(c_double)"),
    _Type("c", "complex64", "distpolar_complex", "float", "complex(c_float)", "real(c_float)"),
    _Type("z", "complex128", "distpolar_double_complex", "double", "complex(c_double)", "real(c_double)"),
)


def _filled(name: str, **values: str) -> str:
    text = files("distpolar.host").joinpath("templates", name).read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _for_each_type(name: str) -> str:
    return "\n".join(_filled(name, **kind._asdict()) for kind in _TYPES)


def _c_string(path: str) -> str:
    """A C literal for any path. All bytes but the plainest are written in octal."""
    escaped = re.sub(rb"[^\w/. -]", lambda match: b"\\%03o" % ord(match[0]), os.fsencode(path))
    return f'"{escaped.decode()}"'


def _module_path() -> list[str]:
    """The folders in which this Python finds its modules and this very package, wherever it is started."""
    # Python puts the script's folder or the working folder first.
    entries = sys.path if sys.flags.safe_path else sys.path[1:]
    folders = [os.path.abspath(entry) for entry in entries]
    package_parent = str(Path(__file__).absolute().parents[2])
    if package_parent not in folders:
        folders.insert(0, package_parent)
    return folders


def source_files(folder: Path) -> dict[str, str]:
    """The text of each file, by its name, for a library that will lie in `folder`."""
    # pkg-config splits its values as a shell does.
    quoted_folder = re.sub(r"""([\s\\'"#])""", r"\\\1", str(folder.absolute()))
    library = _filled(
        "library.c",
        executable=_c_string(sys.executable),
        path=", ".join(map(_c_string, _module_path())),
        routines=_for_each_type("routines.c"),
    )
    return {
        "distpolar.h": _filled("distpolar.h", routines=_for_each_type("routines.h")),
        "distpolar.f90": _filled("distpolar.f90", routines=_for_each_type("routines.f90")),
        "distpolar.pc": _filled("distpolar.pc", folder=quoted_folder, version=__version__),
        "call.h": _filled("call.h"),
        "library.c": library,
        "bsepack.c": _filled("bsepack.c"),
    }
