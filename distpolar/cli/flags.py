"""The flags that several commands share. Like the parser, this module loads neither MPI nor SciPy."""

import math
import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from typing import NamedTuple

from distpolar.choices import FORMS, METHODS, PIVOTINGS, SIDES, TRIANGLES, VERIFICATIONS
from distpolar.errors import InputError
from distpolar.iteration.options import Options
from distpolar.units import ELECTRONVOLTS

# The matrices of the gallery.
KINDS = ("example1", "example2", "example3", "general", "excitonic")
DTYPES = ("float32", "float64", "complex64", "complex128")
# ScaLAPACK's layout and BLAS count rows and blocks in 32 bits.
_INTEGER_LIMIT = 2**31


class Energies(NamedTuple):
    """Energies from the command line: in eV if `in_ev`, and otherwise in the input's unit."""

    values: tuple[float, ...]
    in_ev: bool


def flag_of(name: str) -> str:
    """The flag that sets this attribute of the parsed arguments."""
    return "--" + name.replace("_", "-")


def in_unit(energies: Energies | None, unit: str | None, flag: str) -> list[float]:
    """The energies of a flag in the input's `unit`. The list is empty if the flag was not given."""
    if energies is None:
        return []
    if not energies.in_ev:
        return list(energies.values)
    if unit is None:
        raise InputError(f"{flag} is in eV, but the input's unit is not known; give it with --unit")
    return [value / ELECTRONVOLTS[unit] for value in energies.values]


def one_in_unit(energy: Energies | None, unit: str | None, flag: str) -> float | None:
    """The single energy of a flag in the input's `unit`, or None if the flag was not given."""
    if energy is None:
        return None
    return in_unit(energy, unit, flag)[0]


def positive_integer(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 0 < int(text) < _INTEGER_LIMIT:
        raise ArgumentTypeError(f"expected a positive integer below 2^31, not {text!r}")
    return int(text)


def whole_number(text: str) -> int:
    """Parse a positive integer or 0."""
    return 0 if text == "0" else positive_integer(text)


def _sides(text: str) -> list[int]:
    """Parse the numbers of a shape such as 6x4."""
    return [positive_integer(side) for side in re.split("[xX×]", text)]


def _grid_shape(text: str) -> tuple[int, int]:
    if not re.fullmatch("[0-9]+[xX×][0-9]+", text):
        raise ArgumentTypeError(f"expected rows x columns, as in 2x3, not {text!r}")
    rows, columns = _sides(text)
    return rows, columns


def matrix_shape(text: str) -> tuple[int, int]:
    """Parse rows x columns, or the order of a square matrix."""
    sides = _sides(text)
    if len(sides) > 2:
        raise ArgumentTypeError(f"expected an order, or rows x columns as in 6x4, not {text!r}")
    return sides[0], sides[-1]


def _bounds(text: str) -> tuple[float, float]:
    try:
        lower, upper = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"expected two numbers, as in 0.1,25, not {text!r}") from None
    return lower, upper


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise ArgumentTypeError(f"expected a number of seconds, not {text!r}")
    return seconds


def path(text: str) -> str:
    """Accept any name of a file but the empty one."""
    if not text:
        raise ArgumentTypeError("the name is empty")
    return text


def add_input(parser: ArgumentParser, *, triangle: bool = True) -> None:
    """Add the input files and how to read them; with `triangle`, also how to treat asymmetric blocks."""
    add = parser.add_argument_group("input").add_argument
    add(
        "input",
        nargs="?",
        type=path,
        metavar="INPUT",
        help="a matrix, a file with both blocks A and B, or block A; FILE:/name picks an array",
    )
    add("second", nargs="?", type=path, metavar="B", help="the file of block B")
    add(
        "--transposed", action="store_true", help="the file holds the transpose, as Fortran programs write it"
    )
    add(
        "--shape",
        type=matrix_shape,
        metavar="RxC",
        help="the shape of a file that does not say: of INPUT and B, or else of the dipoles",
    )
    if triangle:
        add("--symmetrize", action="store_true", help="accept any asymmetry, by averaging")
        add("--triangle", choices=TRIANGLES, help="use one triangle of each block")


def add_signatures(parser: ArgumentParser, *, columns: bool = True) -> None:
    """Add --signature and, with `columns`, the flags that only a polar decomposition has."""
    add = parser.add_argument_group("signature").add_argument
    add(
        "--signature",
        type=path,
        metavar="SIGNS",
        help="identity, half, P,Q or a file of ±1 (default: the one stored in INPUT, or else the identity)",
    )
    parser.set_defaults(
        column_signature=None, inner_product=None, column_inner_product=None, side=None, form=None
    )
    if not columns:
        return
    add(
        "--column-signature",
        type=path,
        metavar="SIGNS",
        help="default: --signature for a square matrix, or else the identity",
    )
    add("--inner-product", type=path, metavar="FILE", help="a matrix M with Mᴴ = αM, in place of a signature")
    add(
        "--column-inner-product",
        type=path,
        metavar="FILE",
        help="the same for the columns (default: --inner-product)",
    )
    add("--side", choices=SIDES, help="left gives A = SW (default: right)")
    add("--form", choices=FORMS, help="bilinear transposes without conjugating")


def add_iteration(parser: ArgumentParser) -> None:
    """Add a flag for each field of `Options`."""
    add = parser.add_argument_group("iteration").add_argument
    add("--method", choices=METHODS, default=Options.method, metavar="NAME", help=", ".join(METHODS))
    add("--verify", choices=VERIFICATIONS, default=Options.verify, help="default: %(default)s")
    add("--no-verify", dest="verify", action="store_const", const="none", help="the same as --verify none")
    add("--bounds", type=_bounds, metavar="LOW,HIGH", help="bounds on the moduli of the eigenvalues of S")
    add(
        "--max-iterations",
        type=positive_integer,
        default=Options.max_iterations,
        metavar="N",
        help="default: %(default)s",
    )
    add("--tau", type=float, metavar="T", help="the bound on the entries of graph bases")
    add("--pivoting", choices=PIVOTINGS, default=Options.pivoting, help="default: %(default)s")
    add("--refine", action="store_true", help="correct a sign function to the level of rounding")
    add("--defects", action="store_true", help="measure the defect after every step, not only the last few")


def options_of(arguments: Namespace) -> Options:
    """The options of the iteration, from the flags of `add_iteration`."""
    values = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    return Options(**values)


def add_output(
    parser: ArgumentParser, default: str | None = "none is written", *, records: bool = True
) -> None:
    """Add --out and --overwrite and, with `records`, the flags for reports and traces.

    `default` says what happens without --out. A command that has an --out of its own passes None.
    """
    add = parser.add_argument_group("output").add_argument
    if default:
        add("--out", type=path, metavar="FILE", help=f"an .h5 or .npy file (default: {default})")
    add("--overwrite", action="store_true", help="replace files that exist")
    if records:
        add("--report", type=path, metavar="FILE", help="accuracy and each rank's costs, as JSON")
        add("--trace", type=path, metavar="FILE", help="each rank's tasks, as JSON that Perfetto opens")
        # For `study --simulate`: a folder for each rank's timeline.
        add("--timelines", type=path, help=SUPPRESS)


def add_job(parser: ArgumentParser) -> None:
    """Add the flags for the grid, the threads, the memory check and the console."""
    add = parser.add_argument_group("job").add_argument
    add("--grid", type=_grid_shape, metavar="PxQ", help="the process grid (default: closest to square)")
    add("--block-size", type=positive_integer, metavar="N", help="default: chosen from order and grid")
    add("--look-ahead", type=whole_number, metavar="N", help="panels sent ahead of the update (default: 1)")
    add(
        "--workers",
        type=positive_integer,
        metavar="N",
        help="computing threads of a rank's task graphs (default: one for each core, where that pays)",
    )
    add("--no-memory-check", action="store_true", help="start even if the memory seems too small")
    add("--quiet", action="store_true", help="print only warnings and errors")


def add_checkpoints(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--checkpoint", type=path, metavar="DIR", help="save checkpoints here; rerun the command to resume")
    add(
        "--checkpoint-interval",
        type=_seconds,
        metavar="SECONDS",
        help="the least time between two checkpoints; 0 saves every step (default: from the time to save)",
    )


def add_dry_run(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("planning").add_argument
    add("--dry-run", action="store_true", help="predict grid, memory, flops and disk, and stop")
    add("--ranks", type=positive_integer, metavar="P", help="plan for this many ranks")
    add("--size", type=matrix_shape, metavar="N|MxN", help="plan for this size, in place of INPUT")
    add("--dtype", choices=DTYPES, help="the type that goes with --size (default: float64)")
    add("--blocks", action="store_true", help="--size is the order of blocks A and B")


def add_solver(parser: ArgumentParser) -> None:
    """Add the flags that a `SolverRun` reads, other than those of `add_input`."""
    add_iteration(parser)
    add_output(parser)
    add_job(parser)
    add_checkpoints(parser)
    add_dry_run(parser)
