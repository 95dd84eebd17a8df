"""The command `verify`."""

from dataclasses import replace

import numpy as np

from distpolar.cli.commands.bse.verify import recheck_excitations
from distpolar.cli.console import Rows
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.loading import read_stored
from distpolar.cli.run.signatures import signatures
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.results.store import StoredResults, open_results
from distpolar.io.source import Source
from distpolar.iteration.verification.recheck import recheck_factors, recheck_sign
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted
from distpolar.planning.decompositions import require_memory
from distpolar.planning.memory import RECHECKING
from distpolar.planning.workload import Workload


def _stored_factors(job: Job, stored: StoredResults, found: Input) -> list[Source]:
    """The sources of W and S, or of W alone if the result is a sign function."""
    names = ["W"] if stored.command == "sign" else ["W", "S"]
    m, n = (side * (2 if found.blocks else 1) for side in found.sources[0].shape)
    shapes = zip(names, ((m, n), (m, m) if job.spec.side == "left" else (n, n)), strict=False)
    return [stored.matrix(name, shape) for name, shape in shapes]


def _recheck_factors(job: Job, stored: StoredResults, found: Input, load: Workload) -> Rows:
    parts = _stored_factors(job, stored, found)
    require_memory(load, job.resources(), RECHECKING)
    product_sources = job.spec.inspect_inner_products(job.team, load.shape)
    origin = "stored with the input"
    if "signature" in stored.arrays:
        used, origin = stored.arrays, "stored with the result"
        found = replace(found, signature=used["signature"], column_signature=used.get("column_signature"))
    signs, loaded = signatures(job, found, load, origin), loading.load(job, found)
    a = Paired(loaded.matrices[0], loaded.matrices[1]).assembled() if found.blocks else loaded.matrices[0]
    loaded.matrices.clear()
    require_finite(a)
    a = converted(a, np.result_type(a.dtype, *(source.dtype for source in parts + product_sources)))
    w, *s = (read_stored(source, a) for source in parts)

    job.console.activity("checking")
    products = [source.read(a.grid, a.block_size) for source in product_sources]
    given, dtype = job.spec, parts[0].dtype
    if s:
        choices = given.side or "right", given.form or "sesquilinear"
        checked = recheck_factors([a, w, *s], (signs.rows, signs.columns), products, *choices, dtype)
    else:
        checked = recheck_sign(a, w, signs.stated, given.symmetrize, dtype)
    errors, tolerance, norm_w = checked
    return [
        *deviation_rows(loaded.deviation),
        ("signature", "none; an inner product" if products else signs.text),
        ("residual", f"{errors.residual:.1e} (tolerance {tolerance:.1e})"),
        ("orthogonality", f"{errors.orthogonality:.1e} (‖W‖₂ is about {norm_w:.3g})"),
        ("eigenvalues", "those of S lie in the right half-plane"),
    ]


# For each command that writes results: a function that checks them and returns the summary's rows.
_RECHECKS = {"polar": _recheck_factors, "sign": _recheck_factors, "bse": recheck_excitations}


def run(job: Job) -> None:
    stored = open_results(job.team, job.arguments.result)
    recheck = _RECHECKS.get(stored.command)
    if recheck is None:
        raise InputError(f"{job.arguments.result}: it is not a result of {' or '.join(_RECHECKS)}")
    spec = job.spec.recalled(
        job.team, job.arguments.result, stored.attributes, has_signature=bool(job.arguments.signature)
    )
    job = replace(job, spec=replace(spec, tamm_dancoff=True))
    found, load = loading.inspect(job, as_blocks=recheck is recheck_excitations)
    rows = recheck(job, stored, found, load)
    job.console.say()
    job.console.table([("input", loading.described(found)), *rows, ("verified", job.arguments.result)])
