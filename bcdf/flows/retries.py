"""Trying again after a transient fault. Prefect repeats a step, and `retried` covers all the rest."""

import time
from collections.abc import Callable
from typing import TypeVar

from bcdf.events import Notice
from bcdf.runs.failures import describe_error, is_transient
from bcdf.runs.launcher import Launcher

T = TypeVar("T")

RETRY_SECONDS = [2.0, 10.0]  # the wait before each retry
_GIVEN_UP = "Its step has had all its retries."


def retried(job: Callable[[], T], launcher: Launcher) -> T:
    """A job reads its config, inputs and checkpoints outside any step. Called again, it resumes."""
    for seconds in RETRY_SECONDS:
        try:
            return job()
        except Exception as error:
            if (
                not is_transient(error)
                or _GIVEN_UP in getattr(error, "__notes__", ())
                or launcher.stop.reason
            ):
                raise
            launcher.emit(trying_again(error))
        time.sleep(seconds)
    return job()


def given_up(error: BaseException) -> BaseException:
    """Mark the last error of a step, so that the job is not repeated as well."""
    if is_transient(error):
        error.add_note(_GIVEN_UP)
    return error


def trying_again(error: BaseException) -> Notice:
    return Notice(f"{describe_error(error)} Trying again.", warning=True)
