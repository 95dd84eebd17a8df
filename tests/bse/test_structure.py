import numpy as np
import pytest

from distpolar import DistMatrix, Grid, InputError
from distpolar.bse.structure import structured_blocks
from tests.support.matrices import DOUBLES, gaussian, hermitian


def blocks(n, dtype):
    b = gaussian((n, n), dtype, 1)
    return hermitian(n, dtype), b + b.T


def structured(grid, a, b, *arguments):
    given = [DistMatrix.from_numpy(x, grid, 3) for x in (a, b)]
    first, second, deviation = structured_blocks(*given, *arguments)
    assert np.array_equal(given[0].to_numpy(), a)
    assert np.array_equal(given[1].to_numpy(), b)
    return first.to_numpy(), second.to_numpy(), deviation


@pytest.mark.parametrize("dtype", DOUBLES)
def test_small_deviations_are_averaged_and_measured(grid, dtype):
    a, b = (x + 1e-6 * gaussian(x.shape, dtype, 2) for x in blocks(53, dtype))
    first, second, deviation = structured(grid, a, b)
    assert np.array_equal(first, first.conj().T)
    assert np.array_equal(second, second.T)
    assert np.allclose(first, (a + a.conj().T) / 2, rtol=0, atol=1e-14)
    assert np.allclose(second, (b + b.T) / 2, rtol=0, atol=1e-14)
    worst = max(abs(a - a.conj().T).max(), abs(b - b.T).max())
    assert deviation == pytest.approx(worst / max(abs(a).max(), abs(b).max()))


@pytest.mark.parametrize("triangle", ["lower", "upper"])
def test_one_triangle_is_suggested_and_read(grid, triangle):
    a, b = blocks(11, "complex128")
    halves = [(np.tril if triangle == "lower" else np.triu)(x) for x in (a, b)]
    with pytest.raises(InputError, match=f"all zero: try --triangle {triangle}"):
        structured(grid, *halves)
    first, second, deviation = structured(grid, *halves, triangle)
    assert np.array_equal(first, a)
    assert np.array_equal(second, b)
    assert deviation == 0


def test_the_worst_entry_is_named(grid):
    a, b = blocks(53, "complex128")
    a[4, 1] += 0.01
    b[20, 47] += 0.02
    with pytest.raises(InputError, match=r"B is not symmetric: at row 47, column 20 .* by 0.02,"):
        structured(grid, a, b)
    a[9, 9] += 1j
    with pytest.raises(InputError, match=r"A is not Hermitian: at row 9, column 9 .* must be real"):
        structured(grid, a, b, "lower")


def test_the_limit_is_relative_to_the_largest_entry():
    a, b = np.diag([100.0, 1]), np.array([[0, 0.0099], [0, 0]])
    assert structured(Grid.alone(), a, b)[2] == pytest.approx(0.99e-4)
    with pytest.raises(InputError, match="not symmetric"):
        structured(Grid.alone(), a, 1.02 * b)


def test_blocks_get_one_dtype_and_block_size_or_are_refused(grid):
    a = DistMatrix.from_numpy(hermitian(7, "float32"), grid, 2)
    first, second, _ = structured_blocks(a, DistMatrix.from_numpy(1j * np.eye(7), grid, 3))
    assert (first.dtype, first.block_size) == (second.dtype, second.block_size) == (np.complex128, 2)
    with pytest.raises(InputError, match="A is 7 × 7 and B is 6 × 6"):
        structured_blocks(a, a[:6, :6])
    with pytest.raises(InputError, match="lower or upper"):
        structured_blocks(a, a, "both")


def test_overwriting_makes_no_copies(grid):
    given = [DistMatrix.from_numpy(x + 1e-7 * gaussian(x.shape), grid, 3) for x in blocks(8, "float64")]
    first, second, _ = structured_blocks(*given, overwrite=True)
    assert first is given[0]
    assert second is given[1]
