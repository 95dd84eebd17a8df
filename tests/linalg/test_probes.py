import numpy as np
import pytest

from distpolar.linalg.probes import orthonormal_to
from tests.support.matrices import DOUBLES, gaussian


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("outside", [1, 1e-9, 1e-17, 0])
def test_a_basis_is_extended_even_by_a_block_that_lies_within_it(dtype, outside):
    basis = np.eye(20, 8, dtype=dtype)
    block = basis @ gaussian((8, 4), dtype) + outside * gaussian((20, 4), dtype, 1)
    both = np.hstack([basis, orthonormal_to(basis, block)])
    assert np.abs(both.conj().T @ both - np.eye(12)).max() < 1e-14
    assert np.abs(both @ (both.conj().T @ block) - block).max() < 1e-14
