"""Views and descriptors against a real ScaLAPACK, in a job of its own since it brings a second BLAS."""

import ctypes

import numpy as np
import pytest

from distpolar import DistMatrix, Grid, NotDefiniteError, hyperbolic_qr
from scaling.scalapack import Scalapack, ScalapackMissingError
from tests.support.launcher import run_python
from tests.support.matrices import gaussian, random_signs, relative_error, with_eigenvalues

MISSING = 77
PADDING = -7.0


def made_by_scalapack(scalapack, whole, block, source):
    """A flat, padded local array and its descriptor, laid out and filled by ScaLAPACK alone."""
    where = [ctypes.c_int() for _ in range(4)]
    scalapack.library.Cblacs_gridinfo(scalapack.context, *map(ctypes.byref, where))
    rows, columns = (
        scalapack.library.numroc_(*(ctypes.byref(ctypes.c_int(value)) for value in values))
        for values in (
            (whole.shape[axis], block, where[2 + axis].value, source[axis], where[axis].value)
            for axis in (0, 1)
        )
    )
    local = np.full((rows + 3) * columns, PADDING)
    descriptor = np.zeros(9, np.intc)
    info = np.ones(1, np.intc)
    scalapack.call(
        "descinit", descriptor, *whole.shape, block, block, *source, scalapack.context, rows + 3, info
    )
    assert info == 0
    for (i, j), value in np.ndenumerate(whole):
        scalapack.call("pdelset", local, i + 1, j + 1, descriptor, value)
    return local, descriptor


def check_grid(grid, scalapack, n, block, source):
    whole, sigma = with_eigenvalues(np.linspace(1, 9, n)), random_signs(n)
    local, descriptor = made_by_scalapack(scalapack, whole, block, source)
    a = DistMatrix.from_scalapack(local, descriptor, grid)
    assert np.array_equal(a.to_numpy(), whole)
    assert np.array_equal(a.descriptor(scalapack.context)[:8], descriptor[:8])

    # Our results, read by ScaLAPACK.
    h, r, _ = hyperbolic_qr(a, sigma)
    assert relative_error(scalapack.pdgemm(h, r, h.zeros_like()).to_numpy(), whole) < 1e-12
    b = gaussian((n, 5))
    product = scalapack.pdgemm(a, DistMatrix.from_numpy(b, grid, block), a.new(n, 5))
    assert relative_error(product.to_numpy(), whole @ b) < 1e-14

    # ScaLAPACK's results in the caller's own buffer, seen through the view.
    scalapack.pdpotrf(a)
    assert relative_error(np.tril(a.to_numpy()), np.linalg.cholesky(whole)) < 1e-14
    scalapack.pdpotri(a)
    again = DistMatrix.from_scalapack(local, descriptor, grid).to_numpy()
    assert relative_error(np.tril(again), np.tril(np.linalg.inv(whole))) < 1e-14
    assert (local == PADDING).sum() == local.size - a.local.size
    with pytest.raises(NotDefiniteError, match="row 1"):
        scalapack.pdpotrf(DistMatrix.from_numpy(-whole, grid, block))


def main():
    for shape, order, n, block, source in (
        ((2, 2), "C", 11, 3, (0, 0)),
        ((2, 2), "F", 11, 3, (1, 0)),
        ((1, 4), "C", 5, 4, (0, 3)),
        ((4, 1), "F", 7, 3, (2, 0)),
    ):
        grid = Grid(shape=shape, order=order)
        try:
            scalapack = Scalapack(grid)
        except ScalapackMissingError:
            raise SystemExit(MISSING) from None
        with scalapack:
            check_grid(grid, scalapack, n, block, source)
            blas = scalapack.blas()
    if grid.rank == 0:
        assert hasattr(ctypes.CDLL(blas["path"]), "dgemm_")
        print("checked with", blas)


def test_views_and_descriptors_agree_with_scalapack():
    job = run_python(["-m", "tests.scaling.test_scalapack"], ranks=4)
    if job.returncode == MISSING:
        pytest.skip("no ScaLAPACK for this MPI library")
    assert job.returncode == 0, job.stderr
    assert "checked with" in job.stdout


if __name__ == "__main__":
    main()
