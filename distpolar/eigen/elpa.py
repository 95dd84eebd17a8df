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
# The versions of the shared library that are tried, the newest first.
_LIBRARY_VERSIONS = range(21, 14, -1)


@cache
def library() -> ctypes.CDLL:
    """Load and initialize the site's ELPA once, or raise `LibraryMissingError`."""
    names = []
    for stem in ("libelpa.so", "libelpa_openmp.so"):
        names.append(stem)
        names += [f"{stem}.{version}" for version in _LIBRARY_VERSIONS]
    elpa = load_library("ELPA", "DISTPOLAR_ELPA", names, "elpa_allocate", same_file=True)
    if elpa.elpa_init(_INTERFACE_VERSION) != 0:
        raise LibraryMissingError("this ELPA is too old or too new for its interface of 2018.11")
    elpa.elpa_allocate.restype = ctypes.c_void_p
    elpa.elpa_strerr.restype = ctypes.c_char_p
    return elpa


def solver_for(*, is_complex: bool = False, skew: bool = False) -> Any:
    """The C function for double precision, or None if this build of ELPA lacks it."""
    stem = "elpa_skew_eigenvectors" if skew else "elpa_eigenvectors"
    suffix = "dc" if is_complex else "d"
    for infix in _INFIXES:
        name = f"{stem}_{infix}{suffix}"
        if hasattr(library(), name):
            return getattr(library(), name)
    return None


def takes_two_stages(n: int, count: int) -> bool:
    """Whether so few of the n pairs are wanted that the reduction in two stages pays."""
    return count <= _TWO_STAGE_FRACTION * n


def _solve(m: DistMatrix, count: int, vectors: Array, stages: int | None, *, skew: bool) -> Array:
    """Call ELPA on m, which fills the local array `vectors`. Returns the `count` lowest eigenvalues."""
    elpa = library()
    team = m.grid.everyone
    n = m.shape[0]
    error = ctypes.c_int()
    if not stages:
        stages = 2 if takes_two_stages(n, count) else 1

    def check(local_code: int) -> None:
        """Raise on all ranks if one has an error code. Those codes are negative."""
        code = -int(team.max(abs(local_code)))
        if code != 0:
            text = elpa.elpa_strerr(code).decode(errors="replace")
            raise ConvergenceError(f"it failed on a matrix of order {n} with {text}")

    def set_all(**settings: int) -> None:
        for name, value in settings.items():
            elpa.elpa_set_integer(handle, name.encode(), value, ctypes.byref(error))
            check(error.value)

    handle = ctypes.c_void_p(elpa.elpa_allocate(ctypes.byref(error)))
    check(error.value)
    try:
        local_rows, local_columns = m.local.shape
        process_row, process_column = m.grid.position
        set_all(na=n, nev=count, local_nrows=local_rows, local_ncols=local_columns, nblk=m.block_size)
        set_all(mpi_comm_parent=communicator(m.grid).py2f())
        set_all(process_row=process_row, process_col=process_column)
        check(elpa.elpa_setup(handle))
        set_all(solver=stages)
        values = np.empty(n, m.local.real.dtype)
        solver = solver_for(is_complex=m.dtype.kind == "c", skew=skew)
        solver(handle, m.local.ctypes, values.ctypes, vectors.ctypes, ctypes.byref(error))
        check(error.value)
    finally:
        elpa.elpa_deallocate(handle, ctypes.byref(error))

    # The reduction and the tridiagonal problem take 4n³/3 flops each. The vectors of a skew-symmetric matrix
    # are transformed back in two parts, the real and the imaginary one.
    eigenproblem_flops = 8 * n**3 / 3
    back_transformation_flops = 2 * n**2 * count * (2 if skew else 1)
    count_flops((eigenproblem_flops + back_transformation_flops) / team.size, m.dtype)
    return values[:count]


def _in_double(m: DistMatrix) -> DistMatrix:
    """m in double precision and without padding. Whether ELPA has single precision shows only by failing."""
    return contiguous(converted(m, double_of(m.dtype)))


def lowest(m: DistMatrix, count: int, stages: int | None = None) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs. Reads both triangles of m, and overwrites it. Every rank must own a part.

    `stages` chooses ELPA's reduction in 1 or 2 stages.
    """
    dtype = m.dtype
    m = _in_double(m)
    vectors = m.zeros_like()
    values = _solve(m, count, vectors.local, stages, skew=False)
    if count < m.shape[0]:
        vectors = vectors[:, :count].copy()
    return values, converted(vectors, dtype)


def lowest_of_skew(m: DistMatrix, count: int, stages: int | None = None) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs of the Hermitian matrix −i m, for a real skew-symmetric m. See `lowest`."""
    rows, columns = m.local.shape
    # The imaginary parts of all local columns follow their real parts.
    parts = np.zeros((rows, 2 * columns), order="F")
    values = _solve(_in_double(m), count, parts, stages, skew=True)
    vectors = m[:, :count].zeros_like(np.result_type(m.dtype, 1j))
    kept = vectors.columns.count
    vectors.local.real = parts[:, :kept]
    vectors.local.imag = parts[:, columns : columns + kept]
    return values, vectors
