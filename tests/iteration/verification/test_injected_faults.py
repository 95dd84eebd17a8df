"""The default verification, against faults that are injected into whole solves."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

import distpolar
from distpolar import DistMatrix, VerificationError, gallery
from distpolar.iteration import solve
from tests.support.matrices import hermitian, with_eigenvalues


def flipped(a, w, which):
    """W on another branch: as accurate, but with one eigenvalue of S, or a pair, negated."""
    values, vectors = np.linalg.eig(np.linalg.solve(w, a))
    chosen = values[{"smallest": np.argmin, "largest": np.argmax}[which](abs(values))]
    signs = np.where(
        np.minimum(abs(values - chosen), abs(values - chosen.conj())) < 1e-6 * abs(chosen), -1, 1
    )
    return w @ ((vectors * signs) @ np.linalg.inv(vectors)).real


def with_one_entry_changed(a, w):
    w = w.copy()
    w[-1, 0] += 1e-6
    return w


FAULTS = {
    "negated": lambda a, w: -w,
    "the identity": lambda a, w: np.eye(len(w)),
    "smallest flipped": lambda a, w: flipped(a, w, "smallest"),
    "largest flipped": lambda a, w: flipped(a, w, "largest"),
    "one entry": with_one_entry_changed,
    "scaled": lambda a, w: (1 + 1e-7) * w,
    "not a number": lambda a, w: np.nan * w,
}
PROBLEMS = {
    "definite": lambda: gallery.example3(30, 1e3),
    "indefinite": lambda: gallery.example1(30, 1e3),
    "general": lambda: gallery.example2(30, 1e3)[:2],
    "standard": lambda: gallery.general(30, 1e3),
    "hermitian": lambda: (hermitian(30), None),
    "negative definite": lambda: (-with_eigenvalues(np.geomspace(1, 1e3, 30)), None),
}


@contextmanager
def returning(grid, wrong):
    with mock.patch.object(solve, "iterate", side_effect=lambda *_: DistMatrix.from_numpy(wrong, grid, 16)):
        yield


@pytest.mark.grids((1, 1), (1, 2))
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.slow(keep=["1x1", "1x2-standard"])
def test_no_fault_passes(grid, problem):
    a, sigma = PROBLEMS[problem]()
    given = DistMatrix.from_numpy(a, grid, 16)
    right = distpolar.polar(a, sigma).w
    calls = [distpolar.polar] + [distpolar.sign] * (problem not in ("general", "standard"))
    for name, fault in FAULTS.items():
        wrong = grid.everyone.on_root(lambda fault=fault: fault(a, right))
        for call in calls:
            print(name, call.__name__)
            with returning(grid, wrong), pytest.raises(VerificationError):
                call(given, sigma)


@pytest.mark.grids((1, 1))
def test_small_eigenvalues_that_no_krylov_space_finds(grid):
    """A real one changes the inertia. A complex pair does not, so only the full check sees it."""
    for (a, sigma, *_), verify in (
        (gallery.example3(150, 1e6, spacing="geometric"), "probe"),
        (gallery.example2(150, 1e3), "full"),
    ):
        wrong = flipped(a, distpolar.polar(a, sigma).w, "smallest")
        with returning(grid, wrong), pytest.raises(VerificationError, match="left half-plane"):
            distpolar.polar(DistMatrix.from_numpy(a, grid, 16), sigma, "graph", verify=verify)
