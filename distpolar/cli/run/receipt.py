"""A record in the checkpoint folder that says which files a run wrote, or was writing when it was killed.

It lets the same command run again without --overwrite, while all other files stay protected.
"""

import json
import os
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from distpolar.errors import InputError
from distpolar.io.results.outputs import write_small
from distpolar.io.results.store import may_have_fingerprint
from distpolar.io.source import FORMAT_VERSION, naming, require_known_version
from distpolar.runtime.team import Team

RECEIPT_NAME = "receipt.json"

# These arguments may change between the runs of one computation.
_LAYOUT = ("grid", "block_size", "look_ahead", "workers")
_INCIDENTAL = ("module", *_LAYOUT, "quiet", "overwrite", "no_memory_check", "checkpoint_interval")
# What messages call the arguments that are not flags.
_OPERANDS = {"command": "the command", "input": "INPUT", "second": "B"}


def _essential(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that define a computation.

    Flags that were not given are left out, so that a release with more flags accepts older receipts.
    """
    essential = {}
    for name, value in arguments.items():
        is_given = value is not None and value is not False
        if is_given and name not in _INCIDENTAL:
            essential[name] = value
    return essential


def request_of(arguments: Namespace) -> str:
    """Return the arguments that define a computation, as the text that a receipt keeps."""
    return json.dumps(_essential(vars(arguments)), sort_keys=True)


def _spelling(name: str) -> str:
    """Return an argument's name as the command line has it."""
    return _OPERANDS.get(name, f"--{name.replace('_', '-')}")


def stamp(path: str) -> list[int] | None:
    """Return a file's size and modification time, or None if there is no such file."""
    with suppress(OSError):
        status = os.stat(path)
        return [status.st_size, status.st_mtime_ns]
    return None


@dataclass(frozen=True)
class Receipt:
    """The files of a run, with its arguments as a `request` and the `fingerprint` of its input.

    `files` maps real paths to [size, modification time], or to None until the run has `finished`.
    """

    request: str
    fingerprint: str
    files: dict[str, list[int] | None]
    finished: bool

    @classmethod
    def of(cls, request: str, fingerprint: str, paths: Iterable[Path], *, finished: bool) -> "Receipt":
        """Return the receipt for these files, with their present stamps if the run has `finished`."""
        files = {name: stamp(name) if finished else None for name in map(os.path.realpath, paths)}
        return cls(request, fingerprint, files, finished)

    @classmethod
    def read(cls, folder: str) -> "Receipt | None":
        """Read the folder's receipt. If it is missing or damaged, return None, so that no file is claimed."""
        path = Path(folder, RECEIPT_NAME)
        try:
            fields = json.loads(path.read_bytes())
            with naming(path):
                require_known_version(fields.pop("format_version"))
            fields["files"] = dict(fields["files"])
            return cls(**fields)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            return None

    def changed_arguments(self, arguments: Namespace) -> list[str]:
        """Return the command-line names of the arguments that differ from those of this receipt's run."""
        try:
            earlier = _essential(json.loads(self.request))
            # Passing through JSON makes tuples into lists, as they are in the receipt.
            present = json.loads(request_of(arguments))
        except (ValueError, TypeError, AttributeError):
            return [_spelling("command")]
        names = sorted({*earlier, *present})
        return [_spelling(name) for name in names if earlier.get(name) != present.get(name)]

    def write(self, team: Team, folder: str) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)
        write_small(team, Path(folder, RECEIPT_NAME), text, overwrite=True)

    def own_files(self) -> set[str]:
        """Return the files that are still as this run left them, or that it may have been writing."""
        if self.finished:
            return {name for name, noted in self.files.items() if noted and stamp(name) == noted}
        return {name for name in self.files if may_have_fingerprint(name, self.fingerprint)}
