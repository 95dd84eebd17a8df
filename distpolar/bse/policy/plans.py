"""The plans of `bse` and `spectrum`, from the input's header: the engine, and each course's costs."""

from dataclasses import dataclass, field, replace

import numpy as np

from distpolar.bse.policy.engine_choice import EngineJob, at_its_best, choose_engine
from distpolar.bse.policy.request import Request
from distpolar.bse.policy.route_choice import (
    SEARCHES,
    dense_seconds,
    last_resort_after,
    routes_for,
    usual_lobpcg_flops,
    widest_ratio,
)
from distpolar.bse.policy.sizes import size_of
from distpolar.eigen.checked import integer_overflow
from distpolar.eigen.engines import Engine
from distpolar.eigen.libraries import TITLES
from distpolar.errors import InputError
from distpolar.iteration.variants import DEFINITE_STRUCTURE, block_structure
from distpolar.kernels.arrays import Array, double_of, epsilon
from distpolar.planning import memory
from distpolar.planning.decompositions import iteration_case
from distpolar.planning.excitation_flops import certificate_flops, dense_flops, spectrum_flops, window_flops
from distpolar.planning.flops import Prediction
from distpolar.planning.plan import Case, Plan, Resources, case_in_double
from distpolar.planning.workload import ExcitationSize, Workload, matrix_kinds
from distpolar.wording import plural

# Until the blocks are read, this share of the excitations is taken to lie in a range of energies.
_SHARE_BELOW = 0.01
# Beside X and Y, a result has this many numbers for each state: its energy and strength, also for A alone.
_NUMBERS_PER_STATE = 4

_DEFINITE = "ΣH is Hermitian and definite"
_BY_FACTORIZATION = "conjugate gradients cannot decide a test, or there are zero modes"


def structure_for(request: Request, dtype: np.dtype) -> str:
    """Return a report's `structure` for a route without a sign function."""
    return DEFINITE_STRUCTURE if request.unpaired else block_structure(dtype.kind)


@dataclass(frozen=True)
class Courses:
    """Predicts what each route would cost, for a request on this workload and engine."""

    workload: Workload
    resources: Resources
    request: Request
    engine: Engine

    @property
    def n(self) -> int:
        return self.workload.states

    def in_precision(self, dtype: np.dtype) -> "Courses":
        return replace(self, workload=self.workload._replace(dtype=dtype))

    def on_builtin(self) -> "Courses":
        """Return the courses on the engine that takes over from a library."""
        return replace(self, engine=self.engine.builtin)

    def routes(self, count: int) -> list[str]:
        """Return the routes for about `count` excitations, in the order in which they are tried."""
        size = self._size("lobpcg", count, self.request.uncoupled)
        return routes_for(self.request, size, self.workload.dtype, self.engine, self.resources.ranks)

    def _size(self, route: str, count: int, uncoupled: bool) -> ExcitationSize:
        if route not in SEARCHES:
            count = self.request.count_of(self.n)
        antiresonant = None if uncoupled else self.workload.antiresonant
        return size_of(self.n, count, self.workload.dtype, uncoupled=uncoupled, antiresonant=antiresonant)

    def _first_dense_route(self, count: int) -> str | None:
        return next((route for route in self.routes(count) if route not in SEARCHES), None)

    def dense_seconds(self, count: int) -> float:
        """Predict the time of the first dense route, or that of A alone if there is none."""
        route = self._first_dense_route(count) or "hermitian"
        size = self._size(route, count, self.request.uncoupled)
        return dense_seconds(route, size, self.workload.dtype, self.engine, self.resources.ranks)

    def stages(self, count: int) -> int:
        """Return the stages in which the engine reduces the matrix of the first dense route."""
        route = self._first_dense_route(count) or "hermitian"
        order = memory.reduced_order(self.workload, route)
        # Of a skew-symmetric matrix of twice the order, all n pairs are computed.
        computed = self._size(route, count, self.request.uncoupled).computed if order == self.n else self.n
        if self.request.unpaired:
            computed = order
        return self.engine.stages_for(order, computed, self.resources.ranks)

    def overflow(self, count: int) -> str | None:
        """Say why the integers of a library are too short for the routes that it would take, if they are."""
        order = max(memory.reduced_order(self.workload, route) for route in self.routes(count))
        return integer_overflow(self.engine.name, order, self.resources.grid_shape)

    def _flops_of_one_solve(self, route: str, size: ExcitationSize) -> float:
        certificate = certificate_flops(size, by_factorization=self.request.options.verify == "full")
        if route == "lobpcg":
            return usual_lobpcg_flops(size, self.resources.ranks) + certificate
        if route == "window":
            return sum(window_flops(size))
        if 0 < size.computed < size.n:
            return dense_flops(size, route, self.engine) + certificate
        return dense_flops(size, route, self.engine)

    def _flops(self, route: str, count: int) -> float:
        """Return the flops of a route with any Tamm–Dancoff solve, but without those of a sign function."""
        request = self.request
        flops = self._flops_of_one_solve(route, self._size(route, count, request.uncoupled))
        if request.tamm_dancoff and not request.uncoupled:
            route_for_a = "lobpcg" if route == "lobpcg" else "hermitian"
            flops += self._flops_of_one_solve(route_for_a, self._size(route, count, uncoupled=True))
        return flops

    def case(self, route: str, count: int, condition: str = "") -> Case:
        """Predict the memory and the flops of a route, for about `count` excitations."""
        workload = self.workload
        request = self.request
        if route == "sign":
            definite = matrix_kinds(workload, with_s=False)[0]._replace(condition=condition)
            case = iteration_case(workload, self.resources, request.options, definite)
        else:
            case = Case(
                condition, 0, structure=structure_for(request, workload.dtype), flops=(Prediction(0),)
            )

        own_flops = self._flops(route, count)
        predictions = tuple(sign._replace(flops=sign.flops + own_flops) for sign in case.flops)
        case = case._replace(solver=request.solver_name(route), flops=predictions)
        if route == "lobpcg":
            tracked = self._size(route, count, request.uncoupled).tracked
            return case._replace(copies=memory.lobpcg_copies(workload, tracked))
        if route == "window":
            return case._replace(copies=memory.window_copies(workload, count))

        copies = memory.dense_copies(
            workload,
            route,
            self.engine,
            tamm_dancoff=request.tamm_dancoff,
            keep_reduced=request.needs_reduction,
        )
        case = case._replace(copies=max(case.copies, copies))
        order = memory.reduced_order(workload, route)
        if self.engine.name == "builtin" and order <= self.engine.cutoff:
            gathered = memory.lapack_copies(workload, order, self.resources.ranks)
            case = case._replace(most_copies=max(case.most_copies, gathered))
        return case

    def _failure_of(self, route: str) -> str:
        """Return the condition under which the route after this one is taken."""
        if route == "lobpcg":
            return "LOBPCG does not converge"
        if route == "window":
            return "the window holds far more states"
        if self.workload.dtype.kind == "c" or self.request.unpaired:
            return "that fails"
        return f"an energy is below ‖H‖₂ / {widest_ratio(epsilon(self.workload.dtype)):.0f}"

    def cases(self, count: int) -> list[Case]:
        """Return each course that the solve may take in this precision, for about `count` excitations."""
        routes = self.routes(count)
        condition = _DEFINITE
        if self.request.below is not None:
            condition += f", with {plural(count, 'excitation')} below the energy"
        if self.request.between is not None:
            condition += f", with {plural(count, 'excitation')} in the window"

        cases = []
        for route in routes:
            case = self.case(route, count, condition)
            if route == "lobpcg":
                factored = case.copies + memory.certificate_copies(self.workload)
                cases += [case, Case(_BY_FACTORIZATION, factored)]
            else:
                # A search nearly always converges, so a dense route after it is tested only when needed.
                cases.append(case._replace(is_required=route == routes[0] or routes[0] not in SEARCHES))
            condition = self._failure_of(route)

        last_resort = last_resort_after(routes, self.request)
        if last_resort:
            cases.append(self.case(last_resort, count, "the sign function fails")._replace(is_required=False))
        return cases

    def required_copies(self, count: int) -> float:
        """Return the copies that the solve needs in this precision before it may start."""
        return max(case.copies for case in self.cases(count) if case.is_required)


@dataclass(frozen=True, kw_only=True)
class ExcitationPlan(Plan):
    """The plan of `bse`."""

    request: Request = field(compare=False)
    engine: Engine

    @property
    def courses(self) -> Courses:
        return Courses(self.workload, self.resources, self.request, self.engine)

    @property
    def stages(self) -> int:
        """The stages in which the engine reduces the matrix of the first dense route."""
        return self.courses.stages(_expected_count(self.request, self.workload.states))


def _result_bytes(workload: Workload, request: Request) -> int:
    """Return the least size of the result. A range of energies may hold only one state."""
    n = workload.states
    states = request.count_of(n) if request.below is None and request.between is None else 1
    if request.unpaired and states == n:
        states = workload.order
    entries = (workload.order + _NUMBERS_PER_STATE) * states
    if request.keep_reduced:
        # The reduced matrix is n × n, and its basis 2n × n.
        entries += 3 * n * n
    return entries * workload.dtype.itemsize


def _expected_count(request: Request, n: int) -> int:
    if request.below is None and request.between is None:
        return request.count_of(n)
    return max(1, int(_SHARE_BELOW * n))


def _engine_of(workload: Workload, resources: Resources, request: Request, count: int) -> Engine:
    """Choose the engine for the reduced matrix of a dense route."""
    sizes = Plan(workload, resources, ())

    def on(engine: Engine) -> Courses:
        return Courses(workload, resources, request, engine)

    job = EngineJob(
        workload.shape[0],
        workload.dtype,
        resources.lapack_cores,
        seconds=lambda engine: on(engine).dense_seconds(count),
        overflow=lambda engine: on(engine).overflow(count),
        has_room=lambda engine: sizes.has_room(on(engine).required_copies(count)),
    )
    engine = choose_engine(sizes, request, job)
    # LOBPCG can use a named library for its small matrices, and nearly never needs a dense route after it.
    if request.eigensolver in TITLES and engine.passed_over and on(engine).routes(count)[0] not in SEARCHES:
        raise InputError(f"{engine.passed_over[0]}, or another eigensolver")
    return engine


def plan_excitations(workload: Workload, resources: Resources, request: Request) -> ExcitationPlan:
    """Plan an excitation solve. Raises `InputError` if a named library cannot be used. Collective."""
    count = _expected_count(request, workload.states)
    engine = _engine_of(workload, resources, request, count)
    resources = resources.after_loading_libraries()
    courses = Courses(workload, resources, request, engine)
    cases = courses.cases(count)

    copies_in_double = courses.in_precision(double_of(workload.dtype)).required_copies(count)
    in_double = case_in_double(workload, memory.held_copies(workload), copies_in_double)
    if in_double:
        cases.append(in_double)

    is_dense = courses.routes(count)[0] not in SEARCHES
    if is_dense and engine.name != "builtin":
        on_builtin = courses.on_builtin().case(
            courses.routes(count)[0], count, f"{TITLES[engine.name]} fails"
        )
        cases.append(on_builtin._replace(is_required=False))

    # A plan for another job cannot look for the libraries, so it also shows the course with the best one.
    on_elpa = replace(courses, engine=at_its_best("elpa", engine.builtin, request))
    if not resources.team and engine.passed_over and is_dense and not on_elpa.overflow(count):
        condition = "ELPA can be loaded"
        if workload.dtype != double_of(workload.dtype):
            condition += ", and has single precision"
        cases.append(on_elpa.cases(count)[0]._replace(condition=condition, is_required=False))

    return ExcitationPlan(
        workload,
        resources,
        tuple(cases),
        result_bytes=_result_bytes(workload, request),
        checkpoint_bytes=workload.matrix_bytes,
        in_double=in_double,
        request=request,
        engine=engine,
    )


def plan_spectrum(
    workload: Workload, resources: Resources, tamm_dancoff: bool, dipoles: Array | None, tensor: bool
) -> Plan:
    """Plan a spectrum by the Lanczos method. With `tensor`, all of ε is wanted."""
    has_complex_dipoles = dipoles is not None and bool(dipoles.imag.any())
    copies = memory.lanczos_copies(workload, tamm_dancoff=tamm_dancoff, complex_dipoles=has_complex_dipoles)
    flops = spectrum_flops(workload, tamm_dancoff=tamm_dancoff, tensor=tensor)
    cases = [
        Case(_DEFINITE, copies, solver="Lanczos, at the default broadening", flops=(Prediction(flops),)),
        Case(_BY_FACTORIZATION, copies + memory.STABILITY_FACTORIZATION * memory.held_copies(workload)),
    ]
    in_double = case_in_double(workload, memory.held_copies(workload), copies)
    if in_double:
        cases.append(in_double)
    return Plan(workload, resources, tuple(cases), in_double=in_double)
