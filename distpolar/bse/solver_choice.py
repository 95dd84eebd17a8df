"""Which route leads to the excitations, for the solver and for --dry-run. This module loads no NumPy."""

SOLVERS = ("auto", "sign", "cholesky", "davidson")

# Davidson's method and its certificate are faster than a dense solve from this order on, and up to this
# fraction of the excitations.
_SMALLEST_DAVIDSON_ORDER, _LARGEST_DAVIDSON_FRACTION = 1000, 0.02


def solvers_to_try(
    solver: str, n: int, count: int, needs_sign: bool, direct: bool, uncoupled: bool = False
) -> list[str]:
    """The routes in the order in which they are tried, for the lowest `count` excitations of n.

    `direct` says that the Cholesky route beats the sign function: for real blocks, and for complex ones with
    ELPA's skew-symmetric solver. If B is zero, "hermitian" solves for A itself.
    """
    if solver != "auto":
        return [solver]
    if needs_sign:
        return ["sign"]
    few = n >= _SMALLEST_DAVIDSON_ORDER and count <= _LARGEST_DAVIDSON_FRACTION * n
    return ["davidson"] * few + (["hermitian"] if uncoupled else ["cholesky"] * direct + ["sign"])


def widest_ratio(eps: float) -> float:
    """The largest ‖H‖₂ / ω at which `auto` squares the energies.

    Squaring multiplies their errors by this ratio. It may cost two digits, but must leave two thirds of them.
    """
    return min(100.0, eps ** (-1 / 6))
