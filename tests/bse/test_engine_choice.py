"""Which engine, route and stages a plan takes, for each build of the libraries. Stand-ins play those."""

from unittest import mock

import numpy as np
import pytest

from distpolar import DistMatrix, InputError, bse
from distpolar.bse.policy.engine_choice import choose_projection_engines
from distpolar.bse.policy.plans import plan_excitations
from distpolar.bse.policy.request import Request
from distpolar.eigen.elpa import FULL_BUILD
from distpolar.eigen.engines import Engine
from distpolar.eigen.libraries import LibraryMissingError
from distpolar.eigen.results import Abilities
from distpolar.monitor import Monitor
from distpolar.planning.plan import Resources
from distpolar.planning.workload import Workload
from distpolar.runtime.memory import MemoryBudget
from distpolar.runtime.team import Team
from tests.bse.references import strongly_coupled
from tests.cli.helpers import saved, strict_json, succeed
from tests.eigen.test_failures import InMemory, libraries_with
from tests.support.matrices import with_eigenvalues

ONLY_DOUBLE = Abilities(single_precision=False, skew_symmetric=True)
WITHOUT_SKEW = Abilities(single_precision=True, skew_symmetric=False)


def having(installed):
    """A context in which these libraries are `installed`, each with its abilities."""

    def require_library(name, team, **_):
        if name not in installed:
            raise LibraryMissingError(f"no {name}")
        return installed[name]

    return mock.patch("distpolar.bse.policy.engine_choice.require_library", require_library)


def plan_with(
    installed, dtype, n=2048, grid_shape=(1, 2), shares_cores=False, is_simulated=False, cores=2, **options
):
    team = Team(oversubscribed=shares_cores)
    resources = Resources(grid_shape, None, MemoryBudget(1e12, 0, 2), cores, True, team, is_simulated)
    workload = Workload((n, n), np.dtype(dtype), blocks=True)
    with having(installed):
        return plan_excitations(workload, resources, Request(**options))


@pytest.mark.parametrize(
    ("installed", "dtype", "engine", "solver"),
    [
        ({"elpa": FULL_BUILD}, "complex64", "elpa", "cholesky"),
        ({"elpa": FULL_BUILD}, "float32", "elpa", "cholesky"),
        ({"elpa": ONLY_DOUBLE}, "complex128", "elpa", "cholesky"),
        ({"elpa": ONLY_DOUBLE}, "complex64", "builtin", "sign"),
        ({"elpa": ONLY_DOUBLE, "scalapack": Abilities()}, "complex64", "scalapack", "sign"),
        ({"elpa": ONLY_DOUBLE, "scalapack": Abilities()}, "float32", "scalapack", "cholesky"),
        ({"elpa": ONLY_DOUBLE, "scalapack": Abilities()}, "float64", "elpa", "cholesky"),
        ({"elpa": WITHOUT_SKEW, "scalapack": Abilities()}, "complex128", "elpa", "sign"),
    ],
)
def test_the_fastest_engine_and_route_in_the_precision_at_hand(installed, dtype, engine, solver):
    plan = plan_with(installed, dtype)
    assert (plan.engine.name, plan.cases[0].solver) == (engine, solver)
    if engine == "elpa":
        assert plan.engine.passed_over == ()
    else:
        assert "ELPA was built without single precision" in plan.engine.passed_over[0]


@pytest.mark.parametrize(
    ("n", "grid_shape", "cores", "engine"),
    [
        (1024, (1, 2), 2, "scalapack"),
        (4096, (1, 2), 2, "builtin"),
        (2400, (1, 2), 1, "scalapack"),
        (4096, (1, 2), 1, "scalapack"),
        (4096, (2, 2), 2, "scalapack"),
        (3000, (8, 8), 64, "scalapack"),
        (30000, (4, 4), 16, "scalapack"),
    ],
)
def test_lapack_beats_scalapack_only_on_all_the_cores_of_a_small_job(n, grid_shape, cores, engine):
    plan = plan_with({"scalapack": Abilities()}, "float64", n, grid_shape, cores=cores)
    assert plan.engine.name == engine


@pytest.mark.parametrize(("asked", "engine"), [("auto", "builtin"), ("elpa", "elpa")])
def test_a_simulation_takes_no_library_unless_it_is_named(asked, engine):
    plan = plan_with({"elpa": FULL_BUILD}, "float64", shares_cores=True, is_simulated=True, eigensolver=asked)
    assert plan.engine.name == engine
    assert any("simulation" in reason for reason in plan.engine.passed_over) == (asked == "auto")


@pytest.mark.parametrize(("shares_cores", "engine"), [(False, "scalapack"), (True, "builtin")])
def test_lobpcg_calls_no_library_for_small_matrices_on_shared_cores(shares_cores, engine):
    installed = {"scalapack": Abilities()}
    plan = plan_with(installed, "complex64", 10368, (8, 8), shares_cores, count=100)
    with having(installed):
        engines = choose_projection_engines(plan, plan.request, 700, np.dtype("float64"))
    assert engines.for_order(700).name == engine


def test_the_plan_has_the_memory_of_the_precision_that_elpa_takes():
    def copies(build, dtype):
        return plan_with({"elpa": build}, dtype, eigensolver="elpa", solver="cholesky").cases[0].copies

    in_double = copies(FULL_BUILD, "complex128")
    assert copies(FULL_BUILD, "complex64") == copies(ONLY_DOUBLE, "complex128") == in_double
    assert copies(ONLY_DOUBLE, "complex64") > in_double


@pytest.mark.parametrize(
    ("dtype", "grid_shape", "options", "stages"),
    [
        ("float64", (2, 2), {}, 1),
        ("float64", (4, 4), {}, 2),
        ("float64", (2, 2), {"count": 100, "solver": "cholesky"}, 2),
        ("complex64", (2, 2), {"count": 100, "solver": "cholesky"}, 1),
        ("complex64", (8, 8), {}, 2),
        ("complex64", (8, 8), {"elpa_stages": 1}, 1),
        ("complex64", (1, 2), {"elpa_stages": 2}, 2),
    ],
)
def test_two_stages_are_for_few_pairs_many_ranks_or_the_asking(dtype, grid_shape, options, stages):
    plan = plan_with({"elpa": FULL_BUILD}, dtype, grid_shape=grid_shape, **options)
    assert (plan.engine.name, plan.stages) == ("elpa", stages)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elpa_stages": 3}, "must be 1 or 2, not 3"),
        ({"elpa_stages": True}, "must be 1 or 2"),
        ({"elpa_stages": 2.0}, "must be 1 or 2"),
        ({"elpa_stages": 2, "eigensolver": "builtin"}, "belong to the eigensolver elpa"),
    ],
)
def test_wrong_stages_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        bse.solve([[5.0]], [[3.0]], **options)


@pytest.mark.grids((1, 1))
@pytest.mark.parametrize(("build", "precision"), [(FULL_BUILD, "single"), (ONLY_DOUBLE, "double")])
def test_the_dry_run_the_summary_and_the_report_give_the_stages(grid, tmp_path, build, precision):
    a, b = strongly_coupled(12, "complex64")
    command = "bse", saved(grid, tmp_path / "h.npz", A=a, B=b), "--eigensolver", "elpa", "--elpa-stages", 2
    with libraries_with(None, elpa_build=build):
        assert f"ELPA in two stages, and in {precision} precision" in succeed(grid, *command, "--dry-run")
        assert "(ELPA in two stages)" in succeed(grid, *command, "--report", tmp_path / "r.json")
    assert strict_json(tmp_path / "r.json")["elpa_stages"] == 2


@pytest.mark.grids((1, 1))
def test_a_checkpoint_serves_any_stages_and_keeps_its_own(grid):
    m = with_eigenvalues(np.arange(1.0, 10))
    monitor = Monitor(InMemory())

    def stages_after(asked):
        engine = Engine("elpa", 512, elpa_stages=asked)
        return engine.lowest(DistMatrix.from_numpy(m, grid, 2), 9, monitor).elpa_stages

    with libraries_with(None) as orders:
        assert (stages_after(2), stages_after(1)) == (2, 2)
        del monitor.checkpoints.snapshot.values["elpa_stages"]
        assert stages_after(1) is None
    assert len(orders) == 1
