"""generate, convert and verify."""

from pathlib import Path

import numpy as np
import pytest

from distpolar import gallery
from distpolar.cli.flags import KINDS
from tests.cli.helpers import alter, blocks, datasets, example, fail, on_root, saved, succeed
from tests.io import savers
from tests.support.matrices import gaussian, relative_error

pytestmark = pytest.mark.grids((3, 1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["h5", "npy"])
def test_what_generate_suggests_solves_the_gallery_matrix(grid, tmp_path, kind, suffix):
    parameters = {} if kind == "excitonic" else {"condition": 10}
    flags = [f"--{name}={value}" for name, value in parameters.items()] + ["--out=a.npy"] * (suffix == "npy")
    expected = getattr(gallery, kind)(8, **parameters, seed=4, dtype="complex128")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        out = succeed(grid, "generate", kind, "--size=8", "--seed=4", "--dtype=complex128", *flags)
        a = np.load("a.npy") if suffix == "npy" else datasets(f"{kind}.h5")["A"]
        succeed(grid, *out.splitlines()[-1].split()[1:])
    result = datasets(tmp_path / "factors.h5")
    assert relative_error(a, expected.a) < 1e-13
    assert list(result["signature"]) == list(getattr(expected, "sigma", [1] * 8 + [-1] * 8))
    if kind == "example2":
        assert relative_error(result["W"], expected.w) < 1e-11


def test_convert_keeps_entries_and_what_is_stored_beside_them(grid, tmp_path):
    a = gaussian((5, 5), "complex128")
    given = {"A": a, "B": a.T, "dipole": gaussian((3, 5))}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        succeed(grid, "convert", on_root(grid, savers.SAVERS["dense.mtx.gz"], tmp_path, a))
        succeed(grid, "convert", saved(grid, "h.npz", **given))
        succeed(grid, "convert", saved(grid, "s.npz", A=a, signature=[1, 1, -1, 1, -1]), "--transposed")
    np.testing.assert_equal(datasets(tmp_path / "dense.h5"), {"A": a})
    np.testing.assert_equal(datasets(tmp_path / "h.h5"), given)
    np.testing.assert_equal(datasets(tmp_path / "s.h5"), {"A": a.T, "signature": np.array([1, 1, -1, 1, -1])})


def solved(grid, folder, command, given, *flags):
    succeed(grid, command, saved(grid, folder / "a.npz", **given), "--out", folder / "o.h5", *flags)
    assert "verified" in succeed(grid, "verify", folder / "o.h5")
    return folder / "o.h5"


def nudged(x):
    x[1, 2] += 1e-6 * np.abs(x).max()
    return x


def identity(x):
    return np.eye(len(x))


def undefined(x):
    return x * np.nan


@pytest.mark.parametrize(
    ("command", "given", "names", "change", "cause"),
    [
        ("polar", "blocks", "W", nudged, "residual"),
        ("polar", "example3", "S", nudged, "residual"),
        ("polar", "general", "WS", np.negative, "left half-plane"),
        ("sign", "example3", "W", np.negative, "left half-plane"),
        ("sign", "blocks", "W", identity, "left half-plane"),
        ("sign", "example3", "W", undefined, "NaN"),
    ],
    ids=["w", "s", "both-negated", "negated", "identity", "nan"],
)
def test_verify_finds_a_wrong_result(grid, tmp_path, command, given, names, change, cause):
    result = solved(grid, tmp_path, command, blocks(4) if given == "blocks" else example(given, 8))
    for name in names:
        alter(grid, result, name, change)
    assert cause in fail(grid, "verify", result, status=3)


def test_verify_refuses_factors_whose_s_is_not_selfadjoint(grid, tmp_path):
    given = example("general", 8)
    result = solved(grid, tmp_path, "polar", given)
    for name, factor in zip("WS", np.linalg.qr(given["A"]), strict=True):
        alter(grid, result, name, lambda _, factor=factor: factor)
    assert "residual" in fail(grid, "verify", result, status=3)


def test_verify_reuses_the_input_flags_and_rejects_another_input(grid, tmp_path):
    given = {"A": 1e-200 * example("example3", 8)["A"].T}
    result = solved(grid, tmp_path, "polar", given, "--transposed", "--signature", "half")
    for other, cause in ((np.eye(8), "failed verification"), (np.eye(6), "not of this input")):
        assert cause in fail(grid, "verify", result, saved(grid, tmp_path / "other.npy", other), status=3)
    succeed(grid, "convert", tmp_path / "a.npz", "--out", tmp_path / "a.h5")
    assert "not a result" in fail(grid, "verify", tmp_path / "a.h5")


def test_a_result_of_format_version_1_still_verifies(grid):
    folder = Path(__file__).parents[1] / "version1"
    assert "verified" in succeed(grid, "verify", folder / "result.h5", folder / "input.npz")
