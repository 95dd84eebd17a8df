"""The loop of the LDLᴴ factorization: steps on the diagonal blocks, and a wide search whenever they stall."""

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.diagonal_blocks import Step
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.wide_search import eliminate_by_wide_search
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import panel_width_of
from distpolar.matrix.redistribute import permute_rows
from distpolar.runtime.tasks import TaskGraph, operation

# The tasks after a stall have been built in vain. So the next graph has only this many panels, and each
# graph that does not stall is followed by one of twice its length.
_PANELS_AFTER_STALL = 2


def _run_steps(
    graph: TaskGraph, a: DistMatrix, dividend: Dividend, most_panels: int, *, keeps_factor: bool
) -> list[Step]:
    """Build and run the steps of a's first panels, and return those up to the first that stalled."""
    width = panel_width_of(a)
    steps = []
    previous = None
    with operation("ldl", graph):
        for graph.panel, k in enumerate(a.columns.blocks(width)[:most_panels]):
            step = Step(graph, a, dividend, k, previous, width)
            step.add_panel()
            step.add_stores(keeps_factor=keeps_factor)
            step.add_updates()
            graph.condition = step.front.go_on
            steps.append(step)
            previous = step.front
        graph.condition = None
        with np.errstate(all="ignore"):
            graph.run()
    return [step for step in steps if step.front.outcome.value is not None]


def _eliminate_diagonal_blocks(
    graph: TaskGraph, a: DistMatrix, dividend: Dividend, most_panels: int, *, keeps_factor: bool
) -> tuple[BlockDiagonal, Array, bool]:
    """Run up to `most_panels` steps. Returns their D, the order of their columns, and whether they stalled.

    They stall when more than a panel of pivots is delayed. In any case the delayed columns are then put back
    at the front of the trailing matrix.
    """
    steps = _run_steps(graph, a, dividend, most_panels, keeps_factor=keeps_factor)
    last_step = steps[-1]
    last_step.put_back_delayed()

    # The new order has the pivots of all steps, and then the columns that the last one delayed.
    outcomes = [step.front.outcome.value for step in steps]
    d = BlockDiagonal.joined([outcome.d for outcome in outcomes])
    pivot_labels = [outcome.labels[: outcome.count] for outcome in outcomes]
    delayed_labels = outcomes[-1].labels[outcomes[-1].delayed_span]
    labels = np.concatenate([*pivot_labels, delayed_labels])
    dividend.sort_identity(labels)

    stalled = not last_step.front.go_on.value or d.size == 0
    return d, labels, stalled


def eliminate(
    a: DistMatrix, dividend: Dividend, graph: TaskGraph | None, *, keeps_factor: bool
) -> tuple[BlockDiagonal, Array]:
    """Factor a[p][:, p] = L D Lᴴ, divide the dividend by the factor, and return D and p.

    The lower triangle holds a. It becomes L if one `keeps_factor`, and otherwise scratch. As long as pivots
    are found in the diagonal blocks, this is one graph. It starts with the tasks that `graph` holds, if one
    is given, and has run when the function returns.
    """
    if not dividend.h.columns.matches(a.columns) or dividend.h.dtype != a.dtype:
        raise ValueError(f"cannot divide {dividend.h} by a factor of {a}")
    if graph is None:
        graph = TaskGraph("ldl")
    n = a.shape[0]
    permutation = np.arange(n)
    parts_of_d = []
    done = 0
    most_panels = n
    while done < n:
        remaining = dividend.from_column(done, permutation)
        d, labels, stalled = _eliminate_diagonal_blocks(
            graph, a[done:, done:], remaining, most_panels, keeps_factor=keeps_factor
        )
        moved = slice(done, done + len(labels))
        permutation[moved] = permutation[done + labels]
        parts_of_d.append(d)
        done += d.size
        if keeps_factor:
            permute_rows(a[moved, :done], labels)

        if stalled:
            d = eliminate_by_wide_search(graph, a, dividend, done, permutation, keeps_factor=keeps_factor)
            parts_of_d.append(d)
            done += d.size
            most_panels = _PANELS_AFTER_STALL
        else:
            most_panels *= 2
    return BlockDiagonal.joined(parts_of_d), permutation
