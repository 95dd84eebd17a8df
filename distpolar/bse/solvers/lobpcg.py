"""The lowest excitations by the locally optimal block preconditioned conjugate gradient method (LOBPCG).

With M = ΣH, the lowest pairs minimize tr ZᴴMZ under ZᴴΣZ = I. Each step minimizes over the span of Z, the
corrections W and the last step P. A pair that has converged is locked: it stays in Z, but has no column in W
or P, and so costs no product.

Z and MZ are in double precision. W and P are usually in single precision, since their errors shrink with the
steps. A running estimate of those errors says when MZ must be computed again.

D. Kressner, M. Miloloža Pandur and M. Shao, An indefinite variant of LOBPCG for definite matrix pencils,
Numerical Algorithms 66 (2014), 681–703, doi:10.1007/s11075-013-9754-3.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.attempts import fits_single_precision
from distpolar.bse.policy.route_choice import products_per_step
from distpolar.bse.policy.sizes import size_of, tracked_pairs
from distpolar.bse.solvers.preconditioner import Eigensolver, Preconditioner
from distpolar.bse.solvers.rayleigh_ritz import ritz_pairs
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, epsilon, single_of
from distpolar.kernels.blas import gemm
from distpolar.linalg.tall import column_panels, dots, inner, panel_spans, small_zeros, store_inner
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, scale

_EPS = epsilon(float)
# A pair is soft if its squared length exceeds this. It is then nearly parallel to its partner.
_SOFT_LENGTH = 10
# A pair whose residual fell by this factor gets no column in P, which would cost more than it gains.
_FAST_GAIN = 20
# Cancellation may let the errors of a column of P grow. Beyond this it is dropped.
_LARGEST_STEP_ERROR = 1e-5


class Goal(NamedTuple):
    """The residual ‖Mz − ωΣz‖ that is asked of a pair: at most `tolerance` · `norm` · ‖z‖."""

    tolerance: float
    norm: float

    def residuals(self, energies: Array, lengths: Array) -> Array:
        """Beside a core level, that says little of a low energy. So it must be small beside that too."""
        relative = min(30 * self.tolerance, 5e-4) * energies / lengths**2
        return lengths * np.maximum(np.minimum(self.tolerance * self.norm, relative), 8 * _EPS * self.norm)


class _Block(NamedTuple):
    """Vectors and their `images` under M. `errors` estimates those of the images, relative to M."""

    vectors: Array
    images: Array
    errors: Array

    def scaled(self, columns: Array | slice, factors: Array) -> "_Block":
        return _Block(*(part[..., columns] * factors[columns] for part in self))

    def plus(self, other: "_Block", factors: Array) -> "_Block":
        factors = factors.astype(self.vectors.real.dtype)
        errors = np.hypot(self.errors, other.errors * factors)
        return _Block(self.vectors + other.vectors * factors, self.images + other.images * factors, errors)

    @classmethod
    def joined(cls, *blocks: "_Block") -> "_Block":
        """In the precision of the first."""
        return cls(*(np.hstack(parts, dtype=parts[0].dtype) for parts in zip(*blocks, strict=True)))


def _projection_error(errors: Array | float, order: int) -> Array | float:
    """A bound on the errors of a projected matrix, relative to its diagonal."""
    return 8 * math.sqrt(order) * errors


class Lobpcg:
    """The search for the `count` lowest pairs of a pencil. The methods are collective.

    `vectors` and `energies` are the Ritz pairs. A few more than `count` are tracked: those guard pairs speed
    up the last ones. `lengths` and `residual_norms` are Euclidean. `products` counts the vectors that M has
    multiplied.
    """

    def __init__(self, pencil: Pencil, count: int, goal: Goal, eigensolver: Eigensolver) -> None:
        self._pencil, self._goal, self._eigensolver = pencil, goal, eigensolver
        self.count, self.products = count, 0
        size = size_of(pencil.n, count, pencil.dtype, uncoupled=not pencil.coupled)
        self.size, self._inner_steps = size, products_per_step(size, pencil.team.size)
        in_range = fits_single_precision(goal.norm)
        self._work = single_of(pencil.dtype) if in_range else pencil.dtype
        pencil.expect_single_precision(in_range)
        self._precondition = Preconditioner(pencil, tracked_pairs(count, pencil.n), self._work, eigensolver)
        vectors, images, errors = self._multiplied(self._precondition.starts.astype(self._work))
        self._z = _Block(vectors.astype(pencil.dtype), images.astype(pencil.dtype), errors)
        self._steps: _Block | None = None
        self._least_error = 10 * _EPS
        self._gains = np.full(len(errors), np.inf)
        self.energies = dots(pencil.team, self._z.vectors, self._z.images)
        self._measure()

    @property
    def vectors(self) -> Array:
        return self._z.vectors

    @property
    def _goals(self) -> Array:
        return self._goal.residuals(self.energies, self.lengths)

    @property
    def excess(self) -> Array:
        """Each residual as a multiple of its goal."""
        return self.residual_norms / self._goals

    @property
    def softest(self) -> float:
        """The least Rayleigh quotient of M, and so an upper bound on its lowest eigenvalue."""
        return float((self.energies / self.lengths**2).min())

    def _multiplied(self, vectors: Array, lengths: Array | float = 1) -> _Block:
        self.products += vectors.shape[1]
        errors = np.full(vectors.shape[1], epsilon(vectors.dtype)) * lengths
        return _Block(vectors, self._pencil.times(vectors), errors)

    def _measure(self) -> None:
        team = self._pencil.team
        self._residuals = self._z.images - self.vectors * (self._pencil.signs.T * self.energies[:, None]).T
        self.residual_norms, self.lengths = np.sqrt(
            [dots(team, x, x) for x in (self._residuals, self.vectors)]
        )

    def use_double(self) -> bool:
        """Go on in double precision. Returns whether that is a change."""
        if self._work == self._pencil.dtype:
            return False
        self._work, self._steps = self._pencil.dtype, None
        self._pencil.expect_single_precision(False)
        self.refresh()
        return True

    def refresh(self) -> None:
        """Compute MZ again, and make Z orthonormal, both in double precision."""
        self._z = self._multiplied(self.vectors, self.lengths)
        self._measure()
        self._minimize(_Block(*(part[..., :0] for part in self._z)))

    def _damping(self, block: _Block) -> Array:
        """Where the basis is dependent, its projection is all rounding. Added to M, this keeps it unused."""
        errors = np.hypot(block.errors, self._least_error + (self._z.errors / self.lengths).max())
        sizes = dots(self._pencil.team, block.vectors, block.images) + self.energies[-1]
        return _projection_error(errors, len(self.energies) + len(errors)) * sizes

    def _projected(self, block: _Block, damping: Array) -> tuple[DistMatrix, DistMatrix]:
        """The lower triangles of SᴴMS and SᴴΣS for S = [Z, block], in the precision of the block."""
        pencil, z, tracked = self._pencil, self.vectors, len(self.energies)
        basis = np.hstack([z, block.vectors], dtype=block.vectors.dtype)
        m, sigma = (small_zeros(pencil.grid, basis.shape[1], z.dtype) for _ in range(2))
        signed = pencil.signs * basis
        store_inner(sigma[:tracked, :tracked], z, pencil.signs * z, lower=True)
        store_inner(sigma[tracked:, :tracked], block.vectors, signed[:, :tracked])
        store_inner(sigma[tracked:, tracked:], block.vectors, signed[:, tracked:], lower=True)
        # As MZ = R + ΣZΩ, the errors in the column of a pair are relative to its own residual.
        store_inner(m, basis, np.hstack([self._residuals, block.images], dtype=basis.dtype), lower=True)
        combine(m[:, :tracked], 1, scale(sigma[:, :tracked].copy(), columns=self.energies), 1)
        add_to_diagonal(m[tracked:, tracked:], damping)
        return m, sigma

    def _ritz_pairs(self, block: _Block, damping: Array) -> tuple[Array, DistMatrix]:
        highest, tracked = float(self.energies[-1]), len(self.energies)
        # A shift keeps a tiny energy from spoiling the others. It fails if its partner is in the basis.
        if 100 * self.energies[0] < highest and self.lengths.max() ** 2 < _SOFT_LENGTH:
            with suppress(NotDefiniteError):
                return ritz_pairs(*self._projected(block, damping), tracked, highest, self._eigensolver)
        return ritz_pairs(*self._projected(block, damping), tracked, 0, self._eigensolver)

    def _minimize(self, block: _Block) -> _Block:
        """The Rayleigh–Ritz step on Z and a block of unit vectors. Returns the block's part of the new Z."""
        damping = self._damping(block)
        energies, coefficients = self._ritz_pairs(block, damping)
        tracked, z = len(self.energies), _Block(*map(np.empty_like, self._z))
        steps = _Block(*(np.empty_like(new, part.dtype) for new, part in zip(z, block, strict=True)))
        for span, panel in column_panels(coefficients):
            own, others = panel[:tracked], panel[tracked:].astype(block.vectors.dtype)
            if self._pencil.team.any((damping @ abs(others) ** 2).max() > energies[-1] / 100):
                raise NotDefiniteError("a Ritz pair consists of rounding errors")
            for old, part, new, step in zip(self._z[:2], block[:2], z[:2], steps[:2], strict=True):
                gemm(1, part, others, 0, step[:, span])
                new[:, span] = step[:, span]
                gemm(1, old, own, 1, new[:, span])
            steps.errors[span] = np.linalg.norm(block.errors[:, None] * abs(others), axis=0)
            inherited = np.linalg.norm(self._z.errors[:, None] * abs(own), axis=0)
            z.errors[span] = np.hypot(inherited, steps.errors[span])
        self.energies, self._z = energies, z._replace(errors=self._pencil.team.max(z.errors))
        self._measure()
        return steps._replace(errors=self._pencil.team.max(steps.errors))

    def _unit_factors(self, x: Array) -> Array:
        """What scales each column to unit length. It is 0 for a column that is too short for that."""
        squares = dots(self._pencil.team, x, x)
        usable = squares > np.finfo(x.dtype).tiny / epsilon(x.dtype)
        return (usable / np.sqrt(np.where(usable, squares, 1))).astype(x.real.dtype)

    def _new_block(self, directions: Array) -> _Block:
        """The directions, made Σ-orthogonal to Z. Its soft pairs would swamp them, and are left in."""
        pencil, soft = self._pencil, self.lengths**2 >= _SOFT_LENGTH
        z = (self.vectors[:, ~soft] if soft.any() else self.vectors).astype(directions.dtype, copy=False)
        for span in panel_spans(directions.shape[1]):
            gemm(-1, z, inner(pencil.team, z, pencil.signs * directions[:, span]), 1, directions[:, span])
        return self._multiplied(directions * self._unit_factors(directions))

    def _with_partners(self, block: _Block) -> _Block:
        """An error along the partner of a soft pair has almost no residual, so W would not find it."""
        if not (soft := self.lengths**2 >= _SOFT_LENGTH).any():
            return block
        partners = self._pencil.partners(self.vectors[:, soft] / self.lengths[soft])
        return _Block.joined(block, self._multiplied(partners.astype(block.vectors.dtype)))

    def _corrections(self, pairs: Array) -> _Block:
        """W, from a few steps of conjugate gradients on (M − ωΣ) w = r for each of these pairs."""
        team, signs, real = self._pencil.team, self._pencil.signs, np.finfo(self._work).dtype
        energies, highest = self.energies[pairs], self.energies[-1]
        floors = np.maximum(
            highest - energies, max(np.ptp(self.energies) / len(self.energies), 1e-6 * highest)
        )
        residuals = (self._residuals[:, pairs] * (highest / self.residual_norms[pairs])).astype(self._work)
        direction = self._new_block(self._precondition(residuals, energies, floors))
        # This keeps a pair's first direction even where M − ωΣ is not positive along it.
        total = direction.scaled(slice(None), np.full(len(pairs), 1e-8, real))
        for remaining in reversed(range(self._inner_steps)):
            image = direction.images - signs * direction.vectors * energies.astype(real)
            curvatures = dots(team, direction.vectors, image)
            inverses = (curvatures > 0) / np.where(curvatures > 0, curvatures, 1)
            sizes = dots(team, direction.vectors, residuals) * inverses
            total = total.plus(direction, sizes)
            if remaining:
                residuals -= image * sizes.astype(real)
                new = self._new_block(self._precondition(residuals, energies, floors))
                direction = new.plus(direction, -dots(team, new.vectors, image) * inverses)
        return total.scaled(slice(None), self._unit_factors(total.vectors))

    def search_along(self, directions: Array) -> None:
        """A step along the given vectors, such as earlier results, in double precision."""
        self.refresh()
        self._minimize(self._with_partners(self._new_block(directions * self._unit_factors(directions))))
        self._steps = None

    def _step(self) -> None:
        unlocked = np.flatnonzero(self.excess > 1)
        block = self._with_partners(self._corrections(unlocked))
        if self._steps is not None:
            factors = self._unit_factors(self._steps.vectors)
            errors = (self._steps.errors * factors)[unlocked]
            sound = (errors > 0) & (errors < _LARGEST_STEP_ERROR)
            slow = self._gains[unlocked] < _FAST_GAIN
            block = _Block.joined(block, self._steps.scaled(unlocked[sound & slow], factors))
        self._steps, before = None, self.residual_norms
        self._steps = self._minimize(block)
        self._gains = before / np.maximum(self.residual_norms, np.finfo(float).tiny)

    def _single_suffices(self) -> bool:
        """Its errors must hide neither a soft mode nor the gap between the wanted pairs and the others."""
        noise = 30 * _projection_error(epsilon(np.float32), 3 * len(self.energies)) * self.energies[-1]
        return min(self.softest, self.energies[-1] - self.energies[self.count - 1]) > noise

    @property
    def has_drifted(self) -> bool:
        """Whether the errors of MZ hide the residuals, and either exceed the goal or slow the steps down."""
        wanted = slice(self.count)
        errors, residuals = self._z.errors[wanted], self.residual_norms[wanted]
        drift, worst = errors * self._goal.norm, residuals.argmax()
        if (errors < 4 * _EPS * self.lengths[wanted]).all():
            return False
        hidden = residuals[worst] < 30 * drift.max() or (residuals <= self._goals[wanted]).all()
        return bool(hidden and ((drift > self._goals[wanted]).any() or self._gains[worst] < 1.2))

    def step(self) -> None:
        """Raises `NotDefiniteError` if M is not positive definite on the search space."""
        if not self._single_suffices():
            self.use_double()
        while True:
            try:
                self._step()
                break
            except NotDefiniteError:
                # Rounding may be the cause. Try double precision, and then new products with more damping.
                if self._least_error > 1000 * _EPS:
                    raise
                if not self.use_double():
                    self._least_error *= 20
                    self.refresh()
        if self.has_drifted:
            self.refresh()
