"""Preparing the Python inside a host, once: mpi4py must use the host's MPI, and leave it as it is."""

import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from distpolar.errors import InputError
from distpolar.runtime import ulimits
from distpolar.runtime.garbage import collection_deferred, exempt_present_objects
from distpolar.runtime.symbols import file_of, is_open_mpi

# The wheels of mpi4py ask for MPICH under this name, but Debian's and Cray's have other names. The alias is
# an empty library of this name. With it, all of MPI's symbols come from the host.
MPICH_SONAME = "libmpi.so.12"
MPI_ALIAS = "distpolar_mpi_alias.so"


def _is_loaded(soname: str) -> bool:
    try:
        ctypes.CDLL(soname, os.RTLD_NOLOAD)
    except OSError:
        return False
    return True


def _require_hosts_mpi(folder: Path) -> None:
    """Raise `InputError` unless mpi4py would call the MPI library that the host is linked to."""
    process = ctypes.CDLL(None)
    hosts_file = file_of(process, "PMPI_Init")
    if hosts_file is None:
        raise InputError("the host is not linked to a shared MPI library, so mpi4py cannot join its ranks")
    if not is_open_mpi(process) and not _is_loaded(MPICH_SONAME):
        ctypes.CDLL(str(folder / MPI_ALIAS))

    remedy = (
        "Build mpi4py for it, by MPICC=the/host's/mpicc "
        "pip install --force-reinstall --no-binary mpi4py mpi4py"
    )
    mismatch = f"the host's MPI library is {hosts_file}, but mpi4py"
    spec = find_spec("mpi4py.MPI")
    if spec is None:
        raise InputError(f"{mismatch} has no build for it. {remedy}")
    try:
        # Opening the extension does not run it. That would crash with the handles of another MPI.
        extension = ctypes.CDLL(spec.origin)
    except OSError as error:
        raise InputError(f"{mismatch} needs another ({error}). {remedy}") from error
    linked_file = file_of(extension, "PMPI_Init")
    is_same_kind = is_open_mpi(extension) == is_open_mpi(process)
    if linked_file not in (None, hosts_file) or not is_same_kind:
        raise InputError(f"{mismatch} was built for {linked_file}. {remedy}")


def _join_hosts_mpi(folder: Path) -> None:
    """Load mpi4py so that it neither starts nor ends MPI, and keeps the host's error handlers."""
    import mpi4py

    _require_hosts_mpi(folder)
    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = False
    mpi4py.rc.errors = "default"
    import_module("mpi4py.MPI")


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """Undo what modules do to the environment when they are imported. threadpoolctl adds a variable."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        for name, value in before.items() - os.environ.items():
            os.environ[name] = value


def prepare(library_file: bytes) -> None:
    """Load all that a call needs. library.c calls this with its own file, and reports any exception."""
    # A host that is itself a Python program may have set mpi4py up already.
    is_python_host = "mpi4py.MPI" in sys.modules
    with warnings.catch_warnings(action="ignore"), _keeping_environment(), collection_deferred():
        import_module("_cffi_backend")
        if not is_python_host:
            _join_hosts_mpi(Path(os.fsdecode(library_file)).resolve().parent)
        ulimits.load_blas_within_limits()
        import_module("threadpoolctl")
        import_module("distpolar.host.calls")
        if not is_python_host:
            # Each call ends with a collection, which would otherwise visit all objects of these modules.
            exempt_present_objects()
