"""The public function that turns PySCF's linear response into a Hamiltonian. PySCF is imported only here."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.operator import Operator
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import random_vectors
from distpolar.linalg.tall import panel_spans

# PySCF gets at most this many vectors at once, since it forms several matrices of orbitals for each.
_BATCH = 64
# The blocks of `get_ab` are taken if their product with a random vector is PySCF's own to this fraction.
_SAME_PRODUCT = 1e-9


class _Orbitals(NamedTuple):
    """The orbitals of one spin that take part, with the `numbers` of the occupied and of the virtual ones."""

    occupied: Array
    virtual: Array
    numbers: tuple[Array, Array]

    def elements(self, integrals: Array) -> Array:
        """Return ⟨virtual|O|occupied⟩ for each component of O, with the virtual orbital running fastest."""
        elements = self.virtual.T @ integrals @ self.occupied
        return elements.transpose(0, 2, 1).reshape(len(integrals), -1)

    def table(self, spin: int) -> Array:
        valence, conduction = np.meshgrid(*self.numbers, indexing="ij")
        zeros = np.zeros(valence.size, int)
        return np.column_stack([zeros, valence.ravel(), conduction.ravel(), zeros + spin])


def _orbitals(coefficients: Array, occupations: Array, is_active: Array) -> _Orbitals:
    occupied = np.flatnonzero(is_active & (occupations > 0))
    virtual = np.flatnonzero(is_active & (occupations == 0))
    return _Orbitals(coefficients[:, occupied], coefficients[:, virtual], (occupied, virtual))


def _spins(td: Any, *, is_restricted: bool) -> list[_Orbitals]:
    reference = td._scf
    if np.iscomplexobj(reference.mo_coeff):
        raise InputError("from_pyscf takes real orbitals only")
    masks = td.get_frozen_mask()
    if is_restricted:
        return [_orbitals(reference.mo_coeff, reference.mo_occ, masks)]
    return list(map(_orbitals, reference.mo_coeff, reference.mo_occ, masks))


def _moments(td: Any, spins: list[_Orbitals]) -> tuple[Array, Array | None]:
    """Return the dipoles and the magnetic dipoles, about the centre of the nuclear charge."""
    molecule = td.mol
    charges = molecule.atom_charges()
    with molecule.with_common_orig(charges @ molecule.atom_coords() / charges.sum()):
        position = molecule.intor("int1e_r")
        # r × ∇
        rotation = molecule.intor("int1e_cg_irxp")

    # Both spins take part in a restricted transition. They add up in a singlet, and cancel in a triplet.
    factor = 1.0
    if len(spins) == 1:
        factor = 2**0.5 if td.singlet else 0.0
    dipoles = factor * np.hstack([orbitals.elements(position) for orbitals in spins])
    if molecule.has_ecp():
        # The magnetic moment would need a commutator with the pseudopotential, which PySCF lacks.
        return dipoles, None
    return dipoles, factor * np.hstack([orbitals.elements(rotation) for orbitals in spins])


def _product(response: Callable[[Array], Array], allowed: Array, *, coupled: bool) -> Callable[..., Any]:
    """Return an operator's `multiply` on the `allowed` transitions, for PySCF's product with H or with A."""
    is_used = np.tile(allowed, 2 if coupled else 1)

    def multiply(*parts: Array) -> Any:
        # PySCF has a row for each vector.
        z = np.vstack(parts)
        rows = np.zeros((z.shape[1], len(is_used)))
        rows[:, is_used] = z.T
        images = np.vstack([response(rows[span]) for span in panel_spans(len(rows), _BATCH)])[:, is_used].T
        if not coupled:
            return images
        top, bottom = np.split(images, 2)
        return top, -bottom

    return multiply


def _as_matrix(block: Any) -> Array:
    """Return a block of `get_ab` as one matrix. An unrestricted one has its αα, αβ and ββ parts."""
    if not isinstance(block, tuple):
        return block.reshape(block.shape[0] * block.shape[1], block.shape[2] * block.shape[3])
    aa, ab, bb = map(_as_matrix, block)
    return np.block([[aa, ab], [ab.T, bb]])


def _columns_of_blocks(operator: Operator, x: Array) -> list[Array]:
    """Return Ax, and Bx if there is coupling."""
    return list(operator.multiply(x, np.zeros_like(x))) if operator.coupled else [operator.multiply(x)]


def _blocks(td: Any, operator: Operator, allowed: Array) -> list[Array]:
    """Return A and any B: from `get_ab` if that agrees with the product, and else from n products.

    `get_ab` is faster, but knows nothing of density fitting, for instance.
    """
    n = int(allowed.sum())
    x = random_vectors(n, 1, np.dtype(float), seed=0)
    images = _columns_of_blocks(operator, x)
    if getattr(td._scf, "with_df", None) is None:
        with suppress(NotImplementedError):
            blocks = [_as_matrix(block)[np.ix_(allowed, allowed)] for block in td.get_ab()[: len(images)]]
            gap = np.linalg.norm([block @ x for block in blocks] - np.array(images))
            if gap <= _SAME_PRODUCT * np.linalg.norm(images):
                return blocks
    return _columns_of_blocks(operator, np.eye(n))


def from_pyscf(td: Any, *, blocks: bool = False) -> Hamiltonian:
    """Take the Hamiltonian of a PySCF calculation, with its dipoles, magnetic dipoles and transitions.

    The reference may be restricted or unrestricted, with or without density fitting. The object's `singlet`,
    `frozen` and `wfnsym` apply. Its own solver need not have run.

    Parameters
    ----------
    td : TDHF, TDDFT or TDA of `pyscf.tdscf`
        The linear response of a molecule.
    blocks : bool
        Form A and B, for all excitations, a window or zero modes. Otherwise the Hamiltonian is an `Operator`
        that calls PySCF's product.

    Returns
    -------
    Hamiltonian
        `solve` and `absorption` take it in the place of the blocks. Its energies are in Hartree. A restricted
        X is √2 times PySCF's, since it is normalized to 1.

    Raises
    ------
    InputError
        If `td` is of another kind.

    Examples
    --------
    >>> import pyscf
    >>> from distpolar import bse
    >>> reference = pyscf.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0).RHF().run()
    >>> bse.solve(bse.from_pyscf(reference.TDHF()), count=1).energies.round(3)
    array([0.552])
    """
    kind = type(td).__name__
    try:
        from pyscf.scf.rohf import ROHF
        from pyscf.tdscf import rhf, uhf
    except ImportError:
        raise InputError(f"from_pyscf needs an object of PySCF, which is not installed; not {kind}") from None
    is_restricted = isinstance(td, rhf.TDA | rhf.TDHF)
    is_known = is_restricted or isinstance(td, uhf.TDA | uhf.TDHF)
    if not is_known or isinstance(td._scf, ROHF) or hasattr(td.mol, "lattice_vectors"):
        raise InputError(
            f"from_pyscf takes the TDHF, TDDFT or TDA object of a molecule's RHF, RKS, UHF or UKS, not {kind}"
        )
    spins = _spins(td, is_restricted=is_restricted)

    family = rhf if is_restricted else uhf
    coupled = isinstance(td, family.TDHF)
    # Without exact exchange, TDDFT is a TDA object too, and its own product is with a squared matrix.
    is_squared = coupled and isinstance(td, family.TDA)
    response, diagonal = family.TDHF.gen_vind(td) if is_squared else td.gen_vind()
    table = np.vstack([orbitals.table(spin) for spin, orbitals in enumerate(spins)])
    gaps = np.ravel(diagonal)[: len(table)]
    # PySCF gives the transitions that `wfnsym` forbids a gap of 0.
    allowed = gaps != 0 if td.wfnsym is not None and td.mol.symmetry else np.ones(len(gaps), bool)

    operator = Operator(
        _product(response, allowed, coupled=coupled), gaps[allowed], coupled=coupled, dtype=float
    )
    matrices = _blocks(td, operator, allowed) if blocks else [operator]
    dipoles, magnetic_dipoles = _moments(td, spins)
    return Hamiltonian(
        a=matrices[0],
        b=matrices[1] if len(matrices) == 2 else None,
        dipoles=dipoles[:, allowed],
        unit="hartree",
        transitions=table[allowed],
        transition_energies=gaps[allowed],
        magnetic_dipoles=None if magnetic_dipoles is None else magnetic_dipoles[:, allowed],
    )
