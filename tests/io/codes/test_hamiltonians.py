"""The files of ABINIT, BSEPACK, BerkeleyGW, ELSI and PySCF."""

import numpy as np
import pytest

from distpolar import Grid
from distpolar.errors import InputError
from distpolar.io.inputs import inspect_input
from tests.io import savers
from tests.io.helpers import inspected, on_root, refusal, small_tiles
from tests.support.matrices import gaussian, hermitian
from tests.support.samples import SAMPLES, needs_samples, sample

SILICON = SAMPLES / "abinit/silicon_optics"

A = hermitian(7, "complex128") + (20 + 1e-9j) * np.eye(7)
B = gaussian((7, 7), "complex128", 1) + gaussian((7, 7), "complex128", 1).T


def blocks(grid, *paths):
    found = inspect_input(grid.everyone, *paths)
    with small_tiles(500):
        return found, *(source.read(grid, 5).to_numpy() for source in found.blocks)


def energies(grid, *paths):
    found, a, b = blocks(grid, *paths)
    a, b = np.tril(a) + np.tril(a, -1).conj().T, np.tril(b) + np.tril(b, -1).T
    return found, np.sort(np.linalg.eigvals(np.block([[a, b], [-b.conj(), -a.conj()]])).real)[len(a) :]


@pytest.mark.grids((2, 2))
def test_real_abinit_files_give_their_reference_energies(grid):
    found, omega = energies(grid, SILICON / "si_DS3_BSR", SILICON / "si_DS3_BSC")
    np.testing.assert_allclose(omega, np.loadtxt(SILICON / "energies.txt"), rtol=0, atol=1e-9)
    assert found.unit == "hartree"


@needs_samples("bsepack")
@pytest.mark.grids((2, 2))
def test_real_bsepack_files_give_their_reference_energies(grid):
    for name, ends, broadening in [
        ("real", (0.369182700068, 4.173781334668), 0.1),
        ("complex", (0.140301536103, 0.215457284984), 0.001),
    ]:
        found, omega = energies(grid, sample(f"bsepack/input_{name}"))
        np.testing.assert_allclose(omega[[0, -1]], ends, rtol=0, atol=1e-10)
        assert (found.dipoles.shape, found.broadening, found.unit) == ((1, len(omega)), broadening, None)


@needs_samples("elsi")
@pytest.mark.grids((2, 2))
def test_real_elsi_files_give_their_reference_energies(grid):
    for kind in ("real", "cmplx"):
        omega = energies(grid, sample(f"elsi/A_{kind}.csc"), sample(f"elsi/B_{kind}.csc"))[1]
        assert omega[0] == pytest.approx(0.31442451613, abs=1e-10)


@pytest.mark.grids((2, 2))
def test_real_pyscf_files_give_their_reference_energies(grid):
    found, omega = energies(grid, SAMPLES / "pyscf/water_tdhf.npz")
    with np.load(SAMPLES / "pyscf/water_tdhf.npz") as reference:
        np.testing.assert_allclose(omega[:5], reference["pyscf_energies"], rtol=0, atol=1e-9)
        np.testing.assert_array_equal(found.dipoles, reference["dipole"])


def test_real_abinit_files_in_the_wrong_order():
    with pytest.raises(InputError, match="swapped"):
        inspected(SILICON / "si_DS3_BSC", SILICON / "si_DS3_BSR")
    assert "holds block B" in refusal(SILICON / "si_DS3_BSC")


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("up", [None, 2, 6])
def test_abinit_triangles_are_mirrored_and_the_diagonal_is_kept(grid, tmp_path, up):
    on_root(grid, savers.abinit, tmp_path / "r", A, up=up)
    on_root(grid, savers.abinit, tmp_path / "c", B, up=up)
    _, a, b = blocks(grid, tmp_path / "r", tmp_path / "c")
    np.testing.assert_array_equal(a, A)
    np.testing.assert_array_equal(b, B)


@pytest.mark.parametrize(
    "b", [B, B - np.diag(B.diagonal()) + np.eye(7), 0 * B], ids=["complex", "real", "zero"]
)
def test_abinit_order_is_told_from_the_diagonals(tmp_path, b):
    r, c = tmp_path / "r", tmp_path / "c"
    savers.abinit(r, A)
    savers.abinit(c, b)
    np.testing.assert_array_equal(blocks(Grid.alone(), r, c)[2], b)
    with pytest.raises(InputError, match="swapped"):
        inspected(c, r)
    with pytest.raises(InputError, match="same block"):
        inspected(r, r)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"forms": (57, 1002)}, bytes, "header form 57"),
        ({"forms": (80, 2)}, bytes, "form 2, not a BSR or BSC"),
        ({}, lambda data: data[3::-1] + data[4:], "big-endian"),
        ({}, lambda data: data[:4] + bytes(4) + data[4:], "8-byte record markers"),
        ({}, lambda data: data[:-9], "truncated"),
        ({}, lambda data: data[:-4] + bytes(4), "column 7 has a wrong length"),
    ],
)
def test_other_abinit_files_are_refused_by_name(tmp_path, options, change, message):
    path = tmp_path / "BSR"
    savers.abinit(path, A, **options)
    path.write_bytes(change(path.read_bytes()))
    assert message in refusal(path)


@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_berkeleygw(tmp_path, part):
    paths = tmp_path / "hbse_a.dat", tmp_path / "hbse_b.dat"
    for path, block in zip(paths, (A, B), strict=True):
        savers.berkeleygw(path, part(block))
    found, a, b = blocks(Grid.alone(), *paths)
    assert (found.unit, found.blocks[0].format, a.dtype) == ("rydberg", "BerkeleyGW", part(A).dtype)
    np.testing.assert_allclose([a, b], part([A, B]), rtol=1e-8)
    with pytest.raises(InputError, match="swapped"):
        inspected(*paths[::-1])


def test_bsepack_sections(tmp_path):
    path, dipole = tmp_path / "input", gaussian((7, 1), "complex128")
    savers.bsepack(path, A, B, dipole, 0.5)
    found, a, b = blocks(Grid.alone(), path)
    np.testing.assert_array_equal([a, b], [A, B])
    np.testing.assert_array_equal(found.dipoles, dipole.T)
    assert (found.broadening, found.unit) == (0.5, None)
    lines = path.read_text().splitlines()
    path.write_text("\n".join(lines[:80]))
    assert "ends after 29 of 49 entries" in refusal(path)
    path.write_text("\n".join(lines[:9] + lines[10:]))
    assert "line 51 should give the size of B, 7 × 7" in refusal(path)
    path.write_text("90000 90000\n1.0\n")
    assert "need 8100000000 numbers" in refusal(path)


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [
        (0, 180101, "version 180101"),
        (16, 2, "type 2"),
        (24, 10**9, "truncated"),
        (136, 99, "column pointers"),
    ],
)
def test_damaged_elsi_files(tmp_path, offset, value, message):
    path = tmp_path / "A.csc"
    savers.elsi(path, A)
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(value.to_bytes(8, "little"))
    assert message in refusal(path)
