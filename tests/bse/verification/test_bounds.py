"""The verifier, given pairs from LAPACK: exact ones, unconverged Ritz pairs, and sets that skip a state."""

import numpy as np
import pytest
import scipy.linalg

from distpolar import DistMatrix, Grid, VerificationError, bse, gallery
from distpolar.bse.verification import certificate
from distpolar.bse.verification.bounds import certify
from distpolar.bse.verification.checks import Verifier
from distpolar.bse.verification.recheck import ExcitationCheck
from distpolar.iteration.verification.residuals import Errors
from distpolar.matrix.paired import Paired, Vectors
from tests.bse.references import turned
from tests.support.matrices import DTYPES, eps

N, COUNT = 60, 5
pytestmark = pytest.mark.filterwarnings("ignore::distpolar.InputWarning")


def blocks(neighbour, dtype):
    double, soft = np.result_type(dtype, "f8"), 2.0 ** (-12 if eps(dtype) > 1e-10 else -30)
    corner = {"core level": (2000, 0), "soft mode": (1, 1 - soft), "zero mode": (1, 1)}[neighbour]
    a, b = map(scipy.linalg.block_diag, gallery.excitonic(N - 1, dtype=double)[:2], corner)
    a, b = (a, b) if neighbour == "core level" else turned(a, b, double)
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)


def ritz_pairs(a, b, basis=None):
    """Those of positive energy, in double precision. With ΣH = LLᴴ, the energies are eigenvalues of LᴴΣL."""
    m, signs = np.block([[a, b], [b.conj(), a.conj()]]).astype(np.result_type(a, "f8")), np.repeat([1, -1], N)
    if basis is not None:
        energies, c = scipy.linalg.eigh(basis.conj().T @ m @ basis, basis.conj().T @ (signs[:, None] * basis))
        return energies, basis @ c
    factor = np.linalg.cholesky(m)
    energies, q = np.linalg.eigh(factor.conj().T @ (signs[:, None] * factor))
    return energies[N:], signs[:, None] * (factor @ q[:, N:]) / np.sqrt(energies[N:])


def with_fault(fault, a, b, energies, v, first=0):
    """The lowest pairs, of which those from `first` on may be spoilt."""
    if fault == "the lowest left out":
        kept = np.delete(np.arange(COUNT + 1), first)
    else:
        kept = np.r_[: COUNT - 1, COUNT - 1 + (fault == "the last left out")]
    energies, pairs = energies[kept], v[:, kept]
    if fault == "unconverged":
        # A Ritz pair that is nearly 1% too high. It is exactly orthonormal, and vᴴr = 0.
        pairs[:, first + 1] += 0.042 * v[:, -2]
        energies[first:], pairs[:, first:] = ritz_pairs(a, b, pairs[:, first:])
    return energies, pairs


def distributed(grid, a, b, v):
    return [DistMatrix.from_numpy(x.astype(a.dtype), grid, 16) for x in (a, b, v[:N], v[N:])]


def certified(grid, mode, a, b, energies, v):
    """By the bounds alone, without the check of the residuals."""
    verifier = Verifier(mode, 2 * N, eps(a.dtype), float(np.linalg.norm(a, 2)), 1.0)
    a, b, x, y = distributed(grid, a, b, v)
    return certify(verifier, Paired(a, b), Vectors(x, y), energies, len(energies), Errors(1, 0))


FAULTS = ["unconverged", "the lowest left out", "the last left out"]


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("neighbour", ["core level", "soft mode"])
@pytest.mark.slow(keep=["1x1", "core level-float32"])
def test_only_the_lowest_exact_pairs_pass(grid, neighbour, dtype):
    a, b = blocks(neighbour, dtype)
    energies, v = ritz_pairs(a, b)
    for mode, method in (("probe", "conjugate gradients"), ("full", "factorization")):
        found = certified(grid, mode, a, b, *with_fault(None, a, b, energies, v))
        assert found.method == method
        assert 0 < 1 - found.complete_below / energies[COUNT - 1] < (2e-4 if eps(dtype) > 1e-10 else 1e-6)
        for fault in FAULTS:
            with pytest.raises(VerificationError, match="not the lowest"):
                certified(grid, mode, a, b, *with_fault(fault, a, b, energies, v))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_same_beside_a_zero_mode(dtype):
    a, b = blocks("zero mode", dtype)
    found = bse.solve(*(x.astype(np.result_type(x, "f8")) for x in (a, b)), zero_tolerance=1e-5)
    assert found.report.zero_modes == 1

    def recheck(fault):
        energies, v = with_fault(fault, a, b, found.energies, np.vstack([found.x, found.y]), first=1)
        first, second, x, y = distributed(Grid.alone(), a, b, v)
        # This tolerance lets the residual of the unconverged pair pass.
        return ExcitationCheck(Paired(first, second), dtype, tolerance=1e-2).eigenpairs(
            energies, Vectors(x, y)
        )[1]

    assert recheck(None).complete_below == pytest.approx(found.energies[COUNT - 1], rel=2e-4)
    for fault in FAULTS:
        with pytest.raises(VerificationError, match="not the lowest"):
            recheck(fault)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("neighbour", ["core level", "soft mode"])
def test_an_unconverged_pair_among_all_is_refused(neighbour, dtype):
    a, b = blocks(neighbour, dtype)
    energies, v = ritz_pairs(a, b)
    assert certified(Grid.alone(), "probe", a, b, energies, v).energy_error < 1e-4
    # Each energy is the Rayleigh quotient of its vector.
    turn = np.array([[0.999, -0.0447], [0.0447, 0.999]])
    v[:, [1, -2]], energies[[1, -2]] = v[:, [1, -2]] @ turn, energies[[1, -2]] @ turn**2
    with pytest.raises(VerificationError, match="energy of excitation 2"):
        certified(Grid.alone(), "probe", a, b, energies, v)


def test_an_energy_that_is_too_low_is_refused():
    a, b = blocks("core level", "float32")
    energies, v = ritz_pairs(a, b)
    with pytest.raises(VerificationError, match="excitation 2 is not right"):
        certified(Grid.alone(), "probe", a, b, energies[:3] * [1, 0.99, 1], v[:, :3])


@pytest.mark.parametrize("solver", ["cholesky", "lobpcg"])
def test_the_factorization_decides_if_the_iteration_cannot(monkeypatch, solver):
    monkeypatch.setattr(certificate, "by_conjugate_gradients", lambda *_: None)
    a = scipy.linalg.block_diag(np.diag(np.linspace(0.3, 2, 100)), 3 * np.eye(12) - 2.9 / 12)
    found = bse.solve(a, 0 * a, count=2, solver=solver)
    assert (found.report.certificate, list(found.energies)) == ("factorization", pytest.approx([0.1, 0.3]))
