"""BerkeleyGW's hbse.h5: in Fortran order and in Rydberg. Its text files are read by `bsepack`."""

from dataclasses import replace

from distpolar.io.source import Catalog

_DATASETS = {"A": "hbse_a", "B": "hbse_b"}


def is_hbse(catalog: Catalog) -> bool:
    return _DATASETS["A"] in catalog.arrays


def as_hbse(catalog: Catalog) -> Catalog:
    """The HDF5 file's catalog, with its blocks also under the names A and B."""
    for block, key in _DATASETS.items():
        stored = catalog.arrays.get(key)
        if stored is None:
            continue
        dimensions = stored.dimensions
        # A build for real numbers would have one part on the last axis.
        if dimensions[2:] == (1,):
            dimensions = dimensions[:2]
        source = replace(stored, format="BerkeleyGW", dimensions=dimensions).transposed()
        catalog.arrays[key] = source
        catalog.arrays[block] = source
    catalog.notes |= {"unit": "rydberg", "conventions": "uncoupled"}
    catalog.remarks.append("read as BerkeleyGW's Hamiltonian, in Fortran order and in Rydberg")
    catalog.in_order = True
    return catalog
