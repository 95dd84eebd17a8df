import itertools
import json

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError, NotDefiniteError, VerificationError, bse, gallery
from distpolar.choices import METHODS, SOLVERS
from distpolar.eigen import engines
from distpolar.eigen.builtin import lowest_eigenpairs
from tests.bse.references import assert_lowest_pairs, energies_of, solved, strongly_coupled
from tests.support.matrices import DOUBLES, DTYPES, relative_error, with_eigenvalues
from tests.support.references import hamiltonian


@pytest.mark.parametrize("solver", ["sign", "cholesky"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_all_excitations(grid, dtype, solver):
    a, b = strongly_coupled(19, dtype)
    blocks = [DistMatrix.from_numpy(x, grid, 4) for x in (a, b)]
    found = bse.solve(*blocks, solver=solver)
    assert found.report.solver == solver
    assert_lowest_pairs(found, a, b)
    assert found.x.grid == grid
    correlation = (energies_of(a, b).sum() - np.trace(a).real) / 2
    assert found.correlation_energy == pytest.approx(correlation, rel=1000 * float(np.finfo(dtype).eps))
    assert np.array_equal(blocks[0].to_numpy(), a)
    assert np.array_equal(blocks[1].to_numpy(), b)


@pytest.mark.grids((2, 3))
@pytest.mark.parametrize("n", [1, 2])
def test_ranks_may_have_empty_local_arrays(grid, n):
    for dtype, solver in itertools.product(DOUBLES, SOLVERS[1:4]):
        a, b = strongly_coupled(n, dtype)
        assert_lowest_pairs(solved(grid, a, b, lapack_cutoff=1, solver=solver, count=n), a, b)


@given(st.integers(1, 24), st.sampled_from(DTYPES), st.integers(0, 99), st.integers(3, 24), st.data())
def test_any_count_and_cutoff(n, dtype, seed, cutoff, data):
    a, b = strongly_coupled(n, dtype, seed)
    count, before = data.draw(st.integers(1, n)), (a.copy(), b.copy())
    found = bse.solve(a, b, count=count, lapack_cutoff=cutoff, solver=data.draw(st.sampled_from(SOLVERS[:5])))
    assert isinstance(found.x, np.ndarray)
    assert_lowest_pairs(found, a, b, count)
    assert (found.correlation_energy is None) == (count < n)
    assert np.array_equal((a, b), before)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"qr"}))
def test_every_method_solves_and_finds_instability(method):
    a, b = strongly_coupled(10, "complex128")
    assert_lowest_pairs(bse.solve(a, b, method=method), a, b)
    with pytest.raises(NotDefiniteError, match="unstable: 20 of the 20 directions"):
        bse.solve(-a, b, method=method)


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("dtype", DOUBLES)
def test_an_explicit_method_and_the_reduced_matrix(grid, dtype):
    a, b = strongly_coupled(13, dtype)
    found = solved(grid, a, b, method="ldl", count=2, keep_reduced=True)
    assert_lowest_pairs(found, a, b, 2)
    m, v = found.reduced.to_numpy(), found.basis.to_numpy()
    assert np.array_equal(m, m.conj().T)
    assert relative_error(v @ m, hamiltonian(a, b) @ v) < 1e-13
    assert relative_error(v[:13].conj().T @ v[:13] - v[13:].conj().T @ v[13:], np.eye(13)) < 1e-13


@pytest.mark.parametrize(("dtype", "factor"), [("float64", 1e200), ("complex128", 1e-200), ("float32", 1e30)])
def test_extreme_scales(dtype, factor):
    a, b, d = gallery.excitonic(12, dtype=dtype)
    options = {"dipoles": d, "lapack_cutoff": 4, "keep_reduced": True, "tamm_dancoff": True}
    plain, scaled = bse.solve(a, b, **options), bse.solve(factor * a, factor * b, **options)
    for name in ("energies", "oscillator_strengths", "correlation_energy", "reduced", "tamm_dancoff"):
        expected, computed = np.array(getattr(plain, name)), np.array(getattr(scaled, name)) / factor
        assert relative_error(computed, expected) < 1e4 * np.finfo(dtype).eps


def test_a_soft_mode_is_resolved():
    p, q = with_eigenvalues(np.r_[1e-8, np.ones(19)], seed=1), np.eye(20)
    found = bse.solve((p + q) / 2, (p - q) / 2)
    assert found.energies[0] == pytest.approx(1e-4, rel=1e-7)


def test_four_indices_are_accepted():
    a, b, d = gallery.excitonic(12)
    found = bse.solve(a.reshape(3, 4, 3, 4), b.reshape(3, 4, 3, 4), dipoles=d.reshape(3, 3, 4))
    assert np.array_equal(found.oscillator_strengths, bse.solve(a, b, dipoles=d.T).oscillator_strengths)


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("solver", SOLVERS[:4])
@pytest.mark.parametrize("dtype", DOUBLES)
def test_negative_eigenvalues_of_sigma_h_are_counted(grid, dtype, solver):
    a, b = strongly_coupled(14, dtype)
    negative = (np.linalg.eigvalsh(np.block([[a, 3 * b], [3 * b.conj(), a.conj()]])) < 0).sum()
    with pytest.raises(NotDefiniteError, match=f"reference state is unstable: {negative} of the 28 "):
        solved(grid, a, 3 * b, solver=solver, count=2)


@pytest.mark.parametrize("method", ["auto", "ldl"])
@pytest.mark.parametrize("scale", [0, 1])
def test_a_zero_mode_is_refused_without_a_tolerance(method, scale):
    with pytest.raises(NotDefiniteError, match="edge"):
        bse.solve(scale * np.diag([1.0, 2]), scale * np.eye(2), method=method, zero_tolerance=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": -1}, "count must be a positive integer"),
        ({"count": 2.5}, "count must be a positive integer"),
        ({"count": 5}, "only 4 excitations"),
        ({"lapack_cutoff": 0}, "cut-off must be"),
        ({"dipoles": np.ones((3, 5))}, "3 × 4"),
        ({"dipoles": [np.nan] * 4}, "finite"),
        ({"solver": "lanczos"}, "auto, sign, cholesky, lobpcg, davidson"),
        ({"eigensolver": "magma"}, "auto, builtin, scalapack, elpa"),
        ({"solver": "davidson"}, "needs their count"),
        ({"solver": "cholesky", "method": "ldl"}, "method ldl belongs to the solver sign"),
        ({"solver": "davidson", "count": 1, "keep_reduced": True}, "reduced matrix belongs to"),
        ({"count": 1, "below": 2}, "either the count"),
        ({"below": -1.0}, "must be a positive number"),
        ({"count": 1, "tolerance": 0.5}, "from 1e-15 to 0.01"),
        ({"tolerance": 1e-6}, "tolerance belongs to the solver lobpcg"),
        ({"count": 1, "solver": "sign", "guess": (np.eye(4), None)}, "guess belongs to the solver lobpcg"),
        ({"count": 1, "guess": (np.eye(3), None)}, "does not fit blocks of order 4"),
        ({"count": 1, "guess": (1j * np.eye(4), None)}, "guess is complex"),
        ({"count": 1, "guess": np.eye(4)}, "result of an earlier solve"),
        ({"unit": "joule"}, "hartree, rydberg, ev"),
        ({"method": "qr"}, "identity signature"),
        ({"b": np.ones((3, 3))}, "of one order"),
        ({"b": np.full((4, 4), np.nan)}, "block B has NaN"),
        ({"a": np.ones((2, 2, 1, 4))}, "occupied, virtual"),
        ({"a": (np.ones((2, 2, 2, 2)),) * 3}, "spin blocks"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        bse.solve(**{"a": np.eye(4), "b": np.zeros((4, 4))} | options)


@pytest.mark.grids((3, 1))
def test_ranks_must_agree(grid):
    a, b = strongly_coupled(6, "float64")
    with pytest.raises(InputError, match="disagree"):
        solved(grid, a, b, count=1 + grid.rank)
    with pytest.raises(InputError, match="dipoles"):
        solved(grid, a, b, dipoles=np.ones(6 + grid.rank))


def skipping_the_lowest(m, count, *others):
    pairs = lowest_eigenpairs(m, count + 1, *others)
    return pairs._replace(values=pairs.values[1:], vectors=pairs.vectors[:, 1:].copy())


def with_a_wrong_value(m, count, *others):
    pairs = lowest_eigenpairs(m, count, *others)
    pairs.values[1] += 1e-8
    return pairs


def with_an_unnormalized_vector(m, count, *others):
    pairs = lowest_eigenpairs(m, count, *others)
    pairs.vectors.local[:, 1] *= 1 + 1e-8
    return pairs


@pytest.mark.parametrize("verify", ["probe", "full"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (skipping_the_lowest, "not the lowest"),
        (with_a_wrong_value, "residual"),
        (with_an_unnormalized_vector, "orthog"),
    ],
)
@pytest.mark.parametrize("dtype", DOUBLES)
def test_wrong_results_are_refused(monkeypatch, dtype, fault, message, verify):
    monkeypatch.setattr(engines, "lowest_eigenpairs", fault)
    # For complex blocks, the last resort of auto does not use the pair that the other faults spoil.
    solver = "auto" if dtype == "float64" or fault is skipping_the_lowest else "sign"
    with pytest.raises(VerificationError, match=message):
        bse.solve(*strongly_coupled(40, dtype), count=4, verify=verify, solver=solver)


def test_the_report_gives_the_true_errors(monkeypatch):
    monkeypatch.setattr(engines, "lowest_eigenpairs", with_a_wrong_value)
    a, b = strongly_coupled(12, "complex128")
    found = bse.solve(a, b, verify="none")
    h, v = hamiltonian(a, b), np.vstack([found.x, found.y])
    residual = np.linalg.norm(h @ v - v * found.energies) / np.linalg.norm(h, 2) / np.linalg.norm(v)
    assert residual / 2 < found.report.residual < 2 * residual


@pytest.mark.grids((2, 2))
def test_the_report_covers_the_whole_solve(grid):
    a, b = strongly_coupled(12, "complex128")
    a[1, 0] += 1e-6
    steps = []
    report = json.loads(json.dumps(solved(grid, a, b, verify="full", progress=steps.append).report.as_dict()))
    assert report["iterations"] == len(steps) > 0
    assert 0 < report["residual"] < 1e-14
    assert 0 < report["orthogonality"] < 1e-13
    assert report["deviation"] == pytest.approx(1e-6 / abs(a).max())
    assert sum(step.seconds for step in steps) < sum(report["stage_seconds"].values()) <= report["seconds"]
    assert len(report["ranks"]) == 4
    assert all(rank["flops"] and rank["bytes_received"] and rank["messages"] for rank in report["ranks"])


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("definite", [True, False])
def test_sign_and_polar_from_blocks(grid, definite):
    a, b = strongly_coupled(8, "complex128")
    if not definite:
        a, b = with_eigenvalues([-9, -8, 1, 1.5, 2, 2.5, 3, 4], "complex128"), b / 10
    h, blocks = hamiltonian(a, b), [DistMatrix.from_numpy(x, grid, 3) for x in (a, b)]
    result = bse.polar(*blocks)
    w, s = (x.to_numpy() for x in result)
    assert (result.report.structure == "complex blocks") == definite
    assert relative_error(w, scipy.linalg.signm(h)) < 1e-12
    assert relative_error(w @ s, h) < 1e-13
    assert relative_error(bse.sign(a, b), w) < 1e-13


@pytest.mark.parametrize("count", [2, None])
def test_a_low_energy_is_checked_against_itself(monkeypatch, count):
    def one_percent_off_in_single_precision(m, count, *others):
        is_single, pairs = m.dtype == "f4", lowest_eigenpairs(m, count, *others)
        pairs.values[0] *= 0.99 if is_single else 1
        return pairs

    a, b, _ = gallery.excitonic(24, dtype="float32")
    a[-1, -1] = 500
    assert bse.solve(a, b, count=count).energies[0] == pytest.approx(energies_of(a, b)[0], rel=1e-3)
    monkeypatch.setattr(engines, "lowest_eigenpairs", one_percent_off_in_single_precision)
    found = bse.solve(a, b, count=count)
    assert found.report.abandoned[0].startswith("single precision: ")
    assert (found.x.dtype, found.energies[0]) == ("f4", pytest.approx(energies_of(a, b)[0], rel=1e-6))
    monkeypatch.setattr("distpolar.runtime.memory.available_bytes_on_node", lambda: 0)
    with pytest.raises(VerificationError, match="energy of excitation 1"):
        bse.solve(a, b, count=count)
