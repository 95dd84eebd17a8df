import numpy as np
import pytest

from distpolar import BreakdownError, DistMatrix, Grid
from distpolar.linalg import projector
from tests.support.matrices import eps, gaussian

N = 45
SUBSPACES = {
    "random": lambda dtype: gaussian((N, 20), dtype),
    "the last coordinates": lambda dtype: np.eye(N, 20, dtype=dtype)[::-1],
    "smooth": lambda dtype: np.cos(np.outer(np.linspace(0, np.pi, N), np.arange(20))).astype(dtype),
    "repeated rows": lambda dtype: np.repeat(gaussian((N // 3, 12), dtype), 3, axis=0),
    "graded": lambda dtype: (gaussian((N, 20), dtype) * np.geomspace(1, 1e-9, N)[:, None]).astype(dtype),
}


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", SUBSPACES)
def test_the_basis_is_orthonormal_and_spans_the_range(grid, name, dtype):
    q = np.linalg.qr(SUBSPACES[name](dtype))[0]
    p = q @ q.conj().T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(projector, "_CANDIDATES", 7)
        basis = projector.range_basis(DistMatrix.from_numpy(p, grid, 8), q.shape[1]).to_numpy()
    assert abs(basis.conj().T @ basis - np.eye(q.shape[1])).max() < 10 * eps(dtype)
    assert abs(p @ basis - basis).max() < 20 * eps(dtype)


def test_a_rank_that_is_too_high_is_noticed():
    with pytest.raises(BreakdownError, match="lower rank"):
        projector.range_basis(DistMatrix.from_numpy(np.diag([1.0, 0, 1, 0]), Grid.alone()), 3)
