"""Plotting a spectrum. Only this module needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.bse.optics import Lines, Spectrum
from distpolar.bse.spectra.dielectric import Dielectric, direction_names
from distpolar.errors import InputError
from distpolar.units import ELECTRONVOLTS, SYMBOLS
from distpolar.wording import printable

_SUFFIXES = (".png", ".svg", ".pdf")

# The relative heights of the panels: the absorption, each of Re ε and Im ε, and the unbroadened lines.
_ABSORPTION_HEIGHT = 4
_EPSILON_HEIGHT = 3
_LINES_HEIGHT = 1
# The size of the figure, in inches.
_WIDTH = 7.5
_LEAST_HEIGHT = 4.5
_INCHES_PER_HEIGHT = 0.75
# The first curve is drawn in this layer, and each further one a layer below it.
_TOP_LAYER = 3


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


def _line_style(index: int) -> str:
    return "-" if index == 0 else "--"


def _draw_absorption(panel: Any, curves: Sequence[Curve], factor: float) -> None:
    """Draw each curve, and shade the first. `factor` converts energies to the unit of the axis."""
    for index, curve in enumerate(curves):
        panel.plot(
            curve.spectrum.energies * factor,
            curve.spectrum.absorption / factor,
            _line_style(index),
            color=f"C{index}",
            label=curve.label,
            zorder=_TOP_LAYER - index,
        )
    first = curves[0].spectrum
    panel.fill_between(first.energies * factor, first.absorption / factor, alpha=0.12, linewidth=0)
    panel.set(xlim=first.energies[[0, -1]] * factor, ylim=(0, None))
    panel.legend(frameon=False)


def _draw_lines(panel: Any, curves: Sequence[Curve], factor: float) -> None:
    """Draw a stick for each excitation within its curve's range, as high as its oscillator strength."""
    for index, curve in enumerate(curves):
        if curve.lines is None:
            continue
        points = curve.spectrum.energies
        energies = curve.lines.energies
        shown = (points[0] <= energies) & (energies <= points[-1])
        strengths = curve.lines.strengths[shown]
        panel.vlines(energies[shown] * factor, 0, strengths, f"C{index}", zorder=_TOP_LAYER - index)
        panel.set_ylabel("f")


def _draw_dielectric(real_panel: Any, imaginary_panel: Any, curves: Sequence[Curve], factor: float) -> None:
    """Draw Re ε and Im ε, in one colour for each direction."""
    dielectrics = [curve.dielectric for curve in curves if curve.dielectric is not None]
    for index, dielectric in enumerate(dielectrics):
        points = dielectric.energies * factor
        for column, direction in enumerate(direction_names(dielectric.epsilon.shape[1])):
            style = {
                "color": f"C{column}",
                "linestyle": _line_style(index),
                "linewidth": 1.2,
                "label": direction if index == 0 else None,
            }
            real_panel.plot(points, dielectric.epsilon[:, column].real, **style)
            imaginary_panel.plot(points, dielectric.epsilon[:, column].imag, **style)
    for panel, name in ((real_panel, "Re ε"), (imaginary_panel, "Im ε")):
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set_ylabel(name)
    real_panel.legend(frameon=False)


def draw(path: Path, curves: Sequence[Curve], unit: str | None, title: str) -> None:
    """Plot the first curve solid and any others dashed. If the unit is known, the energy axis is in eV."""
    from matplotlib.figure import Figure

    has_epsilon = curves[0].dielectric is not None
    heights = [_ABSORPTION_HEIGHT]
    if has_epsilon:
        heights += [_EPSILON_HEIGHT, _EPSILON_HEIGHT]
    if curves[0].lines is not None:
        heights.append(_LINES_HEIGHT)
    height = max(_LEAST_HEIGHT, _INCHES_PER_HEIGHT * sum(heights))
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    top = panels[0]
    bottom = panels[-1]

    factor = ELECTRONVOLTS[unit] if unit else 1.0
    if has_epsilon:
        _draw_dielectric(panels[1], panels[2], curves, factor)
    _draw_lines(bottom, curves, factor)
    _draw_absorption(top, curves, factor)

    top.set_title(printable(title), loc="left", parse_math=False)
    top.set_ylabel("Absorption (f per eV)" if unit else "Absorption (f per unit of energy)")
    bottom.set(xlabel="Energy (eV)" if unit else "Energy (unit of the input)", ylim=(0, None))
    if unit and factor != 1:
        input_axis = top.secondary_xaxis("top", functions=(lambda e: e / factor, lambda e: e * factor))
        input_axis.set_xlabel(f"Energy ({SYMBOLS[unit]})")
    figure.savefig(path, dpi=130)
