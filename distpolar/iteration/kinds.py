"""The table of the kinds of step: the matrices that each applies to, how it is evaluated, and its costs.

Each kind is also a method. The parser takes their names from `choices.METHODS`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from distpolar.iteration.options import Options
from distpolar.iteration.problem import Properties
from distpolar.iteration.steps.graph import GraphTerm
from distpolar.iteration.steps.hyperbolic import hyperbolic_term
from distpolar.iteration.steps.lagrangian import LagrangianTerm
from distpolar.iteration.steps.ldl import ldl_term, ldliqr2_term
from distpolar.iteration.steps.lu import lu_term
from distpolar.iteration.steps.qr import signed_qr_term
from distpolar.kernels.arrays import Array
from distpolar.linalg import costs
from distpolar.linalg.costs import DEFINITE_INVERSE, GRAM, LU, SOLVE, TRIANGULAR_INVERSE
from distpolar.matrix.distmatrix import DistMatrix

# A function of (x, row_signs, column_signs, c) that returns the Halley term X (I + c X^⋆X)⁻¹.
Term = Callable[[DistMatrix, Array, Array, float], DistMatrix]

# The elementwise work that each term adds to a Cholesky step with several, in copies of the local array.
_PASSES_PER_TERM = 4


class StepModel(NamedTuple):
    """The costs of one step.

    `passes` is the elementwise work, and `copies` the peak memory, both in copies of the local array.
    """

    operations: tuple[costs.Operation, ...]
    passes: float
    copies: float


class StepKind(NamedTuple):
    """A kind of step, and the method that takes such steps."""

    # What the "general" variant of the method requires of a matrix. None if the method has no such variant.
    requires: Properties | None
    # The costs on any matrix.
    general: StepModel
    # Makes the Halley term for one solve, which may keep what it has learnt for the next step. Newton,
    # Cholesky and Zolotarev steps have none, since the schemes take those themselves.
    make_term: Callable[[Options], Term] | None = None
    # The costs on a definite matrix. With these, the method has a "definite" variant.
    definite: StepModel | None = None
    # The costs on a pseudosymmetric matrix, if they differ from the general ones.
    pseudosymmetric: StepModel | None = None
    # The name of a cheaper kind, which takes over once it is accurate.
    then: str | None = None
    is_newton: bool = False
    # Whether the step rounds I + c X^⋆X as a whole.
    forms_gram: bool = False

    @property
    def order(self) -> int:
        """The order of convergence."""
        return 2 if self.is_newton else 3


_NEWTON = StepKind(
    requires=Properties.SQUARE,
    general=StepModel((LU, TRIANGULAR_INVERSE, SOLVE), passes=30, copies=6),
    definite=StepModel((DEFINITE_INVERSE,), passes=6, copies=4),
    pseudosymmetric=StepModel((costs.INDEFINITE_INVERSE,), passes=12, copies=6),
    is_newton=True,
)

KINDS = {
    "lu": StepKind(
        requires=Properties.ANY,
        general=StepModel((GRAM, LU, SOLVE, SOLVE), passes=40, copies=5),
        make_term=lambda options: partial(lu_term, pivoting=options.pivoting),
        forms_gram=True,
    ),
    "ldl": StepKind(
        requires=Properties.ANY,
        general=StepModel(costs.DIVISION_BY_LDL, passes=40, copies=5),
        make_term=lambda options: ldl_term,
        forms_gram=True,
    ),
    "ldliqr2": StepKind(
        requires=Properties.ANY,
        general=StepModel(costs.LDLIQR2, passes=60, copies=6),
        make_term=lambda options: ldliqr2_term,
    ),
    "hyperbolic-qr": StepKind(
        requires=Properties.ANY,
        general=StepModel(costs.HYPERBOLIC_QR, passes=60, copies=7),
        make_term=lambda options: hyperbolic_term,
    ),
    "graph": StepKind(
        requires=Properties.ANY,
        general=StepModel(costs.GRAPH_BASIS, passes=140, copies=7),
        make_term=lambda options: GraphTerm(options.tau, options.pivoting),
    ),
    "lagrangian": StepKind(
        requires=Properties.PSEUDOSYMMETRIC,
        general=StepModel(costs.LAGRANGIAN_BASIS, passes=140, copies=8),
        make_term=lambda options: LagrangianTerm(options.tau, options.pivoting),
    ),
    "qr": StepKind(
        requires=Properties.STANDARD,
        general=StepModel(costs.QR, passes=12, copies=7),
        make_term=lambda options: signed_qr_term,
        then="cholesky",
    ),
    "cholesky": StepKind(
        requires=None,
        general=StepModel(costs.DIVISION_BY_GRAM, passes=8, copies=6),
        definite=StepModel(2 * (DEFINITE_INVERSE,), passes=10, copies=4),
    ),
    "newton-determinantal": _NEWTON,
    "newton-suboptimal": _NEWTON,
    "zolotarev": StepKind(
        requires=Properties.STANDARD,
        general=StepModel(5 * costs.QR, passes=60, copies=8),
        definite=StepModel(8 * (DEFINITE_INVERSE,), passes=50, copies=12),
    ),
}


def step_model(name: str, definite: bool, pseudosymmetric: bool, terms: int = 1) -> StepModel:
    """The costs of one step of the kind `name`.

    `definite` says that the step is on the definite variant. A Cholesky step may have several `terms`.
    """
    kind = KINDS[name]
    if terms > 1:
        inverses = terms * (DEFINITE_INVERSE,)
        passes = kind.general.passes + _PASSES_PER_TERM * terms
        return StepModel((GRAM, *inverses, costs.PRODUCT), passes, kind.general.copies)
    if definite and kind.definite is not None:
        return kind.definite
    if pseudosymmetric and kind.pseudosymmetric is not None:
        return kind.pseudosymmetric
    return kind.general
