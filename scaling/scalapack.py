"""A small ctypes binding to the site's ScaLAPACK, working in place on the local arrays of a `DistMatrix`.

    with Scalapack(grid) as scalapack:
        scalapack.pdgemm(a, b, c)

DISTPOLAR_SCALAPACK names the library if it is not under one of the usual names. It must be built for the
ABI of the MPI library in use, and with 32-bit integers.
"""

import ctypes
import os
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from distpolar import DistMatrix, Grid, InputError, NotDefiniteError
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.mpi import load_mpi


class ScalapackMissingError(InputError):
    """No ScaLAPACK for the MPI library in use could be loaded."""


@cache
def _library() -> ctypes.CDLL:
    mpi = load_mpi()
    family = "openmpi" if mpi.get_vendor()[0] == "Open MPI" else "mpich"
    chosen = os.environ.get("DISTPOLAR_SCALAPACK")
    names = [chosen] if chosen else [f"libscalapack-{family}.so{version}" for version in ("", ".2.2", ".2.1")]
    # ScaLAPACK may be linked to another copy of MPI. RTLD_GLOBAL binds its calls to the initialized copy.
    ctypes.CDLL(mpi.__file__, os.RTLD_GLOBAL)
    for name in names:
        try:
            return ctypes.CDLL(name)
        except OSError as error:
            reason = error
    raise ScalapackMissingError(
        f"no ScaLAPACK for {family} could be loaded ({reason}); name one in DISTPOLAR_SCALAPACK"
    )


def _file_of(function: Any) -> str:
    # dladdr fills a structure of four pointers, of which the first is the file's name.
    found = (ctypes.c_char_p * 4)()
    ctypes.CDLL(None).dladdr(ctypes.cast(function, ctypes.c_void_p), found)
    return os.path.realpath(os.fsdecode(found[0] or b""))


class Scalapack:
    """A BLACS grid that matches `grid`. All methods are collective.

    Until it is closed, ScaLAPACK's BLAS runs with as many threads as distpolar's own.
    """

    def __init__(self, grid: Grid) -> None:
        with grid.everyone.agreement():
            self.library = library = _library()
        mpi = load_mpi()
        handle = (ctypes.c_int if mpi._sizeof(mpi.Comm) == 4 else ctypes.c_void_p)(grid.comm.handle)
        system = library.Csys2blacs_handle(handle)
        context, ranks = ctypes.c_int(system), np.asfortranarray(grid.ranks, np.intc)
        library.Cblacs_gridmap(ctypes.byref(context), ranks.ctypes, grid.shape[0], *grid.shape)
        self.context = context.value
        self._cleanup = ExitStack()
        self._cleanup.callback(library.Cfree_blacs_system_handle, system)
        self._cleanup.callback(library.Cblacs_gridexit, self.context)
        self._cleanup.enter_context(grid.threads())
        self._cleanup.enter_context(threadpool_limits(blas_threads(), "blas"))

    def __enter__(self) -> "Scalapack":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def blas(self) -> dict[str, Any]:
        """The file whose dgemm ScaLAPACK calls and, if it is a known optimized BLAS, its kind and settings.

        A `kind` of None suggests the reference BLAS, against which a comparison would be unfair.
        """
        path = _file_of(self.library.dgemm_)
        known = (one for one in threadpool_info() if one["user_api"] == "blas")
        # A distribution's libblas may be only a wrapper of the library in the same folder.
        info = next((one for one in known if os.path.dirname(one["filepath"]) == os.path.dirname(path)), {})
        return {
            "path": path,
            "kind": info.get("internal_api"),
            "version": info.get("version"),
            "architecture": info.get("architecture"),
            "threads": info.get("num_threads"),
        }

    def call(self, name: str, *arguments: Any) -> None:
        """Call a Fortran routine. A `DistMatrix` stands for its four arguments A, IA, JA and DESCA."""
        pointers: list[Any] = []
        lengths = [ctypes.c_size_t(len(text)) for text in arguments if isinstance(text, bytes)]
        for argument in arguments:
            if isinstance(argument, DistMatrix):
                if argument.dtype != np.float64:
                    raise InputError(f"{name} works on float64, not {argument.dtype}")
                one = np.array(1, np.intc).ctypes
                pointers += [argument.local.ctypes, one, one, argument.descriptor(self.context).ctypes]
            elif isinstance(argument, bytes):
                pointers.append(argument)
            else:
                pointers.append(np.asarray(argument, np.intc if isinstance(argument, int) else None).ctypes)
        getattr(self.library, f"{name}_")(*pointers, *lengths)

    def pdgemm(self, a: DistMatrix, b: DistMatrix, c: DistMatrix) -> DistMatrix:
        """c ← a b."""
        if a.shape[1] != b.shape[0] or c.shape != (a.shape[0], b.shape[1]):
            raise InputError(f"cannot multiply {a} by {b} into {c}")
        self.call("pdgemm", b"N", b"N", *c.shape, a.shape[1], 1.0, a, b, 0.0, c)
        return c

    def pdpotrf(self, a: DistMatrix) -> DistMatrix:
        """Overwrite the lower triangle of a with its Cholesky factor."""
        return self._on_lower_triangle("pdpotrf", a)

    def pdpotri(self, a: DistMatrix) -> DistMatrix:
        """Overwrite the Cholesky factor from `pdpotrf` with the lower triangle of the inverse."""
        return self._on_lower_triangle("pdpotri", a)

    def _on_lower_triangle(self, name: str, a: DistMatrix) -> DistMatrix:
        info = np.zeros((), np.intc)
        self.call(name, b"L", a.shape[0], a, info)
        if info < 0:
            raise InputError(f"{name} refused its argument {-info}")
        if info > 0:
            raise NotDefiniteError(f"{name} met a pivot that is not positive in row {info}")
        return a
