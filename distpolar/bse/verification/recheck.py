"""Checking in full the excitations that an earlier run has stored."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from distpolar.bse.correlation import from_energies
from distpolar.bse.definiteness import FACTORIZATION
from distpolar.bse.negative_energies import shifted_to_definite
from distpolar.bse.norm import estimated_norm
from distpolar.bse.optics import lines_of
from distpolar.bse.policy.request import require_residual_tolerance
from distpolar.bse.problems import block_a, hamiltonian_of, in_precision, pencil_of, problem_of, state_count
from distpolar.bse.stability import is_definite
from distpolar.bse.verification import checks
from distpolar.bse.verification.bounds import Certificate, MissedStateError, certify
from distpolar.bse.verification.certificate import states_below
from distpolar.bse.verification.window import energy_error_by_factorization, require_counts
from distpolar.bse.zero_modes import (
    MOST_NULL_VECTORS,
    MOVED_ENERGY,
    ZeroModes,
    ZeroTolerance,
    find_zero_modes,
)
from distpolar.errors import VerificationError
from distpolar.excitonic.unpaired import StoredH, Unpaired
from distpolar.iteration.problem import Problem
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, divide
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import redistributed
from distpolar.units import in_hartree

# Once the zero modes are moved, no state is claimed to be missing above this many times ‖H‖₂. That is above
# all other energies, but below the moved modes.
_HIGHEST_CLAIM = 1.5


def _require(condition: bool | np.bool_, fault: str) -> None:
    if not condition:
        raise VerificationError(f"the result failed verification: {fault}")


class ExcitationCheck:
    """Checks stored results against the Hamiltonian h. Each method is collective.

    A method raises `VerificationError` if its check fails. `stored_dtype` is the precision in which the
    result was computed. The tolerance follows from that and from the vectors, unless the solve was given a
    wider `tolerance`. Matrices must have the distribution and dtype of h.
    """

    def __init__(
        self,
        h: Paired | Unpaired,
        stored_dtype: DTypeLike,
        zero_tolerance: float | None = None,
        tolerance: float | None = None,
        allow_negative: bool = False,
        noun: str = checks.EXCITATION,
    ) -> None:
        require_residual_tolerance(tolerance)
        problem = problem_of(h)
        self._input_norm = estimated_norm(pencil_of(problem))
        self._shift = 0.0
        if allow_negative:
            problem, self._shift = shifted_to_definite(problem, self._input_norm)
        self._problem = problem
        self._h = hamiltonian_of(problem)
        self._n = state_count(problem)
        self._norm = self._input_norm + self._shift
        self._zero_limits, self._clear_of_zero = ZeroTolerance.of(problem, self._norm, zero_tolerance)
        self._verifier = checks.Verifier(
            mode="full",
            order=h.shape[0],
            eps=epsilon(stored_dtype),
            norm=self._norm,
            norm_w=1.0,
            asked=tolerance or 0.0,
            noun=noun,
        )

    @property
    def tolerance(self) -> float:
        """The tolerance of the last vectors that were checked."""
        return self._verifier.tolerance

    def _adapt_to(self, v: Vectors) -> None:
        """Set the tolerance for these vectors. It grows with their norm."""
        self._verifier = replace(self._verifier, norm_w=checks.sign_norm(v))

    def _as_solved(self, energies: Array | float) -> Array:
        """Scale and shift the caller's energies as H is."""
        return np.asarray(energies) / self._problem.scale + self._shift

    def reduction(self, reduced: DistMatrix, basis: DistMatrix) -> Errors:
        """Check HV = VM and VᴴΣV = I, for M = `reduced`, which is overwritten, and V = `basis`."""
        v = Vectors(redistributed(basis[: self._n, :]), redistributed(basis[self._n :, :]))
        self._adapt_to(v)
        times_m = partial(matvec, divide(reduced, self._problem.scale))
        return self._verifier.accepted(checks.probed_errors(self._problem.a, self._norm, v, times_m))

    def _problem_in_double(self) -> Problem:
        """Return the problem for work on zero modes. In single precision that would move other energies."""
        return in_precision(self._problem, double_of(self._problem.template.dtype))

    def _only_zero_modes(self, modes: ZeroModes) -> Errors:
        """Check a result whose energies are all 0.

        Its count may cut through the zero modes, and those that it keeps then span no invariant subspace. So
        they are compared with all zero modes of H.
        """
        problem = self._problem_in_double()
        eps = self._verifier.eps
        _require(is_definite(problem, -self._zero_limits), "the reference state is unstable")
        all_modes = find_zero_modes(problem, self._norm, self._zero_limits)
        if modes.antiresonant is None and (all_modes is None or all_modes.count <= modes.count):
            return modes.require_zero(problem, self._norm, self._zero_limits, eps)
        return self._errors_within(modes, all_modes)

    def _errors_within(self, modes: ZeroModes, all_modes: ZeroModes | None) -> Errors:
        """Check that stored modes lie in the span of all zero modes of H."""
        _require(all_modes is not None, "it has energies of 0, but H has no zero modes")
        assert all_modes is not None
        team = self._problem.template.grid.everyone
        errors = Errors(*team.max(modes.errors_within(all_modes)).tolist())
        # A subspace is less accurate than its residual, by the gap to the lowest excitation.
        _require(
            max(errors) <= math.sqrt(self._verifier.eps), "its vectors of the energy 0 are not zero modes"
        )
        return errors

    def _stored_modes(self, v: Vectors, zeros: int) -> ZeroModes:
        """Return the first columns as zero modes. An unpaired result lacks the antiresonant ones."""
        _require(zeros <= MOST_NULL_VECTORS, f"{zeros} of its energies are zero")
        x, y = (block[:, :zeros].to_numpy().astype(double_of(block.dtype)) for block in v)
        if isinstance(self._h, Paired):
            return ZeroModes(x, y)
        return ZeroModes(x, y, np.empty((self._h.shape[0], 0), x.dtype))

    def _with_all_modes_moved(self) -> tuple[StoredH, ZeroModes | None]:
        """Find any zero modes anew, for a result that does not hold them all. Return H with them moved."""
        problem = self._problem_in_double()
        modes = None
        if not is_definite(problem, self._clear_of_zero):
            _require(is_definite(problem, -self._zero_limits), "the reference state is unstable")
            modes = find_zero_modes(problem, self._norm, self._zero_limits)
        if modes is None:
            return self._h, None
        return hamiltonian_of(modes.moved_to(MOVED_ENERGY * self._norm, problem)), modes

    def _without_zero_modes(self, modes: ZeroModes) -> StoredH:
        """Check that these are all zero modes, and return H with them moved above all other energies."""
        if isinstance(self._h, Unpaired):
            moved, all_modes = self._with_all_modes_moved()
            if modes.count:
                self._errors_within(modes, all_modes)
            found = all_modes.count if all_modes else 0
            _require(found == modes.count, f"it holds {modes.count} of the {found} zero modes")
            return moved
        if not modes.count:
            return self._h
        problem = self._problem_in_double()
        modes.require_zero(problem, self._norm, self._zero_limits, self._verifier.eps)
        return modes.moved_to(MOVED_ENERGY * self._norm, problem).a

    def _counted_up_to(self, below: float, count: int) -> float:
        """Return up to which energy there are only `count` states. It must be `below`, within rounding."""
        if states_below(self._h, below) <= count:
            return below
        # A solve cannot tell on which side of the energy a state lies that is nearer than its own error.
        clearly_below = below * (1 - math.sqrt(self._verifier.eps))
        states = states_below(self._h, clearly_below)
        _require(states <= count, f"it holds {count} of the {states} states below the energy that it was for")
        return clearly_below

    def _certified(
        self, h: StoredH, v: Vectors, energies: Array, errors: Errors, below: float, zeros: int
    ) -> Certificate:
        """Certify the pairs that follow so many `zeros`, up to the energy `below` unless that is 0."""
        certify_up_to = partial(certify, self._verifier, h, v, energies, len(energies), errors)
        if not below or zeros + len(energies) == self._n:
            return certify_up_to(0.0)
        with suppress(MissedStateError):
            return certify_up_to(min(below, _HIGHEST_CLAIM * self._norm) if zeros else below)

        # Rough vectors cannot show that the next state lies just above the energy. Counting the states can.
        certificate = certify_up_to(0.0)
        counted = self._counted_up_to(below, zeros + len(energies))
        return certificate._replace(complete_below=max(certificate.complete_below or 0.0, counted))

    def decides_count(self, certificate: Certificate, below: float) -> bool:
        """Tell whether a certificate of `eigenpairs` shows that no state is missing `below` an energy."""
        # The energy has been scaled and shifted, and then taken back.
        rounding = epsilon(float) * (abs(below) + self._shift * self._problem.scale)
        return certificate.complete_below is None or certificate.complete_below >= below - rounding

    def eigenpairs(
        self, energies: Array, v: Vectors, below: float | None = None
    ) -> tuple[Errors, Certificate | None]:
        """Check HV = VΩ and VᴴΣV = I, and that no energy is missing below the highest, nor `below`."""
        energies = self._as_solved(energies)
        complete_below = 0.0 if below is None else float(self._as_solved(below))
        ascending = energies[0] >= 0 and (np.diff(energies) >= 0).all()
        _require(ascending, "the energies are not positive and ascending")
        self._adapt_to(v)

        zeros = int((energies == 0).sum())
        modes = self._stored_modes(v, zeros)
        if zeros == len(energies):
            errors = self._only_zero_modes(modes)
            if complete_below:
                self._counted_up_to(complete_below, zeros)
            return errors, None
        definite_h = self._without_zero_modes(modes)
        if zeros:
            energies = energies[zeros:]
            v = Vectors(redistributed(v.top[:, zeros:]), redistributed(v.bottom[:, zeros:]))

        errors = self._verifier.eigenpairs(self._h, v, energies)
        certificate = self._certified(definite_h, v, energies, errors, complete_below, zeros)
        return errors, self._as_stored(certificate)

    def _as_stored(self, certificate: Certificate) -> Certificate:
        """Return the certificate for the caller's energies."""
        if self._shift:
            certificate = certificate.unshifted(self._shift, self._input_norm, self._verifier.eps)
        return certificate.scaled(self._problem.scale)

    def window(
        self, energies: Array, v: Vectors, between: tuple[float, float], skipped: int
    ) -> tuple[Errors, Certificate]:
        """Check the pairs of a window, and that they are all of its states, after so many `skipped` ones."""
        energies = self._as_solved(energies)
        low, high = self._as_solved(np.array(between)).tolist()
        _require(
            (energies >= 0).all() and (np.diff(energies) >= 0).all(), "the energies do not ascend from 0"
        )
        definite_h, all_modes = self._with_all_modes_moved()
        mode_count = all_modes.count if all_modes else 0

        # The moved modes do not count among the states below an energy.
        errors = Errors(0.0, 0.0)
        zeros = int((energies == 0).sum())
        if zeros:
            errors = self._errors_within(self._stored_modes(v, zeros), all_modes)
        _require(low > 0 or zeros == mode_count, f"it holds {zeros} of the {mode_count} zero modes")
        others = energies[zeros:]
        v = Vectors(redistributed(v.top[:, zeros:]), redistributed(v.bottom[:, zeros:]))
        if len(others):
            self._adapt_to(v)
            errors = self._verifier.eigenpairs(self._h, v, others)

        error = energy_error_by_factorization(definite_h, self._norm, v, others)
        if all_modes:
            low = min(low, _HIGHEST_CLAIM * self._norm)
            high = min(high, _HIGHEST_CLAIM * self._norm)
        require_counts(definite_h, (low, high), others, error, skipped + zeros - mode_count)
        return errors, self._as_stored(Certificate(FACTORIZATION, None, error))

    def signed_pairs(self, energies: Array, v: Vectors, negative: int) -> Errors:
        """Check pairs of an unpaired H whose first energies are `negative`, without any certificate."""
        _require((np.diff(energies) >= 0).all(), "the eigenvalues do not ascend")
        self._adapt_to(v)
        return self._verifier.eigenpairs(self._h, v, self._as_solved(energies), negative)

    def correlation_energy(self, energies: Array, stored: float) -> None:
        """Check that `stored` = ½(Σω − tr A)."""
        expected = from_energies(diagonal(block_a(self._problem)).real, self._as_solved(energies))
        # Each of the n energies may be off by the tolerance.
        limit = self._n * self.tolerance * self._norm / 2
        agrees = abs(stored / self._problem.scale - expected) <= limit
        _require(agrees, "the correlation energy does not follow from the energies")

    def strengths(self, energies: Array, unit: str | None, v: Vectors, dipoles: Array, stored: Array) -> None:
        """Check that `stored` equals the oscillator strengths computed from the dipoles."""
        hartrees = energies * in_hartree(unit)
        expected = lines_of(hartrees, 1, dipoles, *v).strengths
        # The tolerance is absolute. The computed strength of a dark state is only rounding error, on the
        # scale of the largest strength that the dipoles allow.
        limit = self.tolerance * self._verifier.norm_w * np.abs(hartrees) * np.linalg.norm(dipoles) ** 2
        agree = stored.shape == expected.shape and (np.abs(stored - expected) <= limit).all()
        failed = v.top.grid.everyone.any(not agree)
        _require(not failed, "the oscillator strengths do not follow from the dipoles and the unit")
