"""A Slurm cluster of one node on 127.0.0.1, with its own keys, ports and files. It runs as the user who starts it."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
KillWait=3
MinJobAge=3600
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=test Nodes=ALL Default=YES State=UP
"""
# submitit asks sacct how its jobs are doing. This cluster has no accounting database, so the queue answers instead.
SACCT = """#!/bin/sh
echo 'JobID|State|NodeList'
exec squeue --noheader --array --states=all --format='%i|%T|%N'
"""


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.5)


class Cluster:
    wait_until = staticmethod(wait_until)

    def __init__(self, environment):
        self.environment = environment

    def ask(self, *command):
        return subprocess.run(command, env=self.environment, capture_output=True, text=True).stdout

    def empty_the_queue(self):
        self.ask("scancel", "--partition=test")
        wait_until(lambda: not self.ask("squeue", "--noheader"), "the queue to empty")


@pytest.fixture(scope="session")
def cluster():
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=path)]:
        pytest.fail(f"{', '.join(missing)} not found; on Debian: apt-get install slurmctld slurmd munge")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # a socket's path must be short
        host = socket.gethostname().partition(".")[0]
        config = CONFIG.format(host=host, user=getpass.getuser(), folder=folder, ports=[free_port(), free_port()])
        (folder / "slurm.conf").write_text(config)
        (folder / "sacct").write_text(SACCT)
        (folder / "sacct").chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        tests = Path(__file__).parents[1]
        environment = os.environ | {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": os.pathsep.join([str(folder), path]),
            "PYTHONPATH": os.pathsep.join([str(tests.parent), str(tests / "helpers")]),
        }

        def start(name, *arguments):
            daemon = subprocess.Popen([name, *arguments], env=environment)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)

        subprocess.run(["mungekey", f"--keyfile={folder}/munge.key"], env=environment, check=True)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munged", 30)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        running = Cluster(environment)
        wait_until(lambda: "idle\n" in running.ask("sinfo", "--noheader", "--format=%t"), "the node", 60)
        stack.callback(running.empty_the_queue)
        yield running
