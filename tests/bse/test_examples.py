import runpy

import numpy as np
import pytest

from distpolar import InputWarning, bse
from tests.bse.references import energies_of
from tests.support.launcher import ROOT


@pytest.mark.parametrize(
    ("kind", "atoms", "spin"),
    [
        ("restricted", "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0),
        ("unrestricted", "N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", 1),
    ],
)
def test_the_pyscf_example_matches_pyscf(kind, atoms, spin):
    pyscf = pytest.importorskip("pyscf")
    example = runpy.run_path(str(ROOT / "examples/pyscf_excitations.py"))
    with pyscf.lib.with_omp_threads(1):
        molecule = pyscf.M(atom=atoms, basis="6-31g", spin=spin, verbose=0)
        reference = molecule.HF().run(conv_tol=1e-12)
        theirs, ours = reference.TDHF().run(nstates=8, conv_tol=1e-8), example[kind](reference)
    assert abs(ours.energies[:5] - theirs.e[:5]).max() < 1e-9
    assert abs(ours.oscillator_strengths[:5] - theirs.oscillator_strength()[:5]).max() < 1e-7


def test_the_hydroxyl_radical_has_a_zero_mode():
    pyscf = pytest.importorskip("pyscf")
    joined = runpy.run_path(str(ROOT / "examples/pyscf_excitations.py"))["joined"]
    reference = pyscf.M(atom="O 0 0 0; H 0 0 0.97", basis="6-31g", spin=1, verbose=0).UHF().run()
    a, b = (joined(*spins) for spins in reference.TDHF().get_ab())
    with pytest.warns(InputWarning, match="1 zero mode"):
        found = bse.solve(a, b, zero_tolerance=1e-6)
    assert abs(found.energies - energies_of(a, b))[1:].max() < 1e-9


def test_benzene_has_two_dark_states_below_a_bright_pair():
    with np.load(ROOT / "examples/benzene.npz") as file:
        found = bse.solve(file["A"], file["B"], dipoles=file["dipole"], count=4)
    assert found.oscillator_strengths[:2].max() < 1e-6
    assert found.oscillator_strengths[2:].min() > 0.4
    assert found.energies[2] == pytest.approx(found.energies[3], rel=1e-4)
