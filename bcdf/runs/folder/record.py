"""What a result says of its own making: the config, the input digests and the versions."""

import dataclasses
import datetime
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any, Protocol

from bcdf.engine.base import Engine
from bcdf.model import Model
from bcdf.report.exhibits import Result
from bcdf.report.text import without_credentials
from bcdf.runs.config.loading import Config
from bcdf.runs.folder.results import plain_data
from bcdf.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "highspy", "dask", "distributed", "zarr", "numcodecs", "prefect")
_PACING = ("time_limit", "checkpoint_seconds")  # solver keys that change no finished answer


class Fingerprinted(Protocol):
    """Whatever was made from input files: a model, or a calibration."""

    @property
    def fingerprint(self) -> str: ...

    @property
    def inputs(self) -> Mapping[str, str]: ...


def provenance(config: Config, model: Fingerprinted, engine: Engine | None = None) -> dict[str, Any]:
    cluster = {key: value for key, value in dataclasses.asdict(config.cluster).items() if "tls" not in key}
    return {
        "created": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "fingerprint": model.fingerprint,
        "inputs": dict(model.inputs),
        "config": _config_data(config),
        "config_as_given": _config_data(config, exclude_unset=True),
        "cluster": {**cluster, "tls": config.cluster.tls_ca is not None},
        "versions": _versions(),
        "worker_versions": list(engine.worker_versions) if engine else [],
    }


def answers(result: Result, config: Config, model: Model) -> bool:
    """Whether `result` is of this config and these data."""

    def essence(data: dict[str, Any]) -> dict[str, Any]:
        solver = {key: value for key, value in data.get("solver", {}).items() if key not in _PACING}
        return {**data, "solver": solver}

    if result.get("fingerprint") != model.fingerprint:
        return False
    stored, current = essence(result.get("config", {})), essence(_config_data(config))
    return _same(stored, current, _config_data(config, exclude_unset=True))


def _same(stored: Any, current: Any, given: Any) -> bool:
    """Compare two configs. `given` holds what the user wrote of the `current` one, without its defaults.

    A key that the stored config's release did not have is a match, as long as the user leaves it unset.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        given = given if isinstance(given, dict) else {}
        return stored.keys() <= current.keys() and all(
            _same(stored[key], current[key], given.get(key)) if key in stored else key not in given
            for key in current
        )
    if isinstance(stored, list) and isinstance(current, list) and isinstance(given, list):
        return len(stored) == len(current) and all(map(_same, stored, current, given))
    return bool(stored == current)


def _config_data(config: Config, exclude_unset: bool = False) -> dict[str, Any]:
    data = config.problem.model_dump(by_alias=True, exclude_unset=exclude_unset)
    return without_credentials(plain_data(data))


def _versions() -> dict[str, str]:
    versions = {"bcdf": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
