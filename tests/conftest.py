"""A test with a `grid` argument runs on every rank of a real MPI job, once for each grid shape.

`@pytest.mark.grids((2, 2), ...)` chooses the shapes. The test's other arguments must be picklable.

`@pytest.mark.slow` leaves a test out unless --slow or --all-grids is given. With `keep=["1x1", "float64"]`,
the cases whose id contains one of those words still run.

Without --all-grids, each case of a test runs on one rank and on one of its other grids, taken in turn.
With --quick, only the first case of each test in `QUICK_MODULES` runs, on its grids of one or two ranks.
With --force-workers, small task graphs run on worker threads, but not in jobs that a test starts itself.
"""

import inspect
import math
import os
import zlib
from collections import Counter

import pytest

from distpolar.runtime.cores import exact_threads
from tests.support import properties  # noqa: F401  (loads the Hypothesis profile)
from tests.support.pool import Pool
from tests.support.workers import forced_workers

# One rank, a prime number, a square and an oblong.
DEFAULT_GRIDS = [(1, 1), (3, 1), (2, 2), (2, 3)]

QUICK_MODULES = (
    "kernels/test_blas",
    "runtime/test_fusion",
    "runtime/test_memory",
    "matrix/test_distmatrix",
    "linalg/test_products",
    "linalg/test_triangular",
    "iteration/test_methods",
    "test_gallery",
    "io/test_interface",
    "eigen/test_builtin",
    "planning/test_plans",
    "bse/test_solve",
    "bse/spectra/test_tensor",
    "cli/run/test_dry_run",
)

_pools = {}


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the cases that are marked as slow")
    parser.addoption("--all-grids", action="store_true", help="run every case, on all of its grids")
    parser.addoption("--quick", action="store_true", help="run a sample of every layer, in under a minute")
    parser.addoption(
        "--force-workers",
        type=int,
        choices=(1, 2, 3),
        help="run every task graph on this many worker threads; one worker fuses the tasks",
    )


def pytest_ignore_collect(collection_path, config):
    if config.getoption("--quick") and collection_path.name.startswith("test_"):
        return (
            not collection_path.as_posix().endswith(tuple(f"tests/{name}.py" for name in QUICK_MODULES))
            or None
        )
    return None


def _ranks(item):
    """The number of ranks that a test runs on, or 0 if it has no grid."""
    if "grid" not in item.fixturenames:
        return 0
    return math.prod(item.callspec.params["grid"])


def _test_name(item):
    return item.nodeid.partition("[")[0]


def _first_cases(items):
    """The first case of each test on each of its grids of one or two ranks."""
    firsts = {}
    for item in items:
        if _ranks(item) <= 2:
            shape = item.callspec.params["grid"] if _ranks(item) else None
            firsts.setdefault((_test_name(item), shape), item)
    return list(firsts.values())


def _on_spare_grids(items):
    """The items that repeat a case on a further grid of several ranks. A test's cases take turns on those."""
    cases = {}
    for item in items:
        if _ranks(item) > 1:
            other_arguments = item.callspec.id.partition("-")[2]
            cases.setdefault((_test_name(item), other_arguments), []).append(item)
    turns = Counter()
    spare = set()
    for (test, _), on_grids in cases.items():
        turns[test] += 1
        on_grids.pop((zlib.crc32(test.encode()) + turns[test]) % len(on_grids))
        spare.update(on_grids)
    return spare


def _is_slow(item):
    marker = item.get_closest_marker("slow")
    if marker is None:
        return False
    case = item.name.partition("[")[2]
    return not any(word in case for word in marker.kwargs.get("keep", ()))


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = _first_cases([item for item in items if not _is_slow(item)])
    elif not config.getoption("--all-grids"):
        left_out = _on_spare_grids(items)
        if not config.getoption("--slow"):
            left_out.update(filter(_is_slow, items))
        config.hook.pytest_deselected(items=[item for item in items if item in left_out])
        items[:] = [item for item in items if item not in left_out]
    # Each test process takes a stretch of this list, and so has to start only some of the pools. The last
    # tests have the most ranks, and keep the cores busy once the other process has finished.
    items.sort(key=_ranks)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The matrices are small, and spinning BLAS threads would take the other test process's core."""
    with exact_threads(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def _forced_workers(pytestconfig):
    """For the tests without a grid. A pool does the same in its ranks."""
    with forced_workers(pytestconfig.getoption("--force-workers")):
        yield


def pytest_configure(config):
    # Idle OpenBLAS threads spin for 2 to the power of this many cycles. By default, that is a quarter of the
    # CPU time that a job takes to start.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    config.addinivalue_line("markers", "grids(*shapes): the process grids that a test runs on")
    config.addinivalue_line(
        "markers", "slow(keep=()): needs --slow, but for cases with such a word in the id"
    )


def pytest_report_header(config):
    if config.getoption("--slow") or config.getoption("--all-grids"):
        return None
    return "slow cases: left out; --slow runs them too"


def pytest_generate_tests(metafunc):
    if "grid" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("grids")
        default = [(1, 1), (1, 2)] if metafunc.config.getoption("--quick") else DEFAULT_GRIDS
        shapes = marker.args if marker else default
        metafunc.parametrize("grid", shapes, ids=[f"{p}x{q}" for p, q in shapes])


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if "grid" not in pyfuncitem.funcargs:
        return None
    arguments = {
        name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.function).parameters
    }
    shape = arguments.pop("grid")
    ranks = shape[0] * shape[1]
    module = ".".join(pyfuncitem.path.relative_to(pyfuncitem.config.rootpath).with_suffix("").parts)
    if ranks not in _pools:
        _pools[ranks] = Pool(ranks, pyfuncitem.config.getoption("--force-workers"))
    try:
        _pools[ranks].run(module, pyfuncitem.originalname, shape, arguments)
    except BaseException:
        # The other ranks may be stuck in a collective.
        _pools.pop(ranks).close()
        raise
    return True


def pytest_sessionfinish():
    while _pools:
        _pools.popitem()[1].close()
