"""What Open MPI's own monitoring counts for long transfers, beside what the simulation charges."""

import json
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from distpolar import Grid
from distpolar.runtime.timeline import Message, recording_timeline
from distpolar.studies.collectives import rounds_of
from tests.support.launcher import OPEN_MPI, run_python

MEGABYTE = 1 << 20
# Making the grid sends a few short messages, which the monitoring counts too.
START_UP_BYTES = 20_000


def monitored_bytes(folder):
    """The bytes that each rank has sent. A line is: E or I, the sender, the receiver, and the bytes."""
    sent = Counter()
    for path in folder.glob("traffic.*"):
        for words in map(str.split, path.read_text().splitlines()):
            if words and words[0] in ("E", "I"):
                sent[int(words[1])] += int(words[3])
    return sent


def charged_bytes(folder, rank):
    messages = json.loads((folder / f"messages{rank}.json").read_text())
    rounds = [one for message in messages for one in rounds_of(Message(*message), rank)]
    return sum(size for one in rounds for _, size in one if size > 0)


@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="this needs Open MPI")
@pytest.mark.parametrize(("operation", "most_megabytes"), [("broadcast", 1), ("sum", 2)])
@pytest.mark.slow
def test_no_rank_of_16_sends_more_than_twice_a_long_array(operation, most_megabytes, tmp_path, monkeypatch):
    monitoring = "--mca pml_monitoring_enable 1 --mca pml_monitoring_enable_output 3"
    launcher = f"{OPEN_MPI} {monitoring} --mca pml_monitoring_filename {tmp_path / 'traffic'}"
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", launcher)
    job = run_python(["-m", __name__, operation, tmp_path], ranks=16, env={"MPI4PY_LIBMPI": "libmpi.so.40"})
    assert job.returncode == 0, job.stderr
    sent = monitored_bytes(tmp_path)
    assert len(sent) == 16
    for rank, size in sent.items():
        assert size <= most_megabytes * MEGABYTE + START_UP_BYTES
        assert 0 <= size - charged_bytes(tmp_path, rank) <= START_UP_BYTES


if __name__ == "__main__":
    name, folder = sys.argv[1:]
    team = Grid().everyone
    with recording_timeline() as timeline:
        getattr(team, name)(np.ones(MEGABYTE // 8))
    Path(folder, f"messages{team.rank}.json").write_text(json.dumps(timeline.messages))
