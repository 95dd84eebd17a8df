"""Saving measurements with a description of the machine. The scripts in `scaling/` use this too."""

import json
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from distpolar.runtime.streams import emit

_PACKAGES = ("distpolar", "numpy", "scipy", "mpi4py", "dask")


def _table_line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |\n"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a table in Markdown."""
    rule = ["---"] * len(header)
    return "".join(_table_line(cells) for cells in [header, rule, *rows])


def _processor() -> str:
    """The processor's model where Linux names it, and else its architecture."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def machine() -> dict[str, Any]:
    """Describe this machine: its processor, its cores, and the versions of the packages."""
    # The modules are asked, since a checkout that is only on the path has no package metadata.
    versions = {name: import_module(name).__version__ for name in _PACKAGES}
    return {"processor": _processor(), "cores": os.cpu_count(), "versions": versions}


def save(folder: Path, name: str, records: Any, text: str) -> None:
    """Print a table, and save it and the raw records in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    raw = {"format_version": 1, "machine": machine(), "command": sys.argv[1:], "records": records}
    (folder / f"{name}.json").write_text(json.dumps(raw, indent=1) + "\n")
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    emit(sys.stdout, f"{text}\n")
