"""The curves that `bse` and `spectrum` write: as CSV, and as a plot."""

import io
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Dielectric, Solid, direction_names
from distpolar.bse.spectra.plot import Curve, draw, require_plotting
from distpolar.cli.flags import in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.solver_run import Content
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.units import ELECTRONVOLTS, format_energy
from distpolar.wording import plural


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


def _dielectric_table(functions: list[Dielectric], unit: str) -> str:
    columns = {"energy_ev": functions[0].energies * ELECTRONVOLTS[unit]}
    for suffix, function in zip(("", "_tamm_dancoff"), functions, strict=False):
        for name, values in zip(direction_names(function.epsilon.shape[1]), function.epsilon.T, strict=True):
            columns |= {f"re_{name}{suffix}": values.real, f"im_{name}{suffix}": values.imag}
    return _csv(columns)


def require_dipoles(dipoles: np.ndarray | None, found: Input) -> np.ndarray:
    if dipoles is None:
        reason = f" ({found.no_dipoles})" if found.no_dipoles else ""
        raise InputError(
            f"a spectrum needs dipoles, but the input holds none{reason}; give them with --dipoles"
        )
    return dipoles


def _solid(given: Namespace, unit: str | None, found: Input) -> Solid | None:
    if not given.dielectric:
        if given.volume is not None or given.kpoints:
            raise InputError("--volume and --kpoints need --dielectric")
        return None
    volume = found.volume if given.volume is None else given.volume
    if unit is None or volume is None:
        missing = "the cell's volume in bohr³; give --volume" if unit else "the unit of energy; give --unit"
        raise InputError(f"--dielectric needs what the input does not say: {missing}")
    if given.line_shape == "gaussian":
        raise InputError("the lines of --dielectric are Lorentzian, so --line-shape gaussian does not apply")
    return Solid(volume, given.kpoints or found.kpoints or 1, "resonant" in found.conventions)


@dataclass(frozen=True)
class SpectrumPlan:
    """How a spectrum is sampled, in the input's unit."""

    job: Job
    unit: str | None
    sampling: Sampling
    solid: Solid | None

    @classmethod
    def of(cls, job: Job, unit: str | None, found: Input) -> "SpectrumPlan":
        """Check the spectrum's flags before the solve. Collective."""
        given = job.arguments
        if given.plot:
            job.team.on_root(lambda: require_plotting(Path(given.plot)))
        widths = in_unit(given.broadening, unit, "--broadening")
        ends = in_unit(given.window, unit, "--window")
        width, window = widths[0] if widths else found.broadening, (ends[0], ends[1]) if ends else None
        sampling = Sampling(width, window, given.line_shape or "lorentzian", points=given.points)
        return cls(job, unit, sampling, _solid(given, unit, found))

    def _curves(self, spectra: Sequence[Lines], are_excitations: bool) -> list[Curve]:
        sampling = self.sampling.fixed_for(spectra)
        return [
            Curve(
                label,
                sampling.curve(lines),
                lines if are_excitations else None,
                self.solid.dielectric(lines, sampling, self.unit)
                if self.solid and lines.by_direction is not None
                else None,
            )
            for label, lines in zip(("full", "Tamm–Dancoff"), spectra, strict=False)
        ]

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
        curves = self.job.team.on_root(lambda: self._curves(spectra, are_excitations))
        width = format_energy(curves[0].spectrum.broadening, self.unit, ".3g")
        text = f"{self.sampling.line_shape.capitalize()} lines of half width {width}"
        if not complete:
            text += f", the lowest {len(spectra[0].energies)} only"
        picture = partial(
            draw, curves=curves, unit=self.unit, title=f"{Path(self.job.arguments.input).name}: {text}"
        )
        files: dict[str, Content] = {table_flag: _absorption_table(curves, self.unit), "--plot": picture}
        rows = [("broadening", text)]
        if self.solid and self.unit:
            files["--dielectric"] = _dielectric_table(
                [c.dielectric for c in curves if c.dielectric], self.unit
            )
            cell = f"a cell of {self.solid.volume:.7g} bohr³ and {plural(self.solid.kpoints, 'k-point')}"
            if self.solid.resonant_only:
                cell += "; no antiresonant terms, as in the input's code"
            rows.append(("ε", cell))
        return files, rows
