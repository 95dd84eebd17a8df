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
    load_library,
    mpi_in_use,
    our_threads,
)
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.symbols import is_open_mpi


def _has_wide_integers(scalapack: ctypes.CDLL) -> bool:
    """Whether the library has 64-bit integers.

    On one process, NUMROC returns the order. The upper half of the order is set here, which only 64-bit
    integers see.
    """
    # Each row is an argument, as its lower and upper half: the order, the block size, this process, the first
    # process, and the number of processes.
    arguments = np.array([[1, 1], [1, 0], [0, 0], [0, 0], [1, 0]], np.int32)
    pointers = [argument.ctypes for argument in arguments]
    scalapack.numroc_.restype = ctypes.c_int64
    order = scalapack.numroc_(*pointers)
    scalapack.numroc_.restype = ctypes.c_int
    return bool(order == 2**32 + 1)


def _usual_names() -> Iterator[str]:
    """The file names of Netlib's ScaLAPACK, of Cray's LibSci and of MKL's, in the order of preference."""
    if is_open_mpi(mpi_in_use()):
        mpi_suffixes = ("-openmpi", "", "-mpich")
        mkl_blacs = "blacs_openmpi_lp64"
    else:
        mpi_suffixes = ("-mpich", "", "-openmpi")
        mkl_blacs = "blacs_intelmpi_lp64"

    for mpi_suffix, version in product(mpi_suffixes, ("", ".2.2", ".2.1", ".2")):
        yield f"libscalapack{mpi_suffix}.so{version}"
    # The folder in which Cray's loader looks by default has only the names with a version.
    compilers = ("gnu", "cray", "intel", "aocc", "nvidia")
    for threads, compiler, version in product(("_mp", ""), compilers, ("", ".7", ".6", ".5")):
        yield f"libsci_{compiler}_mpi{threads}.so{version}"
    # MKL's needs its BLACS and the layers of its BLAS. MKL 2026 has raised the version of its BLAS, but not
    # that of its ScaLAPACK.
    for cluster_version, blas_version in (("", ""), (".2", ".2"), (".2", ".3"), (".3", ".3")):
        cluster_names = [f"libmkl_{layer}.so{cluster_version}" for layer in ("scalapack_lp64", mkl_blacs)]
        blas_names = [f"libmkl_{layer}.so{blas_version}" for layer in ("intel_lp64", "sequential", "core")]
        yield ":".join(cluster_names + blas_names)


@cache
def library() -> ctypes.CDLL:
    """Load the site's ScaLAPACK once, or raise `LibraryMissingError`."""
    names = list(_usual_names())
    scalapack = load_library("ScaLAPACK", "DISTPOLAR_SCALAPACK", names, "Cblacs_gridmap", same_file=False)
    if _has_wide_integers(scalapack):
        raise LibraryMissingError("this ScaLAPACK has 64-bit integers; name another in DISTPOLAR_SCALAPACK")
    return scalapack


class Blacs:
    """A BLACS grid that matches `grid`. All methods are collective.

    Until it is closed, ScaLAPACK's BLAS runs with as many threads as distpolar's own.
    """

    def __init__(self, grid: Grid) -> None:
        with grid.everyone.agreement():
            scalapack = library()
        self.library = scalapack

        # A communicator's handle is an int in MPICH, and a pointer in Open MPI.
        mpi = load_mpi()
        handle_type = ctypes.c_int if mpi._sizeof(mpi.Comm) == 4 else ctypes.c_void_p
        system_handle = scalapack.Csys2blacs_handle(handle_type(communicator(grid).handle))

        context = ctypes.c_int(system_handle)
        ranks = np.asfortranarray(grid.ranks, np.intc)
        rows, columns = grid.shape
        leading_dimension = rows
        scalapack.Cblacs_gridmap(ctypes.byref(context), ranks.ctypes, leading_dimension, rows, columns)
        self.context = context.value
        self._cleanup = ExitStack()
        self._cleanup.callback(scalapack.Cfree_blacs_system_handle, system_handle)
        self._cleanup.callback(scalapack.Cblacs_gridexit, self.context)
        self._cleanup.enter_context(our_threads(grid))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def call(self, name: str, *arguments: Any) -> None:
        """Call a Fortran routine. A `DistMatrix` stands for its four arguments A, IA, JA and DESCA."""
        pointers: list[Any] = []
        # Fortran takes the length of each string after the other arguments.
        lengths = []
        for argument in arguments:
            if isinstance(argument, DistMatrix):
                one = np.array(1, np.intc).ctypes
                pointers += [argument.local.ctypes, one, one, argument.descriptor(self.context).ctypes]
            elif isinstance(argument, bytes):
                pointers.append(argument)
                lengths.append(ctypes.c_size_t(len(argument)))
            elif isinstance(argument, int):
                pointers.append(np.asarray(argument, np.intc).ctypes)
            else:
                pointers.append(np.asarray(argument).ctypes)
        routine = getattr(self.library, f"{name}_")
        routine(*pointers, *lengths)
