"""Plotting a spectrum. Only this module needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from distpolar.bse.optics import Lines, Spectrum
from distpolar.bse.units import ELECTRONVOLTS, SYMBOLS
from distpolar.errors import InputError

_SUFFIXES = (".png", ".svg", ".pdf")


class Curve(NamedTuple):
    """A spectrum and, if they are known, the excitations that it was broadened from."""

    label: str
    spectrum: Spectrum
    lines: Lines | None


def require_plotting(path: Path) -> None:
    """Raise `InputError` if `draw` would fail for the file's suffix or for lack of matplotlib."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name of a plot must end in {', '.join(_SUFFIXES)}")
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise InputError('a plot needs matplotlib, which is not installed: pip install ".[plot]"') from None


def draw(path: Path, curves: Sequence[Curve], unit: str | None, title: str) -> None:
    """Plot the first curve solid and any others dashed. If the unit is known, the energy axis is in eV."""
    from matplotlib.figure import Figure

    factor = ELECTRONVOLTS[unit] if unit else 1.0
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    has_lines = curves[0].lines is not None
    panels = figure.subplots(1 + has_lines, sharex=True, height_ratios=(4, 1)[: 1 + has_lines], squeeze=False)
    axes, bottom = panels[0, 0], panels[-1, 0]
    for k, (label, (points, absorption, _), lines) in enumerate(curves):
        colour, dashes = f"C{k}", "--" if k else "-"
        axes.plot(points * factor, absorption / factor, dashes, color=colour, label=label, zorder=3 - k)
        if lines is not None:
            shown = (points[0] <= lines.energies) & (lines.energies <= points[-1])
            bottom.vlines(lines.energies[shown] * factor, 0, lines.strengths[shown], colour, zorder=3 - k)
            bottom.set_ylabel("f")
    points, absorption, _ = curves[0].spectrum
    axes.fill_between(points * factor, absorption / factor, alpha=0.12, linewidth=0)
    axes.set(xlim=points[[0, -1]] * factor, ylim=(0, None))
    axes.set_ylabel("Absorption (f per eV)" if unit else "Absorption (f per unit of energy)")
    axes.set_title(title, loc="left", parse_math=False)
    axes.legend(frameon=False)
    bottom.set(xlabel="Energy (eV)" if unit else "Energy (unit of the input)", ylim=(0, None))
    if unit and factor != 1:
        top = axes.secondary_xaxis("top", functions=(lambda e: e / factor, lambda e: e * factor))
        top.set_xlabel(f"Energy ({SYMBOLS[unit]})")
    figure.savefig(path, dpi=130)
