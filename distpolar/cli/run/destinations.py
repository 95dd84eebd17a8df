"""Checking every place that a command will write to, before the work starts."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from distpolar.cli.job import Job
from distpolar.cli.run.receipt import RECEIPT_NAME
from distpolar.errors import InputError
from distpolar.io.recognition import split_path
from distpolar.io.results.checkpoints import CHECKPOINT_NAME, PART_NAMES
from distpolar.io.results.claims import Claim
from distpolar.io.results.outputs import check_destination
from distpolar.io.results.staging import writing
from distpolar.io.results.store import result_paths

_INPUT_FLAGS = ["input", "second", "signature", "column_signature", "inner_product", "column_inner_product"]
_INPUT_FLAGS += ["dipoles", "transition_energies", "guess"]


class Destinations:
    """The paths that a command writes: --out, the checkpoint folder, and `others`.

    `names` are the datasets of --out. `others` maps the flags of further output files to their paths.
    """

    def __init__(
        self,
        job: Job,
        names: Sequence[str],
        result_bytes: int,
        others: Mapping[str, str | None] | None = None,
        checkpoint_bytes: int = 0,
    ) -> None:
        self._job, self._names = job, names
        self._result_bytes, self._checkpoint_bytes = result_bytes, checkpoint_bytes
        self._others = {flag: name for flag, name in (others or {}).items() if name}
        self.results = result_paths(job.arguments.out, names) if job.arguments.out else []
        self._inputs = [getattr(job.arguments, flag, None) for flag in _INPUT_FLAGS]
        self.paths = [*self.results, *map(Path, self._others.values())]
        # Real paths of the files that an earlier run of the same computation wrote. They may be replaced.
        self.own: Collection[str] = ()
        # Why the files of an earlier run are not `own`, for the message that refuses them.
        self.disowned: Mapping[str, str] = {}
        self._claimed = False

    def may_replace(self, name: str | os.PathLike[str]) -> bool:
        """Whether --overwrite was given, or an earlier run of this computation wrote `name`. Collective."""
        paths = self.results if name == self._job.arguments.out else [Path(name)]
        if self._job.arguments.overwrite or not self.own:
            return bool(self._job.arguments.overwrite)
        return self._job.team.on_root(
            lambda: all(os.path.realpath(path) in self.own or not path.exists() for path in paths)
        )

    def _paths_by_flag(self) -> Iterator[tuple[str, Path]]:
        yield from (("--out", path) for path in self.results)
        yield from ((flag, Path(name)) for flag, name in self._others.items())
        if folder := self._job.arguments.checkpoint:
            names = "", CHECKPOINT_NAME, *PART_NAMES.values(), RECEIPT_NAME
            yield from (("--checkpoint", Path(folder, name)) for name in names)

    def _require_distinct(self) -> None:
        inputs = {os.path.realpath(split_path(name)[0]) for name in self._inputs if name}
        taken: dict[str, str] = {}
        for flag, path in self._paths_by_flag():
            real = os.path.realpath(path)
            if real in taken:
                raise InputError(f"{taken[real]} and {flag} would both write {path}")
            if real in inputs and os.path.exists(real):
                raise InputError(f"{flag} {path}: it is an input, which is never replaced; name another")
            taken[real] = flag

    def _prepare_folder(self, folder: str) -> int:
        """Create the checkpoint folder, and return the bytes that checkpoints will add to it.

        Two checkpoints exist at once while a new one replaces the old.
        """
        if os.path.lexists(folder) and not os.path.isdir(folder):
            raise InputError(f"--checkpoint {folder}: it is not a directory")
        with writing(folder, InputError):
            os.makedirs(folder, exist_ok=True)
        return self._checkpoint_bytes * (1 if Path(folder, CHECKPOINT_NAME).exists() else 2)

    def _same_file_system(self, folder: str) -> bool:
        with suppress(OSError):
            return os.stat(folder).st_dev == os.stat(Path(os.path.realpath(self.results[0])).parent).st_dev
        return False

    def _explain_existing(self) -> None:
        for path in self.paths if not self._job.arguments.overwrite else ():
            if (reason := self.disowned.get(os.path.realpath(path))) and path.exists():
                raise InputError(
                    f"{path}: it exists already. An earlier run with this checkpoint folder wrote it, but "
                    f"{reason}; pass --overwrite to replace it"
                )

    def _claim(self) -> None:
        folder = self._job.arguments.checkpoint
        claims = [Claim(Path(folder, CHECKPOINT_NAME), f"--checkpoint {folder}")] if folder else []
        for claim in (*claims, *(Claim(path, str(path)) for path in self.paths)):
            self._job.cleanup.enter_context(claim)

    def check(self, *, space: bool = True) -> None:
        """Create the checkpoint folder and claim all destinations, or raise `InputError`. Collective."""
        team, given, needed = self._job.team, self._job.arguments, self._result_bytes
        team.on_root(self._require_distinct)
        team.on_root(self._explain_existing)
        if folder := given.checkpoint:
            added_bytes = team.on_root(lambda: self._prepare_folder(folder))
            check_destination(
                team, Path(folder, CHECKPOINT_NAME), overwrite=True, needed_bytes=added_bytes * space
            )
            if given.out and team.on_root(lambda: self._same_file_system(folder)):
                needed += added_bytes - self._checkpoint_bytes
        if given.out:
            replaces, size = self.may_replace(given.out), needed if space else 0
            check_destination(
                team, given.out, overwrite=replaces, needed_bytes=size, inputs=self._inputs, names=self._names
            )
        for flag, name in self._others.items():
            shared = flag == "--trace"
            check_destination(
                team, name, overwrite=self.may_replace(name), inputs=self._inputs, shared=shared
            )
        if not self._claimed:
            team.on_root(self._claim)
            self._claimed = True
