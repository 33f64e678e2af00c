"""Default scenarios in stores: those of default periods that bcdf writes, and imported tables of times."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from bcdf.credit.scenarios.copula import Periods
from bcdf.credit.scenarios.default_times import Timeline, TimeReading, check_together, name_columns
from bcdf.credit.scenarios.defaults import Defaults, DefaultsChunk
from bcdf.engine.base import Engine
from bcdf.errors import DamagedDataError, InputError
from bcdf.events import Emit, Progress
from bcdf.files import json_digest, redact
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.writer import Receipt, StoreWriter

KIND = "default_periods"


@dataclass(frozen=True)
class StoreLabel:
    """What a store of default periods says of itself."""

    names: tuple[str, ...]
    timeline: Timeline
    recipe: str
    stress: Mapping[str, Any] | None = None  # that its scenarios hold already
    tuned_for: tuple[float, ...] | None = None  # the junior and senior limits of tail scenarios

    @property
    def attributes(self) -> dict[str, Any]:
        tail = {} if self.tuned_for is None else {"tuned_for": self.tuned_for}
        return {**asdict(self.timeline), "recipe": self.recipe, "stress": self.stress, **tail}

    @classmethod
    def of(cls, store: Store) -> "StoreLabel":
        try:
            timeline = Timeline(store.attributes["periods"], store.attributes["periods_per_year"])
            tuned_for = tuple(store.attributes.get("tuned_for", ())) or None
            return cls(
                store.names, timeline, store.attributes["recipe"], store.attributes["stress"], tuned_for
            )
        except KeyError as error:
            raise DamagedDataError(f"{redact(store.location)}: the attribute {error} is missing.") from None


@dataclass(frozen=True, eq=False)
class _Stored(Defaults):
    store: Store
    columns: tuple[int, ...] | None  # None where the store's order is the pool's
    reading: TimeReading
    conversion: Periods | None  # for a store of other periods

    def read(self, index: int) -> DefaultsChunk:
        first_row, values, probabilities = self.store.read(index)
        if self.columns is not None:
            values = values.take(self.columns, axis=1)
        if self.store.kind != KIND:
            values = self.reading.periods(values, first_row)
        elif self.conversion is not None:
            values = self.conversion[values]
        check_together(self.reading.names, self.reading.obligors, values, self.reading.file, first_row)
        return np.require(values, np.uint8, ("C", "W")), probabilities


def open_defaults(store: Store, reading: TimeReading) -> Defaults:
    """The pool's defaults in a store of either kind. Nothing is read yet."""
    columns = name_columns(reading.names, reading.obligors, store.names, reading.file)
    conversion = None
    made_for = StoreLabel.of(store).timeline if store.kind == KIND else None
    if made_for is not None and made_for != reading.timeline:
        conversion = reading.timeline.conversion(made_for)
        if conversion is None:
            raise InputError(
                f"{reading.file} holds {made_for}, which does not give {reading.timeline}. "
                "Change scenarios.periods and scenarios.periods_per_year, or simulate again."
            )
    terms = [str(made_for), str(reading.timeline), made_for is None and reading.zero_means_survival]
    return _Stored(
        digest=json_digest([store.digest, columns, terms]),
        first_rows=range(0, store.count, store.layout.chunk_rows),
        location=store.location,
        weighted=store.weighted,
        store=store,
        columns=None if columns == tuple(range(len(store.names))) else columns,
        reading=reading,
        conversion=conversion,
    )


def write_simulated(
    defaults: Defaults, location: str, label: StoreLabel, engine: Engine, emit: Emit
) -> Store:
    """Each task draws and writes one chunk."""
    writer = StoreWriter.create(
        location,
        label.names,
        defaults.count,
        np.uint8,
        weighted=defaults.weighted,
        kind=KIND,
        attributes=label.attributes,
    )
    total = writer.chunk_count
    emit(Progress("simulating", 0, total))
    receipts = engine.map(
        partial(_write_chunk, defaults, writer),
        range(total),
        lambda done: emit(Progress("simulating", done, total)),
    )
    return writer.publish(receipts)


def _write_chunk(defaults: Defaults, writer: StoreWriter, index: int) -> Receipt:
    return writer.write(index, *defaults.read(index))


def write_chunks(chunks: Iterable[Chunk], location: str, label: StoreLabel, emit: Emit) -> Store:
    """Stream through this process, for scenarios that workers may not be able to read."""
    return write_stream(location, label.names, chunks, kind=KIND, attributes=label.attributes, emit=emit)
