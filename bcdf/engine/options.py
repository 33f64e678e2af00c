"""Where passes run. The field names are the keys of a config file's [cluster] table."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from bcdf.errors import InputError

SMALLEST_MEMORY_LIMIT = 400_000_000  # an idle worker with NumPy, Zarr and Numba loaded takes about half
_ADDRESS = re.compile(r"(?:(?P<scheme>tcp|tls)://)?(?P<host>[\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})")


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}:{self.port}"


@dataclass(frozen=True)
class ClusterOptions:
    """With neither `workers` nor `scheduler`, passes run on threads in this process."""

    workers: int | None = None  # local processes to start
    scheduler: str | None = None  # the address of a running Dask scheduler
    threads: int | None = None  # of this process (default: its cores), or of each local worker (default: 1)
    memory_limit: str | int | None = None  # of each local worker: bytes, or text such as "2 GB"
    cache: str | int | None = None  # chunks kept between passes, by this process or by each worker
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    timeout: float = 60.0  # seconds to wait for the scheduler, or for a worker

    def __post_init__(self) -> None:
        for key in ("workers", "threads"):
            count = getattr(self, key)
            if count is not None and (isinstance(count, bool) or not isinstance(count, int) or count < 1):
                raise InputError(f"cluster.{key} must be a whole number, 1 or more, not {count!r}.")
        if not (isinstance(self.timeout, int | float) and 0 < self.timeout < math.inf):
            raise InputError(f"cluster.timeout must be a positive number of seconds, not {self.timeout!r}.")
        _size("cache", self.cache)
        self._check_workers()
        self._check_tls()

    @property
    def memory_limit_bytes(self) -> int | None:
        return _size("memory_limit", self.memory_limit)

    @property
    def cache_bytes(self) -> int | None:
        return _size("cache", self.cache)

    @property
    def address(self) -> Address | None:
        if self.scheduler is None:
            return None
        parts = _ADDRESS.fullmatch(self.scheduler.strip().removesuffix("/"))
        if parts is None or not 0 < int(parts["port"]) < 65536:
            # The text is not repeated, since a mistaken URL may hold a password.
            raise InputError(
                "cluster.scheduler (--scheduler) must be HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT."
            )
        scheme = parts["scheme"] or ("tls" if self.tls_ca else "tcp")
        return Address(scheme, parts["host"], int(parts["port"]))

    def _check_workers(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            raise InputError(
                "Give cluster.workers (--workers) to start a local cluster, or cluster.scheduler "
                "(--scheduler) to use a running one, but not both."
            )
        if (limit := self.memory_limit_bytes) is not None and limit < SMALLEST_MEMORY_LIMIT:
            raise InputError(
                f"cluster.memory_limit is {limit:,} bytes, and a worker needs {SMALLEST_MEMORY_LIMIT:,}. "
                'Give the unit, as in "2 GB".'
            )
        if self.workers and limit and (self.cache_bytes or 0) > 0.7 * limit:
            raise InputError(
                "cluster.cache must be at most 70% of cluster.memory_limit: Dask pauses a worker at 80%."
            )

    def _check_tls(self) -> None:
        files = {key: getattr(self, key) for key in ("tls_ca", "tls_cert", "tls_key")}
        missing = [f"cluster.{key}" for key, path in files.items() if path is None]
        if 0 < len(missing) < len(files):
            raise InputError(f"TLS needs all three of its files. Give {' and '.join(missing)} too.")
        if (address := self.address) and address.scheme == "tcp" and not missing:
            raise InputError(
                f"cluster.scheduler is {address}, which is not encrypted, but TLS files are given. "
                "Start the address with tls://."
            )

    def tls_files(self) -> tuple[str, str, str] | None:
        """The authority, certificate and key, once each is seen to be a file."""
        if self.tls_ca is None or self.tls_cert is None or self.tls_key is None:
            return None
        for key in ("tls_ca", "tls_cert", "tls_key"):
            path = str(getattr(self, key))
            if "\n" in path or "-----" in path or len(path) > 255:
                raise InputError(f"cluster.{key} must be the path of a PEM file, not its contents.")
            if not Path(path).is_file():
                raise InputError(f"cluster.{key}: there is no file {path}.")
        return str(self.tls_ca), str(self.tls_cert), str(self.tls_key)


def _size(key: str, size: str | int | None) -> int | None:
    if size is None:
        return None
    from dask.utils import parse_bytes

    try:
        count = parse_bytes(size) if re.match(r"\s*\.?\d", str(size)) else -1
    except (ValueError, OverflowError):
        count = -1
    if count < 0:
        raise InputError(f'cluster.{key} must be a number of bytes or a size such as "2 GB", not {size!r}.')
    return count
