"""The file of --states, which has a row for each excitation."""

import csv
import io

import numpy as np

from distpolar.bse.levels import levels_of
from distpolar.bse.results import Excitations
from distpolar.bse.spectra.dielectric import direction_names
from distpolar.bse.weights import leading_transitions
from distpolar.excitonic.transitions import LABELS, UNKNOWN
from distpolar.units import ELECTRONVOLTS

Columns = dict[str, np.ndarray]

_TRANSITIONS = 3


def _line_columns(
    energies: np.ndarray, strengths: np.ndarray | None, unit: str | None, suffix: str
) -> Columns:
    columns = {f"energy{suffix}": energies}
    if unit:
        in_ev = energies.astype(float) * ELECTRONVOLTS[unit]
        columns = {f"energy_{unit}{suffix}": energies, f"energy_ev{suffix}": in_ev}
    if strengths is not None:
        columns[f"oscillator_strength{suffix}"] = strengths
    return columns


def _direction_columns(result: Excitations) -> Columns:
    by_direction = result.lines[0].by_direction if result.lines else None
    if by_direction is None:
        return {}
    names = direction_names(by_direction.shape[1])
    return {f"strength_{name}": column for name, column in zip(names, by_direction.T, strict=True)}


def _level_columns(result: Excitations, width: float | None) -> Columns:
    levels = levels_of(result.energies, result.unit, result.transitions, width)
    sizes = np.array([level.stop - level.start for level in levels], int)
    return {"group": np.repeat(1 + np.arange(len(sizes)), sizes), "degeneracy": np.repeat(sizes, sizes)}


def _transition_columns(result: Excitations) -> Columns:
    """Return the heaviest transitions of each state, counted from 1 as in the printed table. Collective."""
    labels = {}
    if result.transitions is not None:
        table = zip(LABELS, result.transitions.T, strict=True)
        labels = {label: column for label, column in table if column.min() != UNKNOWN}
    columns = {}
    leading = leading_transitions(result.x, result.y, _TRANSITIONS)
    for place, (rows, weights) in enumerate(zip(*leading, strict=True), start=1):
        columns[f"weight_{place}"] = weights
        columns[f"row_{place}"] = rows + 1
        for label, column in labels.items():
            columns[f"{label}_{place}"] = column[rows] + 1
    return columns


def state_file(result: Excitations, width: float | None) -> str:
    """Return the states as CSV, on rank 0. Those within `width` form a degenerate group. Collective."""
    transition_columns = _transition_columns(result)
    if result.x.grid.rank != 0:
        return ""
    columns = {
        "state": result.numbers,
        **_line_columns(result.energies, result.oscillator_strengths, result.unit, suffix=""),
        **_direction_columns(result),
        **_level_columns(result, width),
        **transition_columns,
    }
    if result.tamm_dancoff is not None:
        columns |= _line_columns(*result.tamm_dancoff, result.unit, suffix="_tamm_dancoff")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([f"{value:.12g}" for value in row] for row in zip(*columns.values(), strict=True))
    return text.getvalue()
