"""The flags of `bse` and `spectrum`. Like the parser, this module loads neither MPI nor SciPy."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import NamedTuple

from distpolar.bse.solver_choice import SOLVERS
from distpolar.bse.units import ELECTRONVOLTS
from distpolar.cli.flags import path, positive_integer, whole_number
from distpolar.eigen import EIGENSOLVERS


class Energies(NamedTuple):
    """Energies from the command line: in eV if `in_ev`, and otherwise in the input's unit."""

    values: tuple[float, ...]
    in_ev: bool


def _energies(text: str) -> Energies:
    words = [word.strip().lower() for word in text.split(",")]
    try:
        values = tuple(float(word.removesuffix("ev")) for word in words)
    except ValueError:
        values = ()
    return Energies(values, any(word.endswith("ev") for word in words))


def _width(text: str) -> Energies:
    width = _energies(text)
    if len(width.values) != 1 or not 0 < width.values[0] < math.inf:
        raise ArgumentTypeError(f"expected a positive energy, as in 0.005 or 0.15eV, not {text!r}")
    return width


def _window(text: str) -> Energies:
    window = _energies(text)
    if len(window.values) != 2 or not 0 <= window.values[0] < window.values[1] < math.inf:
        raise ArgumentTypeError(f"expected two ascending energies, as in 0.1,0.6 or 4,12eV, not {text!r}")
    return window


def add_dipoles_and_unit(add: Callable[..., object]) -> None:
    add("--dipoles", type=path, metavar="FILE", help="3 × n transition dipoles in bohr (default: from INPUT)")
    add(
        "--unit",
        type=str.lower,
        choices=tuple(ELECTRONVOLTS),
        help="the energy unit of A and B (default: from INPUT)",
    )


def _add_optical_input(add: Callable[..., object]) -> None:
    add_dipoles_and_unit(add)
    add("--tamm-dancoff", action="store_true", help="also solve for block A alone, to compare")


def _add_curves(parser: ArgumentParser, table_flag: str) -> Callable[..., object]:
    add = parser.add_argument_group(
        "spectrum", "Energies are in the input's unit, or end in eV."
    ).add_argument
    add(table_flag, dest="spectrum", type=path, metavar="FILE", help="the broadened absorption, as CSV")
    add("--plot", type=path, metavar="FILE", help="a plot of the spectrum, as .png, .svg or .pdf")
    add("--broadening", type=_width, metavar="E", help="half width at half maximum (default: from INPUT)")
    add("--line-shape", choices=("lorentzian", "gaussian"), help="default: lorentzian")
    add("--window", type=_window, metavar="LOW,HIGH", help="the range of energies (default: all lines)")
    return add


def add_excitations(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("excitations").add_argument
    add(
        "--count", type=whole_number, metavar="K", help="compute only the lowest K excitations (default: all)"
    )
    _add_optical_input(add)
    add("--solver", choices=SOLVERS, help="the route to the excitations (default: auto)")
    add("--eigensolver", choices=EIGENSOLVERS, help="for the reduced Hermitian problem (default: auto)")
    add(
        "--save-reduced",
        action="store_true",
        help="also write the Hermitian matrix of half the order and its basis; --count 0 stops there",
    )
    add(
        "--lapack-cutoff",
        type=positive_integer,
        metavar="N",
        help="the largest block that one rank finishes with LAPACK (default: from the memory per rank)",
    )
    _add_curves(parser, "--spectrum")


def add_spectrum(parser: ArgumentParser) -> None:
    _add_optical_input(parser.add_argument_group("optics").add_argument)
    add = _add_curves(parser, "--out")
    add("--tolerance", type=float, metavar="T", help="of the error, relative to the peak (default: 1e-3)")
    parser.set_defaults(out=None)
