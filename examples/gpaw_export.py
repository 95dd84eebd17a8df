"""Write the Hamiltonian of GPAW's BSE as an HDF5 file for distpolar. It needs only GPAW and h5py.

    python gpaw_export.py gs.gpw --valence 1 2 3 --conduction 4 5 --nbands 20 --eshift 0.8 --coupling

For any other setting of `BSE`, import `export` from here. Under `mpirun`, each rank writes its own rows.
"""

import argparse

import gpaw
import h5py
import numpy as np
from gpaw.response.bse import BSE

# Pairs of bands whose occupations differ by less than this fraction of the most are no transitions.
LEAST_OCCUPATION = 1e-3


def matrix_and_elements(bse):
    """The matrix, and the optical matrix elements along x, y and z.

    GPAW keeps one direction at a time. The RPA gives the other two without computing the screening again.
    """
    mode, elements = bse.mode, []
    for bse.direction, bse.mode in enumerate(["RPA", "RPA", mode]):
        matrix = None
        matrix = bse.get_bse_matrix()
        elements.append(bse.rho_SG[:, 0].copy())
    return matrix, np.array(elements)


def attributes(bse):
    cell, coupled = bse.gs.gd.cell_cv, not bse.use_tammdancoff
    # GPAW's blocks are not quite Hermitian. Without coupling it reads their lower triangle.
    conventions = ["average"] if coupled else ["uncoupled", "lower"]
    if not coupled and [int(part) for part in gpaw.__version__.split(".")[:2]] < [26, 11]:
        conventions.append("resonant")
    if bse.coulomb.truncation:
        conventions.append("supercell")
    return {
        "format_version": 1,
        "unit": "hartree",
        "volume": bse.gs.volume,
        "height": bse.gs.volume / np.linalg.norm(np.cross(cell[0], cell[1])),
        "kpoints": bse.nK,
        "conventions": " ".join(conventions),
    }


def export(bse, path):
    """For coupling, `bse` has one list of bands as both its valence and its conduction bands."""
    if np.any(bse.q_c) or not (bse.use_tammdancoff or list(bse.val_m) == list(bse.con_m)):
        raise ValueError("this needs zero momentum, and either two disjoint lists of bands or the same twice")
    matrix, elements = matrix_and_elements(bse)
    occupations, comm = matrix.df_S, bse.context.comm
    rows = np.flatnonzero(
        (occupations > LEAST_OCCUPATION * occupations.max()) & (matrix.deps_S <= bse.deps_max)
    )
    k, valence, conduction = np.unravel_index(rows, (bse.nK, bse.nv, bse.nc))
    columns, roots = {"A": rows}, np.sqrt(occupations[rows])
    if not bse.use_tammdancoff:
        columns["B"] = np.ravel_multi_index((k, conduction, valence), (bse.nK, bse.nv, bse.nc))
    if comm.rank == 0:
        with h5py.File(path, "x") as file:
            file.attrs.update(attributes(bse))
            file["dipole"] = 1j * elements[:, rows].conj() * roots * np.sqrt(bse.nK)
            bands = np.array(bse.val_m)[valence], np.array(bse.con_m)[conduction]
            file["transitions"] = np.column_stack([k, *bands, np.zeros_like(k)])
            file["kpoint_coordinates"] = 2 * np.pi * bse.kd.bzk_kc @ np.linalg.inv(bse.gs.gd.cell_cv).T
            file["lattice"] = bse.gs.gd.cell_cv
            file["transition_energies"] = matrix.deps_S[rows]
            for name in columns:
                file.create_dataset(name, (len(rows), len(rows)), complex)
    first = comm.rank * bse.ns
    mine = np.flatnonzero((first <= rows) & (rows < first + len(matrix.H_sS)))
    for turn in range(comm.size):
        comm.barrier()
        if turn == comm.rank:
            with h5py.File(path, "r+") as file:
                for name, indices in columns.items():
                    for t in mine:
                        # GPAW's rows carry the occupations. Their roots on both sides restore the symmetry.
                        file[name][t] = matrix.H_sS[rows[t] - first, indices] * roots / roots[t]
    comm.barrier()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("ground_state", help="a .gpw file with wave functions, from calc.write(name, 'all')")
    parser.add_argument("--valence", type=int, nargs="+", required=True, help="bands, counted from 0")
    parser.add_argument("--conduction", type=int, nargs="+", required=True)
    parser.add_argument("--coupling", action="store_true", help="also write B")
    parser.add_argument("--ecut", type=float, default=50, help="of the screening, in eV")
    parser.add_argument("--nbands", type=int, required=True, help="of the screening")
    parser.add_argument("--eshift", type=float, help="the scissor shift, in eV")
    parser.add_argument("--out", default="hamiltonian.h5")
    given = parser.parse_args()
    bands = (given.valence + given.conduction,) * 2 if given.coupling else (given.valence, given.conduction)
    settings = {"ecut": given.ecut, "nbands": given.nbands, "eshift": given.eshift, "txt": "bse.txt"}
    export(BSE(given.ground_state, valence_bands=bands[0], conduction_bands=bands[1], **settings), given.out)
