"""Building the library for this installation, with the site's C compiler."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from distpolar.errors import DistpolarError, InputError
from distpolar.host.sources import source_files
from distpolar.host.start import MPI_ALIAS, MPICH_SONAME
from distpolar.io.results.staging import Stage, publish_all, require_replaceable, writing

_LIBRARY = "libdistpolar.so"
_BSEPACK = "libdistpolar_bsepack.so"
FILES = (_LIBRARY, _BSEPACK, "distpolar.h", "distpolar.f90", "distpolar.pc", MPI_ALIAS)

# This runs at the first call, once library.c has started Python and `host.start` has prepared it.
_EMBEDDED_CODE = """
from _distpolar_library import ffi
from distpolar.host.calls import serve

@ffi.def_extern()
def distpolar_serve(call, report):
    serve(ffi, call, report)
"""
_STRUCTURE = re.compile(r"^typedef struct \{.*?^\} \w+;", re.MULTILINE | re.DOTALL)


def _python_library() -> Path:
    """The shared library of this Python, or an `InputError` that says how to get one."""
    folders = [sysconfig.get_config_var("LIBDIR"), Path(sys.base_prefix, "lib")]
    stem = f"libpython{sysconfig.get_config_var('LDVERSION')}.so"
    for folder in filter(None, folders):
        for path in (Path(folder, stem), Path(folder, f"{stem}.1.0")):
            if path.is_file():
                return path
    raise InputError(
        f"{sys.executable} has no shared library ({stem}), so it cannot run inside another program. Install "
        "the system's package with it, or use a Python that was configured with --enable-shared"
    )


def _python_headers() -> list[str]:
    """The compiler's flags for Python's headers, or an `InputError` if there are none."""
    folders = [sysconfig.get_path("include"), sysconfig.get_path("platinclude")]
    if not Path(folders[0], "Python.h").is_file():
        raise InputError(f"{folders[0]} has no Python.h; install Python's headers, often called python3-dev")
    return [f"-I{folder}" for folder in folders]


def _compiler() -> list[str]:
    """The command of the C compiler, with the flags that the environment gives it."""
    variables = [os.environ.get("CC") or "cc", os.environ.get("CFLAGS", ""), os.environ.get("LDFLAGS", "")]
    try:
        command = shlex.split(" ".join(variables))
    except ValueError as error:
        raise InputError(f"CC, CFLAGS or LDFLAGS cannot be split into words ({error})") from error
    program = shutil.which(command[0]) if command else None
    if program is None:
        raise InputError(f"the C compiler {variables[0]} was not found; name one in CC")
    return [os.path.abspath(program), *command[1:]]


def _write_embedding(sources: dict[str, str], path: Path) -> None:
    """Have cffi write the C function that enters Python. It learns the structures from our headers."""
    try:
        import cffi
    except ImportError as error:
        raise InputError(
            'the library needs cffi; run pip install ".[library]" in the distpolar checkout'
        ) from error
    structures = _STRUCTURE.findall(sources["distpolar.h"] + sources["call.h"])
    ffi = cffi.FFI()
    ffi.cdef("\n".join(structures))
    ffi.embedding_api("void distpolar_serve(distpolar_call *, distpolar_report *);")
    ffi.embedding_init_code(_EMBEDDED_CODE)
    ffi.set_source("_distpolar_library", '#include "call.h"')
    with redirect_stdout(io.StringIO()):
        ffi.emit_c_code(str(path))


def _link(scratch: Path, name: str, *arguments: str, soname: str | None = None) -> None:
    """Compile and link one shared library in the folder `scratch`."""
    flags = ["-shared", "-fPIC", "-O1", f"-Wl,-soname,{soname or name}", "-Wl,--enable-new-dtags"]
    command = [*_compiler(), *flags, "-o", name, *arguments]
    try:
        run = subprocess.run(command, cwd=scratch, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise InputError(f"the C compiler {command[0]} cannot be run ({error.strerror})") from error
    if run.returncode or not (scratch / name).is_file():
        output = (run.stdout + run.stderr).strip()
        raise DistpolarError(f"{name} could not be built by {shlex.join(command)}\n{output}".strip())


def _build_in(scratch: Path, folder: Path) -> None:
    """Make all files in `scratch`, for a library that will lie in `folder`."""
    python = _python_library()
    headers = _python_headers()
    sources = source_files(folder)
    for name, text in sources.items():
        (scratch / name).write_text(text, encoding="utf-8", errors="surrogateescape")
    _write_embedding(sources, scratch / "embedding.c")
    (scratch / "alias.c").write_text("typedef int nothing;\n")

    with_python = [str(python), "-Xlinker", f"-rpath={python.parent}", "-ldl", "-lm", "-pthread"]
    _link(scratch, _LIBRARY, *headers, "library.c", "embedding.c", *with_python)
    _link(scratch, _BSEPACK, "bsepack.c", _LIBRARY, "-Wl,-rpath,$ORIGIN")
    _link(scratch, MPI_ALIAS, "alias.c", soname=MPICH_SONAME)


def build(folder: Path, *, overwrite: bool) -> None:
    """Build the `FILES` in this folder, which is created if need be. All of them appear, or none."""
    if sys.platform != "linux":
        raise InputError("the library can be built only on Linux")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is not a directory")
    for name in FILES:
        require_replaceable(folder / name, overwrite)
    with writing(folder, InputError), tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        _build_in(Path(scratch), folder)
        folder.mkdir(parents=True, exist_ok=True)
        stages = []
        for name in FILES:
            stage = stack.enter_context(Stage(folder / name))
            shutil.copy(Path(scratch, name), stage.file)
            stages.append(stage)
        publish_all(stages, overwrite)
