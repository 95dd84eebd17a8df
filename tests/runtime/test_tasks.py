"""Task graphs: their edges, their independence of the schedule, and their failures."""

import itertools
import threading
from contextlib import contextmanager
from functools import partial
from unittest import mock
from weakref import WeakKeyDictionary

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix
from distpolar.iteration.steps.cholesky import cholesky_term
from distpolar.iteration.steps.graph import GraphTerm
from distpolar.iteration.steps.lagrangian import LagrangianTerm
from distpolar.iteration.steps.ldl import ldl_term, ldliqr2_term
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.indefinite_inverse import IndefiniteInverse
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.product import multiply
from distpolar.linalg.qr.householder import qr
from distpolar.runtime import scheduling, tasks
from distpolar.runtime.cores import exact_threads
from distpolar.runtime.regions import Dependencies, Region, Value
from distpolar.runtime.scheduling import recording, scheduled
from distpolar.runtime.tasks import TaskGraph, operation
from distpolar.runtime.team import Team
from tests.support.launcher import run_python
from tests.support.matrices import gaussian, hermitian, random_signs, relative_error, with_eigenvalues

spans = st.tuples(st.integers(0, 6), st.integers(0, 6)).map(lambda ends: slice(*sorted(ends)))


@settings(max_examples=100)
@given(st.lists(st.tuples(spans, spans, st.booleans(), st.booleans()), max_size=12))
def test_edges_are_those_of_an_entry_by_entry_analysis(accesses):
    whole, dependencies = Region.of(np.zeros((6, 6))), Dependencies()
    writer, readers = {}, {}
    for task, (rows, columns, transposed, writes) in enumerate(accesses):
        region = whole.T[columns, rows] if transposed else whole[rows, columns]
        expected = set()
        for entry in itertools.product(range(6)[rows], range(6)[columns]):
            expected |= writer.get(entry, set())
            if writes:
                expected |= readers.pop(entry, set())
                writer[entry] = {task}
            else:
                readers.setdefault(entry, set()).add(task)
        assert dependencies.add(task, [region] * (not writes), [region] * writes) == expected


def small_tiles():
    return mock.patch("distpolar.matrix.axis.SMALLEST_TILE_EDGE", 1)


def inverted(a):
    invert_definite(a)
    return a


def saddle_point(dtype):
    """Its pivots are delayed, and then need the wide search."""
    a = hermitian(22, dtype)
    a[:11, :11] = 0
    return a


def swept(a):
    inverse = a.zeros_like()
    IndefiniteInverse(inverse)(a, np.ones(a.shape[0]))
    return inverse


def operations(grid, dtype):
    def spread(a):
        return DistMatrix.from_numpy(a, grid, 4)

    def narrow(a):
        return DistMatrix.from_numpy(a, grid, 1)

    x, k, signs = gaussian((26, 22), dtype), with_eigenvalues(np.linspace(1, 9, 22), dtype), random_signs(26)
    pseudosymmetric = signs[:22, None] * k / 9
    return {
        "product": lambda: multiply(spread(x), spread(x), adjoint_b=True, weights=signs[:22]),
        "definite inverse": lambda: inverted(spread(k)),
        "indefinite inverse": lambda: swept(spread(hermitian(22, dtype, 3))),
        "sweep with a last step": lambda: swept(narrow(saddle_point(dtype))),
        "gram, cholesky, solves": lambda: cholesky_term(spread(x), 3.0),
        "gram, ldl, solves": lambda: ldl_term(spread(x), signs, signs[:22], 3.0),
        "ldl by wide search": lambda: factor_ldl(spread(saddle_point(dtype))).l,
        "ldl with delayed pivots": lambda: factor_ldl(spread(hermitian(22, dtype, 3))).l,
        "ldliqr2": lambda: ldliqr2_term(spread(x), signs, signs[:22], 3.0),
        "inverse by wide panels": lambda: inverted(narrow(k)),
        "cholesky by wide panels": lambda: cholesky_term(narrow(x), 3.0),
        "ldl by wide panels": lambda: ldl_term(narrow(x), signs, signs[:22], 3.0),
        "lu": lambda: factor_lu(spread(x)).lu,
        "qr": lambda: qr(spread(x))[0],
        "hyperbolic qr": lambda: distpolar.hyperbolic_qr(spread(x), signs).h,
        "row swaps": lambda: GraphTerm().basis(spread(x), 100.0).block,
        "symplectic swaps": lambda: LagrangianTerm().basis(spread(pseudosymmetric), signs[:22], 100.0).block,
    }


@pytest.mark.parametrize(("dtype", "look_ahead"), [("float64", 1), ("complex128", 2)])
@pytest.mark.grids((1, 1), (1, 2), (3, 3))
@pytest.mark.slow(keep=["1x2", "1x1-complex128"])
def test_results_do_not_depend_on_the_schedule(grid, dtype, look_ahead):
    with small_tiles(), scheduled(look_ahead=look_ahead), exact_threads(1):
        for name, run in operations(grid, dtype).items():
            expected = run().local.tobytes()
            # One worker without a seed runs the tasks in groups.
            for seed, workers in [(1, None), (2, 3), (None, 1), (4, 1), (None, 2)][
                : 3 if grid.size > 2 else 5
            ]:
                with scheduled(seed=None if seed is None else 10 * seed + grid.rank, workers=workers):
                    assert not grid.everyone.any(run().local.tobytes() != expected), (name, seed, workers)


@contextmanager
def undeclared_entries_as_nan(forget=lambda kind, reads: reads):
    """While a task runs, whatever else its graph's tasks name is NaN, and must stay so."""
    add, post, storages = tasks.TaskGraph._add, Team.post_broadcast, WeakKeyDictionary()

    def has_numbers(storage):
        array = storage.array
        return array is not None and array.dtype.kind in "fc" and array.flags.writeable

    def guarded(work, reads, writes, everything):
        arrays = [(storage.array, storage.array.copy()) for storage in filter(has_numbers, everything)]
        declared = [(one.array, one.array.copy()) for one in (*writes, *reads) if has_numbers(one.storage)]
        for array, _ in arrays:
            array[...] = np.nan
        for array, values in declared:
            array[...] = values
        work()
        written = [(one.array, one.array.copy()) for one in writes if has_numbers(one.storage)]
        for array, _ in declared:
            array[...] = np.nan
        assert all(np.isnan(array).all() for array, _ in arrays), "a task wrote what it did not declare"
        for array, values in arrays + written:
            array[...] = values

    def add_guarded(graph, kind, work, reads, writes, **rest):
        if not graph._tasks:
            storages[graph] = {}
        storages[graph].update(dict.fromkeys(region.storage for region in (*reads, *writes)))
        add(
            graph,
            kind,
            partial(guarded, work, forget(kind, reads), writes, storages[graph]),
            reads,
            writes,
            **rest,
        )

    def post_and_wait(team, array, root):
        """MPI would otherwise send the NaN of the next task."""
        (transfer := post(team, array, root)).wait()
        return transfer

    with (
        mock.patch.object(tasks.TaskGraph, "_add", add_guarded),
        mock.patch.object(Team, "post_broadcast", post_and_wait),
    ):
        yield


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.grids((1, 1), (2, 2), (1, 3))
@pytest.mark.slow(keep=["1x1", "float64"])
def test_tasks_use_only_what_they_declare(grid, dtype):
    with small_tiles(), exact_threads(1):
        for name, run in operations(grid, dtype).items():
            expected = run().local
            with undeclared_entries_as_nan():
                assert not grid.everyone.any(not np.array_equal(run().local, expected)), name


def test_an_undeclared_read_is_noticed():
    with undeclared_entries_as_nan(forget=lambda kind, reads: reads[1:]):
        assert np.isnan(operations(distpolar.Grid.alone(), "float64")["product"]().local).any()


@pytest.mark.parametrize("name", ["product", "definite inverse", "gram, ldl, solves", "lu", "qr"])
def test_one_dropped_edge_is_noticed(name):
    """The last update loses its edge to the last task before it that it depends on."""
    run = operations(distpolar.Grid.alone(), "float64")[name]

    def with_one_edge_less(listed, repeats):
        [task for task in listed if task.key[0] in ("update", "look-ahead")][-1].after.pop()
        return scheduling.Program(listed, repeats)

    def differs(seed):
        with scheduled(seed=seed), mock.patch.object(tasks, "Program", with_one_edge_less):
            return run().local.tobytes() != expected

    with small_tiles():
        expected = run().local.tobytes()
        assert any(map(differs, range(20)))


@pytest.mark.grids((1, 4))
@pytest.mark.parametrize("look_ahead", [0, 1, 2])
def test_the_look_ahead_is_the_number_of_panels_in_flight(grid, look_ahead):
    a = DistMatrix.from_numpy(np.ones((96, 96)), grid, 8)
    with recording() as records, scheduled(look_ahead=look_ahead):
        multiply(a, a)
    # A receive waits for the update that last used its buffer, and for no later one.
    lags = {
        r.key[1] - key[1] for r in records if r.key[0] == "receive" for key in r.after if key[0] == "update"
    }
    assert min(lags) == look_ahead + 1


@pytest.mark.grids((1, 2))
def test_a_transfer_finishes_while_a_worker_computes(grid):
    """Each rank's task ends only once its transfer has, and that is too long to be sent eagerly."""
    arrived, seen, message = threading.Event(), [], np.full(1 << 20, float(grid.rank))

    def exchange():
        grid.everyone.broadcast(message, 1)
        arrived.set()

    with scheduled(workers=1), operation("test") as graph:
        graph.task("compute", lambda: seen.append(arrived.wait(60)), writes=[Value()])
        graph.transfer(grid.everyone, "exchange", exchange, writes=[Value()])
    assert (seen, message.min()) == ([True], 1)


@pytest.mark.grids((1, 2))
def test_ldl_is_one_graph_in_which_a_panel_does_not_wait_for_the_whole_update(grid):
    with small_tiles(), recording() as records:
        factor_ldl(DistMatrix.from_numpy(with_eigenvalues(np.linspace(1, 9, 128)), grid, 16))
    assert len({record.graph for record in records}) == 1
    ancestors = {}
    for record in records:
        ancestors[record.key] = set(record.after).union(*(ancestors[key] for key in record.after))
    factors = [key for key in ancestors if key[0] == "factor" and key[1] > 0]
    assert len(factors) >= 3
    assert not any(key[:2] == ("update", factor[1] - 1) for factor in factors for key in ancestors[factor])


@pytest.mark.grids((2, 2))
def test_an_expected_error_on_threads_is_raised_on_every_rank(grid):
    a = np.diag(np.where(np.arange(30) == 17, -1.0, 1.0))
    with scheduled(workers=2), pytest.raises(distpolar.NotDefiniteError, match="first 20 rows"):
        cholesky(DistMatrix.from_numpy(a, grid, 4))
    assert grid.everyone.sum(1) == grid.size


FAILING = """
import sys, threading
from unittest import mock
from distpolar.cli.main import main
from distpolar.runtime.launcher import launcher_rank
from distpolar.{module} import {name} as original

def failing(*arguments, **options):
    if launcher_rank() == 1 and threading.current_thread().name.startswith("{thread}"):
        raise MemoryError
    return original(*arguments, **options)

with mock.patch("distpolar.{module}.{name}", failing):
    sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("module", "name", "thread", "method"),
    [("linalg.updates", "gemm", "worker", "zolotarev"), ("matrix.panels", "packed", "Main", "ldl")],
)
@pytest.mark.slow(keep=["worker"])
def test_a_failure_on_any_thread_ends_all_ranks_with_one_message(tmp_path, module, name, thread, method):
    a, sigma = distpolar.gallery.example3(32, 3)
    np.savez(tmp_path / "a.npz", A=a, signature=sigma)
    command = "sign", tmp_path / "a.npz", "--method", method, "--workers", 2, "--block-size", 4
    job = run_python(["-c", FAILING.format(module=module, name=name, thread=thread), *command], 4, timeout=60)
    assert job.returncode == 1
    assert (job.stderr.count("distpolar:"), job.stderr.count("out of memory on rank 1")) == (1, 1), job.stderr


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.slow(keep=["1x1"])
def test_results_agree_to_rounding_for_any_look_ahead(grid):
    for name, run in operations(grid, "complex128").items():
        results = []
        for look_ahead in (0, 1, 9):
            with scheduled(look_ahead=look_ahead):
                results.append(np.tril(run().to_numpy()))
        assert np.max([relative_error(other, results[1]) for other in results]) < 1e-11, name


@pytest.mark.parametrize("change", [lambda state: {}, lambda state: state | {"ready": []}])
def test_a_dask_that_ignores_the_priorities_is_refused(change):
    def choose(priorities, graph, state):
        original(priorities, graph, change(state))

    original = scheduling._Priorities._choose
    refused = pytest.raises(distpolar.DistpolarError, match="changed its local scheduler")
    with mock.patch.object(scheduling._Priorities, "_choose", choose), scheduled(workers=1), refused:
        cholesky(DistMatrix.from_numpy(np.eye(8), distpolar.Grid.alone(), 4))


def test_a_buffer_cannot_be_used_after_its_memory_has_been_taken():
    with scheduled(look_ahead=0):
        graph = TaskGraph("test")
    old, new = (graph.buffer("panel", (2, 2), np.dtype(float)) for _ in range(2))
    with pytest.raises(ValueError, match="a later buffer has taken"):
        graph.task("copy", print, [old], [new])
