"""The command `verify`."""

import os
from dataclasses import replace
from importlib import import_module

import numpy as np

from distpolar.cli import loading
from distpolar.cli.console import Rows
from distpolar.cli.course import RECORDED_FILES
from distpolar.cli.job import Job
from distpolar.cli.preflight import require_memory, workload
from distpolar.cli.summary import deviation_rows
from distpolar.errors import InputError, VerificationError
from distpolar.io.inputs import Input, Source, inspect_input
from distpolar.io.outputs import StoredResults, open_results, result_paths
from distpolar.io.source import spelled
from distpolar.iteration import verification
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.branch import require_principal_branch
from distpolar.iteration.inner_product import Congruence, is_skew
from distpolar.iteration.posing import pose
from distpolar.iteration.problem import Problem
from distpolar.iteration.selfadjoint import selfadjoint_factor
from distpolar.kernels.arrays import epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import divide, largest_magnitude, require_finite
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import adjoint, converted

# The module of each command's results. Its `recheck(job, stored, found)` returns the summary's rows, or
# raises a `VerificationError`.
_RECHECKS = {"polar": "verify", "sign": "verify", "bse": "bse"}


def _opened(job: Job) -> StoredResults:
    name = job.arguments.result
    if not name.lower().endswith(".npy"):
        return open_results(job.team, name)
    w, s = result_paths(name, ["W", "S"])
    files = {"W": w, "S": s} if job.team.on_root(s.exists) else {"W": w}
    matrices = {key: loading.sources(inspect_input(job.team, path))[0] for key, path in files.items()}
    return StoredResults({"command": "polar" if "S" in files else "sign"}, {}, matrices)


def _recall_input(job: Job, stored: StoredResults) -> None:
    """Fill in what the command line leaves open from what the result records."""
    given, noted = job.arguments, stored.attributes
    recalled = [] if given.input else RECORDED_FILES[:2]
    if not (given.signature or given.inner_product):
        recalled = [*recalled, *RECORDED_FILES[2:]]
    for key in recalled:
        if isinstance(noted.get(key), str):
            setattr(given, key, noted[key])
    if not given.input:
        raise InputError(f"{given.result} does not record its input; name it after the result")
    if job.team.on_root(lambda: os.path.abspath(given.input)) == noted.get("input"):
        given.transposed = given.transposed or bool(noted.get("transposed"))
    if noted.get("triangle") in ("lower", "upper"):
        given.triangle = given.triangle or noted["triangle"]


def _stored_factors(job: Job, stored: StoredResults, found: Input) -> list[Source]:
    """W, and S unless it is a sign function."""
    names = ["W"] if stored.attributes["command"] == "sign" else ["W", "S"]
    m, n = (side * (2 if found.blocks else 1) for side in loading.sources(found)[0].shape)
    for name, shape in zip(names, ((m, n), (n, n)), strict=False):
        if name not in stored.matrices:
            raise InputError(f"{job.arguments.result}: it holds no matrix {name}")
        if (actual := stored.matrices[name].shape) != shape:
            raise VerificationError(
                f"the result is not of this input: its {name} is {spelled(actual)}, not {spelled(shape)}"
            )
    return [stored.matrices[name] for name in names]


def _factor(source: Source, a: DistMatrix) -> DistMatrix:
    factor = source.read(a.grid, a.block_size, a.dtype)
    if largest_magnitude(factor) == np.inf:
        raise VerificationError(f"the result failed verification: {source.name} holds NaN or infinity")
    return factor


def _reduced(
    factors: list[DistMatrix], products: list[DistMatrix]
) -> tuple[list[DistMatrix], loading.Signatures, float]:
    """A, W and perhaps S in the bases in which M and N are signatures, and how far that magnifies errors."""
    names = "the inner product's matrix", "the column inner product's matrix"
    skew = {is_skew(*case) for case in zip((products[0], products[-1]), factors[0].shape, names, strict=True)}
    if len(skew) > 1:
        raise InputError("the two inner products must be both Hermitian or both skew-Hermitian")
    dtype = np.result_type(factors[0].dtype, np.complex64) if True in skew else factors[0].dtype
    bases = [Congruence(m, True in skew, dtype, name) for m, name in zip(products, names, strict=False)]
    rows, columns = bases[0], bases[-1]
    reduced = [
        columns.over(adjoint(left.times_adjoint(adjoint(converted(x, dtype)))))
        for x, left in zip(factors, (rows, rows, columns), strict=False)
    ]
    signs = loading.Signatures(rows.signs, columns.signs, "none; an inner product")
    return reduced, signs, rows.condition * columns.condition


def _checked(problem: Problem, w: DistMatrix, s: DistMatrix | None, eps: float, growth: float) -> Rows:
    """A stored S is not trusted to be self-adjoint: both it and the one that W implies have to give A."""
    n, implied = w.shape[1], selfadjoint_factor(problem, w)
    errors = verification.full_errors(problem, w, implied)
    if s is not None:
        gap = verification.probe_errors(problem, w, divide(s, problem.unit)).residual
        errors = errors._replace(residual=max(gap, errors.residual) if gap == gap else gap)
    norm_w = 1.0 if problem.standard else two_norm(problem, w, depth=2)
    tolerance = verification.tolerance(eps, n, norm_w * growth**0.5)
    verification.require_small(errors, tolerance, n, norm_w)
    require_principal_branch(problem, w, implied, False, 10 * max(errors.residual, eps))
    return [
        ("residual", f"{errors.residual:.1e} (tolerance {tolerance:.1e})"),
        ("orthogonality", f"{errors.orthogonality:.1e} (‖W‖₂ is about {norm_w:.3g})"),
        ("eigenvalues", "those of S lie in the right half-plane"),
    ]


def recheck(job: Job, stored: StoredResults, found: Input) -> Rows:
    parts = _stored_factors(job, stored, found)
    require_memory(job, workload(job, found, ("verify",)))
    product_sources, origin = loading.inspect_inner_products(job), "stored with the input"
    if "signature" in stored.arrays:
        used, origin = stored.arrays, "stored with the result"
        found = replace(found, signature=used["signature"], column_signature=used.get("column_signature"))
    signs, loaded = loading.signatures(job, found, origin), loading.load(job, found)
    a = Paired(loaded.matrices[0], loaded.matrices[1]).assembled() if found.blocks else loaded.matrices[0]
    loaded.matrices.clear()
    require_finite(a)
    a = converted(a, np.result_type(a.dtype, *(source.dtype for source in parts + product_sources)))
    factors, growth = [a, *(_factor(source, a) for source in parts)], 1.0

    job.console.activity("checking")
    if product_sources:
        products = [source.read(a.grid, a.block_size) for source in product_sources]
        factors, signs, growth = _reduced(factors, products)
    a, w, s = factors[0], factors[1], factors[2] if factors[2:] else None
    problem = pose(a, signs.rows, signs.columns, False)
    if s is None and not problem.pseudosymmetric:
        raise VerificationError(
            "the result is not of this input: a W without S is a sign function, which needs A = ΣAᴴΣ"
        )
    with np.errstate(all="ignore"):
        rows = _checked(problem, w, s, epsilon(parts[0].dtype), growth)
    return [*deviation_rows(loaded.deviation), ("signature", signs.text), *rows]


def run(job: Job) -> None:
    stored = _opened(job)
    module = _RECHECKS.get(str(stored.attributes.get("command")))
    if module is None:
        raise InputError(f"{job.arguments.result}: it is not a result of {' or '.join(_RECHECKS)}")
    _recall_input(job, stored)
    found = loading.inspect(job)
    rows = import_module(f"distpolar.cli.{module}").recheck(job, stored, found)
    job.console.say()
    job.console.table([("input", loading.described(found)), *rows, ("verified", job.arguments.result)])
