"""The spectrum that `bse` writes: as CSV, and as a plot."""

import io
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from distpolar.bse import optics
from distpolar.bse.plot import Curve, draw, require_plotting
from distpolar.bse.results import Excitations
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
    """The broadening and window of a spectrum, in the input's unit. Defaults follow from the energies."""

    job: Job
    unit: str | None
    broadening: float | None
    window: list[float]

    @classmethod
    def of(
        cls, job: Job, unit: str | None, stored_broadening: float | None, has_dipoles: bool
    ) -> "SpectrumPlan | None":
        """Check the spectrum's flags before the solve. Returns None if no spectrum is wanted. Collective."""
        given = job.arguments
        if not (given.spectrum or given.plot):
            for name in ("broadening", "line_shape", "window"):
                if getattr(given, name):
                    raise InputError(f"--{name.replace('_', '-')} needs --spectrum or --plot")
            return None
        if not has_dipoles:
            raise InputError("a spectrum needs dipoles, but the input holds none; give them with --dipoles")
        if given.count == 0:
            raise InputError("a spectrum needs excitations, but --count is 0")
        if given.plot:
            job.team.on_root(lambda: require_plotting(Path(given.plot)))
        widths = _in_input_unit(given.broadening, unit, "--broadening")
        broadening = widths[0] if widths else stored_broadening
        return cls(job, unit, broadening, _in_input_unit(given.window, unit, "--window"))

    def _curves(self, found: Excitations, line_shape: str) -> list[Curve]:
        lines = [("full", found.energies, found.oscillator_strengths)]
        lines += [("Tamm–Dancoff", *found.tamm_dancoff)] if found.tamm_dancoff else []
        width = self.broadening or optics.default_broadening(np.array(self.window or found.energies[[0, -1]]))
        everything = np.concatenate([energies for _, energies, _ in lines])
        low, high = self.window or optics.default_window(everything, width)
        at = optics.sample_points(low, high, width)
        return [
            Curve(label, optics.spectrum(energies, f, width, at=at, line_shape=line_shape), energies, f)
            for label, energies, f in lines
            if f is not None
        ]

    def contents(self, found: Excitations) -> tuple[dict[str, Content], str]:
        """The content of each file, keyed by its flag, and a description of the broadening. Collective."""
        given = self.job.arguments
        line_shape = given.line_shape or "lorentzian"
        curves = self.job.team.on_root(lambda: self._curves(found, line_shape))
        width = format_energy(curves[0].spectrum.broadening, self.unit, ".3g")
        text = f"{line_shape.capitalize()} lines of half width {width}"
        if found.correlation_energy is None:
            text += f", the lowest {len(found.energies)} only"
        picture = partial(draw, curves=curves, unit=self.unit, title=f"{Path(given.input).name}: {text}")
        return {"--spectrum": _csv(curves, self.unit), "--plot": picture}, text
