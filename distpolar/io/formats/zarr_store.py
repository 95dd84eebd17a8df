"""Zarr's arrays and groups in a folder, through its library."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distpolar.errors import InputError
from distpolar.io.formats.sliced import has_axis_of_parts, sliced_source
from distpolar.io.source import NOTES, Catalog


def is_zarr(folder: str) -> bool:
    return any(os.path.isfile(os.path.join(folder, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


@contextmanager
def _opened(folder: str, key: str = "") -> Iterator[Any]:
    try:
        import zarr
    except ImportError:
        raise InputError('it is a Zarr store, which needs the extra zarr: pip install ".[zarr]"') from None
    root: Any = zarr.open(folder, mode="r")
    yield root[key] if key else root


def scan_zarr(path: str, name: str) -> Catalog:
    catalog = Catalog()
    with _opened(path) as root:
        members = [] if hasattr(root, "shape") else sorted(root.members(max_depth=None), key=lambda m: m[0])
        for key, item in [("", root), *members]:
            prefix = f"{key}/" if key else ""
            catalog.notes |= {prefix + note: item.attrs[note] for note in NOTES if note in item.attrs}
            if hasattr(item, "shape"):
                with catalog.entry(key or "A"):
                    opener, title = partial(_opened, path, key), f"{name}:/{key}" if key else name
                    catalog.arrays[key or "A"] = sliced_source(
                        title, "Zarr", item, opener, has_axis_of_parts(item)
                    )
    return catalog
