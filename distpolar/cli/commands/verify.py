"""The command `verify`."""

import os
import re
from dataclasses import replace
from functools import partial

import numpy as np

from distpolar.cli.commands.bse.stored import open_excitations
from distpolar.cli.commands.bse.verify import recheck_excitations
from distpolar.cli.console import Rows
from distpolar.cli.flags import Energies, matrix_shape
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.loading import read_stored, stored_source
from distpolar.cli.run.memory_check import require_memory
from distpolar.cli.run.signatures import signatures
from distpolar.cli.run.solver_run import RECORDED_FILES
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import split_path
from distpolar.io.results.outputs import StoredResults, open_results, result_paths
from distpolar.io.source import Source
from distpolar.iteration.options import FORMS, SIDES
from distpolar.iteration.verification.recheck import recheck_factors, recheck_sign
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import converted
from distpolar.planning.memory import COPIES


def _opened(job: Job) -> StoredResults:
    name = job.arguments.result
    if not name.lower().endswith(".npy"):
        return open_results(job.team, name)
    if excitations := open_excitations(job, name):
        return excitations
    w, s = result_paths(name, ["W", "S"])
    files = {"W": w, "S": s} if job.team.on_root(s.exists) else {"W": w}
    matrices = {key: inspect_input(job.team, path).sources[0] for key, path in files.items()}
    return StoredResults({"command": "polar" if "S" in files else "sign"}, {}, matrices)


def _located(result: str, recorded: str, relative: object) -> str:
    """The recorded file or, if it has moved with the result, its place as seen from the result.

    Results that do not record that place are taken to lie beside their input.
    """
    folder = os.path.dirname(os.path.abspath(result))
    file, _, array = recorded.partition(":/")
    beside = os.path.basename(file) + f":/{array}" * bool(array)
    names = (
        recorded,
        *(os.path.normpath(os.path.join(folder, x)) for x in (relative, beside) if isinstance(x, str)),
    )
    return next((name for name in names if os.path.exists(split_path(name)[0])), recorded)


def _recall_input(job: Job, stored: StoredResults) -> None:
    """Take the input files and flags that the command line omits from the result's attributes."""
    given, noted = job.arguments, stored.attributes
    recalled = [] if given.input else RECORDED_FILES[:2]
    if not (given.signature or given.inner_product):
        recalled = [*recalled, *RECORDED_FILES[2:]]
    if given.scissor or given.transition_energies:
        recalled = [key for key in recalled if key != "transition_energies"]
    elif isinstance(noted.get("scissor"), float):
        given.scissor = Energies((noted["scissor"],), False)
    for key in recalled:
        if isinstance(noted.get(key), str):
            locate = partial(_located, given.result, noted[key], noted.get(f"relative_{key}"))
            setattr(given, key, job.team.on_root(locate))
    if not given.input:
        raise InputError(f"{given.result} does not record its input; name it after the result")
    if "input" in recalled or job.team.on_root(lambda: os.path.abspath(given.input)) == noted.get("input"):
        given.transposed = given.transposed or bool(noted.get("transposed"))
        given.symmetrize = given.symmetrize or bool(noted.get("symmetrize"))
        if re.fullmatch("[1-9][0-9]{0,8}x[1-9][0-9]{0,8}", str(noted.get("shape"))):
            given.shape = given.shape or matrix_shape(noted["shape"])
    given.allow_negative = bool(noted.get("allow_negative"))
    for name, choices in (("triangle", ("lower", "upper")), ("side", SIDES), ("form", FORMS)):
        if noted.get(name) in choices:
            setattr(given, name, getattr(given, name) or noted[name])


def _stored_factors(job: Job, stored: StoredResults, found: Input) -> list[Source]:
    """The sources of W and S, or of W alone if the result is a sign function."""
    names = ["W"] if stored.attributes["command"] == "sign" else ["W", "S"]
    m, n = (side * (2 if found.blocks else 1) for side in found.sources[0].shape)
    shapes = zip(names, ((m, n), (m, m) if job.arguments.side == "left" else (n, n)), strict=False)
    return [stored_source(job.arguments.result, stored, name, shape) for name, shape in shapes]


def _recheck_factors(job: Job, stored: StoredResults, found: Input) -> Rows:
    parts = _stored_factors(job, stored, found)
    require_memory(job, loading.workload(job, found), COPIES["verify"])
    product_sources = loading.inspect_inner_products(job, found.sources[0].shape)
    origin = "stored with the input"
    if "signature" in stored.arrays:
        used, origin = stored.arrays, "stored with the result"
        found = replace(found, signature=used["signature"], column_signature=used.get("column_signature"))
    signs, loaded = signatures(job, found, origin), loading.load(job, found)
    a = Paired(loaded.matrices[0], loaded.matrices[1]).assembled() if found.blocks else loaded.matrices[0]
    loaded.matrices.clear()
    require_finite(a)
    a = converted(a, np.result_type(a.dtype, *(source.dtype for source in parts + product_sources)))
    w, *s = (read_stored(source, a) for source in parts)

    job.console.activity("checking")
    products = [source.read(a.grid, a.block_size) for source in product_sources]
    given, dtype = job.arguments, parts[0].dtype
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
    stored = _opened(job)
    recheck = _RECHECKS.get(str(stored.attributes.get("command")))
    if recheck is None:
        raise InputError(f"{job.arguments.result}: it is not a result of {' or '.join(_RECHECKS)}")
    _recall_input(job, stored)
    found = loading.inspect(job, excitonic=recheck is recheck_excitations, may_lack_b=True)
    rows = recheck(job, stored, found)
    job.console.say()
    job.console.table([("input", loading.described(found)), *rows, ("verified", job.arguments.result)])
