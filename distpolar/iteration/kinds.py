"""The table of the kinds of step. Each is also a method. The parser reads it, so it loads no NumPy."""

from enum import Flag, auto
from typing import NamedTuple

from distpolar.linalg import costs
from distpolar.linalg.costs import DEFINITE_INVERSE, FACTORIZATION, GRAM, LU, SOLVE, TRIANGULAR_INVERSE


class Properties(Flag):
    """What a matrix A with its signatures is known, or assumed, to be."""

    ANY = 0
    SQUARE = auto()
    FULL_RANK = auto()
    # Both signatures are the identity, or both are its negative: the standard polar decomposition.
    STANDARD = auto()
    # A = ΣAᴴΣ.
    PSEUDOSYMMETRIC = auto()
    # ΣA is Hermitian and definite.
    DEFINITE = auto()
    # Only the sign function is wanted.
    SIGN_ONLY = auto()
    # That of a matrix that is not pseudosymmetric. Only Newton's steps apply, since they need no adjoint.
    UNSTRUCTURED = auto()


class StepModel(NamedTuple):
    """`passes` is the elementwise work, and `copies` the peak memory, both in copies of the local array."""

    operations: tuple[costs.Operation, ...]
    passes: float
    copies: float


class StepKind(NamedTuple):
    """As a method, it takes a matrix with the properties `requires`, and a definite one if it has `definite`.

    `general`, `definite` and `pseudosymmetric` are its costs on such matrices. `term` names the function or
    class in `steps/` that evaluates X (I + c X^⋆X)⁻¹, and `settings` the fields of `Options` that this takes.
    The kind `then` takes over once it is accurate. A step that `forms_gram` rounds I + c X^⋆X as a whole.
    """

    requires: Properties | None
    general: StepModel
    term: str | None = None
    settings: tuple[str, ...] = ()
    definite: StepModel | None = None
    pseudosymmetric: StepModel | None = None
    then: str | None = None
    is_newton: bool = False
    forms_gram: bool = False

    @property
    def order(self) -> int:
        """Of convergence."""
        return 2 if self.is_newton else 3


_P, _PIVOTED = Properties, ("tau", "pivoting")
_NEWTON = StepKind(
    _P.SQUARE,
    StepModel((LU, TRIANGULAR_INVERSE, SOLVE), 30, 6),
    definite=StepModel((DEFINITE_INVERSE,), 6, 4),
    pseudosymmetric=StepModel((FACTORIZATION, TRIANGULAR_INVERSE, costs.TRIANGULAR_GRAM), 45, 6),
    is_newton=True,
)
KINDS = {
    "lu": StepKind(
        _P.ANY, StepModel((GRAM, LU, SOLVE, SOLVE), 40, 5), "lu.lu_term", ("pivoting",), forms_gram=True
    ),
    "ldl": StepKind(_P.ANY, StepModel(costs.DIVISION_BY_GRAM, 40, 5), "ldl.ldl_term", forms_gram=True),
    "ldliqr2": StepKind(_P.ANY, StepModel(costs.LDLIQR2, 60, 6), "ldl.ldliqr2_term"),
    "hyperbolic-qr": StepKind(_P.ANY, StepModel(costs.HYPERBOLIC_QR, 60, 7), "hyperbolic.hyperbolic_term"),
    "graph": StepKind(_P.ANY, StepModel(costs.GRAPH_BASIS, 140, 7), "graph.GraphTerm", _PIVOTED),
    "lagrangian": StepKind(
        _P.PSEUDOSYMMETRIC, StepModel(costs.LAGRANGIAN_BASIS, 140, 8), "lagrangian.LagrangianTerm", _PIVOTED
    ),
    "qr": StepKind(_P.STANDARD, StepModel(costs.QR, 12, 7), "qr.signed_qr_term", then="cholesky"),
    "cholesky": StepKind(
        None, StepModel(costs.DIVISION_BY_GRAM, 8, 6), definite=StepModel(2 * (DEFINITE_INVERSE,), 10, 4)
    ),
    "newton-determinantal": _NEWTON,
    "newton-suboptimal": _NEWTON,
    "zolotarev": StepKind(
        _P.STANDARD, StepModel(5 * costs.QR, 60, 8), definite=StepModel(8 * (DEFINITE_INVERSE,), 50, 12)
    ),
}


def step_model(name: str, definite: bool, pseudosymmetric: bool, terms: int = 1) -> StepModel:
    """`definite` says that the step is on the definite variant. A Cholesky step may have several `terms`."""
    kind = KINDS[name]
    if terms > 1:
        operations = GRAM, *terms * (DEFINITE_INVERSE,), costs.PRODUCT
        return kind.general._replace(operations=operations, passes=8 + 4 * terms)
    if definite and kind.definite:
        return kind.definite
    return kind.pseudosymmetric if pseudosymmetric and kind.pseudosymmetric else kind.general
