"""Truncated and altered files of every format give a matrix or an InputError, in little memory."""

import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import Grid
from distpolar.errors import InputError
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import split_path
from distpolar.io.results.outputs import write_results
from distpolar.io.results.store import open_results
from tests.io import savers
from tests.io.helpers import on_root
from tests.support.launcher import run_python
from tests.support.matrices import gaussian, hermitian

A = hermitian(5, "complex128") + 9 * np.eye(5)
OTHERS = {
    "abinit": lambda path: savers.abinit(path, A),
    "bsepack": lambda path: savers.bsepack(path, A, A.real, A[:, :1], 0.1),
    "berkeleygw": lambda path: savers.berkeleygw(path, A),
    "hermitian.mtx": lambda path: savers.matrix_market(path, A, symmetry="hermitian"),
    "symmetric.mtx": lambda path: savers.matrix_market(path, scipy.sparse.eye(5), symmetry="symmetric"),
    "blocks.npz": lambda path: np.savez(path, A=A, B=A, dipole=A[:3], unit="eV", signature=np.ones(10)),
    "results.h5": lambda path: write_results(
        Grid.alone().everyone, path, {"A": A, "B": A, "dipole": A[:3]}, {"unit": "ev"}, overwrite=True
    ),
}
NAMES = [name for name in (*savers.SAVERS, *OTHERS) if name not in savers.FOLDERS]

# Headers are short, so half of the changes go there.
PLACES = st.integers(0, 200) | st.integers(0, 10_000)
PATCHES = st.binary(min_size=1, max_size=4) | st.sampled_from(
    [b"\xff" * 8, b"\xff\xff\xff\x7f", bytes(8), b"99999999", b"-", b"\n", b" ", b",", b'"', b"e999", b"nan"]
)
DAMAGE = st.lists(
    st.tuples(st.sampled_from(["cut", "set", "set", "insert", "drop"]), PLACES, PATCHES),
    min_size=1,
    max_size=3,
)


def intact(folder, name):
    if name in OTHERS:
        OTHERS[name](folder / name)
        return str(folder / name)
    return savers.SAVERS[name](
        folder, gaussian((5, 5), "float64" if name in savers.REAL_ONLY else "complex128")
    )


def damaged(data, changes):
    for kind, place, patch in changes:
        at = place % max(1, len(data))
        rest = {"cut": b"", "insert": patch + data[at:], "drop": data[at + len(patch) :]}
        data = data[:at] + rest.get(kind, patch + data[at + len(patch) :])
    return data


def outcome(grid, path):
    try:
        found = inspect_input(grid.everyone, path)
        for source in found.blocks or [found.matrix]:
            assert source.read(grid, 2).shape == source.shape
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize("name", NAMES)
def test_damaged_files(tmp_path, name):
    path = intact(tmp_path, name)
    file = Path(split_path(path)[0])
    data = file.read_bytes()
    assert outcome(Grid.alone(), path) is None

    @settings(max_examples=25)
    @given(DAMAGE)
    def check(changes):
        file.write_bytes(damaged(data, changes))
        tracemalloc.start()
        try:
            message = outcome(Grid.alone(), path)
            with suppress(InputError):
                open_results(Grid.alone().everyone, file)
            assert tracemalloc.get_traced_memory()[1] < 1 << 27
        finally:
            tracemalloc.stop()
        assert message is None or (name in message and "\n" not in message)

    check()


@pytest.mark.parametrize(
    ("landmark", "offset", "patch", "message"),
    [(b"GCOL", 24, b"\0", "heap that holds its strings"), (b"unit", 9, b"\x9c", "neither a number nor")],
)
def test_damaged_strings_neither_hang_nor_crash_the_hdf5_library(tmp_path, landmark, offset, patch, message):
    file = Path(intact(tmp_path, "results.h5"))
    data = file.read_bytes()
    file.write_bytes(damaged(data, [("set", data.index(landmark) + offset, patch)]))
    # A process of its own, since nothing interrupts a loop inside the library.
    script = f"from tests.io.test_damaged import *; print(outcome(Grid.alone(), {str(file)!r}))"
    assert message in run_python(["-c", script], timeout=60).stdout


@pytest.mark.grids((3, 1))
def test_all_ranks_agree_on_damaged_files(grid, tmp_path):
    files = {name: Path(split_path(on_root(grid, intact, tmp_path, name))[0]) for name in NAMES}
    originals = on_root(grid, lambda: {name: file.read_bytes() for name, file in files.items()})

    @settings(max_examples=60)
    @given(st.sampled_from(NAMES), DAMAGE)
    def check(name, changes):
        on_root(grid, files[name].write_bytes, damaged(originals[name], changes))
        assert len(set(grid.everyone.allgather(outcome(grid, files[name])))) == 1

    check()
