"""The public function for the excitations."""

from __future__ import annotations

from dataclasses import replace
from types import EllipsisType
from typing import Any

from numpy.typing import ArrayLike

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.guess import require_fitting_guess, usable_part
from distpolar.bse.interface.arguments import (
    as_blocks,
    as_hamiltonian,
    job_of,
    require_agreement,
    transitions_of,
)
from distpolar.bse.observables import (
    asks_for_all_states,
    binding_energy,
    implied_solid,
    static_epsilon_of_excitations,
)
from distpolar.bse.policy.plans import plan_excitations
from distpolar.bse.policy.request import Request
from distpolar.bse.results import Excitations
from distpolar.errors import InputError
from distpolar.excitonic.checks import as_dipoles, checked_table, checked_transition_energies
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.matrix.arguments import MatrixLike, distributed, like_input
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.monitor import Monitor
from distpolar.runtime.counters import Meter


def _distributed_guess(guess: object, like: DistMatrix) -> Vectors | None:
    """Return the vectors of a caller's guess, which must fit the block `like`."""
    if guess is None:
        return None
    parts = (guess.x, guess.y) if isinstance(guess, Excitations) else guess
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError("a guess is the result of an earlier solve, or its vectors (x, y)")
    x = distributed(parts[0], "the guess's x")
    y = x.zeros_like() if parts[1] is None else distributed(parts[1], "the guess's y")
    if x.grid != like.grid or y.grid != like.grid:
        raise InputError("the guess must be on the same grid as the blocks, or all must be arrays")
    require_fitting_guess(x, y, like.shape[0], like.dtype)
    return Vectors(x, y)


def _with_matrices_like(result: Excitations, block: MatrixLike) -> Excitations:
    """Return the result with its matrices as arrays, unless the caller's `block` is a `DistMatrix`."""
    matrices: dict[str, Any] = {}
    for name, value in vars(result).items():
        if isinstance(value, DistMatrix):
            matrices[name] = like_input(value, block)
    return replace(result, **matrices)


def solve(
    a: MatrixLike | Hamiltonian,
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
    progress: Progress | None = None,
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
) -> Excitations:
    """Compute the positive eigenvalues of H = [[A, B], [−conj B, −conj A]], and their eigenvectors.

    Parameters
    ----------
    a : array_like, DistMatrix or Hamiltonian
        The Hermitian block A, of order n or with PySCF's four indices. Arrays give arrays. `DistMatrix`
        blocks give `DistMatrix` vectors, and every rank of their grid must make the call.
        The Hamiltonian of `load` stands for both blocks. It gives the defaults of `dipoles`, `unit` and
        `transitions`, and all that the binding energy and ε need.
    b : array_like, DistMatrix or None
        The symmetric block B. None means zero, which is the Tamm–Dancoff approximation. It is left out
        after a Hamiltonian.
    count : int, optional
        Compute only this many of the lowest.
    dipoles : array_like, optional
        ⟨transition|r|ground state⟩ in bohr, with a row for each direction, and the same on every rank. They
        give the oscillator strengths f = ⅔ ω ‖conj(d) x + d y‖².
    unit : {"hartree", "rydberg", "ev"}, optional
        That of a and b. It only converts the ω in f to Hartree.
    tamm_dancoff : bool
        Also solve for a alone, which costs a second Hermitian eigenproblem.
    keep_reduced : bool
        Also return the Hermitian matrix of order n that H is reduced to, and its basis. With `count=0`, the
        solve stops there.
    triangle : {"lower", "upper"}, optional
        Read only that triangle of a and b.
    method, max_iterations, progress
        For the sign function, as in `distpolar.polar`. A method other than "auto" selects the solver "sign",
        as `keep_reduced` does.
    verify : {"probe", "full", "none"}
        "probe" checks with random vectors, and "full" forms the residuals. Both show that no lower energy is
        missing: by conjugate gradients, and by a factorization. "none" accepts any result.
    lapack_cutoff : int, optional
        The largest order of a block that one rank solves with LAPACK. By default, that is done where it is
        predicted to be faster and fits the node's free memory, and always up to 512.
    solver : {"auto", "lobpcg", "cholesky", "sign"}
        "lobpcg" (also called "davidson") iterates for the lowest. "cholesky" reduces H by one factorization,
        and "sign" by its sign function. "auto" takes the fastest that is accurate.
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
    h = as_hamiltonian(a, b, dipoles=dipoles, unit=unit, transitions=transitions)
    block_a, block_b, deviation = as_blocks(h.a, h.b, triangle, symmetrize)
    n = block_a.shape[0]
    team = block_a.grid.everyone
    start = _distributed_guess(guess, block_a)
    with team.agreement():
        index_ranges = transitions_of(h.a, h.b)
        dipole_rows = None if h.dipoles is None else as_dipoles(h.dipoles, n, index_ranges)
        request = Request(
            options=Options(method, verify, max_iterations=max_iterations),
            count=count,
            below=below,
            dipoles=dipole_rows,
            unit=h.unit,
            tamm_dancoff=bool(tamm_dancoff),
            keep_reduced=bool(keep_reduced),
            solver=solver,
            eigensolver=eigensolver,
            elpa_stages=elpa_stages,
            lapack_cutoff=lapack_cutoff,
            tolerance=tolerance,
            zero_tolerance=zero_tolerance,
            has_guess=start is not None,
            uncoupled=h.b is None,
            allow_negative=bool(allow_negative),
        )
        request.check(n)
        table = checked_table(h.transitions, n, index_ranges)
        transition_energies = h.transition_energies
        if transition_energies is not None:
            transition_energies = checked_transition_energies(transition_energies, n)
        crystal = h.crystal.with_choices()
        solid = implied_solid(crystal, h.unit, dipole_rows, complete=asks_for_all_states(request, n))
    guess_shape = None if start is None else start.top.shape
    require_agreement(team, (repr(request), guess_shape), dipole_rows)

    with block_a.grid.threads():
        workload, resources = job_of(block_a)
        plan = plan_excitations(workload, resources, request)
        if start is not None:
            start = usable_part(start, request)
        result = solve_excitations(block_a, block_b, deviation, plan, meter, progress, Monitor(), start)
    static = static_epsilon_of_excitations(solid, result, request)
    return replace(
        _with_matrices_like(result, h.a),
        transitions=table,
        binding_energy=binding_energy(transition_energies, result.energies),
        static_epsilon=None if static is None else static.value,
        crystal=h.crystal,
    )
