import re
import runpy

import numpy as np
import pytest

from distpolar import bse
from tests.bse.references import energies_of
from tests.support.launcher import ROOT, run_python


def test_the_pyscf_example_runs():
    pytest.importorskip("pyscf")
    job = run_python([ROOT / "examples/pyscf_excitations.py"], env={"OMP_NUM_THREADS": "1"})
    assert job.returncode == 0, job.stderr
    assert "H2O states [33 34]" in job.stdout


def test_the_model_exciton_has_the_energies_of_its_blocks(capsys):
    example = runpy.run_path(str(ROOT / "examples/model_exciton.py"))
    a, b = example["Sheet"](14).multiply(np.eye(196), np.zeros((196, 196)))
    example["main"](14)
    printed = re.findall(r"^([\d.]+) eV", capsys.readouterr().out, re.MULTILINE)
    assert list(map(float, printed)) == pytest.approx(energies_of(a, b)[:10], abs=1e-6)


def test_benzene_has_two_dark_states_below_a_bright_pair():
    with np.load(ROOT / "examples/benzene.npz") as file:
        found = bse.solve(file["A"], file["B"], dipoles=file["dipole"], count=4)
    assert found.oscillator_strengths[:2].max() < 1e-6
    assert found.oscillator_strengths[2:].min() > 0.4
    assert found.energies[2] == pytest.approx(found.energies[3], rel=1e-4)


def test_the_variants_are_compared(tmp_path):
    job = run_python([ROOT / "examples/compare_variants.py", 60], ranks=2, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    residuals = dict(re.findall(r"^(\S+) +\d+ +[\d.]+ +(\S+)$", job.stdout, re.MULTILINE))
    assert len(residuals) == 8
    assert float(residuals["lagrangian"]) < float(residuals["ldl"]) < 1e-5
    assert (tmp_path / "convergence.png").stat().st_size


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_benzene_file_is_what_its_script_makes(tmp_path):
    pytest.importorskip("pyscf")
    job = run_python([ROOT / "examples/make_benzene.py", tmp_path / "new.npz"], timeout=550)
    assert job.returncode == 0, job.stderr
    new, kept = (bse.solve(bse.load(path)) for path in (tmp_path / "new.npz", ROOT / "examples/benzene.npz"))
    assert new.energies == pytest.approx(kept.energies, abs=1e-6)
    assert new.oscillator_strengths.sum() == pytest.approx(kept.oscillator_strengths.sum(), rel=1e-5)
