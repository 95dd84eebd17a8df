"""Products with ΣH that leave the blocks in place, and the test of definiteness that is built on them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, Grid
from distpolar.bse.definiteness import by_conjugate_gradients
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.kernels.arrays import single_of
from distpolar.matrix.paired import Paired, Vectors
from distpolar.runtime.counters import Meter
from tests.support.matrices import DOUBLES, DTYPES, eps, gaussian, hermitian, relative_error, with_eigenvalues


def pencil_of(grid, n, dtype, coupled, block_size):
    a, b = hermitian(n, dtype), gaussian((n, n), dtype, 1)
    first, second = (DistMatrix.from_numpy(x, grid, block_size) for x in (a, b + b.T))
    m = np.block([[a, b + b.T], [(b + b.T).conj(), a.conj()]]) if coupled else a
    return DensePencil(Paired(first, second) if coupled else first), m


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 23])
def test_products_in_both_precisions(grid, dtype, n):
    for coupled, count, kept in ((True, 3, False), (True, 19, False), (True, 19, True), (False, 3, True)):
        pencil, m = pencil_of(grid, n, dtype, coupled, 4)
        pencil.expect_single_precision(kept)
        z = gaussian((len(m), count), pencil.dtype, 2)
        for precision in (pencil.dtype, single_of(dtype)):
            image = pencil.times(pencil.sliced(z).astype(precision))
            assert image.dtype == precision
            blocks = pencil.to_blocks(image, precision)
            assert relative_error(np.vstack([x.to_numpy() for x in blocks]), m @ z) < 10 * eps(precision)
            assert np.array_equal(pencil.from_blocks(blocks), image)


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("dtype", DTYPES[::3])
def test_sparse_vectors_meet_only_their_columns(grid, dtype, coupled):
    pencil, m = pencil_of(grid, 60, dtype, coupled, 4)
    pencil.expect_single_precision(True)
    z = np.zeros((len(m), 19), pencil.dtype)
    # The last row is one of y if there is coupling.
    z[[2, 3, 41, -1]] = gaussian((4, 19), pencil.dtype, 2)
    for precision in (pencil.dtype, single_of(dtype)):
        meter = Meter()
        image = pencil.times(pencil.sliced(z).astype(precision))
        sparse_flops = meter.read().flops
        meter = Meter()
        pencil.times(pencil.sliced(z + 1).astype(precision))
        sparse_flops, dense_flops = grid.everyone.sum([sparse_flops, meter.read().flops])
        assert sparse_flops * 60 == dense_flops * 4
        assert relative_error(image, pencil.sliced(m @ z)) < 10 * eps(precision)


@pytest.mark.parametrize("count", [3, 19])
def test_single_precision_blocks_are_exact_data_in_tiles_of_any_shape(monkeypatch, count):
    for name, size in (("_TILE_ROWS", 9), ("_TILE_COLUMNS", 7), ("_NARROW_TILE_COLUMNS", 5)):
        monkeypatch.setattr(f"distpolar.excitonic.dense_pencil.{name}", size)
    pencil, m = pencil_of(Grid.alone(), 23, "complex64", True, 4)
    z = gaussian((46, count), "complex128", 2)
    assert relative_error(pencil.times(pencil.sliced(z)), m @ z) < 10 * eps("complex128")


@pytest.mark.grids((2, 3))
def test_vectors_travel_only_to_the_ranks_that_multiply_with_them(grid):
    pencil, _ = pencil_of(grid, 120, "complex128", True, 10)
    z = pencil.from_blocks(Vectors(*2 * [DistMatrix.from_numpy(gaussian((120, 20), "c16"), grid, 7)]))
    meter = Meter()
    pencil.times(z)
    # Its third of the rows to multiply, and two partial sums of its sixth.
    assert 0 < meter.read().bytes_received <= (1 / 3 + 2 / 6) * 240 * 20 * 16


@given(st.integers(1, 60), st.sampled_from(DOUBLES), st.integers(0, 99), st.integers(0, 6), st.booleans())
def test_one_small_eigenvalue_decides_the_verdict(n, dtype, seed, digits, definite):
    a = with_eigenvalues(
        np.r_[10.0**-digits * (1 if definite else -1), np.linspace(1, 2, n - 1)], dtype, seed
    )
    pencil = DensePencil(DistMatrix.from_numpy(a, Grid.alone()))
    verdict = by_conjugate_gradients(pencil, pencil.times, lambda z: z, seed + 1000)
    assert (verdict.definite, verdict.negative.size == 0) == (definite, definite)
    assert (np.diag(verdict.negative.conj().T @ a @ verdict.negative).real <= 0).all()


def test_slow_convergence_gives_no_verdict():
    pencil = DensePencil(DistMatrix.from_numpy(np.diag(np.geomspace(1e-8, 1, 200)), Grid.alone()))
    assert by_conjugate_gradients(pencil, pencil.times, lambda z: z, 0) is None
