"""The plans of `bse` and `spectrum`: the engine, and the routes in the order in which they are tried."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from distpolar.eigen.cutoff import LAPACK_MATRICES, SMALL_ORDER, cutoff_within
from distpolar.eigen.engines import TITLES, Engine, require_library
from distpolar.eigen.libraries import LibraryMissingError
from distpolar.iteration.variants import block_structure
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.planning import memory
from distpolar.planning.decompositions import iteration_case
from distpolar.planning.flops import Prediction, excitation_flops, spectrum_flops
from distpolar.planning.plan import Case, Plan, Resources
from distpolar.planning.request import Request
from distpolar.planning.solver_choice import ITERATIVE, widest_ratio
from distpolar.planning.workload import Workload, matrix_kinds
from distpolar.wording import plural

# Until the blocks are read, this share of the excitations is taken to lie below an energy.
_SHARE_BELOW = 0.01
# LAPACK on one rank may take this share of the memory that the job leaves free.
_SPARE_SHARE = 0.8
_DEFINITE = "ΣH is Hermitian and definite"
_BY_FACTORIZATION = "conjugate gradients cannot decide a test, or there are zero modes"


def _with_double(load: Workload, cases: list[Case], copies_in_double: float) -> tuple[Case, ...]:
    """A solve in single precision may be repeated in double, beside the input."""
    if memory.widening(load) == 1:
        return tuple(cases)
    copies = memory.BLOCKS + 2 * copies_in_double
    return *cases, Case("single precision does not suffice", copies, is_required=False, is_in_double=True)


@dataclass(frozen=True)
class ExcitationPlan(Plan):
    request: Request = field(default_factory=Request, compare=False)
    engine: Engine = field(default=Engine("builtin", SMALL_ORDER))

    def _case(self, condition: str, solver: str, count: int) -> Case:
        load, request, engine, n = self.load, self.request, self.engine, self.load.shape[0]
        count = count if solver in ITERATIVE else request.count_of(n)
        flops = excitation_flops(load, self.resources.ranks, solver, request, count, engine)
        case = Case(condition, 0, structure=block_structure(load.dtype.kind), flops=(Prediction(0),))
        if solver == "sign":
            case = iteration_case(
                load, self.resources, request.options, (condition, matrix_kinds(load, False)[0][1])
            )
        case = case._replace(
            solver=solver, flops=tuple(x._replace(flops=x.flops + flops) for x in case.flops)
        )
        if solver in ITERATIVE:
            return case._replace(copies=memory.lobpcg_copies(load, count))
        order = 2 * n if solver == "cholesky" and load.dtype.kind == "c" else n
        if engine.name == "builtin" and order <= engine.cutoff:
            gathered = LAPACK_MATRICES * self.resources.ranks * (order / (2 * n)) ** 2
            case = case._replace(most_copies=max(case.most_copies, memory.BESIDE_LAPACK + gathered))
        return case._replace(copies=max(case.copies, memory.dense_copies(load, request, solver, engine.name)))

    def _cases(self, count: int) -> Iterator[Case]:
        load, request, condition = self.load, self.request, _DEFINITE
        solvers = request.solvers(load.shape[0], count, load.dtype, self.engine.name)
        if request.below is not None:
            condition += f", with {plural(count, 'excitation')} below the energy"
        for solver in solvers:
            case = self._case(condition, solver, count)
            # LOBPCG nearly always converges, so a dense route after it is tested only when it is needed.
            yield case._replace(is_required=solver in ITERATIVE or solvers[0] not in ITERATIVE)
            condition = f"an energy is below ‖H‖₂ / {widest_ratio(epsilon(load.dtype)):.0f}"
            if solver in ITERATIVE:
                yield Case(_BY_FACTORIZATION, case.copies + memory.certificate_copies(load))
                condition = "LOBPCG does not converge"
            elif load.dtype.kind == "c":
                condition = "that fails"
        if solvers[-1] == "sign" and request.solver == "auto" and not request.needs_sign:
            # A large ‖W‖ can spoil the sign function of a matrix that a factorization still reduces.
            yield self._case("the sign function fails", "cholesky", count)._replace(
                is_required=False, is_last_resort=True
            )

    def revised(self, request: Request, dtype: np.dtype, count: int) -> "ExcitationPlan":
        """On the same engine. `count` estimates the excitations below an energy, or is the request's."""
        plan = replace(self, load=self.load._replace(dtype=dtype), request=request)
        in_double = replace(plan, load=plan.load._replace(dtype=double_of(dtype)))
        copies = max(case.copies for case in in_double._cases(count) if case.is_required)
        return replace(plan, cases=_with_double(plan.load, list(plan._cases(count)), copies))

    def _libraries_to_try(self, order: int, cutoff: int, skew: bool) -> list[str]:
        """Those that "auto" prefers. On two ranks, LAPACK is the fastest wherever it can take the matrix."""
        request, ranks = self.request, self.resources.ranks
        if request.eigensolver != "auto" or request.lapack_cutoff or ranks == 1 or order <= SMALL_ORDER:
            return []
        if ranks > 2 or order > cutoff:
            return list(TITLES)
        return ["elpa"] if skew else []

    def engine_for(
        self,
        order: int,
        dtype: np.dtype,
        cores: int,
        skew: bool = False,
        has_room: Callable[[Engine], bool] | None = None,
    ) -> Engine:
        """Collective. Raises `InputError` if a library that was named is missing.

        LAPACK on one rank gets so many `cores`, with their memory. `skew` says that ELPA has a shorter route.
        """
        resources, named = self.resources, self.request.eigensolver
        spare = _SPARE_SHARE * cores * (resources.budget.free_bytes - self.array_bytes(memory.BESIDE_LAPACK))
        cutoff = int(self.request.lapack_cutoff or cutoff_within(dtype, resources.ranks, cores, spare))
        if named in TITLES:
            if resources.team:
                require_library(named, resources.team)
            # Both libraries need a row and a column on every rank.
            return Engine(named if order >= max(2, *resources.grid_shape) else "builtin", cutoff)
        reasons: list[str] = []
        for name in self._libraries_to_try(order, cutoff, skew):
            try:
                if not resources.team:
                    raise LibraryMissingError(
                        f"{TITLES[name]} is looked for only under the job's own launcher"
                    )
                require_library(name, resources.team, fast=True)
                if has_room is None or has_room(Engine(name, cutoff)):
                    return Engine(name, cutoff, tuple(reasons))
                reasons.append(f"{TITLES[name]} would need more memory than there is")
            except LibraryMissingError as error:
                reasons.append(str(error))
        return Engine("builtin", cutoff, tuple(reasons))


def plan_excitations(load: Workload, resources: Resources, request: Request) -> ExcitationPlan:
    """Collective. Raises `InputError` if a library that was named is missing."""
    n, is_count_known = load.shape[0], request.below is None
    count = request.count_of(n) if is_count_known else max(1, int(_SHARE_BELOW * n))
    entries = (2 * n + 4) * (count if is_count_known else 1) + (3 * n * n if request.keep_reduced else 0)
    draft = ExcitationPlan(load, resources, (), entries * load.dtype.itemsize, load.matrix_bytes, request)

    def on(engine: Engine) -> ExcitationPlan:
        return replace(draft, engine=engine).revised(request, load.dtype, count)

    skew = load.dtype.kind == "c" and "cholesky" in request.solvers(n, count, load.dtype, "elpa")
    engine = draft.engine_for(
        n, load.dtype, resources.lapack_cores, skew, lambda one: draft.has_room(on(one).required_copies)
    )
    plan = on(engine)
    if resources.team or not engine.passed_over or plan.cases[0].solver in ITERATIVE:
        return plan
    on_elpa = (
        on(engine._replace(name="elpa")).cases[0]._replace(condition="ELPA can be loaded", is_required=False)
    )
    return replace(plan, cases=(*plan.cases, on_elpa))


def plan_spectrum(
    load: Workload, resources: Resources, tamm_dancoff: bool, dipoles: Array | None, tensor: bool
) -> Plan:
    copies = memory.lanczos_copies(load, tamm_dancoff)
    if load.dtype.kind == "f" and dipoles is not None and dipoles.imag.any():
        # The recurrence is then complex, on a copy of the blocks.
        copies = memory.BLOCKS + 2 * memory.lanczos_copies(load._replace(dtype=dipoles.dtype), tamm_dancoff)
    flops = (Prediction(spectrum_flops(load, tamm_dancoff, tensor)),)
    usual = Case(_DEFINITE, copies, solver="Lanczos, at the default broadening", flops=flops)
    return Plan(load, resources, _with_double(load, [usual, Case(_BY_FACTORIZATION, copies + 0.75)], copies))
