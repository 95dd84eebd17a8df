"""The Hamiltonians of other codes against their reference results, on every route."""

import numpy as np
import pytest

from tests.cli.helpers import datasets, fail, listing, strict_json, succeed
from tests.support.samples import SAMPLES, needs_samples, sample

pytestmark = pytest.mark.grids((1, 1), (2, 2), (2, 3))
# "divided" is auto with a cut-off of a third of the order, which forces two levels of divide-and-conquer.
every_route = pytest.mark.parametrize("route", ["sign", "cholesky", "lobpcg", "divided"])


def solved(grid, folder, order, route, files, *flags):
    """The result of all excitations, or of the lowest five by LOBPCG."""
    count = 5 if route == "lobpcg" else order
    if route == "divided":
        flags += "--lapack-cutoff", order // 3, "--block-size", 16
    else:
        flags += "--solver", route, "--count", count
    outputs = "--out", folder / "o.h5", "--report", folder / "r.json", "--overwrite"
    succeed(grid, "bse", *(sample(name) for name in files), *flags, *outputs)
    levels, result = strict_json(folder / "r.json")["levels"], datasets(folder / "o.h5")
    assert levels >= 2 if route == "divided" else levels == 0
    assert result["X"].shape == result["Y"].shape == (order, count)
    return result


@every_route
@pytest.mark.slow(keep=["1x1", "lobpcg"])
def test_silicon(grid, tmp_path, route):
    files = "abinit/silicon_optics/si_DS3_BSR", "abinit/silicon_optics/si_DS3_BSC"
    energies = solved(grid, tmp_path, 96, route, files)["energies"]
    expected = np.loadtxt(SAMPLES / "abinit/silicon_optics/energies.txt")
    assert abs(energies - expected[: len(energies)]).max() < 1e-9


@every_route
@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("pyscf/water_tdhf.npz", 95),
        pytest.param("pyscf/n2_tdhf.npz", 147, marks=needs_samples("pyscf/n2_tdhf.npz")),
    ],
)
@pytest.mark.slow(keep=["1x1", "water_tdhf.npz-95-divided"])
def test_molecules(grid, tmp_path, name, order, route):
    result, reference = solved(grid, tmp_path, order, route, [name]), np.load(sample(name))
    assert abs(result["energies"][:5] - reference["pyscf_energies"]).max() < 1e-9
    assert abs(result["oscillator_strengths"][:5] - reference["pyscf_oscillator_strengths"]).max() < 1e-7


@needs_samples("bsepack")
@every_route
@pytest.mark.parametrize(
    ("name", "order", "flags", "outer", "limit"),
    [
        ("input_real", 128, (), (0.369182700068, 4.173781334668), 1e-9),
        ("input_complex", 32, ("--triangle", "lower"), (0.140301536103, 0.215457284984), 1e-9),
        ("input_complex", 32, (), (0.140301536103, 0.215457284984), 1e-5),
    ],
)
@pytest.mark.slow(keep=["1x1", "outer1-1e-09-sign"])
def test_bsepack(grid, tmp_path, name, order, flags, outer, limit, route):
    energies = solved(grid, tmp_path, order, route, [f"bsepack/{name}"], *flags)["energies"]
    assert abs(energies[0] - outer[0]) < limit
    assert route == "lobpcg" or abs(energies[-1] - outer[1]) < limit


@needs_samples("elsi")
@every_route
@pytest.mark.parametrize("kind", ["real", "cmplx"])
@pytest.mark.slow(keep=["1x1", "real-cholesky"])
def test_elsi(grid, tmp_path, kind, route):
    result = solved(grid, tmp_path, 77, route, [f"elsi/{block}_{kind}.csc" for block in "AB"])
    assert abs(result["energies"][0] - 0.31442451613) < 1e-9


def test_stretched_nitrogen_is_unstable(grid, tmp_path):
    source = SAMPLES / "pyscf/n2_stretched_tdhf.npz"
    a, b = (np.load(source)[name].reshape(77, 77) for name in "AB")
    negative = (np.linalg.eigvalsh([a + b, a - b]) < 0).sum()
    message = fail(grid, "bse", source, "--out", tmp_path / "o.h5", status=3)
    assert f"reference state is unstable: {negative} of the 154 directions" in message
    assert not listing(tmp_path)
