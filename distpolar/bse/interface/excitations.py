"""The public function for the excitations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.guess import require_fitting_guess, usable_part
from distpolar.bse.interface.arguments import (
    Stored,
    as_hamiltonian,
    dipoles_for,
    require_agreement,
    team_of,
    transitions_of,
)
from distpolar.bse.interface.products import line_monitor, pencil_of, solved
from distpolar.bse.matrix_free import solve_operator
from distpolar.bse.observables import (
    asks_for_all_states,
    binding_energy,
    implied_solid,
    static_epsilon_of_excitations,
)
from distpolar.bse.optics import rotatory_strengths
from distpolar.bse.policy.attempts import operator_limits
from distpolar.bse.policy.plans import plan_excitations
from distpolar.bse.policy.request import Request, checked_window
from distpolar.bse.results import Excitations, with_arrays
from distpolar.bse.spectra.dielectric import Solid
from distpolar.errors import InputError
from distpolar.excitonic.cell import Crystal
from distpolar.excitonic.checks import checked_table, checked_transition_energies
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.operator import Operator
from distpolar.excitonic.transitions import Basis
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, distributed
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.matrix.redistribute import contiguous
from distpolar.monitor import Monitor
from distpolar.planning.plan import Resources
from distpolar.runtime.counters import Meter
from distpolar.runtime.grid import Grid


def _distributed_guess(guess: object, grid: Grid, n: int, order: int, dtype: np.dtype) -> Vectors | None:
    """Return the vectors of a caller's guess, which must fit an H of this order with n excitations."""
    if guess is None:
        return None
    parts = (guess.x, guess.y) if isinstance(guess, Excitations) else guess
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError("a guess is the result of an earlier solve, or its vectors (x, y)")
    x = distributed(parts[0], "the guess's x")
    y = x.new(order - n, x.shape[1]) if parts[1] is None else distributed(parts[1], "the guess's y")
    if x.grid != grid or y.grid != grid:
        raise InputError("the guess must be on the same grid as the blocks, or all must be arrays")
    require_fitting_guess(x, y, n, order, dtype)
    return Vectors(x, y)


@dataclass(frozen=True)
class _Asked:
    """A caller's checked request and guess, with all that the Hamiltonian says beside its matrices."""

    request: Request
    guess: Vectors | None
    basis: Basis
    magnetic_dipoles: Array | None
    crystal: Crystal
    solid: Solid | None

    @classmethod
    def of(
        cls, h: Hamiltonian, request: Request, guess: object, grid: Grid, n: int, order: int, dtype: np.dtype
    ) -> _Asked:
        """Check all arguments for an H of this order and type, with n excitations. Collective."""
        start = _distributed_guess(guess, grid, n, order, dtype)
        with grid.everyone.agreement():
            dipoles = dipoles_for(h, h.dipoles, n, order)
            request = replace(request, dipoles=dipoles)
            request.check(n)
            magnetic_dipoles = dipoles_for(h, h.magnetic_dipoles, n, order)
            if magnetic_dipoles is not None and not (
                dipoles is not None and len(dipoles) == len(magnetic_dipoles)
            ):
                raise InputError(
                    "rotatory strengths need dipoles along the same directions as the magnetic ones"
                )
            table = checked_table(h.transitions, n, transitions_of(h.a, h.b))
            energies = h.transition_energies
            if energies is not None:
                energies = checked_transition_energies(energies, n)
            basis = Basis(table, h.kpoint_coordinates, energies, lattice=h.lattice)
            complete = asks_for_all_states(request, n)
            solid = implied_solid(h.crystal.with_choices(), h.unit, dipoles, complete=complete)
        guess_shape = None if start is None else start.top.shape
        require_agreement(grid.everyone, (repr(request), guess_shape, magnetic_dipoles is None), dipoles)
        if start is not None:
            start = usable_part(start, request)
        return cls(request, start, basis, magnetic_dipoles, h.crystal, solid)

    def completed(self, result: Excitations, *, as_arrays: bool) -> Excitations:
        """Add to a solver's result what follows from the rest of the Hamiltonian. Collective."""
        static = static_epsilon_of_excitations(self.solid, result, self.request)
        rotatory = None
        if self.magnetic_dipoles is not None and self.request.dipoles is not None:
            rotatory = rotatory_strengths(self.request.dipoles, self.magnetic_dipoles, result.x, result.y)
            # Zero modes are given no strength.
            rotatory = np.where(result.energies == 0, 0, rotatory).astype(result.energies.dtype)
        result = replace(
            result,
            transitions=self.basis.transitions,
            kpoint_coordinates=self.basis.kpoint_coordinates,
            lattice=self.basis.lattice,
            binding_energy=binding_energy(self.basis.transition_energies, result),
            static_epsilon=None if static is None else static.value,
            crystal=self.crystal,
            rotatory_strengths=rotatory,
        )
        if as_arrays:
            return with_arrays(result)
        return replace(result, x=contiguous(result.x), y=contiguous(result.y))


def _solve_blocks(
    h: Hamiltonian, stored: Stored, request: Request, guess: object, progress: Progress | None, meter: Meter
) -> Excitations:
    workload = stored.workload
    grid = stored.template.grid
    asked = _Asked.of(h, request, guess, grid, workload.states, workload.order, workload.dtype)
    with grid.threads():
        plan = plan_excitations(workload, stored.resources(), asked.request)
        result = solve_excitations(stored.h, stored.deviation, plan, meter, progress, Monitor(), asked.guess)
        return asked.completed(result, as_arrays=not isinstance(h.a, DistMatrix))


def _solve_products(
    h: Hamiltonian, request: Request, guess: object, monitor: Monitor, meter: Meter, operator: Operator
) -> Excitations:
    request.check_for_operator()
    with pencil_of(operator, monitor) as pencil:
        asked = _Asked.of(h, request, guess, pencil.grid, pencil.n, 2 * pencil.n, pencil.dtype)
        limits = operator_limits(Resources.of(pencil.grid), asked.request, pencil.n, pencil.dtype)
        result = solve_operator(pencil, asked.request, limits, asked.guess, meter, monitor)
        return asked.completed(result, as_arrays=not pencil.calls.is_distributed)


def solve(
    a: MatrixLike | Hamiltonian | Operator,
    b: MatrixLike | EllipsisType | None = ...,
    *,
    count: int | None = None,
    dipoles: ArrayLike | None = None,
    unit: str | None = None,
    tamm_dancoff: bool = False,
    keep_reduced: bool = False,
    triangle: str | None = None,
    method: str = "auto",
    verify: str = "probe",
    max_iterations: int = 100,
    lapack_cutoff: int | None = None,
    progress: Callable[[Any], object] | None = None,
    solver: str = "auto",
    eigensolver: str = "auto",
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
    below: float | None = None,
    tolerance: float | None = None,
    guess: Excitations | tuple[MatrixLike, MatrixLike | None] | None = None,
    allow_negative: bool = False,
    transitions: ArrayLike | None = None,
    elpa_stages: int | None = None,
    between: tuple[float, float] | None = None,
    antiresonant: MatrixLike | None = None,
    magnetic_dipoles: ArrayLike | None = None,
) -> Excitations:
    """Compute the positive eigenvalues of H = [[A, B], [−conj B, −conj A]], and their eigenvectors.

    Parameters
    ----------
    a : array_like, DistMatrix, Hamiltonian or Operator
        The Hermitian block A, of order n or with PySCF's four indices. Arrays give arrays. `DistMatrix`
        blocks give `DistMatrix` vectors, and every rank of their grid must make the call.
        The Hamiltonian of `load` or `from_pyscf` stands for both blocks. It gives the defaults of `dipoles`,
        `unit` and `transitions`, and all that the binding energy and ε need.
        With a `count` or `below`, an `Operator` may stand for both, and blocks that are sparse or SciPy's
        `LinearOperator` are used by their products alone.
    b : array_like, DistMatrix or None
        The symmetric block B. None means zero, which is the Tamm–Dancoff approximation. It is left out
        after a Hamiltonian or an operator.
    count : int, optional
        Compute only this many of the lowest. With 0, the sign function alone gives the correlation energy.
    dipoles : array_like, optional
        ⟨transition|r|ground state⟩ in bohr, with a row for each direction, and the same on every rank. They
        give the oscillator strengths f = ⅔ ω ‖conj(d) x + d y‖².
    unit : {"hartree", "rydberg", "ev"}, optional
        That of a and b. It only converts the ω in f to Hartree.
    tamm_dancoff : bool
        Also solve for a alone, which costs a second Hermitian eigenproblem.
    keep_reduced : bool
        Also return the Hermitian matrix of order n that H is reduced to, and its basis.
    triangle : {"lower", "upper"}, optional
        Read only that triangle of a and b.
    method, max_iterations, progress
        For the sign function, as in `distpolar.polar`. A method other than "auto" selects the solver "sign",
        as `keep_reduced` does. For an operator, `progress` gets a line of text for each step.
    verify : {"probe", "full", "none"}
        "probe" checks with random vectors, and "full" forms the residuals. Both show that no lower energy is
        missing: by conjugate gradients, and by a factorization. "none" accepts any result.
    lapack_cutoff : int, optional
        The largest order of a block that one rank solves with LAPACK. By default, that is done where it is
        predicted to be faster and fits the node's free memory, and always up to 512.
    solver : {"auto", "lobpcg", "window", "cholesky", "sign"}
        "lobpcg" (also called "davidson") iterates for the lowest, and "window" for those `between` two
        energies. "cholesky" reduces H by one factorization, and "sign" by its sign function. "auto" takes the
        fastest that is accurate.
    eigensolver : {"auto", "builtin", "scalapack", "elpa"}
        For the reduced problem. "auto" takes the one at hand that is predicted to be the fastest.
    symmetrize : bool
        Average any asymmetry of the blocks. Without it, only a small one is averaged, with a warning.
    zero_tolerance : float, optional
        Eigenvalues of ΣH up to this modulus count as zero, and give energies of 0 with a warning. The default
        is 1e-6 of a's median diagonal entry, and applies only if ΣH is not definite.
    below : float, optional
        Compute only the excitations below this energy.
    tolerance : float, optional
        The residual asked of each pair that LOBPCG iterates, relative to ‖H‖₂. The default is ε^0.8.
    guess : Excitations or tuple, optional
        An earlier result, or its (x, y), from which LOBPCG starts.
    allow_negative : bool
        For a alone, return negative energies too. Their strengths are negative.
    transitions : array_like, optional
        The table of transitions, for `Excitations.weights`. Blocks with four indices need none.
    elpa_stages : {1, 2}, optional
        The stages of ELPA's reduction, wherever ELPA is the eigensolver. The default is two for up to a
        quarter of the pairs, and on 16 ranks or more.
    between : tuple of float, optional
        Compute only the excitations from the first energy to the second. There may be none. The result's
        `numbers` are their places among all states.
    antiresonant : array_like or DistMatrix, optional
        A Hermitian D of any order, for H = [[A, B], [−Bᴴ, −D]] with any B. The dipoles then have a column for
        each row of A and of D, or the same n columns for both.
    magnetic_dipoles : array_like, optional
        ⟨transition|r × ∇|ground state⟩, in the form of the dipoles. That is the imaginary part that PySCF
        gives. They give the `rotatory_strengths`.

    Returns
    -------
    Excitations
        With `energies`, the vectors `x` and `y`, `oscillator_strengths` and a `report`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If no result could be verified.

    Examples
    --------
    One transition has the energy √(A² − B²).

    >>> from distpolar import bse
    >>> bse.solve([[5.0]], [[3.0]]).energies.round(6)
    array([4.])
    """
    meter = Meter()
    h = as_hamiltonian(
        a,
        b,
        dipoles=dipoles,
        unit=unit,
        transitions=transitions,
        antiresonant=antiresonant,
        magnetic_dipoles=magnetic_dipoles,
    )
    with team_of(h).agreement():
        request = Request(
            options=Options(method, verify, max_iterations=max_iterations),
            count=count,
            below=below,
            between=checked_window(between),
            unit=h.unit,
            tamm_dancoff=bool(tamm_dancoff),
            keep_reduced=bool(keep_reduced),
            solver=solver,
            eigensolver=eigensolver,
            elpa_stages=elpa_stages,
            lapack_cutoff=lapack_cutoff,
            tolerance=tolerance,
            zero_tolerance=zero_tolerance,
            has_guess=guess is not None,
            uncoupled=h.uncoupled,
            unpaired=h.antiresonant is not None,
            allow_negative=bool(allow_negative),
        )
    return solved(
        h,
        partial(_solve_products, h, request, guess, line_monitor(progress), meter),
        lambda: _solve_blocks(h, Stored.of(h, triangle, symmetrize), request, guess, progress, meter),
        repairs_blocks=bool(triangle or symmetrize),
        suits_products=not request.needs_blocks,
    )
