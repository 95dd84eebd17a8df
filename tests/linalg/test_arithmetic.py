"""The operators of `DistMatrix`, against NumPy's."""

import numpy as np
import pytest

from distpolar import DistMatrix, InputError
from tests.support.matrices import gaussian

EXPRESSIONS = [
    "a @ b.T",
    "a.T[1:, 2:] @ b[2:, :3]",
    "a + b",
    "a[1:5, :4].T - b[2:6, 1:]",
    "np.float64(2) * -b",
    "a * 2 / 3j",
    "b.conj()",
    "a @ v[:5]",
    "v @ b",
    "a[-1, 2]",
    "b[3]",
    "b[1:, 4]",
    "a[2:5]",
]


@pytest.mark.grids((1, 1), (3, 1), (2, 2))
def test_expressions(grid):
    arrays = {"a": gaussian((7, 5), "float32"), "b": gaussian((7, 5), "complex128", 1)}
    matrices = {
        key: DistMatrix.from_numpy(x, grid, size)
        for (key, x), size in zip(arrays.items(), (2, 3), strict=True)
    }
    others = {"np": np, "v": gaussian(7)}
    for expression in EXPRESSIONS:
        result, expected = (eval(expression, others | operands) for operands in (matrices, arrays))
        result = result.to_numpy() if isinstance(result, DistMatrix) else result
        np.testing.assert_allclose(result, expected, rtol=1e-6, strict=True, err_msg=expression)
    b, whole = matrices["b"], arrays["b"]
    np.testing.assert_array_equal(b.to_numpy(), whole)
    np.testing.assert_array_equal(b.H.to_numpy(), whole.conj().T)
    for order in (None, 1, np.inf):
        assert (1e200 * b).norm(order) == pytest.approx(1e200 * np.linalg.norm(whole, order))


@pytest.mark.grids((1, 2))
def test_what_is_not_supported_says_so(grid):
    a = DistMatrix.from_numpy(gaussian((4, 3)), grid, 2)
    for expression, error, message in (
        ("a @ a", InputError, "cannot be multiplied"),
        ("a + a.T", InputError, "cannot be added"),
        ("a - 1", TypeError, "from_numpy"),
        ("a * a", TypeError, "product is @"),
        ("a[[0, 1]]", TypeError, "integers or slices"),
        ("a[4, 0]", IndexError, "outside"),
        ("a.norm(2)", InputError, "'fro', 1 or inf"),
        ("list(a)", TypeError, "not iterable"),
    ):
        with pytest.raises(error, match=message):
            eval(expression, {"a": a})
