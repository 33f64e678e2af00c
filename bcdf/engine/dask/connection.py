"""A Dask client: the caller's own, one of a running scheduler, or one of workers started on loopback."""

import logging
import math
import os
import signal
import socket
import ssl
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr
from distributed.versions import VersionMismatchWarning

from bcdf.engine.options import SMALLEST_MEMORY_LIMIT, Address, ClusterOptions
from bcdf.engine.waiting import ClusterLostError, Wait, Watcher, in_background
from bcdf.errors import ClusterError, InputError

CLOSE_SECONDS = 5
LOOPBACK = "127.0.0.1"

# Dask's own setting has glibc return every freed array to the system, and fault it in again for the next.
_WORKER_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 64 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}
_SET_BY_DASK = ("PYTHONHASHSEED", "__DASK_PARENT_PID")
_SETTINGS = {
    "distributed.worker.profile.enabled": False,  # it samples every 10 ms, for a dashboard that is not served
    "distributed.admin.tick.interval": "500ms",
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in _WORKER_ENVIRONMENT.items()},
}


@contextmanager
def borrowed_client(client: Any) -> Iterator[Client]:
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client, not a {type(client).__name__}.")
    if client.asynchronous:
        raise InputError("client must be a blocking Dask client, made without asynchronous=True.")
    if client.status != "running":
        raise InputError(f"client must be connected, but it is {client.status}.")
    yield client


@contextmanager
def remote_client(options: ClusterOptions, watcher: Watcher) -> Iterator[Client]:
    address = options.address
    assert address is not None
    credentials = security(options)
    context = _tls_context(credentials) if address.scheme == "tls" else None
    handshake = in_background(lambda: _await_handshake(address, context, options.timeout))
    wait = Wait(watcher, timeout=math.inf)
    while not wait.poll(handshake):  # which has its own timeouts, and names their causes
        wait.check(f"The Dask scheduler at {address} has not answered", stalled=True)
    handshake.result()
    with ExitStack() as stack:
        # What goes wrong is raised as one ClusterError, so Dask need not log it as well.
        stack.enter_context(silence_logging_cmgr("critical"))
        try:
            with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
                client = Client(
                    str(address), security=credentials, timeout=options.timeout, set_as_default=False
                )
        except Exception as error:
            kind = ClusterLostError if isinstance(error, OSError) else ClusterError
            raise kind(f"Cannot work with the Dask scheduler at {address}: {error}") from error
        stack.callback(_disconnect, client)
        yield client


def _disconnect(client: Client) -> None:
    with suppress(OSError):  # a scheduler that is gone cannot answer
        client.close(timeout=CLOSE_SECONDS)


def security(options: ClusterOptions) -> Security:
    """The options' TLS files in every role, or else whatever Dask's own configuration holds."""
    files = options.tls_files()
    if files is None:
        return Security()
    authority, certificate, key = files
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError:
        raise InputError(f"cluster.tls_ca: {authority} is not a readable PEM certificate.") from None
    try:
        context.load_cert_chain(certificate, key, password="")  # without one, OpenSSL would prompt
    except OSError:
        raise InputError(
            f"cluster.tls_cert and cluster.tls_key: {certificate} and {key} are not a readable PEM "
            "certificate and its own key, with no passphrase."
        ) from None
    roles: dict[str, str] = {}
    for role in ("client", "scheduler", "worker"):
        roles |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return Security(require_encryption=True, tls_ca_file=authority, **roles)


def _tls_context(credentials: Security) -> ssl.SSLContext:
    context = credentials.get_connection_args("client")["ssl_context"]
    if context is None:
        raise InputError("A tls:// scheduler needs cluster.tls_ca, cluster.tls_cert and cluster.tls_key.")
    return context


def _await_handshake(address: Address, context: ssl.SSLContext | None, timeout: float) -> None:
    """Wait for the scheduler's handshake. Dask's client reports a refused certificate as a mere timeout."""
    scheduler = f"The Dask scheduler at {address}"
    with _connect(address, timeout) as plain:
        try:
            with context.wrap_socket(plain) if context else plain as connection:
                if connection.recv(1):
                    return
        except ssl.SSLCertVerificationError as error:
            raise ClusterError(
                f"{scheduler} has a certificate that cluster.tls_ca does not accept: {error.verify_message}."
            ) from None
        except TimeoutError:
            hint = "" if context else " If it uses TLS, give a tls:// address and the cluster.tls_* files."
            raise ClusterLostError(
                f"Something listens at {address}, but did not answer as a Dask scheduler within "
                f"{timeout:g} s (cluster.timeout).{hint}"
            ) from None
        except OSError as error:
            if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
                raise ClusterError(f"{scheduler} does not use TLS.") from None
    if context:
        raise ClusterError(
            f"{scheduler} refused this client's certificate. cluster.tls_cert must be in date, and signed by "
            "the authority that the scheduler trusts."
        )
    raise ClusterLostError(f"{scheduler} closed the connection.")


def _connect(address: Address, timeout: float) -> socket.socket:
    deadline = time.monotonic() + timeout
    while True:
        try:
            return socket.create_connection((address.host.strip("[]"), address.port), timeout)
        except OSError as error:
            if time.monotonic() >= deadline:
                raise ClusterLostError(
                    f"No Dask scheduler answered at {address} within {timeout:g} s (cluster.timeout): "
                    f"{error.strerror or error}."
                ) from None
        time.sleep(0.2)


def dask_setup(worker: object) -> None:
    """Run by Dask in each new worker process, which then ends only with the driver.

    Ctrl-C goes to a whole process group, and the driver still needs its workers to check its best answer.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setsid"):
        os.setsid()
    logging.getLogger("distributed").handlers = [logging.NullHandler()]


@contextmanager
def local_client(options: ClusterOptions) -> Iterator[Client]:
    assert options.workers is not None
    memory_limit = options.memory_limit_bytes or MEMORY_LIMIT // options.workers
    if memory_limit < SMALLEST_MEMORY_LIMIT:
        raise InputError(
            f"cluster.workers (--workers) is {options.workers:,}, but this machine has memory for "
            f"{MEMORY_LIMIT // SMALLEST_MEMORY_LIMIT:,} at most."
        )
    credentials = security(options)
    with ExitStack() as stack:
        stack.enter_context(_environment_restored())
        with dask.config.set(_SETTINGS):
            with _interrupts_blocked():
                cluster = LocalCluster(
                    n_workers=0,
                    threads_per_worker=options.threads or 1,
                    memory_limit=memory_limit,
                    host=LOOPBACK,
                    dashboard_address=None,
                    # With no dashboard the scheduler still serves HTTP, by default on every interface.
                    scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                    security=credentials,
                    silence_logs=logging.CRITICAL,
                    preload=[__name__],
                )
                stack.callback(_stop, cluster)
            _start_workers(cluster, options.workers, options.timeout)
            client = Client(cluster, set_as_default=False, direct_to_workers=True, timeout=options.timeout)
        stack.callback(_disconnect, client)
        yield client


def _start_workers(cluster: LocalCluster, count: int, timeout: float) -> None:
    async def started() -> None:
        cluster.scale(count)
        await cluster

    try:
        cluster.sync(started, callback_timeout=timeout)
        cluster.wait_for_workers(count, timeout=1)
    except Exception as error:
        raise ClusterError(
            f"The {count} local workers did not start within {timeout:g} s (cluster.timeout). A script that "
            'starts workers must do so under `if __name__ == "__main__":`.'
        ) from error


def _stop(cluster: LocalCluster) -> None:
    with suppress(TimeoutError):  # workers that are left end with this process
        cluster.close(timeout=30)


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Threads started here, and their processes, ignore Ctrl-C and SIGHUP from their first moment."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        resource_tracker.ensure_running()  # it unblocks SIGINT when it starts, and would die of SIGHUP
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask hands settings to its workers by changing this process's environment."""
    names = {*dask.config.get("distributed.nanny.pre-spawn-environ"), *_WORKER_ENVIRONMENT, *_SET_BY_DASK}
    absent = names - os.environ.keys()
    try:
        yield
    finally:
        for name in absent:
            os.environ.pop(name, None)
