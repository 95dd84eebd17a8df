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
    Source,
    format_shape,
    require_capacity,
    require_known_version,
)

MATLAB_FORMAT = "MATLAB 7.3"

# MATLAB keeps the contents of cells and objects in these groups.
_MATLAB_INTERNALS = ("#refs#", "#subsystem#")
# These bound the bytes of a string that is kept as a note, and the depth to which groups are searched.
_LONGEST_NOTE = 256
_DEEPEST_GROUP = 8


def scan_hdf5(path: str, name: str) -> Catalog:
    catalog = Catalog()
    with open_for_headers(path) as file:
        version = _distpolar_version(file)
        if version is not None:
            require_known_version(version)
        _scan_group(catalog, file, path, name, prefix="", ancestors=[file])
    return catalog


def _distpolar_version(file: Any) -> int | None:
    """The format version of a file that distpolar wrote, or None for any other file."""
    version = attribute(file, "format_version")
    # Other programs use this attribute's name too, for strings.
    return version if isinstance(version, int) else None


def _scan_group(
    catalog: Catalog, group: Any, path: str, name: str, prefix: str, ancestors: list[Any]
) -> None:
    """Add a group's notes and datasets to the catalog, and those of its subgroups.

    `ancestors` leads from the root to the group itself. A link back to one of those is not followed.
    """
    import h5py

    catalog.notes |= {prefix + key: attribute(group, key) for key in NOTES if key in group.attrs}
    for member in group:
        key = prefix + member
        if key in _MATLAB_INTERNALS:
            continue
        with catalog.entry(key):
            link = group.get(member, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                raise InputError(f"it is a link to another file; name {link.filename}:{link.path} instead")
            item = group[member]
            if isinstance(item, h5py.Dataset):
                _scan_dataset(catalog, item, path, f"{name}:/{key}", key)
            elif "MATLAB_sparse" in item.attrs:
                raise InputError("sparse matrices of MATLAB 7.3 are not read; save full(A), or use -v7")
            elif isinstance(item, h5py.Group) and item not in ancestors and len(ancestors) < _DEEPEST_GROUP:
                _scan_group(catalog, item, path, name, prefix=f"{key}/", ancestors=[*ancestors, item])


def _scan_dataset(catalog: Catalog, dataset: Any, path: str, name: str, key: str) -> None:
    """Add a dataset to the catalog: text as a note, and numbers as an array."""
    import h5py

    matlab_class = attribute(dataset, "MATLAB_class")
    if dataset.shape is None or attribute(dataset, "MATLAB_empty"):
        raise InputError("it is empty")
    if matlab_class == "char" or h5py.check_string_dtype(dataset.dtype):
        catalog.notes[key] = _read_note(dataset, key, matlab_class)
        return
    if "unit" in dataset.attrs:
        catalog.notes[f"{key}/unit"] = attribute(dataset, "unit")
    catalog.arrays[key] = _dataset_source(dataset, path, name, key, is_matlab=matlab_class is not None)


def _read_note(dataset: Any, key: str, matlab_class: str | None) -> Any:
    """The text of a dataset that is short and has the name of a note."""
    base_name = key.rpartition("/")[2]
    if base_name not in NOTES or dataset.nbytes > _LONGEST_NOTE:
        raise InputError("it holds text, not numbers")
    content = dataset[()]
    if matlab_class == "char":
        # MATLAB stores a string as an array of character codes.
        return "".join(map(chr, content.ravel()))
    return plain(content)


def _dataset_source(dataset: Any, path: str, name: str, key: str, *, is_matlab: bool) -> Source:
    """A dataset's array. It is read from the file's bytes where that is possible, and else through HDF5."""
    # MATLAB and distpolar store complex numbers as such, so their last axis never holds the parts.
    is_distpolar = _distpolar_version(dataset.file) is not None
    paired = has_axis_of_parts(dataset) and not is_matlab and not is_distpolar
    kind = MATLAB_FORMAT if is_matlab else "HDF5"
    source = sliced_source(name, kind, dataset, partial(_opened_dataset, path, key), paired=paired)
    _require_stored(dataset)

    # Only a contiguous dataset has an offset.
    offset = dataset.id.get_offset()
    stored = _complex_type_of_pair(dataset.dtype) if paired else dataset.dtype
    if offset is not None and stored is not None and _has_numpy_layout(dataset):
        require_capacity(dataset.nbytes, os.path.getsize(path) - offset, source.dimensions)
        source = replace(source, fill=partial(fill_contiguous, path, offset, stored))
    # MATLAB writes its column-major arrays with the axes reversed.
    return source.transposed() if is_matlab else source


def _complex_type_of_pair(part: np.dtype[Any]) -> np.dtype[Any] | None:
    """The complex type that has the bytes of two numbers of the type `part`, if there is one."""
    if part.kind != "f" or part.itemsize not in (4, 8):
        return None
    byte_order = part.str[0]
    return np.dtype(f"{byte_order}c{2 * part.itemsize}")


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
        _require_enough_chunks(dataset)
        _require_filters(dataset)
    else:
        needed_bytes = dataset.size * dataset.id.get_type().get_size()
        require_capacity(needed_bytes, dataset.id.get_storage_size(), dataset.shape)


def _require_enough_chunks(dataset: Any) -> None:
    """Refuse a large dataset that has fewer chunks than lie along one of its axes: its header is suspect."""
    chunks_along_axes = [
        (side + chunk - 1) // chunk for side, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    ]
    if dataset.size > LARGEST_UNCHECKED_SIZE and dataset.id.get_num_chunks() < max(chunks_along_axes):
        raise InputError(
            f"its header claims the size {format_shape(dataset.shape)}, but most was never written"
        )


def _require_filters(dataset: Any) -> None:
    """Refuse a dataset whose chunks this installation of HDF5 cannot decode."""
    import h5py

    properties = dataset.id.get_create_plist()
    for k in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(k)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"it needs the HDF5 filter {code} ({plain(label)}); repack it, or set HDF5_PLUGIN_PATH"
            )


@contextmanager
def _opened_dataset(path: str, key: str) -> Iterator[Any]:
    with open_for_entries(path) as file:
        yield file[key]
