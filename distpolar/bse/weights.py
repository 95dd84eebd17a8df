"""Which transitions an excitation consists of. The weight of one is |X|² − |Y|², and they add up to 1."""

import numpy as np

from distpolar.choices import require_choice
from distpolar.errors import InputError
from distpolar.excitonic.transitions import LABELS, UNKNOWN
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def summed_weights(x: DistMatrix, y: DistMatrix, groups: Array, count: int) -> Array:
    """A row for each of the `groups` of transitions, which count from 0, for the lowest `count` states.

    Collective. The result is replicated.
    """
    x, y = x[:, :count], y[:, :count]
    sums, rows = np.zeros((int(groups.max()) + 1, x.shape[1])), groups[x.row_indices]
    for column, top, bottom in zip(x.column_indices, x.local.T, y.local.T, strict=True):
        sums[:, column] = np.bincount(rows, np.abs(top) ** 2 - np.abs(bottom) ** 2, len(sums))
    return x.grid.everyone.agreed_sum(sums)


def leading_transitions(x: DistMatrix, y: DistMatrix, count: int) -> tuple[Array, Array]:
    """Return the row of the heaviest transition in each of the lowest `count` states, and its weight.

    Collective. The result is replicated.
    """
    weights = summed_weights(x, y, np.arange(x.shape[0]), count)
    return weights.argmax(axis=0), weights.max(axis=0)


def groups_by(table: Array | None, label: str) -> Array:
    """For each transition, the place of its `label` among those that occur."""
    require_choice("by", label, LABELS)
    if table is None or (labels := table[:, LABELS.index(label)]).min() == UNKNOWN:
        raise InputError(
            f"the {label} of each transition is not known; give solve the transitions of bse.load, or blocks "
            "with four indices"
        )
    return np.unique(labels, return_inverse=True)[1]
