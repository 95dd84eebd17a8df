"""The lowest excitations by a block Davidson method that keeps the structure of H.

One orthonormal basis V spans both X and conj Y. The projected problem, with the blocks VᴴAV and VᴴB conj V,
is then a small definite one of the same form, and its energies bound those of H from above. Without block B,
this is the usual method for a Hermitian matrix.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, qr, solve_triangular

from distpolar.bse.certificate import Blocks
from distpolar.bse.solvers.preconditioner import Preconditioner
from distpolar.bse.solvers.subspace import RowSlices, Subspace
from distpolar.errors import ConvergenceError, InputError, NotDefiniteError
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.kernels.blas import gemm, product
from distpolar.matrix.paired import Matrix, Paired, Vectors
from distpolar.monitor import Monitor, Snapshot

STAGE = "davidson"

# The space holds up to this many vectors for each Ritz pair. It needs the fewest for a restart.
_VECTORS_PER_PAIR, _FEWEST_VECTORS_PER_PAIR = 10, 6
# The residual of Y gets a correction of its own only if it reaches this fraction of that of X.
_SIGNIFICANT_PART = 0.1
# Residuals that stay within this factor of their goal for this many iterations are at the level of rounding.
_ROUNDING_FACTOR, _PATIENCE = 10, 20


class _RitzPairs(NamedTuple):
    """`coefficients` give X, and with block B also conj Y, in the basis V."""

    energies: Array
    coefficients: list[Array]


def _ritz_pairs(projections: list[Array], count: int) -> _RitzPairs:
    """With K = LLᴴ for the projected ΣH, the energies are the positive eigenvalues of LᴴΣL."""
    a, size = projections[0], len(projections[0])
    if len(projections) == 1:
        energies, x = eigh(a, subset_by_index=(0, count - 1), check_finite=False)
        return _RitzPairs(energies, [x])
    b = projections[1]
    try:
        factor = cholesky(np.block([[a, b], [b.conj(), a.conj()]]), lower=True, check_finite=False)
    except LinAlgError:
        raise NotDefiniteError("ΣH is not positive definite on the search space") from None
    reduced = product(conjugate(factor).T * np.repeat([1, -1], size), factor)
    energies, q = eigh(reduced, subset_by_index=(size, size + count - 1), driver="evx", check_finite=False)
    z = solve_triangular(factor, q * np.sqrt(np.abs(energies)), lower=True, trans="C", check_finite=False)
    return _RitzPairs(energies, [z[:size], conjugate(z[size:])])


def _orthonormal_span(size: int, parts: list[Array]) -> Array:
    """Earlier coefficients belong to a smaller space, and are filled up with zeros."""
    padded = [np.pad(part, ((0, size - len(part)), (0, 0))) for part in parts]
    return qr(np.hstack(padded), mode="economic", check_finite=False)[0]


class Davidson:
    """The search for the `count` lowest eigenpairs of H, or of a Hermitian matrix. Collective.

    `norm` is ‖H‖₂. The space has at most `largest_space` vectors, and the search ends with `ConvergenceError`
    once it has multiplied `budget` vectors. `products` counts those.
    """

    def __init__(
        self, h: Matrix, norm: float, count: int, largest_space: int, budget: int, monitor: Monitor
    ) -> None:
        blocks = [h.first, h.second] if isinstance(h, Paired) else [h]
        self._rows = rows = RowSlices(blocks[0])
        # A few more pairs than are wanted speed up the last ones, and those in a cluster that `count` cuts.
        self._count, self._tracked = count, min(rows.n, count + max(4, count // 4))
        capacity = min(rows.n, _VECTORS_PER_PAIR * self._tracked, largest_space)
        if capacity < min(rows.n, _FEWEST_VECTORS_PER_PAIR * self._tracked):
            raise InputError(
                f"{count} excitations are too many for the solver davidson, whose projected problem must fit "
                "one rank; use the solver auto"
            )
        self._goal, self._budget, self._monitor = epsilon(blocks[0].dtype) ** 0.8 * norm, budget, monitor
        self._space = Subspace(rows, blocks, capacity)
        self._precondition = Preconditioner(rows, blocks[0], self._tracked)
        self._previous: list[Array] = []
        self.iterations = self.products = 0
        if stored := monitor.checkpoints.load(STAGE):
            self.iterations, self.products = stored.values["iterations"], stored.values["products"]
            self._extend(rows.from_matrix(stored.matrices["vectors"]))
        self._extend(self._precondition.starts)

    def _extend(self, directions: Array) -> int:
        added = self._space.extend(directions)
        self.products += added
        return added

    def _make_room(self, pairs: _RitzPairs, room: int) -> None:
        """Restart from the Ritz vectors. Keeping the previous ones too nearly halves the products."""
        space = self._space
        if space.size + room <= space.capacity or space.capacity == self._rows.n:
            self._previous = pairs.coefficients
            return
        kept = [*pairs.coefficients, *(part[:, : self._count] for part in self._previous)]
        span = self._rows.team.on_root(lambda: _orthonormal_span(space.size, kept))
        space.restrict(span)
        self._previous = [product(conjugate(span).T, part) for part in pairs.coefficients]

    def _residuals(self, pairs: _RitzPairs) -> list[Array]:
        """AX + BY − XΩ and A conj Y + B conj X + conj Y Ω, for the wanted pairs."""
        space, energies, residuals = self._space, pairs.energies[: self._count], []
        parts = [part[:, : self._count] for part in pairs.coefficients]
        for own, other, sign in zip(parts, parts[::-1], (-1, 1), strict=False):
            residuals.append(product(space.vectors, own * (sign * energies)))
            for image, coefficients in zip(space.images, (own, conjugate(other)), strict=False):
                gemm(1, image, coefficients, 1, residuals[-1])
        return residuals

    def _vectors(self, pairs: _RitzPairs, count: int) -> list[Array]:
        return [product(self._space.vectors, part[:, :count]) for part in pairs.coefficients]

    def _snapshot(self, pairs: _RitzPairs) -> Snapshot:
        matrices = {"vectors": self._rows.to_matrix(np.hstack(self._vectors(pairs, self._tracked)))}
        values = {"iterations": self.iterations, "products": self.products}
        return Snapshot(STAGE, f"Davidson iteration {self.iterations}", matrices, values)

    def _correct(self, pairs: _RitzPairs, residuals: list[Array], wanted: Array) -> int:
        """Extend the space by the preconditioned residuals, as far as they are `wanted`."""
        energies = pairs.energies[: self._count]
        shifts = np.concatenate([sign * energies[j] for sign, j in zip((1, -1), wanted, strict=False)])
        chosen = np.hstack([part[:, j] for part, j in zip(residuals, wanted, strict=True)])
        floor = max(float(np.ptp(pairs.energies)) / len(pairs.energies), self._goal)
        self._make_room(pairs, len(shifts))
        # The residuals themselves are orthogonal to the space, so they extend it if the corrections do not.
        return self._extend(self._precondition(chosen, shifts, floor)) or self._extend(chosen)

    def _current_pairs(self) -> _RitzPairs:
        return self._rows.team.on_root(lambda: _ritz_pairs(self._space.projections, self._tracked))

    def converge(self) -> tuple[Array, Blocks]:
        """Iterate until each wanted residual is below ε^0.8 ‖H‖₂ times the length of its vector."""
        rows, near_goal = self._rows, 0
        while True:
            pairs = self._current_pairs()
            residuals = self._residuals(pairs)
            lengths = np.linalg.norm(np.vstack(pairs.coefficients), axis=0)[: self._count]
            sizes = rows.team.max([rows.norms(part) / (self._goal * lengths) for part in residuals])
            largest = sizes.max(axis=0)
            self.iterations += 1
            near_goal += largest.max() <= _ROUNDING_FACTOR
            done = bool(largest.max() <= 1 or near_goal > _PATIENCE or self._space.size == rows.n)
            self._monitor.show(
                f"Davidson iteration {self.iterations}: {(largest <= 1).sum()} of {self._count} converged; "
                f"the largest residual is {largest.max():.1e} times its goal"
            )
            self._monitor.checkpoints.after_step(partial(self._snapshot, pairs), last=done)
            if done:
                x, *others = self._vectors(pairs, self._count)
                top, bottom = rows.to_matrix(x), [rows.to_matrix(conjugate(y)) for y in others]
                return pairs.energies[: self._count], Vectors(top, bottom[0]) if bottom else (top,)
            wanted = sizes > np.maximum(1, _SIGNIFICANT_PART * largest)
            if self.products > self._budget or not self._correct(pairs, residuals, wanted):
                raise ConvergenceError(
                    f"Davidson's method has not converged after {self.products} products: the largest "
                    f"residual is {largest.max():.1e} times its goal"
                )

    def search_along(self, directions: Array) -> None:
        """Extend the space by replicated vectors, which have the order of H."""
        halves = np.split(directions.astype(self._rows.dtype), len(directions) // self._rows.n)
        both = np.hstack([halves[0], *map(conjugate, halves[1:])])[self._rows.mine]
        self._make_room(self._current_pairs(), both.shape[1])
        if self.products > self._budget or not self._extend(both):
            raise ConvergenceError("Davidson's method misses an energy below those that it has found")
