"""The curves that `bse` and `spectrum` write: as CSV, and as a plot."""

import io
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Dielectric
from distpolar.bse.spectra.plot import Curve, draw, require_plotting
from distpolar.cli.commands.bse.optical_constants import OpticalConstants
from distpolar.cli.commands.bse.summary import Row
from distpolar.cli.flags import in_unit, one_in_unit
from distpolar.cli.job import Job
from distpolar.cli.run.solver_run import Content
from distpolar.errors import DistpolarError, InputError
from distpolar.io.input_record import Input
from distpolar.io.source import cause_of
from distpolar.units import ELECTRONVOLTS, format_energy
from distpolar.wording import format_bytes

# For the curve of H and for that of A alone: its label in a plot, and its column in a table.
_LABELS = ("full", "Tamm–Dancoff")
_COLUMN_NAMES = ("absorption", "absorption_tamm_dancoff")

# Rank 0 holds about these bytes for each point: for the absorption, and further ones for a plot, for ε and
# for each name of --columns. Most of them are the text of the tables.
_BYTES_PER_POINT = 100
_PLOT_BYTES_PER_POINT = 180
_EPSILON_BYTES_PER_POINT = 290
_COLUMNS_BYTES_PER_POINT = 120


def require_dipoles(contents: Input) -> np.ndarray:
    """Return the dipoles, or raise `InputError` with the reason why there are none."""
    if contents.dipoles is None:
        reason = f" ({contents.no_dipoles})" if contents.no_dipoles else ""
        raise InputError(
            f"a spectrum needs dipoles, but the input holds none{reason}; give them with --dipoles"
        )
    return contents.dipoles


def _sampling(arguments: Namespace, unit: str | None, contents: Input) -> Sampling:
    broadening = contents.broadening
    if arguments.broadening:
        broadening = one_in_unit(arguments.broadening, unit, "--broadening")
    window = None
    if arguments.window:
        low, high = in_unit(arguments.window, unit, "--window")
        window = (low, high)
    return Sampling(broadening, window, arguments.line_shape or "lorentzian", points=arguments.points)


def _require_room_for_points(job: Job) -> None:
    """Raise `InputError` if the tables of --points would not fit the memory of rank 0. Collective."""
    arguments = job.arguments
    if not arguments.points or arguments.no_memory_check:
        return
    bytes_per_point = _BYTES_PER_POINT
    if arguments.plot:
        bytes_per_point += _PLOT_BYTES_PER_POINT
    if arguments.dielectric:
        bytes_per_point += _EPSILON_BYTES_PER_POINT + _COLUMNS_BYTES_PER_POINT * len(arguments.columns or ())
    needed = arguments.points * bytes_per_point
    available = job.resources().budget.bytes_for_one_rank
    if needed > available:
        raise InputError(
            f"not enough memory: --points {arguments.points} needs about {format_bytes(needed)} on rank 0, "
            f"which has {format_bytes(available)}; ask for fewer. --no-memory-check tries anyway"
        )


def require_feasible_curves(job: Job, unit: str | None, contents: Input, count: int | None = None) -> None:
    """Raise `InputError` for a --points or a --broadening that the job could not serve. Collective.

    It reads no block. The curves are those of the lowest `count` states, or else of all.
    """
    arguments = job.arguments
    _require_room_for_points(job)
    if arguments.dry_run and not arguments.input:
        unit = unit or "hartree"
    sampling = _sampling(arguments, unit, contents)
    sampling.require_resolvable(extent=0)
    transition_energies = contents.basis.transition_energies
    if transition_energies is not None:
        sampling.require_resolvable_for(transition_energies, count)
    elif arguments.dry_run and count != 1:
        try:
            sampling.require_resolvable(extent=1)
        except InputError as error:
            raise InputError(f"{error}. A dry run reads no block, so it has assumed that span") from None


def _csv(columns: dict[str, np.ndarray]) -> str:
    text = io.StringIO()
    table = np.column_stack(list(columns.values()))
    np.savetxt(text, table, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")
    return text.getvalue()


def _absorption_table(curves: list[Curve], unit: str | None) -> str:
    energies = curves[0].spectrum.energies
    if unit:
        columns = {f"energy_{unit}": energies, "energy_ev": energies * ELECTRONVOLTS[unit]}
    else:
        columns = {"energy": energies}
    for name, curve in zip(_COLUMN_NAMES, curves, strict=False):
        columns[name] = curve.spectrum.absorption
    return _csv(columns)


def _fail_to_write(error: Exception, _: Path) -> None:
    raise error


@dataclass(frozen=True)
class CurveFiles:
    """The curves that a run is to write, sampled in the input's unit. `constants` is for --dielectric."""

    job: Job
    unit: str | None
    sampling: Sampling
    constants: OpticalConstants | None
    is_window: bool = False

    @classmethod
    def of(
        cls,
        job: Job,
        unit: str | None,
        contents: Input,
        constants: OpticalConstants | None,
        between: tuple[float, float] | None = None,
    ) -> "CurveFiles":
        """Check the spectrum's flags before the solve. Collective.

        The lines may be only those `between` two energies, which are then the default range of the curves.
        """
        arguments = job.arguments
        if arguments.plot:
            job.team.on_root(lambda: require_plotting(Path(arguments.plot)))
        sampling = _sampling(arguments, unit, contents)
        if between is not None and sampling.window is None:
            sampling = replace(sampling, window=between)
        return cls(job, unit, sampling, constants if arguments.dielectric else None, between is not None)

    def prepare(
        self,
        spectra: Sequence[Lines],
        table_flag: str,
        *,
        are_excitations: bool = True,
        complete: bool = True,
    ) -> tuple[dict[str, Content], Row]:
        """Return the content of each flag's file, and the summary's row on the broadening. Collective.

        `spectra` are the lines of H, and perhaps those of A alone. Unless `complete`, they are the lowest
        only. A plot marks them only if they `are_excitations`, and not the nodes of a quadrature.
        """
        # Only rank 0 writes the files, so only it holds their content.
        files: dict[str, Content] = dict.fromkeys((table_flag, "--plot", "--dielectric"), "")

        def fill_in() -> str:
            try:
                curves, dielectric_table = self._broadened(spectra, are_excitations=are_excitations)
                text = self._described(curves[0], spectra[0], complete=complete)
                title = f"{Path(self.job.arguments.input).name}: {text}"
                files[table_flag] = _absorption_table(curves, self.unit)
                files["--plot"] = partial(draw, curves=curves, unit=self.unit, title=title)
                files["--dielectric"] = dielectric_table
            except MemoryError as error:
                # The error is put off until the files are written, so that the report and the trace are kept.
                shortage = DistpolarError(f"out of memory: {cause_of(error)}")
                files.update(dict.fromkeys(files, partial(_fail_to_write, shortage)))
                return ""
            return text

        return files, ("broadening", self.job.team.on_root(fill_in))

    def _described(self, curve: Curve, lines: Lines, *, complete: bool) -> str:
        width = format_energy(curve.spectrum.broadening, self.unit, ".3g")
        text = f"{self.sampling.line_shape.capitalize()} lines of half width {width}"
        if self.is_window and not complete:
            text += f", the {len(lines.energies)} of a window only"
        elif not complete:
            text += f", the lowest {len(lines.energies)} only"
        return text

    def _broadened(self, spectra: Sequence[Lines], *, are_excitations: bool) -> tuple[list[Curve], Content]:
        """Return the curves, and the content of --dielectric."""
        sampling = self.sampling.fixed_for(spectra)
        functions, dielectric_table = self._dielectric(spectra, sampling)
        curves = []
        for index, lines in enumerate(spectra):
            marked_lines = lines if are_excitations else None
            function = functions[index] if index < len(functions) else None
            curves.append(Curve(_LABELS[index], sampling.curve(lines), marked_lines, function))
        return curves, dielectric_table

    def _dielectric(self, spectra: Sequence[Lines], sampling: Sampling) -> tuple[list[Dielectric], Content]:
        """Return the dielectric functions, and their table.

        An error is put off until that table is written, so that the result and the other files are kept.
        """
        if self.constants is None:
            return [], ""
        functions = []
        try:
            functions = self.constants.functions(spectra, sampling)
            return functions, _csv(self.constants.table(functions, spectra[0], sampling))
        except InputError as error:
            return functions, partial(_fail_to_write, error)
