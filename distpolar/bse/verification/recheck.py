"""Checking in full the excitations that an earlier run has stored."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from distpolar.bse.negative_energies import shifted_to_definite
from distpolar.bse.optics import lines_of
from distpolar.bse.policy.request import require_residual_tolerance
from distpolar.bse.stability import is_definite
from distpolar.bse.verification import checks
from distpolar.bse.verification.bounds import Certificate, certify
from distpolar.bse.zero_modes import MOST_NULL_VECTORS, ZeroModes, ZeroTolerance, find_zero_modes
from distpolar.errors import VerificationError
from distpolar.excitonic.checks import as_dipoles
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.problem import Problem
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, divide
from distpolar.matrix.paired import Matrix, Paired, Vectors
from distpolar.matrix.redistribute import redistributed
from distpolar.units import in_hartree


def _require(condition: bool | np.bool_, fault: str) -> None:
    if not condition:
        raise VerificationError(f"the result failed verification: {fault}")


class ExcitationCheck:
    """Checks stored results against the blocks a and b. Each method is collective.

    A method raises `VerificationError` if its check fails. `stored_dtype` is the precision in which the
    result was computed. The tolerance follows from that and from the vectors, unless the solve was given a
    wider `tolerance`. Matrices must have the distribution and dtype of a.
    """

    def __init__(
        self,
        a: DistMatrix,
        b: DistMatrix,
        stored_dtype: DTypeLike,
        zero_tolerance: float | None = None,
        tolerance: float | None = None,
        allow_negative: bool = False,
    ) -> None:
        require_residual_tolerance(tolerance)
        problem = prepare_block_problem(a, b, True)
        self._input_norm, self._shift = two_norm(problem, problem.a, depth=2), 0.0
        if allow_negative:
            problem, self._shift = shifted_to_definite(problem, self._input_norm)
        assert isinstance(problem.a, Paired)
        self._h, self._scale, self._n = problem.a, problem.scale, a.shape[0]
        norm = self._input_norm + self._shift
        self._problem, self._zero = problem, ZeroTolerance.of(problem, norm, zero_tolerance).limit
        self._verifier = checks.Verifier(
            "full", 2 * self._n, epsilon(stored_dtype), norm, 1.0, tolerance or 0.0
        )

    @property
    def tolerance(self) -> float:
        """That of the last vectors that were checked."""
        return self._verifier.tolerance

    def _adapt_to(self, v: Vectors) -> None:
        self._verifier = replace(self._verifier, norm_w=checks.sign_norm(v))

    def reduction(self, reduced: DistMatrix, basis: DistMatrix) -> Errors:
        """Check HV = VM and VᴴΣV = I, for M = `reduced`, which is overwritten, and V = `basis`."""
        v = Vectors(redistributed(basis[: self._n, :]), redistributed(basis[self._n :, :]))
        self._adapt_to(v)
        times_m = partial(matvec, divide(reduced, self._scale))
        return self._verifier.accepted(checks.probed_errors(self._h, self._verifier.norm, v, times_m))

    def _only_zero_modes(self, problem: Problem, modes: ZeroModes) -> Errors:
        """A count may cut through the zero modes. Those that it keeps span no invariant subspace."""
        norm, eps = self._verifier.norm, self._verifier.eps
        _require(is_definite(problem, -self._zero), "the reference state is unstable")
        every = find_zero_modes(problem, norm, self._zero)
        if every is None or every.count <= modes.count:
            return modes.require_zero(problem, norm, self._zero, eps)
        errors = Errors(*problem.template.grid.everyone.max(modes.errors_within(every)).tolist())
        # A subspace is less accurate than its residual, by the gap to the lowest excitation.
        _require(max(errors) <= eps**0.5, "its vectors of the energy 0 are not zero modes")
        return errors

    def eigenpairs(
        self, energies: Array, v: Vectors, below: float | None = None
    ) -> tuple[Errors, Certificate | None]:
        """Check HV = VΩ and VᴴΣV = I, and that no energy is missing below the highest, nor `below`."""
        energies = energies / self._scale + self._shift
        below = 0.0 if below is None else below / self._scale + self._shift
        ascending = energies[0] >= 0 and (np.diff(energies) >= 0).all()
        _require(ascending, "the energies are not positive and ascending")
        self._adapt_to(v)
        h: Matrix = self._h
        if zeros := int((energies == 0).sum()):
            _require(zeros <= MOST_NULL_VECTORS, f"{zeros} of its energies are zero")
            norm, dtype = self._verifier.norm, double_of(v.top.dtype)
            modes = ZeroModes(*(block[:, :zeros].to_numpy().astype(dtype) for block in v))
            # In single precision, moving the modes would move the other energies too.
            problem = replace(self._problem, a=self._h.converted(dtype))
            if zeros == len(energies):
                return self._only_zero_modes(problem, modes), None
            modes.require_zero(problem, norm, self._zero, self._verifier.eps)
            h, below = modes.moved_to(2 * norm, problem).a, min(below, 1.5 * norm)
            energies, v = energies[zeros:], Vectors(*(redistributed(block[:, zeros:]) for block in v))
            del problem
        errors = self._verifier.eigenpairs(self._h, v, energies)
        certificate = certify(self._verifier, h, v, energies, len(energies), errors, below)
        if self._shift:
            certificate = certificate.unshifted(self._shift, self._input_norm, self._verifier.eps)
        return errors, certificate.scaled(self._scale)

    def correlation_energy(self, energies: Array, stored: float) -> None:
        """Check that `stored` = ½(Σω − tr A)."""
        terms = [*energies / self._scale + self._shift, *-diagonal(self._h.first).real]
        gap = 2 * (stored / self._scale) - math.fsum(terms)
        limit = self._n * self.tolerance * self._verifier.norm
        _require(abs(gap) <= limit, "the correlation energy does not follow from the energies")

    def strengths(self, energies: Array, unit: str | None, v: Vectors, dipoles: Array, stored: Array) -> None:
        """Check that `stored` equals the oscillator strengths computed from the dipoles."""
        hartrees, rows = energies * in_hartree(unit), as_dipoles(dipoles, self._n)
        # The tolerance is absolute. The computed strength of a dark state is only rounding error, on the
        # scale of the largest strength that the dipoles allow.
        limit = self.tolerance * self._verifier.norm_w * np.abs(hartrees) * np.linalg.norm(rows) ** 2
        expected = lines_of(hartrees, 1, rows, *v).strengths
        agree = stored.shape == expected.shape and (np.abs(stored - expected) <= limit).all()
        failed = v.top.grid.everyone.any(not agree)
        _require(not failed, "the oscillator strengths do not follow from the dipoles and the unit")
