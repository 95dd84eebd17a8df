"""What happens when a library fails, or its integers are too short. Stand-ins play the libraries."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pytest

from distpolar import ConvergenceError, DistMatrix, InputError
from distpolar.eigen import elpa, scalapack
from distpolar.eigen.engines import Engine
from distpolar.eigen.results import Abilities
from distpolar.monitor import Checkpoints, Monitor
from distpolar.planning import memory
from tests.bse.references import assert_lowest_pairs, energies_of, solved, strongly_coupled
from tests.cli.helpers import fail, saved, strict_json, succeed
from tests.support.matrices import eps, with_eigenvalues

one_and_three = pytest.mark.grids((1, 1), (3, 1))


def spoilt(fault, values, vectors, count):
    """The lowest `count` of all eigenpairs, as a library with this fault would return them."""
    if fault == "error code":
        raise ConvergenceError("it failed with the code 7")
    first = 1 if fault == "not the lowest" else 0
    values = values[first : first + count].copy()
    vectors = vectors[:, first : first + count].copy()
    if fault == "NaN values":
        values[:] = np.nan
    elif fault == "NaN in a vector":
        vectors[-1, -1] = np.nan
    elif fault == "negative value":
        values[0] = -abs(values[0]) - 1
    elif fault == "repeated pair":
        values[1] = values[0]
        vectors[:, 1] = vectors[:, 0]
    elif fault == "descending":
        values = values[::-1]
        vectors = vectors[:, ::-1]
    return values, vectors


@contextmanager
def libraries_with(fault, only_in_stages=None, elpa_build=elpa.FULL_BUILD):
    """Both libraries, with this fault. Yields the list of the orders that they are called for."""
    orders = []

    def solve(m, hermitian, count, stages):
        orders.append(len(hermitian))
        own_fault = fault if only_in_stages in (None, stages) else None
        values, vectors = spoilt(own_fault, *np.linalg.eigh(hermitian), count)
        m.local[...] = np.nan
        return values, DistMatrix.from_numpy(vectors, m.grid, m.block_size)

    def lowest(m, count, stages=None):
        return solve(m, m.to_numpy(), count, stages)

    def lowest_of_skew(m, count, stages=None):
        return solve(m, -1j * m.to_numpy(), count, stages)

    def require_library(name, team, **_):
        return elpa_build if name == "elpa" else Abilities()

    with ExitStack() as patches:
        patches.enter_context(
            mock.patch("distpolar.bse.policy.engine_choice.require_library", require_library)
        )
        patches.enter_context(mock.patch.object(scalapack, "lowest", lowest))
        patches.enter_context(mock.patch.multiple(elpa, lowest=lowest, lowest_of_skew=lowest_of_skew))
        yield orders


@one_and_three
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("error code", "the code 7"),
        ("NaN values", "NaN"),
        ("NaN in a vector", "NaN"),
        ("negative value", "a residual of"),
        ("repeated pair", "loss of orthogonality"),
        ("descending", "do not ascend"),
    ],
)
@pytest.mark.parametrize(
    ("name", "dtype", "solver"),
    [
        ("elpa", "float64", "cholesky"),
        ("elpa", "complex64", "cholesky"),
        ("scalapack", "complex128", "cholesky"),
        ("scalapack", "float32", "sign"),
    ],
)
@pytest.mark.slow(keep=["1x1-elpa-complex64", "float32-sign-NaN values"])
def test_the_builtin_engine_takes_over(grid, name, dtype, solver, fault, reason):
    a, b = strongly_coupled(12, dtype)
    with libraries_with(fault):
        result = solved(grid, a, b, eigensolver=name, solver=solver, tamm_dancoff=True)
    assert_lowest_pairs(result, a, b)
    assert abs(result.tamm_dancoff.energies - np.linalg.eigvalsh(a)).max() < 300 * eps(dtype)
    assert (result.report.solver, result.report.eigensolver) == (solver, "builtin")
    # A skew-symmetric matrix is given to ELPA in both numbers of stages.
    *_, of_h, of_a = result.report.abandoned
    assert len(result.report.abandoned) == (3 if dtype == "complex64" else 2)
    assert "for Tamm–Dancoff:" in of_a
    for text in (of_h, of_a):
        assert text.lower().startswith(name)
        assert reason in text
        assert text.endswith("the builtin engine did the work")


@one_and_three
def test_elpa_in_one_stage_comes_before_the_builtin_engine(grid):
    a, b = strongly_coupled(72, "float64")
    with libraries_with("NaN values", only_in_stages=2):
        result = solved(grid, a, b, 16, eigensolver="elpa", solver="cholesky", count=2, verify="none")
    assert_lowest_pairs(result, a, b, 2)
    assert (result.report.eigensolver, result.report.elpa_stages) == ("elpa", 1)
    (reason,) = result.report.abandoned
    assert reason.startswith("ELPA in two stages: ")
    assert reason.endswith("ELPA in one stage did the work")


@pytest.mark.grids((1, 1))
def test_two_stages_take_over_a_skew_symmetric_matrix_from_one(grid):
    a, b = strongly_coupled(12, "complex64")
    with libraries_with("negative value", only_in_stages=1):
        result = solved(grid, a, b, eigensolver="elpa")
    assert_lowest_pairs(result, a, b)
    assert (result.report.solver, result.report.elpa_stages) == ("cholesky", 2)
    (reason,) = result.report.abandoned
    assert reason.startswith("ELPA in one stage: ")


@one_and_three
def test_eigenpairs_that_are_not_the_lowest_lead_to_the_builtin_engine(grid, tmp_path):
    a, b = strongly_coupled(30, "float64")
    path = saved(grid, tmp_path / "h.npz", A=a, B=b)
    flags = "--eigensolver", "scalapack", "--solver", "cholesky", "--count", 2, "--checkpoint", tmp_path / "c"
    with libraries_with("not the lowest"):
        succeed(grid, "bse", path, *flags, "--out", tmp_path / "e.npy", "--report", tmp_path / "r.json")
    assert np.load(tmp_path / "e.npy") == pytest.approx(energies_of(a, b)[:2], rel=1e-12)
    report = strict_json(tmp_path / "r.json")
    assert report["eigensolver"] == "builtin"
    assert "with the eigenpairs from ScaLAPACK" in report["abandoned"][0]


@one_and_three
def test_lobpcg_gives_up_a_library_after_its_first_failure(grid):
    a, b = strongly_coupled(80, "float64")
    small_order = mock.patch("distpolar.bse.policy.engine_choice.SMALL_ORDER", 1)
    with libraries_with("NaN values") as orders, small_order:
        result = solved(grid, a, b, 16, eigensolver="scalapack", solver="lobpcg", count=2)
    assert_lowest_pairs(result, a, b, 2)
    assert len(orders) == 1
    assert result.report.abandoned == (
        "ScaLAPACK: its eigenpairs hold NaN or infinity; the builtin engine did the work",
    )


@one_and_three
def test_the_builtin_engine_takes_over_only_if_it_fits(grid, tmp_path):
    a, b = strongly_coupled(12, "complex128")
    path = saved(grid, tmp_path / "h.npz", A=a, B=b)

    def dense_copies(workload, route, engine, **_):
        return 1e12 if (route, engine.name) == ("cholesky", "builtin") else 3

    with libraries_with("NaN values"), mock.patch.object(memory, "dense_copies", dense_copies):
        command = "bse", path, "--eigensolver", "elpa"
        assert "If ELPA fails:" in succeed(grid, *command, "--dry-run")
        assert "For the builtin engine, the job needs" in fail(
            grid, *command, "--solver", "cholesky", status=3
        )
        summary = " ".join(succeed(grid, *command).split())
    assert "solver sign" in summary


class InMemory(Checkpoints):
    snapshot = None

    def load(self, stage):
        return self.snapshot if self.snapshot and self.snapshot.stage == stage else None

    def after_stage(self, snapshot, *, only_to_stop=False):
        self.snapshot = snapshot


@one_and_three
def test_a_checkpoint_keeps_what_happened_and_its_nan_is_ignored(grid):
    m = with_eigenvalues(np.arange(1.0, 10))
    monitor = Monitor(InMemory())

    def lowest():
        return Engine("scalapack", 512).lowest(DistMatrix.from_numpy(m, grid, 2), 9, monitor)

    with libraries_with("error code") as orders:
        failures = lowest().failures
        resumed = lowest()
    assert (len(orders), len(failures)) == (1, 1)
    assert (resumed.engine, resumed.failures) == ("builtin", failures)

    monitor.checkpoints.snapshot.values["values"] = [np.nan] * 9
    with libraries_with(None):
        assert lowest().values == pytest.approx(np.arange(1.0, 10))


@pytest.mark.grids((1, 1))
def test_a_dry_run_knows_the_integers_of_the_libraries(grid):
    def dry_run(order, *flags):
        return "bse", "--dry-run", "--ranks", 4, "--size", order, *flags

    def words(order, *flags):
        return " ".join(succeed(grid, *dry_run(order, *flags)).split())

    # On 2 × 2 ranks, the workspace of pdstedc is 6n + n²/2, and a local array n²/4.
    assert "32-bit" not in words(65000)
    assert "ScaLAPACK's workspace for the order 65536" in words(65536)
    assert "If ELPA can be loaded" in words(92000)
    assert "ELPA's local array for the order 93000" in words(93000)
    assert "If ELPA can be loaded" not in words(93000)
    assert "ELPA's local array for the order 93000" in words(46500, "--dtype", "complex128")

    assert "32-bit integers" in fail(grid, *dry_run(65536, "--eigensolver", "scalapack"))
    assert "engine builtin" in words(65536, "--eigensolver", "scalapack", "--count", 10)


@one_and_three
def test_a_library_with_too_short_integers_is_never_called(grid):
    a, b = strongly_coupled(12, "float64")
    small_order = mock.patch("distpolar.bse.policy.engine_choice.SMALL_ORDER", 1)
    short_integers = mock.patch("distpolar.eigen.checked._LARGEST_INTEGER", 100)
    with libraries_with(None) as orders, small_order, short_integers:
        with pytest.raises(InputError, match="32-bit integers"):
            solved(grid, a, b, eigensolver="scalapack")
        result = solved(grid, a, b)
    assert_lowest_pairs(result, a, b)
    assert not orders
    assert ["32-bit" in reason for reason in result.report.passed_over] == (
        [True] * 2 if grid.size > 1 else []
    )
