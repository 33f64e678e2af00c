"""Hold BLAS, OpenMP and Numba to one thread.

The engine already runs a task on every core. A threaded BLAS would also split its sums by its thread count,
so that the bits would depend on where a chunk was computed.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


class _Libraries:
    """The loaded thread pools. BLAS has one setting for the process, which the last holder restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()
        self._module_count = 0

    def hold(self) -> ThreadpoolController:
        """Limit BLAS, and return the OpenMP pools, whose setting belongs to each thread."""
        with self._lock:
            # A search takes milliseconds, and only an import brings a new library.
            imported = self._module_count != len(sys.modules)
            if imported:
                self._module_count = len(sys.modules)
                found = ThreadpoolController()
                self._blas, self._openmp = found.select(user_api="blas"), found.select(user_api="openmp")
            if imported or not self._holders:
                self._restore.enter_context(self._blas.limit(limits=1))
            self._holders += 1
            return self._openmp

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._restore.close()


_libraries = _Libraries()


@contextmanager
def one_thread() -> Iterator[None]:
    """Make the numerical libraries that are loaded compute on the calling thread alone. It may be nested."""
    with ExitStack() as stack:
        numba = sys.modules.get("numba")
        if numba is not None and hasattr(numba, "set_num_threads"):  # another thread may be importing it
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(1)
        openmp = _libraries.hold()
        stack.callback(_libraries.release)
        stack.enter_context(openmp.limit(limits=1))
        yield
