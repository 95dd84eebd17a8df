"""The real ScaLAPACK and ELPA, in jobs of their own since they bring other BLAS and MPI libraries."""

import glob
import json
import os
import shutil
import subprocess
import sys
from ctypes.util import find_library

import numpy as np
import pytest

from distpolar import Grid, InputError, bse, gallery
from distpolar.eigen import engines
from distpolar.planning import memory
from tests.bse.references import assert_lowest_pairs, solved, strongly_coupled
from tests.support.launcher import ROOT, run_distpolar, run_python
from tests.support.matrices import eps
from tests.support.samples import SAMPLES

OPEN_MPI = "mpirun.openmpi --allow-run-as-root --oversubscribe"


def needs(*names):
    found = all(map(find_library, names)) and (
        shutil.which("mpirun.openmpi") or names == ("scalapack-mpich",)
    )
    return pytest.mark.skipif(not found, reason=f"this needs {' and '.join(names)}")


def check_solves(name, grid):
    cases = (
        (37, 4, "float64", {}),
        (37, 48, "complex128", {"solver": "sign", "count": 5}),
        (21, 3, "complex64", {"solver": "cholesky"}),
        (9, 8, "float32", {"solver": "cholesky", "count": 8}),
    )
    # The libraries spin on shared cores, so the grids of several ranks divide the cases between them.
    for n, block, dtype, options in cases if grid.size == 1 else cases[grid.size < 6 :: 2]:
        a, b = strongly_coupled(n, dtype)
        found = solved(grid, a, b, block, eigensolver=name, tamm_dancoff=True, **options)
        assert found.report.eigensolver == name
        assert_lowest_pairs(found, a, b, options.get("count"))
        assert abs(
            found.tamm_dancoff.energies - np.linalg.eigvalsh(a)[: options.get("count")]
        ).max() < 300 * eps(dtype)


def check_auto(best, grid):
    """Above the cut-off, auto takes the best library, unless that runs on the reference BLAS."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distpolar.bse.policy.engine_choice.SMALL_ORDER", 1)
        a, b, _ = gallery.excitonic(24, grid=grid, block_size=4)
        assert bse.solve(a, b).report.eigensolver == best
        assert bse.solve(a, b, lapack_cutoff=20).report.eigensolver == "builtin"
        report = bse.solve(*gallery.excitonic(24, dtype=complex, grid=grid, block_size=4)[:2]).report
        assert report.solver == ("cholesky" if best == "elpa" else "sign")
        with pytest.MonkeyPatch.context() as crowded:
            crowded.setattr(
                memory, "dense_copies", lambda *job, **_: 3 if job[-1].name == "builtin" else 1e12
            )
            assert "would need more memory" in bse.solve(a, b).report.passed_over[1]
        patch.setattr(engines, "blas_slowdown", lambda library: 12.0)
        report = bse.solve(a, b).report
        assert (report.eigensolver, len(report.passed_over)) == ("builtin", 2)
        assert "ScaLAPACK calls a BLAS that takes 12 times as long" in report.passed_over[1]


def main(*names):
    world = Grid()
    grids = [Grid(shape=(2, 3), order="F"), world.groups(1, 4)[1]] if world.size == 6 else [world]
    grids.append(Grid.alone())
    with world.threads():
        for name in names:
            for grid in grids:
                if grid.size > 1 or world.rank == 0:
                    check_solves(name, grid)
        if world.size > 2:
            check_auto(names[0], world)
        if "elpa" not in names:
            with pytest.raises(InputError, match="no ELPA for this MPI library"):
                bse.solve(*strongly_coupled(9, "float64"), eigensolver="elpa")
    print("checked")


def run_checks(*names, **options):
    job = run_python(["-m", "tests.eigen.test_libraries", *names], ranks=6, **options)
    assert (job.returncode, job.stdout.count("checked")) == (0, 6), job.stderr


@needs("scalapack-mpich")
@pytest.mark.slow
def test_scalapack_with_mpich():
    run_checks("scalapack")


@needs("elpa", "scalapack-openmpi")
@pytest.mark.slow
def test_elpa_and_scalapack_with_open_mpi(monkeypatch):
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", OPEN_MPI)
    run_checks("elpa", "scalapack", env={"MPI4PY_LIBMPI": "libmpi.so.40"})


@needs("elpa", "scalapack-openmpi")
@pytest.mark.parametrize("name", ["elpa", "scalapack"])
@pytest.mark.slow(keep=["elpa"])
def test_silicon_has_abinits_energies(name, tmp_path, monkeypatch):
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", OPEN_MPI)
    folder = SAMPLES / "abinit/silicon_optics"
    out = tmp_path / "o.npy"
    command = "bse", folder / "si_DS3_BSR", folder / "si_DS3_BSC", "--eigensolver", name, "--out", out
    job = run_distpolar(*command, ranks=4, env={"MPI4PY_LIBMPI": "libmpi.so.40"})
    assert (job.returncode, f"({engines.TITLES[name]}" in job.stdout) == (0, True), job.stderr
    assert abs(np.load(out) - np.loadtxt(folder / "energies.txt")).max() < 1e-9


@needs("elpa", "scalapack-openmpi")
@pytest.mark.parametrize(
    ("name", "variable", "library", "message"),
    [
        ("elpa", "DISTPOLAR_ELPA", "elpa", "was built against"),
        ("scalapack", "DISTPOLAR_SCALAPACK", "scalapack-openmpi", "was built against"),
        ("scalapack", "DISTPOLAR_SCALAPACK", "m", "has no Cblacs_gridmap"),
    ],
)
@pytest.mark.slow(keep=["ELPA"])
def test_a_library_for_another_mpi_is_refused_once(name, variable, library, message):
    command = "bse", ROOT / "examples/benzene.npz", "--eigensolver", name
    job = run_distpolar(*command, ranks=2, env={variable: find_library(library)})
    assert (job.returncode, job.stderr.count(message)) == (2, 1), job.stderr


@needs("scalapack-mpich")
def test_a_list_of_libraries_is_loaded_together():
    names = f"{find_library('m')}:{find_library('scalapack-mpich')}:"
    command = "bse", ROOT / "examples/benzene.npz", "--eigensolver", "scalapack"
    job = run_distpolar(*command, ranks=2, env={"DISTPOLAR_SCALAPACK": names})
    assert (job.returncode, "(ScaLAPACK)" in job.stdout) == (0, True), job.stderr
    job = run_distpolar(*command, ranks=2, env={"DISTPOLAR_SCALAPACK": names + "libabsent.so"})
    assert (job.returncode, job.stderr.count("libabsent.so: cannot open")) == (2, 1), job.stderr


@pytest.mark.skipif(not shutil.which("cc"), reason="this needs a C compiler")
def test_a_library_may_come_before_one_whose_symbols_it_binds_at_once(tmp_path):
    sources = {"user": "int later(); int (*first)() = later;", "definer": "int later() { return 7; }"}
    for name, source in sources.items():
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / name], input=source.encode(), check=True
        )
    names = [str(tmp_path / name) for name in sources]
    code = f"from distpolar.eigen import libraries; print(libraries._opened_together({names})[1].later())"
    assert run_python(["-c", code]).stdout == "7\n"


def compile_library(path, source, *flags):
    path.parent.mkdir(parents=True, exist_ok=True)
    command = ["cc", "-shared", "-fPIC", f"-Wl,-soname,{path.name}", "-xc", "-", "-o", path, *flags]
    subprocess.run(command, input=source.encode(), check=True)


@pytest.mark.skipif(not shutil.which("cc"), reason="this needs a C compiler")
@pytest.mark.parametrize(
    ("variable", "file", "ranks"),
    [
        ("CRAY_LD_LIBRARY_PATH", "libsci_gnu_mpi_mp.so.6", 1),
        ("CRAY_LD_LIBRARY_PATH", "libsci_cray_mpi.so.12", 3),
        ("LD_LIBRARY_PATH", "libsci_gnu_mpi.so.6", 1),
        ("CMAKE_PREFIX_PATH", "lib/libsci_gnu_mpi.so", 1),
        ("CMAKE_PREFIX_PATH", "lib64/libsci_gnu_mpi.so.6.0", 3),
    ],
)
@pytest.mark.slow(keep=["mp.so.6"])
def test_a_library_is_found_where_a_module_announces_it(variable, file, ranks, tmp_path):
    """The library needs another from the same folder. Only LibSci's names are tried, as it is absent."""
    path = tmp_path / file
    serial = path.with_name("libserial.so.6")
    compile_library(serial, "int answer() { return 7; }")
    source = """
int answer();
int Cblacs_gridmap() { return answer(); }
long numroc_() { return 1; }
void PMPI_Init() {}
"""
    compile_library(path, source, f"-L{path.parent}", f"-l:{serial.name}")
    code = """
from distpolar.eigen import blacs, libraries
names = [name for name in blacs._usual_names() if name.startswith("libsci")]
blacs._usual_names = lambda: names
libraries._mpi_mismatch = lambda *_, **__: None
print(blacs.library().Cblacs_gridmap())
"""
    job = run_python(["-c", code], ranks=ranks, env={variable: f"{tmp_path / 'absent'}::{tmp_path}"})
    assert job.stdout.count("7") == ranks, job.stderr


@pytest.mark.parametrize(("folder", "is_slow"), [("blas", True), ("openblas-pthread", False)])
def test_only_the_reference_blas_is_found_slow(folder, is_slow):
    if not (paths := glob.glob(f"/usr/lib/*/{folder}/libblas.so.3")):
        pytest.skip(f"this needs Debian's {folder}")
    code = f"from distpolar.eigen.libraries import *; print(bool(blas_slowdown(ctypes.CDLL({paths[0]!r}))))"
    assert run_python(["-c", code]).stdout == f"{is_slow}\n"


def test_the_summary_and_the_report_say_why_a_library_was_passed_over(tmp_path):
    source, path = tmp_path / "h.h5", tmp_path / "r.json"
    run_distpolar("generate", "excitonic", "--size", 520, "--out", source)
    missing = {"DISTPOLAR_ELPA": "libabsent.so", "DISTPOLAR_SCALAPACK": find_library("m")}
    job = run_distpolar("bse", source, "--count", 1, "--report", path, ranks=3, env=missing)
    elpa, scalapack = json.loads(path.read_text())["passed_over"]
    assert ("libabsent.so: cannot open" in elpa, "has no Cblacs_gridmap" in scalapack) == (True, True)
    assert job.stdout.count("passed over") == 2


@pytest.mark.skipif(not os.environ.get("DISTPOLAR_TEST_CONDA"), reason="this is for .ci/check-conda")
@pytest.mark.parametrize("elpa", ["libelpa.so", "libelpa_openmp.so"])
def test_the_libraries_of_conda(elpa):
    job = run_python(
        ["-m", "tests.eigen.test_libraries", "elpa", "scalapack"], ranks=2, env={"DISTPOLAR_ELPA": elpa}
    )
    assert (job.returncode, job.stdout.count("checked"), job.stderr) == (0, 2, "")


if __name__ == "__main__":
    main(*sys.argv[1:])
