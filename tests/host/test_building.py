"""The command `library`, the examples that use it, and the options of a call."""

import re
import shutil
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import InputError
from distpolar.cli.main import main
from distpolar.host.build import FILES, build
from distpolar.host.options import parse_options
from tests.host.hosts import require_tools, shell
from tests.support.launcher import ROOT, run_distpolar


def energies_of_the_examples():
    n = 600
    a = np.diag(3 - 1 / (1 + abs(np.arange(n) - n // 2))) - (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
    return np.sqrt(np.linalg.eigvalsh(a)[:5] ** 2 - 0.2**2)


@pytest.mark.slow(keep=["c-own"])
@pytest.mark.parametrize(("language", "mpi"), [("c", "own"), ("fortran", "mpich"), ("fortran", "openmpi")])
def test_an_example_runs_by_the_commands_that_it_prints(library, language, mpi, tmp_path):
    folder = tmp_path / "a folder"
    tools = tmp_path / "bin"
    folder.mkdir()
    tools.mkdir()
    own_tools = Path(sys.executable).parent
    if mpi == "own" and not (own_tools / "mpicc").exists():
        pytest.skip("this Python has no MPI of its own")
    if mpi != "own":
        require_tools(mpi)
        for name in ("mpif90", "mpirun"):
            (tools / name).write_text(f'#!/bin/sh\nexec {name}.{mpi} "$@"\n')
    (tools / "distpolar").write_text(
        f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m distpolar "$@"\n'
    )
    for tool in tools.iterdir():
        tool.chmod(0o755)

    recipe = run_distpolar("example", language, cwd=folder).stdout.partition("with:\n")[2]
    (source,) = folder.iterdir()
    assert all(line.strip() in source.read_text() for line in recipe.splitlines())
    path = f"{tools}:{own_tools}:/usr/bin:/bin" if mpi == "own" else f"{tools}:/usr/bin:/bin"
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    job = shell(recipe, folder, PATH=path, OMPI_MCA_rmaps_base_oversubscribe="1", **as_root)
    assert (job.returncode, job.stderr) == (0, "")
    energies = [float(text) for text in re.findall(r"energy \d: (\S+)", job.stdout)]
    assert energies == pytest.approx(energies_of_the_examples(), abs=1e-10)


def test_the_header_suits_c_plus_plus(library, tmp_path):
    if not shutil.which("c++"):
        pytest.skip("this needs a C++ compiler")
    (tmp_path / "host.cpp").write_text(
        "#include <cstdio>\n#include <distpolar.h>\n"
        "int main() { std::complex<double> a; distpolar_report report;\n"
        "  distpolar_zsign(0, 1, &a, 0, 0, &a, 0, 0, &report);\n"
        "  std::puts(report.message); return report.status; }\n"
    )
    job = shell(
        "c++ host.cpp $(pkg-config --cflags --libs distpolar); ./a.out",
        tmp_path,
        PKG_CONFIG_PATH=str(library),
    )
    assert (job.returncode, job.stderr) == (1, "")
    assert "the host is not linked to a shared MPI library" in job.stdout


def test_an_earlier_build_is_replaced_only_on_request_and_only_by_a_whole_one(
    library, tmp_path, monkeypatch, capsys
):
    (tmp_path / "distpolar.h").write_text("earlier")
    assert main(["library", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setenv("CFLAGS", "-Dpdbseig_=")
        assert main(["library", str(tmp_path), "--overwrite"]) == 1
    assert "libdistpolar_bsepack.so could not be built" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    assert main(["library", str(tmp_path), "--overwrite"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)


@pytest.mark.parametrize(
    ("lacking", "words"),
    [
        ("libpython", "--enable-shared"),
        ("headers", "Python.h"),
        ("cffi", r"\[library\]"),
        ("cc", "name one in CC"),
    ],
)
def test_what_the_build_lacks_is_named(library, lacking, words, tmp_path, monkeypatch):
    if lacking == "libpython":
        monkeypatch.setattr(sysconfig, "get_config_var", lambda name: "nowhere")
    elif lacking == "headers":
        monkeypatch.setattr(sysconfig, "get_path", lambda name: "nowhere")
    elif lacking == "cffi":
        monkeypatch.setitem(sys.modules, "cffi", None)
    else:
        monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match=words):
        build(tmp_path / "lib", overwrite=False)
    assert list(tmp_path.iterdir()) == []


def test_options_may_be_written_in_many_ways():
    text = " Verify = FULL,--zero-tolerance=1D-6;verbose\tgrid=2X3 symmetrize=.false. verify=none   "
    expected = {
        "verify": "none",
        "zero_tolerance": 1e-6,
        "verbose": True,
        "grid": (2, 3),
        "symmetrize": False,
    }
    assert parse_options("bse", text) == expected


@pytest.mark.parametrize(
    "text", ["solver", "tau=2", "grid=2", "grid=0x1", "verbose=2", "block_size=1.5", "=", "tolerance="]
)
def test_a_wrong_option_is_refused(text):
    with pytest.raises(InputError, match="option"):
        parse_options("bse", text)


@given(
    st.lists(st.sampled_from(["grid", "verbose", "tau", "=", "x", "2", " ", ",", "-", "é", "1e999", "nan"]))
)
def test_any_text_gives_options_or_an_input_error(pieces):
    try:
        options = parse_options("polar", "".join(pieces))
    except InputError:
        return
    assert set(options) <= {"grid", "verbose", "tau"}
