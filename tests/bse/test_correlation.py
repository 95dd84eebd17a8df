"""The correlation energy from the sign function alone, by a count of 0."""

import h5py
import numpy as np
import pytest
import scipy.linalg

from distpolar import InputError, NotDefiniteError, bse, gallery
from tests.bse.references import energies_of, solved, strongly_coupled
from tests.cli.helpers import fail, on_root, saved, strict_json, succeed
from tests.cli.run.stopping import stopped_at_every_save
from tests.support.matrices import DTYPES, eps


def by_definition(a, b):
    return (energies_of(a, b).sum() - np.trace(a.astype(complex)).real) / 2


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_needs_no_excitation(grid, dtype):
    a, b = (8 * block for block in strongly_coupled(21, dtype))
    result = solved(grid, a, b, count=0)
    assert result.correlation_energy == pytest.approx(by_definition(a, b), rel=1000 * float(eps(dtype)))
    assert (len(result.energies), result.reduced, result.basis, result.report.eigensolver) == (0, *[None] * 3)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_a_weak_coupling_loses_no_digits(dtype):
    a, b, _ = gallery.excitonic(80, dtype=dtype)
    b /= 100
    assert abs(by_definition(a, b)) < eps(dtype) * np.trace(a).real
    assert bse.solve(a, b, count=0).correlation_energy == pytest.approx(by_definition(a, b), rel=1e-4)


def test_a_alone_has_none():
    assert bse.solve(gallery.excitonic(10)[0], None, count=0).correlation_energy == 0


def test_what_has_no_sign_function_is_refused():
    a, b = strongly_coupled(6, "float64")
    for coupling in (1, 1.1):
        with pytest.raises(NotDefiniteError):
            bse.solve(scipy.linalg.block_diag(a, 1), scipy.linalg.block_diag(b, coupling), count=0)
    for options in ({"solver": "cholesky"}, {"tamm_dancoff": True}, {"antiresonant": a}):
        with pytest.raises(InputError, match="count of 0"):
            bse.solve(a, b, count=0, **options)


@pytest.mark.grids((1, 2))
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_command_prints_only_right_digits(grid, tmp_path, dtype):
    a, b, _ = gallery.excitonic(50, dtype=dtype)
    command = "bse", saved(grid, tmp_path / "h.npz", A=a, B=b), "--count", 0
    printed = succeed(grid, *command).partition("tr A) = ")[2].split()[0]
    last_place = 10.0 ** -len(printed.partition(".")[2])
    assert abs(float(printed) - by_definition(a, b)) <= last_place < 0.1 * abs(by_definition(a, b))

    outputs = "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    assert "sign reduction" in stopped_at_every_save(grid, *command, *outputs, "--checkpoint", tmp_path / "c")
    assert strict_json(tmp_path / "r.json")["correlation_energy"] == pytest.approx(
        by_definition(a, b), rel=1e-4
    )
    assert "only the correlation energy" in fail(grid, "verify", tmp_path / "o.h5")
    assert "name an .h5 file" in fail(grid, *command, "--out", tmp_path / "o.npy")
    assert "sign" in succeed(grid, *command, "--dry-run")


@pytest.mark.grids((1, 2))
def test_verify_checks_it_beside_a_reduced_matrix(grid, tmp_path):
    a, b = strongly_coupled(12, "complex128")
    out = tmp_path / "o.h5"
    succeed(
        grid, "bse", saved(grid, tmp_path / "h.npz", A=a, B=b), "--count", 0, "--save-reduced", "--out", out
    )
    succeed(grid, "verify", out)

    def falsify():
        with h5py.File(out, "r+") as file:
            file.attrs["correlation_energy"] *= 1.001

    on_root(grid, falsify)
    assert "correlation energy" in fail(grid, "verify", out, status=3)
