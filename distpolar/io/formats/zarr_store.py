"""Zarr's arrays and groups in a folder, through its library."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distpolar.errors import InputError
from distpolar.io.formats.sliced import has_axis_of_parts, sliced_source
from distpolar.io.source import NOTES, Catalog

# Version 3 of the format has the first of these files, and version 2 one of the others.
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(folder: str) -> bool:
    return any(os.path.isfile(os.path.join(folder, name)) for name in _METADATA_FILES)


@contextmanager
def _opened(folder: str, key: str = "") -> Iterator[Any]:
    """The member `key` of the store, or its root."""
    try:
        import zarr
    except ImportError:
        raise InputError('it is a Zarr store, which needs the extra zarr: pip install ".[zarr]"') from None
    root: Any = zarr.open(folder, mode="r")
    yield root[key] if key else root


def _is_array(node: Any) -> bool:
    return hasattr(node, "shape")


def _nodes(root: Any) -> list[tuple[str, Any]]:
    """All groups and arrays, sorted by their keys. That of the root is empty."""
    nodes = [("", root)]
    if not _is_array(root):
        nodes += sorted(root.members(max_depth=None), key=lambda member: member[0])
    return nodes


def scan_zarr(path: str, name: str) -> Catalog:
    catalog = Catalog()
    with _opened(path) as root:
        for key, node in _nodes(root):
            prefix = f"{key}/" if key else ""
            for note in NOTES:
                if note in node.attrs:
                    catalog.notes[prefix + note] = node.attrs[note]
            if not _is_array(node):
                continue
            catalog_key = key or "A"
            title = f"{name}:/{key}" if key else name
            with catalog.entry(catalog_key):
                opener = partial(_opened, path, key)
                catalog.arrays[catalog_key] = sliced_source(
                    title, "Zarr", node, opener, paired=has_axis_of_parts(node)
                )
    return catalog
