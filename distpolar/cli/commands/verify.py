"""The command `verify`."""

from dataclasses import replace

import numpy as np

from distpolar.cli.commands.bse.verify import recheck_excitations
from distpolar.cli.commands.eig import recheck_eigenpairs
from distpolar.cli.console import Rows
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.signatures import signatures_used
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.results.store import StoredResults, open_results
from distpolar.io.source import Source
from distpolar.iteration.verification.recheck import recheck_factors, recheck_sign
from distpolar.matrix.redistribute import converted
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import RECHECKING
from distpolar.planning.workload import Workload


def _factor_sources(job: Job, stored: StoredResults, contents: Input) -> list[Source]:
    """Return the sources of W and S, or that of W alone if the result is a sign function."""
    rows, columns = contents.sources[0].shape
    if contents.blocks:
        rows *= 2
        columns *= 2
    sources = [stored.matrix("W", (rows, columns))]
    if stored.command == "polar":
        order = rows if job.spec.side == "left" else columns
        sources.append(stored.matrix("S", (order, order)))
    return sources


def _recheck_factors(job: Job, stored: StoredResults, contents: Input, workload: Workload) -> Rows:
    """Check a result of `polar` or `sign` against its input, and return the summary's rows. Collective."""
    spec = job.spec
    factor_sources = _factor_sources(job, stored, contents)
    require_memory(workload, job.resources(), RECHECKING)
    product_sources = spec.inspect_inner_products(job.team, workload.shape)
    signs = signatures_used(job, stored, contents, workload)
    loaded = loading.load(job, contents)
    a = loading.whole_matrix(loaded)
    other_dtypes = [source.dtype for source in factor_sources + product_sources]
    a = converted(a, np.result_type(a.dtype, *other_dtypes))
    factors = [loading.read_stored(source, like=a) for source in factor_sources]

    job.console.activity("checking")
    products = [source.read(a.grid, a.block_size) for source in product_sources]
    stored_dtype = factor_sources[0].dtype
    if stored.command == "polar":
        side = spec.side or "right"
        form = spec.form or "sesquilinear"
        outcome = recheck_factors(
            [a, *factors], (signs.rows, signs.columns), products, side, form, stored_dtype
        )
    else:
        outcome = recheck_sign(a, factors[0], signs.stated, spec.symmetrize, stored_dtype)
    errors, tolerance, norm_w = outcome
    return [
        *deviation_rows(loaded.deviation),
        ("signature", "none; an inner product" if products else signs.text),
        ("residual", f"{errors.residual:.1e} (tolerance {tolerance:.1e})"),
        ("orthogonality", f"{errors.orthogonality:.1e} (‖W‖₂ is about {norm_w:.3g})"),
        ("eigenvalues", "those of S lie in the right half-plane"),
    ]


# For each command that writes results: a function that checks them and returns the summary's rows.
_RECHECKS = {
    "polar": _recheck_factors,
    "sign": _recheck_factors,
    "eig": recheck_eigenpairs,
    "bse": recheck_excitations,
}


def run(job: Job) -> None:
    path = job.arguments.result
    stored = open_results(job.team, path)
    if stored.command not in _RECHECKS:
        raise InputError(f"{path}: it is not a result of {' or '.join(_RECHECKS)}")
    spec = job.spec.recalled(job.team, path, stored.attributes, has_signature=bool(job.arguments.signature))
    # The input of `bse` may have been block A alone, which the result does not record.
    job = replace(job, spec=replace(spec, tamm_dancoff=True))
    contents, workload = loading.inspect(job, as_blocks=stored.command == "bse")
    rows = _RECHECKS[stored.command](job, stored, contents, workload)
    job.console.say()
    job.console.table([("input", loading.described(contents)), *rows, ("verified", path)])
