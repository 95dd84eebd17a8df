"""The flags of `study`. Like the parser, this module loads neither MPI nor SciPy."""

import math
import os
import shlex
import shutil
import sys
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress
from pathlib import Path

from distpolar.choices import METHODS
from distpolar.cli.flags import KINDS, path, positive_integer

# The latency in seconds, and the bandwidth in bytes per second.
DEFAULT_NETWORK = (5e-6, 1e9)


def _network(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        latency, bandwidth = map(float, text.split(","))
        if 0 <= latency < math.inf and bandwidth > 0:
            return latency, bandwidth
    raise ArgumentTypeError(f"expected seconds and bytes per second, as in 5e-6,1e9, not {text!r}")


def _words(text: str) -> str:
    """Return the text, if it can be split into words by a shell's rules for quotes."""
    try:
        shlex.split(text)
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r} cannot be split into words: {error}") from None
    return text


def _command(text: str) -> str:
    """Return the text, if it is the name of a command and any further words."""
    if not shlex.split(_words(text)):
        raise ArgumentTypeError(f"{text!r} names no command")
    return text


def _optional_command(text: str) -> str | None:
    return _command(text) if text else None


def add_launcher(parser: ArgumentParser) -> None:
    """Add --mpirun. By default it is the launcher beside this Python, or else the one on the PATH."""
    python_folder = str(Path(sys.executable).parent)
    search_path = os.pathsep.join([python_folder, os.environ.get("PATH", "")])
    launcher = shlex.quote(shutil.which("mpirun", path=search_path) or "mpirun")
    parser.add_argument("--mpirun", type=_command, default=launcher, help="the launcher, with its flags")


def add_study(parser: ArgumentParser, folder: Path) -> None:
    """Add the flags of a study, whose results go to `folder` by default."""
    add = parser.add_argument
    add("files", type=path, nargs="*", metavar="INPUT", help="your own problem, and then any file of block B")
    add("--ranks", dest="rank_counts", type=positive_integer, nargs="+", default=[1, 2], metavar="P")
    add("--sizes", type=positive_integer, nargs="+", help="as for distpolar generate (default: 1024)")
    add("--methods", nargs="+", choices=METHODS, default=["auto"], metavar="NAME")
    add("--weak", action="store_true", help="let the size grow with the ranks")
    add("--kind", choices=KINDS, metavar="KIND", help=f"one of {', '.join(KINDS)} (default: excitonic)")
    add("--command", dest="solving", choices=["sign", "polar", "eig", "bse", "spectrum"], default="sign")
    add(
        "--generate",
        type=_words,
        default="",
        help='flags for generate, as in --generate="--dtype complex128"',
    )
    add("--solve", type=_words, default="", help='flags for the command, as in --solve="--pivoting partial"')
    add("--threads", type=positive_integer, default=1, help="BLAS threads per rank")
    add("--repeats", type=positive_integer, default=3)
    add("--simulate", action="store_true", help="simulate the points that have more ranks than cores")
    add(
        "--network",
        type=_network,
        metavar="LATENCY,BANDWIDTH",
        help="of the simulation, in seconds and bytes per second (default: 5e-6,1e9)",
    )
    add(
        "--submit",
        type=_optional_command,
        metavar="COMMAND",
        help="submits each run's script; {ranks} is filled in",
    )
    add("--out", type=Path, default=folder, help="a folder (default: %(default)s)")
    add_launcher(parser)
