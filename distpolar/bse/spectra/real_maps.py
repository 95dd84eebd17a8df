"""The maps K₋u = Au − B conj u and K₊u = Au + B conj u, by which the Lanczos steps multiply in turn.

They are real-linear, symmetric and definite. So they act on real vectors: for complex blocks, on the
interleaved real and imaginary parts of u.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.hermitian_forms import ComplexBlocks, RealBlocks
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import narrow_product
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.probes import matvec, norm_estimate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.paired import Paired
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.grid import Grid

# The two maps, in the order of the steps.
MINUS = 0
PLUS = 1

# About this much of a matrix stays in the cache of one core.
_CACHED_BYTES = 1 << 20


def _quadratic_forms(vectors: Array, images: Array) -> Array:
    """Return vᵀKv and vᵀv as two rows, from the same entries of the vectors v and of their images."""
    return np.array([np.einsum("ij,ij->j", vectors, images), np.einsum("ij,ij->j", vectors, vectors)])


class RealMaps(ABC):
    """K₋ and K₊, of this `order`, which compute in the real `dtype`. The methods are collective.

    A rank holds some entries of each vector, in double precision. Which ones may depend on the map that is to
    multiply the vector. The images under one map are held as the other map needs them.
    """

    def __init__(self, grid: Grid, order: int, dtype: np.dtype) -> None:
        self.grid = grid
        self.order = order
        self.dtype = dtype

    @abstractmethod
    def indices(self, which: int) -> Array:
        """Return the entries that this rank holds of a vector for the map `which`, MINUS or PLUS."""

    @abstractmethod
    def times(self, which: int, vectors: Array) -> tuple[Array, Array]:
        """Return Kv for each column v and, on all ranks alike, the two rows vᵀKv and vᵀv."""

    @abstractmethod
    def gathered(self, which: int, vectors: Array) -> Array:
        """Return the whole of some vectors for the map `which`, on all ranks."""


class ProductMaps(RealMaps):
    """The maps of any pencil. K±u is the top half of M [u; ±conj u]."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._is_complex = pencil.dtype.kind == "c"
        rows = pencil.rows.indices
        if self._is_complex:
            self._indices = np.column_stack([2 * rows, 2 * rows + 1]).ravel()
            order = 2 * pencil.n
        else:
            self._indices = rows
            order = pencil.n
        super().__init__(pencil.grid, order, np.finfo(pencil.entry_dtype).dtype)

    def indices(self, which: int) -> Array:
        return self._indices

    def times(self, which: int, vectors: Array) -> tuple[Array, Array]:
        pencil = self._pencil
        u = vectors[::2] + 1j * vectors[1::2] if self._is_complex else vectors
        z = u
        if pencil.coupled:
            sign = 1 if which == PLUS else -1
            z = np.vstack([u, sign * conjugate(u)])
        top = pencil.times(np.asfortranarray(z, pencil.entry_dtype))[: len(u)]

        images = np.empty(vectors.shape)
        if self._is_complex:
            images[::2] = top.real
            images[1::2] = top.imag
        else:
            images[...] = top
        return images, pencil.team.agreed_sum(_quadratic_forms(vectors, images))

    def gathered(self, which: int, vectors: Array) -> Array:
        whole = np.zeros((self.order, vectors.shape[1]))
        whole[self._indices] = vectors
        return self.grid.everyone.sum_in_place(whole)


class StoredMaps(RealMaps):
    """The maps as real matrices, so that a step reads one matrix once and redistributes nothing.

    A rank holds the vectors for K₋ on its rows of the matrices, and those for K₊ on its columns. The matrices
    are symmetric, so a product turns one kind into the other by a single sum.
    """

    def __init__(self, h: Paired) -> None:
        if h.first.dtype.kind == "f":
            plus, minus = RealBlocks(h.first.block_size).split(h)
        else:
            form = ComplexBlocks(h.first.block_size)
            (minus,) = form.sigma_similarity(form.split(h))
            (plus,) = form.split(h)
        super().__init__(minus.grid, minus.shape[0], minus.dtype)
        self._keep(minus, plus)
        # Each index is both a row and a column of exactly one rank, which adds that term to vᵀKv.
        _, rows, columns = np.intersect1d(minus.row_indices, minus.column_indices, return_indices=True)
        self._common_places = {MINUS: (rows, columns), PLUS: (columns, rows)}

    def _keep(self, minus: DistMatrix, plus: DistMatrix) -> None:
        # Each is kept so that its rows are the entries of the vectors that it multiplies.
        self._matrices = {MINUS: minus, PLUS: plus.T}

    def indices(self, which: int) -> Array:
        return self._matrices[which].row_indices

    def times(self, which: int, vectors: Array) -> tuple[Array, Array]:
        k = self._matrices[which]
        partial_images = narrow_product(k.local, vectors, _CACHED_BYTES * blas_threads())
        images = k.rows.team.agreed_sum(partial_images.astype(float))
        in_vectors, in_images = self._common_places[which]
        partial_forms = _quadratic_forms(vectors[in_vectors], images[in_images])
        return images, self.grid.everyone.agreed_sum(partial_forms)

    def gathered(self, which: int, vectors: Array) -> Array:
        return gather_rows(vectors, self._matrices[which].rows, None, "C")

    def invert(self, shift: float) -> list[float]:
        """Change to the maps of a problem whose energies are 1 / √(ω² + shift²), and return their norms.

        They are (K₊ + shift² K₋⁻¹)⁻¹ and K₋⁻¹. High energies, such as those of core levels, then lie near 0.
        """
        minus = self._matrices[MINUS]
        plus = self._matrices[PLUS].T
        invert_definite(minus)
        invert_definite(combine(plus, 1, minus, shift**2, lower=True))
        inverses = [mirror_lower(plus), mirror_lower(minus)]
        self._keep(*inverses)
        return [norm_estimate(k, partial(matvec, k), None, self.order, depth=3) for k in inverses]


def real_maps(pencil: Pencil) -> RealMaps:
    """Return the fastest maps that this pencil allows."""
    if isinstance(pencil, DensePencil):
        h = pencil.stored_matrix()
        if isinstance(h, Paired):
            return StoredMaps(h)
    return ProductMaps(pencil)
