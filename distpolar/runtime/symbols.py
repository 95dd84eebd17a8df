"""What the symbols of a loaded library tell of it. This module loads neither NumPy nor MPI."""

import ctypes
import os


def file_of(library: ctypes.CDLL, symbol: str) -> str | None:
    """The file that defines a symbol, among the library and those that it depends on."""
    if not hasattr(library, symbol):
        return None
    # dladdr fills a structure of four pointers, of which the first is the file's name.
    symbol_info = (ctypes.c_char_p * 4)()
    address = ctypes.cast(getattr(library, symbol), ctypes.c_void_p)
    ctypes.CDLL(None).dladdr(address, symbol_info)
    file_name = symbol_info[0] or b""
    return os.path.realpath(os.fsdecode(file_name))


def is_open_mpi(library: ctypes.CDLL) -> bool:
    """Whether the library has the ABI of Open MPI. The others in common use share that of MPICH."""
    return hasattr(library, "ompi_mpi_comm_world")
