"""The tables of the lowest and of the brightest excitations, which `bse` prints."""

from collections.abc import Iterable

import numpy as np

from distpolar.bse.levels import levels_of
from distpolar.bse.results import Excitations
from distpolar.bse.weights import leading_transition_of_level, leading_transitions
from distpolar.excitonic.transitions import UNKNOWN
from distpolar.units import ELECTRONVOLTS, SYMBOLS

# A title and a cell for each state, all of one width.
Column = list[str]

# The table is to fit a terminal's screen.
_MOST_STATES = 12
_MOST_LEVELS = 8
_WIDTH = 80
# The spaces between columns: as a rule, and where that would make the table too wide.
_USUAL_GAP = 3
_NARROW_GAP = 2
# From this size on, strengths are printed with an exponent.
_LARGE_STRENGTH = 1e6
# A level is dark if it has less than this fraction of the largest strength.
_DARK = 1e-4


def state_tables(result: Excitations, degeneracy: float | None) -> str:
    """Return the lowest states as text, and the brightest levels if there are more. Collective."""
    tables = [_lowest(result)]
    strengths = result.oscillator_strengths
    if strengths is not None and len(strengths) > _MOST_STATES and strengths.any():
        tables.append(_brightest(result, strengths, degeneracy))
    return "\n\n".join(tables)


def _brightest(result: Excitations, strengths: np.ndarray, degeneracy: float | None) -> str:
    """Return the brightest levels, in the order of their energies. Collective."""
    levels = levels_of(result.energies, result.unit, result.transitions, degeneracy)
    sums = np.add.reduceat(strengths, [level.start for level in levels])
    # All ranks must take the same levels, however they have rounded.
    sums = result.x.grid.everyone.broadcast(sums)
    brightest = np.sort(np.argsort(-abs(sums), kind="stable")[:_MOST_LEVELS])
    brightest = brightest[abs(sums[brightest]) >= _DARK * abs(sums).max()]
    levels = [levels[index] for index in brightest]

    ends = [result.numbers[level][[0, -1]] for level in levels]
    numbers = _column("states", [str(first) if first == last else f"{first}–{last}" for first, last in ends])
    energies = np.array([result.energies[level].mean() for level in levels])
    columns = _line_columns("", energies, sums[brightest], result.unit)
    if result.transitions is not None:
        leading = [leading_transition_of_level(result.x, result.y, level) for level in levels]
        columns.append(_transition_column(result.transitions, leading))
    return f"  The brightest, with f summed over degenerate states:\n{_fitted(numbers, [columns])}"


def _lowest(result: Excitations) -> str:
    """Return the lowest excitations, one to a line. Collective."""
    unit = result.unit
    listed = min(len(result.energies), _MOST_STATES)
    numbers = _column("state", [str(number) for number in result.numbers[:listed]])
    full = _line_columns("", result.energies, result.oscillator_strengths, unit)
    if result.transitions is not None:
        rows, weights = leading_transitions(result.x[:, :listed], result.y[:, :listed], count=1)
        full.append(_transition_column(result.transitions, zip(rows[0], weights[0], strict=True)))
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


def _transition_column(table: np.ndarray, leading: Iterable[tuple[int, float]]) -> Column:
    """Return the names and the weights of the leading transitions, which are given by their rows."""
    cells = [f"{_transition_name(table, row)} {weight:4.0%}" for row, weight in leading]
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
