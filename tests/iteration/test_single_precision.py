"""Solves that fail in single precision are repeated in double, and their rounded results are verified."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg

import distpolar
from distpolar import ConvergenceError, DistMatrix, NoDecompositionError, VerificationError, bse, gallery
from distpolar.runtime.memory import MemoryBudget
from tests.cli.helpers import call, datasets, fail, planned, saved, signalled, strict_json, succeed
from tests.support.matrices import gaussian, relative_error, unitary
from tests.support.references import hamiltonian, sign_by_eig

one_and_three = pytest.mark.grids((1, 1), (3, 1))
SINGLE = ["float32", "complex64"]


def free_memory(free_bytes):
    return mock.patch("distpolar.runtime.memory.memory_budget", return_value=MemoryBudget(free_bytes, 0, 1))


def widened(a):
    return a.astype(np.result_type(a.dtype, np.float64))


def near_the_axis(dtype="float32"):
    """A matrix with the eigenvalues 2e-6 ± i. Rounding its entries moves them a hundred times less."""
    core = scipy.linalg.block_diag([[2e-6, 1], [-1, 2e-6]], np.diag([1, -2, 3, -1, 2, -3]))
    q = unitary(8, np.result_type(dtype, np.float64))
    return (q @ core @ q.conj().T).astype(dtype)


def graded_blocks(dtype="float32"):
    """Definite blocks A and B with exact entries, whose condition number is 2³⁰."""
    scales = np.diag(2.0 ** -np.arange(0, 36, 6))
    phase = 1j if np.dtype(dtype).kind == "c" else 1
    return scales.astype(dtype), (phase * scales / 2).astype(dtype)


def assert_repeated(report, dtype):
    assert report.abandoned[0].startswith("single precision: ")
    assert f"repeated in double precision, and rounded to {dtype}" in report.abandoned[0]
    assert report.dtype == dtype
    # The errors are those of the rounded factors.
    assert report.residual + report.orthogonality > 1e-12
    assert report.residual <= report.tolerance


@one_and_three
@pytest.mark.slow
def test_the_sign_of_a_large_random_matrix(grid):
    a = np.random.default_rng(2).standard_normal((1000, 1000)).astype(np.float32)
    w, report = distpolar.sign(DistMatrix.from_numpy(a, grid), return_report=True)
    assert_repeated(report, "float32")
    w = w.to_numpy()
    assert grid.everyone.on_root(lambda: relative_error(w, sign_by_eig(widened(a)))) < 1e-7


@one_and_three
@pytest.mark.parametrize("dtype", SINGLE)
def test_eigenvalues_near_the_axis(grid, dtype):
    a = near_the_axis(dtype)
    w, report = distpolar.sign(DistMatrix.from_numpy(a, grid, 2), return_report=True)
    assert_repeated(report, dtype)
    assert w.dtype == dtype
    assert relative_error(w.to_numpy(), sign_by_eig(widened(a))) < 1e-7


@one_and_three
@pytest.mark.parametrize("verify", ["probe", "none"])
def test_a_balanced_matrix(grid, verify):
    scales = np.float32(8) ** np.arange(8, dtype=np.float32)
    a = near_the_axis()
    scaled = DistMatrix.from_numpy(scales[:, None] * a / scales, grid, 2)
    w, report = distpolar.sign(scaled, verify=verify, return_report=True)
    assert_repeated(report, "float32")
    assert report.balanced
    assert report.verification == {"probe": "full", "none": "none"}[verify]
    assert relative_error(w.to_numpy() / scales[:, None] * scales, sign_by_eig(widened(a))) < 1e-7


@one_and_three
@pytest.mark.parametrize("dtype", SINGLE)
def test_blocks(grid, dtype):
    a, b = graded_blocks(dtype)
    h = widened(hamiltonian(a, b))
    blocks = [DistMatrix.from_numpy(block, grid, 4) for block in (a, b)]
    result = bse.polar(*blocks)
    assert_repeated(result.report, dtype)
    assert result.w.dtype == result.s.dtype == dtype
    expected = sign_by_eig(h)
    assert relative_error(result.w.to_numpy(), expected) < 1e-7
    assert relative_error(result.s.to_numpy(), expected @ h) < 1e-7
    assert relative_error(bse.sign(*blocks).to_numpy(), expected) < 1e-7


@one_and_three
def test_a_method_for_definite_matrices_and_a_symmetry_that_holds_to_single_precision(grid):
    h = hamiltonian(*graded_blocks())
    h[0, 6] *= 1 + np.float32(2**-22)
    sigma = distpolar.signature(6, 6)
    w, report = distpolar.sign(DistMatrix.from_numpy(h, grid, 2), sigma, "cholesky", return_report=True)
    assert_repeated(report, "float32")
    assert relative_error(w.to_numpy(), sign_by_eig(widened(h))) < 1e-6


@one_and_three
@pytest.mark.parametrize(
    ("dtype", "phase", "form", "side"),
    [
        ("float32", 1, "sesquilinear", "right"),
        ("complex64", np.exp(0.3j), "sesquilinear", "left"),
        ("complex64", 1, "bilinear", "right"),
    ],
)
def test_an_inner_product_that_is_symmetric_to_single_precision(grid, dtype, phase, form, side):
    # A and M share their diagonal blocks, on each of which A is a positive multiple of a rotation W.
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    expected = scipy.linalg.block_diag(rotation, rotation.T, -rotation)
    a = (expected * np.repeat([1, 2.0**-15, 2.0**-30], 2)).astype(dtype)
    m = phase * np.diag(np.repeat([1.0, -2, 3], 2))
    m[0, 1] = 1e-8
    a, m = (DistMatrix.from_numpy(x.astype(dtype), grid, 2) for x in (a, m))
    result = distpolar.polar(a, inner_product=m, form=form, side=side)
    assert_repeated(result.report, dtype)
    assert result.w.dtype == result.s.dtype == dtype
    assert relative_error(result.w.to_numpy(), expected) < 1e-7


@one_and_three
def test_what_has_no_decomposition_is_still_refused(grid):
    x = gaussian((6, 6), "float32")
    singular = x.copy()
    singular[3] = singular[0]
    for a, reason in ((x - x.T, "imaginary axis"), (singular, "singular")):
        with pytest.raises(NoDecompositionError, match=f"{reason}.*in double precision"):
            distpolar.sign(DistMatrix.from_numpy(a, grid, 2))
    with pytest.raises(NoDecompositionError, match=r"negative real axis.*in double precision"):
        distpolar.polar(DistMatrix.from_numpy(np.float32([[0, 1], [1, 0]]), grid), [1, -1])


@one_and_three
def test_a_result_that_does_not_survive_its_rounding_is_refused(grid):
    # ‖W‖₂ is 1400, so that rounding W moves WS by more than the tolerance.
    a, b = (DistMatrix.from_numpy(np.float32([[entry]]), grid) for entry in (1, 1 - 1e-6))
    with pytest.raises(VerificationError, match=r"float32 cannot hold.*Convert the input to float64"):
        bse.polar(a, b)


def test_failures_that_rounding_has_not_caused_are_not_repeated():
    a, sigma = gallery.example3(20, 1e4, dtype="float32")[:2]
    steps = []
    with pytest.raises(ConvergenceError, match=r"limit of 2 iterations$"):
        distpolar.polar(a, sigma, "graph", max_iterations=2, progress=steps.append)
    assert len(steps) == 2
    with pytest.raises(NoDecompositionError, match=r"negative eigenvalues$"):
        distpolar.polar(a, sigma, column_signature=np.ones(20))


@one_and_three
def test_without_the_memory_double_precision_is_advised(grid):
    a = DistMatrix.from_numpy(near_the_axis(), grid, 2)
    with free_memory(0), pytest.raises(NoDecompositionError, match="double precision, which needs about"):
        distpolar.sign(a)


@one_and_three
@pytest.mark.parametrize("command", ["polar", "sign"])
@pytest.mark.slow(keep=["polar"])
def test_a_failed_verification_on_the_command_line(grid, tmp_path, command):
    # As in Example 1 at a large order, ‖W‖₂² magnifies the errors of the steps beyond the tolerance.
    a = np.float32([[1]])
    b = np.float32([[1 - 1e-5]])
    source = saved(grid, tmp_path / "h.npz", A=a, B=b)
    out = tmp_path / "w.h5"
    summary = succeed(grid, command, source, "--out", out)
    assert "single precision: the result failed verification" in summary
    assert "repeated in double precision" in summary
    w = datasets(out)["W"]
    assert w.dtype == "float32"
    assert relative_error(w, sign_by_eig(widened(hamiltonian(a, b)))) < 1e-7
    succeed(grid, "verify", out, source)


@one_and_three
def test_the_plan_has_the_course_in_double_precision(grid, tmp_path):
    source = saved(grid, tmp_path / "a.npy", near_the_axis())
    assert "If single precision does not suffice" in succeed(grid, "sign", source, "--dry-run")
    assert "single precision" not in succeed(grid, "sign", "--size", 8, "--dry-run")
    plan = planned(grid, "sign", source, "--dry-run")
    assert plan.in_double.copies > 2 * plan.required_copies
    needed = plan.array_bytes(plan.in_double.copies)
    with free_memory(needed):
        succeed(grid, "sign", source)
    with free_memory(0.99 * needed):
        assert "double precision, which needs about" in fail(grid, "sign", source, status=3)


@one_and_three
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.slow(keep=["False"])
def test_a_run_resumes_in_the_precision_in_which_it_was_stopped(grid, tmp_path, balanced):
    a = near_the_axis()
    scales = np.float32(8 if balanced else 1) ** np.arange(8, dtype=np.float32)
    source = saved(grid, tmp_path / "a.npy", scales[:, None] * a / scales)
    out = tmp_path / "w.h5"
    report = tmp_path / "report.json"
    command = "sign", source, "--out", out, "--report", report, "--checkpoint", tmp_path / "saved"
    with signalled(grid, step=2):
        assert call(grid, *command).status == 4
    # This run resumes after the second step in single precision, so the next second step is in double.
    with signalled(grid, step=2):
        assert call(grid, *command).status == 4

    plan = planned(grid, *command, "--dry-run")
    with free_memory(plan.array_bytes(plan.required_copies)):
        assert "the checkpoint is of a repeat in double precision" in fail(grid, *command)
    printed = succeed(grid, *command)
    assert "step 1 " not in printed
    reported = strict_json(report)
    assert reported["resumed_iterations"] == 2
    assert reported["balanced"] == balanced
    assert reported["abandoned"][0].startswith("single precision: no sign function exists")
    w = datasets(out)["W"]
    assert relative_error(w / scales[:, None] * scales, sign_by_eig(widened(a))) < 1e-7
    succeed(grid, "verify", out, source)
