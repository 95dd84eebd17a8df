"""Which transitions an excitation consists of. The weight of one is |X|² − |Y|², and they add up to 1."""

import numpy as np

from distpolar.choices import require_choice
from distpolar.errors import InputError
from distpolar.excitonic.transitions import LABELS, UNKNOWN
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def summed_weights(x: DistMatrix, y: DistMatrix, groups: Array, count: int) -> Array:
    """Return the weights summed over each group of transitions, for the lowest `count` states.

    `groups` gives each transition's group, counted from 0. The result has a row for each group and a column
    for each state. Collective. The result is replicated.
    """
    x = x[:, :count]
    # The rows of an unpaired Y of another order are no transitions of the table.
    y = y[:, :count] if y.shape[0] == len(groups) else x.zeros_like()
    group_count = int(groups.max()) + 1
    sums = np.zeros((group_count, x.shape[1]))
    local_groups = groups[x.row_indices]
    for state, x_column, y_column in zip(x.column_indices, x.local.T, y.local.T, strict=True):
        weights = np.abs(x_column) ** 2 - np.abs(y_column) ** 2
        sums[:, state] = np.bincount(local_groups, weights, minlength=group_count)
    return x.grid.everyone.agreed_sum(sums)


def leading_transitions(x: DistMatrix, y: DistMatrix, count: int) -> tuple[Array, Array]:
    """Return the row of the heaviest transition in each of the lowest `count` states, and its weight.

    Collective. The result is replicated.
    """
    weights = summed_weights(x, y, np.arange(x.shape[0]), count)
    return weights.argmax(axis=0), weights.max(axis=0)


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
