"""A real SLURM of one node, on loopback, for the length of a `with` block."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.engine.processes import free_port, until

PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
MEMORY_MB = 64_000  # what the node claims to have


class Slurm:
    def __init__(self, folder):
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))},
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": PATH,
        }
        self.daemons = []

    def call(self, *command):
        return subprocess.run(command, env=self.environment, capture_output=True, text=True).stdout

    def jobs(self):
        """The state of each job that has not ended, by its id."""
        return dict(line.split() for line in self.call("squeue", "--noheader", "--format=%i %T").splitlines())

    def set_partition(self, state):
        self.call("scontrol", "update", "PartitionName=desk", f"State={state}")

    def clear(self):
        self.call("scancel", "--partition=desk")
        until(lambda: not self.jobs())
        self.set_partition("UP")


def _settings(folder):
    user = getpass.getuser()
    settings = {
        "ClusterName": "bcdf",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",  # only the address of the host's name
        "SlurmUser": user,
        "SlurmdUser": user,
        "AuthInfo": f"socket={folder}/munge",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory={MEMORY_MB}",
        "PartitionName": "desk Nodes=localhost Default=YES",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


@contextmanager
def slurm_node():
    if missing := [
        name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name, path=PATH)
    ]:
        pytest.skip(f"SLURM is not installed: there is no {missing[0]}")
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("SLURM would listen on the address of this host's name, which is not loopback")
    with ExitStack() as stack:
        # The path of a socket must be shorter than pytest's folders are.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        slurm, log = Slurm(folder), stack.enter_context((folder / "log").open("w"))
        (folder / "slurm.conf").write_text(_settings(folder))
        (folder / "key").touch(mode=0o600)
        (folder / "key").write_bytes(os.urandom(128))

        def start(*command):
            daemon = subprocess.Popen(command, env=slurm.environment, cwd=folder, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            slurm.daemons.append(daemon)

        def is_ready():
            assert all(daemon.poll() is None for daemon in slurm.daemons), (folder / "log").read_text()
            return slurm.call("sinfo", "--noheader", "--format=%T").strip() == "idle"

        places = {"socket": "munge", "key-file": "key", "pid-file": "munged.pid", "seed-file": "seed"}
        start(
            "munged",
            "--foreground",
            "--force",
            *(f"--{flag}={folder / name}" for flag, name in places.items()),
        )
        until((folder / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        until(is_ready)
        yield slurm
