"""The flags of `bse` and `spectrum`. Like the parser, this module loads neither MPI nor SciPy."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from distpolar.bands import Bands
from distpolar.choices import EIGENSOLVERS, ELPA_STAGES, SOLVERS
from distpolar.cli.flags import Energies, path, positive_integer, whole_number
from distpolar.errors import InputError
from distpolar.units import ELECTRONVOLTS

COLUMNS = ("tensor", "loss", "sheet", "independent")

# The method `add_argument` of a parser, or of one of its groups.
AddArgument = Callable[..., object]


def _energies(text: str) -> Energies:
    """Parse numbers between commas. If any ends in eV, all are in eV. Other text gives no values."""
    words = [word.strip().lower() for word in text.split(",")]
    try:
        values = tuple(float(word.removesuffix("ev")) for word in words)
    except ValueError:
        values = ()
    in_ev = any(word.endswith("ev") for word in words)
    return Energies(values, in_ev)


def _positive_energy(text: str) -> Energies:
    energy = _energies(text)
    if len(energy.values) != 1 or not 0 < energy.values[0] < math.inf:
        raise ArgumentTypeError(f"expected a positive energy, as in 0.005 or 0.15eV, not {text!r}")
    return energy


def _window(text: str) -> Energies:
    window = _energies(text)
    if len(window.values) != 2 or not 0 <= window.values[0] < window.values[1] < math.inf:
        raise ArgumentTypeError(f"expected two ascending energies, as in 0.1,0.6 or 4,12eV, not {text!r}")
    return window


def _energy(text: str) -> Energies:
    energy = _energies(text)
    if len(energy.values) != 1 or not math.isfinite(energy.values[0]):
        raise ArgumentTypeError(f"expected an energy, as in 0.05 or 1.5eV, not {text!r}")
    return energy


def _range(text: str) -> Energies:
    ends = _energies(text)
    if len(ends.values) != 2 or not -math.inf < ends.values[0] <= ends.values[1] < math.inf:
        raise ArgumentTypeError(
            f"expected two ascending energies, as in 10.4,10.7 or 283,290eV, not {text!r}"
        )
    return ends


def _bands(text: str) -> Bands:
    try:
        return Bands.parse(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def _columns(text: str) -> tuple[str, ...]:
    """Parse the names of --columns. They keep their order, and a repeated one counts once."""
    words = [word.strip().lower() for word in text.split(",")]
    if not set(words) <= set(COLUMNS):
        raise ArgumentTypeError(f"expected some of {','.join(COLUMNS)}, not {text!r}")
    return tuple(dict.fromkeys(words))


def _direction(text: str) -> tuple[float, ...]:
    values, in_ev = _energies(text)
    if in_ev or len(values) != 3 or not 0 < math.hypot(*values) < math.inf:
        raise ArgumentTypeError(f"expected a direction, as in 1,0,0, not {text!r}")
    return values


def add_residual_tolerance(add: AddArgument) -> None:
    add("--tolerance", type=float, metavar="R", help="of each iterated pair's residual, relative to ‖H‖₂")


def add_transition_energies(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "transition energies", "For Yambo's kernels before 5.3, or reused with another shift."
    )
    add = group.add_argument
    add(
        "--scissor",
        type=_energy,
        metavar="E",
        help="replaces the stored shift of the gaps; in Hartree, or as in 1.5eV",
    )
    add("--transition-energies", type=path, metavar="FILE", help="one for each transition, in Hartree")


def add_antiresonant(add: AddArgument) -> None:
    add(
        "--antiresonant",
        type=path,
        metavar="FILE",
        help="a Hermitian D, for H = [[A, B], [−Bᴴ, −D]] with any B",
    )


def add_transitions(parser: ArgumentParser) -> None:
    """Add the flags that complete, restrict or shift the blocks."""
    add = parser.add_argument_group(
        "transitions", "Bands count from 1, as in the printed table."
    ).add_argument
    add("--valence", type=_bands, metavar="A:B", help="keep only the transitions from these bands")
    add("--conduction", type=_bands, metavar="A:B", help="keep only the transitions to these bands")
    add("--shift", type=_energy, metavar="E", help="add E to the diagonal of A, as in 0.05 or 1.5eV")
    add_antiresonant(add)
    add_transition_energies(parser)


def add_dipoles_and_unit(add: AddArgument) -> None:
    add("--dipoles", type=path, metavar="FILE", help="3 × n transition dipoles in bohr (default: from INPUT)")
    add("--unit", type=str.lower, choices=tuple(ELECTRONVOLTS), help="of A and B (default: from INPUT)")
    add("--zero-tolerance", type=_energy, metavar="E", help="eigenvalues of ΣH up to this size count as zero")


def _add_optical_input(add: AddArgument) -> None:
    add_dipoles_and_unit(add)
    add("--tamm-dancoff", action="store_true", help="also solve for block A alone; INPUT may then lack B")


def _add_curves(parser: ArgumentParser, table_flag: str) -> AddArgument:
    """Add the group of flags on the absorption and on ε, and return the means to add more to it."""
    group = parser.add_argument_group("spectrum", "Energies are in the input's unit, or end in eV.")
    add = group.add_argument
    add(table_flag, dest="spectrum", type=path, metavar="FILE", help="the broadened absorption, as CSV")
    add(
        "--plot",
        type=path,
        metavar="FILE",
        help="a plot of the absorption, or of a solid's ε; as .png, .svg or .pdf",
    )
    add(
        "--broadening",
        type=_positive_energy,
        metavar="E",
        help="half width at half maximum (default: from INPUT, or about 1/300 of the range)",
    )
    add("--line-shape", choices=("lorentzian", "gaussian"), help="default: lorentzian")
    add(
        "--window",
        type=_window,
        metavar="LOW,HIGH",
        help="the energy axis of the curves; it selects no states (default: all lines)",
    )
    add(
        "--points", type=positive_integer, metavar="N", help="the number of energies (default: at least 1001)"
    )
    add("--dielectric", type=path, metavar="FILE", help="the dielectric function for each direction, as CSV")
    add("--volume", type=float, metavar="V", help="of one cell, in bohr³ (default: from INPUT)")
    add("--kpoints", type=positive_integer, metavar="N", help="in the whole zone (default: from INPUT, or 1)")
    add("--columns", type=_columns, metavar="NAMES", help=f"add to --dielectric some of {','.join(COLUMNS)}")
    add("--resonant-only", action="store_true", help="leave the antiresonant terms out of ε")
    add("--height", type=float, metavar="L", help="of the cell across a sheet, in bohr (default: from INPUT)")
    add(
        "--field",
        type=_direction,
        metavar="X,Y,Z",
        help="Yambo's BLongDir, for Lkind full and for --to-yambo (default: x)",
    )
    return add


def _add_states(add: AddArgument) -> None:
    add(
        "--states",
        type=path,
        metavar="FILE",
        help="each state's energy, strengths and leading transitions, as CSV",
    )
    add(
        "--degeneracy",
        type=_positive_energy,
        metavar="E",
        help="states within E count as degenerate (default: 0.01eV in a solid, and else 0.001eV)",
    )


def add_excitations(parser: ArgumentParser) -> None:
    """Add the flags of `bse`."""
    add = parser.add_argument_group("excitations").add_argument
    add(
        "--count",
        type=whole_number,
        metavar="K",
        help="compute only the lowest K excitations (default: all); 0 gives the correlation energy alone",
    )
    add("--below", type=_energy, metavar="E", help="compute only the excitations below E, as in 0.2 or 5eV")
    add(
        "--between",
        type=_range,
        metavar="LOW,HIGH",
        help="compute only the excitations in this window, as in 283,290eV",
    )
    _add_optical_input(add)
    add("--allow-negative", action="store_true", help="for block A alone, return negative energies too")
    add("--solver", choices=SOLVERS, help="the route to the excitations (default: auto)")
    add_residual_tolerance(add)
    add("--guess", type=path, metavar="RESULT", help="start LOBPCG from the vectors of an earlier result")
    add("--eigensolver", choices=EIGENSOLVERS, help="for the reduced Hermitian problem (default: auto)")
    add(
        "--elpa-stages",
        type=int,
        choices=ELPA_STAGES,
        help="of ELPA's reduction (default: 2 for few pairs or on many ranks, and else 1)",
    )
    add(
        "--save-reduced",
        action="store_true",
        help="also write the Hermitian matrix of half the order and its basis",
    )
    add(
        "--lapack-cutoff",
        type=positive_integer,
        metavar="N",
        help="the largest block that one rank finishes with LAPACK (default: from time and memory)",
    )
    _add_states(add)
    add("--to-yambo", type=path, metavar="FOLDER", help="write Yambo's ndb.BS_diago_Q* there")
    _add_curves(parser, table_flag="--spectrum")


def add_spectrum(parser: ArgumentParser) -> None:
    """Add the flags of `spectrum`. Its --out names the table of the absorption, since it writes no result."""
    _add_optical_input(parser.add_argument_group("optics").add_argument)
    add = _add_curves(parser, table_flag="--out")
    add("--tolerance", type=float, metavar="T", help="of the error, relative to the peak (default: 1e-3)")
    _add_states(parser.add_argument_group("states", "For a result of bse.").add_argument)
    parser.set_defaults(out=None)
