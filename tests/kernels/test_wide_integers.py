"""A SciPy whose `cython_blas` has 64-bit integers. NumPy's own OpenBLAS has those, and stands in for it."""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

from tests.support.launcher import ROOT, run_python

WIDE_LIBRARIES = sorted(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*.so"))
pytestmark = pytest.mark.skipif(not WIDE_LIBRARIES, reason="this needs the OpenBLAS of NumPy's wheel")

# A capsule does not own its name.
_signatures = []


def replace_the_routines_of_scipy(integer):
    """Export the 64-bit routines as SciPy would, with this name for the type of their integers."""
    library = ctypes.CDLL(WIDE_LIBRARIES[0])
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    new_capsule = prototype(("PyCapsule_New", ctypes.pythonapi))
    for module in ("cython_blas", "cython_lapack"):
        capsules = {}
        for name, capsule in getattr(scipy.linalg, module).__pyx_capi__.items():
            routine = getattr(library, f"scipy_{name}_64_", None)
            if routine is not None:
                _signatures.append(name_of(capsule).replace(b"int *", f"{integer} *".encode()))
                capsules[name] = new_capsule(ctypes.cast(routine, ctypes.c_void_p), _signatures[-1], None)
        setattr(scipy.linalg, module, SimpleNamespace(__pyx_capi__=capsules))


def run_with(integer, *command, ranks):
    return run_python(["-m", "tests.kernels.test_wide_integers", integer, *command], ranks=ranks)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow(keep=["1"])
def test_a_scipy_with_64_bit_integers_is_used_as_it_is(ranks):
    job = run_with("int64_t", ranks=ranks)
    assert (job.returncode, job.stdout.count("checked")) == (0, ranks), job.stderr


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_a_scipy_with_unknown_integers_is_refused_at_the_start(ranks):
    job = run_with("blas_int", "bse", ROOT / "examples/benzene.npz", ranks=ranks)
    assert (job.returncode, job.stderr.count("the unknown type blas_int")) == (2, 1), job.stderr


def check_each_routine():
    from distpolar import Grid
    from distpolar.kernels import blas, tridiagonal
    from tests.bse.references import assert_lowest_pairs, solved, strongly_coupled

    grid = Grid()
    for dtype, cutoff in (("float32", 512), ("complex128", 6)):
        a, b = strongly_coupled(24, dtype)
        assert_lowest_pairs(solved(grid, a, b, 8, lapack_cutoff=cutoff), a, b)

    rows = np.arange(4.0).reshape(4, 1)
    blas.laswp(rows, np.array([2, 3, 3]))
    assert rows.ravel().tolist() == [2, 3, 1, 0]
    values, _ = tridiagonal.bidiagonal_quadrature(np.array([3.0, 2]), np.array([1.0]))
    assert values == pytest.approx(np.linalg.svd([[3, 1], [0, 2]], compute_uv=False))
    print("checked")


if __name__ == "__main__":
    replace_the_routines_of_scipy(sys.argv[1])
    if sys.argv[2:]:
        from distpolar.cli.main import main

        sys.exit(main(sys.argv[2:]))
    check_each_routine()
