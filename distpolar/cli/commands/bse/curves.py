"""The curves that `bse` and `spectrum` write: as CSV, and as a plot."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.plot import Curve, draw, require_plotting
from distpolar.cli.commands.bse.optical_constants import OpticalConstants
from distpolar.cli.flags import in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.solver_run import Content
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.units import ELECTRONVOLTS, format_energy


def _csv(columns: dict[str, np.ndarray]) -> str:
    text = io.StringIO()
    np.savetxt(
        text, np.column_stack([*columns.values()]), "%.12g", ",", header=",".join(columns), comments=""
    )
    return text.getvalue()


def _absorption_table(curves: list[Curve], unit: str | None) -> str:
    points = curves[0].spectrum.energies
    columns = {f"energy_{unit}" if unit else "energy": points}
    if unit:
        columns["energy_ev"] = points * ELECTRONVOLTS[unit]
    names = "absorption", "absorption_tamm_dancoff"
    return _csv(
        columns | {name: curve.spectrum.absorption for name, curve in zip(names, curves, strict=False)}
    )


def require_dipoles(dipoles: np.ndarray | None, found: Input) -> np.ndarray:
    if dipoles is None:
        reason = f" ({found.no_dipoles})" if found.no_dipoles else ""
        raise InputError(
            f"a spectrum needs dipoles, but the input holds none{reason}; give them with --dipoles"
        )
    return dipoles


def _failing(error: InputError, _: Path) -> None:
    raise error


@dataclass(frozen=True)
class SpectrumPlan:
    """How a spectrum is sampled, in the input's unit."""

    job: Job
    unit: str | None
    sampling: Sampling
    constants: OpticalConstants | None

    @classmethod
    def of(
        cls, job: Job, unit: str | None, found: Input, constants: OpticalConstants | None
    ) -> "SpectrumPlan":
        """Check the spectrum's flags before the solve. Collective."""
        given = job.arguments
        if given.plot:
            job.team.on_root(lambda: require_plotting(Path(given.plot)))
        widths = in_unit(given.broadening, unit, "--broadening")
        ends = in_unit(given.window, unit, "--window")
        width, window = widths[0] if widths else found.broadening, (ends[0], ends[1]) if ends else None
        sampling = Sampling(width, window, given.line_shape or "lorentzian", points=given.points)
        return cls(job, unit, sampling, constants if given.dielectric else None)

    def _curves(self, spectra: Sequence[Lines], are_excitations: bool) -> tuple[list[Curve], Content]:
        """With the content of --dielectric. If that fails, the result and the other files are kept."""
        sampling, functions = self.sampling.fixed_for(spectra), []
        table: Content = ""
        try:
            if self.constants:
                functions = self.constants.functions(spectra, sampling)
                table = _csv(self.constants.table(functions, spectra[0], sampling))
        except InputError as error:
            table = partial(_failing, error)
        cases = zip(("full", "Tamm–Dancoff"), zip_longest(spectra, functions), strict=False)
        return [
            Curve(label, sampling.curve(lines), lines if are_excitations else None, function)
            for label, (lines, function) in cases
        ], table

    def contents(
        self,
        spectra: Sequence[Lines],
        table_flag: str,
        *,
        are_excitations: bool = True,
        complete: bool = True,
    ) -> tuple[dict[str, Content], list[tuple[str, str]]]:
        """The content of each flag's file, and the summary's rows. Collective.

        `spectra` are the lines of H, and perhaps those of A alone. Unless `complete`, they are the lowest
        only.
        """
        curves, dielectric = self.job.team.on_root(lambda: self._curves(spectra, are_excitations))
        width = format_energy(curves[0].spectrum.broadening, self.unit, ".3g")
        text = f"{self.sampling.line_shape.capitalize()} lines of half width {width}"
        if not complete:
            text += f", the lowest {len(spectra[0].energies)} only"
        picture = partial(
            draw, curves=curves, unit=self.unit, title=f"{Path(self.job.arguments.input).name}: {text}"
        )
        files: dict[str, Content] = {table_flag: _absorption_table(curves, self.unit), "--plot": picture}
        return files | {"--dielectric": dielectric}, [("broadening", text)]
