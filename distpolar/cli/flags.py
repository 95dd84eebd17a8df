"""The flags that several commands share. Like the parser, this module loads neither MPI nor SciPy."""

import math
import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from typing import NamedTuple

from distpolar.choices import FORMS, METHODS, PIVOTINGS, SIDES, TRIANGLES, VERIFICATIONS
from distpolar.errors import InputError
from distpolar.iteration.options import Options
from distpolar.units import ELECTRONVOLTS

DTYPES = ("float32", "float64", "complex64", "complex128")


class Energies(NamedTuple):
    """Energies from the command line: in eV if `in_ev`, and otherwise in the input's unit."""

    values: tuple[float, ...]
    in_ev: bool


def in_unit(given: Energies | None, unit: str | None, flag: str) -> list[float]:
    if given is None or not given.in_ev:
        return list(given.values) if given else []
    if unit is None:
        raise InputError(f"{flag} is in eV, but the input's unit is not known; give it with --unit")
    return [value / ELECTRONVOLTS[unit] for value in given.values]


def one_in_unit(given: Energies | None, unit: str | None, flag: str) -> float | None:
    return in_unit(given, unit, flag)[0] if given else None


def positive_integer(text: str) -> int:
    # ScaLAPACK's layout and BLAS count rows and blocks in 32 bits.
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 0 < int(text) < 2**31:
        raise ArgumentTypeError(f"expected a positive integer below 2^31, not {text!r}")
    return int(text)


def whole_number(text: str) -> int:
    return 0 if text == "0" else positive_integer(text)


def _sides(text: str) -> list[int]:
    return [positive_integer(side) for side in re.split("[xX×]", text)]


def _grid_shape(text: str) -> tuple[int, int]:
    if not re.fullmatch("[0-9]+[xX×][0-9]+", text):
        raise ArgumentTypeError(f"expected rows x columns, as in 2x3, not {text!r}")
    rows, columns = _sides(text)
    return rows, columns


def matrix_shape(text: str) -> tuple[int, int]:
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
    if not text:
        raise ArgumentTypeError("the name is empty")
    return text


def add_input(parser: ArgumentParser, *, triangle: bool = True) -> None:
    group = parser.add_argument_group("input")
    first = "a matrix, a file with both blocks A and B, or block A; FILE:/name picks an array"
    group.add_argument("input", nargs="?", type=path, metavar="INPUT", help=first)
    group.add_argument("second", nargs="?", type=path, metavar="B", help="the file of block B")
    group.add_argument(
        "--transposed", action="store_true", help="the file holds the transpose, as Fortran programs write it"
    )
    shape = "the shape of a file that does not say: of INPUT and B, or else of the dipoles"
    group.add_argument("--shape", type=matrix_shape, metavar="RxC", help=shape)
    if triangle:
        group.add_argument("--symmetrize", action="store_true", help="accept any asymmetry, by averaging")
        group.add_argument("--triangle", choices=TRIANGLES, help="use one triangle of each block")


def add_signatures(parser: ArgumentParser, *, columns: bool = True) -> None:
    group = parser.add_argument_group("signature")
    signs = "identity, half, P,Q or a file of ±1 (default: the one stored in INPUT, or else the identity)"
    group.add_argument("--signature", type=path, metavar="SIGNS", help=signs)
    parser.set_defaults(
        column_signature=None, inner_product=None, column_inner_product=None, side=None, form=None
    )
    if not columns:
        return
    for flag, name, text in (
        ("--column-signature", "SIGNS", "default: --signature for a square matrix, or else the identity"),
        ("--inner-product", "FILE", "a matrix M with Mᴴ = αM, in place of a signature"),
        ("--column-inner-product", "FILE", "the same for the columns (default: --inner-product)"),
    ):
        group.add_argument(flag, type=path, metavar=name, help=text)
    group.add_argument("--side", choices=SIDES, help="left gives A = SW (default: right)")
    group.add_argument("--form", choices=FORMS, help="bilinear transposes without conjugating")


def add_iteration(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("iteration").add_argument
    add("--method", choices=METHODS, default=Options.method, metavar="NAME", help=", ".join(METHODS))
    add("--verify", choices=VERIFICATIONS, default=Options.verify, help="default: %(default)s")
    add("--no-verify", dest="verify", action="store_const", const="none", help="the same as --verify none")
    add("--bounds", type=_bounds, metavar="LOW,HIGH", help="bounds on the moduli of the eigenvalues of S")
    most = Options.max_iterations
    add("--max-iterations", type=positive_integer, default=most, metavar="N", help="default: %(default)s")
    add("--tau", type=float, metavar="T", help="the bound on the entries of graph bases")
    add("--pivoting", choices=PIVOTINGS, default=Options.pivoting, help="default: %(default)s")
    add("--refine", action="store_true", help="correct a sign function to the level of rounding")


def options_of(arguments: Namespace) -> Options:
    return Options(**{name: getattr(arguments, name) for name in Options.__dataclass_fields__})


def add_output(
    parser: ArgumentParser, default: str | None = "none is written", *, records: bool = True
) -> None:
    """`default` says what happens without --out. A command that has an --out of its own passes None."""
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
    add = parser.add_argument_group("job").add_argument
    add("--grid", type=_grid_shape, metavar="PxQ", help="the process grid (default: closest to square)")
    add("--block-size", type=positive_integer, metavar="N", help="default: chosen from order and grid")
    add("--look-ahead", type=whole_number, metavar="N", help="panels sent ahead of the update (default: 1)")
    workers = "computing threads of a rank's task graphs (default: one for each core, where that pays)"
    add("--workers", type=positive_integer, metavar="N", help=workers)
    add("--no-memory-check", action="store_true", help="start even if the memory seems too small")
    add("--quiet", action="store_true", help="print only warnings and errors")


def add_checkpoints(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--checkpoint", type=path, metavar="DIR", help="save checkpoints here; rerun the command to resume")
    interval = "the least time between two checkpoints; 0 saves every step (default: from the time to save)"
    add("--checkpoint-interval", type=_seconds, metavar="SECONDS", help=interval)


def add_dry_run(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("planning").add_argument
    add("--dry-run", action="store_true", help="predict grid, memory, flops and disk, and stop")
    add("--ranks", type=positive_integer, metavar="P", help="plan for this many ranks")
    add("--size", type=matrix_shape, metavar="N|MxN", help="plan for this size, in place of INPUT")
    add("--dtype", choices=DTYPES, help="the type that goes with --size (default: float64)")
    add("--blocks", action="store_true", help="--size is the order of blocks A and B")


def add_solver(parser: ArgumentParser) -> None:
    """Add the flags that a `SolverRun` reads, other than those of `add_input`."""
    for add in (add_iteration, add_output, add_job, add_checkpoints, add_dry_run):
        add(parser)
