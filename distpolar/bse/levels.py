"""Which states are degenerate, and so form one level."""

from itertools import pairwise

import numpy as np

from distpolar.excitonic.transitions import LABELS
from distpolar.kernels.arrays import Array, epsilon
from distpolar.units import ELECTRONVOLTS, in_hartree

# Grids and cut-offs split a level that symmetry keeps together, and the long-range part of a solid's kernel
# does so even more. These are the default widths in eV, but none exceeds a fraction of its energy.
_WIDTH_IN_MOLECULES = 1e-3
_WIDTH_IN_SOLIDS = 1e-2
_WIDEST_FRACTION = 5e-3
# Rounding splits a level by a few ε of its energy in any case.
_ROUNDINGS = 16


def _default_widths(energies: Array, unit: str | None, table: Array | None) -> Array:
    """Return the largest width of a level that begins at each energy. A solid has several k-points."""
    is_solid = table is not None and table[:, LABELS.index("kpoint")].max() > 0
    in_ev = _WIDTH_IN_SOLIDS if is_solid else _WIDTH_IN_MOLECULES
    width = in_ev / ELECTRONVOLTS["hartree"] / in_hartree(unit)
    moduli = np.abs(energies)
    return np.clip(width, _ROUNDINGS * epsilon(energies.dtype) * moduli, _WIDEST_FRACTION * moduli)


def levels_of(energies: Array, unit: str | None, table: Array | None, width: float | None) -> list[slice]:
    """Divide ascending energies into levels that are no wider than `width`, or than the default.

    A range that is too wide is cut at its largest gap. So states that are truly degenerate stay together,
    even within a dense band.
    """
    gaps = np.diff(energies.astype(float))
    widths = _default_widths(energies, unit, table) if width is None else np.full(len(energies), width)
    starts = []
    ranges = [(0, len(energies))] if len(energies) else []
    while ranges:
        start, stop = ranges.pop()
        if energies[stop - 1] - energies[start] <= widths[start]:
            starts.append(start)
        else:
            cut = start + 1 + int(gaps[start : stop - 1].argmax())
            ranges += [(cut, stop), (start, cut)]
    return [slice(*ends) for ends in pairwise([*starts, len(energies)])]
