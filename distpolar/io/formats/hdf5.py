"""Reading HDF5 files, those of MATLAB 7.3 among them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import fill_contiguous
from distpolar.io.formats.hdf5_file import attribute, open_for_entries, open_for_headers, plain
from distpolar.io.formats.sliced import has_axis_of_parts, sliced_source
from distpolar.io.source import (
    LARGEST_UNCHECKED_SIZE,
    NOTES,
    Catalog,
    format_shape,
    require_capacity,
    require_known_version,
)

MATLAB_FORMAT = "MATLAB 7.3"

_LONGEST_NOTE = 256
_DEEPEST_GROUP = 8


def scan_hdf5(path: str, name: str) -> Catalog:
    catalog = Catalog()
    with open_for_headers(path) as file:
        # Other programs use this attribute's name too, for strings.
        if isinstance(version := attribute(file, "format_version"), int):
            require_known_version(version)
        _scan_group(catalog, file, path, name, "", [file])
    return catalog


def _scan_group(catalog: Catalog, group: Any, path: str, name: str, prefix: str, parents: list[Any]) -> None:
    import h5py

    catalog.notes |= {prefix + key: attribute(group, key) for key in NOTES if key in group.attrs}
    for member in group:
        key = prefix + member
        if key in ("#refs#", "#subsystem#"):
            continue
        with catalog.entry(key):
            if isinstance(link := group.get(member, getlink=True), h5py.ExternalLink):
                raise InputError(f"it is a link to another file; name {link.filename}:{link.path} instead")
            item = group[member]
            if isinstance(item, h5py.Dataset):
                _scan_dataset(catalog, item, path, f"{name}:/{key}", key)
            elif "MATLAB_sparse" in item.attrs:
                raise InputError("sparse matrices of MATLAB 7.3 are not read; save full(A), or use -v7")
            elif isinstance(item, h5py.Group) and item not in parents and len(parents) < _DEEPEST_GROUP:
                _scan_group(catalog, item, path, name, f"{key}/", [*parents, item])


def _scan_dataset(catalog: Catalog, dataset: Any, path: str, name: str, key: str) -> None:
    import h5py

    matlab_class = attribute(dataset, "MATLAB_class")
    if dataset.shape is None or attribute(dataset, "MATLAB_empty"):
        raise InputError("it is empty")
    if matlab_class == "char" or h5py.check_string_dtype(dataset.dtype):
        if key.rpartition("/")[2] not in NOTES or dataset.nbytes > _LONGEST_NOTE:
            raise InputError("it holds text, not numbers")
        text = dataset[()]
        catalog.notes[key] = "".join(map(chr, text.ravel())) if matlab_class == "char" else plain(text)
        return
    if "unit" in dataset.attrs:
        catalog.notes[f"{key}/unit"] = attribute(dataset, "unit")

    # MATLAB and distpolar store complex numbers as such.
    is_ours = isinstance(attribute(dataset.file, "format_version"), int)
    paired = has_axis_of_parts(dataset) and matlab_class is None and not is_ours
    kind = "HDF5" if matlab_class is None else MATLAB_FORMAT
    source = sliced_source(name, kind, dataset, partial(_opened_dataset, path, key), paired)
    _require_stored(dataset)

    stored, offset = dataset.dtype, dataset.id.get_offset()
    if paired and stored.kind == "f" and stored.itemsize in (4, 8):
        stored = np.dtype(f"{stored.str[0]}c{2 * stored.itemsize}")
    if offset is not None and (stored.kind == "c" or not paired) and _has_numpy_layout(dataset):
        require_capacity(dataset.nbytes, os.path.getsize(path) - offset, source.dimensions)
        source = replace(source, fill=partial(fill_contiguous, path, offset, stored))
    catalog.arrays[key] = source if matlab_class is None else source.transposed()


def _has_numpy_layout(dataset: Any) -> bool:
    """Whether the file's bytes are those of the NumPy dtype: no odd precision, padding or order of parts."""
    import h5py

    return dataset.dtype.kind in "iufc" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)


def _require_stored(dataset: Any) -> None:
    """Refuse a dataset whose entries are not in the file. HDF5 would return fill values for missing ones."""
    if dataset.is_virtual or dataset.external:
        raise InputError("its entries lie in other files; copy them into an ordinary dataset")
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError("its entries were never written")
    if dataset.chunks:
        counts = [-(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
        if dataset.size > LARGEST_UNCHECKED_SIZE and dataset.id.get_num_chunks() < max(counts):
            raise InputError(
                f"its header claims the size {format_shape(dataset.shape)}, but most was never written"
            )
        properties = dataset.id.get_create_plist()
        for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
            _require_filter(code, plain(label))
    else:
        require_capacity(
            dataset.size * dataset.id.get_type().get_size(), dataset.id.get_storage_size(), dataset.shape
        )


def _require_filter(code: int, label: str) -> None:
    import h5py

    if not h5py.h5z.filter_avail(code):
        raise InputError(f"it needs the HDF5 filter {code} ({label}); repack it, or set HDF5_PLUGIN_PATH")


@contextmanager
def _opened_dataset(path: str, key: str) -> Iterator[Any]:
    with open_for_entries(path) as file:
        yield file[key]
