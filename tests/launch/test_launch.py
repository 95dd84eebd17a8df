"""The batch templates, with stand-ins for the scheduler and the launcher."""

import os
import re
import shlex
import subprocess

import pytest

from tests.support.launcher import ROOT


def run_template(name, folder, launcher, flags="", **variables):
    """The template's exit status, and the commands that it called."""
    for command in ("srun", "mpiexec", "scontrol", "qsub"):
        action = launcher if command in ("srun", "mpiexec") else ""
        (folder / command).write_text(f'#!/bin/sh\necho "{command} $*" >>"{folder}/calls"\n{action}\n')
        (folder / command).chmod(0o755)
    (folder / "nodes").write_text("a\na\nb\n")
    variables |= {"PATH": f"{folder}:{os.environ['PATH']}", "DISTPOLAR_ARGUMENTS": f"sign a.h5 {flags}"}
    variables |= {"SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "4", "PBS_JOBID": "7"}
    variables |= {"PBS_O_WORKDIR": str(folder), "PBS_NODEFILE": str(folder / "nodes")}
    job = subprocess.run(
        ["bash", ROOT / "launch" / name, "sign", "a.h5", *flags.split()], env=variables, timeout=60
    )
    calls = (folder / "calls").read_text().splitlines()
    assert calls[0].endswith(f"python -m distpolar sign a.h5 {flags or '--checkpoint checkpoint-7'}")
    return job.returncode, calls[1:]


@pytest.mark.parametrize("name", ["slurm.sbatch", "slurm-threads.sbatch"])
@pytest.mark.parametrize(
    ("launcher", "restarts", "expected"),
    [
        ("exit 0", 0, (0, [])),
        ("exit 3", 0, (3, [])),
        ("exit 4", 0, (4, ["scontrol requeue 7"])),
        ("exit 4", 20, (4, [])),
        ("kill -TERM $PPID; exit 4", 0, (4, [])),
    ],
    ids=["done", "failed", "stopped", "too-often", "cancelled"],
)
def test_slurm_requeues_only_a_job_that_ran_out_of_time(tmp_path, name, launcher, restarts, expected):
    assert run_template(name, tmp_path, launcher, SLURM_RESTART_COUNT=str(restarts)) == expected


@pytest.mark.parametrize("name", ["pbs.sh", "pbs-threads.sh"])
def test_pbs_signals_the_job_and_submits_the_next(tmp_path, name):
    launcher = "trap 'exit 4' USR1; while sleep 0.1; do :; done"
    status, calls = run_template(name, tmp_path, launcher, DISTPOLAR_SECONDS="2")
    passed = ",".join(
        f"DISTPOLAR_{word}" for word in ("ARGUMENTS", "CHECKPOINT", "SECONDS", "WARNING_SECONDS")
    )
    assert (status, calls) == (4, [f"qsub -v {passed} {ROOT}/launch/{name}"])


def test_pbs_submits_nothing_after_a_failure(tmp_path):
    assert run_template("pbs.sh", tmp_path, "exit 3") == (3, [])


@pytest.mark.parametrize("name", ["slurm.sbatch", "slurm-threads.sbatch", "pbs.sh", "pbs-threads.sh"])
@pytest.mark.parametrize("flags", ["--checkpoint mine", "--checkpoint=mine"])
def test_the_users_checkpoint_folder_is_kept_and_the_warning_is_announced(tmp_path, name, flags):
    assert run_template(name, tmp_path, 'test "$DISTPOLAR_WARNING_SECONDS" = 600', flags) == (0, [])


def test_open_mpi_5_is_told_the_cores_of_a_rank(tmp_path):
    launcher = 'test "$PRTE_MCA_rmaps_default_mapping_policy" = slot:PE=4'
    assert run_template("pbs-threads.sh", tmp_path, launcher) == (0, [])


@pytest.mark.parametrize("name", ["slurm.sbatch", "slurm-threads.sbatch"])
def test_slurm_counts_cores_in_the_allocation_and_in_the_step(tmp_path, name):
    run_template(name, tmp_path, "")
    assert "--hint=nomultithread" in (tmp_path / "calls").read_text().split()
    assert "\n#SBATCH --hint=nomultithread\n" in (ROOT / "launch" / name).read_text()


def variables_of_qsub(listing):
    """What `qsub -v` passes on. A comma ends a value, unless it is in quotes."""
    entries = shlex.shlex(listing, posix=True)
    entries.whitespace = ","
    entries.whitespace_split = True
    return dict(entry.partition("=")[::2] for entry in entries)


@pytest.mark.parametrize("name", ["pbs.sh", "pbs-threads.sh"])
def test_the_command_that_a_pbs_template_shows_survives_a_comma(name):
    (usage,) = re.findall("^# +(qsub .*)", (ROOT / "launch" / name).read_text(), re.MULTILINE)
    _, _, listing, _ = shlex.split(usage.replace("input.h5", "a,b.h5"))
    variables = variables_of_qsub(listing)
    assert list(variables) == ["DISTPOLAR_ARGUMENTS"]
    assert variables["DISTPOLAR_ARGUMENTS"] == "polar a,b.h5 --out factors.h5"


@pytest.mark.parametrize("name", ["slurm.sbatch", "slurm-threads.sbatch", "pbs.sh", "pbs-threads.sh"])
def test_a_template_passes_its_arguments_on_as_text(tmp_path, name):
    flags = f"--bounds 1,2 $(touch {tmp_path}/MARK); `touch {tmp_path}/MARK` * --checkpoint c"
    assert run_template(name, tmp_path, "", flags) == (0, [])
    assert not (tmp_path / "MARK").exists()
