"""Excitations of a PySCF reference state, restricted or unrestricted. Needs `pip install pyscf`."""

import numpy as np
from pyscf import gto, scf

import distpolar


def dipoles(molecule, orbitals, occupations):
    """⟨virtual|r|occupied⟩ for one spin, with the transitions in the order of `get_ab`."""
    occupied, virtual = orbitals[:, occupations > 0], orbitals[:, occupations == 0]
    return (occupied.T @ molecule.intor("int1e_r") @ virtual).reshape(3, -1)


def restricted(reference):
    """Singlets. Both spins take part in each, hence the √2."""
    a, b = reference.TDHF().get_ab()
    d = np.sqrt(2) * dipoles(reference.mol, reference.mo_coeff, reference.mo_occ)
    return distpolar.bse.solve(a, b, dipoles=d)


def joined(aa, ab, bb):
    """One real block from its αα, αβ and ββ parts."""
    aa, ab, bb = (part.reshape(part.shape[0] * part.shape[1], -1) for part in (aa, ab, bb))
    return np.block([[aa, ab], [ab.T, bb]])


def unrestricted(reference):
    a, b = reference.TDHF().get_ab()
    d = np.hstack([dipoles(reference.mol, reference.mo_coeff[s], reference.mo_occ[s]) for s in (0, 1)])
    return distpolar.bse.solve(joined(*a), joined(*b), dipoles=d)


if __name__ == "__main__":
    water = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
    amidogen = gto.M(atom="N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", basis="6-31g", spin=1, verbose=0)
    for name, found in (
        ("H2O", restricted(scf.RHF(water).run())),
        ("NH2", unrestricted(scf.UHF(amidogen).run())),
    ):
        print(name, "energies (Ha)", found.energies[:4].round(6))
        print(name, "strengths    ", found.oscillator_strengths[:4].round(6))
