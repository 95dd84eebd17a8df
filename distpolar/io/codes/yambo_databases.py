"""The databases beside Yambo's kernel: the lattice and bands in ns.db1, and the dipoles in ndb.dipoles."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats.hdf5_file import is_hdf5, open_for_entries
from distpolar.io.formats.netcdf import FILL_VALUE
from distpolar.io.formats.sliced import as_numbers
from distpolar.io.source import decoding, naming
from distpolar.kernels.arrays import Array

# Points are the same if their reduced coordinates differ by integers, to this tolerance.
_SAME_POINT = 1e-4


def locate(kernel: Path, name: str) -> Path | None:
    """Yambo writes into its job's folder, or into SAVE, which lies beside that."""
    folders = kernel.parent, kernel.parent.parent / "SAVE", kernel.parent / "SAVE"
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def read_variables(path: Path, *names: str) -> dict[str, Array]:
    """Those of the variables that the file has."""
    with naming(path), decoding():
        if not is_hdf5(str(path)):
            raise InputError("it is not NetCDF-4; convert it with nccopy -k nc4")
        with open_for_entries(str(path)) as file:
            return {name: file[name][...] for name in names if name in file}


def table_columns(table: Array) -> Array:
    """From 0: the point, the valence and the conduction band, and the spins of those two in reverse."""
    return np.pad(table, ((0, 0), (0, 5 - table.shape[1])), constant_values=1).T.astype(np.int32) - 1


@dataclass(frozen=True)
class Crystal:
    """Each point of the whole zone is its `irreducible` point, turned by its Cartesian `rotation`.

    `bands` are the Kohn–Sham energies by spin, irreducible point and band. `lattice` has a row for each
    vector, and `coordinates` one for each point of the whole zone.
    """

    serial_number: int
    lattice: Array
    coordinates: Array
    electrons: float
    occupation: int
    bands: Array
    irreducible: Array
    rotation: Array
    time_reversed: Array

    @classmethod
    def read(cls, path: Path) -> "Crystal":
        names = "DIMENSIONS", "LATTICE_PARAMETER", "LATTICE_VECTORS", "SYMMETRY", "K-POINTS", "EIGENVALUES"
        found = read_variables(path, *names)
        with naming(path), decoding():
            sizes, units, lattice, symmetries, points, bands = (found[name].astype(float) for name in names)
            rotations, unfolded = symmetries.transpose(0, 2, 1), []
            for k, point in enumerate(points.T / units):
                star = rotations @ point @ lattice
                gaps = star[:, None] - star
                first_alike = (np.abs(gaps - gaps.round()).max(axis=2) < _SAME_POINT).argmax(axis=1)
                unfolded += [(k, s) for s in np.unique(first_alike)]
            irreducible, used = np.transpose(unfolded)
            # With time reversal, the second half of the symmetries includes it.
            reversed_in_time = used >= len(rotations) / (1 + sizes[9])
            bands = bands.reshape(-1, *bands.shape[-2:])
            occupation = 2 if len(bands) == sizes[11] == 1 else 1
            turned = 2 * np.pi * np.einsum("kab,kb->ka", rotations[used], (points.T / units)[irreducible])
            cell = int(sizes[0]), lattice.T, turned, float(sizes[14:15].sum())
            return cls(*cell, occupation, bands, irreducible, rotations[used], reversed_in_time)

    def _indices(self, table: Array) -> Array:
        indices = table_columns(table)
        if indices.min() < 0 or indices[0].max() >= len(self.irreducible):
            raise InputError(
                f"its table of transitions does not fit the {len(self.irreducible)} k-points of ns.db1"
            )
        return indices

    def transition_energies(self, table: Array) -> Array:
        k, valence, conduction, conduction_spin, valence_spin = self._indices(table)
        point = self.irreducible[k]
        return self.bands[conduction_spin, point, conduction] - self.bands[valence_spin, point, valence]

    def _is_insulator(self, valence: Array, conduction: Array, spin: Array) -> bool:
        """Whether the table's bands lie on two sides of a gap, and the electrons just fill those below."""
        highest, lowest = self.bands.max(axis=1), self.bands.min(axis=1)
        top = highest[spin, valence].max()
        filled = self.occupation * (highest <= top).sum()
        return bool(top < lowest[spin, conduction].min()) and round(self.electrons) in (0, filled)

    def dipoles(self, path: Path, table: Array) -> Array | None:
        """The dipoles in our convention, or None if this is no ndb.dipoles."""
        found = read_variables(path, "DIP_iR", "PARS", "SERIAL_NUMBER") if is_hdf5(str(path)) else {}
        if "DIP_iR" not in found:
            return None
        k, valence, conduction, spin, valence_spin = self._indices(table)
        if (spin != valence_spin).any():
            raise InputError("its transitions flip the spin, so they have no electric dipoles")
        with naming(path), decoding():
            if found.get("SERIAL_NUMBER", [self.serial_number])[0] != self.serial_number:
                raise InputError(
                    "its serial number is not that of ns.db1, so it belongs to another calculation"
                )
            first_valence, _, last_valence, first_conduction = found["PARS"][:4].astype(int) - 1
            # The limits also overlap with DipBandsALL, and if the spins fill different numbers of bands.
            if first_conduction <= last_valence and not self._is_insulator(valence, conduction, spin):
                raise InputError(
                    "its bands are partly filled, and the occupations that the dipoles need are not stored"
                )
            stored = found["DIP_iR"]
            valence = valence - first_valence
            conduction = conduction - first_conduction
            if (
                min(valence.min(), conduction.min()) < 0
                or valence.max() >= stored.shape[2]
                or conduction.max() >= stored.shape[3]
            ):
                raise InputError("it lacks some of the kernel's bands")
            parts = stored[spin, self.irreducible[k], valence, conduction].astype(float)
            if not np.abs(parts).max() < FILL_VALUE / 2:
                raise InputError("it is unfinished")
        turned = np.einsum("tab,tb->at", self.rotation[k], as_numbers(parts, paired=True))
        # The phase makes up for a factor i in Yambo's B.
        phase = np.exp(0.75j * np.pi)
        return np.sqrt(self.occupation) * phase * np.where(self.time_reversed[k], turned, turned.conj())
