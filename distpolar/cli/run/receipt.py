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
_OPERANDS = {"command": "the command", "input": "INPUT", "second": "B"}


def _essential(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Flags that were not given are left out, so that a release with more flags accepts older receipts."""
    return {k: v for k, v in arguments.items() if k not in _INCIDENTAL and v is not None and v is not False}


def request_of(arguments: Namespace) -> str:
    return json.dumps(_essential(vars(arguments)), sort_keys=True)


def stamp(path: str) -> list[int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return [status.st_size, status.st_mtime_ns]
    return None


@dataclass(frozen=True)
class Receipt:
    """`files` maps real paths to [size, modification time], or to None until the run has `finished`."""

    request: str
    fingerprint: str
    files: dict[str, list[int] | None]
    finished: bool

    @classmethod
    def of(cls, request: str, fingerprint: str, paths: Iterable[Path], finished: bool) -> "Receipt":
        files = {name: stamp(name) if finished else None for name in map(os.path.realpath, paths)}
        return cls(request, fingerprint, files, finished)

    @classmethod
    def read(cls, folder: str) -> "Receipt | None":
        """Returns None for a missing or damaged receipt. No existing file then counts as this run's."""
        path = Path(folder, RECEIPT_NAME)
        try:
            fields = json.loads(path.read_bytes())
            with naming(path):
                require_known_version(fields.pop("format_version"))
            return cls(**fields | {"files": dict(fields["files"])})
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            return None

    def changed_arguments(self, arguments: Namespace) -> list[str]:
        """The command-line names of the arguments that differ from those of this receipt's run."""
        try:
            theirs, ours = _essential(json.loads(self.request)), json.loads(request_of(arguments))
        except (ValueError, TypeError, AttributeError):
            return [_OPERANDS["command"]]
        changed = (name for name in sorted({*theirs, *ours}) if theirs.get(name) != ours.get(name))
        return [_OPERANDS.get(name, f"--{name.replace('_', '-')}") for name in changed]

    def write(self, team: Team, folder: str) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)
        write_small(team, Path(folder, RECEIPT_NAME), text, overwrite=True)

    def own_files(self) -> set[str]:
        """The files that are still as this run left them."""
        if self.finished:
            return {name for name, noted in self.files.items() if noted and stamp(name) == noted}
        return {name for name in self.files if may_have_fingerprint(name, self.fingerprint)}
