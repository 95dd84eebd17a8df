"""The plot of a molecule's absorption, above the lines that it was broadened from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from distpolar.bse.optics import Lines, Spectrum
from distpolar.bse.plots.files import new_figure
from distpolar.units import ELECTRONVOLTS, SYMBOLS

# In inches.
_SIZE = (6.4, 4.2)
# The relative heights of the absorption and of the lines.
_HEIGHTS = (4, 1)
# The first curve is drawn in this layer, and each further one a layer below it.
_TOP_LAYER = 3


class Curve(NamedTuple):
    """A spectrum and, if they are known, the excitations that it was broadened from."""

    label: str
    spectrum: Spectrum
    lines: Lines | None


def curve_style(index: int) -> dict[str, Any]:
    """Return the style of the curve of H, which is solid, or of a further one."""
    return {"color": f"C{index}", "linestyle": "--" if index else "-", "zorder": _TOP_LAYER - index}


def draw_lines(panel: Any, curves: Sequence[Curve], factor: float) -> None:
    """Draw a stick for each excitation within its curve's range. `factor` converts energies for the axis."""
    for index, curve in enumerate(curves):
        assert curve.lines is not None
        points = curve.spectrum.energies
        energies = curve.lines.energies
        shown = (points[0] <= energies) & (energies <= points[-1])
        strengths = curve.lines.strengths[shown]
        panel.vlines(energies[shown] * factor, 0, strengths, f"C{index}", zorder=_TOP_LAYER - index)
    panel.set_ylabel("f")
    if all(curve.lines is not None and (curve.lines.strengths >= 0).all() for curve in curves):
        panel.set_ylim(bottom=0)


def _draw_absorption(panel: Any, curves: Sequence[Curve], factor: float) -> None:
    """Draw each curve, and shade the first."""
    for index, curve in enumerate(curves):
        energies, absorption, _ = curve.spectrum
        panel.plot(energies * factor, absorption / factor, label=curve.label, **curve_style(index))
    first = curves[0].spectrum
    panel.fill_between(first.energies * factor, first.absorption / factor, alpha=0.12, linewidth=0)
    panel.set_xlim(first.energies[[0, -1]] * factor)
    panel.set_ylim(bottom=min(0, panel.dataLim.ymin))


def absorption_figure(curves: Sequence[Curve], unit: str | None, remark: str) -> Any:
    """Draw the curves, with the `remark` above their legend. If the unit is known, energies are in eV."""
    heights = _HEIGHTS if curves[0].lines is not None else _HEIGHTS[:1]
    figure = new_figure(*_SIZE)
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    top = panels[0]
    factor = ELECTRONVOLTS[unit] if unit else 1.0
    if curves[0].lines is not None:
        draw_lines(panels[-1], curves, factor)
    _draw_absorption(top, curves, factor)

    top.legend(frameon=False, title=remark, alignment="left")
    top.set_ylabel("Absorption (f per eV)" if unit else "Absorption (f per unit of energy)")
    panels[-1].set_xlabel("Energy (eV)" if unit else "Energy (unit of the input)")
    if unit and factor != 1:
        input_axis = top.secondary_xaxis("top", functions=(lambda e: e / factor, lambda e: e * factor))
        input_axis.set_xlabel(f"Energy ({SYMBOLS[unit]})")
    return figure
