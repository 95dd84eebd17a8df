"""Which inputs of the public functions are solved by their products alone."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from distpolar.errors import DistpolarError, InputError
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.operator import Operator
from distpolar.excitonic.operator_calls import calling
from distpolar.excitonic.operator_pencil import OperatorPencil
from distpolar.excitonic.sparse import is_linear_operator, is_sparse, operator_of
from distpolar.monitor import Monitor
from distpolar.runtime.memory import memory_budget
from distpolar.runtime.team import Team

_log = logging.getLogger("distpolar")

Result = TypeVar("Result")

# A dense solve holds about this many matrices of the order of a block.
_DENSE_BLOCKS = 16


def line_monitor(progress: Callable[[Any], object] | None) -> Monitor:
    """Return the monitor that gives each line of progress to the log, and to a caller's function."""

    def show(line: str) -> None:
        _log.info("%s", line)
        if progress is not None:
            progress(line)

    return Monitor(show=show)


@contextmanager
def pencil_of(operator: Operator, monitor: Monitor) -> Iterator[OperatorPencil]:
    """Yield the pencil of an operator that has passed its tests. Collective."""
    with calling(operator) as calls:
        monitor.show("testing the operator")
        yield OperatorPencil(calls, operator.dtype, monitor.show)


def _dense_solve_fits(operator: Operator) -> bool:
    needed = _DENSE_BLOCKS * len(operator.diagonal) ** 2 * np.dtype(operator.dtype).itemsize
    return bool(needed <= memory_budget(Team()).free_bytes)


def solved(
    h: Hamiltonian,
    by_products: Callable[[Operator], Result],
    by_blocks: Callable[[], Result],
    *,
    repairs_blocks: bool,
    suits_products: bool,
) -> Result:
    """Solve by the products of an operator or of sparse blocks, and else by stored blocks.

    Sparse blocks are made dense only if the request needs that, or if their products give no result and the
    memory allows. The caller says whether it `repairs_blocks` that are not symmetric.
    """
    needs_entries = repairs_blocks or h.antiresonant is not None
    if isinstance(h.a, Operator) or is_linear_operator(h.a) or is_linear_operator(h.b):
        if needs_entries:
            raise InputError(
                "triangle=, symmetrize= and antiresonant= need the entries of the blocks, not an operator"
            )
        return by_products(h.a if isinstance(h.a, Operator) else operator_of(h.a, h.b))
    are_sparse = is_sparse(h.a) and (h.b is None or is_sparse(h.b))
    if needs_entries or not (are_sparse and suits_products):
        return by_blocks()

    operator = operator_of(h.a, h.b)
    try:
        return by_products(operator)
    except DistpolarError as error:
        if not _dense_solve_fits(operator):
            raise
        _log.info("%s; going on with a dense copy of the blocks", error)
    return by_blocks()
