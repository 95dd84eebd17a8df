"""A test with a `grid` argument runs on every rank of a real MPI job, once for each grid shape.

`@pytest.mark.grids((2, 2), ...)` chooses the shapes. The test's other arguments must be picklable.

Without --all-grids, each case of a test runs on one rank and on one of its other grids, taken in turn.
"""

import inspect
import zlib
from collections import Counter

import pytest

from distpolar.runtime.cores import exact_threads
from tests.support import properties  # noqa: F401  (loads the Hypothesis profile)
from tests.support.pool import Pool

# One rank, a prime number, a square and an oblong.
DEFAULT_GRIDS = [(1, 1), (3, 1), (2, 2), (2, 3)]

_pools = {}


def pytest_addoption(parser):
    parser.addoption("--all-grids", action="store_true", help="run every case on all of its grids")


def pytest_collection_modifyitems(config, items):
    cases, turns, skipped = {}, Counter(), []
    for item in items if not config.getoption("--all-grids") else ():
        if "grid" in item.fixturenames and item.callspec.params["grid"] != (1, 1):
            others = item.callspec.id.partition("-")[2]
            cases.setdefault((item.nodeid.partition("[")[0], others), []).append(item)
    for (test, _), on_grids in cases.items():
        turns[test] += 1
        on_grids.pop((zlib.crc32(test.encode()) + turns[test]) % len(on_grids))
        skipped += on_grids
    config.hook.pytest_deselected(items=skipped)
    items[:] = [item for item in items if item not in skipped]


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The matrices are small, and spinning BLAS threads would take the other test process's core."""
    with exact_threads(1):
        yield


def pytest_configure(config):
    config.addinivalue_line("markers", "grids(*shapes): the process grids that a test runs on")


def pytest_generate_tests(metafunc):
    if "grid" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("grids")
        shapes = marker.args if marker else DEFAULT_GRIDS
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
        _pools[ranks] = Pool(ranks)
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
