"""Excitations of PySCF's reference states, restricted or unrestricted. Needs `pip install pyscf`."""

import pyscf

from distpolar import bse

water = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
amidogen = pyscf.M(atom="N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", basis="6-31g", spin=1, verbose=0)

# The lowest states need only PySCF's product, so this also works where A and B would not fit.
for name, reference in (("H2O", water.RHF().run()), ("NH2", amidogen.UHF().run())):
    states = bse.solve(bse.from_pyscf(reference.TDHF()), count=4, tolerance=1e-6)
    print(name, "energies (Ha)", states.energies.round(6))
    print(name, "strengths    ", states.oscillator_strengths.round(6))

# A window of energies needs the blocks. This one holds the oxygen K-edge.
h = bse.from_pyscf(water.RHF().run().TDHF(), blocks=True)
edge = bse.solve(h, between=(20.0, 20.5))
print("H2O states", edge.numbers, "at", edge.energies.round(4), "Ha")
