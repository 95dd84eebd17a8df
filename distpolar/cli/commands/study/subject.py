"""What a study solves: the user's own input, or else generated matrices."""

import os
import shlex
from argparse import ArgumentError, ArgumentParser, Namespace

from distpolar.cli.commands.bse.flags import add_transitions
from distpolar.cli.flags import add_input
from distpolar.cli.job import input_spec
from distpolar.errors import InputError
from distpolar.io.loading import find_input
from distpolar.runtime.grid import Grid

_DEFAULT_KIND = "excitonic"
_DEFAULT_SIZE = 1024
# This stands for the kind in the names of a study's files.
_OWN_INPUT = "input"


def _size_of_input(options: Namespace) -> int:
    """Return the order of the input's blocks, or the columns of its matrix, from its header.

    This also finds a missing file before any job is started. Of --solve, the flags for reading apply.
    """
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_input(parser)
    add_transitions(parser)
    parser.add_argument("--tamm-dancoff", action="store_true")
    try:
        arguments, _ = parser.parse_known_args([*options.files, *shlex.split(options.solve)])
    except ArgumentError as error:
        raise InputError(f"--solve: {error}") from None
    # A shift changes no size, and may need the unit.
    arguments.shift = None
    # Without a B, the value of another flag must not be taken for one.
    arguments.second = options.files[1] if len(options.files) == 2 else None
    as_blocks = options.solving in ("bse", "spectrum")
    contents = find_input(input_spec(arguments), Grid.alone(), as_blocks=as_blocks)
    return contents.block_order if as_blocks or contents.blocks else contents.sources[0].shape[1]


def with_subject(options: Namespace) -> Namespace:
    """Return the options with a `kind` and `sizes`, and with absolute paths of any input `files`."""
    options = Namespace(**vars(options))
    if not options.files:
        options.kind = options.kind or _DEFAULT_KIND
        options.sizes = options.sizes or [_DEFAULT_SIZE]
        return options
    if len(options.files) > 2:
        raise InputError("a study takes one INPUT, or the two files of blocks A and B")
    for name in ("kind", "sizes", "generate", "weak"):
        if getattr(options, name):
            raise InputError(f"--{name} is for generated matrices, so it does not go with an INPUT")
    # A batch job may start in another folder.
    options.files = [os.path.abspath(file) for file in options.files]
    options.kind = _OWN_INPUT
    options.sizes = [_size_of_input(options)]
    return options
