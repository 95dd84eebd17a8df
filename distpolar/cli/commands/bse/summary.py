"""The printed summary of the excitations."""

from itertools import chain

import numpy as np

from distpolar.bse.results import ExcitationReport, Excitations
from distpolar.bse.verification.bounds import PROOFS, Certificate
from distpolar.bse.weights import leading_transitions
from distpolar.choices import ITERATIVE
from distpolar.cli.summary import accuracy_rows, step_rows
from distpolar.eigen.cutoff import seconds_saved_by_elpa
from distpolar.eigen.engines import TITLES
from distpolar.excitonic.transitions import UNKNOWN, Basis
from distpolar.units import ELECTRONVOLTS, SYMBOLS, format_energy
from distpolar.wording import plural

_MOST_LISTED, _WIDTH = 12, 80
_NOTABLE_SECONDS = 10


def unit_row(given: str | None, stored: str | None) -> tuple[str, str]:
    if given and stored not in (None, given):
        return "unit", f"{given}, from --unit, although the input says {stored}"
    if given:
        return "unit", f"{given}, from --unit"
    return "unit", f"{stored}, as the input says" if stored else "not known; --unit gives it"


def basis_rows(basis: Basis, unit: str | None) -> list[tuple[str, str]]:
    if basis.transition_energies is None:
        return []
    lowest = format_energy(basis.transition_energies.min(), unit, ".6g")
    return [("transitions", f"the lowest is {lowest}, {basis.origin}")]


def binding_rows(energy: float | None, unit: str | None) -> list[tuple[str, str]]:
    if energy is None:
        return []
    return [("binding energy", f"{format_energy(energy, unit, '.4g')}, of the lowest state")]


def route_rows(report: ExcitationReport) -> list[tuple[str, str]]:
    """The summary's rows on the route and the accuracy."""
    if report.solver == "sign":
        return [("solver", "sign"), *step_rows(report), *accuracy_rows(report)]
    abandoned = [("abandoned", reason) for reason in report.abandoned]
    return [("solver", f"{report.solver} ({report.structure})"), *abandoned, *accuracy_rows(report)]


def certificate_rows(certificate: Certificate, unit: str | None, negative: bool) -> list[tuple[str, str]]:
    rows = [
        ("energy error", f"at most {certificate.energy_error:.1e} of {'‖A‖₂' if negative else 'each energy'}")
    ]
    if certificate.complete_below is not None:
        energy = format_energy(certificate.complete_below, unit, ".7g")
        rows.append(("certificate", f"no state is missing below {energy}, {PROOFS[certificate.method]}"))
    return rows


def excitation_rows(found: Excitations, unit: str | None, negative: bool) -> list[tuple[str, str]]:
    report, n = found.report, found.x.shape[0]
    if not report.count:
        return [("excitations", "none; the errors above are those of the reduced matrix and its basis")]
    how = [TITLES[report.eigensolver]] if report.eigensolver in TITLES else []
    if report.solver in ITERATIVE:
        how.append(f"LOBPCG, products with {plural(report.products, 'vector')}")
    if report.splits:
        how.append(f"divide-and-conquer with {plural(report.splits, 'split')}")
    if report.largest_lapack_block:
        how.append(f"LAPACK up to the order {report.largest_lapack_block}")
    which = f"all {n}" if report.count == n else f"the lowest {report.count} of {n}"
    rows = [("excitations", f"{which} ({'; '.join(how)})")]
    rows += [("passed over", reason) for reason in report.passed_over]
    if report.certificate and report.energy_error:
        rows += certificate_rows(
            Certificate(report.certificate, report.complete_below, report.energy_error), unit, negative
        )
    if report.zero_modes:
        rows.append(("zero modes", f"{report.zero_modes}, listed with the energy 0"))
    if found.correlation_energy is not None:
        rows.append(("correlation", f"½(Σω − tr A) = {format_energy(found.correlation_energy, unit, '.9g')}"))
    return rows


def elpa_rows(found: Excitations, ranks: int) -> list[tuple[str, str]]:
    """What ELPA would save, after a long reduction by the builtin engine."""
    report, n = found.report, found.x.shape[0]
    if not report.splits or report.solver in ITERATIVE:
        return []
    if (seconds := seconds_saved_by_elpa(n, report.count, found.x.dtype, ranks)) < _NOTABLE_SECONDS:
        return []
    has_shorter_route = report.solver == "sign" and found.x.dtype.kind == "c"
    also = ", and could replace the sign function" if has_shorter_route else ""
    return [
        ("hint", f"ELPA would save about {seconds:.0f} s (a model's prediction){also}; see docs/cluster.md")
    ]


def _column(title: str, values: np.ndarray, form: str) -> list[str]:
    cells = [title, *(f"{value:{form}}" for value in values[:_MOST_LISTED].tolist())]
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def _leading_transitions(found: Excitations, table: np.ndarray) -> list[str]:
    """Counted from 1, like the states. A k-point or a spin is named only if there are several."""
    cells = []
    for row, weight in zip(*leading_transitions(found.x, found.y, _MOST_LISTED), strict=True):
        k, valence, conduction, spin = table[row].tolist()
        parts = [f"k {k + 1}"] if table[:, 0].max() > 0 and k != UNKNOWN else []
        parts.append(
            f"row {row + 1}" if UNKNOWN in (valence, conduction) else f"{valence + 1} → {conduction + 1}"
        )
        if table[:, 3].max() > 0 and spin != UNKNOWN:
            parts.append("down" if spin else "up")
        cells.append(f"{', '.join(parts)} {weight:4.0%}")
    cells.insert(0, "leading transition")
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def state_table(found: Excitations, unit: str | None) -> str:
    """The lowest excitations, one to a line. Collective."""
    numbers = ["state", *(f"{k + 1:5d}" for k in range(min(len(found.energies), _MOST_LISTED)))]
    cases, groups = [("", found.energies, found.oscillator_strengths)], []
    cases += [("TDA ", *found.tamm_dancoff)] if found.tamm_dancoff else []
    for prefix, energies, strengths in cases:
        digits = "#.10g" if energies.itemsize == 8 else "#.7g"
        columns = [_column(f"{prefix}energy{f' ({SYMBOLS[unit]})' if unit else ''}", energies, digits)]
        if unit and unit != "ev":
            columns.append(_column(f"{prefix}eV", energies.astype(float) * ELECTRONVOLTS[unit], "#.6g"))
        if strengths is not None:
            columns.append(_column(f"{prefix}f", strengths, ".6f" if abs(strengths).max() < 1e6 else ".6e"))
        if found.transitions is not None and not prefix:
            columns.append(_leading_transitions(found, found.transitions))
        groups.append(columns)

    def table(gap: int, *parts: list[list[str]]) -> str:
        return "\n".join(
            "  " + (" " * gap).join(cells) for cells in zip(numbers, *chain(*parts), strict=True)
        )

    fitting = (text for text in (table(3, *groups), table(2, *groups)) if text.index("\n") <= _WIDTH)
    text = next(fitting, "\n\n".join(table(3, group) for group in groups))
    more = len(found.energies) - _MOST_LISTED
    return f"{text}\n  … and {more:,} more" if more > 0 else text
