"""The flops and the communication of each distributed operation.

Sizes are in units of the order n of a square matrix: flops in n³, and panels, summed over the operation, in
n². The command's argument parser imports this module, so it loads no NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Operation(NamedTuple):
    """The costs of one operation, and how they are spread over the matrix.

    `load(i, j)` is proportional to the flops spent on the entry at the relative position (i, j).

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


# The loads take arrays of row and column positions between 0 and 1, both of the shape of the result.


def _even(i: Any, j: Any) -> Any:
    # The term that is zero makes the result an array.
    return 1 + 0 * i


def _rising_by_column(i: Any, j: Any) -> Any:
    return j


def _falling_by_column(i: Any, j: Any) -> Any:
    return 1 - j


def _lower_triangle(i: Any, j: Any) -> Any:
    below_diagonal = (i > j).astype(float)
    on_diagonal = (i == j).astype(float)
    return below_diagonal + on_diagonal / 2


def _rising_in_lower_triangle(i: Any, j: Any) -> Any:
    return j * _lower_triangle(i, j)


def _distance_above_diagonal(i: Any, j: Any) -> Any:
    # The floor keeps the total positive for a matrix of one block.
    floor = 0.01
    return (j - i).clip(min=floor)


def _smaller_index(i: Any, j: Any) -> Any:
    return i.clip(max=j)


PRODUCT = Operation(flops=2, load=_even, along_rows=1, along_columns=1)
_TRIANGULAR_PRODUCT = Operation(flops=1, load=_falling_by_column, along_rows=1, to_columns=0.5)
GRAM = Operation(flops=1, load=_lower_triangle, along_columns=1, to_rows=1, lower=True)
TRIANGULAR_GRAM = Operation(
    flops=1 / 3, load=_rising_in_lower_triangle, along_columns=0.5, to_rows=0.5, lower=True
)
FACTORIZATION = Operation(
    flops=1 / 3,
    load=_rising_in_lower_triangle,
    along_rows=0.5,
    to_columns=0.5,
    solves=0.5,
    lower=True,
    factors_diagonal=True,
)
SOLVE = Operation(flops=1, load=_rising_by_column, along_rows=1, to_columns=0.5, solves=1)
TRIANGULAR_INVERSE = Operation(
    flops=1 / 3, load=_distance_above_diagonal, along_rows=0.5, to_columns=0.5, solves=0.5
)
DEFINITE_INVERSE = Operation(
    flops=1,
    load=_lower_triangle,
    along_rows=0.5,
    along_columns=0.5,
    to_rows=0.5,
    to_columns=0.5,
    solves=2,
    lower=True,
    factors_diagonal=True,
)
INDEFINITE_INVERSE = Operation(
    flops=1, load=_lower_triangle, along_rows=1, to_columns=1, solves=1, lower=True, factors_diagonal=True
)
LU = Operation(
    flops=2 / 3, load=_smaller_index, along_rows=0.5, along_columns=0.5, solves=1.5, factors_diagonal=True
)
# Factoring [√c X; I], or forming its Q.
_STACKED_QR = Operation(
    flops=2, load=_rising_by_column, along_rows=1, along_columns=1, solves=3, factors_diagonal=True
)
_STACKED_HYPERBOLIC_QR = _STACKED_QR._replace(flops=2.5)
# The number of swaps depends on the matrix. These are for 0.8n swaps, as on the paper's Example 3.
_ROW_SWAPS = Operation(flops=1.6, load=_even, along_rows=0.8, along_columns=0.8, solves=2.4, look_ahead=False)
_SYMPLECTIC_SWAPS = Operation(
    flops=0.8,
    load=_lower_triangle,
    along_rows=0.8,
    along_columns=0.8,
    to_columns=0.8,
    solves=2.4,
    lower=True,
    look_ahead=False,
)
# The last product of a graph step, in which only some rows of the factors are those of a triangle.
_PARTLY_TRIANGULAR_PRODUCT = _TRIANGULAR_PRODUCT._replace(flops=1.25)
# A division within the loop of LDLᴴ uses the transposed panels of the factorization.
_FUSED_SOLVE = SOLVE._replace(to_columns=0)
_FUSED_INVERSE = TRIANGULAR_INVERSE._replace(to_columns=0)
_LDLIQR_PASS = (GRAM, FACTORIZATION, _FUSED_SOLVE, _FUSED_INVERSE)

# The ways to evaluate X (I + c X^⋆X)⁻¹.
DIVISION_BY_GRAM = (GRAM, FACTORIZATION, SOLVE, SOLVE)
DIVISION_BY_LDL = (GRAM, FACTORIZATION, _FUSED_SOLVE, SOLVE)
LDLIQR2 = (*_LDLIQR_PASS, *_LDLIQR_PASS, TRIANGULAR_GRAM, _TRIANGULAR_PRODUCT)
QR = (_STACKED_QR, _STACKED_QR, _TRIANGULAR_PRODUCT)
HYPERBOLIC_QR = (_STACKED_HYPERBOLIC_QR, _STACKED_HYPERBOLIC_QR, _TRIANGULAR_PRODUCT)
GRAPH_BASIS = (_ROW_SWAPS, *_LDLIQR_PASS, _PARTLY_TRIANGULAR_PRODUCT)
LAGRANGIAN_BASIS = (_SYMPLECTIC_SWAPS, *_LDLIQR_PASS, _PARTLY_TRIANGULAR_PRODUCT)
