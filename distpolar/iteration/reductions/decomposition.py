"""From a caller's matrix and inner products to the solves of the iteration, and back."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.choices import FORMS, SIDES, require_choice
from distpolar.errors import InputError
from distpolar.iteration.preparation import checked_signs
from distpolar.iteration.reductions.inner_product import solve_in_inner_products
from distpolar.iteration.reductions.sides import Solver, solve_on_side
from distpolar.iteration.solve import Solution
from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.congruence import require_inner_product_shapes
from distpolar.linalg.real_form import from_real_form, real_form, real_form_signs
from distpolar.matrix.arguments import MatrixLike, second_operand
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense


@dataclass(frozen=True)
class Setting:
    """Which decomposition is wanted. See `distpolar.polar` for the meanings. Creating one checks it."""

    sigma: ArrayLike | None = None
    column_signature: ArrayLike | None = None
    inner_product: MatrixLike | None = None
    column_inner_product: MatrixLike | None = None
    side: str = "right"
    form: str = "sesquilinear"

    def __post_init__(self) -> None:
        require_choice("the side", self.side, SIDES)
        require_choice("the form", self.form, FORMS)
        if self.inner_product is None:
            is_mixed = self.column_inner_product is not None
        else:
            is_mixed = self.sigma is not None or self.column_signature is not None
        if is_mixed:
            raise InputError("give either signatures or an inner product")


class _InnerProducts(NamedTuple):
    """The matrices M and N of the inner products. N is None if it equals M."""

    m: DistMatrix
    n: DistMatrix | None


def _inner_products(setting: Setting, a: DistMatrix) -> _InnerProducts | None:
    """The caller's M and N, checked and distributed as a is. None if the setting has signatures."""
    if setting.inner_product is None:
        return None
    m = second_operand(setting.inner_product, a, "the inner product's matrix")
    n = None
    if setting.column_inner_product is not None:
        n = second_operand(setting.column_inner_product, a, "the column inner product's matrix")
    require_inner_product_shapes(a, m, n)
    return _InnerProducts(m, n)


class Forms(NamedTuple):
    """A `Setting` whose signatures and inner products have been checked against a matrix."""

    row_signs: Array
    column_signs: Array
    products: _InnerProducts | None
    side: str
    form: str

    @property
    def product_matrices(self) -> list[DistMatrix]:
        """No matrix, or M, or M and N."""
        if self.products is None:
            return []
        return [matrix for matrix in self.products if matrix is not None]

    def common_dtype(self, a: DistMatrix) -> np.dtype:
        """Return the dtype that holds the entries of a, M and N."""
        return np.result_type(a.dtype, *(matrix.dtype for matrix in self.product_matrices))


def checked_forms(a: DistMatrix, setting: Setting) -> Forms:
    """Check the setting against a, and distribute any inner products as a is. Collective."""
    team = a.grid.everyone
    choices = (setting.side, setting.form)
    if team.any(team.broadcast_object(choices) != choices):
        raise InputError("the ranks disagree on the options")
    products = _inner_products(setting, a)
    row_signs, column_signs = checked_signs(a, setting.sigma, setting.column_signature)
    return Forms(row_signs, column_signs, products, setting.side, setting.form)


def _in_real_form(products: _InnerProducts) -> _InnerProducts:
    m = real_form(products.m, of_inner_product=True)
    if products.n is None:
        return _InnerProducts(m, None)
    return _InnerProducts(m, real_form(products.n, of_inner_product=True))


def _solve_sesquilinear(
    a: DistMatrix,
    row_signs: Array,
    column_signs: Array,
    products: _InnerProducts | None,
    side: str,
    solve: Solver,
) -> Solution:
    """Decompose a with respect to the inner `products` if there are any, and else to the signs."""
    solve_any_shape = partial(solve_on_side, side=side, solve=solve)
    if products is None:
        return solve_any_shape(a, row_signs, column_signs)
    return solve_in_inner_products(a, products.m, products.n, side, solve_any_shape)


def reduce_and_solve(a: DistMatrix, forms: Forms, solve: Solver) -> Solution:
    """Compute the decomposition of a with respect to these `forms`. Collective.

    `solve` finds A = WS for a square or tall A and two signatures.
    """
    row_signs, column_signs, products, side, form = forms
    dtype = forms.common_dtype(a)
    if form != "bilinear" or dtype.kind != "c":
        return _solve_sesquilinear(a, row_signs, column_signs, products, side, solve)

    # A complex bilinear problem is solved as a real one of twice the order.
    if products is not None:
        products = _in_real_form(products)
    row_signs = real_form_signs(row_signs)
    column_signs = real_form_signs(column_signs)
    try:
        w, s, report = _solve_sesquilinear(real_form(a), row_signs, column_signs, products, side, solve)
    except InputError as error:
        if "Hermitian" not in str(error):
            raise
        raise InputError(
            "the matrices of a bilinear form must be both symmetric or both skew-symmetric"
        ) from None
    assert s is not None
    report = replace(report, shape=a.shape, dtype=str(dtype), block_size=a.block_size)
    return Solution(from_real_form(dense(w)), from_real_form(dense(s)), report)
