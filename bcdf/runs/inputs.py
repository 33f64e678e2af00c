"""Getting a model's inputs ready: its small files, then its scenarios on an engine."""

import time
from dataclasses import dataclass, field
from typing import Any

from bcdf import files
from bcdf.engine.base import Engine
from bcdf.engine.launch import ClusterLostError
from bcdf.errors import ClusterError, InputError
from bcdf.events import Emit, Event, Notice, Progress
from bcdf.model import Model
from bcdf.report.text import without_credentials
from bcdf.runs.config.loading import Config
from bcdf.runs.kinds import load_model


@dataclass
class _Listener:
    forward: Emit
    warnings: list[str] = field(default_factory=list)
    last_chunk: float = field(default_factory=time.monotonic)

    def __call__(self, event: Event) -> None:
        if isinstance(event, Notice) and event.warning:
            self.warnings.append(without_credentials(event.text))
        elif isinstance(event, Progress):
            self.last_chunk = time.monotonic()
        self.forward(event)


@dataclass(frozen=True)
class Loaded:
    config: Config
    model: Model
    warnings: tuple[str, ...]  # about the input files; the result carries them


@dataclass(frozen=True)
class Prepared:
    engine: Engine
    stores: list[str]
    warnings: tuple[str, ...]
    stored_at: float  # by time.monotonic(). What follows is reading, which counts as solving


def load(config: Config, emit: Emit) -> Loaded:
    listener = _Listener(emit)
    return Loaded(config, load_model(config.problem, listener), tuple(listener.warnings))


def prepare(loaded: Loaded, folder: str, engine: Engine, emit: Emit) -> Prepared:
    """Bind the model to `engine`, whose workers must see each store and the `folder` for new ones."""
    unseen = None
    try:
        engine.check(folder=folder)
    except ClusterError as error:
        # With its scenarios already in a shared store, a run may keep its own folder on the driver's disk.
        if isinstance(error, ClusterLostError) or not (given := _given_stores(loaded.config)):
            raise
        engine.check(stores=given)
        unseen = error
    listener = _Listener(emit)
    try:
        stores = loaded.model.prepare(folder, engine, listener)
    except (InputError, OSError):
        if unseen and files.list_names(folder):
            raise unseen from None
        raise
    engine.check(stores=stores)
    return Prepared(engine, stores, tuple(listener.warnings), listener.last_chunk)


def config_texts(data: Any) -> list[str]:
    """Every text value of a config's data. Its locations are among them."""
    if isinstance(data, dict):
        return config_texts(list(data.values()))
    if isinstance(data, list | tuple):
        return [text for item in data for text in config_texts(item)]
    return [data] if isinstance(data, str) else []


def _given_stores(config: Config) -> list[str]:
    from bcdf.scenarios.store import is_store

    texts = config_texts(config.problem.model_dump())
    return [text for text in texts if text == files.absolute(text) and is_store(text)]
