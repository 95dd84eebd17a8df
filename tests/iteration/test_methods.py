"""Every method against independent references."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix, InputError, gallery
from distpolar.choices import METHODS
from distpolar.iteration.kinds import KINDS
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.solve import solve
from distpolar.iteration.steps.zolotarev import group_count
from distpolar.matrix.paired import dense
from distpolar.runtime.counters import Meter
from tests.support.matrices import DOUBLES, DTYPES, eps, gaussian, relative_error, with_singular_values
from tests.support.references import hamiltonian, sign_by_eig

ANY_INPUT = ["auto", "lu", "ldl", "ldliqr2", "hyperbolic-qr", "graph"]
NEWTON = ["newton-determinantal", "newton-suboptimal"]


def solved(grid, a, sigma, method, block=4, **options):
    given = DistMatrix.from_numpy(a, grid, block)
    result = distpolar.polar(given, sigma, method, **options)
    assert np.array_equal(given.to_numpy(), a)
    assert result.w.dtype == result.s.dtype == a.dtype
    return result.w.to_numpy(), result.s.to_numpy(), result.report


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("method", [m for m in METHODS if m != "qr"])
def test_definite_sign_matches_eig(grid, method):
    a, sigma = gallery.example3(13, 30, dtype="complex128")
    w, s, report = solved(grid, a, sigma, method, verify="full")
    assert relative_error(w, sign_by_eig(a)) < 1e-12
    assert np.array_equal(sigma[:, None] * s, (sigma[:, None] * s).conj().T)
    assert (report.method, len(report.steps), len(report.ranks)) == (method, report.iterations, grid.size)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("method", ANY_INPUT + NEWTON)
@pytest.mark.slow(keep=["1x1", "auto", "newton-suboptimal"])
def test_factors_known_by_construction_with_shuffled_signs(grid, method):
    a, sigma, known_w, known_s = gallery.example2(10, 10, seed=1)
    p, q = (np.random.default_rng(seed).permutation(10) for seed in (0, 1))
    w, s, _ = solved(grid, a[p][:, q], sigma[p], method, column_signature=sigma[q], verify="full")
    assert relative_error(w, known_w[p][:, q]) < 1e-12
    assert relative_error(s, known_s[q][:, q]) < 1e-12


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("method", [*ANY_INPUT, "qr", "zolotarev"])
@pytest.mark.slow(keep=["1x1", "auto", "2x3-qr", "zolotarev"])
def test_tall_standard_polar_matches_scipy(grid, method):
    a = with_singular_values(11, np.geomspace(1, 200, 6), "complex128")
    w, s, _ = solved(grid, a, None, method)
    expected = scipy.linalg.polar(a)
    assert relative_error(w, expected[0]) < 1e-12
    assert relative_error(s, expected[1]) < 1e-12


@pytest.mark.slow(keep=["1x1"])
@settings(max_examples=6)
@given(n=st.integers(1, 7), extra=st.integers(0, 3), dtype=st.sampled_from(DTYPES), block=st.integers(1, 5))
def test_auto_recovers_tall_factors(grid, n, extra, dtype, block):
    wide = np.result_type(dtype, float)
    _, rows, square, _ = gallery.example2(2 * (n + extra), 10, dtype=wide)
    kept = np.r_[:n, n + extra : 2 * n + extra]
    known_w, known_s = square[:, kept], gallery.example2(2 * n, 10, seed=n, dtype=wide).s
    w, s, _ = solved(
        grid, (known_w @ known_s).astype(dtype), rows, "auto", block, column_signature=rows[kept]
    )
    assert relative_error(w, known_w) < 3000 * eps(dtype)
    assert relative_error(s, known_s) < 3000 * eps(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "complex"])
def test_indefinite_and_negative_definite_signs(grid, dtype):
    indefinite, sigma = gallery.example1(14, 10, dtype=dtype)
    negative = -gallery.example3(14, 10, dtype=dtype).a
    for a, structure in ((indefinite, "pseudosymmetric"), (negative, "definite")):
        w, _, report = solved(grid, a, sigma, "auto")
        assert report.structure == structure
        assert relative_error(w, sign_by_eig(a.astype("complex128"))) < 2000 * eps(dtype)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("method", ["auto", "cholesky", "zolotarev"])
def test_definite_blocks_are_solved_in_block_form(grid, method, dtype):
    a, b, _ = gallery.excitonic(11, dtype=dtype)
    a -= (np.linalg.eigvalsh(np.block([[a, b], [b.conj(), a.conj()]]))[0] - 1e-4) * np.eye(11)
    h = hamiltonian(a, b)
    problem = prepare_block_problem(*(DistMatrix.from_numpy(x, grid, 3) for x in (a, b)), False)
    w, s, report = solve(problem, Options(method, verify="full" if method == "auto" else "probe"), Meter())
    assert report.structure == ("real blocks" if dtype == "float64" else "complex blocks")
    assert relative_error(dense(w).to_numpy(), sign_by_eig(h)) < 1e-10
    assert relative_error(dense(s).to_numpy(), sign_by_eig(h) @ h) < 1e-10


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.slow(keep=["float64"])
def test_blocks_need_a_quarter_of_the_flops(dtype):
    a, b, _ = gallery.excitonic(512, dtype=dtype)
    blocks = [DistMatrix.from_numpy(x, distpolar.Grid.alone(), 32) for x in (a, b)]
    structured = solve(prepare_block_problem(*blocks, True), Options(), Meter()).report.ranks[0].flops
    meter = Meter()
    distpolar.sign(hamiltonian(a, b), distpolar.signature(512, 512))
    assert structured < 0.3 * meter.read().flops


@pytest.mark.grids((1, 2), (2, 2))
def test_zolotarev_terms_run_on_groups(grid):
    a = with_singular_values(12, np.geomspace(1e-15, 1, 12))
    assert group_count(DistMatrix.from_numpy(a, grid, 4), 8) == grid.size
    w, s, report = solved(grid, a, None, "zolotarev")
    assert report.iterations == 2
    assert relative_error(w @ s, a) < 1e-14


@pytest.mark.grids((3, 1))
def test_a_rank_outside_the_zolotarev_groups_gets_the_result_too(grid):
    a, sigma = gallery.example3(12, 1e3)
    with mock.patch("distpolar.iteration.steps.zolotarev.group_count", return_value=2):
        assert relative_error(solved(grid, a, sigma, "zolotarev")[0], sign_by_eig(a)) < 1e-12


@pytest.mark.grids((1, 1), (1, 2))
def test_results_have_no_padded_leading_dimension(grid):
    a, sigma = gallery.example3(128, 10, grid=grid)
    results = [a, *distpolar.polar(a, sigma, "ldl"), distpolar.indefinite_qr(a, sigma, compute_r=True).r]
    assert [x.local.flags.f_contiguous for x in results] == [True] * 4


@pytest.mark.parametrize(
    ("method", "shape", "sigma", "reason"),
    [
        ("qr", (2, 2), [1, -1], "identity signature"),
        ("newton-suboptimal", (3, 2), None, "square"),
        ("lagrangian", (2, 2), [1, -1], "pseudosymmetric"),
        ("cholesky", (2, 2), None, "pseudosymmetric"),
        ("zolotarev", (2, 2), [1, -1], "definite"),
    ],
)
def test_a_method_that_does_not_apply_says_why(method, shape, sigma, reason):
    with pytest.raises(InputError, match=f"{method} needs .*{reason}"):
        distpolar.polar(gaussian(shape), sigma, method)


def test_cholesky_refuses_an_indefinite_matrix_that_auto_solves():
    a = np.array([[1.0, 2.0], [2.0, 1.0]])
    with pytest.raises(InputError, match="needs a definite"):
        distpolar.sign(a, method="cholesky")
    assert np.allclose(distpolar.sign(a), [[0, 1], [1, 0]], rtol=0, atol=1e-15)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize(("skew", "dtype"), [(False, "float64"), (False, "complex128"), (True, "float64")])
def test_inner_products_give_the_factors_known_by_construction(grid, skew, dtype):
    def inner(n, seed):
        m = gaussian((n, n), dtype, seed)
        return m - m.conj().T if skew else m + m.conj().T

    m, w = inner(8, 0), gaussian((8, 6), dtype, 1)
    n = w.conj().T @ m @ w
    n = (n - n.conj().T if skew else n + n.conj().T) / 2
    s = np.linalg.solve(n, inner(6, 2))
    s += 2 * np.abs(np.linalg.eigvals(s)).max() * np.eye(6)
    a, m, n = (DistMatrix.from_numpy(x, grid, 2) for x in (w @ s, m, n))
    result = distpolar.polar(a, inner_product=m, column_inner_product=n)
    assert result.w.dtype == dtype
    assert relative_error(result.w.to_numpy(), w) < 1e-11
    assert relative_error(result.s.to_numpy(), s) < 1e-11


def test_the_methods_of_the_parser_are_the_kinds_of_step():
    assert list(METHODS) == ["auto", *KINDS]
