"""An error as a task's result.

Dask would log a raised error on the worker, and hand over whichever came first in time. As results, errors
stay quiet, and the caller raises the first in chunk order.
"""

import pickle
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from bcdf.errors import ClusterError, InputError

T = TypeVar("T")


class ClusterLostError(ClusterError):
    """A scheduler or workers that are gone or out of reach. The same call may work later."""


@dataclass(frozen=True)
class Failure:
    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        error = self.error
        try:
            copy = pickle.loads(cloudpickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if error.__traceback__ and not isinstance(error, InputError | ClusterError):
            copy.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
        return Failure, (copy.with_traceback(None),)


def attempt(function: Callable[..., T], *arguments: Any) -> T | Failure:
    try:
        return function(*arguments)
    except Exception as error:
        return Failure(error)


def successes(results: Iterable[T | Failure]) -> list[T]:
    """Return the results, or raise the error of the first that failed."""
    values = []
    for result in results:
        if isinstance(result, Failure):
            raise result.error
        values.append(result)
    return values
