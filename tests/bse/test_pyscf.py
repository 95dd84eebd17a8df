"""`from_pyscf`, against PySCF's own solver and properties."""

from functools import cache

import numpy as np
import pytest

from distpolar import InputError, InputWarning, NotDefiniteError, bse
from tests.bse.references import energies_of

pyscf = pytest.importorskip("pyscf")

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
AMIDOGEN = "N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635"
PEROXIDE = "O 0 0.734 -0.05; O 0 -0.734 -0.05; H 0.839 0.88 0.42; H -0.839 -0.88 0.42"
HYDROXYMETHYL = "C 0.69 0.03 -0.06; O -0.67 -0.13 0.02; H 1.23 -0.89 0.09; H 1.12 0.99 0.16; H -1.1 0.7 -0.3"


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with pyscf.lib.with_omp_threads(1):
        yield


@cache
def reference(atoms, functional=None, *, fitted=False, basis="6-31g", **options):
    molecule = pyscf.M(atom=atoms, basis=basis, verbose=0, **options)
    method = molecule.KS(xc=functional) if functional else molecule.HF()
    if functional:
        method.grids.level = 0
    return (method.density_fit() if fitted else method).run(conv_tol=1e-11)


RESPONSES = {
    "RHF": lambda: reference(WATER).TDHF(),
    "RHF, triplets": lambda: reference(WATER).TDHF().set(singlet=False),
    "RHF, fitted": lambda: reference(WATER, fitted=True).TDHF(),
    "RHF, TDA": lambda: reference(WATER).TDA(),
    "RHF, frozen core": lambda: reference(WATER).TDHF().set(frozen=1),
    "RHF, one symmetry": lambda: reference(WATER, symmetry=True).TDHF().set(wfnsym="B2"),
    "UHF": lambda: reference(AMIDOGEN, spin=1).TDHF(),
    "UHF, fitted": lambda: reference(AMIDOGEN, spin=1, fitted=True).TDHF(),
    "UHF, TDA": lambda: reference(AMIDOGEN, spin=1).TDA(),
    "RKS, LDA": lambda: reference(WATER, "lda").TDDFT(),
    "RKS, hybrid": lambda: reference(WATER, "b3lyp").TDDFT(),
    "UKS, LDA": lambda: reference(AMIDOGEN, "lda", spin=1).TDDFT(),
}


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.slow(keep=["HF"])
def test_energies_and_strengths(name):
    theirs = RESPONSES[name]().run(nstates=6, conv_tol=1e-7)
    for blocks in (False, True):
        h = bse.from_pyscf(RESPONSES[name](), blocks=blocks)
        ours = bse.solve(h, count=3, tolerance=None if blocks else 1e-8)
        assert isinstance(h.a, np.ndarray) == blocks
        assert ours.energies == pytest.approx(theirs.e[:3], abs=1e-8)
        assert ours.oscillator_strengths == pytest.approx(theirs.oscillator_strength()[:3], abs=1e-6)


@pytest.mark.parametrize("kind", ["TDHF", "TDA"])
@pytest.mark.parametrize(("atoms", "spin"), [(PEROXIDE, 0), (HYDROXYMETHYL, 1)], ids=["RHF", "UHF"])
def test_rotatory_strengths(kind, atoms, spin):
    td = getattr(reference(atoms, basis="sto-3g", spin=spin), kind)().run(nstates=6, conv_tol=1e-7)
    expected = -(td.transition_dipole() * td.transition_magnetic_dipole()).sum(axis=1)[:3] / 2
    assert abs(expected).max() > 1e-4
    assert bse.solve(bse.from_pyscf(td), count=3).rotatory_strengths == pytest.approx(expected, abs=1e-6)


def test_a_mirror_image_has_the_opposite_rotatory_strengths():
    mirrored = PEROXIDE.replace("H 0.839", "H  -0.839").replace("H -0.839", "H 0.839")
    left, right = (
        bse.solve(bse.from_pyscf(reference(atoms, basis="sto-3g").TDHF(), blocks=True)).rotatory_strengths
        for atoms in (PEROXIDE, mirrored)
    )
    assert abs(left).max() > 1e-2
    assert left == pytest.approx(-right, abs=1e-5)


def test_a_state_that_is_hidden_by_symmetry_is_found():
    td = reference("N 0 0 0; N 0 0 1.098", basis="cc-pvdz").TDHF()
    a, b = (block.reshape(147, 147) for block in td.get_ab())
    states = bse.solve(bse.from_pyscf(td), count=4, tolerance=1e-6)
    assert states.energies == pytest.approx(energies_of(a, b)[:4], abs=1e-8)


def test_the_transitions_name_their_orbitals():
    states = bse.solve(bse.from_pyscf(reference(WATER).TDHF()), count=1)
    assert states.transitions[abs(states.x[:, 0]).argmax()].tolist() == [0, 4, 5, 0]


def test_the_zero_mode_of_the_hydroxyl_radical_needs_blocks():
    td = reference("O 0 0 0; H 0 0 0.97", spin=1).TDHF()
    h = bse.from_pyscf(td, blocks=True)
    with pytest.warns(InputWarning, match="1 zero mode"):
        states = bse.solve(h, zero_tolerance=1e-6)
    assert abs(states.energies - energies_of(h.a, h.b))[1:].max() < 1e-9
    with pytest.raises(NotDefiniteError, match="zero mode"):
        bse.solve(bse.from_pyscf(td), count=3)


def test_other_objects_are_refused():
    for other in (reference(WATER), None):
        with pytest.raises(InputError, match="TDHF, TDDFT or TDA"):
            bse.from_pyscf(other)
