"""The result store: which files hold a result, what they keep, and reading them back.

A result is one HDF5 file, or an .npy file for each dataset. Only this module tells the two apart, by the
suffix of the result's name in any letter case.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distpolar.errors import InputError, VerificationError, warn
from distpolar.excitonic.transitions import BASIS_DATASETS, Basis
from distpolar.io.formats.npy import header_for
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import PathLike, scan
from distpolar.io.results.hdf5_layout import Attributes, Datasets, Skeleton, command_of, lay_out, read_back
from distpolar.io.source import Source, format_shape
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

_NPY_SUFFIX = ".npy"
_HDF5_SUFFIXES = (".h5", ".hdf5")
# These suffixes suggest other formats, so results are not written under them. Any other gives HDF5.
_FOREIGN_SUFFIXES = (".npz", ".mat", ".mtx", ".csv", ".txt", ".json", ".gz")
# These name other formats too. A result is written under them as HDF5, with a warning.
_MISLEADING_SUFFIXES = (
    *(".zarr", ".nc", ".nc4", ".cdf", ".netcdf", ".ulm", ".gpw", ".traj", ".fits", ".jld", ".jld2"),
    *(".dat", ".tsv", ".mm", ".xls", ".xlsx", ".parquet", ".feather", ".pkl", ".pickle", ".pt"),
    *(".xml", ".yaml", ".yml", ".toml", ".html", ".png", ".jpg", ".svg", ".pdf"),
    *(".zip", ".tar", ".tgz", ".bz2", ".xz", ".zst"),
)

# What `bse` may write as .npy files: a reduction alone, or excitations. The first has the result's own name.
_REDUCTION_DATASETS = ("reduced", "basis")
ANTIRESONANT_DATASETS = ("antiresonant_energies", "antiresonant_X", "antiresonant_Y")
_EXCITATION_DATASETS = (
    "energies",
    "X",
    "Y",
    "oscillator_strengths",
    "tamm_dancoff_energies",
    "tamm_dancoff_oscillator_strengths",
    "numbers",
    *ANTIRESONANT_DATASETS,
    *_REDUCTION_DATASETS,
)


def _suffix(path: PathLike) -> str:
    return Path(path).suffix.lower()


def _is_npy(path: PathLike) -> bool:
    return _suffix(path) == _NPY_SUFFIX


def keeps_notes(path: PathLike) -> bool:
    """Return whether a result of this name keeps attributes, and small arrays that describe its input."""
    return not _is_npy(path)


def has_result_suffix(path: PathLike) -> bool:
    """Return whether the name suggests a result, as opposed to a table or a plot."""
    return _suffix(path) in (_NPY_SUFFIX, *_HDF5_SUFFIXES)


def warn_of_misleading_suffix(path: PathLike) -> None:
    """Warn if a result of this name is HDF5, though its suffix names another format."""
    if _suffix(path) in _MISLEADING_SUFFIXES:
        warn(f"{path} is written as HDF5, though {_suffix(path)} names another format")


def result_paths(path: PathLike, names: Iterable[str]) -> list[Path]:
    """Return the files that hold these datasets. OUT.npy holds the first, and OUT.NAME.npy each other one."""
    path = Path(path)
    names = list(names)
    if names and _suffix(path) in _FOREIGN_SUFFIXES:
        raise InputError(f"{path}: results are written as HDF5 or .npy; name a file that ends in .h5 or .npy")
    paths = [path]
    if _is_npy(path):
        for name in names[1:]:
            flat_name = name.replace("/", ".")
            paths.append(path.with_suffix(f".{flat_name}{path.suffix}"))
    return paths


def datasets_by_file(path: PathLike, datasets: Datasets) -> list[Datasets]:
    """Return the datasets that each of the `result_paths` holds."""
    if _is_npy(path):
        return [{name: data} for name, data in datasets.items()]
    return [datasets]


def lay_out_file(
    path: PathLike, datasets: Datasets, attributes: Attributes
) -> tuple[Skeleton, dict[str, int]]:
    """Build the skeleton of one of the `result_paths`, and find the offset of each distributed matrix."""
    if not _is_npy(path):
        return lay_out(datasets, attributes)
    ((name, data),) = datasets.items()
    skeleton = Skeleton()
    if not isinstance(data, DistMatrix):
        np.save(skeleton, data, allow_pickle=False)
        return skeleton, {}
    offset = skeleton.write(header_for(data.shape, data.dtype))
    rows, columns = data.shape
    # A file that has its full size is not extended by several ranks at once.
    skeleton.truncate(offset + rows * columns * data.dtype.itemsize)
    return skeleton, {name: offset}


@dataclass(frozen=True)
class StoredResults:
    """What `write_results` was given: small `arrays` in their own dtypes, and `matrices` yet to be read.

    A result that keeps no notes has only the attribute `command`, which follows from its files.
    """

    path: str
    attributes: dict[str, Any]
    arrays: dict[str, Array]
    matrices: dict[str, Source]

    @property
    def command(self) -> str:
        """The name of the command that wrote the result."""
        return str(self.attributes.get("command"))

    @property
    def is_window(self) -> bool:
        """Whether it holds the excitations of a window, of which there may be none."""
        return "numbers" in self.arrays

    def unit(self, presumed: str | None) -> str | None:
        """Return the unit that the stored strengths assumed for the energies, or None if they knew of none.

        A result that keeps no notes cannot say, and is taken to have had the `presumed` one.
        """
        return self.attributes.get("unit") if keeps_notes(self.path) else presumed

    def number(self, name: str) -> float | None:
        """Return the attribute of this name, if it is a floating-point number."""
        value = self.attributes.get(name)
        return value if isinstance(value, float) else None

    def vector(self, name: str, length: int | None = None) -> Array:
        """Return a real vector in double precision. It must have `length` finite entries, if given."""
        values = self.arrays.get(name)
        if (
            values is None
            or values.ndim != 1
            or values.dtype.kind != "f"
            or not (values.size or self.is_window)
        ):
            raise InputError(f"{self.path}: it holds no real vector {name}")
        if length is not None and (len(values) != length or not np.isfinite(values).all()):
            raise InputError(f"{self.path}: its {name} are not {length} finite numbers")
        return values.astype(float)

    def matrix(self, name: str, shape: tuple[int, ...]) -> Source:
        """Return the source of a matrix. Raises `VerificationError` unless it has this `shape`."""
        source = self.matrices.get(name)
        if source is None:
            raise InputError(f"{self.path}: it holds no matrix {name}")
        if source.shape != shape:
            raise VerificationError(
                f"the result is not of this input: its {name} is {format_shape(source.shape)}, "
                f"not {format_shape(shape)}"
            )
        return source

    def window(self) -> tuple[tuple[float, float], int] | None:
        """Return the ends of its window and the number of states below it, or None if it has no window.

        A result that keeps no notes shows only the range of its own energies.
        """
        if not self.is_window:
            return None
        numbers = self.arrays["numbers"]
        energies = self.vector("energies")
        low = self.number("between_low")
        high = self.number("between_high")
        skipped = int(numbers[0]) - 1 if len(numbers) else self.attributes.get("states_below")
        if low is None or high is None:
            low, high = energies[[0, -1]].tolist() if len(energies) else (None, None)
        if low is None or high is None or not isinstance(skipped, int):
            raise InputError(f"{self.path}: it holds no excitation, and does not record its window")
        if not np.array_equal(numbers, skipped + 1 + np.arange(len(energies))):
            raise InputError(f"{self.path}: its numbers are not those of {len(energies)} consecutive states")
        return (low, high), skipped

    def kept_input(self) -> Input:
        """Return what a result of `bse` has kept of its input, which is all but the matrices."""
        notes = self.attributes
        field = None
        if "field" in notes:
            field = tuple(float(word) for word in notes["field"].split(","))
        basis_arrays: dict[str, Any] = {name: self.arrays.get(name) for name in BASIS_DATASETS}
        conventions = frozenset(str(notes.get("conventions", "")).split())
        if ANTIRESONANT_DATASETS[0] in self.arrays:
            conventions |= {"antiresonant"}
        return Input(
            dipoles=self.arrays.get("dipole"),
            broadening=notes.get("broadening"),
            volume=notes.get("volume"),
            kpoints=notes.get("kpoints"),
            height=notes.get("height"),
            conventions=conventions,
            basis=Basis(**basis_arrays, origin="stored with the result"),
            field=field,
        )


def open_results(team: Team, path: PathLike) -> StoredResults:
    """Open what any command has written, or raise `InputError`. Collective."""
    name = os.fspath(path)
    if _is_npy(name):
        return (
            open_excitations(team, name) or _open_npy_eigenpairs(team, name) or _open_npy_factors(team, name)
        )
    return team.on_root(lambda: _open_hdf5(name))


def open_excitations(team: Team, path: PathLike) -> StoredResults | None:
    """Open a result of `bse`, or return None if this is any other file or no file at all. Collective."""
    name = os.fspath(path)

    def opened() -> StoredResults | None:
        if _is_npy(name):
            return _open_npy_excitations(name)
        return _open_hdf5(name) if command_of(name) == "bse" else None

    return team.on_root(opened)


def may_have_fingerprint(path: str, fingerprint: str) -> bool:
    """Return whether the run with this fingerprint may have written the file. It is read by this rank alone.

    Only an HDF5 result records its run. Any other file may be that run's, unless it is named as HDF5.
    """
    try:
        return _open_hdf5(path).attributes.get("fingerprint") == fingerprint
    except InputError:
        return _suffix(path) not in _HDF5_SUFFIXES


def _open_hdf5(path: str) -> StoredResults:
    return StoredResults(path, *read_back(path))


def _open_npy_excitations(path: str) -> StoredResults | None:
    excitations = _open_npy_datasets(path, _EXCITATION_DATASETS)
    if "energies" in excitations.arrays and "X" in excitations.matrices:
        return excitations
    reduction = _open_npy_datasets(path, _REDUCTION_DATASETS)
    if all(name in reduction.matrices for name in _REDUCTION_DATASETS):
        return reduction
    return None


def _open_npy_datasets(path: str, names: Sequence[str], command: str = "bse") -> StoredResults:
    """Open those of the files of these datasets that exist."""
    stored = StoredResults(path, {"command": command}, {}, {})
    for name, file in zip(names, result_paths(path, names), strict=True):
        source = scan(str(file)).arrays.get("A") if file.exists() else None
        if source is None:
            continue
        if len(source.dimensions) == 1:
            stored.arrays[name] = source.read_small()
        else:
            stored.matrices[name] = source
    return stored


def _open_npy_eigenpairs(team: Team, path: str) -> StoredResults | None:
    """Open a result of `eig`, or return None if these are other files. Collective."""
    stored = team.on_root(lambda: _open_npy_datasets(path, ("values", "V"), "eig"))
    return stored if "values" in stored.arrays and "V" in stored.matrices else None


def _open_npy_factors(team: Team, path: str) -> StoredResults:
    """Open W and S as a result of `polar`, or W alone as one of `sign`. Collective."""
    w_file, s_file = result_paths(path, ["W", "S"])
    matrices = {"W": inspect_input(team, w_file).sources[0]}
    if not team.on_root(s_file.exists):
        return StoredResults(path, {"command": "sign"}, {}, matrices)
    matrices["S"] = inspect_input(team, s_file).sources[0]
    return StoredResults(path, {"command": "polar"}, {}, matrices)
