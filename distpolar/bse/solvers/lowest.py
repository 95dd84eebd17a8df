"""The iterative route: running LOBPCG until its pairs have converged and their certificate holds."""

from dataclasses import replace

import numpy as np

from distpolar.bse.definiteness import MOST_TESTS
from distpolar.bse.policy.attempts import ExcitationAttempt
from distpolar.bse.solvers.acceptance import checked_pairs
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.outcome import Facts, Outcome
from distpolar.bse.solvers.search import Search, Target
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.stability import proof_of_stability, require_stability
from distpolar.bse.verification.bounds import Certificate, MissedStateError, certify_lowest
from distpolar.errors import ConvergenceError, NotDefiniteError
from distpolar.excitonic.dense_pencil import DensePencil

# To decide a count, the error bound of the first state above the energy is cut to this share of its distance.
_SHARE_OF_DISTANCE = 0.25
# That distance is uncertain, so the residuals are cut to no less than this fraction at a time.
_DEEPEST_CUT = 1e-3


def _cut_to_decide_count(search: Search, certificate: Certificate) -> float | None:
    """Return the fraction of the residuals at which the certificate should reach the target's energy.

    That is None if it does already, or if there is no such energy.
    """
    below = search.target.below
    lobpcg = search.lobpcg
    last_energy = float(lobpcg.energies[lobpcg.count - 1])
    if not below or (lobpcg.count == search.pencil.n and last_energy < below):
        return None
    # The last state is the first one above the energy, and will be left out.
    complete_below = certificate.ending_before(last_energy).complete_below
    assert complete_below is not None
    if complete_below >= below:
        return None
    error_bound = last_energy - complete_below
    return max(_SHARE_OF_DISTANCE * (last_energy - below) / error_bound, _DEEPEST_CUT)


def certified(search: Search, mode: str, watch: Watch) -> Certificate | None:
    """Let the search go on until its certificate holds, and decides any count below an energy if it can.

    With the `mode` "none", only stability is shown.
    """
    pencil = search.pencil
    # Products give no verdict on a singular ΣH, so without a factorization they must test beyond zero.
    margin = 0 if pencil.is_stored else search.target.zero_level
    for earlier_tests in range(MOST_TESTS):
        search.converge()
        pencil.expect_single_precision(False)
        watch.enter("certificate")
        if mode == "none":
            require_stability(pencil, margin)
            return None

        lobpcg = search.lobpcg
        try:
            certificate = certify_lowest(
                pencil,
                search.target.goal.norm,
                mode,
                np.array(lobpcg.vectors, order="F"),
                lobpcg.energies,
                lobpcg.count,
                earlier_tests=earlier_tests,
                polish=True,
                solve=lobpcg.preconditioner,
            )
        except MissedStateError as error:
            directions = error.directions
        else:
            cut = _cut_to_decide_count(search, certificate)
            if cut is None or not search.tighten(cut):
                return certificate
            watch.monitor.show("a state lies too close to the energy for this tolerance; refining")
            watch.enter("eigenpairs")
            continue
        # Only a certificate that holds shows that ΣH is definite.
        if not earlier_tests:
            require_stability(pencil, margin)
        watch.monitor.show("the certificate shows that a lower state is missing; searching on")
        watch.enter("eigenpairs")
        lobpcg.search_along(directions)
        if earlier_tests:
            # In a wide level, each test would find only a few of the lower states.
            search.widen_past_level()
    raise ConvergenceError("LOBPCG misses an energy below those that it has found")


def by_lobpcg(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve for the lowest pairs from products alone."""
    assert attempt.search_limits is not None
    request = eigenproblem.request
    watch.enter("eigenpairs")
    pencil = DensePencil(eigenproblem.matrix)
    # The goal is meant relative to the norm that H had before any zero modes were moved.
    tolerance = request.residual_goal(eigenproblem.problem.eps) / eigenproblem.inflation
    target = Target(
        count=eigenproblem.expected_count(),
        below=eigenproblem.below,
        goal=Goal(tolerance, eigenproblem.norm),
        zero_level=eigenproblem.zero_level,
        inflation=eigenproblem.inflation,
    )
    try:
        search = Search(pencil, target, attempt.search_limits, eigenproblem.guess, watch.monitor)
        certificate = certified(search, request.options.verify, watch)
    except NotDefiniteError:
        pencil.expect_single_precision(False)
        if proof_of_stability(pencil, eigenproblem.zero_level):
            raise ConvergenceError("LOBPCG broke down, since ΣH is too ill-conditioned for it") from None
        raise

    watch.enter("vectors and checks")
    wanted = slice(search.lobpcg.count)
    energies = search.lobpcg.energies[wanted]
    v = pencil.to_blocks(search.lobpcg.vectors[:, wanted], eigenproblem.dtype)
    facts = Facts("lobpcg", abandoned=search.library_failures, products=search.products)
    pairs, facts = checked_pairs(eigenproblem, watch, facts, energies, v)
    return Outcome(replace(pairs, certificate=certificate), facts)
