"""The checked options of the library's functions."""

import os
from numbers import Integral
from pathlib import Path
from typing import Any

from bcdf.errors import InputError
from bcdf.risk.inputs.arguments import as_number
from bcdf.solver.problem import Settings


def as_tolerance(value: Any) -> float:
    tolerance = as_number(value, "tolerance")
    if not 1e-9 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-9 and 0.1, but is {tolerance:g}.")
    return tolerance


def as_seconds(value: Any) -> float:
    seconds = float("inf") if value is None else as_number(value, "time_limit")
    if seconds <= 0:
        raise InputError(f"time_limit must be a positive number of seconds, but is {seconds:g}.")
    return seconds


def as_folder(value: Any) -> str | None:
    if value is not None and (
        not isinstance(value, str | os.PathLike) or not str(value) or Path(value).is_file()
    ):
        raise InputError(f"checkpoint must be a folder, but is {value!r}.")
    return None if value is None else os.fspath(value)


def _count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, but is {value!r}.")
    return int(value)


def as_settings(tolerance: Any, accelerate: Any, starts: Any, max_iterations: Any) -> Settings:
    if accelerate not in (True, False):
        raise InputError(f"accelerate must be True or False, but is {accelerate!r}.")
    starts = None if starts is None else _count(starts, "starts")
    return Settings(
        as_tolerance(tolerance), bool(accelerate), starts, _count(max_iterations, "max_iterations")
    )
