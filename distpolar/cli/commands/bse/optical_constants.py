"""ε and what follows from it: the columns of --dielectric, and the summary's rows."""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from distpolar.bse.optics import Lines, Sampling, lines_of_moments
from distpolar.bse.spectra.dielectric import Dielectric, Solid, direction_names, loss_function
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.units import ELECTRONVOLTS, in_hartree
from distpolar.wording import option, plural

Column = tuple[str, np.ndarray]


def _parts(diagonal: np.ndarray, prefix: str = "", suffix: str = "") -> Iterator[Column]:
    for name, values in zip(direction_names(diagonal.shape[1]), diagonal.T, strict=True):
        yield f"re_{prefix}{name}{suffix}", values.real
        yield f"im_{prefix}{name}{suffix}", values.imag


def solid_of(given: Namespace, found: Input, volume: float) -> Solid:
    crystal = found.crystal.with_choices(resonant_only=given.resonant_only or None, field=given.field)
    resonant_only, field = crystal.resonant_only, crystal.field
    tensor, loss = (name in (given.columns or ()) for name in ("tensor", "loss"))
    return Solid(volume, given.kpoints or found.kpoints or 1, resonant_only, field, tensor, loss)


@dataclass(frozen=True)
class OpticalConstants:
    """`columns` are the names of --columns. `independent` are the lines without the kernel."""

    solid: Solid
    unit: str
    found: Input
    columns: tuple[str, ...]
    height: float | None
    independent: Lines | None

    @classmethod
    def of(
        cls, given: Namespace, unit: str | None, found: Input, complete: bool = True
    ) -> "OpticalConstants | None":
        """Check the flags before the solve. `found` has the dipoles and the basis that are used.

        Without --dielectric, it is None unless the input allows a static ε.
        """
        for name in ("volume", "kpoints", "columns", "height"):
            if getattr(given, name) is not None and not given.dielectric:
                raise InputError(f"{option(name)} needs --dielectric")
        volume = found.volume if given.volume is None else given.volume
        if unit is None or volume is None or found.dipoles is None:
            missing = (
                "the cell's volume in bohr³; give --volume" if unit else "the unit of energy; give --unit"
            )
            if given.dielectric:
                raise InputError(f"--dielectric needs what the input does not say: {missing}")
            if given.resonant_only or given.field:
                raise InputError("--resonant-only and --field need --dielectric")
            return None
        if given.dielectric and given.line_shape == "gaussian":
            raise InputError(
                "the lines of --dielectric are Lorentzian, so --line-shape gaussian does not apply"
            )
        solid, columns = solid_of(given, found, volume), given.columns or ()
        try:
            solid.require_fitting(len(found.dipoles), found.uncoupled, complete)
            if given.dielectric and given.tamm_dancoff:
                solid.require_fitting(len(found.dipoles), True)
        except InputError:
            if given.dielectric or given.resonant_only or given.field:
                raise
            return None
        height = found.height if given.height is None else given.height
        energies = found.basis.transition_energies
        if "sheet" in columns and not 0 < (height or 0) < math.inf:
            raise InputError("--columns sheet needs the cell's height in bohr; give a positive --height")
        if "independent" in columns and energies is None:
            raise InputError(
                "--columns independent needs the transition energies, which the input does not hold"
            )
        independent = None
        if "independent" in columns and energies is not None:
            independent = lines_of_moments(energies, in_hartree(unit), found.dipoles.conj().T)
        return cls(solid, unit, found, columns, height, independent)

    def functions(self, spectra: Sequence[Lines], sampling: Sampling) -> list[Dielectric]:
        """The diagonal of ε, for H and then for A alone if its lines have directions."""
        solid = replace(self.solid, tensor=False)
        known = (lines for lines in spectra if lines.by_direction is not None)
        return [solid.dielectric(lines, sampling, self.unit) for lines in known]

    def _further(self, name: str, lines: Lines, diagonal: np.ndarray, sampling: Sampling) -> Iterator[Column]:
        if name == "tensor":
            tensor = self.solid.dielectric(lines, sampling, self.unit).epsilon
            for a, b in sorted(permutations(range(3), 2), key=sorted):
                yield f"re_{'xyz'[a]}{'xyz'[b]}", tensor[:, a, b].real
                yield f"im_{'xyz'[a]}{'xyz'[b]}", tensor[:, a, b].imag
        elif name == "loss":
            names = (f"loss_{direction}" for direction in direction_names(diagonal.shape[1]))
            yield from zip(names, loss_function(diagonal).T, strict=True)
        elif name == "sheet":
            yield from _parts((diagonal - 1) * (self.height or 0) / (4 * math.pi), prefix="alpha_")
        elif self.independent:
            bare = replace(self.solid, field=None, tensor=False)
            yield from _parts(
                bare.dielectric(self.independent, sampling, self.unit).epsilon, suffix="_independent"
            )

    def table(self, functions: list[Dielectric], lines: Lines, sampling: Sampling) -> dict[str, np.ndarray]:
        """`lines` are those of H."""
        table = {"energy_ev": functions[0].energies * ELECTRONVOLTS[self.unit]}
        for suffix, function in zip(("", "_tamm_dancoff"), functions, strict=False):
            table.update(_parts(function.epsilon, suffix=suffix))
        for name in self.columns:
            table.update(self._further(name, lines, functions[0].epsilon, sampling))
        return table

    def notes(self) -> dict[str, Any]:
        """What a result has to keep, so that `spectrum` gives the same ε from it."""
        return {"height": self.height, "field": self.solid.field and ",".join(map(repr, self.solid.field))}

    def _conventions(self) -> Iterator[tuple[str, str]]:
        solid = self.solid
        cell = f"a cell of {solid.volume:.7g} bohr³ and {plural(solid.kpoints, 'k-point')}"
        yield "ε", f"{cell}; dipoles in the length gauge"
        if solid.resonant_only:
            yield "convention", "resonant terms only"
        else:
            other = (
                "; --resonant-only leaves those out, as Yambo's default does" if self.found.uncoupled else ""
            )
            yield "convention", f"with the antiresonant terms{other}"
        if solid.field:
            direction = ", ".join(f"{x:.3g}" for x in solid.field)
            yield (
                "field",
                f"Lkind full, taken to be along ({direction}); --field gives another BLongDir",
            )
        if "supercell" in self.found.conventions:
            yield (
                "cut-off",
                "ε is the supercell's, and depends on its vacuum; --columns sheet gives α of a sheet",
            )
        if "sheet" in self.columns:
            yield "sheet", f"α = (ε − 1) L / 4π in bohr, with L = {self.height:.7g} bohr"

    def _static(self, lines: Lines, complete: bool) -> tuple[tuple[str, str], list[float] | None]:
        """The summary's row and the report's value. Further lines could only add to ε."""
        try:
            values = self.solid.static(lines, self.unit).tolist()
        except InputError as error:
            return ("static ε", f"not known: {error}"), None
        text = ", ".join(
            f"{name} {x:.4g}" for name, x in zip(direction_names(len(values)), values, strict=True)
        )
        if complete:
            return ("static ε", text), values
        return ("static ε", "not converged" if self.solid.field else f"at least {text}"), None

    def summary(self, lines: Lines, complete: bool) -> tuple[list[tuple[str, str]], list[float] | None]:
        """The summary's rows, and the report's static ε."""
        row, static = self._static(lines, complete)
        return [*self._conventions(), row], static
