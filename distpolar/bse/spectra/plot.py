"""Plotting a spectrum. Only this module needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.bse.optics import Lines, Spectrum
from distpolar.bse.spectra.dielectric import Dielectric, direction_names
from distpolar.errors import InputError
from distpolar.units import ELECTRONVOLTS, SYMBOLS

_SUFFIXES = (".png", ".svg", ".pdf")


class Curve(NamedTuple):
    """A spectrum and, if they are known, the excitations that it was broadened from."""

    label: str
    spectrum: Spectrum
    lines: Lines | None
    dielectric: Dielectric | None = None


def require_plotting(path: Path) -> None:
    """Raise `InputError` if `draw` would fail for the file's suffix or for lack of matplotlib."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name of a plot must end in {', '.join(_SUFFIXES)}")
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise InputError('a plot needs matplotlib, which is not installed: pip install ".[plot]"') from None


def _draw_dielectric(panels: Any, curves: Sequence[Curve], factor: float) -> None:
    for panel, part, name in zip(panels, ("real", "imag"), ("Re ε", "Im ε"), strict=True):
        for k, (points, epsilon, *_) in enumerate(curve.dielectric for curve in curves if curve.dielectric):
            for j, direction in enumerate(direction_names(epsilon.shape[1])):
                style = {"color": f"C{j}", "linestyle": "--" if k else "-", "label": None if k else direction}
                panel.plot(points * factor, getattr(epsilon[:, j], part), linewidth=1.2, **style)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set_ylabel(name)
    panels[0].legend(frameon=False)


def draw(path: Path, curves: Sequence[Curve], unit: str | None, title: str) -> None:
    """Plot the first curve solid and any others dashed. If the unit is known, the energy axis is in eV."""
    from matplotlib.figure import Figure

    factor = ELECTRONVOLTS[unit] if unit else 1.0
    heights = [4] if curves[0].dielectric is None else [4, 3, 3]
    if curves[0].lines is not None:
        heights.append(1)
    figure = Figure(figsize=(7.5, max(4.5, 0.75 * sum(heights))), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    axes, bottom = panels[0], panels[-1]
    if curves[0].dielectric is not None:
        _draw_dielectric(panels[1:3], curves, factor)
    for k, (label, (points, absorption, _), lines, _) in enumerate(curves):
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
