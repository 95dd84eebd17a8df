"""The table of the lowest excitations that `bse` prints."""

import numpy as np

from distpolar.bse.results import Excitations
from distpolar.bse.weights import leading_transitions
from distpolar.excitonic.transitions import UNKNOWN
from distpolar.units import ELECTRONVOLTS, SYMBOLS

# A title and a cell for each state, all of one width.
Column = list[str]

# The table is to fit a terminal's screen.
_MOST_STATES = 12
_WIDTH = 80
# The spaces between columns: as a rule, and where that would make the table too wide.
_USUAL_GAP = 3
_NARROW_GAP = 2
# From this size on, strengths are printed with an exponent.
_LARGE_STRENGTH = 1e6


def state_table(result: Excitations, unit: str | None) -> str:
    """Return the lowest excitations as text, one to a line. Collective."""
    listed = min(len(result.energies), _MOST_STATES)
    numbers = _column("state", [str(number) for number in result.numbers[:listed]])
    full = _line_columns("", result.energies, result.oscillator_strengths, unit)
    if result.transitions is not None:
        full.append(_transition_column(result, result.transitions))
    groups = [full]
    if result.tamm_dancoff is not None:
        energies, strengths = result.tamm_dancoff
        groups.append(_line_columns("TDA ", energies, strengths, unit))
    text = _fitted(numbers, groups)
    omitted = len(result.energies) - listed
    if omitted:
        text += f"\n  … and {omitted:,} more"
    return text


def _fitted(numbers: Column, groups: list[list[Column]]) -> str:
    """Return the groups of columns side by side if they fit, and else as one table below the other."""
    all_columns = [column for group in groups for column in group]
    for gap in (_USUAL_GAP, _NARROW_GAP):
        text = _joined([numbers, *all_columns], gap)
        if text.index("\n") <= _WIDTH:
            return text
    return "\n\n".join(_joined([numbers, *group], _USUAL_GAP) for group in groups)


def _joined(columns: list[Column], gap: int) -> str:
    separator = " " * gap
    return "\n".join(f"  {separator.join(cells)}" for cells in zip(*columns, strict=True))


def _column(title: str, cells: list[str]) -> Column:
    """Return the title and the cells, aligned on the right."""
    column = [title, *cells]
    width = max(map(len, column))
    return [cell.rjust(width) for cell in column]


def _number_column(title: str, values: np.ndarray, form: str) -> Column:
    return _column(title, [format(value, form) for value in values[:_MOST_STATES].tolist()])


def _line_columns(
    prefix: str, energies: np.ndarray, strengths: np.ndarray | None, unit: str | None
) -> list[Column]:
    """Return the columns of the energies, of the energies in eV, and of the strengths, where known."""
    title = f"{prefix}energy ({SYMBOLS[unit]})" if unit else f"{prefix}energy"
    energy_form = "#.10g" if energies.dtype == np.float64 else "#.7g"
    columns = [_number_column(title, energies, energy_form)]
    if unit and unit != "ev":
        columns.append(_number_column(f"{prefix}eV", energies.astype(float) * ELECTRONVOLTS[unit], "#.6g"))
    if strengths is not None:
        strength_form = ".6f" if abs(strengths).max() < _LARGE_STRENGTH else ".6e"
        columns.append(_number_column(f"{prefix}f", strengths, strength_form))
    return columns


def _transition_column(result: Excitations, table: np.ndarray) -> Column:
    """Return each state's leading transition and its weight. Collective."""
    rows, weights = leading_transitions(result.x, result.y, _MOST_STATES)
    cells = [
        f"{_transition_name(table, row)} {weight:4.0%}" for row, weight in zip(rows, weights, strict=True)
    ]
    return _column("leading transition", cells)


def _transition_name(table: np.ndarray, row: int) -> str:
    """Name a transition, counting from 1. A k-point or a spin is named only if the table has several."""
    kpoint, valence, conduction, spin = table[row].tolist()
    last_kpoint, _, _, last_spin = table.max(axis=0)
    parts = []
    if last_kpoint > 0 and kpoint != UNKNOWN:
        parts.append(f"k {kpoint + 1}")
    if UNKNOWN in (valence, conduction):
        parts.append(f"row {row + 1}")
    else:
        parts.append(f"{valence + 1} → {conduction + 1}")
    if last_spin > 0 and spin != UNKNOWN:
        parts.append("down" if spin else "up")
    return ", ".join(parts)
