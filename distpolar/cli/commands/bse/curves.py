"""The curves that `bse` and `spectrum` write: as CSV, and as a plot."""

import io
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.plots.absorption import Curve, absorption_figure
from distpolar.bse.plots.files import require_plotting
from distpolar.bse.plots.solid import solid_figure
from distpolar.bse.spectra.dielectric import Dielectric
from distpolar.cli.commands.bse.optical_constants import OpticalConstants, shows_epsilon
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
_LABELS = ("with coupling", "Tamm–Dancoff")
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
    """The curves that a run is to write, sampled in the input's unit. `constants` is for those of ε."""

    job: Job
    unit: str | None
    sampling: Sampling
    constants: OpticalConstants | None
    is_window: bool
    is_uncoupled: bool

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
        lacks_a_curve = arguments.tamm_dancoff and constants is not None and not constants.allows_tamm_dancoff
        if lacks_a_curve or not shows_epsilon(arguments):
            constants = None
        is_uncoupled = contents.uncoupled or contents.crystal.uncoupled
        return cls(job, unit, sampling, constants, between is not None, is_uncoupled)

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
                sampling = self.sampling.fixed_for(spectra)
                curves = [
                    Curve(label, sampling.curve(lines), lines if are_excitations else None)
                    for label, lines in zip(_LABELS, spectra, strict=False)
                ]
                functions, files["--dielectric"] = self._dielectric(spectra, sampling)
                limit = "" if complete else self._limit(len(spectra[0].energies))
                files[table_flag] = _absorption_table(curves, self.unit)
                files["--plot"] = partial(self._plot, curves, functions, sampling, limit)
            except MemoryError as error:
                # The error is put off until the files are written, so that the report and the trace are kept.
                shortage = DistpolarError(f"out of memory: {cause_of(error)}")
                files.update(dict.fromkeys(files, partial(_fail_to_write, shortage)))
                return ""
            width = format_energy(curves[0].spectrum.broadening, self.unit, ".3g")
            return self._described(width, limit)

        return files, ("broadening", self.job.team.on_root(fill_in))

    def _described(self, width: str, limit: str) -> str:
        """Return the words on the broadening, for the summary and for a plot."""
        return f"{self.sampling.line_shape.capitalize()} lines of half width {width}{limit}"

    def _limit(self, count: int) -> str:
        """Return the words that say which lines an incomplete curve has."""
        return f", the {count} of a window only" if self.is_window else f", the lowest {count} only"

    def _plot(
        self, curves: list[Curve], functions: list[Dielectric], sampling: Sampling, limit: str, path: Path
    ) -> None:
        """Plot ε if there are any `functions`, and else the absorption."""
        if self.is_uncoupled:
            curves = [curves[0]._replace(label=_LABELS[1])]
        width = curves[0].spectrum.broadening
        shown_width = f"{width * ELECTRONVOLTS[self.unit]:.3g} eV" if self.unit else f"{width:.3g}"
        remark = self._described(shown_width, limit)
        if self.constants is not None and functions:
            solid = self.constants.plotted(functions, sampling)
            real = bool(self.job.arguments.dielectric)
            figure = solid_figure(curves, solid, self.constants.unit, remark, real=real)
        else:
            figure = absorption_figure(curves, self.unit, remark)
        figure.savefig(path)

    def _dielectric(self, spectra: Sequence[Lines], sampling: Sampling) -> tuple[list[Dielectric], Content]:
        """Return the dielectric functions, and their table.

        An error is put off until that table is written, so that the result and the other files are kept.
        """
        if self.constants is None:
            return [], ""
        functions = []
        try:
            functions = self.constants.functions(spectra, sampling)
            if not self.job.arguments.dielectric:
                return functions, ""
            return functions, _csv(self.constants.table(functions, spectra[0], sampling))
        except InputError as error:
            return functions, partial(_fail_to_write, error)
