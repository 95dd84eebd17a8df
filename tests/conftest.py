"""A test with a `grid` argument runs on every rank of a real MPI job, once for each grid shape.

`@pytest.mark.grids((2, 2), ...)` chooses the shapes. The test's other arguments must be picklable.
"""

import inspect

import pytest

from tests.support import properties  # noqa: F401  (loads the Hypothesis profile)
from tests.support.pool import Pool

# One rank, a prime number, a square and an oblong.
DEFAULT_GRIDS = [(1, 1), (3, 1), (2, 2), (2, 3)]

_pools = {}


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
