"""The distributed operations that each kind of step consists of, and what one rank does in each.

Sizes are in units of the order n of a square matrix: flops in n³, and panels, summed over the operation, in
n².
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array


class Operation(NamedTuple):
    """`load(i, j)` is proportional to the flops spent on the entry at the relative position (i, j).

    `along_rows` and `along_columns` are the panels that are broadcast along the process rows and down the
    process columns. `to_rows` and `to_columns` are then transposed to the other axis. `solves` are the
    triangular solves with diagonal blocks, in n²b flops for the block size b. `lower` says that updates are
    staircases.
    """

    flops: float
    load: Callable[[Array, Array], Array]
    along_rows: float = 0
    along_columns: float = 0
    to_rows: float = 0
    to_columns: float = 0
    solves: float = 0
    lower: bool = False
    factors_diagonal: bool = False
    look_ahead: bool = True


def _lower(i: Array, j: Array) -> Array:
    return (1 + np.sign(i - j)) / 2


PRODUCT = Operation(2, lambda i, j: 1 + 0 * i * j, along_rows=1, along_columns=1)
_TRIANGULAR_PRODUCT = Operation(1, lambda i, j: 1 - j + 0 * i, along_rows=1, to_columns=0.5)
_GRAM = Operation(1, _lower, along_columns=1, to_rows=1, lower=True)
_TRIANGULAR_GRAM = Operation(1 / 3, lambda i, j: j * _lower(i, j), along_columns=0.5, to_rows=0.5, lower=True)
FACTORIZATION = Operation(
    1 / 3,
    lambda i, j: j * _lower(i, j),
    along_rows=0.5,
    to_columns=0.5,
    solves=0.5,
    lower=True,
    factors_diagonal=True,
)
_SOLVE = Operation(1, lambda i, j: j + 0 * i, along_rows=1, to_columns=0.5, solves=1)
_TRIANGULAR_INVERSE = Operation(
    1 / 3, lambda i, j: np.maximum(j - i, 0.01), along_rows=0.5, to_columns=0.5, solves=0.5
)
_DEFINITE_INVERSE = Operation(1, _lower, 0.5, 0.5, 0.5, 0.5, solves=2, lower=True, factors_diagonal=True)
_LU = Operation(2 / 3, np.minimum, along_rows=0.5, along_columns=0.5, solves=1.5, factors_diagonal=True)
# Factoring [√c X; I], or forming its Q.
_STACKED_QR = Operation(
    2, lambda i, j: j + 0 * i, along_rows=1, along_columns=1, solves=3, factors_diagonal=True
)
# The number of swaps depends on the matrix. These are for 0.8n swaps, as on the paper's Example 3.
_ROW_SWAPS = Operation(1.6, PRODUCT.load, along_rows=0.8, along_columns=0.8, solves=2.4, look_ahead=False)
_SYMPLECTIC_SWAPS = Operation(0.8, _lower, 0.8, 0.8, to_columns=0.8, solves=2.4, lower=True, look_ahead=False)
_TERM_FROM_BASIS = (
    _GRAM,
    FACTORIZATION,
    _SOLVE,
    _TRIANGULAR_INVERSE,
    _TRIANGULAR_PRODUCT._replace(flops=1.25),
)


class StepModel(NamedTuple):
    """`passes` is the elementwise work, permuting and transposing, in copies of the local array."""

    operations: tuple[Operation, ...]
    passes: float


_DEFINITE_STEPS = {
    "newton": StepModel((_DEFINITE_INVERSE,), 6),
    "cholesky": StepModel(2 * (_DEFINITE_INVERSE,), 10),
    "zolotarev": StepModel(8 * (_DEFINITE_INVERSE,), 50),
}
_STEPS = {
    "newton": StepModel((_LU, _TRIANGULAR_INVERSE, _SOLVE), 30),
    "pseudosymmetric newton": StepModel((FACTORIZATION, _TRIANGULAR_INVERSE, _TRIANGULAR_GRAM), 45),
    "cholesky": StepModel((_GRAM, FACTORIZATION, _SOLVE, _SOLVE), 8),
    "lu": StepModel((_GRAM, _LU, _SOLVE, _SOLVE), 40),
    "ldl": StepModel((_GRAM, FACTORIZATION, _SOLVE, _SOLVE), 40),
    "ldliqr2": StepModel(
        (*2 * (_GRAM, FACTORIZATION, _SOLVE, _TRIANGULAR_INVERSE), _TRIANGULAR_GRAM, _TRIANGULAR_PRODUCT), 60
    ),
    "hyperbolic-qr": StepModel((*2 * (_STACKED_QR._replace(flops=2.5),), _TRIANGULAR_PRODUCT), 60),
    "graph": StepModel((_ROW_SWAPS, *_TERM_FROM_BASIS), 140),
    "lagrangian": StepModel((_SYMPLECTIC_SWAPS, *_TERM_FROM_BASIS), 140),
    "qr": StepModel((_STACKED_QR, _STACKED_QR, _TRIANGULAR_PRODUCT), 12),
    "zolotarev": StepModel(5 * (_STACKED_QR, _STACKED_QR, _TRIANGULAR_PRODUCT), 60),
}


def step_model(kind: str, definite: bool, pseudosymmetric: bool, terms: int = 1) -> StepModel:
    """`definite` says that the step is on the definite route. A Cholesky step may have several `terms`."""
    if terms > 1:
        return StepModel((_GRAM, *terms * (_DEFINITE_INVERSE,), PRODUCT), 8 + 4 * terms)
    kind = "newton" if kind.startswith("newton") else kind
    if definite:
        return _DEFINITE_STEPS[kind]
    return _STEPS["pseudosymmetric newton" if kind == "newton" and pseudosymmetric else kind]
