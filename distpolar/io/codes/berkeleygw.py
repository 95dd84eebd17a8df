"""BerkeleyGW's hbse.h5: in Fortran order and in Rydberg. Its text files are read by `bsepack`."""

from dataclasses import replace

from distpolar.io.source import Catalog


def is_hbse(catalog: Catalog) -> bool:
    return "hbse_a" in catalog.arrays


def as_hbse(catalog: Catalog) -> Catalog:
    """The HDF5 file's catalog, with its blocks also under the names A and B."""
    for key, block in (("hbse_a", "A"), ("hbse_b", "B")):
        if source := catalog.arrays.get(key):
            # A real build would have one part on the last axis.
            sides = source.dimensions[:2] if source.dimensions[2:] == (1,) else source.dimensions
            catalog.arrays[key] = catalog.arrays[block] = replace(
                source, format="BerkeleyGW", dimensions=sides
            ).transposed()
    catalog.notes |= {"unit": "rydberg", "conventions": "uncoupled"}
    catalog.remarks.append("read as BerkeleyGW's Hamiltonian, in Fortran order and in Rydberg")
    catalog.in_order = True
    return catalog
