"""The curves that `bse` and `spectrum` write: as CSV, and as a plot."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.plot import Curve, draw, require_plotting
from distpolar.bse.units import ELECTRONVOLTS, format_energy
from distpolar.cli.commands.bse.flags import Energies
from distpolar.cli.job import Job
from distpolar.cli.run.solver_run import Content
from distpolar.errors import InputError


def _in_input_unit(given: Energies | None, unit: str | None, flag: str) -> list[float]:
    if given is None or not given.in_ev:
        return list(given.values) if given else []
    if unit is None:
        raise InputError(f"{flag} is in eV, but the input's unit is not known; give it with --unit")
    return [value / ELECTRONVOLTS[unit] for value in given.values]


def _csv(curves: list[Curve], unit: str | None) -> str:
    points = curves[0].spectrum.energies
    columns = {f"energy_{unit}" if unit else "energy": points}
    if unit:
        columns["energy_ev"] = points * ELECTRONVOLTS[unit]
    names = "absorption", "absorption_tamm_dancoff"
    columns |= {name: curve.spectrum.absorption for name, curve in zip(names, curves, strict=False)}
    text = io.StringIO()
    np.savetxt(
        text, np.column_stack([*columns.values()]), "%.12g", ",", header=",".join(columns), comments=""
    )
    return text.getvalue()


@dataclass(frozen=True)
class SpectrumPlan:
    """How a spectrum is sampled, in the input's unit."""

    job: Job
    unit: str | None
    sampling: Sampling

    @classmethod
    def of(cls, job: Job, unit: str | None, stored_broadening: float | None) -> "SpectrumPlan":
        """Check the spectrum's flags before the solve. Collective."""
        given = job.arguments
        if given.plot:
            job.team.on_root(lambda: require_plotting(Path(given.plot)))
        widths = _in_input_unit(given.broadening, unit, "--broadening")
        ends = _in_input_unit(given.window, unit, "--window")
        window = (ends[0], ends[1]) if ends else None
        return cls(
            job,
            unit,
            Sampling(widths[0] if widths else stored_broadening, window, given.line_shape or "lorentzian"),
        )

    def _curves(self, spectra: Sequence[Lines], are_excitations: bool) -> list[Curve]:
        sampling = self.sampling.fixed_for(spectra)
        return [
            Curve(label, sampling.curve(lines), lines if are_excitations else None)
            for label, lines in zip(("full", "Tamm–Dancoff"), spectra, strict=False)
        ]

    def contents(
        self, spectra: Sequence[Lines], *, are_excitations: bool = True, complete: bool = True
    ) -> tuple[str, Content, str]:
        """The CSV, the plot, and a description of the broadening. Collective.

        `spectra` are the lines of H, and perhaps those of A alone. Unless `complete`, they are the lowest
        only.
        """
        curves = self.job.team.on_root(lambda: self._curves(spectra, are_excitations))
        width = format_energy(curves[0].spectrum.broadening, self.unit, ".3g")
        text = f"{self.sampling.line_shape.capitalize()} lines of half width {width}"
        text += f", the lowest {len(spectra[0].energies)} only" * (not complete)
        title = f"{Path(self.job.arguments.input).name}: {text}"
        return _csv(curves, self.unit), partial(draw, curves=curves, unit=self.unit, title=title), text
