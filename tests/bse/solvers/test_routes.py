"""Which route `auto` takes, and what every route keeps to."""

import numpy as np
import pytest
import scipy.linalg

from distpolar import NotDefiniteError, bse, gallery
from distpolar.bse.policy import route_choice
from distpolar.bse.policy.request import Request
from distpolar.bse.policy.sizes import size_of
from distpolar.eigen import cutoff
from distpolar.eigen.engines import Engine
from tests.bse.references import assert_lowest_pairs, strongly_coupled
from tests.support.matrices import DOUBLES, with_eigenvalues


@pytest.mark.parametrize(
    ("dtype", "options", "solver"),
    [
        ("float64", {}, "cholesky"),
        ("float64", {"count": 2}, "cholesky"),
        ("complex128", {}, "sign"),
        ("float64", {"method": "cholesky"}, "sign"),
        ("float64", {"keep_reduced": True}, "sign"),
    ],
)
def test_the_route_of_auto(dtype, options, solver):
    report = bse.solve(*strongly_coupled(9, dtype), **options).report
    assert (report.solver, report.eigensolver, report.abandoned) == (solver, "builtin", ())
    assert (report.iterations > 0) == (solver == "sign")
    assert {"sign function", "reduction", "eigenpairs", "vectors and checks"} <= set(report.stage_seconds)


@pytest.mark.parametrize(
    ("n", "dtype", "options", "solvers"),
    [
        (4096, "float64", {"count": 20}, ["lobpcg", "cholesky", "sign"]),
        (4096, "complex128", {"count": 400}, ["lobpcg", "sign"]),
        (100_000, "complex64", {"count": 2000}, ["lobpcg", "sign"]),
        (4096, "float64", {"count": 20, "uncoupled": True}, ["lobpcg", "hermitian"]),
        (4096, "float64", {"count": 400}, ["cholesky", "sign"]),
        (4096, "float64", {"count": 400, "tolerance": 1e-4}, ["lobpcg", "cholesky", "sign"]),
        (300, "complex128", {"count": 2}, ["sign"]),
        (4096, "float64", {"count": 20, "keep_reduced": True}, ["sign"]),
    ],
)
def test_lobpcg_comes_first_where_it_is_predicted_to_be_faster(n, dtype, options, solvers):
    engine = Engine("builtin", 512)
    size = size_of(n, options["count"], np.dtype(dtype), uncoupled=options.get("uncoupled", False))
    routes = route_choice.routes_for(Request(**options), size, np.dtype(dtype), engine, ranks=2)
    assert routes == solvers


@pytest.mark.parametrize(
    "energies",
    [np.r_[np.linspace(0.3, 1, 15), 1e4], np.r_[1e-4, np.linspace(0.3, 1, 15)]],
    ids=["a core level", "a soft mode"],
)
def test_a_wide_spectrum_keeps_its_digits(energies):
    a = with_eigenvalues(energies)
    found = bse.solve(a, 0 * a)
    assert (found.report.solver, "squaring" in found.report.abandoned[0]) == ("sign", True)
    assert abs(found.energies - energies).max() < 3e-15 * energies[-1]


@pytest.mark.parametrize("dtype", DOUBLES)
def test_a_dense_route_takes_over_if_lobpcg_is_slow(monkeypatch, dtype):
    monkeypatch.setattr(route_choice, "favours_lobpcg", lambda *_: True)
    a = with_eigenvalues(np.geomspace(0.002, 1, 150), dtype)
    found = bse.solve(a, 0 * a, count=2)
    assert found.report.abandoned[0].startswith("lobpcg: LOBPCG has not converged")
    assert_lowest_pairs(found, a, 0 * a, 2)


def test_a_dense_route_takes_over_if_too_many_lie_below_the_energy(monkeypatch):
    monkeypatch.setattr(route_choice, "favours_lobpcg", lambda size, *_: size.count < 20)
    a = with_eigenvalues(np.r_[np.linspace(0.1, 0.2, 40), np.linspace(1, 2, 110)])
    found = bse.solve(a, None, below=0.3)
    assert (found.report.solver, len(found.energies)) == ("hermitian", 40)
    assert "lie below the energy" in found.report.abandoned[0]


@pytest.mark.parametrize("verify", ["probe", "none"])
@pytest.mark.parametrize("solver", ["auto", "cholesky", "lobpcg"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_instability_far_from_the_lowest_states_is_found(solver, sign, verify):
    a, b, _ = gallery.excitonic(80)
    a, b = scipy.linalg.block_diag(a, 1.9), scipy.linalg.block_diag(b, sign * 2.0)
    with pytest.raises(NotDefiniteError, match="unstable: 1 of the 162"):
        bse.solve(a, b, count=1, solver=solver, verify=verify)


@pytest.mark.grids((2, 3))
@pytest.mark.parametrize("job", ["sign", "cholesky", "lobpcg", "spectrum"])
def test_no_rank_allocates_a_whole_matrix(grid, job):
    n, sizes = 240, []
    a, b, dipoles = gallery.excitonic(n, grid=grid, block_size=20)

    def recording(allocate):
        def wrapper(*arguments, **options):
            array = allocate(*arguments, **options)
            sizes.append(array.nbytes)
            return array

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        # The node has no memory to spare for LAPACK.
        patch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
        patch.setattr(cutoff, "SMALL_ORDER", 100)
        for name in ("empty", "zeros", "array", "hstack", "asfortranarray"):
            patch.setattr(np, name, recording(getattr(np, name)))
        if job == "spectrum":
            bse.absorption(a, b, dipoles, 0.2)
        else:
            report = bse.solve(
                a, b, solver=job, count=2 if job == "lobpcg" else n, eigensolver="builtin"
            ).report
            assert report.largest_lapack_block <= report.lapack_cutoff < 0.6 * n
    assert 0.05 * 8 * n**2 < max(sizes) < 0.6 * 8 * n**2
