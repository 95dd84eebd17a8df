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
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from distpolar.bse.policy.attempts import fits_single_precision
from distpolar.bse.policy.route_choice import products_per_step
from distpolar.bse.policy.sizes import size_of
from distpolar.bse.solvers.block import Block, unit_factors
from distpolar.bse.solvers.corrections import corrections
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.preconditioner import Eigensolver, Preconditioner
from distpolar.bse.solvers.rayleigh_ritz import RitzPairs, ritz_pairs
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, epsilon, single_of
from distpolar.kernels.blas import gemm
from distpolar.linalg.tall import Inner, dots, inner, joint_dots, panel_spans, small_zeros, store_inners
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, scale

_EPS = epsilon(float)

# A pair is soft if its squared length exceeds this. It is then nearly parallel to its partner.
_SOFT_LENGTH = 10
# The projected problem is shifted if its energies span more than this ratio.
_WIDE_RATIO = 100
# A Ritz pair is all rounding if the damping makes up more than this share of the highest energy.
_LARGEST_DAMPED_SHARE = 0.01
# The damping takes the errors of MZ to be at least this. After each breakdown in double precision that is
# raised by a factor. Once they are above the last value, a step that fails twice is a real breakdown.
_FIRST_LEAST_ERROR = 10 * _EPS
_LEAST_ERROR_GROWTH = 20
_LAST_LEAST_ERROR = 1000 * _EPS

# The block lies within one degenerate level if its gap is below this fraction of the highest energy. The
# damping and the preconditioner's eigenvalues are then at least those other fractions of it.
_DEGENERATE_GAP = 1e-10
_LEVEL_DAMPING = 1e-5
_LEVEL_FLOOR = 1e-2

# The preconditioner's eigenvalues are raised to at least this fraction of the highest energy.
_LEAST_FLOOR = 1e-6
# A pair whose residual fell by this factor gets no column in P, which would cost more than it gains.
_FAST_GAIN = 20
# A residual has stalled if a step lowers it by less than this factor.
_STALLED_GAIN = 1.2
# Cancellation may let the errors of a column of P grow. Beyond this it is dropped.
_LARGEST_STEP_ERROR = 1e-5

# An error hides a quantity that is not this many times larger.
_HIDDEN_RATIO = 30
# MZ cannot be made more accurate if its errors are below those of this many products.
_FRESH_ROUNDINGS = 4


def _projection_error(errors: Array | float, order: int) -> Array | float:
    """Bound the errors of a projected matrix, relative to its diagonal, from the errors of its images."""
    return 8 * math.sqrt(order) * errors


def _combined_errors(errors: Array, coefficients: Array) -> Array:
    """Return the error of each linear combination of some images, whose errors are independent."""
    return np.linalg.norm(errors[:, None] * abs(coefficients), axis=0)


class Lobpcg:
    """The search for the `count` lowest pairs of a pencil. The methods are collective.

    `vectors` and `energies` are the Ritz pairs. A few more than `count` are tracked: those guard pairs speed
    up the last ones. `lengths` and `residual_norms` are Euclidean. `products` counts the vectors that M has
    multiplied. The `preconditioner` serves the certificate too.
    """

    def __init__(self, pencil: Pencil, count: int, goal: Goal, eigensolver: Eigensolver) -> None:
        self._pencil = pencil
        self._team = pencil.team
        self.goal = goal
        self._eigensolver = eigensolver
        self.count = count
        self.products = 0
        self.size = size_of(
            pencil.n,
            count,
            pencil.dtype,
            uncoupled=pencil.order == pencil.n,
            antiresonant=pencil.order - pencil.n if pencil.is_unpaired else None,
            frugal=not pencil.is_stored,
        )
        # Further products in a step, and steps in single precision, save time only where products are cheap.
        self._products_per_step = products_per_step(self.size, pencil.team.size) if pencil.is_stored else 1

        # W and P have this type.
        in_single = pencil.is_stored and fits_single_precision(goal.norm)
        self._step_dtype = single_of(pencil.dtype) if in_single else pencil.dtype
        pencil.expect_single_precision(in_single)
        self.preconditioner = Preconditioner(pencil, self.size.tracked, self._step_dtype, eigensolver)

        starts = self._multiplied(self.preconditioner.starts.astype(self._step_dtype))
        self._z = Block(
            starts.vectors.astype(pencil.dtype), starts.images.astype(pencil.dtype), starts.errors
        )
        self._p: Block | None = None
        self._least_error = _FIRST_LEAST_ERROR
        # The factor by which the last step has lowered each residual.
        self._gains = np.full(self.size.tracked, np.inf)
        self.energies = dots(self._team, self._z.vectors, self._z.images)
        self._measure()
        if not pencil.is_stored:
            # Its starts are no Ritz vectors yet.
            self._minimize(self._z.columns(slice(0)), quotients=np.zeros(0))

    @property
    def vectors(self) -> Array:
        return self._z.vectors

    @property
    def _goals(self) -> Array:
        return self.goal.residuals(self.energies, self.lengths)

    @property
    def _is_soft(self) -> Array:
        return self.lengths**2 >= _SOFT_LENGTH

    @property
    def excess(self) -> Array:
        """Each residual as a multiple of its goal."""
        return self.residual_norms / self._goals

    @property
    def softest(self) -> float:
        """The least Rayleigh quotient of M, and so an upper bound on its lowest eigenvalue."""
        return float((self.energies / self.lengths**2).min())

    @property
    def gap(self) -> float:
        """The distance from the last wanted energy to the last tracked one. The convergence depends on it."""
        return float(self.energies[-1] - self.energies[self.count - 1])

    @property
    def _is_within_degenerate_level(self) -> bool:
        """Whether the last wanted pair and all guard pairs have the same energy, as far as rounding tells."""
        has_guards = self.count < len(self.energies)
        return has_guards and self.gap < _DEGENERATE_GAP * self.energies[-1]

    def _multiplied(self, vectors: Array, lengths: Array | float = 1) -> Block:
        """Multiply vectors of these lengths by M."""
        self.products += vectors.shape[1]
        errors = np.full(vectors.shape[1], max(epsilon(vectors.dtype), self._pencil.eps)) * lengths
        return Block(vectors, self._pencil.times(vectors), errors)

    def _measure(self) -> None:
        """Compute the residuals R = MZ − ΣZΩ, their norms, and the lengths of Z."""
        # In place, since an array as tall as Z takes longer to allocate than to fill.
        self._residuals = self.vectors * -self.energies
        self._residuals *= self._pencil.signs
        self._residuals += self._z.images
        squares = joint_dots(self._team, (self._residuals, self._residuals), (self.vectors, self.vectors))
        self.residual_norms, self.lengths = np.sqrt(squares)

    def use_double(self) -> bool:
        """Go on in double precision. Returns whether that is a change."""
        if self._step_dtype == self._pencil.dtype:
            return False
        self._step_dtype = self._pencil.dtype
        self._p = None
        self._pencil.expect_single_precision(False)
        self.refresh()
        return True

    def refresh(self) -> None:
        """Compute MZ again, and make Z orthonormal, both in double precision."""
        self._z = self._multiplied(self.vectors, self.lengths)
        self._measure()
        no_directions = self._z.columns(slice(0))
        self._minimize(no_directions, quotients=np.zeros(0))

    def _damping(self, block: Block, quotients: Array) -> Array:
        """Return what is added to the diagonal of the projected M, for each column of the block.

        Where the basis is dependent, its projection is all rounding. The damping is above that rounding, so
        it keeps those directions unused.

        Within a degenerate level, the block also holds other states of that level. Rounding would turn Z
        towards those, and so bring in their errors, which are too small to show in the energy. A larger
        damping keeps Z to the basis of the level that it has.
        """
        error_of_z = self._least_error + (self._z.errors / self.lengths).max()
        errors = np.hypot(block.errors, error_of_z)
        diagonal = quotients + self.energies[-1]
        order = len(self.energies) + len(errors)
        damping = _projection_error(errors, order) * diagonal
        if self._is_within_degenerate_level:
            return np.maximum(damping, _LEVEL_DAMPING * self.energies[-1])
        return damping

    def _projected(self, block: Block, damping: Array) -> tuple[DistMatrix, DistMatrix]:
        """Return the lower triangles of SᴴMS and SᴴΣS for S = [Z, block], in the precision of the block."""
        pencil = self._pencil
        z = self.vectors
        of_z = slice(len(self.energies))
        of_block = slice(len(self.energies), None)
        order = len(self.energies) + len(block.errors)
        m = small_zeros(pencil.grid, order, z.dtype)
        sigma = small_zeros(pencil.grid, order, z.dtype)

        signed_z = pencil.signs * z
        store_inners(self._team, Inner(sigma[of_z, of_z], z, signed_z, lower=True))
        w = block.vectors
        z = z.astype(w.dtype, copy=False)
        signed_z = signed_z.astype(w.dtype, copy=False)
        residuals = self._residuals.astype(w.dtype, copy=False)
        store_inners(
            self._team,
            Inner(sigma[of_block, of_z], w, signed_z),
            Inner(sigma[of_block, of_block], w, pencil.signs * w, lower=True),
            Inner(m[of_z, of_z], z, residuals, lower=True),
            Inner(m[of_block, of_z], w, residuals),
            Inner(m[of_block, of_block], w, block.images, lower=True),
        )

        # SᴴMZ = SᴴR + (SᴴΣZ) Ω. So the errors in the column of a pair are relative to its own residual.
        combine(m[:, of_z], 1, scale(sigma[:, of_z].copy(), columns=self.energies), 1)
        add_to_diagonal(m[of_block, of_block], damping)
        return m, sigma

    def _ritz_pairs(self, block: Block, damping: Array) -> RitzPairs:
        """Return the Ritz values for the basis [Z, block], and the coefficients of their vectors."""
        tracked = len(self.energies)
        highest = float(self.energies[-1])
        # A shift keeps a tiny energy from spoiling the others. It fails if its partner is in the basis.
        if _WIDE_RATIO * self.energies[0] < highest and not self._is_soft.any():
            with suppress(NotDefiniteError):
                return ritz_pairs(*self._projected(block, damping), tracked, highest, self._eigensolver)
        return ritz_pairs(*self._projected(block, damping), tracked, 0, self._eigensolver)

    def _minimize(self, block: Block, quotients: Array) -> Block:
        """Take the Rayleigh–Ritz step on Z and a block of unit vectors with these Rayleigh quotients of M.

        Returns P, the block's part of the step.
        """
        damping = self._damping(block, quotients)
        energies, coefficients = self._ritz_pairs(block, damping)
        tracked = len(self.energies)
        old = self._z
        z = old.empty_like(old.vectors.dtype)
        p = old.empty_like(block.vectors.dtype)
        damped_energies = np.empty(tracked)
        for span, panel in coefficients:
            of_old = panel[:tracked]
            of_block = panel[tracked:].astype(block.vectors.dtype)
            damped_energies[span] = damping @ abs(of_block) ** 2

            # P = block · of_block, and the new Z = Z · of_old + P
            gemm(1, block.vectors, of_block, 0, p.vectors[:, span])
            z.vectors[:, span] = p.vectors[:, span]
            gemm(1, old.vectors, of_old, 1, z.vectors[:, span])

            # The same for their images, and for the errors of those.
            gemm(1, block.images, of_block, 0, p.images[:, span])
            z.images[:, span] = p.images[:, span]
            gemm(1, old.images, of_old, 1, z.images[:, span])
            p.errors[span] = _combined_errors(block.errors, of_block)
            z.errors[span] = np.hypot(_combined_errors(old.errors, of_old), p.errors[span])
        del old

        # The ranks may have rounded these differently.
        errors_of_z, errors_of_p, damped_energies = self._team.max([z.errors, p.errors, damped_energies])
        if damped_energies.max() > _LARGEST_DAMPED_SHARE * energies[-1]:
            raise NotDefiniteError("a Ritz pair consists of rounding errors")
        self.energies = energies
        self._z = z._replace(errors=errors_of_z)
        self._measure()
        return p._replace(errors=errors_of_p)

    def _unit_vectors(self, x: Array) -> Array:
        return x * unit_factors(dots(self._team, x, x), x.dtype).astype(x.real.dtype)

    def _normalize(self, block: Block) -> Array:
        """Scale the vectors of a block to unit length in place, and return their Rayleigh quotients of M."""
        x = block.vectors
        squares, quadratic_forms = joint_dots(self._team, (x, x), (x, block.images))
        factors = unit_factors(squares, x.dtype)
        block.scale(factors)
        return quadratic_forms * factors**2

    def _orthogonalized(self, directions: Array) -> Array:
        """Make the directions Σ-orthogonal to Z in place, and return them.

        Their parts along soft pairs are left in, since those long vectors would swamp them.
        """
        z = self.vectors
        if self._is_soft.any():
            z = z[:, ~self._is_soft]
        z = z.astype(directions.dtype, copy=False)
        for span in panel_spans(directions.shape[1]):
            # W ← W − Z (ZᴴΣW)
            overlaps = inner(self._team, z, self._pencil.signs * directions[:, span])
            gemm(-1, z, overlaps, 1, directions[:, span])
        return directions

    def _with_partners(self, block: Block) -> Block:
        """Append the partners of the soft pairs. An error along those has almost no residual to show it."""
        soft = self._is_soft
        if not soft.any():
            return block
        partners = self._pencil.partners(self.vectors[:, soft] / self.lengths[soft])
        return block.joined(self._multiplied(partners.astype(block.vectors.dtype)))

    def _floors(self, energies: Array) -> Array:
        """Return the least eigenvalue that the preconditioner may have, for pairs of these energies."""
        highest = self.energies[-1]
        mean_spacing = np.ptp(self.energies) / len(self.energies)
        # Within a degenerate level, a low floor would fill the corrections with other states of that level.
        least_floor = _LEVEL_FLOOR if self._is_within_degenerate_level else _LEAST_FLOOR
        return np.maximum(highest - energies, max(mean_spacing, least_floor * highest))

    def _corrections(self, pairs: Array) -> Block:
        """Return the columns of W for these pairs."""
        energies = self.energies[pairs]
        floors = self._floors(energies)
        # The residuals get the size of an energy, so that single precision can hold them.
        rescaling = self.energies[-1] / self.residual_norms[pairs]
        residuals = self._residuals[:, pairs]
        residuals *= rescaling
        residuals = residuals.astype(self._step_dtype, copy=False)

        def preconditioned(residuals: Array) -> Block:
            return self._multiplied(self._orthogonalized(self.preconditioner(residuals, energies, floors)))

        return corrections(self._pencil, residuals, energies, preconditioned, self._products_per_step)

    def _despite_rounding(self, take_step: Callable[[], None]) -> None:
        """Take a step. Raises `NotDefiniteError` if M is not positive definite on the search space."""
        has_failed = False
        while True:
            try:
                take_step()
                return
            except NotDefiniteError:
                # Rounding may be the cause. Try double precision, and then new products with more damping.
                is_fully_damped = self._least_error > _LAST_LEAST_ERROR
                if is_fully_damped and has_failed:
                    raise
                has_failed = True
                was_in_single = self.use_double()
                if not was_in_single:
                    if not is_fully_damped:
                        self._least_error *= _LEAST_ERROR_GROWTH
                    self.refresh()

    def _step_along(self, directions: Array) -> None:
        new_parts = self._orthogonalized(self._unit_vectors(directions))
        block = self._with_partners(self._multiplied(self._unit_vectors(new_parts)))
        self._minimize(block, self._normalize(block))

    def search_along(self, directions: Array) -> None:
        """Take a step along the given vectors, such as earlier results, in double precision."""
        if self._pencil.is_stored:
            self.refresh()
        self._despite_rounding(partial(self._step_along, directions))
        self._p = None

    def _search_directions(self) -> tuple[Block, Array]:
        """Return [W, P] for the unlocked pairs as unit vectors, and their Rayleigh quotients of M."""
        unlocked = np.flatnonzero(self.excess > 1)
        block = self._with_partners(self._corrections(unlocked))
        of_p = slice(len(block.errors), None)
        if self._p is not None:
            slow = unlocked[self._gains[unlocked] < _FAST_GAIN]
            block = block.joined(self._p.columns(slow))
        quotients = self._normalize(block)

        is_kept = np.ones(len(quotients), bool)
        is_kept[of_p] = (block.errors[of_p] > 0) & (block.errors[of_p] < _LARGEST_STEP_ERROR)
        if is_kept.all():
            return block, quotients
        return block.columns(is_kept), quotients[is_kept]

    def _step(self) -> None:
        block, quotients = self._search_directions()
        # The old P is freed before the new one is allocated.
        self._p = None
        residuals_before = self.residual_norms
        self._p = self._minimize(block, quotients)
        self._gains = residuals_before / np.maximum(self.residual_norms, np.finfo(float).tiny)

    def _single_suffices(self) -> bool:
        """Tell whether single precision resolves the softest mode, and the gap above the wanted pairs."""
        highest = self.energies[-1]
        relative_error = _projection_error(epsilon(np.float32), 3 * len(self.energies))
        return min(self.softest, self.gap) > _HIDDEN_RATIO * relative_error * highest

    @property
    def has_drifted(self) -> bool:
        """Whether the errors of MZ hide the residuals, and either exceed the goal or slow the steps down."""
        wanted = slice(self.count)
        errors = self._z.errors[wanted]
        if (errors < _FRESH_ROUNDINGS * self._pencil.eps * self.lengths[wanted]).all():
            return False
        drift = errors * self.goal.norm
        residuals = self.residual_norms[wanted]
        goals = self._goals[wanted]
        worst = residuals.argmax()

        seems_converged = (residuals <= goals).all()
        hides_residuals = seems_converged or residuals[worst] < _HIDDEN_RATIO * drift.max()
        does_harm = (drift > goals).any() or self._gains[worst] < _STALLED_GAIN
        return bool(hides_residuals and does_harm)

    def step(self) -> None:
        """Take one step. Raises `NotDefiniteError` if M is not positive definite on the search space."""
        if not self._single_suffices():
            self.use_double()
        self._despite_rounding(self._step)
        if self.has_drifted:
            self.refresh()
