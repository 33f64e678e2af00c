"""What is checked before workers get work: that they run the driver's code, and see its files."""

import asyncio
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from bcdf import files
from bcdf.errors import ClusterError, InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.manifest import MANIFEST
from bcdf.version import __version__

Versions = dict[str, str]
OnWorkers = Callable[..., dict[str, Any]]  # calls a function on each worker, and gives the answers by address

_REMEDY = (
    "Use a folder that every machine mounts at the same path, or an s3:// location that the workers have "
    "credentials for."
)


def _portable_probe() -> Callable[[], Versions]:
    # A nested function is pickled by value, so it also runs where bcdf is not installed.
    def probe() -> Versions:
        import platform
        from contextlib import suppress
        from importlib import import_module, metadata

        versions = {"python": platform.python_version()}
        with suppress(ImportError):
            versions["bcdf"] = import_module("bcdf.version").__version__
        for name in ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "numcodecs"):
            with suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
        return versions

    return probe


read_versions = _portable_probe()


def require_same_bcdf(who: str, versions: Versions) -> None:
    if versions.get("bcdf") != __version__:
        has = f"runs bcdf {versions['bcdf']}" if "bcdf" in versions else "cannot import bcdf"
        raise ClusterError(
            f"{who} {has}, and this process runs bcdf {__version__}. Install that there, and restart it."
        )


class WorkerVersions:
    """Each distinct set of versions among the workers, and a warning for each that is not the driver's."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self.seen: list[Versions] = []
        self.warnings: list[str] = []

    def admit(self, address: str, versions: Versions) -> None:
        require_same_bcdf(f"The worker at {address}", versions)
        if versions in self.seen:
            return
        self.seen.append(versions)
        differences = [
            f"{name} {versions.get(name, 'missing')} (here {own})"
            for name, own in read_versions().items()
            if versions.get(name) != own
        ]
        if differences:
            self.warnings.append(
                f"The worker at {address} has {', '.join(differences)}. The last digits of a result, and "
                "simulated scenarios, may then depend on which worker computed them."
            )
            self._emit(Notice(self.warnings[-1], warning=True))


def check_files(run: OnWorkers, stores: Sequence[str], folder: str | None) -> None:
    for store in stores:
        manifest = files.join(files.absolute(store), MANIFEST)
        faults = run(_off_loop, _read, manifest, files.file_digest(manifest))
        _refuse(faults, f"cannot see the store {files.redact(store)}")
    if folder is not None:
        _check_folder(run, folder)


def _check_folder(run: OnWorkers, folder: str) -> None:
    """A path of the same name proves nothing, so each worker looks for a file that the driver just wrote."""
    marker = files.join(files.absolute(folder), f".bcdf-check.{uuid.uuid4().hex[:12]}.tmp")
    try:
        files.write_atomic(marker, marker)
    except (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{files.redact(folder)}: nothing can be written there: {error.strerror}.") from None
    try:
        faults = run(_off_loop, _read_and_write, marker, files.file_digest(marker))
    finally:
        files.remove(marker)
    _refuse(faults, f"cannot use the folder {files.redact(folder)}, where the scenarios are to be written")


def _refuse(faults: dict[str, str | None], what: str) -> None:
    failed = sorted((address, fault) for address, fault in faults.items() if fault)
    if failed:
        address, fault = failed[0]
        raise ClusterError(f"{len(failed)} of {len(faults)} workers {what}. On {address}: {fault}. {_REMEDY}")


async def _off_loop(test: Callable[[str, str], str | None], file: str, digest: str) -> str | None:
    """A slow file system must not hold up the worker's heartbeat."""
    try:
        return await asyncio.to_thread(test, file, digest)
    except FileNotFoundError:
        return "this process's files are not there"
    except ConnectionError:
        return None  # an outage says nothing of the worker, and the step that meets it is tried again
    except OSError as error:
        return error.strerror or str(error).rstrip(".")
    except InputError as error:
        return str(error).removeprefix(f"{file}: ").rstrip(".")


def _read(file: str, digest: str) -> str | None:
    return None if files.file_digest(file) == digest else "other data is at that location"


def _read_and_write(marker: str, digest: str) -> str | None:
    if fault := _read(marker, digest):
        return fault
    own = f"{marker}.{uuid.uuid4().hex[:12]}.tmp"
    files.write_atomic(own, b"")
    files.remove(own)
    return None
