"""The decorators that compile bcdf's kernels with Numba. No other file chooses Numba's options.

Python calls a `kernel`. A `helper` is called only by compiled code, and must not allocate an array. The
`summing` kinds may reorder their arithmetic, which lets a sum vectorise. That order is fixed at compile time,
so the bits are still repeatable. The other kinds keep the order as written, so that a tie with a threshold
stays an exact tie.

The cache notices a change only in a kernel's own file, so keep a kernel and its helpers in one file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from bcdf.engine.kernel_cache import cache_on_disk

F = TypeVar("F", bound=Callable[..., Any])

_REORDERED = {"reassoc", "contract"}
# Numba does not document these. They leave out reference counts, which would cost a helper as much as its
# work, and the wrappers through which Python would call it. They change the speed and never the result.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk with its helpers."""
    return _cached(function, fastmath=False)


def summing_kernel(function: F) -> F:
    """Compile a `kernel` whose sums may be reordered."""
    return _cached(function, fastmath=_REORDERED)


def helper(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return cast(F, njit(nogil=True, fastmath=False, **_known_private_options())(function))


def summing_helper(function: F) -> F:
    """Compile a `helper` whose sums may be reordered."""
    return cast(F, njit(nogil=True, fastmath=_REORDERED, **_known_private_options())(function))


def inlined(function: F) -> F:
    """Have Numba inline a small function into its compiled callers, whose options it then takes."""
    return cast(F, njit(inline="always")(function))


def _cached(function: F, **options: Any) -> F:
    dispatcher = njit(nogil=True, **options)(function)
    cache_on_disk(dispatcher, function)
    return cast(F, dispatcher)


def _known_private_options() -> dict[str, Any]:
    """Return those of the private options that the installed Numba has. It refuses any other."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in _PRIVATE_OPTIONS.items() if hasattr(CPUTargetOptions, name)}
