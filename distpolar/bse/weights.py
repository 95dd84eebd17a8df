"""Which transitions an excitation consists of. The weight of one is |X|² − |Y|², and they add up to 1."""

from collections.abc import Iterator

import numpy as np

from distpolar.choices import require_choice
from distpolar.errors import InputError
from distpolar.excitonic.transitions import LABELS, UNKNOWN
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def _local_weights(x: DistMatrix, y: DistMatrix) -> Iterator[tuple[int, Array]]:
    """Yield each state of which this rank has some rows, and the weights of those."""
    # The rows of an unpaired Y of another order are no transitions of the table.
    has_same_rows = y.shape == x.shape
    for column, state in enumerate(x.column_indices):
        weights = np.abs(x.local[:, column]) ** 2
        if has_same_rows:
            weights -= np.abs(y.local[:, column]) ** 2
        yield state, weights


def summed_weights(x: DistMatrix, y: DistMatrix, groups: Array, states: slice) -> Array:
    """Return the weights summed over each group of transitions, for some `states`.

    `groups` gives each transition's group, counted from 0. The result has a row for each group and a column
    for each state. Collective. The result is replicated.
    """
    x = x[:, states]
    group_count = int(groups.max()) + 1
    sums = np.zeros((group_count, x.shape[1]))
    local_groups = groups[x.row_indices]
    for state, weights in _local_weights(x, y[:, states]):
        sums[:, state] = np.bincount(local_groups, weights, minlength=group_count)
    return x.grid.everyone.agreed_sum(sums)


def leading_transitions(x: DistMatrix, y: DistMatrix, count: int) -> tuple[Array, Array]:
    """Return the rows of the `count` heaviest transitions, and their weights, with a column for each state.

    Collective. The result is replicated.
    """
    n, states = x.shape
    count = min(count, n)
    team = x.grid.everyone
    local_rows = x.row_indices
    # These are the heaviest of this rank's own rows.
    own_rows = np.full((count, states), n)
    own_weights = np.full((count, states), -np.inf)
    for state, weights in _local_weights(x, y):
        heaviest = np.argsort(-weights, kind="stable")[:count]
        own_rows[: len(heaviest), state] = local_rows[heaviest]
        own_weights[: len(heaviest), state] = weights[heaviest]

    rows = np.empty((count, states), int)
    weights = np.empty((count, states))
    for place in range(count):
        weights[place] = team.max(own_weights.max(axis=0))
        # Of equal weights, the first row comes first. The least over all ranks is −max(−row).
        tied_rows = np.where(own_weights == weights[place], own_rows, n)
        own_first = tied_rows.min(axis=0)
        rows[place] = -team.max(-own_first)
        own_weights[own_rows == rows[place]] = -np.inf
    return rows, weights


def leading_transition_of_level(x: DistMatrix, y: DistMatrix, level: slice) -> tuple[int, float]:
    """Return the row with the largest mean weight in some states, and that weight. Collective.

    Unlike the weights of each, the mean does not depend on how degenerate states are mixed.
    """
    x = x[:, level]
    sums = np.zeros(x.shape[0])
    for _, weights in _local_weights(x, y[:, level]):
        sums[x.row_indices] += weights
    means = x.grid.everyone.agreed_sum(sums) / x.shape[1]
    return int(means.argmax()), float(means.max())


def groups_by(table: Array | None, label: str) -> Array:
    """Return each transition's group: the place of its `label` among the sorted ones that occur."""
    require_choice("by", label, LABELS)
    labels = None if table is None else table[:, LABELS.index(label)]
    if labels is None or labels.min() == UNKNOWN:
        raise InputError(
            f"the {label} of each transition is not known; give solve the transitions of bse.load, or blocks "
            "with four indices"
        )
    _, groups = np.unique(labels, return_inverse=True)
    return groups
