"""Solving a changed H, with its zero modes moved or in double precision, and coming back to H itself.

The functions are collective.
"""

from dataclasses import replace

import numpy as np

from distpolar.bse.norm import estimated_norm
from distpolar.bse.problems import hamiltonian_of, pencil_of
from distpolar.bse.solvers.acceptance import verifier_for
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Branch, Outcome, columns_of, joined_branches
from distpolar.bse.verification.bounds import Certificate, certify
from distpolar.bse.zero_modes import MOVED_ENERGY, ZeroModes
from distpolar.kernels.arrays import double_of
from distpolar.matrix.paired import Blocks, Vectors, both_blocks
from distpolar.matrix.redistribute import converted


def with_modes_moved(eigenproblem: Eigenproblem, modes: ZeroModes) -> Eigenproblem:
    """Return the problem whose lowest states are those that follow the zero modes."""
    problem = modes.moved_to(MOVED_ENERGY * eigenproblem.norm, eigenproblem.problem)
    norm = estimated_norm(pencil_of(problem))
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
    return certify(verifier, hamiltonian_of(moved), v, pairs.energies, len(pairs.energies), pairs.errors)


def with_modes_put_back(eigenproblem: Eigenproblem, modes: ZeroModes, outcome: Outcome) -> Outcome:
    """Put the zero modes before the pairs of `with_modes_moved`, and return those that are wanted."""
    pairs = outcome.pairs
    if pairs.certificate and eigenproblem.dtype != double_of(eigenproblem.dtype):
        # Moving the modes in single precision has also moved the other energies, unseen by the certificate.
        pairs = replace(pairs, certificate=_certificate_in_double(eigenproblem, modes, outcome))

    facts = replace(outcome.facts, zero_modes=modes.count)
    if pairs.antiresonant is not None:
        # The most negative ones are the moved modes.
        antiresonant = columns_of(pairs.antiresonant, slice(modes.antiresonant_count, None))
        pairs = replace(pairs, antiresonant=antiresonant)

    # Any pairs beyond n are the moved modes themselves, which are no states of H.
    others = max(0, min(eigenproblem.n - modes.count - pairs.skipped, len(pairs.energies)))
    if pairs.skipped:
        # The window begins above the zero modes.
        skipped = min(pairs.skipped + modes.count, eigenproblem.n)
        return Outcome(replace(pairs.part(0, others), skipped=skipped), facts)
    energies = np.concatenate([np.zeros(modes.count), pairs.energies[:others]])
    vectors = modes.before(both_blocks(pairs.vectors), len(energies))
    pairs = replace(pairs, energies=energies, vectors=vectors)
    return Outcome(pairs.lowest(eigenproblem.count), facts)


def _rounded(v: Blocks, dtype: np.dtype) -> Vectors:
    top, bottom = (converted(block, dtype) for block in both_blocks(v))
    return Vectors(top, bottom)


def checked_against_input(eigenproblem: Eigenproblem, outcome: Outcome) -> Outcome:
    """Round the pairs of a changed problem to the input's precision, and check them against H itself."""
    dtype = eigenproblem.dtype
    pairs = outcome.pairs
    v = _rounded(pairs.vectors, dtype)
    kept = {name: converted(matrix, dtype) for name, matrix in pairs.kept.items()}

    # The vectors of the energy 0 need not be eigenvectors. They were checked when they were found.
    zeros = int((pairs.energies == 0).sum())
    others = Branch(pairs.energies[zeros:], Vectors(v.top[:, zeros:], v.bottom[:, zeros:]))
    antiresonant = pairs.antiresonant
    negative = 0
    if antiresonant is not None:
        antiresonant = antiresonant._replace(vectors=_rounded(antiresonant.vectors, dtype))
        negative = len(antiresonant.energies)
        others = joined_branches(antiresonant, others)
    errors = pairs.errors
    if len(others.energies):
        verifier = verifier_for(eigenproblem, outcome.facts, others.vectors)
        errors = verifier.eigenpairs(eigenproblem.h, others.vectors, others.energies, negative)
    pairs = replace(pairs, vectors=v, errors=errors, kept=kept, antiresonant=antiresonant)
    return Outcome(pairs, outcome.facts)
