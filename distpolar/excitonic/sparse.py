"""SciPy's sparse matrices and linear operators as an `Operator`."""

import sys
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.operator import Operator
from distpolar.kernels.arrays import Array, conjugate, floating_dtype
from distpolar.matrix.distmatrix import DistMatrix

# The diagonal of a linear operator is estimated from this many vectors of random signs.
_DIAGONAL_PROBES = 16
_SEED = 11


def _loaded(module: str) -> Any:
    """Return one of SciPy's modules if it has been imported. If not, no block can be of its types."""
    return sys.modules.get(module)


def is_sparse(block: object) -> bool:
    module = _loaded("scipy.sparse")
    return module is not None and bool(module.issparse(block))


def is_linear_operator(block: object) -> bool:
    module = _loaded("scipy.sparse.linalg")
    return module is not None and isinstance(block, module.LinearOperator)


def _estimated_diagonal(a: Any) -> Array:
    """Estimate the diagonal as the mean of g ⊙ Ag. Its error is the norm of the rest of a row, over 4."""
    n = a.shape[0]
    if n <= _DIAGONAL_PROBES:
        return np.asarray(a @ np.eye(n)).diagonal().real
    signs = np.random.default_rng(_SEED).choice([-1.0, 1.0], (n, _DIAGONAL_PROBES))
    return (signs * np.asarray(a @ signs).real).mean(axis=1)


def _as_factor(block: Any) -> Any:
    """Return a block in a form that multiplies arrays quickly."""
    if isinstance(block, DistMatrix):
        raise InputError(
            "a DistMatrix cannot stand beside a sparse block or a linear operator; use bse.Operator"
        )
    if is_sparse(block):
        return block if block.format in ("csr", "csc", "bsr", "dia") else block.tocsr()
    return block if is_linear_operator(block) else np.asarray(block)


def operator_of(a: Any, b: Any) -> Operator:
    """Return the operator of blocks of which at least one is sparse or a linear operator. b may be None."""
    blocks = [_as_factor(block) for block in (a, b) if block is not None]
    a = blocks[0]
    if len(a.shape) != 2 or any(block.shape != (a.shape[0], a.shape[0]) for block in blocks):
        shapes = " and ".join(" × ".join(map(str, block.shape)) for block in blocks)
        raise InputError(f"blocks A and B must be square and of one order, but they are {shapes}")
    dtype = np.result_type(*(floating_dtype(block.dtype) for block in blocks))
    diagonal = a.diagonal().real if hasattr(a, "diagonal") else _estimated_diagonal(a)
    if b is None:
        return Operator(lambda x: a @ x, diagonal, coupled=False, dtype=dtype)
    b = blocks[1]

    def multiply(x: Array, y: Array) -> tuple[Array, Array]:
        # conj(B) x + conj(A) y = conj(A conj y + B conj x)
        return a @ x + b @ y, conjugate(a @ conjugate(y) + b @ conjugate(x))

    return Operator(multiply, diagonal, dtype=dtype)
