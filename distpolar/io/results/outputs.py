"""Checking destinations before the work, and writing results after it. Every function is collective."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from distpolar.errors import DistpolarError, InputError
from distpolar.io.formats.npy import header_for
from distpolar.io.recognition import PathLike, scan, split_path
from distpolar.io.results.hdf5_layout import (
    Attributes,
    Datasets,
    Skeleton,
    StoredResults,
    lay_out,
    open_results,
    result_command,
)
from distpolar.io.results.shared_file import write_parts
from distpolar.io.results.staging import Stage, publish_all, require_replaceable, writing
from distpolar.io.source import cause_of
from distpolar.io.tiles import gathered_tiles
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

__all__ = [
    "StoredResults",
    "check_destination",
    "open_npy_results",
    "open_results",
    "result_command",
    "result_paths",
    "write_results",
    "write_small",
]

# These suffixes suggest other formats, so results are not written under them.
_FOREIGN_SUFFIXES = (".npz", ".mat", ".mtx", ".csv", ".txt", ".json", ".gz")


def _is_npy(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def result_paths(path: PathLike, names: Iterable[str]) -> list[Path]:
    """The files that hold these datasets. For OUT.npy: the first there, the others in OUT.NAME.npy."""
    path, names = Path(path), list(names)
    if names and path.suffix.lower() in _FOREIGN_SUFFIXES:
        raise InputError(f"{path}: results are written as HDF5 or .npy; name a file that ends in .h5 or .npy")
    others = names[1:] if _is_npy(path) else []
    return [path, *(path.with_suffix(f".{name.replace('/', '.')}{path.suffix}") for name in others)]


def open_npy_results(team: Team, path: PathLike, names: Sequence[str]) -> StoredResults:
    """Those of the files of `result_paths` that exist. They have no attributes."""

    def opened() -> StoredResults:
        stored = StoredResults({}, {}, {})
        for name, file in zip(names, result_paths(path, names), strict=True):
            if file.exists() and (source := scan(str(file)).arrays.get("A")):
                if len(source.dimensions) == 1:
                    stored.arrays[name] = source.read_small()
                else:
                    stored.matrices[name] = source
        return stored

    return team.on_root(opened)


@contextmanager
def _cleanup(team: Team) -> Iterator[ExitStack]:
    """No rank goes on, and perhaps ends the job, before rank 0 has removed its temporary files."""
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
) -> None:
    """Raise now the InputError that writing to `path` would cause later.

    `names` are those of the datasets, in order. `shared=False` is for files that rank 0 writes alone.
    """
    paths = result_paths(path, names)
    with _cleanup(team) as stages:

        def probe() -> Path:
            if os.fspath(path).endswith(os.sep):
                raise InputError(f"{path}: it is a directory; name a file")
            sources = [split_path(given)[0] for given in inputs if given is not None]
            for target in reversed(paths):
                with writing(target, InputError):
                    _require_usable(target, overwrite, sources)
                    stage = stages.enter_context(Stage(target))
                    _require_space(stage, needed_bytes)
            return stage.file

        staged = team.on_root(probe)
        with team.agreement():
            if shared and not os.access(staged, os.W_OK):
                raise InputError(
                    f"{path}: rank {team.rank} cannot write there; choose a file system that all nodes share"
                )


def _require_usable(path: Path, overwrite: bool, inputs: list[str]) -> None:
    for given in inputs:
        if path.exists() and os.path.exists(given) and path.samefile(given):
            raise InputError(f"{path}: it is the input {given}, which is never replaced; name another file")
    require_replaceable(path, overwrite)
    if not (folder := Path(os.path.realpath(path)).parent).is_dir():
        raise InputError(f"{path}: the directory {folder} does not exist")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: it is write-protected")


def _require_space(stage: Stage, needed: int) -> None:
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
            groups = (
                [{key: data} for key, data in datasets.items()] if _is_npy(paths[0]) else [dict(datasets)]
            )
            plans = []
            for target, group in zip(paths, groups, strict=True):
                with writing(target):
                    require_replaceable(target, overwrite)
                    stages.append(cleanup.enter_context(Stage(target)))
                    skeleton, offsets = _npy_layout(group) if _is_npy(target) else lay_out(group, attributes)
                    _write_skeleton(stages[-1].file, skeleton)
                plans.append((stages[-1].file, offsets))
            return plans

        matrices = {key: data for key, data in datasets.items() if isinstance(data, DistMatrix)}
        for target, (staged, offsets) in zip(paths, team.on_root(prepare), strict=True):
            _write_matrices(team, target, staged, [(matrices[key], at) for key, at in offsets.items()])
        team.on_root(lambda: publish_all(stages, overwrite))
    return paths


def _npy_layout(datasets: Datasets) -> tuple[Skeleton, dict[str, int]]:
    ((key, data),) = datasets.items()
    skeleton = Skeleton()
    if isinstance(data, DistMatrix):
        offset = skeleton.write(header_for(data.shape, data.dtype))
        # A file that has its full size is not extended by several ranks at once.
        skeleton.truncate(offset + data.shape[0] * data.shape[1] * data.dtype.itemsize)
        return skeleton, {key: offset}
    np.save(skeleton, data, allow_pickle=False)
    return skeleton, {}


def _write_skeleton(path: Path, skeleton: Skeleton) -> None:
    with open(path, "r+b") as file:
        for offset, data in skeleton.writes:
            file.seek(offset)
            file.write(data)
        file.truncate(skeleton.size)
        file.flush()
        os.fsync(file.fileno())


def _write_matrices(team: Team, path: Path, staged: Path, matrices: list[tuple[DistMatrix, int]]) -> None:
    parts = (
        tile and (offset + tile[0] * a.shape[1] * a.dtype.itemsize, tile[1])
        for a, offset in matrices
        for tile in gathered_tiles(a)
    )
    write_parts(team, path, staged, parts)


def write_small(
    team: Team, path: PathLike, content: str | bytes | Callable[[Path], object], *, overwrite: bool
) -> Path:
    """Have rank 0 write text, bytes, or whatever `content(file)` puts into a file with the same suffix."""
    target = Path(path)

    def write() -> None:
        with writing(target):
            require_replaceable(target, overwrite)
            with Stage(target) as stage:
                if callable(content):
                    try:
                        content(stage.file)
                    except Exception as error:
                        # A plotting library may fail with any type of exception.
                        raise OSError(cause_of(error)) from error
                else:
                    stage.file.write_bytes(
                        content.encode(errors="replace") if isinstance(content, str) else content
                    )
                stage.publish(overwrite)

    team.on_root(write)
    return target
