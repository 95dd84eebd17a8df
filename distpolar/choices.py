"""The words that an option may be given. The parser imports this module, so it loads neither NumPy nor MPI.

The methods of the iteration follow from its kinds of step, and are in `iteration.options`.
"""

from distpolar.errors import InputError

VERIFICATIONS = ("probe", "full", "none")
PIVOTINGS = ("tournament", "partial")
SIDES = ("right", "left")
FORMS = ("sesquilinear", "bilinear")
TRIANGLES = ("lower", "upper")
SOLVERS = ("auto", "sign", "cholesky", "lobpcg", "davidson")
EIGENSOLVERS = ("auto", "builtin", "scalapack", "elpa")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise `InputError` unless the option `name` has one of its `choices` as its value."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
