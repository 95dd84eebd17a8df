"""The rows of the printed summary of `bse` and `spectrum`."""

import math
from collections.abc import Sized

import numpy as np

from distpolar.bse.correlation import correlation_error, error_from_basis
from distpolar.bse.results import ExcitationReport, Excitations
from distpolar.bse.verification.all_pairs import CHANCE_OF_ERROR
from distpolar.bse.verification.bounds import ALL_PAIRS, PROOFS, Certificate
from distpolar.choices import ITERATIVE
from distpolar.cli.summary import accuracy_rows, step_rows
from distpolar.eigen.libraries import ELPA_TITLES, TITLES
from distpolar.eigen.times import seconds_saved_by_elpa
from distpolar.excitonic.transitions import Basis
from distpolar.units import format_energy
from distpolar.wording import plural

Row = tuple[str, str]

# A smaller saving is not worth the trouble of installing ELPA, and gets no hint.
_NOTABLE_SECONDS = 10
# The correlation energy is printed with those of this many digits that are known.
_MOST_DIGITS = 9


def unit_row(from_flag: str | None, stored: str | None) -> Row:
    """Return the row that says which unit of energy is used, and why."""
    if from_flag and stored not in (None, from_flag):
        return "unit", f"{from_flag}, from --unit, although the input says {stored}"
    if from_flag:
        return "unit", f"{from_flag}, from --unit"
    if stored:
        return "unit", f"{stored}, as the input says"
    return "unit", "not known; --unit gives it"


def basis_rows(basis: Basis, unit: str | None) -> list[Row]:
    """Return the row on the lowest transition energy, if that is known."""
    if basis.transition_energies is None:
        return []
    lowest = format_energy(basis.transition_energies.min(), unit, ".6g")
    return [("transitions", f"the lowest is {lowest}, {basis.origin}")]


def direction_rows(dipoles: Sized | None) -> list[Row]:
    """Return the row on the number of directions of the dipoles, if there are any."""
    if dipoles is None:
        return []
    return [("dipoles", plural(len(dipoles), "direction"))]


def stored_direction_row(directions: object) -> Row:
    """Return that row for stored strengths, from the result's attribute. Earlier releases wrote none."""
    if isinstance(directions, int):
        return "dipoles", plural(directions, "direction")
    return "dipoles", "the result does not record their number of directions"


def binding_rows(energy: float | None, unit: str | None) -> list[Row]:
    """Return the row on the binding energy, if that is known."""
    if energy is None:
        return []
    return [("binding energy", f"{format_energy(energy, unit, '.4g')}, of the lowest state")]


def route_rows(report: ExcitationReport) -> list[Row]:
    """Return the rows on the route and the accuracy."""
    if report.solver == "sign":
        return [("solver", "sign"), *step_rows(report), *accuracy_rows(report)]
    abandoned = [("abandoned", reason) for reason in report.abandoned]
    return [("solver", f"{report.solver} ({report.structure})"), *abandoned, *accuracy_rows(report)]


def window_states(skipped: int, count: int, n: int) -> str:
    """Say which of the n states a window holds, if so many are `skipped` below it."""
    if not count:
        return f"none in the window; {skipped} of the {n} lie below it"
    return f"{count} in the window: numbers {skipped + 1} to {skipped + count} of {n}"


def certificate_rows(
    certificate: Certificate,
    unit: str | None,
    *,
    allow_negative: bool,
    between: tuple[float, float] | None = None,
) -> list[Row]:
    """Return the rows on the error of the energies, and on the proof that no state is missing."""
    reference = "‖A‖₂" if allow_negative else "each energy"
    bound = f"at most {certificate.energy_error:.1e} of {reference}"
    if certificate.method == ALL_PAIRS:
        bound += f" (chance of error below {CHANCE_OF_ERROR})"
    rows = [("energy error", bound)]
    if between is not None:
        low, high = (format_energy(end, unit, ".7g") for end in between)
        rows.append(
            ("certificate", f"no state is missing from {low} to {high}, {PROOFS[certificate.method]}")
        )
    elif certificate.complete_below is not None:
        energy = format_energy(certificate.complete_below, unit, ".7g")
        rows.append(("certificate", f"no state is missing below {energy}, {PROOFS[certificate.method]}"))
    return rows


def engines_used(report: ExcitationReport) -> str:
    """Return what computed the eigenpairs, in words."""
    engines = []
    if report.elpa_stages:
        engines.append(ELPA_TITLES[report.elpa_stages])
    elif report.eigensolver in TITLES:
        engines.append(TITLES[report.eigensolver])
    if report.solver in ITERATIVE:
        engines.append(f"LOBPCG, products with {plural(report.products, 'vector')}")
    if report.solver == "window":
        engines.append(f"block Lanczos, solves for {plural(report.products, 'vector')}")
    if report.splits:
        engines.append(f"divide-and-conquer with {plural(report.splits, 'split')}")
    if report.largest_lapack_block:
        engines.append(f"LAPACK up to the order {report.largest_lapack_block}")
    return "; ".join(engines)


def _known_digits(correlation: float, result: Excitations, unit: str | None) -> str:
    """Return the result's `correlation` energy with the digits that are right, but for a unit in the last."""
    report = result.report
    if correlation == 0:
        return format_energy(0, unit, "g")
    if report.count:
        # Without verification there is no bound, and the residual that would have passed stands in for it.
        energy_error = report.energy_error or report.tolerance
        error = correlation_error(result.energies, correlation, report.norm_w, energy_error)
    else:
        residual = max(report.residual, float(np.finfo(report.dtype).eps))
        error = error_from_basis(result.x.shape[0], correlation, report.bounds, report.norm_w, residual)
    # Whatever the leading digit is in either unit, the error is then below half a unit in the last place.
    digits = math.floor(math.log10(abs(correlation) / (2 * error)))
    if digits < 1:
        return f"{format_energy(correlation, unit, '.0e')}, give or take {format_energy(error, unit, '.0e')}"
    return format_energy(correlation, unit, f"#.{min(digits, _MOST_DIGITS)}g")


def _correlation_rows(result: Excitations, unit: str | None) -> list[Row]:
    if result.correlation_energy is None:
        return []
    return [("correlation", f"½(Σω − tr A) = {_known_digits(result.correlation_energy, result, unit)}")]


def strength_rows(result: Excitations, kpoints: int | None) -> list[Row]:
    """Return the row that says how the strengths of a solid are normalized."""
    if result.oscillator_strengths is None or not kpoints or kpoints == 1:
        return []
    return [
        ("strengths", f"f is that of {kpoints} cells, one for each k-point; divide by {kpoints} for one cell")
    ]


def excitation_rows(result: Excitations, unit: str | None, *, allow_negative: bool) -> list[Row]:
    """Return the rows on which excitations were computed, by what, and with which certificate."""
    report = result.report
    n = result.x.shape[0]
    if not report.count and report.between is None:
        row = ("excitations", "none; the errors above are those of the reduced matrix and its basis")
        return [row, *_correlation_rows(result, unit)]
    states = f"all {n}" if report.count == n else f"the lowest {report.count} of {n}"
    if report.between is not None:
        states = window_states(report.states_below, report.count, n)
    rows = [("excitations", f"{states} ({engines_used(report)})")]
    rows += [("passed over", reason) for reason in report.passed_over]
    if report.certificate and report.energy_error:
        certificate = Certificate(report.certificate, report.complete_below, report.energy_error)
        rows += certificate_rows(certificate, unit, allow_negative=allow_negative, between=report.between)
    if report.zero_modes:
        place = "below the window" if report.states_below else "listed with the energy 0"
        rows.append(("zero modes", f"{report.zero_modes}, {place}"))
    return rows + _correlation_rows(result, unit)


def elpa_rows(result: Excitations, ranks: int) -> list[Row]:
    """Return a hint at what ELPA would save, after a long reduction by the builtin engine."""
    report = result.report
    if not report.splits or report.solver in ITERATIVE:
        return []
    dtype = result.x.dtype
    seconds = seconds_saved_by_elpa(result.x.shape[0], report.count, dtype, ranks)
    if seconds < _NOTABLE_SECONDS:
        return []
    text = f"ELPA would save about {seconds:.0f} s (a model's prediction)"
    if report.solver == "sign" and dtype.kind == "c":
        text += ", and could replace the sign function"
    return [("hint", f"{text}; see docs/cluster.md")]
