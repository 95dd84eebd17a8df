"""Solving a changed H, with its zero modes moved or in double precision, and coming back to H itself.

The functions are collective.
"""

from dataclasses import replace

import numpy as np

from distpolar.bse.norm import estimated_norm
from distpolar.bse.solvers.acceptance import verifier_for
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Outcome
from distpolar.bse.verification.bounds import Certificate, certify
from distpolar.bse.zero_modes import MOVED_ENERGY, ZeroModes
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.kernels.arrays import double_of
from distpolar.matrix.paired import both_blocks, each_block
from distpolar.matrix.redistribute import converted


def with_modes_moved(eigenproblem: Eigenproblem, modes: ZeroModes) -> Eigenproblem:
    """Return the problem whose lowest states are those that follow the zero modes."""
    problem = modes.moved_to(MOVED_ENERGY * eigenproblem.norm, eigenproblem.problem)
    norm = estimated_norm(DensePencil(problem.a))
    request = eigenproblem.request
    if eigenproblem.count < eigenproblem.n:
        # One state is solved for even if the zero modes fill the count, since it shows that they are all.
        request = replace(request, count=max(1, eigenproblem.count - modes.count))
    inflation = max(1.0, norm / eigenproblem.norm)
    return replace(eigenproblem, problem=problem, norm=norm, request=request, inflation=inflation)


def _certificate_in_double(eigenproblem: Eigenproblem, modes: ZeroModes, outcome: Outcome) -> Certificate:
    """Certify the pairs again, for modes that are moved in double precision."""
    exact = eigenproblem.in_precision(double_of(eigenproblem.dtype))
    moved = modes.moved_to(MOVED_ENERGY * eigenproblem.norm, exact.problem)
    del exact
    pairs = outcome.pairs
    v = both_blocks(pairs.vectors)
    verifier = verifier_for(eigenproblem, outcome.facts, v)
    return certify(verifier, moved.a, v, pairs.energies, len(pairs.energies), pairs.errors)


def with_modes_put_back(eigenproblem: Eigenproblem, modes: ZeroModes, outcome: Outcome) -> Outcome:
    """Put the zero modes before the pairs of `with_modes_moved`, and return those that are wanted."""
    pairs = outcome.pairs
    if pairs.certificate and eigenproblem.dtype != double_of(eigenproblem.dtype):
        # Moving the modes in single precision has also moved the other energies, unseen by the certificate.
        pairs = replace(pairs, certificate=_certificate_in_double(eigenproblem, modes, outcome))

    # Any pairs beyond n are the moved modes themselves, which are no states of H.
    states = min(eigenproblem.n, modes.count + len(pairs.energies))
    energies = np.concatenate([np.zeros(modes.count), pairs.energies])[:states]
    vectors = modes.before(both_blocks(pairs.vectors), states)
    pairs = replace(pairs, energies=energies, vectors=vectors)
    return Outcome(pairs.lowest(eigenproblem.count), replace(outcome.facts, zero_modes=modes.count))


def checked_against_input(eigenproblem: Eigenproblem, outcome: Outcome) -> Outcome:
    """Round the pairs of a changed problem to the input's precision, and check them against H itself."""
    dtype = eigenproblem.dtype
    pairs = outcome.pairs
    v = each_block(both_blocks(pairs.vectors), lambda block: converted(block, dtype))
    kept = {name: converted(matrix, dtype) for name, matrix in pairs.kept.items()}

    # The vectors of the energy 0 need not be eigenvectors. They were checked when they were found.
    errors = pairs.errors
    zeros = int((pairs.energies == 0).sum())
    if zeros < len(pairs.energies):
        others = each_block(v, lambda block: block[:, zeros:])
        verifier = verifier_for(eigenproblem, outcome.facts, others)
        errors = verifier.eigenpairs(eigenproblem.h, others, pairs.energies[zeros:])
    return Outcome(replace(pairs, vectors=v, errors=errors, kept=kept), outcome.facts)
