"""The parser. It loads neither MPI nor SciPy: a command's module is imported only when the command runs."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from distpolar.choices import DENSE_SOLVERS, EIGENSOLVERS
from distpolar.cli import flags
from distpolar.cli.commands.bse.flags import (
    add_antiresonant,
    add_dipoles_and_unit,
    add_excitations,
    add_residual_tolerance,
    add_spectrum,
    add_transition_energies,
    add_transitions,
)
from distpolar.cli.commands.study.flags import add_study
from distpolar.cli.descriptions import COMMANDS
from distpolar.errors import InputError
from distpolar.version import __version__

_ABOUT = """\
Generalized polar decompositions and matrix sign functions, with or without mpirun.
Without a command, it solves a small generated excitonic Hamiltonian."""
_STATUSES = """\
exit status:
  0  a verified result
  2  bad usage or input
  3  no result exists, or none could be verified
  4  stopped by a signal, with a checkpoint saved
  1  anything else"""

# Each of these flags means something only together with another.
_NEEDED_FLAGS = {
    "size": "dry_run",
    "ranks": "dry_run",
    "dtype": "size",
    "blocks": "size",
    "checkpoint_interval": "checkpoint",
}


class HelpRequested(Exception):
    """Ends parsing at --help or --version. The exception's message is the text to print."""


class _Parser(ArgumentParser):
    """A parser that raises exceptions instead of printing, since only one rank may print."""

    def __init__(self, **settings: Any) -> None:
        # Flags cannot be abbreviated, since a new flag could make an abbreviation ambiguous.
        super().__init__(**settings, allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> NoReturn:
        raise HelpRequested(self.format_help().rstrip())


def _add_polar(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    flags.add_signatures(parser)
    flags.add_solver(parser)


def _add_sign(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    flags.add_signatures(parser, columns=False)
    flags.add_solver(parser)


def _add_eig(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    flags.add_signatures(parser, columns=False)
    add = parser.add_argument_group("eigenpairs").add_argument
    add(
        "--split",
        type=float,
        default=0.0,
        metavar="S",
        help="a number between the two groups of eigenvalues (default: 0)",
    )
    add("--solver", choices=DENSE_SOLVERS, help="the route to the eigenpairs (default: auto)")
    add("--eigensolver", choices=EIGENSOLVERS, help="for the reduced Hermitian problems (default: auto)")
    flags.add_solver(parser)


def _add_bse(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    add_excitations(parser)
    flags.add_solver(parser)
    add_transitions(parser)


def _add_spectrum(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    add_spectrum(parser)
    flags.add_output(parser, default=None)
    flags.add_job(parser)
    flags.add_checkpoints(parser)
    flags.add_dry_run(parser)
    add_transitions(parser)


def _add_generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", choices=flags.KINDS, metavar="KIND", help=", ".join(flags.KINDS))
    add(
        "--size",
        type=flags.positive_integer,
        default=200,
        metavar="N",
        help="the order of the matrix, or of each excitonic block (default: %(default)s)",
    )
    add("--condition", type=float, metavar="K", help="the condition number (default: 1e5)")
    add("--spacing", choices=("equal", "geometric"), help="spacing of the singular values (default: equal)")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    add("--dtype", choices=flags.DTYPES, default="float64", help="default: %(default)s")
    flags.add_output(parser, default="KIND.h5", records=False)
    flags.add_job(parser)


def _add_convert(parser: ArgumentParser) -> None:
    flags.add_input(parser, triangle=False)
    flags.add_output(parser, default="INPUT's name with .h5, in this folder", records=False)
    flags.add_job(parser)
    add_antiresonant(parser.add_argument)
    add_transition_energies(parser)


def _add_verify(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=flags.path, metavar="RESULT", help="a file that --out wrote")
    flags.add_input(parser)
    flags.add_signatures(parser)
    excitations = parser.add_argument_group("excitations")
    add_dipoles_and_unit(excitations.add_argument)
    add_residual_tolerance(excitations.add_argument)
    parser.add_argument("--split", type=float, metavar="S", help="that of eig (default: from RESULT, or 0)")
    flags.add_job(parser)
    add_transitions(parser)


def _add_example(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="without it, the examples are listed")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that exists")


def _add_library(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=flags.path, metavar="FOLDER", help="it is created if need be")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier build")


def _parser() -> ArgumentParser:
    parser = _Parser(prog="distpolar", description=_ABOUT, epilog=_STATUSES)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    # `main` reads these for every command, also for one that has no such flags.
    parser.set_defaults(
        module="demo",
        quiet=False,
        checkpoint=None,
        dry_run=False,
        grid=None,
        block_size=None,
        look_ahead=None,
        workers=None,
    )
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", prog="distpolar")

    def command(name: str, module: str) -> ArgumentParser:
        """Add a command, which runs as `distpolar.cli.commands.MODULE.run(job)`, and return its parser."""
        description = COMMANDS[name]
        subparser = commands.add_parser(
            name,
            help=description.purpose,
            usage=f"%(prog)s {description.operands} [options]",
            description=description.about,
            epilog=f"example:\n  {description.example}",
        )
        subparser.set_defaults(module=module)
        return subparser

    _add_polar(command("polar", module="polar"))
    _add_sign(command("sign", module="polar"))
    _add_eig(command("eig", module="eig"))
    _add_bse(command("bse", module="bse.command"))
    _add_spectrum(command("spectrum", module="bse.spectrum"))
    _add_generate(command("generate", module="generate"))
    _add_convert(command("convert", module="convert"))
    _add_verify(command("verify", module="verify"))
    _add_example(command("example", module="example"))
    _add_library(command("library", module="library"))
    add_study(command("study", module="study.command"), Path("study"))
    return parser


def _require_consistent_planning(present: set[str]) -> None:
    """Check the flags of dry runs and checkpoints. `present` names the arguments that have a value."""
    for name, needed in _NEEDED_FLAGS.items():
        if name in present and needed not in present:
            raise InputError(f"{flags.flag_of(name)} needs {flags.flag_of(needed)}")
    if "size" in present and "input" in present:
        raise InputError("give either INPUT or --size")


def _require_consistent(arguments: Namespace) -> None:
    """Raise `InputError` for flags that do not go together, and for a missing input."""
    present = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    if "method" in present:
        # The options check themselves when they are made.
        flags.options_of(arguments)
    # Only the commands that solve have --ranks. The --size and --dtype of `generate` need no other flag.
    if "ranks" in arguments:
        _require_consistent_planning(present)
    if "column_inner_product" in present and "inner_product" not in present:
        raise InputError("--column-inner-product needs --inner-product")
    if "inner_product" in present and not present.isdisjoint({"signature", "column_signature"}):
        raise InputError("give either signatures or inner products")
    if "input" in arguments and present.isdisjoint({"input", "size", "result"}):
        raise InputError(f"the input file is missing (see distpolar {arguments.command} --help)")


def parse(argv: Sequence[str]) -> Namespace:
    """Parse a command line. Raises `InputError` for bad usage, and `HelpRequested` for help and version."""
    arguments = _parser().parse_args(argv)
    if arguments.version:
        raise HelpRequested(f"distpolar {__version__}")
    del arguments.version
    _require_consistent(arguments)
    return arguments
