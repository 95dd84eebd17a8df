"""Zero modes: finding them where K = ΣH is semidefinite within a tolerance, and moving them out of the way.

A null vector n of K with nᴴΣn = 0 starts a Jordan chain of H, whose second vector is K⁺Σn. With those, the
null vectors span an invariant subspace Z, to which all other eigenvectors are Σ-orthogonal. So adding a
multiple of (ΣZ)(ΣZ)ᴴ makes K definite, and changes no other excitation.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.bse.stability import counts_below, instability_error, is_definite, shifted_inverse
from distpolar.errors import NotDefiniteError, VerificationError, warn
from distpolar.iteration.problem import Problem
from distpolar.iteration.verification.residuals import Errors, residual_tolerance
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import Operator, matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import copy_into
from distpolar.matrix.symmetry import symmetrize
from distpolar.wording import option, plural

# Every rank holds the null vectors whole.
MOST_NULL_VECTORS = 128
# The default tolerance is this fraction of a typical transition energy, which is above the noise of an SCF.
_NOISE = 1e-6
_MOST_STEPS, _EXTRA_VECTORS = 40, 8


class ZeroTolerance(NamedTuple):
    """Eigenvalues of the scaled K within ±`limit` count as zero, unless all exceed `clear_of_zero`."""

    limit: float
    clear_of_zero: float

    @classmethod
    def of(cls, problem: Problem, norm: float, given: float | None) -> "ZeroTolerance":
        """By default, a K that is definite beyond rounding is solved as it is."""
        rounding = 16 * problem.eps * norm
        if given is None:
            return cls(max(_NOISE * typical_energy(problem), rounding), rounding)
        limit = max(given / problem.scale, rounding) if given else 0.0
        return cls(limit, limit)


def typical_energy(problem: Problem) -> float:
    return float(np.median(np.abs(diagonal(problem.template))))


def _times_k(problem: Problem, vectors: Array) -> Array:
    return problem.row_signs[:, None] * matvec(problem.a, vectors)


@dataclass(frozen=True)
class ZeroModes:
    """A column of [x; y] for each mode, with xᴴx − yᴴy = I. Every rank holds them."""

    x: Array
    y: Array

    @classmethod
    def spanning(cls, vectors: Array) -> "ZeroModes":
        """The shortest such columns that span the same space with their partners [conj y; conj x]."""
        top, bottom = np.split(basis := np.linalg.qr(vectors)[0], 2)
        values, rotation = np.linalg.eigh(top.conj().T @ top - bottom.conj().T @ bottom)
        half = len(values) // 2
        if len(values) % 2 or not values[half - 1] < 0 < values[half]:
            raise _inseparable()
        return cls(*np.split(basis @ rotation[:, half:] / np.sqrt(values[half:]), 2))

    @property
    def count(self) -> int:
        return self.x.shape[1]

    @property
    def basis(self) -> Array:
        """Z, with ZᴴΣZ = diag(I, −I)."""
        return np.block([[self.x, self.y.conj()], [self.y, self.x.conj()]])

    def residual(self, problem: Problem) -> tuple[Array, Array]:
        """KZ − ΣZΛ and Λ, the restriction of H to Z."""
        z, image = self.basis, _times_k(problem, self.basis)
        restriction = np.repeat([1, -1], self.count)[:, None] * (z.conj().T @ image)
        return image - problem.row_signs[:, None] * (z @ restriction), restriction

    def require_zero(self, problem: Problem, norm: float, limit: float, eps: float) -> Errors:
        """Raise `VerificationError` unless Z is invariant, and K has a null vector in it for each mode."""
        z, (residual, restriction) = self.basis, self.residual(problem)
        signs, size = np.repeat([1, -1], self.count), float(np.linalg.norm(z, 2))
        tolerance = residual_tolerance(eps, len(z), size**2)
        defect = np.linalg.norm(z.conj().T @ (problem.row_signs[:, None] * z) - np.diag(signs))
        relative = np.linalg.norm(residual) / (norm * np.linalg.norm(z))
        errors = Errors(*problem.template.grid.everyone.max([relative, defect]).tolist())
        if errors.residual > tolerance or errors.orthogonality > tolerance * len(z) ** 0.5:
            raise _inseparable()
        inverse = np.linalg.inv(np.linalg.qr(z)[1])
        values = np.linalg.eigvalsh(inverse.conj().T @ (signs[:, None] * restriction) @ inverse)[: self.count]
        small = np.abs(values).max() <= 2 * limit and np.abs(
            np.linalg.eigvals(restriction)
        ).max() <= 4 * math.sqrt(limit * norm)
        if problem.template.grid.everyone.any(not small):
            raise VerificationError(
                "the result failed verification: its zero modes are not zero within "
                f"{limit * problem.scale:.1e}; {option('zero_tolerance')} sets that limit"
            )
        return errors

    def errors_within(self, every: "ZeroModes") -> Errors:
        """How far these modes are from the span of `every`, relatively, and from ZᴴΣZ = diag(I, −I)."""
        z, span = self.basis, np.linalg.qr(every.basis)[0]
        outside = np.linalg.norm(z - span @ (span.conj().T @ z)) / (np.linalg.norm(z) or 1)
        signed = np.repeat([1, -1], len(self.x))[:, None] * z
        defect = np.linalg.norm(z.conj().T @ signed - np.diag(np.repeat([1, -1], self.count)))
        return Errors(float(outside), float(defect))

    def moved_to(self, energy: float, problem: Problem) -> Problem:
        """The problem in which these modes have at least this energy."""
        assert isinstance(problem.a, Paired)
        a, b = problem.a.first.copy(), problem.a.second.copy()
        left = energy * np.hstack([self.x, self.y.conj()]).astype(a.dtype)
        for block, right in (
            (a, np.hstack([self.x.conj(), self.y])),
            (b, -np.hstack([self.y.conj(), self.x])),
        ):
            for strip, i, j in block.strips():
                strip += left[i[:, 0]] @ right[j[0]].T
            symmetrize(block, conjugated=block is a)
        return replace(problem, a=Paired(a, b))

    def darkened(self, dipoles: Array) -> Array:
        """Dipoles that give the other excitations the same strengths, and these modes none."""
        moments = dipoles @ self.x.conj() + dipoles.conj() @ self.y.conj()
        return dipoles - moments @ self.x.T + moments.conj() @ self.y.conj().T

    def before(self, others: Vectors, count: int) -> Vectors:
        """The first `count` columns of these modes and then the `others`."""
        blocks, zeros = [], min(count, self.count)
        for mine, theirs in zip((self.x, self.y), others, strict=True):
            blocks.append(block := theirs.new(len(mine), count))
            modes = DistMatrix.from_numpy(mine[:, :zeros].astype(block.dtype), block.grid, block.block_size)
            copy_into(block[:, :zeros], modes)
            copy_into(block[:, zeros:], theirs[:, : count - zeros])
        return Vectors(*blocks)


def _inseparable() -> VerificationError:
    return VerificationError(
        "the zero modes could not be separated from the lowest excitations, which lie too close to them; "
        f"try another {option('zero_tolerance')}"
    )


def _null_vectors(problem: Problem, inverse: Operator, count: int) -> Array:
    """By subspace iteration. A few more vectors make it converge faster."""
    order, team, previous = len(problem.row_signs), problem.template.grid.everyone, math.inf
    block = random_vectors(order, min(order, count + _EXTRA_VECTORS), problem.template.dtype, seed=10)
    for _ in range(_MOST_STEPS):
        basis = team.broadcast_object(np.linalg.qr(inverse(block))[0])
        image = _times_k(problem, basis)
        values, rotation = team.broadcast_object(np.linalg.eigh(basis.conj().T @ image))
        block = basis @ rotation
        residual = float(team.max(np.linalg.norm((image @ rotation - block * values)[:, :count])))
        if not residual < 0.7 * previous:
            break
        previous = residual
    return block[:, :count]


def _with_jordan_chains(problem: Problem, inverse: Operator, null: Array, limit: float) -> ZeroModes:
    team, signs = problem.template.grid.everyone, problem.row_signs[:, None]
    lengths, rotation = team.broadcast_object(np.linalg.eigh(null.conj().T @ (signs * null)))
    null = null @ rotation
    right_sides = signs * null - null * lengths
    chained = inverse(right_sides)
    chained = chained - null @ (null.conj().T @ chained)
    # With s = nᴴΣn and m = nᴴΣK⁺Σn, H has an eigenvalue near s/m. Below √(limit/m) that is noise too.
    masses = (right_sides.conj() * chained).sum(axis=0).real
    return team.on_root(
        partial(ZeroModes.spanning, np.hstack([null, chained[:, lengths**2 <= 4 * limit * masses]]))
    )


def _refined(problem: Problem, norm: float, modes: ZeroModes) -> ZeroModes:
    """Noise in K leaves Z not quite invariant. Each correction multiplies its error by H⁻¹ and by Λ."""
    team, inverse, best, failures = problem.template.grid.everyone, None, (math.inf, modes), 0
    for _ in range(_MOST_STEPS):
        residual = modes.residual(problem)[0]
        size = float(team.max(np.linalg.norm(residual) / (norm * np.linalg.norm(modes.basis))))
        # Λ is nearly nilpotent, so only every second step need gain.
        best, failures = ((size, modes), 0) if size < 0.9 * best[0] else (best, failures + 1)
        if size <= 2 * problem.eps or failures > 2:
            break
        try:
            inverse = inverse or shifted_inverse(modes.moved_to(norm, problem), 0)
        except NotDefiniteError:
            raise _inseparable() from None
        modes = team.on_root(partial(ZeroModes.spanning, modes.basis - inverse(residual)))
    return best[1]


def find_zero_modes(problem: Problem, norm: float, limit: float) -> ZeroModes | None:
    """None if no eigenvalue of K is within ±`limit`. Raises `NotDefiniteError` if one is below. Collective.

    It takes about four factorizations of K.
    """
    if not is_definite(problem, -limit):
        raise instability_error(problem, norm, limit)
    if not (count := sum(counts_below(problem, limit))):
        return None
    if count > MOST_NULL_VECTORS:
        raise NotDefiniteError(
            f"ΣH has {count} eigenvalues within {limit * problem.scale:.1e} of zero, but at most "
            f"{MOST_NULL_VECTORS} are treated as zero modes"
        )
    inverse = shifted_inverse(problem, 2 * limit)
    modes = _with_jordan_chains(problem, inverse, _null_vectors(problem, inverse, count), limit)
    del inverse
    modes = _refined(problem, norm, modes)
    modes.require_zero(problem, norm, limit, problem.eps)
    message = (
        f"ΣH has {plural(count, 'eigenvalue')} within {limit * problem.scale:.1e} of zero, so "
        f"{modes.count} zero mode{'s are' if modes.count > 1 else ' is'} given the energy 0 and no strength"
    )
    problem.template.grid.everyone.on_root(partial(warn, message))
    return modes
