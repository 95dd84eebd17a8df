"""The parser. It loads neither MPI nor SciPy: a command's module is imported only when the command runs."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from distpolar.cli import flags
from distpolar.cli.commands.bse.flags import (
    add_dipoles_and_unit,
    add_excitations,
    add_residual_tolerance,
    add_spectrum,
    add_transition_energies,
)
from distpolar.cli.commands.study.flags import add_study
from distpolar.cli.descriptions import COMMANDS
from distpolar.errors import InputError
from distpolar.version import __version__

KINDS = ("example1", "example2", "example3", "general", "excitonic")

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


def _add_generator(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    size = "the order of the matrix, or of each excitonic block (default: %(default)s)"
    add("--size", type=flags.positive_integer, default=200, metavar="N", help=size)
    add("--condition", type=float, metavar="K", help="the condition number (default: 1e5)")
    add("--spacing", choices=("equal", "geometric"), help="spacing of the singular values (default: equal)")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    add("--dtype", choices=flags.DTYPES, default="float64", help="default: %(default)s")


def _parser() -> ArgumentParser:
    parser = _Parser(prog="distpolar", description=_ABOUT, epilog=_STATUSES)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.set_defaults(module="demo", quiet=False, checkpoint=None, dry_run=False)
    parser.set_defaults(grid=None, block_size=None, look_ahead=None, workers=None)
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", prog="distpolar")

    def command(name: str, module: str) -> ArgumentParser:
        """Add a command, which runs as `distpolar.cli.commands.MODULE.run(job)`."""
        operands, purpose, about, example = COMMANDS[name]
        usage, epilog = f"%(prog)s {operands} [options]", f"example:\n  {example}"
        added = commands.add_parser(name, help=purpose, usage=usage, description=about, epilog=epilog)
        added.set_defaults(module=module)
        return added

    for name in ("polar", "sign"):
        solver = command(name, "polar")
        flags.add_input(solver)
        flags.add_signatures(solver, columns=name == "polar")
        flags.add_solver(solver)

    bse = command("bse", "bse.command")
    flags.add_input(bse)
    add_excitations(bse)
    flags.add_solver(bse)

    spectrum = command("spectrum", "bse.spectrum")
    flags.add_input(spectrum)
    add_spectrum(spectrum)
    flags.add_output(spectrum, None)
    for add in (flags.add_job, flags.add_checkpoints, flags.add_dry_run):
        add(spectrum)

    generate = command("generate", "generate")
    _add_generator(generate)
    flags.add_output(generate, "KIND.h5", records=False)
    flags.add_job(generate)

    convert = command("convert", "convert")
    flags.add_input(convert, triangle=False)
    flags.add_output(convert, "INPUT's name with .h5, in this folder", records=False)
    flags.add_job(convert)

    verify = command("verify", "verify")
    verify.add_argument("result", type=flags.path, metavar="RESULT", help="a file that --out wrote")
    flags.add_input(verify)
    flags.add_signatures(verify)
    add_to_excitations = verify.add_argument_group("excitations").add_argument
    add_dipoles_and_unit(add_to_excitations)
    add_residual_tolerance(add_to_excitations)
    flags.add_job(verify)

    for reader in (bse, spectrum, convert, verify):
        add_transition_energies(reader)

    example = command("example", "example")
    example.add_argument("name", nargs="?", metavar="NAME", help="without it, the examples are listed")
    example.add_argument("--overwrite", action="store_true", help="replace a file that exists")

    study = command("study", "study.command")
    add_study(study, Path("study"))
    return parser


def parse(argv: Sequence[str]) -> Namespace:
    """Raises `InputError` for bad usage, and `HelpRequested` for --help and --version."""
    arguments = _parser().parse_args(argv)
    if vars(arguments).pop("version"):
        raise HelpRequested(f"distpolar {__version__}")
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    if "method" in given:
        flags.options_of(arguments)
    if "ranks" in arguments:
        for name, needed in (
            *((name, "dry_run") for name in ("size", "ranks")),
            *((name, "size") for name in ("dtype", "blocks")),
            ("checkpoint_interval", "checkpoint"),
        ):
            if name in given and needed not in given:
                raise InputError(f"--{name} needs --{needed}".replace("_", "-"))
        if {"size", "input"} <= given:
            raise InputError("give either INPUT or --size")
    if "column_inner_product" in given and "inner_product" not in given:
        raise InputError("--column-inner-product needs --inner-product")
    if "inner_product" in given and given & {"signature", "column_signature"}:
        raise InputError("give either signatures or inner products")
    if "input" in arguments and not given & {"input", "size", "result"}:
        raise InputError(f"the input file is missing (see distpolar {arguments.command} --help)")
    return arguments
