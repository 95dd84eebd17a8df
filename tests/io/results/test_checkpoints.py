"""Checksums, and intact and damaged checkpoints."""

from unittest import mock

import h5py
import numpy as np
import pytest

from distpolar import DistMatrix, Grid
from distpolar.errors import InputError
from distpolar.io.results import checkpoints
from distpolar.io.results.checkpoints import CheckpointFolder
from distpolar.io.results.checksums import matrix_checksum
from distpolar.iteration.report import Step
from distpolar.iteration.state import State
from distpolar.monitor import ITERATION, Snapshot
from tests.support.matrices import gaussian

ARRAYS = gaussian((9, 5)), gaussian((6, 6), "complex64")


def checksum(a, grid=None, block_size=None):
    return matrix_checksum(DistMatrix.from_numpy(a, grid or Grid.alone(), block_size))


def state_on(grid):
    steps = [Step(1, "ldl", 0.1, None, 0.5), Step(2, "graph", np.float64(1 / 3), np.float32(0.25), 0.5)]
    matrices = [DistMatrix.from_numpy(a, grid, 2) for a in ARRAYS]
    return State("general", matrices, 1 / 3, (1e-300, 7.0), np.True_, 1, False, steps, ["definite: ΣA"])


def folder_on(grid, path, **options):
    return CheckpointFolder(path, {"input": (1, 2)}, grid, 4, **options)


def assert_intact(snapshot):
    state = State.restored(snapshot)
    assert state.snapshot().values == state_on(Grid.alone()).snapshot().values
    for matrix, array in zip(state.matrices, ARRAYS, strict=True):
        np.testing.assert_array_equal(matrix.to_numpy(), array, strict=True)


def test_a_checksum_does_not_depend_on_the_layout(grid):
    for dtype in ("float32", "float64", "complex64", "complex128"):
        a = gaussian((11, 7), dtype)
        assert checksum(a) == checksum(a, grid, 2) == checksum(a, grid, 16)


def test_a_checksum_depends_on_every_bit_and_every_position():
    a = gaussian((3, 3), "complex128")
    others = [a, a.T, a[::-1], a[:, ::-1], a.conj(), -a, a.imag + 1j * a.real, a.reshape(9, 1), 0 * a]
    for bit in range(8 * a.nbytes):
        others.append(a.copy())
        others[-1].view(np.uint8).reshape(-1)[bit // 8] ^= 1 << bit % 8
    assert len(set(map(checksum, others))) == len(others)


def test_a_state_comes_back_on_any_grid(grid, tmp_path):
    assert folder_on(grid, tmp_path).load(ITERATION) is None
    grid.everyone.barrier()
    folder_on(grid, tmp_path).after_step(state_on(grid).snapshot)
    assert_intact(folder_on(grid, tmp_path).load(ITERATION))
    assert_intact(folder_on(Grid.alone(), tmp_path).load(ITERATION))


def test_a_damaged_checkpoint_is_refused_or_still_right(tmp_path):
    folder, rng, refused = folder_on(Grid.alone(), tmp_path), np.random.default_rng(0), 0
    folder.save(state_on(Grid.alone()).snapshot())
    intact = folder.path.read_bytes()
    entries, text = intact.index(ARRAYS[0].tobytes()), intact.index(b"lower_bound") + 17
    flipped = [entries + 8, text, *rng.choice(np.flatnonzero(np.frombuffer(intact, np.uint8)), 60)]
    variants = [intact[:at] + bytes([intact[at] ^ 1]) + intact[at + 1 :] for at in flipped]
    for k, variant in enumerate([b"", intact[:-1], intact[:1000], *variants]):
        folder.path.write_bytes(variant)
        try:
            state = folder.load(ITERATION)
        except InputError as error:
            refused += "cannot be used" in str(error)
        else:
            assert k > 4
            assert_intact(state)
    assert refused > 20


def test_a_newer_format_is_refused_by_name(tmp_path):
    folder = folder_on(Grid.alone(), tmp_path)
    folder.save(state_on(Grid.alone()).snapshot())
    with h5py.File(folder.path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="format version 2"):
        folder.load(ITERATION)


@pytest.mark.parametrize(
    ("options", "save_seconds", "saved"),
    [
        ({"interval": 25}, 0, [3, 6]),
        ({"interval": 25, "keep_converged": True}, 0, [3, 6, 7]),
        ({}, 0.5, [1, 2, 3, 4, 5, 6, 7]),
        ({}, 3, [1, 4, 7]),
    ],
)
def test_when_states_are_saved(tmp_path, options, save_seconds, saved):
    clock, numbers, state = mock.Mock(), [], state_on(Grid.alone())
    clock.monotonic.return_value = 0.0

    def write(*_, **__):
        clock.monotonic.return_value += save_seconds
        numbers.append(number)

    with mock.patch.multiple(checkpoints, time=clock, write_results=write):
        folder = folder_on(Grid.alone(), tmp_path, **options)
        for number in range(1, 8):
            clock.monotonic.return_value += 10
            folder.after_step(state.snapshot, last=number == 7)
    assert numbers == saved


def test_a_part_is_kept_beside_the_whole_and_ignored_under_another_key(tmp_path):
    folder = folder_on(Grid.alone(), tmp_path)
    folder.after_stage(Snapshot("first", "the first stage", {}, {}))
    folder.part("eigenpairs", "20").after_stage(Snapshot("second", "more", {}, {"values": np.array([0.1])}))
    assert (folder.stored_stage(), folder.load("second")) == ("first", None)
    assert folder.part("eigenpairs", "20").load("second").values == {"values": [0.1]}
    assert folder.part("eigenpairs", "30").load("second") is None
    folder.discard()
    assert not list(tmp_path.iterdir())
