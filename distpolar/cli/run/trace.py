"""Each rank's tasks as a timeline, in the JSON of Chrome's trace events. Each rank writes its own part."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from distpolar.io.results.shared_file import write_parts
from distpolar.io.results.staging import Stage, writing
from distpolar.io.source import FORMAT_VERSION
from distpolar.runtime.scheduling import TaskRecord
from distpolar.runtime.team import Team
from distpolar.runtime.timeline import Timeline

# Viewers want the numbers of threads to differ across processes too.
_TRACKS_PER_RANK = 1000
# The format's phases for an event that names a track, and for one with a start and a duration.
_METADATA_EVENT = "M"
_COMPLETE_EVENT = "X"


def _task_event(record: TaskRecord, origin: float) -> dict[str, Any]:
    """The event of one task, without its track. Times count from `origin`."""

    def microseconds(moment: float) -> int:
        # They are whole, so that rounding cannot make consecutive tasks overlap.
        return round((moment - origin) * 1e6)

    # The time that a transfer waited for other ranks is not work, so its event starts that much later.
    posted = microseconds(record.start)
    start = microseconds(min(record.start + record.waited, record.stop))
    stop = microseconds(record.stop)
    return {
        "ph": _COMPLETE_EVENT,
        "name": f"{record.operation}: {record.key[0]}",
        "cat": record.operation,
        "ts": start,
        "dur": stop - start,
        "args": {
            "graph": record.graph,
            "key": str(record.key),
            "after": [str(key) for key in record.after],
            "waited": start - posted,
        },
    }


def _events(rank: int, records: Sequence[TaskRecord], origin: float) -> Iterator[dict[str, Any]]:
    """The events of a rank, which a viewer shows as a process with one track for each thread."""
    process = rank + 1
    threads = {record.thread for record in records} | {"MainThread"}
    tracks = {}
    for number, thread in enumerate(sorted(threads)):
        tracks[thread] = {"pid": process, "tid": _TRACKS_PER_RANK * process + number}

    main_track = tracks["MainThread"]
    yield {**main_track, "ph": _METADATA_EVENT, "name": "process_name", "args": {"name": f"rank {rank}"}}
    yield {**main_track, "ph": _METADATA_EVENT, "name": "process_sort_index", "args": {"sort_index": rank}}
    for thread, track in tracks.items():
        yield {**track, "ph": _METADATA_EVENT, "name": "thread_name", "args": {"name": thread}}
    for record in records:
        yield tracks[record.thread] | _task_event(record, origin)


def timeline_path(folder: str | Path, rank: int) -> Path:
    return Path(folder, f"rank{rank}.json")


def write_timeline(team: Team, folder: str, timeline: Timeline) -> None:
    """Write each rank's timeline for a replay, into a file of its own in `folder`. Collective."""
    with team.agreement(), writing(folder):
        Path(folder).mkdir(exist_ok=True)
        text = json.dumps({"format_version": FORMAT_VERSION, **timeline.as_dict()})
        timeline_path(folder, team.rank).write_text(text)


def _own_part(team: Team, records: Sequence[TaskRecord]) -> bytes:
    """This rank's part of the trace. The first rank opens the JSON, and the last closes it. Collective."""
    # Times count from the first task of any rank. The minimum over the ranks is −max(−start).
    first_start = min((record.start for record in records), default=np.inf)
    origin = -float(team.max(-first_start))
    events = ",\n".join(json.dumps(event) for event in _events(team.rank, records, origin))

    opening = f'{{"format_version": {FORMAT_VERSION}, "displayTimeUnit": "ms", "traceEvents": [\n'
    before = opening if team.rank == 0 else ",\n"
    after = "\n]}\n" if team.rank == team.size - 1 else ""
    return (before + events + after).encode("ascii")


def write_trace(team: Team, path: str, records: Sequence[TaskRecord], *, overwrite: bool) -> None:
    """Write the tasks of all ranks into one trace, each rank at its own offset. Collective."""
    part = _own_part(team, records)
    lengths = team.allgather(len(part))
    offset = sum(lengths[: team.rank])
    with ExitStack() as cleanup:
        stage = Stage(Path(path))

        def create_file() -> Path:
            with writing(path):
                cleanup.enter_context(stage)
                os.truncate(stage.file, sum(lengths))
                return stage.file

        file = team.on_root(create_file)
        write_parts(team, path, file, [(offset, np.frombuffer(part, np.uint8))])
        with team.agreement(), writing(path):
            if team.rank == 0:
                stage.publish(overwrite)
