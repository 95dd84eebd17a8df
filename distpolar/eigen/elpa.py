"""The site's ELPA, called through its C interface on the local arrays of a `DistMatrix`."""

import ctypes
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np

from distpolar.eigen.libraries import LibraryMissingError, communicator, load_library
from distpolar.eigen.results import Abilities
from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array, double_of
from distpolar.kernels.blas import leading_dimension
from distpolar.kernels.flops import count_flops
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team

# The oldest version of the interface in which every call takes an error code.
_INTERFACE_VERSION = 20181113
# The solvers for arrays in the host's memory were renamed in 2021.11 and in 2022.05.
_INFIXES = ("a_h_a_", "all_host_arrays_", "")
_SUFFIXES = {"float32": "f", "float64": "d", "complex64": "fc", "complex128": "dc"}
# The versions of the shared library that are tried, the newest first.
_LIBRARY_VERSIONS = range(21, 14, -1)
# The two-stage reduction is faster, but its eigenvectors take a second back-transformation. On a few ranks,
# that pays for up to this fraction of the pairs.
_TWO_STAGE_FRACTION = 0.25
# One stage reads the matrix and waits for all ranks in each column. From so many ranks on, which share the
# bandwidth of the memory, two stages are taken to be faster for all pairs too.
_MANY_RANKS = 16
# The order of the matrix on which a solver is tried.
_TRIAL_ORDER = 4

# What a build of ELPA can do at best.
FULL_BUILD = Abilities(single_precision=True, skew_symmetric=True)


def takes_two_stages(n: int, count: int, ranks: int) -> bool:
    """Whether the reduction in two stages pays, for `count` of the n pairs."""
    return ranks >= _MANY_RANKS or count <= _TWO_STAGE_FRACTION * n


def common_threads(team: Team) -> int:
    """The threads that every rank has. ELPA's messages depend on their number, so all must run as many."""
    return -int(team.max(-blas_threads()))


@cache
def library(threaded: bool = False) -> ctypes.CDLL:
    """Load and initialize the site's ELPA once, or raise `LibraryMissingError`.

    For `threaded` ranks the build with OpenMP is preferred, and otherwise the one without.
    """
    stems = ("libelpa_openmp.so", "libelpa.so") if threaded else ("libelpa.so", "libelpa_openmp.so")
    names = []
    for stem in stems:
        names.append(stem)
        names += [f"{stem}.{version}" for version in _LIBRARY_VERSIONS]
    elpa = load_library("ELPA", "DISTPOLAR_ELPA", names, "elpa_allocate", same_file=True)
    if elpa.elpa_init(_INTERFACE_VERSION) != 0:
        raise LibraryMissingError("this ELPA is too old or too new for its interface of 2018.11")
    if not _solver(elpa, np.dtype(float), skew=False):
        raise LibraryMissingError("this ELPA has its solvers under names that distpolar does not know")
    elpa.elpa_allocate.restype = ctypes.c_void_p
    elpa.elpa_strerr.restype = ctypes.c_char_p
    return elpa


def _solver(elpa: ctypes.CDLL, dtype: np.dtype, *, skew: bool) -> Any:
    """The C function for entries of this type, or None if this build of ELPA lacks it."""
    stem = "elpa_skew_eigenvectors" if skew else "elpa_eigenvectors"
    for infix in _INFIXES:
        name = f"{stem}_{infix}{_SUFFIXES[dtype.name]}"
        if hasattr(elpa, name):
            return getattr(elpa, name)
    return None


class _Handle:
    """ELPA's object for the problem of one matrix. The methods are collective."""

    def __init__(self, elpa: ctypes.CDLL, m: DistMatrix) -> None:
        self._elpa = elpa
        self._m = m
        self._team = m.grid.everyone
        self._error = ctypes.c_int()
        self._pointer = ctypes.c_void_p(elpa.elpa_allocate(ctypes.byref(self._error)))
        self._check()

    def close(self) -> None:
        self._elpa.elpa_deallocate(self._pointer, ctypes.byref(self._error))

    def _check(self) -> None:
        """Raise `ConvergenceError` on all ranks if one has an error code. Those codes are negative."""
        code = -int(self._team.max(abs(self._error.value)))
        if code != 0:
            text = self._elpa.elpa_strerr(code).decode(errors="replace")
            raise ConvergenceError(f"it failed on a matrix of order {self._m.shape[0]} with {text}")

    def set(self, **settings: int) -> None:
        """Set these options, up to the first that ELPA refuses."""
        for name, value in settings.items():
            self._elpa.elpa_set_integer(self._pointer, name.encode(), value, ctypes.byref(self._error))
            if self._error.value:
                break
        self._check()

    def set_up(self, count: int) -> None:
        """Describe the matrix and its grid, for the `count` lowest pairs."""
        m = self._m
        self.set(
            na=m.shape[0],
            nev=count,
            local_nrows=leading_dimension(m.local),
            local_ncols=m.columns.count,
            nblk=m.block_size,
            mpi_comm_parent=communicator(m.grid).py2f(),
            process_row=m.grid.position[0],
            process_col=m.grid.position[1],
        )
        self._error.value = self._elpa.elpa_setup(self._pointer)
        self._check()

    def use_threads(self, threads: int) -> None:
        """Run on so many threads. A build without OpenMP refuses more than one, and leaves them to BLAS."""
        try:
            self.set(omp_threads=threads)
        except ConvergenceError:
            self.set(omp_threads=1)

    def solve(self, vectors: Array, *, skew: bool) -> Array:
        """Fill the local array `vectors`, and return all eigenvalues. Overwrites the matrix."""
        m = self._m
        values = np.empty(m.shape[0], m.local.real.dtype)
        solver = _solver(self._elpa, m.dtype, skew=skew)
        solver(self._pointer, m.local.ctypes, values.ctypes, vectors.ctypes, ctypes.byref(self._error))
        self._check()
        return values


def _passes_trial(elpa: ctypes.CDLL, dtype: np.dtype, *, skew: bool) -> bool:
    """Whether this build solves a small matrix of this type, on this rank alone."""
    if not _solver(elpa, dtype, skew=skew):
        return False
    below = np.eye(_TRIAL_ORDER, k=-1, dtype=dtype)
    m = DistMatrix.from_numpy(below - below.T if skew else below + below.T, Grid.alone(), _TRIAL_ORDER)
    vectors = np.zeros((_TRIAL_ORDER, 2 * _TRIAL_ORDER), dtype, "F")
    try:
        with closing(_Handle(elpa, m)) as handle:
            handle.set_up(_TRIAL_ORDER)
            handle.solve(vectors, skew=skew)
    except ConvergenceError:
        return False
    return True


@cache
def _abilities_of(elpa: ctypes.CDLL) -> Abilities:
    """What this build can do.

    One without single precision still has the functions for it, which only return an error code.
    """
    has_skew = _solver(elpa, np.dtype(float), skew=True) is not None
    single_dtypes = (np.dtype(np.float32), np.dtype(np.complex64))
    has_single = all(_passes_trial(elpa, dtype, skew=False) for dtype in single_dtypes)
    if has_single and has_skew:
        has_single = _passes_trial(elpa, np.dtype(np.float32), skew=True)
    return Abilities(single_precision=has_single, skew_symmetric=has_skew)


def abilities(team: Team) -> Abilities:
    """What ELPA can do on all of these ranks. Collective."""
    own = _abilities_of(library(common_threads(team) > 1))
    return Abilities(*(not team.any(not is_able) for is_able in own))


def _solve(m: DistMatrix, count: int, vectors: Array, stages: int, *, skew: bool) -> Array:
    """Call ELPA on m, which fills the local array `vectors`. Returns the `count` lowest eigenvalues."""
    team = m.grid.everyone
    n = m.shape[0]
    threads = common_threads(team)
    with closing(_Handle(library(threads > 1), m)) as handle:
        handle.set_up(count)
        handle.set(solver=stages)
        handle.use_threads(threads)
        values = handle.solve(vectors, skew=skew)

    # The reduction and the tridiagonal problem take 4n³/3 flops each. The vectors of a skew-symmetric matrix
    # are transformed back in two parts, the real and the imaginary one.
    eigenproblem_flops = 8 * n**3 / 3
    back_transformation_flops = 2 * n**2 * count * (2 if skew else 1)
    count_flops((eigenproblem_flops + back_transformation_flops) / team.size, m.dtype)
    return values[:count]


def _as_elpa_takes(m: DistMatrix) -> DistMatrix:
    """m itself, or a copy in double precision if ELPA has no other."""
    if abilities(m.grid.everyone).single_precision:
        return m
    return converted(m, double_of(m.dtype))


def _room_for_vectors(m: DistMatrix, columns: int) -> Array:
    """Zeros with the local rows and the leading dimension of m, since ELPA takes one for both."""
    return np.zeros((leading_dimension(m.local), columns), m.dtype, "F")[: m.rows.count]


def lowest(m: DistMatrix, count: int, stages: int) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs. Reads both triangles of m, and overwrites it. Every rank must own a part.

    `stages` chooses ELPA's reduction in 1 or 2 stages.
    """
    dtype = m.dtype
    m = _as_elpa_takes(m)
    vectors = DistMatrix(m.grid, m.rows, m.columns, _room_for_vectors(m, m.columns.count))
    values = _solve(m, count, vectors.local, stages, skew=False)
    if count < m.shape[0]:
        vectors = vectors[:, :count].copy()
    return values, converted(vectors, dtype)


def lowest_of_skew(m: DistMatrix, count: int, stages: int) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs of the Hermitian matrix −i m, for a real skew-symmetric m. See `lowest`."""
    vectors = m[:, :count].zeros_like(np.result_type(m.dtype, 1j))
    m = _as_elpa_takes(m)
    columns = m.columns.count
    # The imaginary parts of all local columns follow their real parts.
    parts = _room_for_vectors(m, 2 * columns)
    values = _solve(m, count, parts, stages, skew=True)
    kept = vectors.columns.count
    vectors.local.real = parts[:, :kept]
    vectors.local.imag = parts[:, columns : columns + kept]
    return values, vectors
