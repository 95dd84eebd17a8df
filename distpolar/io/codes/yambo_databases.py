"""The databases beside Yambo's kernel: the lattice and bands in ns.db1, and the dipoles in ndb.dipoles."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats.hdf5_file import is_hdf5, open_for_entries
from distpolar.io.formats.netcdf import FILL_VALUE
from distpolar.io.formats.sliced import as_numbers
from distpolar.io.source import decoding, naming
from distpolar.kernels.arrays import Array

# An entry of this size is NetCDF's fill value, rounded to some precision: it was never written.
UNWRITTEN = FILL_VALUE / 2

_CRYSTAL_VARIABLES = (
    "DIMENSIONS",
    "LATTICE_PARAMETER",
    "LATTICE_VECTORS",
    "SYMMETRY",
    "K-POINTS",
    "EIGENVALUES",
)
# The positions of some entries of DIMENSIONS.
_SERIAL_NUMBER = 0
_TIME_REVERSAL = 9
_SPINOR_COMPONENTS = 11
_ELECTRONS = 14

# Points are the same if their reduced coordinates differ by integers, to this tolerance.
_SAME_POINT = 1e-4
# This phase of the dipoles makes up for a factor i in Yambo's B.
_DIPOLE_PHASE = np.exp(0.75j * np.pi)


def locate(kernel: Path, name: str) -> Path | None:
    """The path of a database of the kernel's run, or None if there is none.

    Yambo writes into its job's folder, or into SAVE, which lies beside that.
    """
    job_folder = kernel.parent
    for folder in (job_folder, job_folder.parent / "SAVE", job_folder / "SAVE"):
        if (folder / name).is_file():
            return folder / name
    return None


def read_variables(path: Path, *names: str) -> dict[str, Array]:
    """Those of the variables that the file has."""
    with naming(path), decoding():
        if not is_hdf5(str(path)):
            raise InputError("it is not NetCDF-4; convert it with nccopy -k nc4")
        with open_for_entries(str(path)) as file:
            return {name: file[name][...] for name in names if name in file}


class TableColumns(NamedTuple):
    """The columns of Yambo's table of transitions, counted from 0. The k-points cover the whole zone."""

    kpoint: Array
    valence: Array
    conduction: Array
    conduction_spin: Array
    valence_spin: Array


def table_columns(table: Array) -> TableColumns:
    """Split a table that counts from 1. If it has no columns for the spins, all have the first spin."""
    missing_columns = len(TableColumns._fields) - table.shape[1]
    padded = np.pad(table, ((0, 0), (0, missing_columns)), constant_values=1)
    return TableColumns(*(padded.T.astype(np.int32) - 1))


def _unfold(points: Array, rotations: Array, lattice_columns: Array) -> tuple[Array, Array]:
    """For each point of the whole zone, the index of its irreducible point and that of its symmetry.

    This is Yambo's order. For each irreducible point in turn, every symmetry counts that gives a new point.
    """
    unfolded = []
    for k, point in enumerate(points):
        reduced_star = rotations @ point @ lattice_columns
        differences = reduced_star[:, None] - reduced_star
        are_same = np.abs(differences - differences.round()).max(axis=2) < _SAME_POINT
        first_symmetries = np.unique(are_same.argmax(axis=1))
        unfolded += [(k, symmetry) for symmetry in first_symmetries]
    irreducible, symmetries = np.transpose(unfolded)
    return irreducible, symmetries


@dataclass(frozen=True)
class Crystal:
    """The ground state of a run, with its k-points unfolded to the whole zone."""

    serial_number: int
    # A row for each lattice vector.
    lattice: Array
    # The number of electrons, or 0 if the file does not say, and how many of them a filled band holds.
    electrons: float
    occupation: int
    # The Kohn–Sham energies by spin, irreducible point and band.
    bands: Array
    # These have an entry for each point of the whole zone. That point is its `irreducible` point, turned by
    # its Cartesian `rotation`, which may include time reversal.
    coordinates: Array
    irreducible: Array
    rotation: Array
    time_reversed: Array

    @classmethod
    def read(cls, path: Path) -> "Crystal":
        """Read an ns.db1."""
        stored = read_variables(path, *_CRYSTAL_VARIABLES)
        with naming(path), decoding():
            variables = {name: stored[name].astype(float) for name in _CRYSTAL_VARIABLES}
            dimensions = variables["DIMENSIONS"]
            lattice_columns = variables["LATTICE_VECTORS"]
            rotations = variables["SYMMETRY"].transpose(0, 2, 1)
            # The irreducible points, Cartesian and in units of 2π / bohr.
            points = variables["K-POINTS"].T / variables["LATTICE_PARAMETER"]
            irreducible, symmetries = _unfold(points, rotations, lattice_columns)
            # With time reversal, the second half of the symmetries includes it.
            spatial_symmetries = len(rotations) / (1 + dimensions[_TIME_REVERSAL])
            # A file with one spin may lack that axis.
            energies = variables["EIGENVALUES"]
            bands = energies.reshape(-1, *energies.shape[-2:])
            is_spin_degenerate = len(bands) == dimensions[_SPINOR_COMPONENTS] == 1
            rotation = rotations[symmetries]
            return cls(
                serial_number=int(dimensions[_SERIAL_NUMBER]),
                lattice=lattice_columns.T,
                electrons=float(dimensions[_ELECTRONS]) if len(dimensions) > _ELECTRONS else 0.0,
                occupation=2 if is_spin_degenerate else 1,
                bands=bands,
                coordinates=2 * np.pi * np.einsum("kab,kb->ka", rotation, points[irreducible]),
                irreducible=irreducible,
                rotation=rotation,
                time_reversed=symmetries >= spatial_symmetries,
            )

    @property
    def kpoints(self) -> int:
        """The number of points in the whole zone."""
        return len(self.irreducible)

    def _checked_columns(self, table: Array) -> TableColumns:
        columns = table_columns(table)
        if np.min(columns) < 0 or columns.kpoint.max() >= self.kpoints:
            raise InputError(f"its table of transitions does not fit the {self.kpoints} k-points of ns.db1")
        return columns

    def transition_energies(self, table: Array) -> Array:
        """The differences of the Kohn–Sham energies, for each row of Yambo's table."""
        columns = self._checked_columns(table)
        point = self.irreducible[columns.kpoint]
        conduction_energies = self.bands[columns.conduction_spin, point, columns.conduction]
        valence_energies = self.bands[columns.valence_spin, point, columns.valence]
        return conduction_energies - valence_energies

    def _is_insulator(self, columns: TableColumns) -> bool:
        """Whether the table's bands lie on two sides of a gap, and the electrons just fill those below."""
        band_maxima = self.bands.max(axis=1)
        band_minima = self.bands.min(axis=1)
        valence_top = band_maxima[columns.valence_spin, columns.valence].max()
        conduction_bottom = band_minima[columns.conduction_spin, columns.conduction].min()
        electrons_below = self.occupation * np.count_nonzero(band_maxima <= valence_top)
        return bool(valence_top < conduction_bottom) and round(self.electrons) in (0, electrons_below)

    def dipoles(self, path: Path, table: Array) -> Array | None:
        """The dipoles in our convention, or None if this is no ndb.dipoles."""
        if not is_hdf5(str(path)):
            return None
        variables = read_variables(path, "DIP_iR", "PARS", "SERIAL_NUMBER")
        if "DIP_iR" not in variables:
            return None
        columns = self._checked_columns(table)
        if (columns.conduction_spin != columns.valence_spin).any():
            raise InputError("its transitions flip the spin, so they have no electric dipoles")
        with naming(path), decoding():
            parts = self._irreducible_dipoles(variables, columns)
        # With the rotation S of a point, r = S DIP_iR, which time reversal conjugates.
        # Our dipole is √occupation × phase × conj(r).
        k = columns.kpoint
        turned = np.einsum("tab,tb->at", self.rotation[k], as_numbers(parts, paired=True))
        conjugate_r = np.where(self.time_reversed[k], turned, turned.conj())
        return np.sqrt(self.occupation) * _DIPOLE_PHASE * conjugate_r

    def _irreducible_dipoles(self, variables: dict[str, Array], columns: TableColumns) -> Array:
        """The entries of DIP_iR at each transition's irreducible point, by transition, direction and part."""
        if "SERIAL_NUMBER" in variables and variables["SERIAL_NUMBER"][0] != self.serial_number:
            raise InputError("its serial number is not that of ns.db1, so it belongs to another calculation")
        first_valence, _last_conduction, last_valence, first_conduction = (
            variables["PARS"][:4].astype(int) - 1
        )
        # The limits also overlap with DipBandsALL, and if the spins fill different numbers of bands.
        if first_conduction <= last_valence and not self._is_insulator(columns):
            raise InputError(
                "its bands are partly filled, and the occupations that the dipoles need are not stored"
            )
        # The axes are the spin, the irreducible point, the two bands, the direction and the part.
        stored = variables["DIP_iR"]
        valence = columns.valence - first_valence
        conduction = columns.conduction - first_conduction
        begins_too_late = valence.min() < 0 or conduction.min() < 0
        if begins_too_late or valence.max() >= stored.shape[2] or conduction.max() >= stored.shape[3]:
            raise InputError("it lacks some of the kernel's bands")
        point = self.irreducible[columns.kpoint]
        parts = stored[columns.conduction_spin, point, valence, conduction].astype(float)
        if not np.abs(parts).max() < UNWRITTEN:
            raise InputError("it is unfinished")
        return parts
