"""The checkpoint of a finished solve. The functions are collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from distpolar.bse.resuming import FINISHED
from distpolar.bse.solvers.acceptance import certified_pairs
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Branch, Facts, Outcome, Pairs
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.verification.bounds import Certificate
from distpolar.errors import VerificationError
from distpolar.iteration.verification.residuals import Errors
from distpolar.matrix.paired import Vectors, both_blocks
from distpolar.monitor import Snapshot

# The names of the blocks X and Y of the antiresonant states.
_ANTIRESONANT = ("antiresonant_top", "antiresonant_bottom")


def _stage(eigenproblem: Eigenproblem) -> str:
    """Name the stage after all that the pairs depend on, so that another request does not load them."""
    request = eigenproblem.request
    asked = [request.solver, eigenproblem.count, request.keep_reduced, request.options.verify]
    if request.tolerance or request.below is not None:
        asked += [request.tolerance, request.below]
    if request.between is not None:
        asked.append(list(request.between))
    return f"{FINISHED} ({', '.join(map(str, asked))})"


def save_outcome(eigenproblem: Eigenproblem, watch: Watch, outcome: Outcome) -> None:
    """Save the outcome if the job is asked to stop, or if a Tamm–Dancoff solve is still to come."""
    if not eigenproblem.count:
        return
    pairs = outcome.pairs
    x, y = both_blocks(pairs.vectors)
    matrices = {"top": x, "bottom": y, **pairs.kept}
    values: dict[str, Any] = {
        "energies": pairs.energies,
        "errors": pairs.errors,
        "certificate": pairs.certificate,
        "facts": outcome.facts.saved(),
    }
    if pairs.skipped:
        values["skipped"] = pairs.skipped
    if pairs.antiresonant is not None:
        values["antiresonant"] = pairs.antiresonant.energies
        matrices.update(zip(_ANTIRESONANT, pairs.antiresonant.vectors, strict=True))
    snapshot = Snapshot(_stage(eigenproblem), "the excitations", matrices, values)
    watch.monitor.checkpoints.after_stage(snapshot, only_to_stop=not eigenproblem.request.tamm_dancoff)


def stored_outcome(eigenproblem: Eigenproblem, watch: Watch) -> Outcome | None:
    """Return the outcome that the checkpoint holds for this request, if it holds one."""
    stored = watch.monitor.checkpoints.load(_stage(eigenproblem))
    if not stored:
        return None
    values = stored.values
    facts = Facts.resumed(values["facts"])
    energies = np.array(values["energies"])
    v = Vectors(stored.matrices.pop("top"), stored.matrices.pop("bottom"))
    antiresonant = None
    if "antiresonant" in values:
        vectors = Vectors(*map(stored.matrices.pop, _ANTIRESONANT))
        antiresonant = Branch(np.array(values["antiresonant"]), vectors)
    kept = stored.matrices

    if "certificate" in values:
        certificate = Certificate(*values["certificate"]) if values["certificate"] else None
        errors = Errors(*values["errors"])
        pairs = Pairs(energies, v, errors, certificate, kept, values.get("skipped", 0), antiresonant)
        return Outcome(pairs, facts)

    # An earlier release saved these pairs, after a check that could miss a state.
    blocks = (v.top,) if eigenproblem.request.uncoupled else v
    try:
        pairs, facts = certified_pairs(eigenproblem, watch, facts, energies, blocks)
    except VerificationError:
        return None
    return Outcome(replace(pairs, kept=kept), facts)
