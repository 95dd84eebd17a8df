"""Verifying the residuals and the normalization of eigenpairs.

The vectors V are [X; Y] with Σ = diag(I, −I). For block A alone they are X, with Σ = I. Among all pairs of an
unpaired H, the first have negative energies and vᴴΣv = −1. `signs` holds that number for each column.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distpolar.errors import VerificationError
from distpolar.excitonic.unpaired import StoredH, Unpaired, operand
from distpolar.iteration.verification.residuals import Errors, require_within_tolerance, residual_tolerance
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import PROBES, matvec, norm_estimate, probe_norms, random_vectors
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale, squared_column_norms
from distpolar.matrix.paired import Blocks, Matrix, Paired, Vectors, rows_like
from distpolar.matrix.symmetry import mirror_lower

# However large ‖H‖₂ and the order are, an energy and a normalization must be right to this fraction.
LARGEST_RELATIVE_ERROR = 5e-3
# Probes may overestimate a residual, so it may exceed the one that was asked for by this factor.
_PROBE_MARGIN = 4
# What messages call a pair of `bse`, and one of `eig`.
EXCITATION = "excitation"
EIGENPAIR = "eigenpair"


def _probes(length: int, v: Blocks) -> Array:
    """Gaussian vectors in the dtype of V, the same on every rank."""
    return random_vectors(length, PROBES, v[0].dtype, seed=7)


def _gram_times(block: DistMatrix, vectors: Array) -> Array:
    """blockᴴ block · vectors."""
    return matvec(block, matvec(block, vectors), adjoint=True)


def _signed_sum(terms: list[Array]) -> Array:
    """Add a term of each block of V with its sign in Σ: the term of X, less that of Y if there is one."""
    if len(terms) == 1:
        return terms[0]
    return terms[0] - terms[1]


def probed_errors(h: Matrix, norm: float, v: Blocks, m: Callable[[Array], Array]) -> Errors:
    """Estimate ‖hV − VM‖_F / (norm ‖V‖_F) and ‖VᴴΣV − I‖_F in O(n²) flops, where `m` multiplies by M."""
    # VG and VMG for the probes G, in one pass over each block.
    probes = _probes(v[0].shape[1], v)
    products = [matvec(block, np.hstack([probes, m(probes)])) for block in v]
    image, image_through_m = np.hsplit(np.vstack(products), 2)

    # (VᴴΣV − I) G
    gram_images = []
    for block, product in zip(v, products, strict=True):
        gram_images.append(matvec(block, product[:, :PROBES], adjoint=True))
    defect = _signed_sum(gram_images) - probes

    # (hV − VM) G
    residual = matvec(h, image) - image_through_m
    residual_norm, norm_of_v, defect_norm = probe_norms(v[0], residual, image, defect)
    return Errors(residual_norm / (norm * norm_of_v or 1), defect_norm)


def _exact_residuals(h: StoredH, v: Blocks, energies: Array) -> Array:
    """‖ΣHv − ωΣv‖ for each pair."""
    if isinstance(h, Unpaired):
        assert isinstance(v, Vectors)
        return _exact_residuals(h.whole, (v.assembled(),), energies)
    if not isinstance(h, Paired):
        # AX − XΩ
        residual = scale(v[0].copy(), columns=-energies)
        multiply(h, v[0], beta=1, out=residual)
        return np.sqrt(squared_column_norms(residual))

    # The upper block row is AX + BY − XΩ.
    assert len(v) == 2
    x, y = v
    residual = scale(x.copy(), columns=-energies)
    multiply(h.first, x, beta=1, out=residual)
    multiply(h.second, y, beta=1, out=residual)
    squares = squared_column_norms(residual)

    # The lower one is AᵀY + BᴴX + YΩ, since conj A = Aᵀ and conj B = Bᴴ.
    residual = scale(y.copy(), columns=energies)
    multiply(h.first.T, y, beta=1, out=residual)
    multiply(h.second, x, adjoint_a=True, beta=1, out=residual)
    squares += squared_column_norms(residual)
    return np.sqrt(squares)


def _probed_residuals(h: Matrix, v: Blocks, energies: Array) -> Array:
    """Estimate ‖hv − ωv‖ for each pair, from the residual's products with random vectors on the left."""
    # VᴴhᴴG and VᴴG for the probes G, in one pass over each block of V.
    probes = _probes(h.shape[0], v)
    right_sides = np.hstack([matvec(h, probes, adjoint=True), probes])
    block_rows = rows_like(v, right_sides)
    products = sum(matvec(block, rows, adjoint=True) for block, rows in zip(v, block_rows, strict=True))
    through_h, direct = np.hsplit(products, 2)

    # (hV − VΩ)ᴴ G has a row for each pair.
    probed = through_h - energies[:, None] * direct
    return np.linalg.norm(probed, axis=1) / math.sqrt(PROBES)


def _exact_defects(v: Blocks, signs: Array) -> Array:
    """The norm of each column of VᴴΣV − diag(signs)."""
    # XᴴX − diag(signs) − YᴴY
    defect = add_to_diagonal(gram(v[0]), -signs)
    if len(v) == 2:
        gram(v[1], alpha=-1, beta=1, out=defect)
    mirror_lower(defect)
    return np.sqrt(squared_column_norms(defect))


def _probed_defects(v: Blocks, signs: Array) -> Array:
    """Estimate the norm of each column of VᴴΣV − diag(signs), from its products with random vectors."""
    probes = _probes(v[0].shape[1], v)
    probed = _signed_sum([_gram_times(block, probes) for block in v]) - signs[:, None] * probes
    # The matrix is Hermitian, so its rows have the norms of its columns.
    return np.linalg.norm(probed.astype(complex), axis=1) / math.sqrt(PROBES)


def squared_lengths(v: Blocks) -> Array:
    """‖x‖² + ‖y‖² for each column of V. Collective."""
    return sum((squared_column_norms(block) for block in v), start=np.zeros(()))


def sign_norm(v: Blocks) -> float:
    """Estimate 2‖V‖₂² − 1. That is ‖sign H‖₂ if V holds all eigenvectors, and else a lower bound."""

    def gram_of_v_times(vectors: Array) -> Array:
        return sum((_gram_times(block, vectors) for block in v), start=np.zeros(()))

    squared_norm = norm_estimate(v[0], gram_of_v_times, None, v[0].shape[1], depth=2)
    return max(1.0, 2 * squared_norm - 1)


@dataclass(frozen=True)
class Verifier:
    """The checks of the results for an H of this `order`. `mode` is "probe", "full" or "none". Collective.

    `norm` is ‖H‖₂, `norm_w` is ‖sign H‖₂, and `eps` is the precision in which the results were computed.
    `asked` is the residual that the caller was content with. Messages call a pair by the `noun`.
    """

    mode: str
    order: int
    eps: float
    norm: float
    norm_w: float
    asked: float = 0.0
    noun: str = EXCITATION

    @property
    def tolerance(self) -> float:
        """The largest residual that passes, relative to ‖H‖₂."""
        from_rounding = residual_tolerance(self.eps, self.order, self.norm_w)
        return max(from_rounding, _PROBE_MARGIN * self.asked)

    def accepted(self, errors: Errors) -> Errors:
        """Return the errors. Raises `VerificationError` if they are too large, unless the mode is "none"."""
        if self.mode != "none":
            require_within_tolerance(errors, self.tolerance, self.order, self.norm_w)
        return errors

    def require_of_each(self, name: str, errors: Array, limits: Array | float) -> None:
        """Raise `VerificationError` for the first excitation whose error is above its limit, or is NaN."""
        limits = np.broadcast_to(limits, errors.shape)
        passed = errors <= limits
        if passed.all():
            return
        first = np.flatnonzero(~passed)[0]
        raise VerificationError(
            f"the result failed verification: the {name} of {self.noun} {first + 1} is {errors[first]:.1e}, "
            f"above the tolerance of {limits[first]:.1e}"
        )

    def eigenpairs(self, h: StoredH, v: Blocks, energies: Array, negative: int = 0) -> Errors:
        """Check each pair, and return ‖hV − VΩ‖_F / (‖H‖₂ ‖V‖_F) and ‖VᴴΣV − I‖_F.

        So many of the first pairs must be `negative`. The mode "full" costs 10n² flops for each pair.
        """
        signs = np.where(np.arange(len(energies)) < negative, np.float32(-1), np.float32(1))
        if self.mode != "none" and not (signs * energies > 0).all():
            raise VerificationError(
                f"the lowest excitation energy cannot be told from zero in {v[0].dtype}: "
                "the reference state is on the edge of instability"
                if self.noun == EXCITATION
                else f"an eigenvalue cannot be told from the split in {v[0].dtype}, or lies on its wrong side"
            )
        in_full = self.mode == "full"
        residuals = (
            _exact_residuals(h, v, energies) if in_full else _probed_residuals(operand(h), v, energies)
        )
        lengths = np.sqrt(squared_lengths(v))
        defects = _exact_defects(v, signs) if in_full else _probed_defects(v, signs)
        return self._judged(residuals, lengths, defects, v)

    def eigenpairs_by_residuals(self, residuals: Array, v: Blocks) -> Errors:
        """Do the same for pairs whose residuals have these norms, without a product."""
        signs = np.ones(len(residuals))
        return self._judged(residuals, np.sqrt(squared_lengths(v)), _exact_defects(v, signs), v)

    def _judged(self, residuals: Array, lengths: Array, defects: Array, v: Blocks) -> Errors:
        """Return the errors that these norms of each pair add up to, or raise if any is too large."""
        # All ranks must reach the same verdict, even if they round differently.
        residuals, lengths, defects = v[0].grid.everyone.max([residuals, lengths, defects])

        total_residual = np.linalg.norm(residuals) / (self.norm * np.linalg.norm(lengths) or 1)
        total_defect = np.linalg.norm(defects)
        errors = self.accepted(Errors(float(total_residual), float(total_defect)))
        if self.mode == "none":
            return errors
        try:
            self.require_of_each("residual", residuals / (self.norm * lengths), self.tolerance)
            self.require_of_each("loss of orthogonality", defects, LARGEST_RELATIVE_ERROR)
        except VerificationError as error:
            error.figures.update(errors._asdict(), tolerance=self.tolerance, norm_w=self.norm_w)
            raise
        return errors
