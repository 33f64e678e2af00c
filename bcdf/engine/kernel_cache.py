"""Numba's disk cache of compiled kernels, made safe against damaged files and a full disk.

Numba's own files have no checksum and are not synced. An empty one stops every later process, and one with a
block of zeros would be run as machine code. Its index is also written before the code, so a failed write
can leave it pointing at the code of an older source. Here each compiled signature has one file and there is
no index. A file that is stale or damaged fails its checksum, and is compiled and written again.
"""

import linecache
import logging
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from bcdf import files

_CHECKSUM_BYTES = 16
_warned = threading.Event()


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Do what `njit(cache=True)` does, with checked files. Numba has no public way to replace them."""
    try:
        dispatcher._cache = _KernelCache(function)
    except RuntimeError:  # Numba can write neither beside the source nor in the user's cache folder
        # A shared temporary folder would be unsafe: Numba runs whatever it finds in its cache.
        _warn_once("bcdf has nowhere to keep its compiled code")


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(Path(self.cache_path), function)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _warn_once(f"bcdf cannot keep its compiled code in {self.cache_path} ({error.strerror})")


class _CheckedFiles:
    """The files of one function. Numba's key tells its signatures and processors apart."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._function = folder, function
        linecache.checkcache(function.__code__.co_filename)  # a notebook may have reloaded the module
        source = "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))
        self._origin = xxhash.xxh3_128_digest(f"{numba.__version__}\n{source}".encode())

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        files.write_atomic(self._path(key), self._checksum(key, content) + content)

    def _path(self, key: Any) -> Path:
        module = self._function.__module__.rpartition(".")[2]
        digest = xxhash.xxh3_64_hexdigest(repr(key).encode())
        name = f"{module}.{self._function.__name__}.{sys.implementation.cache_tag}.{digest}.nbc"
        return self._folder / name

    def _checksum(self, key: Any, content: bytes) -> bytes:
        """It covers the source file, Numba's version and the key too."""
        return xxhash.xxh3_128_digest(self._origin + repr(key).encode() + content)


def _warn_once(fault: str) -> None:
    """Each package has a cache folder of its own, and one warning does for all."""
    if not _warned.is_set():
        _warned.set()
        logging.getLogger("bcdf").warning(
            f"{fault}, so each process spends some seconds compiling it. To keep it, set NUMBA_CACHE_DIR to "
            "a folder that this user can write in."
        )
