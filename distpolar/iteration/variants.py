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
    """The variants of the methods that are named after a kind of step."""
    for name, kind in KINDS.items():
        if kind.definite is not None:
            yield Variant(name, Properties.DEFINITE, "definite", (name,))
        if kind.requires is not None:
            steps = (name,) if kind.then is None else (name, kind.then)
            yield Variant(name, kind.requires, "general", steps)


# A method tries one variant of each name, in this order: the first of that name whose requirements hold.
_VARIANTS = (
    # The polar factor of a definite Hermitian matrix is ±I, so no step follows the test of definiteness.
    Variant("auto", Properties.DEFINITE | Properties.STANDARD, "definite", ()),
    Variant("auto", Properties.DEFINITE, "definite", ("newton-suboptimal",)),
    Variant(
        "auto",
        Properties.STANDARD | Properties.SIGN_ONLY | Properties.FULL_RANK,
        "general",
        ("newton-suboptimal", "cholesky"),
    ),
    # The rounding errors of an LU inverse grow with the order, to ten times those of the SVD.
    Variant("auto", Properties.STANDARD, "general", ("qr", "cholesky")),
    # Newton inverts ΣX itself, whereas the Gram product of a ΣDWH step squares the condition number.
    Variant("auto", Properties.PSEUDOSYMMETRIC, "general", ("newton-suboptimal",)),
    Variant("auto", Properties.UNSTRUCTURED, "general", ("newton-suboptimal",)),
    Variant("auto", Properties.UNSTRUCTURED, "stable", ("newton-determinantal",)),
    Variant("auto", Properties.ANY, "general", ("graph", "ldl")),
    Variant("auto", Properties.ANY, "stable", ("graph",)),
    *_variants_of_kinds(),
)

_REQUIREMENTS = {
    Properties.SQUARE: "a square matrix",
    Properties.STANDARD: "the identity signature",
    Properties.PSEUDOSYMMETRIC: "a pseudosymmetric matrix, A = ΣAᴴΣ",
    Properties.DEFINITE: "a pseudosymmetric matrix with a definite ΣA",
}


def variants_of(method: str, properties: Properties) -> dict[str, Variant]:
    """The variants to try in turn, by name. Raises `InputError` if the method does not apply."""
    is_newton = method in KINDS and KINDS[method].is_newton
    if Properties.UNSTRUCTURED in properties and method != "auto" and not is_newton:
        raise InputError(
            f"the method {method} needs {_REQUIREMENTS[Properties.PSEUDOSYMMETRIC]}, for the sign function; "
            "give its signature, or use auto"
        )
    rows = [variant for variant in _VARIANTS if variant.method == method]
    applicable: dict[str, Variant] = {}
    for variant in rows:
        if variant.requires in properties:
            applicable.setdefault(variant.name, variant)
    if applicable:
        return applicable

    alternatives = [variant.requires for variant in rows]
    if is_newton:
        # A definite matrix is square, so that alternative needs no mention beside "square".
        alternatives.remove(Properties.DEFINITE)
    required = " or ".join(_REQUIREMENTS[alternative] for alternative in alternatives)
    raise InputError(f"the method {method} needs {required}; auto applies to any input")


def first_variant(method: str, properties: Properties) -> Variant:
    """The variant with which the method starts on a matrix with these properties."""
    variants = list(variants_of(method, properties).values())
    return variants[0]


def _largest_cholesky_weight(variant: Variant, n: int) -> float:
    """The largest c for which the variant takes a Cholesky step.

    Such a step leaves a residual of about √c ε. For `auto`, that may reach the √n ε of any method.
    """
    if variant.method == "auto":
        return max(LARGEST_CHOLESKY_WEIGHT, n)
    return LARGEST_CHOLESKY_WEIGHT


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
    first = variant.steps[0]
    last = variant.steps[-1]
    if first == last:
        return first
    function = halley(lower_bound)
    if first == "qr":
        takes_over = function.largest_c <= _largest_cholesky_weight(variant, n)
    elif first == "graph":
        takes_over = function.largest_c * two_norm() ** 2 <= _LARGEST_LDL_GROWTH
    else:
        # Per flop, Newton narrows the bounds fastest, but a last Halley step gives better orthogonality.
        takes_over = bound_has_converged(function.next_bound, eps)
    return last if takes_over else first


# The `structure` entry of a report on one matrix for which ΣA is definite.
DEFINITE_STRUCTURE = "definite"


def block_structure(block_kind: str) -> str:
    """The `structure` entry of a report on blocks A and B whose `dtype.kind` is `block_kind`."""
    return "complex blocks" if block_kind == "c" else "real blocks"


def structure_of(variant: Variant, properties: Properties, block_kind: str | None) -> str:
    """The `structure` entry of a report. `block_kind` is the `dtype.kind` of blocks A and B, or None."""
    if variant.definite:
        return block_structure(block_kind) if block_kind else DEFINITE_STRUCTURE
    return "pseudosymmetric" if Properties.PSEUDOSYMMETRIC in properties else "general"
