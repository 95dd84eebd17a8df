"""Checking destinations before the work, and writing results after it. Every function is collective."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distpolar.errors import DistpolarError, InputError
from distpolar.io.recognition import PathLike, split_path
from distpolar.io.results.hdf5_layout import (
    Attributes,
    Datasets,
    Skeleton,
)
from distpolar.io.results.shared_file import Part, write_parts
from distpolar.io.results.staging import Stage, publish_all, require_replaceable, writing
from distpolar.io.results.store import datasets_by_file, lay_out_file, result_paths, warn_of_misleading_suffix
from distpolar.io.source import cause_of
from distpolar.io.tiles import gathered_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team


@contextmanager
def _cleanup(team: Team) -> Iterator[ExitStack]:
    """Yield a stack for rank 0's temporary files.

    No rank goes on, and perhaps ends the job, before rank 0 has removed them.
    """
    try:
        with ExitStack() as stack:
            yield stack
    except DistpolarError:
        team.barrier()
        raise
    team.barrier()


def check_destination(
    team: Team,
    path: PathLike,
    *,
    overwrite: bool,
    needed_bytes: int = 0,
    inputs: Iterable[PathLike | None] = (),
    names: Iterable[str] = (),
    shared: bool = True,
    foreign: bool = False,
) -> None:
    """Raise now the InputError that writing to `path` would cause later.

    `names` are those of the datasets, in order. `shared=False` is for files that rank 0 writes alone.
    `foreign` is as for `require_replaceable`.
    """
    names = list(names)
    paths = result_paths(path, names)
    with _cleanup(team) as stages:

        def probe() -> Path:
            if os.fspath(path).endswith(os.sep):
                raise InputError(f"{path}: it is a directory; name a file")
            input_files = [split_path(name)[0] for name in inputs if name is not None]
            # In this order, the stage that is returned is that of `path` itself.
            for target in reversed(paths):
                with writing(target, InputError):
                    _require_usable(target, overwrite, input_files, foreign=foreign)
                    stage = stages.enter_context(Stage(target))
                    _require_space(stage, needed_bytes)
            if names:
                warn_of_misleading_suffix(path)
            return stage.file

        staged = team.on_root(probe)
        with team.agreement():
            if shared and not os.access(staged, os.W_OK):
                raise InputError(
                    f"{path}: rank {team.rank} cannot write there; choose a file system that all nodes share"
                )


def _require_usable(path: Path, overwrite: bool, input_files: list[str], *, foreign: bool) -> None:
    """Raise `InputError` unless a file may be created or replaced at `path`."""
    for name in input_files:
        if path.exists() and os.path.exists(name) and path.samefile(name):
            raise InputError(f"{path}: it is the input {name}, which is never replaced; name another file")
    require_replaceable(path, overwrite, foreign=foreign)
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"{path}: the directory {folder} does not exist")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: it is write-protected")


def _require_space(stage: Stage, needed: int) -> None:
    """Raise unless the stage's file system reports `needed` free bytes, and takes one in a trial."""
    # A file that is replaced frees its space only afterwards. Some file systems report no size at all.
    total, _, free = shutil.disk_usage(stage.file)
    if total and needed > free:
        raise InputError(
            f"{stage.path}: there is not enough space: it needs {needed / 1e6:,.1f} MB, "
            f"but only {free / 1e6:,.1f} MB are free"
        )
    stage.file.write_bytes(b"\0")


def write_results(
    team: Team, path: PathLike, datasets: Datasets, attributes: Attributes, *, overwrite: bool
) -> list[Path]:
    """Write one HDF5 file, or the .npy files of `result_paths`, which keep no attributes. Returns the files.

    Matrices must lie on a grid of `team`'s ranks; of arrays and attributes, rank 0's are stored.
    """
    paths = result_paths(path, datasets)
    with _cleanup(team) as cleanup:
        stages: list[Stage] = []

        def prepare() -> list[tuple[Path, dict[str, int]]]:
            """Stage each file's skeleton. Return the staged files, with the offsets of their matrices."""
            layouts = []
            for target, contents in zip(paths, datasets_by_file(path, datasets), strict=True):
                with writing(target):
                    require_replaceable(target, overwrite)
                    stage = cleanup.enter_context(Stage(target))
                    stages.append(stage)
                    skeleton, offsets = lay_out_file(target, contents, attributes)
                    _write_skeleton(stage.file, skeleton)
                layouts.append((stage.file, offsets))
            return layouts

        layouts = team.on_root(prepare)
        for target, (staged, offsets) in zip(paths, layouts, strict=True):
            write_parts(team, target, staged, _matrix_parts(datasets, offsets))
        team.on_root(lambda: publish_all(stages, overwrite))
    return paths


def write_shared(
    team: Team,
    path: Path,
    lay_out: Callable[[], tuple[Skeleton, int]],
    parts: Callable[[int], Iterable[Part | None]],
    *,
    overwrite: bool,
    foreign: bool,
) -> None:
    """Write a file with one large dataset. `lay_out` gives the offset of that, which `parts` is passed."""
    with _cleanup(team) as cleanup:
        stage = Stage(path, foreign=foreign)

        def prepare() -> tuple[Path, int]:
            with writing(path):
                cleanup.enter_context(stage)
                skeleton, offset = lay_out()
                _write_skeleton(stage.file, skeleton)
            return stage.file, offset

        staged, offset = team.on_root(prepare)
        write_parts(team, path, staged, parts(offset))
        team.on_root(lambda: publish_all([stage], overwrite))


def _write_skeleton(path: Path, skeleton: Skeleton) -> None:
    with open(path, "r+b") as file:
        for offset, data in skeleton.writes:
            file.seek(offset)
            file.write(data)
        file.truncate(skeleton.size)
        file.flush()
        os.fsync(file.fileno())


def _matrix_parts(datasets: Datasets, offsets: dict[str, int]) -> Iterator[tuple[int, Array] | None]:
    """In each round, yield a byte offset and the rows that this rank writes there, or None. Collective."""
    for key, offset in offsets.items():
        matrix = datasets[key]
        assert isinstance(matrix, DistMatrix)
        row_bytes = matrix.shape[1] * matrix.dtype.itemsize
        for tile in gathered_tiles(matrix):
            if tile is None:
                yield None
            else:
                first_row, rows = tile
                yield offset + first_row * row_bytes, rows


def write_small(
    team: Team, path: PathLike, content: str | bytes | Callable[[Path], object], *, overwrite: bool
) -> Path:
    """Have rank 0 write text, bytes, or whatever `content(file)` puts into a file with the same suffix."""
    target = Path(path)

    def write() -> None:
        with writing(target):
            require_replaceable(target, overwrite)
            with Stage(target) as stage:
                _write_content(stage.file, content)
                stage.publish(overwrite)

    team.on_root(write)
    return target


def _write_content(file: Path, content: str | bytes | Callable[[Path], object]) -> None:
    if isinstance(content, str):
        file.write_bytes(content.encode(errors="replace"))
    elif isinstance(content, bytes):
        file.write_bytes(content)
    else:
        try:
            content(file)
        except Exception as error:
            # A plotting library may fail with any type of exception.
            raise OSError(cause_of(error)) from error
