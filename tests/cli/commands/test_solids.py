"""Real files of Yambo, ABINIT and GPAW, against each code's own energies and dielectric function."""

import numpy as np
import pytest

from distpolar import gallery
from tests.cli.helpers import datasets, fail, saved, strict_json, succeed
from tests.support.references import hamiltonian
from tests.support.samples import SAMPLES, needs_samples, sample

SILICON = "abinit/silicon_optics/si_DS3_BSR abinit/silicon_optics/si_DS3_BSC"


def words(line):
    return [sample(word) if "/" in word else word for word in line.split()]


def case(line, reference, *others):
    """A case that is skipped if its reference, or a file that its command line names, is absent."""
    names = [word for word in line.split() if "/" in word]
    return pytest.param(line, reference, *others, marks=needs_samples(*names, reference))


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize(
    ("line", "reference", "limit"),
    [
        case("yambo/coupling/ndb.BS_PAR_Q1", "yambo/coupling/energies.txt", 1e-5),
        case("yambo/tamm_dancoff", "yambo/tamm_dancoff/energies.txt", 1e-5),
        case("yambo/release_5.2.4 --scissor 1.5eV", "yambo/release_5.2.4/energies.txt", 1e-5),
        case(SILICON, "abinit/silicon_optics/energies.txt", 1e-9),
        case("abinit/spin_h4/h4_BSR abinit/spin_h4/h4_BSC", "abinit/spin_h4/energies.txt", 1e-9),
        case("abinit/spin_h4/h4_BSR", "abinit/spin_h4/energies_tda.txt", 1e-9),
        *(
            case(f"yambo/{run}", f"yambo/{run}/energies.txt", 1e-6 if "double" in run else 1e-5)
            for run in [
                "alas/cpl",
                "alas/full",
                "alas/tda",
                "alas/ret",
                "alas/vel",
                "alas/q2",
                "alas_double/cpl",
                "alas_spinor/cpl",
                "ferromagnet/cpl",
                "sic_sheet/bare",
                "sic_sheet/cut",
                "two_spins/cpl",
                "two_spins/mag",
            ]
        ),
        case("yambo/alas/rescis --scissor 2eV", "yambo/alas/rescis/energies.txt", 1e-5),
        case("abinit/aln/alno_DS3_BSR abinit/aln/alno_DS3_BSC", "abinit/aln/energies.txt", 1e-8),
        case("gpaw/alp/tda_H_SS.ulm", "gpaw/alp/tda_energies.txt", 1e-9),
        case("gpaw/alp/full_H_SS.ulm", "gpaw/alp/full_energies.txt", 2e-5),
        case("gpaw/tda_H_SS.ulm", "gpaw/tda_energies.txt", 1e-9),
        case("gpaw/full_H_SS.ulm", "gpaw/full_energies.txt", 2e-5),
    ],
)
@pytest.mark.slow(keep=["1x1", "yambo/alas/cpl", "silicon_optics", "gpaw/tda"])
def test_energies(grid, tmp_path, line, reference, limit):
    succeed(grid, "bse", *words(line), "--out", tmp_path / "o.h5")
    assert abs(datasets(tmp_path / "o.h5")["energies"] - np.sort(np.loadtxt(sample(reference)))).max() < limit
    if grid.size == 1:
        succeed(grid, "verify", tmp_path / "o.h5")


def epsilon(table):
    return table[:, 1::2] + 1j * table[:, 2::2]


# ABINIT's own Hartree is 27.21138386 eV, which shows at 1e-6 of the peak.
ABINIT = "--dipoles abinit/silicon_optics/si_DS4_HAYDR_SAVE"
ABINIT += f" --window 0,{10 / 27.21138386} --broadening 0.0036749326"
GPAW = "--volume 270.256420 --window 0,10eV --broadening 0.2eV"
ALP = GPAW.replace("270.256420", "274.6088559")
YAMBO = "--window 0,10eV --broadening 0.1eV"


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize(
    ("line", "reference", "columns", "limit"),
    [
        case(f"{SILICON} {ABINIT}", "abinit/silicon_optics/epsilon.txt", range(7), 1e-6),
        case(
            f"{SILICON.split()[0]} {ABINIT}", "abinit/silicon_optics/si_DS5_EXC_MDF", [0, *range(7, 13)], 2e-6
        ),
        case(f"yambo/coupling {YAMBO}", "yambo/coupling/epsilon.txt", [0, 2, 1], 1e-4),
        case(
            f"yambo/release_5.2.4 --scissor 1.5eV --dipoles yambo/coupling/ndb.dipoles {YAMBO}",
            "yambo/coupling/epsilon.txt",
            [0, 2, 1],
            1e-4,
        ),
        case(f"gpaw/tda_H_SS.ulm {GPAW}", "gpaw/tda_eps.csv", range(3), 1e-4),
        case(f"gpaw/tda_H_SS.ulm {GPAW} --kpoints 3", "gpaw/tda_eps.csv", range(3), 1e-4),
        case(f"gpaw/alp/tda_H_SS.ulm {ALP}", "gpaw/alp/tda_eps.csv", range(3), 1e-4),
        case(f"gpaw/alp/full_H_SS.ulm {ALP}", "gpaw/alp/full_eps.csv", range(3), 1e-3),
        # Averaging the triangles moves GPAW's lines by a thousandth of their width.
        case(f"gpaw/full_H_SS.ulm {GPAW}", "gpaw/full_eps.csv", range(3), 5e-3),
    ],
)
@pytest.mark.slow(keep=["1x1", "silicon_optics/epsilon"])
def test_dielectric_functions(grid, tmp_path, line, reference, columns, limit):
    expected = epsilon(
        np.loadtxt(sample(reference), delimiter="," if "csv" in reference else None)[:, columns]
    )
    out, flags = tmp_path / "eps.csv", ("--points", 201, "--overwrite", "--dielectric")
    sampling = words(line[line.index("--window") :].partition("--kpoints")[0])
    for arguments, bound in (
        (("bse", *words(line), "--out", tmp_path / "o.h5"), limit),
        (("spectrum", tmp_path / "o.h5", *sampling), limit),
        (("spectrum", *words(line)), max(limit, 1e-3)),
    ):
        succeed(grid, *arguments, *flags, out)
        assert out.read_text().startswith("energy_ev,re_xx,im_xx")
        found = epsilon(np.loadtxt(out, delimiter=",", skiprows=1))[:, : expected.shape[1]]
        assert abs(found - expected).max() < bound * abs(expected).max(), arguments


@pytest.mark.grids((1, 1))
def test_a_converted_file_keeps_its_codes_conventions(grid, tmp_path):
    source, converted = SAMPLES / "gpaw/tda_H_SS.ulm", tmp_path / "a.h5"
    succeed(grid, "convert", source, "--out", converted)
    for k, path in enumerate((source, converted)):
        succeed(grid, "bse", path, *GPAW.split(), "--dielectric", tmp_path / f"{k}.csv")
    assert (tmp_path / "0.csv").read_text() == (tmp_path / "1.csv").read_text()
    assert "give --volume" in fail(grid, "bse", source, "--dielectric", tmp_path / "e.csv")


@pytest.mark.grids((1, 2))
def test_block_a_alone_or_a_whole_hamiltonian(grid, tmp_path):
    a, b, dipoles = gallery.excitonic(6, dtype=complex)
    out, report = tmp_path / "o.h5", tmp_path / "r.json"
    optics = "--dielectric", tmp_path / "e.csv", "--volume", 9, "--plot", tmp_path / "e.png"
    for matrix, solver in ((a, "hermitian"), (hamiltonian(a, b), "sign")):
        source = saved(grid, tmp_path / "m.npz", H=matrix, dipole=dipoles, unit="eV")
        succeed(
            grid, "bse", source, "--tamm-dancoff", "--out", out, "--report", report, "--overwrite", *optics
        )
        assert strict_json(report)["solver"] == solver
        np.testing.assert_allclose(datasets(out)["tamm_dancoff_energies"], np.linalg.eigvalsh(a))
        np.testing.assert_allclose(datasets(out)["energies"], np.sort(np.linalg.eigvals(matrix).real)[-6:])
        assert "im_zz_tamm_dancoff" in (tmp_path / "e.csv").read_text()
        succeed(grid, "verify", out)
    assert "--tamm-dancoff" in fail(grid, "bse", saved(grid, tmp_path / "a.npy", a))
    one_triangle = "--tamm-dancoff", "--triangle", "lower", "--out", out, "--overwrite"
    assert "is one matrix" in fail(grid, "bse", source, *one_triangle)
    succeed(grid, "bse", saved(grid, tmp_path / "lower.npy", np.tril(a)), *one_triangle)
    np.testing.assert_allclose(datasets(out)["energies"], np.linalg.eigvalsh(a))
