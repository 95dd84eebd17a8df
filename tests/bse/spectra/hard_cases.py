"""Solids with soft modes, zero modes or core levels, and their optical constants by dense solves."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tests.support.matrices import gaussian, unitary

VOLUME = 100.0
FACTOR = 4 * np.pi / VOLUME
# The eigenvalues of ΣH that a mode has, if it is soft in both of them, in one of them, or a zero mode.
KINDS = ("ordinary", "soft", "soft plus", "soft minus", "zero", "Jordan")


def modes(n, dtype, kind, softness, core_levels, coupling, seed):
    """Independent modes in a random basis, of which the first is of this kind. Returns A, B and dipoles."""
    rng = np.random.default_rng(seed)
    levels = rng.uniform(0.3, 1.2, n)
    if core_levels:
        levels[-2:] = 60, 200
    squeezes = np.exp(2 * coupling * rng.uniform(-1, 1, n))
    plus = levels * squeezes
    minus = levels / squeezes
    if kind in ("soft", "soft plus"):
        plus[0] *= softness
    if kind in ("soft", "soft minus"):
        minus[0] *= softness
    if kind in ("zero", "Jordan"):
        plus[0] = 0
    if kind == "zero":
        minus[0] = 0
    q = unitary(n, np.result_type(dtype, float), seed)
    a = q * ((plus + minus) / 2) @ q.conj().T
    b = q * ((plus - minus) / 2) @ q.T
    return a, b, gaussian((3, n), q.dtype, seed + 1) / np.sqrt(n)


def rounded(a, b, dtype):
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)


def _cholesky(matrix):
    """The lower factor, computed in extended precision so that a soft mode keeps its digits."""
    rest = matrix.astype(np.clongdouble)
    for k in range(len(rest)):
        rest[k:, k] /= np.sqrt(rest[k, k].real)
        rest[k + 1 :, k + 1 :] -= np.outer(rest[k + 1 :, k], rest[k + 1 :, k].conj())
    return np.tril(rest).astype(complex)


class Reference(NamedTuple):
    """The matrix ΣH, the diagonal of Σ, and the columns w for which χ = FACTOR · wᴴ (ΣH − zΣ)⁻¹ w."""

    metric: np.ndarray
    signs: np.ndarray
    w: np.ndarray

    @classmethod
    def of(cls, a, b, dipoles):
        metric = np.block([[a, b], [b.conj(), a.conj()]]).astype(complex)
        return cls(metric, np.repeat([1, -1], len(a)), np.vstack([dipoles.T, dipoles.conj().T]))

    def without_zero_mode(self):
        """With the invariant subspace of the two smallest eigenvalues of H made dark, and moved away."""
        h = self.signs[:, None] * self.metric
        z = scipy.linalg.schur(h, "complex", sort=lambda energy: abs(energy) < 0.1)[1][:, :2]
        sigma_z = self.signs[:, None] * z
        w = self.w - sigma_z @ np.linalg.solve(z.conj().T @ sigma_z, z.conj().T @ self.w)
        return Reference(self.metric + sigma_z @ sigma_z.conj().T, self.signs, w)

    def of_a_alone(self):
        """The problem whose χ has the resonant terms of A."""
        n = len(self.signs) // 2
        return Reference(self.metric[:n, :n], self.signs[:n], self.w[:n])

    def without_exchange(self, field):
        along = self.w.astype(np.clongdouble) @ field
        return self._replace(metric=self.metric - FACTOR * np.outer(along, along.conj()))

    def by_solves(self, z):
        """χ at each z. The solves are refined in extended precision."""
        shifted = self.metric.astype(np.clongdouble) - z[:, None, None] * np.diag(self.signs)
        inverses = np.linalg.inv(shifted.astype(complex))
        x = (inverses @ self.w).astype(np.clongdouble)
        for _ in range(2):
            x += inverses @ (self.w - shifted @ x).astype(complex)
        return FACTOR * (self.w.conj().T @ x).astype(complex)

    def lines(self):
        """The positive energies and their moments. With ΣH = LLᴴ, those are the eigenvalues of LᴴΣL."""
        factor = _cholesky(self.metric)
        signed = self.signs[:, None] * factor
        energies, vectors = np.linalg.eigh(factor.conj().T @ signed)
        is_positive = energies > 0
        moments = self.w.conj().T @ signed @ vectors[:, is_positive]
        return energies[is_positive], moments / np.sqrt(energies[is_positive])

    def resonant_terms(self, z):
        energies, moments = self.lines()
        return FACTOR * np.einsum("aj,bj,zj->zab", moments, moments.conj(), 1 / (energies - z[:, None]))

    def absorption(self, at, width, line_shape):
        energies, moments = self.lines()
        distances = (at[:, None] - energies) / width
        if line_shape == "gaussian":
            shapes = np.sqrt(np.log(2) / np.pi) * 0.5 ** (distances**2)
        else:
            shapes = 1 / (np.pi * (1 + distances**2))
        return shapes @ (2 / 3 * energies * (abs(moments) ** 2).sum(axis=0)) / width
