"""The plot of a solid: Im ε, or Im α of a sheet, beside the curve of independent particles.

Directions that differ get a panel each, so that a strong one hides no weak one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.plots.absorption import Curve, curve_style, draw_lines
from distpolar.bse.plots.files import new_figure
from distpolar.bse.spectra.dielectric import direction_names, sheet_polarizability
from distpolar.kernels.arrays import Array
from distpolar.units import ELECTRONVOLTS

# Directions share a panel if their curves differ by less than this fraction of the peak.
_SAME_CURVE = 0.1
# In inches: the width, the heights of the first panel, of each further one and of the lines, and the margins.
_WIDTH = 6.4
_FIRST_HEIGHT = 2.8
_FURTHER_HEIGHT = 1.6
_LINES_HEIGHT = 0.7
_MARGINS = 0.8
# A panel reaches this far above its peak, which leaves room for the name of its directions.
_HEADROOM = 1.22


class SolidCurves(NamedTuple):
    """Diagonals of ε, with a row for each energy of the curves and a column for each direction.

    `epsilons` are that of H, and then any of A alone. `independent` is that without the kernel, and `gap` the
    lowest transition energy, where they are known. A sheet has the `height` of its cell.
    """

    epsilons: Sequence[Array]
    independent: Array | None
    gap: float | None
    height: float | None

    def shown(self, epsilon: Array, directions: list[int]) -> Array:
        """Return the mean of ε over these directions, or that of α for a sheet."""
        mean = epsilon[:, directions].mean(axis=1)
        return mean if self.height is None else sheet_polarizability(mean, self.height)

    def axis_label(self, part: str) -> str:
        return f"{part} ε" if self.height is None else f"{part} α (bohr)"


def like_directions(epsilon: Array) -> list[list[int]]:
    """Divide the directions into groups whose curves of Im ε look the same."""
    groups: list[list[int]] = []
    for direction, curve in enumerate(epsilon.imag.T):
        for group in groups:
            first = epsilon.imag[:, group[0]]
            if abs(curve - first).max() <= _SAME_CURVE * abs(first).max():
                group.append(direction)
                break
        else:
            groups.append([direction])
    return groups


def _group_name(directions: list[int], count: int) -> str:
    names = [direction_names(count)[direction] for direction in directions]
    return names[0] if len(names) == 1 else f"mean of {', '.join(names)}"


def _draw_imaginary_part(
    panel: Any, energies: Array, curves: Sequence[Curve], solid: SolidCurves, directions: list[int]
) -> None:
    for index, (curve, epsilon) in enumerate(zip(curves, solid.epsilons, strict=False)):
        panel.plot(energies, solid.shown(epsilon, directions).imag, label=curve.label, **curve_style(index))
    if solid.independent is not None:
        independent = solid.shown(solid.independent, directions).imag
        panel.fill_between(energies, independent, color="0.8", linewidth=0, label="independent particles")
    panel.set_ylim(min(0, panel.dataLim.ymin), _HEADROOM * panel.dataLim.ymax or 1)
    panel.set_ylabel(solid.axis_label("Im"))
    name = _group_name(directions, solid.epsilons[0].shape[1])
    panel.text(0.985, 0.96, name, transform=panel.transAxes, ha="right", va="top")


def _draw_real_part(panel: Any, energies: Array, solid: SolidCurves, groups: list[list[int]]) -> None:
    """Draw that of H, with a shade of its colour for each group of directions."""
    epsilon = solid.epsilons[0]
    for directions, opacity in zip(groups, np.linspace(1, 0.3, len(groups)), strict=True):
        label = _group_name(directions, epsilon.shape[1])
        panel.plot(energies, solid.shown(epsilon, directions).real, "C0", alpha=opacity, label=label)
    panel.axhline(0, color="black", linewidth=0.5)
    panel.set_ylabel(solid.axis_label("Re"))
    if len(groups) > 1:
        panel.legend(frameon=False, ncols=len(groups))


def solid_figure(curves: Sequence[Curve], solid: SolidCurves, unit: str, remark: str, *, real: bool) -> Any:
    """Draw the panels, with the `remark` above their legend. With `real`, one more has the real part."""
    factor = ELECTRONVOLTS[unit]
    energies = curves[0].spectrum.energies * factor
    groups = like_directions(solid.epsilons[0])
    heights = [_FIRST_HEIGHT] + [_FURTHER_HEIGHT] * (len(groups) - 1 + real)
    if curves[0].lines is not None:
        heights.append(_LINES_HEIGHT)
    figure = new_figure(_WIDTH, sum(heights) + _MARGINS)
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]

    for panel, directions in zip(panels, groups, strict=False):
        _draw_imaginary_part(panel, energies, curves, solid, directions)
    if real:
        _draw_real_part(panels[len(groups)], energies, solid, groups)
    if curves[0].lines is not None:
        draw_lines(panels[-1], curves, factor)
    if solid.gap is not None and energies[0] <= solid.gap * factor <= energies[-1]:
        label = f"direct gap, {solid.gap * factor:.2f} eV"
        for panel in panels:
            panel.axvline(solid.gap * factor, color="black", linestyle=":", linewidth=1, label=label)

    handles, labels = panels[0].get_legend_handles_labels()
    columns = len(labels) if len(labels) < 4 else 2
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, title=remark)
    figure.align_ylabels()
    panels[-1].set(xlabel="Energy (eV)", xlim=energies[[0, -1]])
    return figure
