"""H = [[A, B], [−Bᴴ, −D]], with an independent antiresonant block D."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError, InputWarning, NotDefiniteError, bse, gallery
from tests.bse.references import unpaired_blocks, unpaired_eigenvalues, whole
from tests.support.matrices import DOUBLES, DTYPES, eps, gaussian, hermitian, unitary


def solved(grid, blocks, **options):
    a, b, d = (DistMatrix.from_numpy(block, grid, 4) for block in blocks)
    return bse.solve(a, b, antiresonant=d, **options)


def assert_pairs(energies, x, y, blocks, expected, sign=1):
    a, b, d = blocks
    x, y = whole(x), whole(y)
    limit = max(300 * eps(a.dtype), 2 * eps(a.dtype) ** 0.8)
    assert (x.dtype, y.dtype, energies.dtype) == (a.dtype, a.dtype, a.real.dtype)
    assert energies == pytest.approx(expected, abs=1000 * float(eps(a.dtype)))
    assert abs(a @ x + b @ y - x * energies).max() < 5 * limit
    assert abs(b.conj().T @ x + d @ y + y * energies).max() < 5 * limit
    assert abs(x.conj().T @ x - y.conj().T @ y - sign * np.eye(len(energies))).max() < limit


@pytest.mark.parametrize("solver", ["sign", "cholesky"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_all_pairs_of_both_signs(grid, dtype, solver):
    blocks = unpaired_blocks(19, 13, dtype)
    negative, positive = unpaired_eigenvalues(*blocks)
    result = solved(grid, blocks, solver=solver)
    assert_pairs(result.energies, result.x, result.y, blocks, positive)
    assert_pairs(*result.antiresonant, blocks, negative, sign=-1)
    trace = np.trace(blocks[0]).real + np.trace(blocks[2]).real
    correlation = (positive.sum() - negative.sum() - trace) / 4
    assert result.correlation_energy == pytest.approx(correlation, abs=1000 * float(eps(dtype)))


@pytest.mark.parametrize(
    "options", [{"solver": "lobpcg"}, {"solver": "lobpcg", "verify": "full"}, {}], ids=str
)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "complex64"])
def test_the_lowest(grid, dtype, options):
    blocks = unpaired_blocks(41, 50, dtype)
    positive = unpaired_eigenvalues(*blocks)[1]
    for request in ({"count": 4}, {"below": positive[3:5].mean()}):
        result = solved(grid, blocks, **request, **options)
        assert_pairs(result.energies, result.x, result.y, blocks, positive[:4])
        assert result.report.complete_below >= positive[2]
        assert result.antiresonant is None


@given(st.integers(1, 25), st.integers(1, 25), st.sampled_from(DTYPES), st.integers(0, 99), st.data())
def test_any_two_orders_and_any_count(n, m, dtype, seed, data):
    a, b, d = blocks = unpaired_blocks(n, m, dtype, seed)
    count = data.draw(st.integers(1, n))
    solver = data.draw(st.sampled_from(["auto", "sign", "cholesky", *["lobpcg"] * (count < n)]))
    result = bse.solve(a, b, antiresonant=d, count=count, solver=solver)
    assert_pairs(result.energies, result.x, result.y, blocks, unpaired_eigenvalues(*blocks)[1][:count])


def test_a_hermitian_coupling_is_refused_with_the_flag_that_solves_it():
    a = unpaired_blocks(12, 12, "complex128")[0]
    b = hermitian(12, "complex128") / 30
    with pytest.raises(InputError, match="antiresonant="):
        bse.solve(a, b)
    squares = np.sort(scipy.linalg.eigvals((a - b) @ (a + b)).real)
    assert bse.solve(a, b, antiresonant=a).energies == pytest.approx(np.sqrt(squares), abs=1e-13)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_the_conjugate_of_a_gives_the_usual_results(dtype):
    a, b, dipoles = gallery.excitonic(30, dtype=dtype)
    usual = bse.solve(a, b, dipoles=dipoles, unit="hartree", tamm_dancoff=True)
    result = bse.solve(a, b, antiresonant=a.conj(), dipoles=dipoles, unit="hartree", tamm_dancoff=True)
    assert result.oscillator_strengths == pytest.approx(usual.oscillator_strengths, abs=1e-10)
    assert result.correlation_energy == pytest.approx(usual.correlation_energy, rel=1e-9)
    assert result.tamm_dancoff.energies == pytest.approx(usual.tamm_dancoff.energies)
    epsilons = [one.dielectric(0.02, volume=100).epsilon for one in (usual, result)]
    assert epsilons[1] == pytest.approx(epsilons[0], rel=1e-9)


@pytest.mark.grids((1, 1), (2, 2), (3, 1))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(keep=["1x1", "complex64"])
def test_the_spectrum_and_epsilon_are_those_of_the_resolvent(grid, dtype):
    blocks = unpaired_blocks(60, 45, dtype)
    dipoles = gaussian((2, 105), dtype, seed=5)
    a, b, d = (DistMatrix.from_numpy(block, grid, 7) for block in blocks)
    at = np.linspace(0, 3.5, 71)
    options = {"dipoles": dipoles, "unit": "hartree", "antiresonant": d}

    # ε − 1 = (4π / V) wᴴ (M − zΣ)⁻¹ w
    m = np.block([[blocks[0], blocks[1]], [blocks[1].conj().T, blocks[2]]]).astype(complex)
    signs = np.diag(np.r_[np.ones(60), -np.ones(45)])
    w = np.hstack([dipoles[:, :60], dipoles[:, 60:].conj()]).T
    responses = [(w.conj() * np.linalg.solve(m - (z + 0.1j) * signs, w)).sum(axis=0) for z in at]
    expected = 1 + 4 * np.pi / 50 * np.array(responses)
    all_pairs = bse.solve(a, b, **options)
    from_pairs = all_pairs.dielectric(0.1, volume=50, at=at)
    by_lanczos = bse.dielectric(a, b, broadening=0.1, volume=50, at=at, **options)
    peak = abs(expected).max()
    assert abs(from_pairs.epsilon - expected).max() < 1000 * eps(dtype) * peak
    assert abs(by_lanczos.epsilon - expected).max() <= (by_lanczos.error + 1000 * eps(dtype)) * peak

    exact = bse.spectrum(all_pairs.energies, all_pairs.oscillator_strengths, 0.1, at=at).absorption
    curve = bse.absorption(a, b, broadening=0.1, at=at, **options)
    assert abs(curve.absorption - exact).max() <= (curve.error + 1000 * eps(dtype)) * exact.max()
    assert max(curve.error, by_lanczos.error) <= 1e-3


@pytest.mark.parametrize("options", [{}, {"count": 3, "solver": "lobpcg"}, {"between": (1.5, 2.0)}], ids=str)
def test_an_instability_of_the_antiresonant_block_is_found(options):
    a, b, d = unpaired_blocks(40, 30, "complex128")
    d = scipy.linalg.block_diag(d, np.eye(5) - 0.22)
    with pytest.raises(NotDefiniteError):
        bse.solve(a, np.pad(b, ((0, 0), (0, 5))), antiresonant=d, **options)


@pytest.mark.parametrize("options", [{}, {"count": 4, "solver": "lobpcg"}, {"count": 4}], ids=str)
@pytest.mark.parametrize("kind", ["Jordan block", "resonant", "antiresonant"])
def test_zero_modes(kind, options):
    """A ferromagnet's Goldstone mode has no partner, unlike an antiferromagnet's."""
    a, b, d = unpaired_blocks(20, 16, "complex128")
    positive = unpaired_eigenvalues(a, b, d)[1]
    entries = {"Jordan block": (1, 1, 1), "resonant": (0, 0, 5), "antiresonant": (5, 0, 0)}[kind]
    a, b, d = map(scipy.linalg.block_diag, (a, b, d), entries)
    u = unitary(21, "complex128")
    v = unitary(17, "complex128")
    with pytest.warns(InputWarning, match="zero mode"):
        result = bse.solve(u @ a @ u.conj().T, u @ b @ v.conj().T, antiresonant=v @ d @ v.conj().T, **options)
    expected = np.r_[positive, 5] if kind == "antiresonant" else np.r_[0, positive]
    assert result.energies == pytest.approx(expected[: options.get("count")], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"antiresonant": np.eye(5)}, "5"),
        ({"antiresonant": np.triu(np.ones((4, 4))) + np.eye(4)}, "Hermitian"),
        ({"antiresonant": np.full((4, 4), np.nan)}, "NaN|finite"),
        ({"keep_reduced": True}, "not offered"),
        ({"dipoles": np.ones((3, 6))}, "dipoles"),
    ],
)
def test_bad_input(change, message):
    a, b, d = unpaired_blocks(6, 4, "float64")
    with pytest.raises(InputError, match=message):
        bse.solve(a, b, **({"antiresonant": d} | change))
