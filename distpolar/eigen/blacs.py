"""Calling the site's ScaLAPACK through ctypes, in place on the local arrays of a `DistMatrix`."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from itertools import product
from typing import Any, Self

import numpy as np

from distpolar.eigen.libraries import (
    LibraryMissingError,
    communicator,
    is_open_mpi,
    load_library,
    mpi_in_use,
    our_threads,
)
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi


def _has_wide_integers(scalapack: ctypes.CDLL) -> bool:
    """NUMROC of one process returns the order. Its upper half is set here, which only 64-bit integers see."""
    numbers = np.array([[1, 1], [1, 0], [0, 0], [0, 0], [1, 0]], np.int32)
    scalapack.numroc_.restype = ctypes.c_int64
    count = scalapack.numroc_(*(row.ctypes for row in numbers))
    scalapack.numroc_.restype = ctypes.c_int
    return bool(count == 2**32 + 1)


def _usual_names() -> Iterator[str]:
    """Those of Netlib's, of Cray's LibSci, and of MKL's, which needs its BLACS and the layers of its BLAS."""
    ours, other = ("openmpi", "mpich") if is_open_mpi(mpi_in_use()) else ("mpich", "openmpi")
    for stem, version in product((f"-{ours}", "", f"-{other}"), ("", ".2.2", ".2.1", ".2")):
        yield f"libscalapack{stem}.so{version}"
    for threads, compiler in product(("_mp", ""), ("gnu", "cray", "intel", "aocc", "nvidia")):
        yield f"libsci_{compiler}_mpi{threads}.so"
    blacs = "blacs_openmpi_lp64" if ours == "openmpi" else "blacs_intelmpi_lp64"
    # MKL 2026 has raised the version of its BLAS, but not that of its ScaLAPACK.
    for cluster, local in (("", ""), (".2", ".2"), (".2", ".3"), (".3", ".3")):
        names = [f"libmkl_{layer}.so{cluster}" for layer in ("scalapack_lp64", blacs)]
        yield ":".join(
            names + [f"libmkl_{layer}.so{local}" for layer in ("intel_lp64", "sequential", "core")]
        )


@cache
def library() -> ctypes.CDLL:
    names = list(_usual_names())
    found = load_library("ScaLAPACK", "DISTPOLAR_SCALAPACK", names, "Cblacs_gridmap", same_file=False)
    if _has_wide_integers(found):
        raise LibraryMissingError("this ScaLAPACK has 64-bit integers; name another in DISTPOLAR_SCALAPACK")
    return found


class Blacs:
    """A BLACS grid that matches `grid`. All methods are collective.

    Until it is closed, ScaLAPACK's BLAS runs with as many threads as distpolar's own.
    """

    def __init__(self, grid: Grid) -> None:
        with grid.everyone.agreement():
            self.library = scalapack = library()
        mpi = load_mpi()
        handle_type = ctypes.c_int if mpi._sizeof(mpi.Comm) == 4 else ctypes.c_void_p
        system = scalapack.Csys2blacs_handle(handle_type(communicator(grid).handle))
        context, ranks = ctypes.c_int(system), np.asfortranarray(grid.ranks, np.intc)
        scalapack.Cblacs_gridmap(ctypes.byref(context), ranks.ctypes, grid.shape[0], *grid.shape)
        self.context = context.value
        self._cleanup = ExitStack()
        self._cleanup.callback(scalapack.Cfree_blacs_system_handle, system)
        self._cleanup.callback(scalapack.Cblacs_gridexit, self.context)
        self._cleanup.enter_context(our_threads(grid))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def call(self, name: str, *arguments: Any) -> None:
        """Call a Fortran routine. A `DistMatrix` stands for its four arguments A, IA, JA and DESCA."""
        pointers: list[Any] = []
        lengths = [ctypes.c_size_t(len(text)) for text in arguments if isinstance(text, bytes)]
        for argument in arguments:
            if isinstance(argument, DistMatrix):
                one = np.array(1, np.intc).ctypes
                pointers += [argument.local.ctypes, one, one, argument.descriptor(self.context).ctypes]
            elif isinstance(argument, bytes):
                pointers.append(argument)
            else:
                pointers.append(np.asarray(argument, np.intc if isinstance(argument, int) else None).ctypes)
        getattr(self.library, f"{name}_")(*pointers, *lengths)
