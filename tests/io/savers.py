"""Every way in which a matrix can be saved for distpolar, written by other software where there is any.

`SAVERS[name](folder, a)` saves a matrix and returns the path to give to distpolar. Those in `REAL_ONLY`
need a real matrix, those in `SQUARE_ONLY` a square one, and those in `TRANSPOSED` the flag of that name.
"""

import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

SAVERS, REAL_ONLY, SQUARE_ONLY, TRANSPOSED, FOLDERS = {}, set(), set(), set(), set()


def saver(name, write, *marks, inside=""):
    def save(folder, a):
        path = Path(folder, name)
        write(path, a)
        return f"{path}{inside}"

    SAVERS[name] = save
    for mark in marks:
        mark.add(name)


def big_endian(a):
    return a.astype(a.dtype.newbyteorder(">"))


def npy_version(path, a, version):
    with open(path, "wb") as file:
        np.lib.format.write_array(file, a, version)


saver("c.npy", lambda path, a: np.save(path, np.ascontiguousarray(a)))
saver("fortran.npy", lambda path, a: np.save(path, np.asfortranarray(a)))
saver("big_endian.npy", lambda path, a: np.save(path, big_endian(a)))
saver("version_3.npy", lambda path, a: npy_version(path, a, (3, 0)))
saver("npy_with:colon.h5", lambda path, a: npy_version(path, a, (2, 0)))
saver("unnamed.npz", lambda path, a: np.savez(path, a))
saver("compressed.npz", lambda path, a: np.savez_compressed(path, A=np.asfortranarray(a), other=np.eye(3)))
saver("named.npz", lambda path, a: np.savez(path, first=a.T, second=a), inside=":second")


def hdf5(path, data, name="matrix", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **options)


def compound(a, real, imaginary, swapped=False):
    fields = [(real, "f8"), (imaginary, "f8")]
    data = np.empty(a.shape, fields[::-1] if swapped else fields)
    data[real], data[imaginary] = a.real, a.imag
    return data


def paired(a):
    return np.stack([a.real, a.imag], axis=-1)


def hdf5_among_others(path, a):
    hdf5(path, a.T, "run/guess")
    hdf5(path, a, "run/hamiltonian")


def matlab_73(path, variables, **options):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, a in variables.items():
            if isinstance(a, str):
                file[name], kind = np.array([[ord(letter)] for letter in a], "u2"), "char"
            else:
                data = compound(a.T, "real", "imag") if np.iscomplexobj(a) else a.T
                file.create_dataset(name, data=data, **options)
                kind = "double"
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


saver("contiguous.h5", hdf5)
saver("big_endian.h5", lambda path, a: hdf5(path, big_endian(a)))
saver("chunked.h5", lambda path, a: hdf5(path, a, chunks=(min(3, len(a)), 2)))
saver("gzip.h5", lambda path, a: hdf5(path, a, compression="gzip", shuffle=True, fletcher32=True))
saver("lzf.h5", lambda path, a: hdf5(path, a, compression="lzf", chunks=(len(a), 1)))
saver("compound.h5", lambda path, a: hdf5(path, compound(a, "Re", "Im")))
saver("imaginary_first.h5", lambda path, a: hdf5(path, compound(a, "r", "i", swapped=True)))
saver("trailing_axis.h5", lambda path, a: hdf5(path, paired(a)))
saver("trailing_axis_gzip.h5", lambda path, a: hdf5(path, paired(a), compression="gzip"))
saver("fortran.h5", lambda path, a: hdf5(path, paired(a.T)), TRANSPOSED)
saver("named.h5", hdf5_among_others, inside=":/run/hamiltonian")
saver("v73.mat", lambda path, a: matlab_73(path, {"H": a}))
saver("v73_gzip.mat", lambda path, a: matlab_73(path, {"H": a}, compression="gzip"))
saver("v6.mat", lambda path, a: scipy.io.savemat(path, {"title": "a matrix", "H": a, "steps": 3}))
saver("v7.mat", lambda path, a: scipy.io.savemat(path, {"s": {"x": 1}, "H": a}, do_compression=True))
saver("sparse.mat", lambda path, a: scipy.io.savemat(path, {"H": scipy.sparse.csc_matrix(a)}))


def matrix_market(path, a, opener=open, symmetry="general"):
    with opener(path, "wb") as file:
        scipy.io.mmwrite(file, a, comment="a matrix", precision=17, symmetry=symmetry)


saver("dense.mtx", matrix_market)
saver("coordinate.mtx", lambda path, a: matrix_market(path, scipy.sparse.coo_matrix(a)))
saver("dense.mtx.gz", lambda path, a: matrix_market(path, a, gzip.open))


def python_style(z):
    return f"{z.real:.17g}{z.imag:+.17g}j" if np.iscomplexobj(z) else f"{z:.17g}"


def table(spell=python_style, separator=" ", before="", newline="\n", encoding="utf-8"):
    def write(path, a):
        rows = "".join(separator.join(map(spell, row)) + "\n" for row in a)
        path.write_bytes((before + rows).replace("\n", newline).encode(encoding))

    return write


def fortran_style(x):
    return f"{x:24.16E}".replace("E", "D")


def spaced(z, unit):
    return f"{z.real:.17g} {'-' if z.imag < 0 else '+'} {abs(z.imag):.17g}{unit}"


def data_frame(path, a):
    rows = [",".join([str(k), *(f"({python_style(z + 0j)})" for z in row)]) for k, row in enumerate(a)]
    path.write_text("\n".join([",".join(["", *map(str, range(a.shape[1]))]), *rows]))


saver("numpy.txt", lambda path, a: np.savetxt(path, a, header="saved by NumPy"))
saver("numpy.csv.gz", lambda path, a: np.savetxt(path, a, delimiter=","))
saver("excel.csv", table(separator=",", before="x,y,z\n", newline="\r\n", encoding="utf-8-sig"))
saver(
    "utf16.txt", table(separator="\t", before="Hamiltonian of run 7\n\n", newline="\r\n", encoding="utf-16")
)
saver("german.csv", table(lambda z: python_style(z).replace(".", ","), ";", "Größe\n", encoding="cp1252"))
saver("fortran_real.txt", table(fortran_style, "", "! one row a line\n"), REAL_ONLY)
saver("fortran_complex.txt", table(lambda z: f"({fortran_style(z.real)},{fortran_style(z.imag)})"))
saver("matlab.txt", table(lambda z: spaced(z, "i"), "   ", "% displayed\n"))
saver("julia.txt", table(lambda z: spaced(z, "im"), "\t"))
saver("pandas.csv", data_frame)


def octave_variable(name, a):
    kind, spell = ("complex ", "({0.real:.17g},{0.imag:.17g})") if np.iscomplexobj(a) else ("", "{:.17g}")
    size = f"# rows: {a.shape[0]}\n# columns: {a.shape[1]}"
    if scipy.sparse.issparse(a):
        a, kind, size = a.tocoo(), f"sparse {kind}", f"# nnz: {a.nnz}\n{size}"
        lines = [f"{i + 1} {j + 1} {spell.format(z)}" for i, j, z in zip(a.row, a.col, a.data, strict=True)]
    elif a.ndim > 2:
        size, lines = f"# ndims: {a.ndim}\n {' '.join(map(str, a.shape))}", map(spell.format, a.ravel("F"))
    else:
        lines = [" ".join(map(spell.format, row)) for row in a]
    return f"# name: {name}\n# type: {kind}matrix\n{size}\n " + "\n ".join(lines) + "\n\n\n"


def octave(path, a):
    cell = "# name: c\n# type: cell\n# rows: 1\n# columns: 1\n" + octave_variable("<cell-element>", np.eye(2))
    path.write_text("# Created by Octave 8.4.0\n" + cell + octave_variable("H", a))


def netcdf(path, a, unlimited=False):
    a = paired(a) if np.iscomplexobj(a) else a
    with scipy.io.netcdf_file(path, "w", version=1 + unlimited) as file:
        for name, size in zip("ijk", (None if unlimited else len(a), *a.shape[1:]), strict=False):
            file.createDimension(name, size)
        file.createVariable("H", "d", tuple("ijk"[: a.ndim]))[:] = a
        file.createVariable("label", "i", ("i",))[:] = np.arange(len(a))


def fortran_records(path, *records, marker="<u4"):
    with scipy.io.FortranFile(path, "w", marker) as file:
        for record in records:
            file.write_record(*record) if isinstance(record, tuple) else file.write_record(record)


def zarr_group(path, a):
    import zarr

    zarr.open_group(path, mode="w").create_array("run/H", shape=a.shape, dtype=a.dtype, chunks=(3, 2))[
        ...
    ] = a


def triplets(path, a, first=1):
    parts = (np.real, np.imag) if np.iscomplexobj(a) else (np.real,)
    lines = (
        f"{i + first} {j + first}" + "".join(f" {part(z):.16e}" for part in parts)
        for (i, j), z in np.ndenumerate(a)
    )
    path.write_text("i j value\n" + "\n".join(lines))


saver("octave.mat", octave)
saver("octave_sparse.mat", lambda path, a: octave(path, scipy.sparse.csc_matrix(a)))
saver("classic.nc", netcdf)
saver("records.nc", lambda path, a: netcdf(path, a, unlimited=True))
saver("csr.npz", lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.csr_matrix(a)))
saver("unformatted.bin", lambda path, a: fortran_records(path, np.array(a.shape, "i4"), a.ravel("F")))
saver("triplets.dat", triplets)
saver("store.zarr", zarr_group, FOLDERS)


def bsepack(path, *sections, spell=lambda x: f"{x:.16E}"):
    lines = []
    for a in map(np.atleast_2d, sections):
        lines.append(f"{a.shape[0]} {a.shape[1]}")
        parts = (np.real, np.imag) if np.iscomplexobj(a) else (np.real,)
        lines += [" ".join(spell(part(z)) for part in parts) for z in a.ravel(order="F")]
    Path(path).write_text("\n".join(lines) + "\n")


def berkeleygw(path, a):
    bsepack(path, a, spell=lambda x: f"{x:16.8E}")


def elsi(path, a, integer="<i8"):
    sparse, unset = scipy.sparse.csc_matrix(a), -910910
    header = [170915, unset, int(np.iscomplexobj(a)), len(a), 2, sparse.nnz, unset, unset, *[0] * 8]
    starts = np.array([*header, *(sparse.indptr[:-1] + 1)], integer)
    Path(path).write_bytes(
        starts.tobytes() + (sparse.indices + 1).astype("<i4").tobytes() + sparse.data.tobytes()
    )


saver("bsepack.txt", bsepack, SQUARE_ONLY)
saver("elsi.csc", elsi, SQUARE_ONLY)
saver("elsi_32.csc", lambda path, a: elsi(path, a, "<i4"), SQUARE_ONLY)


def abinit(path, a, forms=(80, 1002), up=None, lattice=((2, 0, 0), (1, 3, 0), (0, 0, 4))):
    """The upper triangle of a block, after a header of the usual lengths. `up` transitions have spin up."""
    second = bytes(128) + np.array(lattice, "<f8").tobytes() + bytes(40)
    records = [b"9.6.2   " + struct.pack("<ii", *forms), second, *map(bytes, (3956, 80, 148, 200))]
    records.append(np.array([len(a), 8] if up is None else [up, len(a) - up, 8], "<i4").tobytes())
    up = len(a) if up is None else up
    columns = [a[up * (j >= up) : j + 1, j] for j in range(len(a))] + list(a[:up, up:].T)
    records += [column.astype("<c16").tobytes() for column in columns]
    markers = [struct.pack("<i", len(record)) for record in records]
    Path(path).write_bytes(b"".join(m + record + m for m, record in zip(markers, records, strict=True)))
