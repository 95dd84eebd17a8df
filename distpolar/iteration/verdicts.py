"""Which failures rounding errors may have caused, so that a higher precision could give a result.

That is presumed of every `NoResultError`, and of no other error. The code that raises an exception to this
rule marks it.
"""

from typing import TypeVar

from distpolar.errors import DistpolarError, NoResultError

AnyError = TypeVar("AnyError", bound=DistpolarError)

_MARK = "_may_be_due_to_rounding"


def marked(error: AnyError, *, may_be_due_to_rounding: bool) -> AnyError:
    """Note in the error whether rounding may have caused it, and return it."""
    setattr(error, _MARK, may_be_due_to_rounding)
    return error


def may_be_due_to_rounding(error: DistpolarError) -> bool:
    """Tell whether a solve in a higher precision could avoid this error."""
    return getattr(error, _MARK, isinstance(error, NoResultError))
