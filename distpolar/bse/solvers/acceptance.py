"""The checks that a route's eigenpairs must pass before it returns them. The functions are collective."""

from dataclasses import replace

from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Facts, Outcome, Pairs, first_columns
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.verification.bounds import certify
from distpolar.bse.verification.checks import Verifier, sign_norm
from distpolar.errors import VerificationError
from distpolar.kernels.arrays import Array
from distpolar.matrix.paired import Blocks, each_block


def verifier_for(eigenproblem: Eigenproblem, facts: Facts, v: Blocks) -> Verifier:
    """Return the verifier of these eigenvectors. Without a sign function, its norm is estimated from them."""
    request = eigenproblem.request
    return Verifier(
        mode=request.options.verify,
        order=2 * eigenproblem.n,
        eps=eigenproblem.problem.eps,
        norm=eigenproblem.norm,
        norm_w=facts.norm_w or sign_norm(v),
        asked=request.tolerance or 0.0,
    )


def checked_pairs(
    eigenproblem: Eigenproblem, watch: Watch, facts: Facts, energies: Array, v: Blocks
) -> Outcome:
    """Check the residuals and the normalization of the pairs. The outcome has no certificate yet."""
    started = watch.meter.seconds
    verifier = verifier_for(eigenproblem, facts, v)
    errors = verifier.eigenpairs(eigenproblem.matrix, v, energies)
    seconds = float(v[0].grid.everyone.max(watch.meter.seconds - started))
    facts = replace(facts, norm_w=verifier.norm_w, verification_seconds=seconds)
    return Outcome(Pairs(energies, v, errors, None), facts)


def certified_pairs(
    eigenproblem: Eigenproblem, watch: Watch, facts: Facts, energies: Array, v: Blocks
) -> Outcome:
    """Check and certify the pairs of a dense route, and return those that are wanted.

    Unless they are all n, the pairs beyond the count are guard pairs, which only help to certify the others.
    """
    has_all = len(energies) == eigenproblem.n
    checked = eigenproblem.n if has_all else min(eigenproblem.count, len(energies))
    checked_vectors = each_block(v, lambda block: block[:, :checked])
    pairs, facts = checked_pairs(eigenproblem, watch, facts, energies[:checked], checked_vectors)

    certificate = None
    if eigenproblem.request.options.verify != "none":
        if not has_all:
            watch.enter("certificate")
        verifier = verifier_for(eigenproblem, facts, checked_vectors)
        try:
            certificate = certify(verifier, eigenproblem.matrix, v, energies, checked, pairs.errors)
        except VerificationError as error:
            error.figures.update(pairs.errors._asdict(), tolerance=verifier.tolerance, norm_w=verifier.norm_w)
            raise
    pairs = replace(pairs, vectors=first_columns(v, checked), certificate=certificate)
    return Outcome(pairs.lowest(eigenproblem.count), facts)
