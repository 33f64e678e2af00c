"""Limit BLAS, OpenMP and Numba to one thread.

The engine already runs a task on every core. A threaded BLAS would also split its sums by its thread count,
so that the bits would depend on where a chunk was computed.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import LibController, ThreadpoolController


class _ThreadPools:
    """The loaded thread pools. Some have one setting for the process, so the last holder restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._module_count = 0
        self._loaded: list[LibController] = []
        self._before: dict[str, tuple[LibController, int]] = {}

    def acquire(self) -> None:
        with self._lock:
            # A search takes milliseconds, and only an import brings a new library.
            if self._module_count != len(sys.modules):
                self._module_count = len(sys.modules)
                self._loaded = ThreadpoolController().lib_controllers
            for library in self._loaded:
                if (threads := library.get_num_threads()) not in (1, None):
                    self._before.setdefault(library.filepath, (library, threads))
                    _set_threads(library, 1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            while self._before and not self._holders:
                _set_threads(*self._before.popitem()[1])


def _set_threads(library: LibController, count: int) -> None:
    # Recent threadpoolctl silently ignores every thread but the first that set OpenBLAS, until it is cleared.
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(count)
    clear(force=True)


_pools = _ThreadPools()


@contextmanager
def one_thread() -> Iterator[None]:
    """Make the numerical libraries that are loaded compute on the calling thread alone. It may be nested."""
    with ExitStack() as stack:
        numba = sys.modules.get("numba")
        if numba is not None and hasattr(numba, "set_num_threads"):  # another thread may be importing it
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(1)
        _pools.acquire()
        stack.callback(_pools.release)
        yield
