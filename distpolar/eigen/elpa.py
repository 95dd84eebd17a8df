"""The site's ELPA, called through its C interface on the local arrays of a `DistMatrix`."""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from distpolar.eigen.libraries import LibraryMissingError, communicator, load_library
from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array, double_of
from distpolar.kernels.flops import count_flops
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import contiguous, converted

# The oldest version of the interface in which every call takes an error code.
_INTERFACE_VERSION = 20181113
# The two-stage reduction is faster, but its eigenvectors take a second back-transformation.
_TWO_STAGE_FRACTION = 0.25
# The solvers for arrays in the host's memory were renamed in 2021.11 and in 2022.05.
_INFIXES = ("a_h_a_", "all_host_arrays_", "")


@cache
def library() -> ctypes.CDLL:
    versions = ("", *(f".{version}" for version in range(21, 14, -1)))
    names = [f"libelpa{kind}.so{version}" for kind in ("", "_openmp") for version in versions]
    found = load_library("ELPA", "DISTPOLAR_ELPA", names, "elpa_allocate", same_file=True)
    if found.elpa_init(_INTERFACE_VERSION):
        raise LibraryMissingError("this ELPA is too old or too new for its interface of 2018.11")
    found.elpa_allocate.restype, found.elpa_strerr.restype = ctypes.c_void_p, ctypes.c_char_p
    return found


def solver_for(*, is_complex: bool = False, skew: bool = False) -> Any:
    """The C function for double precision, or None if this build of ELPA lacks it."""
    stem, suffix = "elpa_skew_eigenvectors" if skew else "elpa_eigenvectors", "dc" if is_complex else "d"
    names = (f"{stem}_{infix}{suffix}" for infix in _INFIXES)
    return next((getattr(library(), name) for name in names if hasattr(library(), name)), None)


def takes_two_stages(n: int, count: int) -> bool:
    return count <= _TWO_STAGE_FRACTION * n


def _solve(m: DistMatrix, count: int, vectors: Array, skew: bool, stages: int | None) -> Array:
    elpa, team, error = library(), m.grid.everyone, ctypes.c_int()

    def check(code: int) -> None:
        if code := int(team.max(abs(code))):
            text = elpa.elpa_strerr(-code).decode(errors="replace")
            raise ConvergenceError(f"ELPA failed on a matrix of order {m.shape[0]}: {text}")

    def set_all(**settings: int) -> None:
        for name, value in settings.items():
            elpa.elpa_set_integer(handle, name.encode(), value, ctypes.byref(error))
            check(error.value)

    handle = ctypes.c_void_p(elpa.elpa_allocate(ctypes.byref(error)))
    check(error.value)
    try:
        (rows, columns), (row, column) = m.local.shape, m.grid.position
        set_all(na=m.shape[0], nev=count, local_nrows=rows, local_ncols=columns, nblk=m.block_size)
        set_all(mpi_comm_parent=communicator(m.grid).py2f(), process_row=row, process_col=column)
        check(elpa.elpa_setup(handle))
        set_all(solver=stages or (2 if takes_two_stages(m.shape[0], count) else 1))
        values = np.empty(m.shape[0], m.local.real.dtype)
        solver = solver_for(is_complex=m.dtype.kind == "c", skew=skew)
        solver(handle, m.local.ctypes, values.ctypes, vectors.ctypes, ctypes.byref(error))
        check(error.value)
    finally:
        elpa.elpa_deallocate(handle, ctypes.byref(error))
    n = m.shape[0]
    count_flops((8 * n**3 / 3 + 2 * n**2 * count * (2 if skew else 1)) / team.size, m.dtype)
    return values[:count]


def _in_double(m: DistMatrix) -> DistMatrix:
    """m in double precision and without padding. Whether ELPA has single precision shows only by failing."""
    return contiguous(converted(m, double_of(m.dtype)))


def lowest(m: DistMatrix, count: int, stages: int | None = None) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs. Reads both triangles of m, and overwrites it. Every rank must own a part.

    `stages` chooses ELPA's reduction in 1 or 2 stages.
    """
    dtype, m = m.dtype, _in_double(m)
    vectors = m.zeros_like()
    values = _solve(m, count, vectors.local, False, stages)
    return values, converted(vectors if count == m.shape[0] else vectors[:, :count].copy(), dtype)


def lowest_of_skew(m: DistMatrix, count: int, stages: int | None = None) -> tuple[Array, DistMatrix]:
    """As `lowest`, for the Hermitian matrix −i m of a real skew-symmetric m."""
    rows, columns = m.local.shape
    # The imaginary parts of all local columns follow their real parts.
    parts = np.zeros((rows, 2 * columns), order="F")
    values = _solve(_in_double(m), count, parts, True, stages)
    vectors = m[:, :count].zeros_like(np.result_type(m.dtype, 1j))
    kept = vectors.columns.count
    vectors.local.real, vectors.local.imag = parts[:, :kept], parts[:, columns : columns + kept]
    return values, vectors
