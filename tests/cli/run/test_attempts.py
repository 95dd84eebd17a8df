"""Stopping every kind of attempt of `bse` and `spectrum` in each stage that it saves, and resuming it."""

import json
from contextlib import contextmanager, nullcontext
from unittest import mock

import h5py
import pytest
import scipy.linalg

from distpolar import VerificationError, gallery
from distpolar.bse.policy import route_choice
from distpolar.bse.solvers.eigenpairs import ROUTES
from distpolar.planning.plan import Plan
from tests.cli.helpers import call, datasets, listing, saved, strict_json
from tests.cli.run.stopping import (
    assert_none_repeated,
    assert_right_energies,
    assert_right_spectrum,
    attempt_named_by,
    watched_saves,
)
from tests.support.matrices import eps, gaussian

pytestmark = pytest.mark.grids((1, 2))

ORDER = 64
COUNT = 3
# With this cutoff, the dense routes compute a tridiagonal form and save it on the way.
FLAGS = "--count", COUNT, "--eigensolver", "builtin", "--lapack-cutoff", 20

STAGES = {
    "sign": ["iteration", "sign reduction", "tridiagonal form", "eigenpairs", "excitations"],
    "cholesky": ["cholesky reduction", "tridiagonal form", "eigenpairs", "excitations"],
    "hermitian": ["tridiagonal form", "eigenpairs", "excitations"],
    "lobpcg": ["lobpcg", "excitations"],
}

# The entries of A and B for one more state, which is coupled to no other.
ZERO_MODE = (1, 1)
ZERO_MODE_OF_A = (0, 0)
CORE_LEVEL = (500, 0)


def blocks_with(state, dtype):
    a, b, _ = gallery.excitonic(ORDER, dtype=dtype)
    if state is None:
        return a, b
    a = scipy.linalg.block_diag(a, state[0])
    b = scipy.linalg.block_diag(b, state[1])
    return a.astype(dtype), b.astype(dtype)


@contextmanager
def failing(is_doomed):
    """Let the attempts that `is_doomed` picks fail, as if their result had not passed its checks."""

    def guarded(route):
        def by_route(eigenproblem, attempt, watch):
            if is_doomed(eigenproblem, attempt):
                raise VerificationError("it was made to fail")
            return route(eigenproblem, attempt, watch)

        return by_route

    with mock.patch.dict(ROUTES, {name: guarded(route) for name, route in ROUTES.items()}):
        yield


def without_room_for_double():
    return mock.patch.object(Plan, "has_room_for_double", return_value=False)


def with_lobpcg_first():
    return mock.patch.object(route_choice, "favours_lobpcg", return_value=True)


def stored_description(grid, folder, part):
    name = "checkpoint.h5" if part == "main" else f"checkpoint.{part}.h5"
    grid.everyone.barrier()
    with h5py.File(folder / name, locking=False) as file:
        return json.loads(file.attrs["checkpoint"])


def assert_stored(grid, folder, save):
    description = stored_description(grid, folder, save.part)
    assert description["progress"] == save.progress
    assert ": " not in description["stage"]
    if save.part != "eigenpairs":
        assert attempt_named_by(description["attempt"]) == save.attempt


def stop_in_each_stage(grid, folder, *command):
    """Run a job to its end, stopping it at the first save of each stage of each attempt. Return those saves.

    Each run has another grid and block size than the one before. It must resume where that one stopped, and
    never come to a save that an earlier run has made.
    """
    layouts = [
        ("--block-size", 8, "--grid", f"1x{grid.size}"),
        ("--block-size", 7, "--grid", f"{grid.size}x1"),
    ]
    stops = []
    earlier_saves = []

    def is_new_stage(save):
        # The engine's file names no attempt. Its stages begin anew after each save in another file.
        comparable = stops[-1:] if save.part == "eigenpairs" else stops
        return all(save[:3] != stop[:3] for stop in comparable)

    while True:
        with watched_saves(grid, is_new_stage) as saves:
            status, out, err = call(grid, *command, "--checkpoint", folder, *layouts[len(stops) % 2])
        if stops:
            assert f"resuming after {stops[-1].progress} from" in out, (stops, out)
        assert_none_repeated(saves, earlier_saves)
        earlier_saves += saves
        if status == 0:
            assert listing(folder) == ["receipt.json"]
            return stops
        assert status == 4, err
        assert f"after {saves[-1].progress}, which is saved" in err
        assert_stored(grid, folder, saves[-1])
        stops.append(saves[-1])
        if saves[-1].part != "eigenpairs":
            earlier_saves = [save for save in earlier_saves if save.part != "eigenpairs"]
        assert len(stops) < 40, stops


def assert_ends_with(stops, attempt, stages, part="main"):
    """The last stops were in these stages of this attempt."""
    last = stops[-len(stages) :]
    assert [stop.stage for stop in last] == stages, stops
    assert {(stop.part, stop.attempt) for stop in last} <= {(part, attempt), ("eigenpairs", None)}, stops


def solved_in_stages(grid, folder, a, b, *flags):
    """Return the stops and the report of a `bse` job, whose result must be right."""
    blocks = {"A": a, "B": b}
    if b is None:
        blocks = {"A": a}
        flags += ("--tamm-dancoff",)
    source = saved(grid, folder / "in.npz", **blocks)
    files = "--out", folder / "o.h5", "--report", folder / "r.json"
    stops = stop_in_each_stage(grid, folder / "c", "bse", source, *FLAGS, *flags, *files)

    assert_right_energies(grid, folder / "o.h5", a, b, COUNT)
    return stops, strict_json(folder / "r.json")


def abandoned(report):
    return [reason.partition(":")[0] for reason in report["abandoned"]]


# For each round: whether its input is in single precision, whether its work is, and its rule for zero modes.
ROUNDS = {
    "given": (False, False, "untested"),
    "moved": (False, False, "moved"),
    "moved_to_double": (True, False, "moved"),
    "moved_in_single": (True, True, "moved"),
    "double": (True, False, "absent"),
}


class InRound:
    """The types and the circumstances that lead a solve of real or complex blocks to a round."""

    def __init__(self, name, kind="real"):
        input_is_single, work_is_single, self.rule = ROUNDS[name]
        single, double = ("float32", "float64") if kind == "real" else ("complex64", "complex128")
        self.input_dtype = single if input_is_single else double
        self.dtype = single if work_is_single else double
        self.zero_modes = int(self.rule == "moved")
        self.abandoned = ["single precision"] if self.rule == "absent" else []
        self.memory = without_room_for_double() if work_is_single else nullcontext()

    def attempt(self, route):
        return (route, self.dtype, self.rule)

    def comes_after(self, attempt):
        """Tell whether this attempt must fail for the round to be reached. Zero modes need no such help."""
        return self.rule == "absent" and attempt.dtype != self.dtype

    def stages(self, route):
        return STAGES[route] if self.rule == "untested" else ["start", *STAGES[route]]


@pytest.mark.parametrize("round_name", ROUNDS)
@pytest.mark.parametrize(
    ("route", "kind"),
    [("sign", "complex"), ("cholesky", "real"), ("cholesky", "complex"), ("lobpcg", "real")],
)
@pytest.mark.slow(keep=["sign-complex-moved_to_double"])
def test_each_route_in_each_round(grid, tmp_path, route, kind, round_name):
    current = InRound(round_name, kind)
    a, b = blocks_with(ZERO_MODE if current.zero_modes else None, current.input_dtype)
    with current.memory, failing(lambda _, attempt: current.comes_after(attempt)):
        stops, report = solved_in_stages(grid, tmp_path, a, b, "--solver", route)
    assert_ends_with(stops, current.attempt(route), current.stages(route))
    assert (report["solver"], report["zero_modes"]) == (route, current.zero_modes)
    assert abandoned(report) == current.abandoned
    assert report["resumed_iterations"] == report["iterations"]


@pytest.mark.parametrize("round_name", ROUNDS)
@pytest.mark.parametrize("route", ["hermitian", "lobpcg"])
@pytest.mark.slow
def test_block_a_alone_in_each_round(grid, tmp_path, route, round_name):
    current = InRound(round_name)
    a, _ = blocks_with(ZERO_MODE_OF_A if current.zero_modes else None, current.input_dtype)
    solver = "lobpcg" if route == "lobpcg" else "auto"
    with current.memory, failing(lambda _, attempt: current.comes_after(attempt)):
        stops, report = solved_in_stages(grid, tmp_path, a, None, "--solver", solver)
    assert_ends_with(stops, current.attempt(route), current.stages(route))
    assert (report["solver"], report["zero_modes"]) == (route, current.zero_modes)
    assert abandoned(report) == current.abandoned


@pytest.mark.parametrize("round_name", ["given", "double"])
@pytest.mark.parametrize("route", ["hermitian", "lobpcg"])
@pytest.mark.slow(keep=["lobpcg-double"])
def test_negative_energies(grid, tmp_path, route, round_name):
    current = InRound(round_name, "complex")
    a, _ = blocks_with((-2, 0), current.input_dtype)
    solver = "lobpcg" if route == "lobpcg" else "auto"
    with failing(lambda _, attempt: current.comes_after(attempt)):
        stops, report = solved_in_stages(grid, tmp_path, a, None, "--solver", solver, "--allow-negative")
    assert_ends_with(stops, current.attempt(route), current.stages(route))
    assert (report["solver"], abandoned(report)) == (route, current.abandoned)


@pytest.mark.parametrize("round_name", ROUNDS)
@pytest.mark.parametrize(
    ("kind", "given_up", "route"),
    [
        ("complex", ["lobpcg"], "sign"),
        ("complex", ["lobpcg", "sign"], "last resort"),
        ("real", ["lobpcg", "cholesky", "sign"], "last resort"),
    ],
    ids=["second", "last_resort_complex", "last_resort_real"],
)
@pytest.mark.slow(keep=["last_resort_real-given"])
def test_a_route_after_abandoned_ones(grid, tmp_path, kind, given_up, route, round_name):
    current = InRound(round_name, kind)
    a, b = blocks_with(ZERO_MODE if current.zero_modes else None, current.input_dtype)

    def is_doomed(_, attempt):
        return current.comes_after(attempt) or (attempt.route in given_up and not attempt.is_last_resort)

    with current.memory, with_lobpcg_first(), failing(is_doomed):
        stops, report = solved_in_stages(grid, tmp_path, a, b)
    solver = "cholesky" if route == "last resort" else route
    assert_ends_with(stops, current.attempt(route), ["start", *STAGES[solver]])
    assert (report["solver"], abandoned(report)) == (solver, current.abandoned + given_up)


@pytest.mark.slow
def test_the_sign_route_after_a_spectrum_too_wide_to_square(grid, tmp_path):
    stops, report = solved_in_stages(grid, tmp_path, *blocks_with(CORE_LEVEL, "float64"))
    assert_ends_with(stops, ("sign", "float64", "untested"), ["start", *STAGES["sign"]])
    (reason,) = report["abandoned"]
    assert reason.startswith("cholesky: ")
    assert "squaring" in reason


@pytest.mark.parametrize(
    ("state", "round_name", "rule"),
    [
        (None, "given", "absent"),
        (ZERO_MODE, "given", "untested"),
        (ZERO_MODE_OF_A, "moved", "moved"),
        (ZERO_MODE_OF_A, "moved_to_double", "moved"),
        (ZERO_MODE_OF_A, "moved_in_single", "moved"),
        (None, "double", "absent"),
    ],
    ids=["definite", "untested", "moved", "moved_to_double", "moved_in_single", "double"],
)
@pytest.mark.parametrize("route", ["hermitian", "lobpcg"])
@pytest.mark.slow(keep=["lobpcg-double"])
def test_tamm_dancoff_in_each_round(grid, tmp_path, route, state, round_name, rule):
    current = InRound(round_name)
    a, b = blocks_with(state, current.input_dtype)
    solver = "lobpcg" if route == "lobpcg" else "cholesky"

    def is_doomed(eigenproblem, attempt):
        return eigenproblem.request.uncoupled and current.comes_after(attempt)

    with current.memory, failing(is_doomed):
        stops, report = solved_in_stages(grid, tmp_path, a, b, "--solver", solver, "--tamm-dancoff")
    assert_ends_with(stops, (route, current.dtype, rule), current.stages(route), "tamm-dancoff")
    assert "tamm_dancoff_energies" in datasets(tmp_path / "o.h5")
    assert abandoned(report) == [f"{name} for Tamm–Dancoff" for name in current.abandoned]


@pytest.mark.slow
def test_tamm_dancoff_after_an_abandoned_search(grid, tmp_path):
    a, b = blocks_with(None, "complex128")
    with failing(lambda eigenproblem, attempt: eigenproblem.request.uncoupled and attempt.route == "lobpcg"):
        stops, report = solved_in_stages(grid, tmp_path, a, b, "--solver", "lobpcg", "--tamm-dancoff")
    stages = ["start", *STAGES["hermitian"]]
    assert_ends_with(stops, ("hermitian", "complex128", "absent"), stages, "tamm-dancoff")
    assert abandoned(report) == ["lobpcg for Tamm–Dancoff"]


SINGLE = ("lanczos", "float32", "absent")
DOUBLE = ("lanczos", "float64", "absent")
MOVED = ("lanczos", "float64", "moved")


@pytest.mark.parametrize(
    ("state", "dtype", "tolerance", "of_h", "of_a"),
    [
        (None, "float32", 1e-3, [SINGLE], [SINGLE]),
        (None, "float64", 1e-3, [SINGLE], [SINGLE]),
        (None, "float64", 1e-8, [DOUBLE], [DOUBLE]),
        (None, "float32", 2e-6, [SINGLE, DOUBLE], [SINGLE, DOUBLE]),
        (ZERO_MODE, "float64", 1e-8, [MOVED], [DOUBLE]),
        (ZERO_MODE_OF_A, "float32", 1e-3, [MOVED], [MOVED]),
    ],
    ids=["single", "narrowed", "double", "widened", "zero_mode", "zero_mode_of_a"],
)
@pytest.mark.slow(keep=["widened"])
def test_each_attempt_at_a_spectrum(grid, tmp_path, state, dtype, tolerance, of_h, of_a):
    a, b = blocks_with(state, dtype)
    source = saved(grid, tmp_path / "in.npz", A=a, B=b, dipole=gaussian((3, len(a))))
    curve = source, "--broadening", 0.05, "--window", "0.1,2", "--tamm-dancoff"
    out = tmp_path / "s.csv"
    stops = stop_in_each_stage(
        grid, tmp_path / "c", "spectrum", *curve, "--tolerance", tolerance, "--out", out
    )
    expected = [("main", attempt) for attempt in of_h] + [("tamm-dancoff", attempt) for attempt in of_a]
    assert [(stop.part, stop.attempt) for stop in stops] == expected, stops
    assert_right_spectrum(grid, out, curve, tolerance + 200 * eps(dtype))


@pytest.mark.parametrize(
    ("state", "first_flags", "second_flags"),
    [
        (None, "--allow-negative", ""),
        (None, "", "--allow-negative"),
        (ZERO_MODE_OF_A, "", "--allow-negative"),
        (ZERO_MODE_OF_A, "", "--zero-tolerance 1e-4"),
        (ZERO_MODE_OF_A, "--zero-tolerance 1e-4", "--zero-tolerance 1e-5"),
    ],
    ids=["shift_dropped", "shift_added", "shift_for_modes", "tolerance_added", "tolerance_changed"],
)
@pytest.mark.parametrize("stage", ["lobpcg", "eigenpairs", "excitations"])
@pytest.mark.slow(keep=["eigenpairs-shift_dropped", "lobpcg-tolerance_changed"])
def test_the_checkpoint_of_another_problem_is_not_used(
    grid, tmp_path, stage, state, first_flags, second_flags
):
    a, _ = blocks_with(state, "float64")
    solver = "lobpcg" if stage == "lobpcg" else "auto"
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    source = saved(grid, tmp_path / "in.npz", A=a)
    command = "bse", source, "--tamm-dancoff", *FLAGS, "--solver", solver, *files

    def is_in_the_round(save):
        modes_are_moved = any(earlier.stage == "start" for earlier in saves)
        return save.stage == stage and (state is None or modes_are_moved)

    with watched_saves(grid, is_in_the_round) as saves:
        assert call(grid, *command, *first_flags.split()).status == 4
    status, out, err = call(grid, *command, *second_flags.split())
    assert status == 0, err
    assert "resuming" not in out, out
    assert_right_energies(grid, tmp_path / "o.h5", a, None, COUNT)
