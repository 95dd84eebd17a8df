"""Which iteration a method runs on which kind of matrix. The solver and --dry-run both read this table.

A variant is one row of the table: a method, the properties that it requires of the matrix, and the kinds of
step that it then takes. If a variant fails, the solver may try the next one that applies.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.iteration.kinds import KINDS
from distpolar.iteration.problem import Properties
from distpolar.iteration.steps.cholesky import LARGEST_CHOLESKY_WEIGHT
from distpolar.iteration.weights import Rational, bound_has_converged, cheapest_step, halley

# While c‖X‖₂² stays below this, one LDLᴴ factorization of Σ + cXᴴΣX is as accurate as a graph basis.
_LARGEST_LDL_GROWTH = 100.0


class Variant(NamedTuple):
    """One way in which `method` may solve a matrix that has the properties `requires`.

    `name` is stored in checkpoints. "definite" iterates on ΣX without pivoting, "general" iterates on X, and
    "stable" is the second attempt of `auto`. `choose_step` picks each step's kind from `steps`.
    """

    method: str
    requires: Properties
    name: str
    steps: tuple[str, ...]

    @property
    def definite(self) -> bool:
        return self.name == "definite"


def _variants_of_kinds() -> Iterator[Variant]:
    for name, kind in KINDS.items():
        if kind.definite:
            yield Variant(name, Properties.DEFINITE, "definite", (name,))
        if kind.requires is not None:
            yield Variant(name, kind.requires, "general", (name, kind.then) if kind.then else (name,))


_P = Properties

# A method tries one variant of each name, in this order: the first of that name whose requirements hold.
_VARIANTS = (
    # The polar factor of a definite Hermitian matrix is ±I, so no step follows the test of definiteness.
    Variant("auto", _P.DEFINITE | _P.STANDARD, "definite", ()),
    Variant("auto", _P.DEFINITE, "definite", ("newton-suboptimal",)),
    Variant("auto", _P.STANDARD | _P.SIGN_ONLY | _P.FULL_RANK, "general", ("newton-suboptimal", "cholesky")),
    # The rounding errors of an LU inverse grow with the order, to ten times those of the SVD.
    Variant("auto", _P.STANDARD, "general", ("qr", "cholesky")),
    # Newton inverts ΣX itself, whereas the Gram product of a ΣDWH step squares the condition number.
    Variant("auto", _P.PSEUDOSYMMETRIC, "general", ("newton-suboptimal",)),
    Variant("auto", _P.UNSTRUCTURED, "general", ("newton-suboptimal",)),
    Variant("auto", _P.UNSTRUCTURED, "stable", ("newton-determinantal",)),
    Variant("auto", _P.ANY, "general", ("graph", "ldl")),
    Variant("auto", _P.ANY, "stable", ("graph",)),
    *_variants_of_kinds(),
)

_REQUIREMENTS = {
    _P.SQUARE: "a square matrix",
    _P.STANDARD: "the identity signature",
    _P.PSEUDOSYMMETRIC: "a pseudosymmetric matrix, A = ΣAᴴΣ",
    _P.DEFINITE: "a pseudosymmetric matrix with a definite ΣA",
}


def variants_of(method: str, properties: Properties) -> dict[str, Variant]:
    """The variants to try in turn, by name. Raises `InputError` if the method does not apply."""
    is_newton = method in KINDS and KINDS[method].is_newton
    if _P.UNSTRUCTURED in properties and method != "auto" and not is_newton:
        raise InputError(
            f"the method {method} needs {_REQUIREMENTS[_P.PSEUDOSYMMETRIC]}, for the sign function; give its "
            "signature, or use auto"
        )
    known = [variant for variant in _VARIANTS if variant.method == method]
    found: dict[str, Variant] = {}
    for variant in known:
        if variant.requires in properties:
            found.setdefault(variant.name, variant)
    if not found:
        # A definite matrix is square, so that alternative needs no mention beside "square".
        wanted = [known[-1].requires] if is_newton else [variant.requires for variant in known]
        required = " or ".join(_REQUIREMENTS[requirement] for requirement in wanted)
        raise InputError(f"the method {method} needs {required}; auto applies to any input")
    return found


def first_variant(method: str, properties: Properties) -> Variant:
    return next(iter(variants_of(method, properties).values()))


def _largest_cholesky_weight(variant: Variant, n: int) -> float:
    """A Cholesky step leaves a residual of about √c ε. For `auto`, that may reach the √n ε of any method."""
    return max(LARGEST_CHOLESKY_WEIGHT, n if variant.method == "auto" else 0)


def step_function(variant: Variant, kind: str, lower_bound: float, eps: float, n: int) -> Rational:
    """The function that a ΣDWH step applies. The Cholesky steps of `auto` may have several terms."""
    if variant.method == "auto" and variant.steps == ("qr", "cholesky") and kind == "cholesky":
        return cheapest_step(lower_bound, eps, _largest_cholesky_weight(variant, n))
    return halley(lower_bound)


def choose_step(
    variant: Variant, lower_bound: float, eps: float, n: int, two_norm: Callable[[], float]
) -> str:
    """The kind of the next step. Of two kinds, the second takes over once it is accurate enough.

    `two_norm` estimates ‖X‖₂, and is called only if the choice depends on it.
    """
    first, last = variant.steps[0], variant.steps[-1]
    if first == last:
        return first
    step = halley(lower_bound)
    c = step.terms[0][1]
    if first == "qr":
        switch = c <= _largest_cholesky_weight(variant, n)
    elif first == "graph":
        switch = c * two_norm() ** 2 <= _LARGEST_LDL_GROWTH
    else:
        # Per flop, Newton narrows the bounds fastest, but a last Halley step gives better orthogonality.
        switch = bound_has_converged(step.next_bound, eps)
    return last if switch else first


def block_structure(block_kind: str) -> str:
    return "complex blocks" if block_kind == "c" else "real blocks"


def structure_of(variant: Variant, properties: Properties, block_kind: str | None) -> str:
    """The `structure` entry of a report. `block_kind` is the `dtype.kind` of blocks A and B, or None."""
    if variant.definite:
        return block_structure(block_kind) if block_kind else "definite"
    return "pseudosymmetric" if _P.PSEUDOSYMMETRIC in properties else "general"
