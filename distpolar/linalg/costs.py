"""What one rank does in each distributed operation. The parser reads this, so it loads no NumPy.

Sizes are in units of the order n of a square matrix: flops in n³, and panels, summed over the operation, in
n².
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Operation(NamedTuple):
    """`load(i, j)` is proportional to the flops spent on the entry at the relative position (i, j).

    `along_rows` and `along_columns` are the panels that are broadcast along the process rows and down the
    process columns. `to_rows` and `to_columns` are then transposed to the other axis. `solves` are the
    triangular solves with diagonal blocks, in n²b flops for the block size b. `lower` says that updates are
    staircases.
    """

    flops: float
    load: Callable[[Any, Any], Any]
    along_rows: float = 0
    along_columns: float = 0
    to_rows: float = 0
    to_columns: float = 0
    solves: float = 0
    lower: bool = False
    factors_diagonal: bool = False
    look_ahead: bool = True


def _lower(i: Any, j: Any) -> Any:
    return (i > j) + (i == j) / 2


PRODUCT = Operation(2, lambda i, j: 1 + 0 * i * j, along_rows=1, along_columns=1)
_TRIANGULAR_PRODUCT = Operation(1, lambda i, j: 1 - j + 0 * i, along_rows=1, to_columns=0.5)
GRAM = Operation(1, _lower, along_columns=1, to_rows=1, lower=True)
TRIANGULAR_GRAM = Operation(1 / 3, lambda i, j: j * _lower(i, j), along_columns=0.5, to_rows=0.5, lower=True)
FACTORIZATION = Operation(
    1 / 3,
    lambda i, j: j * _lower(i, j),
    along_rows=0.5,
    to_columns=0.5,
    solves=0.5,
    lower=True,
    factors_diagonal=True,
)
SOLVE = Operation(1, lambda i, j: j + 0 * i, along_rows=1, to_columns=0.5, solves=1)
TRIANGULAR_INVERSE = Operation(
    1 / 3, lambda i, j: (j - i).clip(0.01), along_rows=0.5, to_columns=0.5, solves=0.5
)
DEFINITE_INVERSE = Operation(1, _lower, 0.5, 0.5, 0.5, 0.5, solves=2, lower=True, factors_diagonal=True)
LU = Operation(
    2 / 3, lambda i, j: i.clip(max=j), along_rows=0.5, along_columns=0.5, solves=1.5, factors_diagonal=True
)
# Factoring [√c X; I], or forming its Q.
_STACKED_QR = Operation(
    2, lambda i, j: j + 0 * i, along_rows=1, along_columns=1, solves=3, factors_diagonal=True
)
# The number of swaps depends on the matrix. These are for 0.8n swaps, as on the paper's Example 3.
_ROW_SWAPS = Operation(1.6, PRODUCT.load, along_rows=0.8, along_columns=0.8, solves=2.4, look_ahead=False)
_SYMPLECTIC_SWAPS = Operation(0.8, _lower, 0.8, 0.8, to_columns=0.8, solves=2.4, lower=True, look_ahead=False)
_FROM_BASIS = GRAM, FACTORIZATION, SOLVE, TRIANGULAR_INVERSE, _TRIANGULAR_PRODUCT._replace(flops=1.25)

# The ways to evaluate X (I + c X^⋆X)⁻¹.
DIVISION_BY_GRAM = GRAM, FACTORIZATION, SOLVE, SOLVE
LDLIQR2 = *2 * (GRAM, FACTORIZATION, SOLVE, TRIANGULAR_INVERSE), TRIANGULAR_GRAM, _TRIANGULAR_PRODUCT
QR = _STACKED_QR, _STACKED_QR, _TRIANGULAR_PRODUCT
HYPERBOLIC_QR = *2 * (_STACKED_QR._replace(flops=2.5),), _TRIANGULAR_PRODUCT
GRAPH_BASIS, LAGRANGIAN_BASIS = (_ROW_SWAPS, *_FROM_BASIS), (_SYMPLECTIC_SWAPS, *_FROM_BASIS)
