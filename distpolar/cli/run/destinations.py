"""Checking every place that a command will write to, before the work starts."""

import json
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from distpolar.cli.job import Job
from distpolar.cli.run.receipt import RECEIPT_NAME
from distpolar.errors import InputError
from distpolar.io.recognition import split_path
from distpolar.io.results.checkpoints import CHECKPOINT_NAME, PART_NAMES
from distpolar.io.results.claims import Claim
from distpolar.io.results.outputs import check_destination
from distpolar.io.results.staging import writing
from distpolar.io.results.store import result_paths

# The arguments that may name a file that is read.
_INPUT_FLAGS = (
    "input",
    "second",
    "antiresonant",
    "signature",
    "column_signature",
    "inner_product",
    "column_inner_product",
    "dipoles",
    "transition_energies",
    "guess",
)
# A larger file is not read to see whether it is a report. That has about 300 bytes for each rank.
_LARGEST_REPORT_BYTES = 1 << 26


def _is_report_of_failure(path: str) -> bool:
    """Return whether the file is the --report of a run that failed verification."""
    with suppress(OSError, ValueError):
        if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_REPORT_BYTES:
            return False
        fields = json.loads(Path(path).read_bytes())
        return isinstance(fields, dict) and "format_version" in fields and fields.get("failed") is True
    return False


def _create_folder(folder: str, flag: str) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{flag} {folder}: it is not a directory")
    with writing(folder, InputError):
        os.makedirs(folder, exist_ok=True)


class ForeignFile(NamedTuple):
    """A file of this `size` that all ranks write for another code. Its folder is created if need be."""

    flag: str
    path: str
    size: int


class Destinations:
    """The paths that a command writes: --out, the checkpoint folder, and `others`.

    `names` are the datasets of --out. `others` maps the flags of further output files to their paths.
    A `foreign` file comes in addition.
    """

    def __init__(
        self,
        job: Job,
        names: Sequence[str],
        result_bytes: int,
        others: Mapping[str, str | None] | None = None,
        checkpoint_bytes: int = 0,
        foreign: ForeignFile | None = None,
    ) -> None:
        self._foreign = foreign
        self._job = job
        self._names = names
        self._result_bytes = result_bytes
        self._checkpoint_bytes = checkpoint_bytes
        self._others = {flag: name for flag, name in (others or {}).items() if name}
        if foreign:
            self._others[foreign.flag] = foreign.path
        self.results = result_paths(job.arguments.out, names) if job.arguments.out else []
        self._inputs = [getattr(job.arguments, flag, None) for flag in _INPUT_FLAGS]
        self.paths = [*self.results, *map(Path, self._others.values())]
        # Real paths of the files that an earlier run of the same computation wrote. They may be replaced.
        self.own: Collection[str] = ()
        # Why the files of an earlier run are not `own`, for the message that refuses them.
        self.disowned: Mapping[str, str] = {}
        self._claimed = False

    def may_replace(self, name: str | os.PathLike[str]) -> bool:
        """Return whether --overwrite was given, or an earlier run of this job wrote `name`. Collective.

        The report of a failure gives way to the next report too, so that a corrected command can run.
        """
        if self._job.arguments.overwrite:
            return True
        report = self._others.get("--report")
        if report and name == report and self._job.team.on_root(lambda: _is_report_of_failure(report)):
            return True
        if not self.own:
            return False
        paths = self.results if name == self._job.arguments.out else [Path(name)]
        return self._job.team.on_root(lambda: all(map(self._is_own_or_absent, paths)))

    def _is_own_or_absent(self, path: Path) -> bool:
        return os.path.realpath(path) in self.own or not path.exists()

    def check(self, *, space: bool = True) -> None:
        """Create the checkpoint folder and claim all destinations, or raise `InputError`. Collective.

        Without `space`, the file systems need not have room for the files.
        """
        team = self._job.team
        arguments = self._job.arguments
        team.on_root(self._require_distinct)
        team.on_root(self._explain_existing)
        needed_bytes = self._result_bytes
        if arguments.checkpoint:
            needed_bytes += self._check_checkpoint_folder(arguments.checkpoint, space=space)
        if arguments.out:
            check_destination(
                team,
                arguments.out,
                overwrite=self.may_replace(arguments.out),
                needed_bytes=needed_bytes if space else 0,
                inputs=self._inputs,
                names=self._names,
            )
        for flag, name in self._others.items():
            if self._foreign and flag == self._foreign.flag:
                self._check_foreign(self._foreign, space=space)
                continue
            # All ranks write the trace. Rank 0 writes the other files alone.
            is_shared = flag == "--trace"
            check_destination(
                team, name, overwrite=self.may_replace(name), inputs=self._inputs, shared=is_shared
            )
        if not self._claimed:
            team.on_root(self._claim)
            self._claimed = True

    def _check_foreign(self, file: ForeignFile, *, space: bool) -> None:
        team = self._job.team
        team.on_root(lambda: _create_folder(os.path.dirname(file.path) or os.curdir, file.flag))
        check_destination(
            team,
            file.path,
            overwrite=self.may_replace(file.path),
            needed_bytes=file.size if space else 0,
            inputs=self._inputs,
            foreign=True,
        )

    def _paths_by_flag(self) -> Iterator[tuple[str, Path]]:
        for path in self.results:
            yield "--out", path
        for flag, name in self._others.items():
            yield flag, Path(name)
        folder = self._job.arguments.checkpoint
        if folder:
            yield "--checkpoint", Path(folder)
            for name in (CHECKPOINT_NAME, *PART_NAMES.values(), RECEIPT_NAME):
                yield "--checkpoint", Path(folder, name)

    def _require_distinct(self) -> None:
        """Raise `InputError` if two flags would write the same path, or one would replace an input."""
        inputs = {os.path.realpath(split_path(name)[0]) for name in self._inputs if name}
        flag_of_path: dict[str, str] = {}
        for flag, path in self._paths_by_flag():
            real_path = os.path.realpath(path)
            if real_path in flag_of_path:
                raise InputError(f"{flag_of_path[real_path]} and {flag} would both write {path}")
            if real_path in inputs and os.path.exists(real_path):
                raise InputError(f"{flag} {path}: it is an input, which is never replaced; name another")
            flag_of_path[real_path] = flag

    def _explain_existing(self) -> None:
        """Raise `InputError`, with the reason, for a file of an earlier run that may not be replaced."""
        if self._job.arguments.overwrite:
            return
        for path in self.paths:
            reason = self.disowned.get(os.path.realpath(path))
            if reason and path.exists() and not _is_report_of_failure(str(path)):
                raise InputError(
                    f"{path}: it exists already. An earlier run with this checkpoint folder wrote it, but "
                    f"{reason}; pass --overwrite to replace it"
                )

    def _check_checkpoint_folder(self, folder: str, *, space: bool) -> int:
        """Create and check the folder. Return the bytes that it will have taken from --out. Collective."""
        team = self._job.team
        added_bytes = team.on_root(lambda: self._prepare_folder(folder))
        check_destination(
            team, Path(folder, CHECKPOINT_NAME), overwrite=True, needed_bytes=added_bytes if space else 0
        )
        if self._job.arguments.out and team.on_root(lambda: self._shares_file_system_with_out(folder)):
            # By the time that the result is written, only one of the two checkpoints is left.
            return added_bytes - self._checkpoint_bytes
        return 0

    def _prepare_folder(self, folder: str) -> int:
        """Create the checkpoint folder, and return the bytes that checkpoints will add to it.

        Two checkpoints exist at once while a new one replaces the old.
        """
        _create_folder(folder, "--checkpoint")
        added_checkpoints = 1 if Path(folder, CHECKPOINT_NAME).exists() else 2
        return added_checkpoints * self._checkpoint_bytes

    def _shares_file_system_with_out(self, folder: str) -> bool:
        with suppress(OSError):
            result_folder = Path(os.path.realpath(self.results[0])).parent
            return os.stat(folder).st_dev == os.stat(result_folder).st_dev
        return False

    def _claim(self) -> None:
        """Keep other jobs away from the checkpoint folder and the files until this command ends."""
        folder = self._job.arguments.checkpoint
        if folder:
            self._job.cleanup.enter_context(Claim(Path(folder, CHECKPOINT_NAME), f"--checkpoint {folder}"))
        for path in self.paths:
            self._job.cleanup.enter_context(Claim(path, str(path)))
