"""The words that an option may be given. The parser imports them, so this loads neither NumPy nor MPI."""

from distpolar.errors import InputError

# After "auto", these are the keys of `iteration.kinds.KINDS`, which holds functions and so needs NumPy.
METHODS = (
    "auto",
    "lu",
    "ldl",
    "ldliqr2",
    "hyperbolic-qr",
    "graph",
    "lagrangian",
    "qr",
    "cholesky",
    "newton-determinantal",
    "newton-suboptimal",
    "zolotarev",
)
VERIFICATIONS = ("probe", "full", "none")
PIVOTINGS = ("tournament", "partial")
SIDES = ("right", "left")
FORMS = ("sesquilinear", "bilinear")
TRIANGLES = ("lower", "upper")
SOLVERS = ("auto", "sign", "cholesky", "lobpcg", "davidson", "window")
# Those of `eig`, which computes all pairs.
DENSE_SOLVERS = SOLVERS[:3]
# Both of these solvers are LOBPCG.
ITERATIVE = ("lobpcg", "davidson")
EIGENSOLVERS = ("auto", "builtin", "scalapack", "elpa")
ELPA_STAGES = (1, 2)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise `InputError` unless the option `name` has one of its `choices` as its value."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
