"""The checks that a route's eigenpairs must pass before it returns them. The functions are collective."""

from dataclasses import replace

from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Branch, Facts, Outcome, Pairs, columns_of, first_columns
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.verification.bounds import Certificate, certify
from distpolar.bse.verification.checks import EIGENPAIR, EXCITATION, Verifier, sign_norm
from distpolar.errors import VerificationError
from distpolar.kernels.arrays import Array
from distpolar.matrix.paired import Blocks, each_block


def verifier_for(eigenproblem: Eigenproblem, facts: Facts, v: Blocks) -> Verifier:
    """Return the verifier of these eigenvectors. Without a sign function, its norm is estimated from them."""
    request = eigenproblem.request
    return Verifier(
        mode=request.options.verify,
        order=eigenproblem.h.shape[0],
        eps=eigenproblem.problem.eps,
        norm=eigenproblem.norm,
        norm_w=facts.norm_w or sign_norm(v),
        asked=request.tolerance or 0.0,
        noun=EIGENPAIR if request.plain_eigenpairs else EXCITATION,
    )


def checked_pairs(
    eigenproblem: Eigenproblem, watch: Watch, facts: Facts, energies: Array, v: Blocks, negative: int = 0
) -> Outcome:
    """Check the residuals and the normalization of the pairs, of which so many are `negative`.

    The outcome has no certificate yet.
    """
    started = watch.meter.seconds
    verifier = verifier_for(eigenproblem, facts, v)
    errors = verifier.eigenpairs(eigenproblem.matrix, v, energies, negative)
    seconds = float(v[0].grid.everyone.max(watch.meter.seconds - started))
    facts = replace(facts, norm_w=verifier.norm_w, verification_seconds=seconds)
    return Outcome(Pairs(energies, v, errors, None), facts)


def _certificate(
    eigenproblem: Eigenproblem, checked: Outcome, energies: Array, v: Blocks
) -> Certificate | None:
    """Certify the `checked` pairs, which are the first of these, unless that is not asked for."""
    request = eigenproblem.request
    if request.options.verify == "none" or request.plain_eigenpairs:
        return None
    pairs, facts = checked
    verifier = verifier_for(eigenproblem, facts, pairs.vectors)
    try:
        return certify(verifier, eigenproblem.matrix, v, energies, len(pairs.energies), pairs.errors)
    except VerificationError as error:
        error.figures.update(pairs.errors._asdict(), tolerance=verifier.tolerance, norm_w=verifier.norm_w)
        raise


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
    if not has_all and eigenproblem.request.options.verify != "none":
        watch.enter("certificate")
    certificate = _certificate(eigenproblem, Outcome(pairs, facts), energies, v)
    pairs = replace(pairs, vectors=first_columns(v, checked), certificate=certificate)
    return Outcome(pairs.lowest(eigenproblem.count), facts)


def certified_branches(eigenproblem: Eigenproblem, watch: Watch, facts: Facts, both: Branch) -> Outcome:
    """Check and certify all pairs of an unpaired H, and return those that are wanted."""
    negative = len(both.energies) - eigenproblem.n
    checked = checked_pairs(eigenproblem, watch, facts, *both, negative)
    certificate = _certificate(eigenproblem, checked, *both)
    antiresonant = None
    if eigenproblem.count == eigenproblem.n:
        antiresonant = columns_of(both, slice(negative))
    positive = columns_of(both, slice(negative, None))
    pairs = Pairs(*positive, checked.pairs.errors, certificate, antiresonant=antiresonant)
    return Outcome(pairs.lowest(eigenproblem.count), checked.facts)
