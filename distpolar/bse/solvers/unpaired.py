"""The dense routes for an unpaired H. Each gives the pairs of both signs, so that none can be missing.

The sign function divides the spectrum. Exchanging the two block rows and the two block columns of −H gives
[[D, Bᴴ], [−B, −A]], whose positive eigenvalues are the negative ones of H. So the formulas of `sign` reduce
each half to a Hermitian matrix, of the order of A or of D.

One Cholesky factorization ΣH = LLᴴ instead gives the Hermitian LᴴΣL, of the order of H. An eigenpair (ω, q)
of that has the vector ΣLq / √|ω|. Its loss of orthogonality is about ε ‖H‖₂ / |ω|.

P. Benner, Y. Nakatsukasa and C. Penke, A structure-preserving divide-and-conquer method for pseudosymmetric
matrices, arXiv:2203.08900.
"""

from functools import partial

import numpy as np

from distpolar.bse.policy.attempts import ExcitationAttempt
from distpolar.bse.policy.request import default_tolerance
from distpolar.bse.solvers import sign
from distpolar.bse.solvers.acceptance import certified_branches
from distpolar.bse.solvers.dense import (
    Reduction,
    engine_monitor,
    saved_reduction,
    sign_function,
    suspecting_library,
    with_engine_facts,
)
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Branch, Facts, Outcome, joined_branches
from distpolar.bse.solvers.watch import Watch
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import NoResultError, NotDefiniteError
from distpolar.excitonic.unpaired import Unpaired
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, keep_lower, scale
from distpolar.matrix.paired import Vectors, dense
from distpolar.matrix.redistribute import redistributed, workspace_copy


def _unpaired(eigenproblem: Eigenproblem) -> Unpaired:
    h = eigenproblem.h
    assert isinstance(h, Unpaired)
    return h


def _all_eigenpairs(
    eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch, m: DistMatrix, part: str
) -> Eigenpairs:
    """Solve for the Hermitian m, and save the progress in the checkpoint's file `part`."""
    monitor = engine_monitor(eigenproblem, attempt, watch, part)
    return attempt.engine.for_order(m.shape[0], m.grid.shape).lowest(m, m.shape[0], monitor)


def _negated(block: DistMatrix) -> DistMatrix:
    copy = redistributed(block)
    copy.local *= -1
    return copy


def _reduce_by_sign(eigenproblem: Eigenproblem, watch: Watch) -> Reduction:
    w_or_blocks, facts = sign_function(eigenproblem, watch)
    watch.enter("reduction")
    n = eigenproblem.n
    h = _unpaired(eigenproblem).whole
    w = dense(w_or_blocks)
    positive = sign.basis_from_blocks(redistributed(w[:n, :n]), redistributed(w[n:, :n]))
    negative = sign.basis_from_blocks(_negated(w[n:, n:]), _negated(w[:n, n:]))
    del w, w_or_blocks

    # The blocks D and Bᴴ of the exchanged matrix are −H₂₂ and −H₂₁. Without their signs, the result has the
    # negative eigenvalues themselves.
    m_positive = sign.half_order_matrix(redistributed(h[:n, :n]), redistributed(h[:n, n:]), positive)
    m_negative = sign.half_order_matrix(redistributed(h[n:, n:]), redistributed(h[n:, :n]), negative)
    matrices = {
        "top": positive.top,
        "bottom": positive.bottom,
        "m": m_positive,
        "negative_top": negative.top,
        "negative_bottom": negative.bottom,
        "negative_m": m_negative,
    }
    return Reduction(matrices, facts)


def by_sign(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through the sign function of H, which gives a Hermitian matrix for each sign."""
    matrices, facts = saved_reduction(attempt, watch, partial(_reduce_by_sign, eigenproblem, watch))
    watch.enter("eigenpairs")
    branches = []
    for prefix, part in (("", "eigenpairs"), ("negative_", "antiresonant")):
        of_m = _all_eigenpairs(eigenproblem, attempt, watch, matrices.pop(f"{prefix}m"), part)
        facts = with_engine_facts(facts, of_m)
        basis = (matrices.pop(f"{prefix}top"), matrices.pop(f"{prefix}bottom"))
        branches.append(Branch(*sign.back_transform(of_m.values, of_m.vectors, *basis)))
        del of_m, basis

    watch.enter("vectors and checks")
    positive, (negative_energies, (y, x)) = branches
    both = joined_branches(Branch(negative_energies, Vectors(x, y)), positive)
    del branches, positive, x, y
    with suspecting_library(facts):
        return certified_branches(eigenproblem, watch, facts, both)


def _require_small_loss(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, loss: float) -> None:
    """Where the sign function follows, give way to it rather than lose so much orthogonality."""
    limit = default_tolerance(eigenproblem.problem.eps) * eigenproblem.h.shape[0]
    if attempt.widest_ratio and loss > limit:
        raise NoResultError("the spectrum is so wide that the factorization costs the vectors some digits")


def _reduce_by_cholesky(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Reduction:
    watch.enter("reduction")
    h = _unpaired(eigenproblem)
    # ΣH = LLᴴ
    factor = keep_lower(cholesky(scale(workspace_copy(h.whole), h.signs)))
    # The least pivot stands in for the least |ω|, so that the loss is foreseen before most of the work.
    least_pivot = float(diagonal(factor).real.min()) ** 2
    _require_small_loss(eigenproblem, attempt, eigenproblem.problem.eps * eigenproblem.norm / least_pivot)
    # M = LᴴΣL
    m = multiply(factor, factor, adjoint_a=True, weights=h.signs, lower=True, bandwidths=(0, 0))
    return Reduction({"factor": factor, "m": m}, Facts("cholesky"))


def by_cholesky(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through one Cholesky factorization, which gives a Hermitian matrix of the order of H."""
    h = _unpaired(eigenproblem)
    matrices, facts = saved_reduction(
        attempt, watch, partial(_reduce_by_cholesky, eigenproblem, attempt, watch)
    )
    watch.enter("eigenpairs")
    of_m = _all_eigenpairs(eigenproblem, attempt, watch, matrices.pop("m"), "eigenpairs")
    facts = with_engine_facts(facts, of_m)

    watch.enter("vectors and checks")
    energies = of_m.values
    v = multiply(matrices.pop("factor"), of_m.vectors, a_is_lower=True)
    del of_m
    moduli = np.maximum(np.abs(energies), np.finfo(v.dtype).tiny)
    scale(v, h.signs, 1 / np.sqrt(moduli))
    with suspecting_library(facts):
        outcome = certified_branches(eigenproblem, watch, facts, Branch(energies, h.split(v)))
    _require_small_loss(eigenproblem, attempt, outcome.pairs.errors.orthogonality)
    return outcome


def by_hermitian(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve for an H without any row of D. It is Hermitian, and its sign function is the identity."""
    h = _unpaired(eigenproblem)
    watch.enter("eigenpairs")
    of_h = _all_eigenpairs(eigenproblem, attempt, watch, h.whole.copy(), "eigenpairs")
    facts = with_engine_facts(Facts("hermitian"), of_h)
    if not of_h.values[0] > 0:
        raise NotDefiniteError("the matrix is not positive definite")
    watch.enter("vectors and checks")
    with suspecting_library(facts):
        return certified_branches(eigenproblem, watch, facts, Branch(of_h.values, h.split(of_h.vectors)))
