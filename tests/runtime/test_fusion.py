"""Groups of tasks keep every edge, and the order of the transfers."""

from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar.runtime.fusion import Task, grouped

SHORT, LONG = 1e6, 4e9


def task(place, after=(), *, panel=0, kind="update", flops=SHORT):
    return Task("test", (kind, panel, place), None, list(after), kind == "transfer", kind != "update", flops)


kinds, sizes = st.sampled_from(["transfer", "urgent", "update"]), st.sampled_from([SHORT, 1.2e9, LONG])


@settings(max_examples=300)
@given(st.lists(st.tuples(kinds, sizes, st.sets(st.integers(1, 6), max_size=3)), min_size=1, max_size=24))
def test_running_the_groups_in_any_valid_order_keeps_the_edges(described):
    tasks, last_transfer = [], set()
    for place, (kind, flops, distances) in enumerate(described):
        after = {place - distance for distance in distances if distance <= place}
        if kind == "transfer":
            after, last_transfer = after | last_transfer, {place}
        tasks.append(task(place, after, panel=place // 8, kind=kind, flops=flops))
    groups = grouped(tasks)
    homes = {place: number for number, group in enumerate(groups) for place in group.places}
    assert sorted(place for group in groups for place in group.places) == list(range(len(tasks)))
    for number, group in enumerate(groups):
        assert group.places == sorted(group.places)
        assert all(earlier < number for earlier in group.after)
        assert {homes[k] for place in group.places for k in tasks[place].after} <= {number, *group.after}
        assert group.communicates or not any(tasks[place].communicates for place in group.places)


def test_a_panel_is_one_group_and_does_not_wait_for_the_last_update():
    tasks = [
        task(0, kind="transfer"),
        task(1, [0], kind="urgent", flops=LONG),
        task(2, [0]),
        task(3, [0]),
        task(4, [0]),
        task(5, [1], panel=1, kind="urgent"),
        task(6, [0, 5], panel=1, kind="transfer"),
        task(7, [2, 6], panel=1, kind="urgent"),
        task(8, [6, 7], panel=1, kind="transfer"),
    ]
    assert [group.places for group in grouped(tasks)] == [[0], [1], [2], [3, 4], [5, 6, 7, 8]]
