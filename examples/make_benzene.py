"""Write benzene.npz: singlet TD-B3LYP/6-31G blocks of benzene, for the transitions of lowest energy.

Run as `python examples/make_benzene.py OUT.npz`. Needs `pip install pyscf`.
"""

import argparse

import numpy as np
from pyscf import dft, gto

from distpolar import bse

# Hartree. Cutting by energy keeps degenerate transitions together, and the file small.
HIGHEST_TRANSITION = 0.85
BROADENING = 0.005
# Ångström from the centre of the ring.
RADII = {"C": 1.397, "H": 2.481}


def benzene():
    angles = np.arange(6) * np.pi / 3
    atoms = [(name, (r * np.cos(t), r * np.sin(t), 0)) for name, r in RADII.items() for t in angles]
    return gto.M(atom=atoms, basis="6-31g", symmetry="D2h", verbose=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the .npz file to write")
    out = parser.parse_args().out

    reference = dft.RKS(benzene(), xc="b3lyp").run(conv_tol=1e-11)
    levels, filled = reference.mo_energy, reference.mo_occ > 0
    gaps = levels[~filled] - levels[filled, None]
    # Orbitals without any such transition are frozen, which saves most of the integrals.
    wanted = gaps < HIGHEST_TRANSITION
    active = np.concatenate([wanted.any(axis=1), wanted.any(axis=0)])
    kept = wanted[np.ix_(active[filled], active[~filled])].ravel()
    h = bse.from_pyscf(reference.TDDFT(frozen=np.flatnonzero(~active).tolist()), blocks=True)
    a, b = (block[np.ix_(kept, kept)] for block in (h.a, h.b))
    d = h.dipoles[:, kept]
    # Entries that symmetry forbids become exact zeros, which compress.
    a, b = (np.where(abs(x) > 1e-12, (x + x.T) / 2, 0) for x in (a, b))
    np.savez_compressed(out, A=a, B=b, dipole=d, unit="hartree", broadening=BROADENING, format_version=1)
    print(f"{out}: blocks of order {len(a)}")


if __name__ == "__main__":
    main()
