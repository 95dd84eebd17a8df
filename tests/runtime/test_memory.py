"""The available memory, read from mock /proc and cgroup files."""

import os
from unittest import mock

import pytest

from distpolar.runtime import memory

NODE = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 5000 kB\n"}


def version_2(folder, limit, usage):
    statistics = "anon 5\nactive_file 100\ninactive_file 200\n"
    files = {"memory.max": limit, "memory.current": usage, "memory.stat": statistics}
    return {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}


VERSION_1 = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/job\n",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 9000,
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": 4000,
    "sys/fs/cgroup/memory/job/memory.stat": "active_file 1\ntotal_active_file 10\ntotal_inactive_file 20\n",
}
IN_STEP = {"proc/self/cgroup": "0::/job/step\n"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 5000 * 1024),
        (IN_STEP | version_2("job/step", "max", 10), 5000 * 1024),
        (IN_STEP | version_2("job/step", 9000, 4000), 5300),
        (IN_STEP | version_2("job/step", "max", 10) | version_2("job", 7000, 4000), 3300),
        (IN_STEP | version_2("", 6000, 4000), 2300),
        (VERSION_1, 5030),
        ({"proc/self/cgroup": "nonsense"}, 5000 * 1024),
    ],
    ids=["node", "unlimited", "own", "parent", "container", "version-1", "unreadable"],
)
def test_the_tightest_limit_counts_and_file_cache_is_free(tmp_path, monkeypatch, files, expected):
    for name, text in (NODE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available_bytes_on_node() == expected


def test_without_the_files_of_linux_the_physical_memory_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available_bytes_on_node() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.grids((3, 1))
def test_all_ranks_get_the_smallest_memory_per_rank(grid):
    host, available = [("a", 900), ("b", 1000), ("b", 1000)][grid.rank]
    with (
        mock.patch("socket.gethostname", return_value=host),
        mock.patch.multiple(memory, available_bytes_on_node=lambda: available, _resident_bytes=lambda: 70),
    ):
        assert memory.memory_budget(grid.everyone) == (500, 70, 2, 0)
