"""The route `cholesky` for complex blocks, whose vectors come from L, or half from L and half from L⁻ᵀ."""

import numpy as np
import pytest

from distpolar import DistMatrix
from distpolar.bse.solvers.cholesky import back_transform_complex, reduce_complex
from distpolar.matrix.paired import Paired
from distpolar.runtime.counters import Meter
from tests.bse.references import assert_lowest_pairs, solved, strongly_coupled
from tests.support.matrices import eps
from tests.support.references import hamiltonian


def graded(n, ratio, dtype, *, descending=False):
    """Blocks in a basis of transitions, whose energies span this ratio."""
    a, b = strongly_coupled(n, "complex128")
    energies = np.geomspace(1, ratio, n)
    roots = np.sqrt(energies[::-1] if descending else energies)
    weights = np.outer(roots, roots)
    return ((0.8 * np.eye(n) + 0.1 * a) * weights).astype(dtype), (0.3 * b * weights).astype(dtype)


@pytest.mark.grids((1, 1), (2, 3), (3, 1))
@pytest.mark.parametrize(("n", "block_size", "count"), [(1, 4, 1), (5, 4, 5), (23, 3, 23), (26, 2, 3)])
@pytest.mark.parametrize(("dtype", "ratio"), [("complex64", 5), ("complex64", 30), ("complex128", 50)])
@pytest.mark.slow(keep=["2x3-complex64-5-23", "1x1-complex64"])
def test_the_pairs_of_narrow_and_wide_spectra(grid, n, block_size, count, dtype, ratio):
    a, b = graded(n, ratio, dtype, descending=n % 2 == 1)
    result = solved(grid, a, b, block_size, solver="cholesky", count=count)
    assert result.report.abandoned == ()
    assert_lowest_pairs(result, a, b, count)


@pytest.mark.grids((1, 1))
@pytest.mark.parametrize("descending", [False, True])
def test_both_halves_take_fewer_flops_for_the_same_residual(grid, descending):
    n = 96
    a, b = graded(n, 80, "complex128", descending=descending)
    factor, m = reduce_complex(Paired(*(DistMatrix.from_numpy(block, grid, 4) for block in (a, b))))
    lower = np.tril(m.to_numpy(), -1)
    values, vectors = np.linalg.eigh(-1j * (lower - lower.T))
    energies = values[n:]

    def flops_with(floor):
        q = DistMatrix.from_numpy(vectors[:, n:], grid, m.block_size)
        meter = Meter()
        v = back_transform_complex(energies, q, factor, floor)[1].assembled().to_numpy()
        assert abs(hamiltonian(a, b) @ v - v * energies).max() < 20 * eps(a.dtype) * energies[-1]
        return meter.read().flops

    assert flops_with(floor=0) < 0.55 * flops_with(floor=np.inf)
