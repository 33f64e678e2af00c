"""Prefect's server on loopback, as a child process that ends when its parent closes standard input or dies.

It writes one line to its parent: the API's URL once that answers, or an empty line if Prefect's own settings
already name a server.
"""

import argparse
import gc
import os
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import FrameType

LOOPBACK = "127.0.0.1"
SHUTDOWN_SECONDS = 10
# Prefect counts a deployment's slots in its database, and by default keeps their leases in memory only.
LEASES_ON_DISK = "prefect.server.concurrency.lease_storage.filesystem"
_LONGEST_START_SECONDS = 300


def main() -> None:
    gc.disable()  # until it has started, since collections would take a seventh of that time
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, help="with the scheduler and the web interface, on this port")
    port = parser.parse_args().port
    parent = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    orphaned, started = threading.Event(), threading.Event()
    threading.Thread(target=_watch_parent, args=(orphaned, started), daemon=True).start()

    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        print(file=parent, flush=True)
        return

    import httpx
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            # Two first starts would both create the tables.
            with FileLock(settings.home / "bcdf-start.lock"), _whole_database(settings.home):
                await super().startup(sockets)
            gc.freeze()
            gc.enable()
            started.set()
            if self.started and not orphaned.is_set():
                print(f"http://{LOOPBACK}:{listener.getsockname()[1]}/api", file=parent, flush=True)
                # FastAPI takes a second to build its routes for the first request. The parent need not wait.
                await httpx.AsyncClient(transport=httpx.ASGITransport(app)).get(f"http://{LOOPBACK}/api/")

        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            """systemd sends SIGTERM to all of a service's processes, and the parent still needs this one."""

        async def on_tick(self, counter: int) -> bool:
            return orphaned.is_set() or await super().on_tick(counter)

    listener = _listen(port or 0)
    settings.home.mkdir(parents=True, exist_ok=True)
    gc.freeze()  # which spares the collection that `final` asks for
    app = create_app(ephemeral=port is None, final=True)
    if orphaned.is_set():
        return
    Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=2)).run([listener])
    os._exit(0)  # all is written, and the interpreter's own teardown takes a second


def _listen(port: int) -> socket.socket:
    """The server of a `bcdf serve` that was just killed needs some seconds to give up its port."""
    deadline = time.monotonic() + SHUTDOWN_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError):
            return socket.create_server((LOOPBACK, port))
        time.sleep(0.2)
    sys.exit(f"Port {port} is in use. Choose another with --port, or set PREFECT_API_URL to use that server.")


@contextmanager
def _whole_database(home: Path) -> Iterator[None]:
    """Start again on a database whose creation was cut short. Prefect cannot finish half a migration."""
    database, unfinished = home / "prefect.db", home / "bcdf-creating-database"
    if unfinished.exists() and not _has_flows(database):
        for file in home.glob("prefect.db*"):
            file.replace(home / f"unfinished-{file.name}")
    if not database.exists():
        unfinished.touch()
    yield
    unfinished.unlink(missing_ok=True)


def _has_flows(database: Path) -> bool:
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(database)) as connection:
        return connection.execute("select 1 from flow").fetchone() is not None
    return False


def _watch_parent(orphaned: threading.Event, started: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    orphaned.set()
    started.wait(_LONGEST_START_SECONDS)  # a migration that is cut short would damage the user's database
    time.sleep(SHUTDOWN_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    main()
