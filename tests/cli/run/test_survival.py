"""Jobs that are killed, that fill a disk, and that span a network."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest

import distpolar
from tests.cli.helpers import datasets, example, listing, strict_json
from tests.support.launcher import ROOT, mpirun, run_distpolar, start, stop
from tests.support.matrices import relative_error

KILLS = int(os.environ.get("DISTPOLAR_TEST_KILLS", 2))
EVERY_STEP = "--checkpoint-interval", 0

ANNOUNCING = """
import os, sys
from distpolar.cli.main import main

open(f"pid{os.getpid()}", "w").close()
sys.exit(main())
"""


@pytest.fixture
def problem(tmp_path):
    """An input file, and the W of an uninterrupted run."""
    given = example(order=96)
    np.savez(tmp_path / "a.npz", **given)
    return tmp_path / "a.npz", distpolar.sign(given["A"], given["signature"])


def killed_somewhere(command, folder, rng, while_saving):
    """Start a job, and kill a rank after a random number of output lines. Returns whether the job failed."""
    job = start(["-c", ANNOUNCING, *command], 2, cwd=folder, stderr=subprocess.DEVNULL)
    try:
        for _ in range(rng.randint(3, 11) if while_saving else rng.randint(1, 17)):
            job.stdout.readline()
        victim = int(rng.choice(sorted(folder.glob("pid*"))).name[3:])
        if while_saving:
            while job.poll() is None and not any((folder / "c").glob(".*.partial")):
                time.sleep(2e-4)
        else:
            time.sleep(rng.uniform(0, 0.01))
        with suppress(ProcessLookupError):
            os.kill(victim, signal.SIGKILL)
        job.communicate(timeout=30)
    finally:
        stop(job)
    return job.returncode != 0


@pytest.mark.timeout(150 * KILLS)
def test_a_job_killed_at_any_moment_ends_and_resumes(problem, tmp_path):
    (source, expected), rng, kills = problem, random.Random(6), 0
    command = ["polar", source, "--out", "o.h5", "--report", "r.json", "--checkpoint", "c", *EVERY_STEP]
    for attempt in range(5 * KILLS):
        (folder := tmp_path / str(attempt)).mkdir()
        if not killed_somewhere(command, folder, rng, while_saving=kills % 2 == 0):
            continue
        left = sorted(str(path.relative_to(folder)) for path in [*folder.glob("c/*"), *folder.glob("o.h5")])
        resumed = run_distpolar(*command, ranks=rng.randint(1, 2), cwd=folder)
        assert resumed.returncode == 0, resumed.stderr
        error = relative_error(datasets(folder / "o.h5")["W"], expected)
        steps = strict_json(folder / "r.json")["resumed_iterations"]
        print(f"the kill left {left}; resumed after step {steps}; W differs by {error:.1e}")
        assert error < 1e-13
        assert "Nothing to do" in resumed.stdout or (steps > 0) == ("c/checkpoint.h5" in left)
        if (kills := kills + 1) == KILLS:
            return
    pytest.fail("the jobs ended before they could be killed")


def in_namespaces(cleanup, *kinds):
    """The prefix of commands that run in new namespaces, which end with the test."""
    if not all(map(shutil.which, ("unshare", "nsenter"))):
        pytest.skip("this needs util-linux")
    holder = subprocess.Popen(
        ["unshare", *kinds, "sh", "-c", "echo ready; read end"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    if not cleanup.enter_context(holder).stdout.readline():
        pytest.skip("making namespaces needs root")
    return ["nsenter", "--target", str(holder.pid), *kinds]


def run_within(prefix, *command, env=None):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    options = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    job = subprocess.Popen([*prefix, *map(str, command)], env=environment, start_new_session=True, **options)
    try:
        out, err = job.communicate(timeout=120)
    finally:
        stop(job)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


# Once the second step is saved, something else takes all the space that is left.
FILLING = """
import contextlib, sys
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.main import main

def progress(solver_run, step):
    if step.number == 3 and solver_run._job.grid.rank == 0:
        filler = f"{solver_run._job.arguments.checkpoint}/filler"
        with contextlib.suppress(OSError), open(filler, "wb", 0) as file:
            while file.write(bytes(4096)):
                pass
        with open(filler, "r+b") as file:
            file.truncate(file.seek(0, 2) - 30_000)

SolverRun.progress = progress
sys.exit(main())
"""


def test_a_disk_that_fills_up_leaves_earlier_files_intact(problem, tmp_path):
    (source, expected), disk = problem, tmp_path / "disk"
    disk.mkdir()
    command = "polar", source, "--out", disk / "o.h5", "--checkpoint", disk / "c", "--overwrite", *EVERY_STEP
    with ExitStack() as cleanup:
        inside = in_namespaces(cleanup, "--mount")
        if run_within(inside, "mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk).returncode:
            pytest.skip("a tmpfs cannot be mounted")
        seen = Path("/proc", inside[2], "root", *disk.parts[1:])
        (seen / "o.h5").write_text("an earlier result")
        job = run_within(inside, *mpirun(2), sys.executable, "-c", FILLING, *command)
        assert job.returncode == 1
        assert "o.h5: it cannot be written (No space left" in job.stderr
        assert (seen / "o.h5").read_text() == "an earlier result"
        assert listing(seen) == ["c", "o.h5"]
        (seen / "c" / "filler").unlink()
        assert (
            "resuming after step 2" in run_within(inside, sys.executable, "-m", "distpolar", *command).stdout
        )
        shutil.copy(seen / "o.h5", tmp_path)
    assert relative_error(datasets(tmp_path / "o.h5")["W"], expected) < 1e-13


@pytest.mark.skipif(not shutil.which("ip"), reason="this needs iproute2")
def test_a_job_spans_two_network_namespaces_over_tcp(problem, tmp_path):
    if "HYDRA" not in run_within([], mpirun(1)[0], "--version").stdout:
        pytest.skip("this uses the options of MPICH's launcher")
    (source, expected), addresses = problem, ("10.77.0.1", "10.77.0.2")
    with ExitStack() as cleanup:
        hosts = [in_namespaces(cleanup, "--net", "--uts", "--mount") for _ in addresses]
        pair = f"ip link add wire type veth peer name wire netns {hosts[1][2]}"
        if run_within(hosts[0], *pair.split()).returncode:
            pytest.skip("a veth pair cannot be made")
        for host, address in zip(hosts, addresses, strict=True):
            setup = f"ip addr add {address}/24 dev wire && ip link set wire up && ip link set lo up"
            # The MPI library looks for network devices in /sys.
            setup += f" && hostname {address} && mount -t sysfs sysfs /sys"
            if run_within(host, "sh", "-c", setup).returncode:
                pytest.skip("the namespaces cannot be set up")
        # The kernel takes up to a second to call a link running, and MPI ignores it until then.
        for host in hosts:
            run_within(host, "sh", "-c", "until grep -q up /sys/class/net/wire/operstate; do sleep 0.1; done")
        # Stands in for ssh, which the launcher calls with options, the host and a command.
        remote = tmp_path / "remote"
        remote.write_text(
            f'#!/bin/sh\nwhile [ "${{1#-}}" != "$1" ]; do shift; done\nshift\n'
            f'exec {" ".join(hosts[1])} sh -c "$*"\n'
        )
        remote.chmod(0o755)
        launcher = *mpirun(2), "-hosts", ",".join(addresses), "-launcher", "ssh", "-launcher-exec", remote
        command = "polar", source, "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
        over_tcp = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "wire", "OMP_NUM_THREADS": "1"}
        over_tcp |= {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "wire"}
        job = run_within(hosts[0], *launcher, sys.executable, "-m", "distpolar", *command, env=over_tcp)
        assert job.returncode == 0, job.stderr
        counters = [Path("/proc", host[2], "net", "dev").read_text().split("wire:")[1] for host in hosts]
    report = strict_json(tmp_path / "r.json")
    assert report["nodes"] == 2
    for text, rank in zip(counters, report["ranks"], strict=True):
        print(f"the wire delivered {text.split()[0]} bytes to a rank that counted {rank['bytes_received']}")
        assert int(text.split()[0]) > rank["bytes_received"] > 100_000
    assert relative_error(datasets(tmp_path / "o.h5")["W"], expected) < 1e-13
