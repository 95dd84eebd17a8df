import warnings
from functools import partial

import numpy as np
import pytest

from distpolar import DistMatrix, Grid, InputError, InputWarning, bse, gallery
from distpolar.excitonic.structure import blocks_of, structured_blocks
from tests.io.helpers import inspected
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
    with pytest.raises(InputError, match=f"all zero: try triangle='{triangle}'"):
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


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_core_transition_excuses_nothing(dtype):
    a, b = np.diag([500, 0.4, 0.5, 0.6]).astype(dtype), np.full((4, 4), 0.01, dtype)
    for faulty, message in (
        (np.tril(b), "upper triangle is all zero"),
        (b + np.tri(4, dtype=dtype) / 500, "by 0.002"),
    ):
        with pytest.raises(InputError, match=f"{message}.*symmetrize=True"):
            bse.solve(a, faulty)
        with warnings.catch_warnings(action="error"):
            found = bse.solve(a, faulty, symmetrize=True)
        assert np.array_equal(found.energies, bse.solve(a, (faulty + faulty.T) / 2).energies)
    with pytest.raises(InputError, match="upper triangle is all zero"):
        bse.solve(a, 1e-4 * np.tril(b))
    with pytest.raises(InputError, match=r"is not .*conj"):
        blocks_of(DistMatrix.from_numpy(np.block([[a, b], [0 * b, -a]]), Grid.alone()))


def test_python_warns_of_more_than_rounding():
    a, b = np.diag([500, 0.4, 0.5]), np.full((3, 3), 0.01)
    with pytest.warns(InputWarning, match="block B .* row 1, column 0 .* averaged") as caught:
        bse.solve(a, b + 1e-6 * np.eye(3, k=1) * [0, 1, 0.5])
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        bse.solve(a, 1e-15 * gaussian((3, 3)))


def test_four_indices_must_be_in_one_order(tmp_path):
    a, b, dipoles = gallery.excitonic(15)
    right = {"A": a.reshape(3, 5, 3, 5), "B": b.reshape(3, 5, 3, 5), "dipole": dipoles.reshape(3, 3, 5)}
    found = bse.solve(right["A"], right["B"], dipoles=right["dipole"])
    assert np.allclose(found.oscillator_strengths, bse.solve(a, b, dipoles=dipoles).oscillator_strengths)
    for key, axes, message in (
        ("B", (1, 0, 3, 2), "not in one order"),
        ("dipole", (1, 2, 0), "directions first"),
    ):
        given = right | {key: right[key].transpose(axes)}
        np.savez(tmp_path / "h.npz", **given)
        for call in (
            partial(bse.solve, given["A"], given["B"], dipoles=given["dipole"]),
            partial(bse.absorption, *given.values()),
            partial(inspected, tmp_path / "h.npz"),
        ):
            with pytest.raises(InputError, match=message):
                call()
    with pytest.raises(InputError, match="must have the shape"):
        bse.solve(a, b, dipoles=np.ones((15, 3, 2)))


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
