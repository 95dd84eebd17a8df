import gc

import pytest

from distpolar.runtime.regions import Value
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.tasks import operation


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("was_enabled", [True, False])
def test_no_collection_interrupts_a_graph_and_the_collector_is_left_as_it_was(workers, was_enabled):
    collections = Value[int]()

    def allocate_and_fail():
        before = gc.get_stats()[0]["collections"]
        lists = [[] for _ in range(100_000)]
        collections.value = gc.get_stats()[0]["collections"] - before
        raise KeyError(len(lists))

    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError), scheduled(workers=workers), operation("test") as graph:
            graph.task("allocate", allocate_and_fail, writes=[collections])
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
    assert collections.value == 0
