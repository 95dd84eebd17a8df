"""Stopping a command where it saves a checkpoint, and checking the run that resumes."""

import signal
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

from distpolar.io.results.checkpoints import CheckpointFolder
from tests.bse.references import energies_of
from tests.cli.helpers import call, datasets
from tests.support.matrices import eps


class Save(NamedTuple):
    """A snapshot that was offered to a file. `part` is "main", "eigenpairs" or "tamm-dancoff".

    `attempt` is the route, the precision and the rule for zero modes, if the snapshot names them.
    """

    part: str
    attempt: tuple | None
    stage: str
    progress: str


def attempt_named_by(fields):
    route = "last resort" if fields["last_resort"] else fields["route"]
    return (route, fields["precision"], fields["zero_modes"])


def _save_of(folder, snapshot):
    part = folder.path.stem.partition(".")[2] or "main"
    attempt = attempt_named_by(snapshot.attempt) if snapshot.attempt else None
    # The rest of a stage's name lists the options that it depends on.
    stage = snapshot.stage.partition(" (")[0].partition(" in ")[0]
    return Save(part, attempt, stage, snapshot.progress)


@contextmanager
def watched_saves(grid, stops_at=lambda save: False):
    """Yield a list of the saves. Only the last rank gets a signal, just before one that `stops_at` picks."""
    saves = []
    after_step = CheckpointFolder.after_step
    after_stage = CheckpointFolder.after_stage

    def note(folder, snapshot):
        save = _save_of(folder, snapshot)
        saves.append(save)
        if stops_at(save) and grid.rank == grid.size - 1:
            signal.raise_signal(signal.SIGUSR1)

    def watched_step(folder, snapshot, **options):
        note(folder, snapshot())
        after_step(folder, snapshot, **options)

    def watched_stage(folder, snapshot, **options):
        note(folder, snapshot)
        after_stage(folder, snapshot, **options)

    with mock.patch.multiple(CheckpointFolder, after_step=watched_step, after_stage=watched_stage):
        yield saves


def assert_none_repeated(saves, earlier_saves):
    """No save was made before. Only a finished Lanczos run offers its last step again, when it is loaded."""
    repeated = [save for save in saves if save in earlier_saves]
    if any(save.part == "tamm-dancoff" and save.stage == "lanczos" for save in earlier_saves):
        last_of_h = [save for save in earlier_saves if save.part == "main"][-1]
        repeated = [save for save in repeated if save != last_of_h]
    assert not repeated, repeated


def assert_right_energies(grid, path, a, b, count):
    """The result has LAPACK's lowest energies, also any of A alone, and passes `verify`."""
    result = datasets(path)
    of_a = np.linalg.eigvalsh(a.astype(complex))
    of_h = of_a if b is None else energies_of(a, b)
    # LAPACK splits the Jordan block of a zero mode by √ε.
    of_h = np.where(abs(of_h) < 1e-7, 0, of_h)
    expected = {"energies": of_h, "tamm_dancoff_energies": of_a}
    for name in expected.keys() & result.keys():
        limit = 100 * eps(a.dtype) * abs(expected[name]).max()
        np.testing.assert_allclose(result[name], expected[name][:count], rtol=0, atol=limit)
    assert "energies" in result
    verified = call(grid, "verify", path)
    assert verified.status == 0, verified.err


def assert_right_spectrum(grid, path, arguments, tolerance):
    """Each curve in the file is that of all excitations, which `bse` computes from the same `arguments`."""
    exact_path = path.with_name("exact.csv")
    solved = call(grid, "bse", *arguments, "--spectrum", exact_path)
    assert solved.status == 0, solved.err
    curves = np.genfromtxt(path, delimiter=",", names=True)
    exact = np.genfromtxt(exact_path, delimiter=",", names=True)
    assert curves.dtype.names == exact.dtype.names
    for name in exact.dtype.names:
        np.testing.assert_allclose(curves[name], exact[name], rtol=0, atol=tolerance * exact[name].max())


def stopped_at_every_save(grid, *command):
    """Run a command until it ends, stopping it at each new checkpoint. Returns their stages."""
    earlier = []

    def is_new(save):
        return save not in earlier

    while True:
        with watched_saves(grid, is_new) as saves:
            outcome = call(grid, *command, "--checkpoint-interval", 0)
        assert_none_repeated(saves, earlier)
        earlier.extend(saves)
        if outcome.status == 0:
            return {save.stage for save in earlier}
        assert "to resume" in outcome.err, outcome.err
