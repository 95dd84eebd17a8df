"""The commands polar and sign, from input files to result files."""

import os

import numpy as np
import pytest
import scipy.linalg

from distpolar.runtime.cores import THREAD_VARIABLES, cores_per_rank
from distpolar.runtime.team import Team
from tests.cli.helpers import (
    blocks,
    call,
    datasets,
    example,
    fail,
    listing,
    on_root,
    saved,
    strict_json,
    succeed,
)
from tests.io import savers
from tests.support.launcher import run_python
from tests.support.matrices import gaussian, hermitian, random_signs, relative_error
from tests.support.references import hamiltonian, sign_by_eig
from tests.support.samples import SAMPLES

two = pytest.mark.grids((1, 2))


@pytest.mark.grids((1, 1), (1, 2), (3, 1), (2, 2), (2, 3))
def test_water(grid, tmp_path):
    source = SAMPLES / "pyscf" / "water_tdhf.npz"
    out = succeed(grid, "polar", source, "--out", tmp_path / "water.h5")
    h = hamiltonian(*(np.load(source)[name].reshape(95, 95) for name in "AB"))
    result = datasets(tmp_path / "water.h5")
    assert np.abs(result["W"] - sign_by_eig(h)).max() < 1e-10
    assert relative_error(result["W"] @ result["S"], h) < 1e-13
    assert "diag(I_95, −I_95)" in out


@two
def test_stretched_nitrogen_has_no_result(grid, tmp_path):
    source = SAMPLES / "pyscf" / "n2_stretched_tdhf.npz"
    assert "imaginary axis" in fail(grid, "polar", source, "--out", tmp_path / "o.h5", status=3)
    assert not listing(tmp_path)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.slow(keep=["1x1"])
def test_every_way_of_saving_gives_the_same_w(grid, tmp_path):
    matrices = {False: gaussian((7, 7), "complex128"), True: gaussian((7, 7))}
    for name, save in savers.SAVERS.items():
        a = matrices[name in savers.REAL_ONLY]
        path, flags = on_root(grid, save, tmp_path, a), ["--transposed"] * (name in savers.TRANSPOSED)
        succeed(grid, "polar", path, *flags, "--out", tmp_path / f"{name}.out.h5", "--block-size", 3)
        w = datasets(tmp_path / f"{name}.out.h5")["W"]
        assert np.abs(w - scipy.linalg.polar(a)[0]).max() < 1e-13, name


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_sign_of_blocks_in_two_files_keeps_the_dtype(grid, tmp_path, dtype):
    a, b = blocks(7, dtype=dtype).values()
    files = saved(grid, tmp_path / "a.npy", np.tril(a)), saved(grid, tmp_path / "b.npy", np.tril(b))
    assert "--triangle lower" in fail(grid, "sign", *files)
    saved(grid, files[1], np.where(np.tri(7), b, np.nan))
    succeed(grid, "sign", *files, "--triangle", "lower", "--block-size", 2, "--out", tmp_path / "w.npy")
    w = np.load(tmp_path / "w.npy")
    assert w.dtype == dtype
    assert relative_error(w, sign_by_eig(hamiltonian(a, b).astype(complex))) < 100 * np.finfo(dtype).eps
    assert listing(tmp_path) == ["a.npy", "b.npy", "w.npy"]


@two
def test_nearly_structured_blocks_report_their_deviation(grid, tmp_path):
    given = blocks()
    given["A"][3, 1] += 1e-6
    out = succeed(grid, "sign", saved(grid, tmp_path / "h.npz", **given), "--report", tmp_path / "r.json")
    deviation = 1e-6 / np.abs(given["A"]).max()
    assert strict_json(tmp_path / "r.json")["deviation"] == pytest.approx(deviation)
    assert f"off by {deviation:.1e}" in out
    assert "not kept" in out
    assert listing(tmp_path) == ["h.npz", "r.json"]


@two
@pytest.mark.parametrize(
    ("stored", "flag", "plus", "words"),
    [
        (False, None, 8, "identity, since none was given or stored"),
        (True, None, 4, "diag(I_4, −I_4), stored with the input"),
        (True, "identity", 8, "identity, from --signature"),
        (False, "half", 4, "diag(I_4, −I_4), from --signature"),
        (True, "5,3", 5, "diag(I_5, −I_3), from --signature"),
    ],
)
def test_the_signature_used_is_the_one_named(grid, tmp_path, stored, flag, plus, words):
    a = 4 * np.eye(8) + 0.3 * gaussian((8, 8))
    source = saved(grid, tmp_path / "a.npz", A=a, **({"signature": np.repeat([1, -1], 4)} if stored else {}))
    out = succeed(grid, "polar", source, *(["--signature", flag] if flag else []), "--out", tmp_path / "o.h5")
    w, sigma = datasets(tmp_path / "o.h5")["W"], np.diag(np.repeat([1, -1], [plus, 8 - plus]))
    assert words in out
    np.testing.assert_allclose(w.T @ sigma @ w, sigma, atol=1e-13)


@pytest.mark.grids((3, 1))
def test_a_tall_matrix_with_two_signatures_as_npy(grid, tmp_path):
    signs = random_signs(9, seed=1)
    a = 5 * np.eye(9, 5) + 0.3 * gaussian((9, 5), "complex128")
    source, rows, columns = (
        saved(grid, tmp_path / f"{k}.npy", x) for k, x in enumerate((a, signs, signs[:5]))
    )
    given = "--signature", rows, "--column-signature", columns
    succeed(grid, "polar", source, *given, "--out", tmp_path / "o.npy", "--grid", "3x1", "--verify", "full")
    w, s = np.load(tmp_path / "o.npy"), np.load(tmp_path / "o.S.npy")
    np.testing.assert_allclose(w @ s, a, atol=1e-12)
    np.testing.assert_allclose((w.conj().T * signs) @ w, np.diag(signs[:5]), atol=1e-12)
    succeed(grid, "verify", tmp_path / "o.npy", source, *given)
    fail(grid, "verify", tmp_path / "o.npy", source, status=3)


@two
@pytest.mark.parametrize("skew", [False, True])
def test_an_inner_product(grid, tmp_path, skew):
    a, g = 3 * np.eye(6) + 0.2 * gaussian((6, 6)), gaussian((6, 6), seed=3)
    m = g - g.T if skew else np.diag([3, 3, 3, -3, -3, -3]) + 0.2 * hermitian(6)
    source, product = saved(grid, tmp_path / "a.npy", a), saved(grid, tmp_path / "m.npy", m)
    out = succeed(grid, "polar", source, "--inner-product", product, "--out", tmp_path / "o.h5")
    w = datasets(tmp_path / "o.h5")["W"]
    np.testing.assert_allclose(w.T @ m @ w, m, atol=1e-11)
    assert "the inner product of" in out
    succeed(grid, "verify", tmp_path / "o.h5")
    fail(grid, "verify", tmp_path / "o.h5", "--signature", "identity", status=3)


@pytest.mark.grids((2, 2))
def test_report_and_trace(grid, tmp_path):
    source = saved(grid, tmp_path / "a.npz", **example())
    files = "--report", tmp_path / "r.json", "--trace", tmp_path / "t.json"
    flags = "--method", "ldl", "--grid", "4x1", "--block-size", 5, "--bounds", "0.5,2e3", "--quiet"
    flags += "--workers", 2, "--look-ahead", 2
    assert call(grid, "polar", source, *files, *flags) == (0, "", "")
    report = strict_json(tmp_path / "r.json")
    expected = {"format_version": 1, "method": "ldl", "grid": [4, 1], "block_size": 5, "bounds": [0.5, 2e3]}
    assert {name: report[name] for name in expected} == expected
    assert report["iterations"] == len(report["steps"]) > 0
    assert 0 < report["residual"] < 1e-10
    assert {"seconds", "orthogonality", "threads", "mpi_library"} < set(report)
    costs = "peak_memory_bytes", "bytes_received", "messages", "flops"
    assert [all(rank[name] > 0 for name in costs) for rank in report["ranks"]] == [True] * 4

    events = strict_json(tmp_path / "t.json")["traceEvents"]
    tracks = {event["args"]["name"]: event["pid"] for event in events if event["name"] == "process_name"}
    assert list(tracks) == [f"rank {k}" for k in range(4)]
    for track in tracks.values():
        tasks = [e for e in events if (e["ph"], e["pid"]) == ("X", track)]
        threads = {e["tid"] for e in events if (e["name"], e["pid"]) == ("thread_name", track)}
        assert len(tasks) > 10
        assert len(threads) > 1
        for thread in threads:
            spans = np.array([(e["ts"], e["ts"] + e["dur"]) for e in tasks if e["tid"] == thread])
            assert spans.min() >= 0
            assert (np.diff(spans.ravel()) >= 0).all()
        ends = {(e["args"]["graph"], e["args"]["key"]): e["ts"] + e["dur"] for e in tasks}
        assert len(ends) == len(tasks)
        assert all(ends[e["args"]["graph"], key] <= e["ts"] for e in tasks for key in e["args"]["after"])


# Each rank binds itself, since a launcher may replace the binding that it inherits.
ON_GIVEN_CORES = """
import os, runpy
from mpi4py import MPI

cores = {cores}
os.sched_setaffinity(0, [cores[MPI.COMM_WORLD.rank % len(cores)]])
runpy.run_module("distpolar", run_name="__main__")
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="ranks cannot be bound to cores here")
@pytest.mark.parametrize(("core_count", "share", "oversubscribed"), [(2, 1.0, False), (1, 0.5, True)])
def test_the_report_says_whether_two_ranks_share_a_core(
    tmp_path, monkeypatch, core_count, share, oversubscribed
):
    if cores_per_rank(Team()) < core_count:
        pytest.skip("this process has too few cores")
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    np.save(tmp_path / "a.npy", gaussian((6, 6)))
    program = ON_GIVEN_CORES.format(cores=sorted(os.sched_getaffinity(0))[:core_count])
    job = run_python(["-c", program, "polar", tmp_path / "a.npy", "--report", tmp_path / "r.json"], ranks=2)
    assert job.returncode == 0, job.stderr
    report = strict_json(tmp_path / "r.json")
    assert report["cores_per_rank"] == share
    assert report["oversubscribed"] is oversubscribed
    assert report["threads"] == 1
    assert ("more ranks than cores" in job.stdout) is oversubscribed


@two
def test_the_iteration_limit_and_switching_verification_off(grid, tmp_path):
    source = saved(grid, tmp_path / "a.npz", **example())
    assert "limit of 2" in fail(grid, "sign", source, "--method", "ldl", "--max-iterations", 2, status=3)
    assert "NOT verified" in succeed(grid, "sign", source, "--no-verify")


@pytest.mark.grids((2, 3))
def test_the_run_without_arguments(grid, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        out = succeed(grid)
    assert all(words in out for words in ("passed", "ΣDWH", "3 ldliqr2", "signature", "distpolar polar"))
    assert not listing(tmp_path)
