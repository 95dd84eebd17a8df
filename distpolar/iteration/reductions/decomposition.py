"""From a caller's matrix and inner products to the solves of the iteration, and back."""

from dataclasses import dataclass, replace
from functools import partial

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
        signatures = self.sigma, self.column_signature
        others = (self.column_inner_product,) if self.inner_product is None else signatures
        if any(other is not None for other in others):
            raise InputError("give either signatures or an inner product")

    def products(self, a: DistMatrix) -> list[DistMatrix]:
        """Nothing, or M, or M and N, distributed as a."""
        given = (
            (self.inner_product, "the inner product's matrix"),
            (self.column_inner_product, "the column inner product's matrix"),
        )
        found = [second_operand(x, a, name) for x, name in given if x is not None]
        if found:
            require_inner_product_shapes(a, found[0], found[-1] if found[1:] else None)
        return found


def _sesquilinear(
    a: DistMatrix, signs: tuple[Array, ...], products: list[DistMatrix], side: str, solve: Solver
) -> Solution:
    on_side = partial(solve_on_side, side=side, solve=solve)
    if not products:
        return on_side(a, signs[0], signs[1])
    return solve_in_inner_products(a, products[0], products[1] if products[1:] else None, side, on_side)


def reduce_and_solve(a: DistMatrix, setting: Setting, solve: Solver) -> Solution:
    """`solve` finds A = WS for a square or tall A and two signatures. Collective."""
    team, choices = a.grid.everyone, (setting.side, setting.form)
    if team.any(team.broadcast_object(choices) != choices):
        raise InputError("the ranks disagree on the options")
    products, signs = setting.products(a), checked_signs(a, setting.sigma, setting.column_signature)
    dtype = np.result_type(a.dtype, *(product.dtype for product in products))
    if setting.form != "bilinear" or dtype.kind != "c":
        return _sesquilinear(a, signs, products, setting.side, solve)
    products = [real_form(product, of_inner_product=True) for product in products]
    try:
        w, s, report = _sesquilinear(
            real_form(a), tuple(map(real_form_signs, signs)), products, setting.side, solve
        )
    except InputError as error:
        if "Hermitian" not in str(error):
            raise
        raise InputError(
            "the matrices of a bilinear form must be both symmetric or both skew-symmetric"
        ) from None
    assert s is not None
    report = replace(report, shape=a.shape, dtype=str(dtype), block_size=a.block_size)
    return Solution(from_real_form(dense(w)), from_real_form(dense(s)), report)
