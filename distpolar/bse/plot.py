"""Plotting a spectrum. Only this module needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from distpolar.bse.optics import Spectrum
from distpolar.bse.units import ELECTRONVOLTS, SYMBOLS
from distpolar.errors import InputError
from distpolar.kernels.arrays import Array

_SUFFIXES = (".png", ".svg", ".pdf")


class Curve(NamedTuple):
    """A spectrum and the lines that it was broadened from."""

    label: str
    spectrum: Spectrum
    energies: Array
    strengths: Array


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
    axes, sticks = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    for k, (label, (points, absorption, _), energies, strengths) in enumerate(curves):
        colour, dashes = f"C{k}", "--" if k else "-"
        axes.plot(points * factor, absorption / factor, dashes, color=colour, label=label, zorder=3 - k)
        shown = (points[0] <= energies) & (energies <= points[-1])
        sticks.vlines(energies[shown] * factor, 0, strengths[shown], colour, zorder=3 - k)
    points, absorption, _ = curves[0].spectrum
    axes.fill_between(points * factor, absorption / factor, alpha=0.12, linewidth=0)
    axes.set(xlim=points[[0, -1]] * factor, ylim=(0, None))
    axes.set_ylabel("Absorption (f per eV)" if unit else "Absorption (f per unit of energy)")
    axes.set_title(title, loc="left", parse_math=False)
    axes.legend(frameon=False)
    sticks.set(xlabel="Energy (eV)" if unit else "Energy (unit of the input)", ylabel="f", ylim=(0, None))
    if unit and factor != 1:
        top = axes.secondary_xaxis("top", functions=(lambda e: e / factor, lambda e: e * factor))
        top.set_xlabel(f"Energy ({SYMBOLS[unit]})")
    figure.savefig(path, dpi=130)
