"""Finding a file and telling its format from its content. All of this runs on one rank."""

import os
import stat

from distpolar.errors import InputError
from distpolar.io import hdf5, npy
from distpolar.io.source import Catalog, decoding, naming

PathLike = str | os.PathLike[str]

_HEAD_BYTES = 4096


def split_path(path: PathLike) -> tuple[str, str | None]:
    """`FILE:/name` as the file and the name. A colon may also belong to the file's own name."""
    text = os.fspath(path)
    cut = len(text)
    while cut > 0 and not os.path.exists(text):
        cut = text.rfind(":", 0, cut)
        if cut > 0 and os.path.isfile(text[:cut]):
            return text[:cut], text[cut + 1 :].strip("/") or None
    return text, None


def scan(name: str) -> Catalog:
    """What the file holds, from its headers."""
    with naming(name), decoding():
        path = os.path.realpath(name)
        if not os.path.exists(name):
            raise InputError("there is no such file")
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            raise InputError("it is a directory" if stat.S_ISDIR(mode) else "it is not a regular file")
        with open(path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if not head:
            raise InputError("it is empty")
        if npy.is_npy(head):
            return npy.scan_npy(path, name)
        if npy.is_npz(head):
            return npy.scan_npz(path, name)
        if hdf5.is_hdf5(path):
            return hdf5.scan_hdf5(path, name)
        raise InputError("its format is not recognized")
