"""What `study` does with its user's text, with stand-ins for the launcher and the batch system."""

import json
import os
import shlex
import sys
from pathlib import Path

import pytest

from distpolar.cli.main import main

# A stand-in that appends its arguments to the file `calls`, with a line for each call.
RECORDING = """#!{python} -I
import json, sys
with open({calls!r}, "a") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
"""


@pytest.fixture
def recorder(tmp_path, monkeypatch):
    """The stand-in's name, as a word of a shell command. The test runs in its folder."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "recorder"
    path.write_text(RECORDING.format(python=sys.executable, calls=str(tmp_path / "calls")))
    path.chmod(0o755)
    return shlex.quote(str(path))


def study(*flags):
    return main(["study", "--ranks", "3", "--sizes", "8", "--repeats", "1", *flags])


def calls():
    return [json.loads(line) for line in Path("calls").read_text().splitlines()]


@pytest.mark.parametrize("flag", ["--kind", "--generate", "--solve", "--mpirun", "--submit", "--out"])
def test_no_flag_runs_a_command_in_its_text(recorder, flag):
    start = {"--kind": "excitonic", "--mpirun": f"{recorder} ", "--submit": f"{recorder} "}.get(flag, "x")
    study("--mpirun", recorder, f"{flag}={start}$(touch MARK)`touch MARK`; touch MARK\ntouch MARK #")
    assert not Path("MARK").exists()
    assert Path("calls").exists() == (flag != "--kind")


def test_a_script_gets_each_word_and_the_variables_of_its_job(recorder, monkeypatch):
    monkeypatch.setenv("NODES", "my nodes; touch MARK")
    monkeypatch.setenv("HOME", "/home/me")
    launcher = f"{recorder} --hostfile $NODES --path=${{NODES}}/x ~/y"
    study("--mpirun", launcher, "--solve=--signature 'a b;c' *", "--out", os.fsdecode(b"\xe9tude"))
    generating, solving = calls()
    assert generating[:4] == [
        "--hostfile",
        "my nodes; touch MARK",
        "--path=my nodes; touch MARK/x",
        "/home/me/y",
    ]
    assert solving[-6:-3] == ["--signature", "a b;c", "*"]
    assert Path(solving[-1]).parent.name == os.fsdecode(b"\xe9tude")


def test_the_submit_command_gets_the_ranks_and_the_variables(recorder, monkeypatch):
    monkeypatch.setenv("HOME", "/home/my name")
    assert study("--submit", f"{recorder} -n {{ranks}} -o ${{HOME}}/log") == 0
    assert calls() == [["-n", "3", "-o", "/home/my name/log", str(*Path("study").resolve().glob("*.sh"))]]


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--submit=true -J it's", "No closing quotation"),
        ("--submit=true -n {rank}", "only {ranks}"),
        ("--submit=true -n {ranks", "only {ranks}"),
        ("--submit=true ${NO_SUCH_VARIABLE}", "variables that are set"),
        ("--submit=no-such-sbatch", "no-such-sbatch was not found"),
        ("--submit= ", "names no command"),
        ("--mpirun=", "names no command"),
        ('--mpirun=mpirun "', "No closing quotation"),
        ("--solve=--signature it's", "No closing quotation"),
        ("--generate=\\", "No escaped character"),
        ("--kind=exitonic", "invalid choice"),
    ],
)
def test_bad_text_is_refused_before_anything_is_written(recorder, capsys, flag, cause):
    assert study("--submit", recorder, flag) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("study").exists()
    assert study("--submit", recorder) == 0
    assert len(calls()) == 1


def test_only_a_study_that_has_begun_holds_on_to_its_settings(recorder, capsys):
    study("--submit", "false", "--solve=--pivoting partail")
    assert study("--submit", recorder, "--solve=--pivoting partial") == 0
    assert len(calls()) == 1
    assert study("--submit", recorder) == 2
    assert "other settings" in capsys.readouterr().err
