"""LOBPCG, its certificate, the test of stability and Lanczos, on a pencil that has no blocks."""

import numpy as np
import pytest
import scipy.linalg

from distpolar import VerificationError
from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.lobpcg import Lobpcg
from distpolar.bse.spectra.convergence import converged_quadrature
from distpolar.bse.spectra.quadrature import System
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.stability import proof_of_stability
from distpolar.bse.verification.bounds import MissedStateError, certify_lowest
from distpolar.eigen.engines import Engine
from distpolar.excitonic.pencil import Pencil
from distpolar.linalg.row_slices import RowSlices
from distpolar.monitor import Monitor
from tests.support.matrices import DOUBLES, gaussian

N = 45
pytestmark = [
    pytest.mark.grids((1, 1), (3, 1), (2, 2)),
    pytest.mark.parametrize("dtype", DOUBLES),
    pytest.mark.parametrize("coupled", [True, False]),
]


class LowRankPencil(Pencil):
    """A = diag(d) + uuᴴ and B = coupling · uuᵀ. A rank knows only its own rows of u."""

    def __init__(self, grid, d, u, coupling):
        rows = RowSlices(grid, len(d), block_size=4)
        super().__init__(rows, d + (abs(u) ** 2).sum(axis=1), u.dtype, coupled=bool(coupling))
        self.d = d[rows.indices, None]
        self.u = u[rows.indices]
        self.coupling = coupling

    def _top(self, x, y):
        coefficients = self.u.conj().T @ x + self.coupling * self.u.T @ y
        return self.d * x + self.u @ self.team.agreed_sum(coefficients)

    def times(self, z):
        if not self.coupled:
            return np.asfortranarray(self._top(z, z), z.dtype)
        x, y = np.split(z, 2)
        return np.asfortranarray(np.vstack([self._top(x, y), self._top(y.conj(), x.conj()).conj()]), z.dtype)


def model(grid, dtype, coupled, d=None):
    """The pencil, and LAPACK's energies and vectors [X; Y] for the same blocks."""
    d = np.linspace(0.5, 2, N) if d is None else d
    u = 0.1 * gaussian((N, 2), dtype, 3)
    coupling = 0.6 if coupled else 0.0
    a = np.diag(d) + u @ u.conj().T
    b = coupling * u @ u.T
    pencil = LowRankPencil(grid, d, u, coupling)
    if d.min() < 0:
        return pencil, None, None
    sigma = np.diag(np.repeat([1.0, -1.0], N))
    inverses, v = scipy.linalg.eigh(sigma, np.block([[a, b], [b.conj(), a.conj()]]))
    energies = 1 / inverses[: N - 1 : -1]
    return pencil, energies, v[:, : N - 1 : -1] * np.sqrt(energies)


def test_lobpcg_finds_the_lowest_states_and_certifies_them(grid, dtype, coupled):
    pencil, energies, _ = model(grid, dtype, coupled)
    search = Lobpcg(pencil, 3, Goal(1e-11, 3.0), lambda m, k: Engine("builtin", 512).lowest(m, k, Monitor()))
    for _ in range(30):
        if search.excess[:3].max() > 1:
            search.step()
    certificate = certify_lowest(pencil, 3.0, "probe", search.vectors.copy("F"), search.energies, 3)
    assert search.energies[:3] == pytest.approx(energies[:3], rel=1e-12)
    assert certificate.method == "conjugate gradients"
    assert 0.999 * energies[2] < certificate.complete_below < energies[2]


def test_the_certificate_finds_a_missing_state_and_cannot_factor(grid, dtype, coupled):
    pencil, energies, v = model(grid, dtype, coupled)
    vectors = pencil.sliced(v[: pencil.order])
    with pytest.raises(MissedStateError):
        certify_lowest(pencil, 3.0, "probe", vectors[:, 1:9].copy("F"), energies[1:9], 3)
    with pytest.raises(VerificationError, match="known only by its products"):
        certify_lowest(pencil, 3.0, "full", vectors[:, :9].copy("F"), energies[:9], 3)


def test_stability(grid, dtype, coupled):
    assert proof_of_stability(model(grid, dtype, coupled)[0]) == "conjugate gradients"
    # A term of rank four cannot lift five negative directions, though it makes the diagonal positive.
    unstable, _, _ = model(grid, dtype, coupled, np.r_[np.full(5, -1e-5), np.ones(N - 5)])
    assert unstable.whole_diagonal.min() > 0
    assert proof_of_stability(unstable) is None


def test_the_lanczos_spectrum_is_within_its_bound(grid, dtype, coupled):
    pencil, energies, v = model(grid, dtype, coupled)
    dipoles = gaussian((3, N), dtype, 4)
    moments = dipoles.conj() @ v[:N] + dipoles @ v[N:]
    sampling = Sampling(0.05, at=np.linspace(0, 3, 200))
    exact = sampling.curve(Lines(energies, 2 / 3 * energies * (abs(moments) ** 2).sum(axis=0))).absorption
    request = SpectrumRequest(dipoles, sampling, "hartree", tolerance=1e-6)
    quadrature = converged_quadrature(System(pencil, 1.0, 3.0, 0.1), request, Monitor())
    error = abs(sampling.curve(quadrature.lines).absorption - exact).max() / exact.max()
    assert error <= quadrature.error <= 1e-6
