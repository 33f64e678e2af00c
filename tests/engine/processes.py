"""A real Dask scheduler and workers on loopback, as separate processes."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from tests.shared import ROOT


def until(condition, seconds=120):
    """Wait for `condition` to give something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited condition never came true"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def kill_whole(process):
    """As a power cut would: all are frozen first, so that none sees another die."""
    family = set()
    with suppress(psutil.NoSuchProcess):
        while new := {psutil.Process(process.pid), *process.children(recursive=True)} - family:
            family |= new
            for member in new:
                with suppress(psutil.NoSuchProcess):
                    member.suspend()
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    until(lambda: all(map(ended, family)))


def listeners(processes):
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
    return found


def beyond_loopback(addresses):
    return [address for address in addresses if not ipaddress.ip_address(address.ip).is_loopback]


class Cluster:
    def __init__(self, folder, tls=None):
        self._folder = folder
        self._processes = []
        self._flags = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if tls:
            self._flags += ["--tls-ca-file", tls["tls_ca"], "--tls-cert", tls["tls_cert"]]
            self._flags += ["--tls-key", tls["tls_key"], "--protocol", "tls"]
        self.log = folder / "cluster.log"
        self.address = None

    def start_scheduler(self, first_on_path=None):
        """On the same port as before, if there was one."""
        file = self._folder / f"scheduler-{len(self._processes)}.json"
        port = self.address.rpartition(":")[2] if self.address else "0"
        self.scheduler = self._start(
            "dask_scheduler", "--port", port, "--scheduler-file", file, first_on_path=first_on_path
        )
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, *flags, wait=True, first_on_path=None):
        flags = (self.address, "--no-nanny", "--nthreads", "1", "--local-directory", self._folder, *flags)
        target = self._registered() + count
        workers = [self._start("dask_worker", *flags, first_on_path=first_on_path) for _ in range(count)]
        until(lambda: not wait or self._registered() >= target)
        return workers

    def _registered(self):
        return self.log.read_text().count("Registered to:")

    def _start(self, command, *flags, first_on_path=None):
        path = os.pathsep.join(str(folder) for folder in (first_on_path, ROOT) if folder)
        with self.log.open("a") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{command}", *self._flags, *flags],
                cwd=self._folder,
                env={**os.environ, "PYTHONPATH": path},
                stdout=log,
                stderr=log,
            )
        self._processes.append(process)
        return process

    def __enter__(self):
        try:
            self.start_scheduler()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for process in self._processes:
            process.kill()
            process.wait()
