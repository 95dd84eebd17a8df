"""Computing the self-adjoint factor S from W and A."""

from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, scale
from distpolar.matrix.paired import Matrix, Paired, dense
from distpolar.matrix.redistribute import adjoint
from distpolar.matrix.symmetry import mirror_lower, symmetrize

# For a unitary W, mirroring one triangle saves n³ flops and raises the residual by up to √2. Beyond this
# order, that is lost in the rounding errors of any other solver.
_LARGEST_AVERAGED = 1000


def _paired_factor(problem: Problem, w: Paired) -> Matrix:
    """S = (WA + Σ (WA)ᴴ Σ) / 2 from the parts of ΣW and ΣA, since W^⋆ = W."""
    form = form_of(problem)
    # WA = (WΣ)(ΣA), and WΣ = Σ (ΣW) Σ.
    w_sigma = form.sigma_similarity(form.split(w))
    sigma_a = form.split(problem.a)
    parts = [multiply(left, right, alpha=0.5) for left, right in zip(w_sigma, sigma_a, strict=True)]
    del w_sigma, sigma_a
    adjoint_parts = form.sigma_similarity([adjoint(part) for part in parts])
    for part, adjoint_part in zip(parts, adjoint_parts, strict=True):
        combine(part, 1, adjoint_part, 1)
    del adjoint_parts
    return form.join(parts, signed=False)


def selfadjoint_factor(problem: Problem, w: Matrix) -> Matrix:
    """S = (W^⋆A + A^⋆W) / 2, exactly pseudosymmetric."""
    if isinstance(w, Paired):
        return _paired_factor(problem, w)
    if problem.unstructured:
        a = dense(problem.a)
        # Without a signature, S = (WA + AW) / 2.
        s = multiply(w, a)
        return multiply(a, w, alpha=0.5, beta=0.5, out=s)
    # One triangle would do in exact arithmetic, but a large W magnifies the error of mirroring it.
    one_triangle = problem.standard and w.shape[1] > _LARGEST_AVERAGED
    s = multiply(w, dense(problem.a), adjoint_a=True, weights=problem.row_signs, lower=one_triangle)
    if one_triangle:
        mirror_lower(s)
    else:
        symmetrize(s)
    return scale(s, problem.column_signs)


def left_factor(a: DistMatrix, w: DistMatrix, row_signs: Array, column_signs: Array) -> DistMatrix:
    """The S of A = SW, which is (AW^⋆ + WA^⋆) / 2."""
    s = multiply(a, w, adjoint_b=True, weights=column_signs)
    symmetrize(s)
    return scale(s, columns=row_signs)
