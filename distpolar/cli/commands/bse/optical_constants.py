"""The flags that concern ε, the columns of --dielectric, and the summary's rows on it."""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from distpolar.bse.observables import implied_solid
from distpolar.bse.optics import Lines, Sampling, independent_lines
from distpolar.bse.plots.solid import SolidCurves
from distpolar.bse.spectra.dielectric import (
    Dielectric,
    Solid,
    StaticEpsilon,
    direction_names,
    loss_function,
    sheet_polarizability,
)
from distpolar.cli.commands.bse.summary import Row
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.io.input_record import Input
from distpolar.units import ELECTRONVOLTS
from distpolar.wording import option, plural

Column = tuple[str, np.ndarray]

_AXES = "xyz"
_OFF_DIAGONAL = ("xy", "yx", "xz", "zx", "yz", "zy")
# The static ε is printed with at most this many digits.
_STATIC_DIGITS = 4


def _field_of_kernel(arguments: Namespace, contents: Input) -> tuple[float, ...] | None:
    """Return --field, unless that only gives the direction of the residuals of --to-yambo."""
    is_for_database = getattr(arguments, "to_yambo", None) and "macroscopic" not in contents.conventions
    return None if is_for_database else arguments.field


def _chosen_crystal(arguments: Namespace, contents: Input) -> Crystal:
    return contents.crystal.with_choices(
        volume=arguments.volume,
        kpoints=arguments.kpoints,
        height=arguments.height,
        resonant_only=True if arguments.resonant_only else None,
        field=_field_of_kernel(arguments, contents),
    )


def _solid_for_columns(crystal: Crystal, arguments: Namespace) -> Solid:
    columns = arguments.columns or ()
    return Solid.of(crystal, tensor="tensor" in columns, loss="loss" in columns)


def shows_epsilon(arguments: Namespace) -> bool:
    """Return whether a table or a plot shows ε, if the input is a solid. Its lines are always Lorentzian."""
    return bool(arguments.dielectric or (arguments.plot and arguments.line_shape != "gaussian"))


def needs_tensor(arguments: Namespace, contents: Input) -> bool:
    """Return whether ε takes the whole tensor. A dry run may ask that without a volume."""
    if not shows_epsilon(arguments):
        return False
    crystal = _chosen_crystal(arguments, contents).with_choices(volume=1)
    return _solid_for_columns(crystal, arguments).needs_tensor


def _requested_solid(
    arguments: Namespace, crystal: Crystal, unit: str | None, dipoles: np.ndarray | None, *, complete: bool
) -> Solid:
    """Return the solid that the flags ask for, or raise `InputError` if the input does not allow it."""
    if unit is None or crystal.volume is None or dipoles is None:
        if not shows_epsilon(arguments):
            raise InputError("--resonant-only and --field need --dielectric")
        missing = "the cell's volume in bohr³; give --volume" if unit else "the unit of energy; give --unit"
        wanted = "--dielectric" if arguments.dielectric else "a plot of ε"
        raise InputError(f"{wanted} needs what the input does not say: {missing}")
    if arguments.dielectric and arguments.line_shape == "gaussian":
        raise InputError("the lines of --dielectric are Lorentzian, so --line-shape gaussian does not apply")
    solid = _solid_for_columns(crystal, arguments)
    solid.require_fitting(len(dipoles), uncoupled=crystal.uncoupled, complete=complete)
    if arguments.dielectric and arguments.tamm_dancoff:
        solid.require_fitting(len(dipoles), uncoupled=True)
    return solid


def _real_and_imaginary(name: str, values: np.ndarray) -> Iterator[Column]:
    yield f"re_{name}", values.real
    yield f"im_{name}", values.imag


def _diagonal_columns(diagonal: np.ndarray, prefix: str = "", suffix: str = "") -> Iterator[Column]:
    for direction, values in zip(direction_names(diagonal.shape[1]), diagonal.T, strict=True):
        yield from _real_and_imaginary(f"{prefix}{direction}{suffix}", values)


@dataclass(frozen=True)
class OpticalConstants:
    """What a run writes and prints of ε.

    `columns` are the names of --columns, and `independent` are the lines without the kernel, if they are
    known. `is_supercell` says that the Coulomb interaction was cut off, and `is_sheet` that a plot shows α.
    """

    solid: Solid
    unit: str
    crystal: Crystal
    is_supercell: bool
    is_sheet: bool
    columns: tuple[str, ...]
    independent: Lines | None

    @classmethod
    def of(
        cls, arguments: Namespace, unit: str | None, contents: Input, *, complete: bool
    ) -> "OpticalConstants | None":
        """Check the flags before the solve. `contents` has the dipoles and the basis that are used.

        Without a flag for ε, it returns None unless the input allows a static one. `complete` says whether
        the lines will be those of all states.
        """
        if arguments.columns and not arguments.dielectric:
            raise InputError("--columns needs --dielectric")
        of_cell = [name for name in ("volume", "kpoints", "height") if getattr(arguments, name) is not None]
        if of_cell and not shows_epsilon(arguments):
            raise InputError(f"{option(of_cell[0])} needs --dielectric, or a --plot with Lorentzian lines")
        crystal = _chosen_crystal(arguments, contents)
        dipoles = contents.dipoles
        solid: Solid | None
        if (
            arguments.dielectric
            or of_cell
            or arguments.resonant_only
            or _field_of_kernel(arguments, contents)
        ):
            solid = _requested_solid(arguments, crystal, unit, dipoles, complete=complete)
        else:
            solid = implied_solid(crystal, unit, dipoles, complete=complete)
        if solid is None:
            return None
        assert unit is not None
        assert dipoles is not None
        columns = arguments.columns or ()
        has_height = crystal.height is not None and 0 < crystal.height < math.inf
        if "sheet" in columns and not has_height:
            raise InputError("--columns sheet needs the cell's height in bohr; give a positive --height")
        transition_energies = contents.basis.transition_energies
        if "independent" in columns and transition_energies is None:
            raise InputError(
                "--columns independent needs the transition energies, which the input does not hold"
            )
        if "independent" in columns and not contents.has_like_transitions:
            raise InputError("--columns independent needs antiresonant transitions that are those of A")
        independent = None
        if transition_energies is not None and contents.has_like_transitions:
            independent = independent_lines(transition_energies, unit, dipoles)
        is_supercell = "supercell" in contents.conventions
        is_sheet = has_height and (is_supercell or "sheet" in columns or "height" in of_cell)
        return cls(solid, unit, crystal, is_supercell, is_sheet, columns, independent)

    @property
    def allows_tamm_dancoff(self) -> bool:
        """Whether A alone has an ε under the same conventions. With the macroscopic exchange, it may not."""
        return self.solid.field is None or self.solid.resonant_only

    def _independent_epsilon(self, sampling: Sampling) -> np.ndarray:
        assert self.independent is not None
        return self.solid.without_kernel().dielectric(self.independent, sampling, self.unit).epsilon

    def plotted(self, functions: list[Dielectric], sampling: Sampling) -> SolidCurves:
        """Return what a plot shows of these `functions`, and beside them."""
        epsilons = [function.epsilon for function in functions]
        height = self.crystal.height if self.is_sheet else None
        if self.independent is None:
            return SolidCurves(epsilons, independent=None, gap=None, height=height)
        gap = float(self.independent.energies.min())
        return SolidCurves(epsilons, self._independent_epsilon(sampling), gap, height)

    def functions(self, spectra: Sequence[Lines], sampling: Sampling) -> list[Dielectric]:
        """Return the diagonal of ε for H, and then for A alone if its lines have directions."""
        solid = replace(self.solid, tensor=False)
        return [
            solid.dielectric(lines, sampling, self.unit)
            for lines in spectra
            if lines.by_direction is not None
        ]

    def table(self, functions: list[Dielectric], lines: Lines, sampling: Sampling) -> dict[str, np.ndarray]:
        """Return the columns of --dielectric by their names. `lines` are those of H."""
        table = {"energy_ev": functions[0].energies * ELECTRONVOLTS[self.unit]}
        for suffix, function in zip(("", "_tamm_dancoff"), functions, strict=False):
            table.update(_diagonal_columns(function.epsilon, suffix=suffix))
        for name in self.columns:
            table.update(self._further_columns(name, lines, functions[0].epsilon, sampling))
        return table

    def _further_columns(
        self, name: str, lines: Lines, diagonal: np.ndarray, sampling: Sampling
    ) -> Iterator[Column]:
        """Yield the columns for one name of --columns. `diagonal` is that of ε for the `lines` of H."""
        if name == "tensor":
            tensor = self.solid.dielectric(lines, sampling, self.unit).epsilon
            for entry in _OFF_DIAGONAL:
                row, column = map(_AXES.index, entry)
                yield from _real_and_imaginary(entry, tensor[:, row, column])
        elif name == "loss":
            directions = direction_names(diagonal.shape[1])
            for direction, values in zip(directions, loss_function(diagonal).T, strict=True):
                yield f"loss_{direction}", values
        elif name == "sheet":
            assert self.crystal.height is not None
            yield from _diagonal_columns(sheet_polarizability(diagonal, self.crystal.height), prefix="alpha_")
        else:
            yield from _diagonal_columns(self._independent_epsilon(sampling), suffix="_independent")

    def notes(self) -> dict[str, Any]:
        """Return what a result has to keep, so that `spectrum` gives the same ε from it."""
        field = None if self.solid.field is None else ",".join(map(repr, self.solid.field))
        return {"height": self.crystal.height, "field": field}

    def rows(self, static: StaticEpsilon) -> list[Row]:
        """Return the summary's rows on the conventions and on the static ε."""
        solid = self.solid
        cell = f"a cell of {solid.volume:.7g} bohr³ and {plural(solid.kpoints, 'k-point')}"
        rows = [("ε", f"{cell}; dipoles in the length gauge"), ("convention", self._convention())]
        if solid.field is not None:
            direction = ", ".join(f"{x:.3g}" for x in solid.field)
            text = f"Lkind full, taken to be along ({direction}); --field gives another BLongDir"
            rows.append(("field", text))
        if self.is_supercell:
            text = "ε is the supercell's, and depends on its vacuum; --columns sheet gives α of a sheet"
            rows.append(("cut-off", text))
        if self.is_sheet:
            rows.append(("sheet", f"α = (ε − 1) L / 4π in bohr, with L = {self.crystal.height:.7g} bohr"))
        rows.append(("static ε", _static_text(static)))
        return rows

    def _convention(self) -> str:
        if self.solid.resonant_only:
            return "resonant terms only"
        if self.crystal.uncoupled:
            return "with the antiresonant terms; --resonant-only leaves those out, as Yambo's default does"
        return "with the antiresonant terms"


def _static_text(static: StaticEpsilon) -> str:
    if static.failure is not None:
        return f"not known: {static.failure}"
    if static.value is not None:
        assert static.error is not None
        return _by_direction(list(map(_right_digits, static.value.tolist(), static.error.tolist())))
    if static.lower_bound is not None:
        bounds = [_rounded(bound, _STATIC_DIGITS, ROUND_FLOOR) for bound in static.lower_bound.tolist()]
        return f"at least {_by_direction(bounds)}"
    return "not converged"


def _rounded(value: float, digits: int, direction: str) -> str:
    """Format a bound with this many digits, rounded in the direction that keeps it a bound."""
    rounded = Context(digits, direction).create_decimal_from_float(value)
    return f"{float(rounded):.{digits}g}"


def _right_digits(value: float, error: float) -> str:
    """Format a value so that it is right to one unit in its last digit, or else with its error."""
    for digits in range(_STATIC_DIGITS, 0, -1):
        exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
        last_unit = 10.0 ** (exponent - digits + 1)
        text = f"{value:.{digits}g}"
        total_error = error + abs(float(text) - value)
        if total_error <= last_unit:
            return text
    return f"{text} ± {_rounded(total_error, 1, ROUND_CEILING)}"


def _by_direction(figures: list[str]) -> str:
    entries = zip(direction_names(len(figures)), figures, strict=True)
    return ", ".join(f"{direction} {figure}" for direction, figure in entries)


def reported_epsilon(static: StaticEpsilon | None) -> list[float] | None:
    """Return a report's `static_epsilon`."""
    if static is None or static.value is None:
        return None
    return static.value.tolist()
