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

from distpolar.bse.problems import state_count
from distpolar.bse.stability import counts_below, instability_error, is_definite, shifted_inverse
from distpolar.errors import NotDefiniteError, VerificationError, warn
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.problem import Problem
from distpolar.iteration.verification.residuals import Errors, residual_tolerance
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.probes import Operator, matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import copy_into
from distpolar.matrix.signature import signature
from distpolar.matrix.symmetry import pseudosymmetrize, symmetrize
from distpolar.wording import option, plural

# Every rank holds the null vectors whole.
MOST_NULL_VECTORS = 128
# An eigensolver gets the zero modes moved to this many times ‖H‖₂, which is above all other energies.
MOVED_ENERGY = 2
# The default tolerance is this fraction of a typical transition energy, which is above the noise of an SCF.
_SCF_NOISE = 1e-6
# Rounding errors move an eigenvalue of K by up to this many times ε ‖K‖₂.
_ROUNDINGS = 16
# Rounding the entries moves it only in proportion to the rows on which its vector lives. For a row, this many
# times the diagonal entry then stands for ‖K‖₂.
_NORM_PER_DIAGONAL = 4

# The limit on the steps of the subspace iteration, and on those of the refinement.
_MOST_STEPS = 40
# The subspace iteration converges faster with a few more vectors than are wanted.
_EXTRA_VECTORS = 8
# It ends at the first step that does not shrink its residual by this factor.
_SUBSPACE_GAIN = 0.7
# A step of the refinement has stalled unless it shrinks the best residual by this factor.
_REFINEMENT_GAIN = 0.9
# Λ is nearly nilpotent, so only every second step need gain. This many may stall in a row.
_MOST_STALLS = 2

# A null vector starts a Jordan chain if this many times the noise on it could have split the chain.
_MARGIN_OF_CHAIN = 2
# Noise of the size δ in K gives it eigenvalues of the size δ. It splits a Jordan block of H into eigenvalues
# of the size √(δ ‖K‖₂). The check of the modes allows these multiples of the two: of the first for δ at the
# tolerance, and of the second for the δ that is there.
_MARGIN_OF_K = 2
_MARGIN_OF_H = 8


def _rounding_in_double(norm: float) -> float:
    """The size below which double precision cannot tell an eigenvalue of K from zero."""
    return _ROUNDINGS * epsilon(float) * norm


class ZeroTolerance(NamedTuple):
    """The thresholds that decide which eigenvalues of the scaled K count as zero.

    Each is a diagonal matrix, with an entry for each row of A, or of an unpaired K. If K − `clear_of_zero` is
    definite, none does. Otherwise those do that lie within ±`limits`. The entries differ only in single
    precision, where the rounding of a core level says nothing of the other rows.
    """

    limits: Array
    clear_of_zero: Array

    @classmethod
    def of(cls, problem: Problem, norm: float, given: float | None) -> "ZeroTolerance":
        """The thresholds for the tolerance `given` in the input's unit, or the default ones for None.

        By default, a K that is definite beyond rounding is solved as it is. A tolerance of 0 allows no modes.
        Collective.
        """
        moduli = np.abs(diagonal(problem.template)).astype(float)
        if given == 0:
            return cls(limits=np.zeros_like(moduli), clear_of_zero=np.zeros_like(moduli))
        row_norms = np.minimum(_NORM_PER_DIAGONAL * moduli, norm)
        rounding = np.maximum(_ROUNDINGS * problem.eps * row_norms, _rounding_in_double(norm))
        if given is None:
            noise = _SCF_NOISE * typical_energy(problem)
            return cls(limits=np.maximum(noise, rounding), clear_of_zero=rounding)
        limits = np.maximum(given / problem.scale, rounding)
        return cls(limits=limits, clear_of_zero=limits)


def zero_level_of_products(pencil: Pencil, norm: float, given: float | None) -> float:
    """The size up to which an eigenvalue of K counts as zero, if K is known only by its products."""
    if given is None:
        given = _SCF_NOISE * float(np.median(pencil.whole_diagonal))
    return max(given, _ROUNDINGS * pencil.eps * norm)


def _on_all_rows(limits: Array, order: int) -> Array:
    """The limits as a column, with an entry for each row of a K of this order."""
    return np.tile(limits, order // len(limits))[:, None]


def _described(limits: Array, problem: Problem) -> str:
    """The median limit in the input's unit, for a message."""
    return f"{np.median(limits) * problem.scale:.1e}"


def typical_energy(problem: Problem) -> float:
    """The median modulus of the diagonal entries of the scaled A. Collective."""
    return float(np.median(np.abs(diagonal(problem.template))))


def _times_sigma(problem: Problem, vectors: Array) -> Array:
    return problem.row_signs[:, None] * vectors


def _times_k(problem: Problem, vectors: Array) -> Array:
    return _times_sigma(problem, matvec(problem.a, vectors, double=True))


def _add_product(block: DistMatrix, left: Array, right: Array) -> None:
    """block += left rightᵀ, for thin factors that every rank holds."""
    for strip, rows, columns in block.strips():
        strip += left[rows[:, 0]] @ right[columns[0]].T


def _prepended(columns: Array, block: DistMatrix, count: int) -> DistMatrix:
    """The first `count` columns of [columns, block], where every rank holds `columns`."""
    leading = min(count, columns.shape[1])
    joined = block.new(len(columns), count)
    head = DistMatrix.from_numpy(columns[:, :leading].astype(joined.dtype), joined.grid, joined.block_size)
    copy_into(joined[:, :leading], head)
    copy_into(joined[:, leading:], block[:, : count - leading])
    return joined


@dataclass(frozen=True)
class ZeroModes:
    """The zero modes, as the columns of [x; y] with xᴴx − yᴴy = I. Every rank holds them.

    Those of an unpaired H have no partners. In their place, `antiresonant` has the columns z of the
    subspace with zᴴΣz = −I. They need not be equally many.
    """

    x: Array
    y: Array
    antiresonant: Array | None = None

    @classmethod
    def spanning(cls, vectors: Array, problem: Problem) -> "ZeroModes":
        """The shortest modes whose `basis` spans the same space as `vectors`."""
        # For an orthonormal basis Q, let QᴴΣQ = U D Uᴴ. With partners, half of D must be positive.
        basis = np.linalg.qr(vectors)[0]
        values, rotation = np.linalg.eigh(basis.conj().T @ _times_sigma(problem, basis))
        negative = int((values < 0).sum())
        is_paired = isinstance(problem.a, Paired)
        if not values.all() or (is_paired and 2 * negative != len(values)):
            raise inseparable_error()

        # Z = Q U |D|^(−1/2)
        normalized = basis @ rotation / np.sqrt(np.abs(values))
        x, y = np.split(normalized[:, negative:], [state_count(problem)])
        return cls(x, y, None if is_paired else normalized[:, :negative])

    @property
    def count(self) -> int:
        return self.x.shape[1]

    @property
    def antiresonant_count(self) -> int:
        return self.count if self.antiresonant is None else self.antiresonant.shape[1]

    @property
    def basis(self) -> Array:
        """Z, the modes and then their partners, with ZᴴΣZ = diag(I, −I)."""
        if self.antiresonant is None:
            return np.block([[self.x, self.y.conj()], [self.y, self.x.conj()]])
        return np.hstack([np.vstack([self.x, self.y]), self.antiresonant])

    @property
    def _column_signs(self) -> Array:
        """The diagonal of ZᴴΣZ."""
        return signature(self.count, self.antiresonant_count)

    @property
    def _row_signs(self) -> Array:
        """The diagonal of Σ."""
        return signature(len(self.x), len(self.y))

    def residual(self, problem: Problem) -> tuple[Array, Array]:
        """The residual KZ − ΣZΛ, and Λ = diag(I, −I) ZᴴKZ, which is the restriction of H to Z. Collective."""
        z = self.basis
        image = _times_k(problem, z)
        restriction = self._column_signs[:, None] * (z.conj().T @ image)
        return image - _times_sigma(problem, z @ restriction), restriction

    def _defect(self) -> float:
        """‖ZᴴΣZ − diag(I, −I)‖_F."""
        z = self.basis
        gram = z.conj().T @ (self._row_signs[:, None] * z)
        return float(np.linalg.norm(gram - np.diag(self._column_signs)))

    def _are_zero(self, restriction: Array, norm: float, limits: Array, eps: float) -> bool:
        """Whether K has a null vector in Z for each mode, and all eigenvalues of H on Z are zero."""
        # With Z = QR, the Ritz values of K are the eigenvalues of QᴴKQ = R⁻ᴴ diag(I, −I) Λ R⁻¹.
        q, r = np.linalg.qr(self.basis)
        r_inverse = np.linalg.inv(r)
        projected = r_inverse.conj().T @ (self._column_signs[:, None] * restriction) @ r_inverse
        allowance = _MARGIN_OF_K * q.conj().T @ (_on_all_rows(limits, len(q)) * q)
        is_stable = np.linalg.eigvalsh(projected + allowance)[0] >= 0
        nullity = int((np.linalg.eigvalsh(projected - allowance) <= 0).sum())
        if not is_stable or nullity < max(self.count, self.antiresonant_count):
            return False

        noise = np.abs(np.linalg.eigvalsh(projected)[:nullity]).max() + _rounding_in_double(norm)
        from_noise = _MARGIN_OF_H * math.sqrt(noise * norm)
        from_stored_vectors = _ROUNDINGS * eps * norm * np.linalg.norm(r, 2) ** 2
        energies = np.linalg.eigvals(restriction)
        return bool(np.abs(energies).max() <= from_noise + from_stored_vectors)

    def require_zero(self, problem: Problem, norm: float, limits: Array, eps: float) -> Errors:
        """Check the modes, and return their relative residual and loss of orthogonality. Collective.

        Raises `VerificationError` unless Z is invariant, and K has a null vector in it for each mode.
        """
        team = problem.template.grid.everyone
        z = self.basis
        residual, restriction = self.residual(problem)
        relative_residual = np.linalg.norm(residual) / (norm * np.linalg.norm(z))
        defect = self._defect()
        errors = Errors(*team.max([relative_residual, defect]).tolist())

        order = len(z)
        tolerance = residual_tolerance(eps, order, float(np.linalg.norm(z, 2)) ** 2)
        if errors.residual > tolerance or errors.orthogonality > tolerance * order**0.5:
            raise inseparable_error()
        if team.any(not self._are_zero(restriction, norm, limits, eps)):
            raise VerificationError(
                "the result failed verification: its zero modes are not zero within "
                f"{_described(limits, problem)}, or include an excitation; {option('zero_tolerance')} sets "
                "that limit"
            )
        return errors

    def errors_within(self, every: "ZeroModes") -> Errors:
        """How far these modes are from the span of `every`, relatively, and from ZᴴΣZ = diag(I, −I)."""
        z = self.basis
        span = np.linalg.qr(every.basis)[0]
        outside = z - span @ (span.conj().T @ z)
        distance = np.linalg.norm(outside) / (np.linalg.norm(z) or 1)
        return Errors(float(distance), self._defect())

    def moved_to(self, energy: float, problem: Problem) -> Problem:
        """The problem with K + energy (ΣZ)(ΣZ)ᴴ, in which these modes have at least this energy."""
        if not isinstance(problem.a, Paired):
            # H += energy Z (ΣZ)ᴴ
            h = problem.a.copy()
            z = self.basis.astype(h.dtype)
            _add_product(h, energy * z, _times_sigma(problem, z).conj().astype(h.dtype))
            pseudosymmetrize(h, problem.row_signs)
            return replace(problem, a=h)

        a = problem.a.first.copy()
        b = problem.a.second.copy()
        left = energy * np.hstack([self.x, self.y.conj()]).astype(a.dtype)

        # A += energy [x, conj y] [conj x, y]ᵀ
        _add_product(a, left, np.hstack([self.x.conj(), self.y]))
        symmetrize(a, conjugated=True)

        # B −= energy [x, conj y] [conj y, x]ᵀ
        _add_product(b, left, -np.hstack([self.y.conj(), self.x]))
        symmetrize(b, conjugated=False)
        return replace(problem, a=Paired(a, b))

    def darkened(self, dipoles: Array) -> Array:
        """Dipoles that give the other excitations the same strengths, and these modes none."""
        if self.antiresonant is not None:
            # With the moments t = wᴴv of w = [d; conj d], w ← w − ΣZ diag(I, −I) Zᴴw.
            z = self.basis
            w = np.vstack([dipoles.T[: len(self.x)], dipoles.T[len(self.x) :].conj()])
            w = w - self._row_signs[:, None] * (z * self._column_signs) @ (z.conj().T @ w)
            return np.vstack([w[: len(self.x)], w[len(self.x) :].conj()]).T

        # d ← d − conj(t) xᵀ + t yᴴ, where t = conj(d) x + d y are the transition moments of the modes.
        conjugate_moments = dipoles @ self.x.conj() + dipoles.conj() @ self.y.conj()
        moments = conjugate_moments.conj()
        return dipoles - conjugate_moments @ self.x.T + moments @ self.y.conj().T

    def before(self, others: Vectors, count: int) -> Vectors:
        """Put these modes before the `others`, and return the first `count` columns. Collective."""
        top = _prepended(self.x, others.top, count)
        bottom = _prepended(self.y, others.bottom, count)
        return Vectors(top, bottom)


def inseparable_error() -> VerificationError:
    """The error for zero modes that cannot be moved without the excitations beside them."""
    return VerificationError(
        "the zero modes could not be separated from the lowest excitations, which lie too close to them; "
        f"try another {option('zero_tolerance')}"
    )


def _null_vectors(problem: Problem, inverse: Operator, limits: Array, count: int) -> Array:
    """An orthonormal basis of the `count` null vectors, by subspace iteration with a shifted K's `inverse`.

    They come from the lowest eigenvectors of D⁻¹KD⁻¹, where D² is proportional to the limits.
    """
    team = problem.template.grid.everyone
    order = len(problem.row_signs)
    width = min(order, count + _EXTRA_VECTORS)
    d = np.sqrt(_on_all_rows(limits, order) / limits.max())
    vectors = random_vectors(order, width, double_of(problem.template.dtype), seed=10)
    previous_residual = math.inf
    for _ in range(_MOST_STEPS):
        basis = team.broadcast_object(np.linalg.qr(d * inverse(d * vectors))[0])

        # The Ritz pairs on that basis.
        image = _times_k(problem, basis / d) / d
        values, rotation = team.broadcast_object(np.linalg.eigh(basis.conj().T @ image))
        vectors = basis @ rotation

        residuals = image @ rotation - vectors * values
        residual = float(team.max(np.linalg.norm(residuals[:, :count])))
        if not residual < _SUBSPACE_GAIN * previous_residual:
            break
        previous_residual = residual
    return team.broadcast_object(np.linalg.qr(vectors[:, :count] / d)[0])


def _with_jordan_chains(problem: Problem, inverse: Operator, null: Array, norm: float) -> ZeroModes:
    """The modes that the orthonormal `null` vectors span, with the second vectors of their Jordan chains."""
    team = problem.template.grid.everyone

    # Rotate the null vectors n until they are Σ-orthogonal, with the signed lengths s = nᴴΣn.
    lengths, rotation = team.broadcast_object(np.linalg.eigh(null.conj().T @ _times_sigma(problem, null)))
    null = null @ rotation

    # K⁺Σn, where the null space is projected out before and after the solve.
    right_sides = _times_sigma(problem, null) - null * lengths
    second_vectors = inverse(right_sides)
    second_vectors = second_vectors - null @ (null.conj().T @ second_vectors)

    # With the mass m = nᴴΣK⁺Σn and the noise δ that K has on n, H has the eigenvalues ω of mω² + sω = δ.
    # If s² ≤ 4|δ|m, the two make a chain that the noise has split. Otherwise one is a true excitation at s/m.
    masses = (right_sides.conj() * second_vectors).sum(axis=0).real
    noise = np.linalg.norm(null.conj().T @ _times_k(problem, null), axis=0) + _rounding_in_double(norm)
    starts_chain = lengths**2 <= 4 * _MARGIN_OF_CHAIN * noise * masses
    vectors = np.hstack([null, second_vectors[:, starts_chain]])
    return team.on_root(partial(ZeroModes.spanning, vectors, problem))


def _inverse_with_modes_moved(problem: Problem, norm: float, modes: ZeroModes) -> Operator:
    """The inverse of the K in which the modes are moved to the top of the spectrum."""
    try:
        return shifted_inverse(modes.moved_to(norm, problem), 0)
    except NotDefiniteError:
        raise inseparable_error() from None


def _refined(problem: Problem, norm: float, modes: ZeroModes) -> ZeroModes:
    """Correct the modes until their residual stops shrinking, and return the best ones.

    Noise in K leaves Z not quite invariant. Each correction multiplies its error by H⁻¹ and by Λ.
    """
    team = problem.template.grid.everyone
    inverse = None
    best_modes = modes
    best_error = math.inf
    stalls = 0
    for _ in range(_MOST_STEPS):
        residual, _restriction = modes.residual(problem)
        error = float(team.max(np.linalg.norm(residual) / (norm * np.linalg.norm(modes.basis))))
        if error < _REFINEMENT_GAIN * best_error:
            best_modes = modes
            best_error = error
            stalls = 0
        else:
            stalls += 1
        if error <= 2 * problem.eps or stalls > _MOST_STALLS:
            break

        # Z ← Z − K⁻¹ (KZ − ΣZΛ), where the inverse is that of K with the modes moved.
        if inverse is None:
            inverse = _inverse_with_modes_moved(problem, norm, modes)
        corrected = modes.basis - inverse(residual)
        modes = team.on_root(partial(ZeroModes.spanning, corrected, problem))
    return best_modes


def _warn_of(modes: ZeroModes, nullity: int, problem: Problem, limits: Array) -> None:
    verb = "is" if modes.count == 1 else "are"
    message = (
        f"ΣH has {plural(nullity, 'eigenvalue')} within {_described(limits, problem)} of zero, so "
        f"{plural(modes.count, 'zero mode')} {verb} given the energy 0 and no strength"
    )
    if modes.antiresonant is not None and modes.antiresonant_count:
        message += f". The antiresonant states have {modes.antiresonant_count}, and those are left out"
    problem.template.grid.everyone.on_root(partial(warn, message))


def find_zero_modes(problem: Problem, norm: float, limits: Array) -> ZeroModes | None:
    """Find and check the zero modes. Returns None if no eigenvalue of K is within ±`limits`. Collective.

    Raises `NotDefiniteError` if one is below −`limits`. It takes about four factorizations of K.
    """
    if not is_definite(problem, -limits):
        raise instability_error(problem, norm, limits)
    if not limits.any():
        return None
    nullity = sum(counts_below(problem, limits))
    if nullity == 0:
        return None
    if nullity > MOST_NULL_VECTORS:
        raise NotDefiniteError(
            f"ΣH has {nullity} eigenvalues within {_described(limits, problem)} of zero, but at most "
            f"{MOST_NULL_VECTORS} are treated as zero modes"
        )

    # The shifted K exceeds the limits.
    inverse = shifted_inverse(problem, 2 * limits)
    null = _null_vectors(problem, inverse, limits, nullity)
    modes = _with_jordan_chains(problem, inverse, null, norm)
    # The refinement needs the memory for factors of its own.
    del inverse, null

    modes = _refined(problem, norm, modes)
    modes.require_zero(problem, norm, limits, problem.eps)
    _warn_of(modes, nullity, problem, limits)
    return modes
