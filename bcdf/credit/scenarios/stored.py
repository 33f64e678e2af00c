"""Default scenarios in files: the stores of default periods that bcdf writes, and users' default times."""

import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf import files
from bcdf.credit.scenarios.copula import Periods
from bcdf.credit.scenarios.defaults import Defaults, DefaultsChunk
from bcdf.engine.base import Engine
from bcdf.errors import DamagedDataError, InputError, first_few
from bcdf.events import Emit, Notice, Progress, ignore
from bcdf.files import json_digest, redact
from bcdf.scenarios.importing import import_options, recording, repeat_import_notices, repeat_notices
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store, is_store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import TableOptions, open_numbers
from bcdf.scenarios.tables.headers import match_column, require_column, require_columns
from bcdf.scenarios.tables.opening import open_source, reading_of
from bcdf.scenarios.writer import Receipt, StoreWriter

_KIND = "default_periods"
_NAMES_SHOWN = 10
_BYTES_CHECKED = 1 << 20  # for the encoding of a header
# No decimal is the end of most months, so a time that close to one counts as that end. In months.
_MONTH_ROUNDING = 1e-3


@dataclass(frozen=True)
class Timeline:
    periods: int
    periods_per_year: int

    def __str__(self) -> str:
        return f"{self.periods} periods at {self.periods_per_year} a year"

    def conversion(self, other: "Timeline") -> Periods | None:
        """The period here of each period of `other`, from 0. None unless that is exact for all."""
        ratio, remainder = divmod(other.periods_per_year, self.periods_per_year)
        if remainder or other.periods < self.periods * ratio:
            return None
        periods = -(-np.arange(other.periods + 1) // ratio)
        return np.where(periods <= self.periods, periods, 0).astype(np.uint8)


@dataclass(frozen=True)
class TimeReading:
    """How to read the default times of one file. `zero_key` is the setting that says what 0 means."""

    file: str
    names: Sequence[str]
    timeline: Timeline
    zero_means_survival: bool | None
    zero_key: str
    obligors: Sequence[str] | None = None  # of each name, where some share one

    def periods(self, times: NDArray[np.floating], first_row: int) -> Periods:
        """Period t takes the times after the end of period t - 1, up to and including its own end."""
        self._refuse(times < 0, times, first_row, "is negative. Leave the cell empty for survival.")
        if self.zero_means_survival is None:
            settle = f"Set {self.zero_key} to true for survival, or to false for a default in period 1."
            self._refuse(times == 0, times, first_row, f"may mean survival or a default at once. {settle}")
        per_year, last = self.timeline.periods_per_year, self.timeline.periods
        near = times <= last / per_year + 1  # false for NaN
        if self.zero_means_survival:
            near &= times > 0
        slack = _MONTH_ROUNDING if per_year == 12 else 0.0
        found = np.maximum(np.ceil(times[near].astype(np.float64) * per_year - slack), 1)
        periods = np.zeros(times.shape, np.uint8)
        periods[near] = np.where(found <= last, found, 0)
        return periods

    def columns(self, header: Sequence[str]) -> tuple[int, ...]:
        """The column of each name, by the rule that holds for tables. Other columns are passed over.

        A name with no column takes that of its obligor, or else that of another of the obligor's names.
        """
        names, obligors, file = self.names, self.obligors, self.file
        exact = {label: column for column, label in enumerate(header)}

        def find(label: str) -> int | None:
            return exact[label] if label in exact else match_column(header, label, file)

        owners = obligors or names
        own = [find(name) for name in names]
        shared = {owner: column for owner, column in zip(owners, own, strict=True) if column is not None}
        shared |= {owner: column for owner in set(obligors or ()) if (column := find(owner)) is not None}
        lacking = [owner for owner in dict.fromkeys(owners) if owner not in shared]
        if len(lacking) > 1:
            require_columns(header, lacking, file)
        columns = []
        taken: dict[int, int] = {}
        for row, (name, owner) in enumerate(zip(names, owners, strict=True)):
            column = shared.get(owner) if own[row] is None else own[row]
            if column is None:
                place = file if owner == name else f"{file} has no column for the obligor {owner!r}, and"
                column = require_column(header, name, place)
            if owners[first := taken.setdefault(column, row)] != owner:
                both = f"{names[first]!r} and {name!r}"
                raise InputError(f"{file} has one column, {header[column]!r}, for {both}.")
            columns.append(column)
        return tuple(columns)

    def check_joint_defaults(self, periods: Periods, first_row: int) -> None:
        """Refuse a chunk of default periods in which the names of one obligor differ."""
        if self.obligors is None:
            return
        firsts: dict[str, int] = {}
        leads = [firsts.setdefault(obligor, column) for column, obligor in enumerate(self.obligors)]
        for row, column in np.argwhere(periods != periods[:, leads])[:1]:
            raise InputError(
                f"{self.file}, scenario {first_row + row + 1:,}: {self.names[leads[column]]!r} and "
                f"{self.names[column]!r} do not default together, though both belong to "
                f"{self.obligors[column]!r}. Give one column for each obligor, or set "
                "pool.columns.obligor = false to take the scenarios as they are."
            )

    def _refuse(
        self, bad: NDArray[np.bool_], times: NDArray[np.floating], first_row: int, fault: str
    ) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"{self.file}, scenario {first_row + row + 1:,}, column {self.names[column]!r}: "
                f"the default time {times[row, column]:g} {fault}"
            )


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
            attributes = store.attributes
            timeline = Timeline(attributes["periods"], attributes["periods_per_year"])
            tuned_for = tuple(attributes.get("tuned_for", ())) or None
            return cls(store.names, timeline, attributes["recipe"], attributes["stress"], tuned_for)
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
        if self.store.kind != _KIND:
            values = self.reading.periods(values, first_row)
        elif self.conversion is not None:
            values = self.conversion[values]
        self.reading.check_joint_defaults(values, first_row)
        return np.require(values, np.uint8, ("C", "W")), probabilities


def open_defaults(store: Store, reading: TimeReading) -> Defaults:
    """The pool's defaults in a store of either kind. Nothing is read yet."""
    columns = reading.columns(store.names)
    conversion = None
    made_for = StoreLabel.of(store).timeline if store.kind == _KIND else None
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
        kind=_KIND,
        attributes=label.attributes,
    )
    total = writer.chunk_count
    emit(Progress("simulating", 0, total))
    write = partial(_write_chunk, defaults, writer)
    receipts = engine.map(write, range(total), lambda done: emit(Progress("simulating", done, total)))
    return writer.publish(receipts)


def _write_chunk(defaults: Defaults, writer: StoreWriter, index: int) -> Receipt:
    return writer.write(index, *defaults.read(index))


def write_chunks(
    chunks: Iterable[Chunk], location: str, label: StoreLabel, emit: Emit, notices: Sequence[tuple[str, bool]]
) -> Store:
    """Stream through this process, for scenarios that workers may not be able to read.

    `notices` are those of reading the chunks, and may grow until the last one is read.
    """
    attributes = {**label.attributes, "notices": notices}
    return write_stream(location, label.names, chunks, kind=_KIND, attributes=attributes, emit=emit)


def store_under(folder: str, recipe: str) -> str:
    return files.join(folder, f"{recipe[:16]}.zarr")


@dataclass(frozen=True)
class ScenarioFile:
    """The user's file: a table of default times in years, or a store."""

    location: str
    reading: TimeReading
    options: TableOptions
    prefix: str  # of the options' names in messages
    store: Store | None  # None for a table
    digest: str  # of the content

    @classmethod
    def open(cls, location: str, reading: TimeReading, options: TableOptions, prefix: str) -> "ScenarioFile":
        """Check what can be checked without reading the scenarios."""
        if not is_store(location) and not files.exists(location):
            raise InputError(f"{reading.file}: there is no such file or store.")
        if not is_store(location) and not files.is_folder(location):
            return cls(location, reading, options, prefix, None, files.file_digest(location))
        store = Store.open(location)
        for option in (option for option, value in asdict(options).items() if value is not None):
            raise InputError(f"{reading.file} is a store, so {prefix}{option} has no use.")
        open_defaults(store, reading)
        _refuse_as_its_table(store, reading)
        return cls(location, reading, options, prefix, store, store.digest)

    @property
    def label(self) -> StoreLabel | None:
        """None unless it is a store of default periods."""
        return StoreLabel.of(self.store) if self.store and self.store.kind == _KIND else None

    @property
    def recipe(self) -> str:
        reading = self.reading
        if self.store is not None:
            return open_defaults(self.store, reading).digest
        terms = [reading.names, asdict(reading.timeline), reading.zero_means_survival, self.options.recipe]
        return files.json_digest([self.digest, terms, *([reading.obligors] if reading.obligors else [])])

    def defaults(self, stores_folder: str, emit: Emit) -> Defaults:
        """A table is converted to a store of the pool's default periods under `stores_folder`, once."""
        location = store_under(stores_folder, self.recipe)
        if (store := self.store) is not None:
            repeat_import_notices(store, emit)
            _warn_of_earlier_import(store, emit)
        elif (store := Store.find(location)) is not None:
            repeat_notices(store.attributes.get("notices", ()), self.location, emit)
        else:
            label = StoreLabel(tuple(self.reading.names), self.reading.timeline, self.recipe)
            notices: list[tuple[str, bool]] = []
            chunks = self._table_chunks(recording(notices, self.location, emit))
            store = write_chunks(chunks, location, label, emit, notices)
        return open_defaults(store, self.reading)

    def check(self, defaults: Defaults, engine: Engine, emit: Emit) -> None:
        """Read a store of times once, so that a bad time is refused before any solving."""
        if self.store is not None:
            columns = self.reading.columns(self.store.names)
            self._report_spellings([self.store.names[column] for column in columns], emit)
        if self.label is not None:
            return
        total, task = defaults.chunk_count, partial(_any_default, defaults)
        found = engine.map(task, range(total), lambda done: emit(Progress("checking", done, total)))
        if not any(found):
            text = f"{self.reading.file}: no name defaults within the horizon. Are the times in years?"
            emit(Notice(text, warning=True))

    def _table_chunks(self, emit: Emit) -> Iterator[Chunk]:
        reading, labels = self.reading, list(self.reading.names)
        if reading.obligors is not None:  # several names may then read one column
            silent = reading_of(self.location, self.options, self.prefix, ignore)
            header = open_source(silent, [*labels, *reading.obligors], _BYTES_CHECKED).header
            labels = [header[k] for k in reading.columns(header)]
        names = list(dict.fromkeys(labels))
        columns = [names.index(label) for label in labels]
        table = open_numbers(
            self.location,
            names,
            empty="nan",
            default_times=True,
            options=self.options,
            prefix=self.prefix,
            emit=emit,
        )
        self._report_spellings([table.names[column] for column in columns], emit)
        for first_row, times, probabilities in table:
            periods = reading.periods(times if names == labels else times[:, columns], first_row)
            reading.check_joint_defaults(periods, first_row)
            yield Chunk(first_row, periods, probabilities)
        if files.file_digest(self.location) != self.digest:
            raise InputError(f"{self.reading.file} changed while it was being read. Run again.")

    def _report_spellings(self, header: Sequence[str], emit: Emit) -> None:
        pairs = zip(header, self.reading.names, strict=True)
        if taken := [f"{label!r} for {name!r}" for label, name in pairs if label != name]:
            emit(Notice(f"{self.reading.file}: took {first_few(taken, _NAMES_SHOWN)}."))


def _refuse_as_its_table(store: Store, reading: TimeReading) -> None:
    """An import does not know that its numbers are default times, so it keeps what is refused among those."""
    if import_options(store).periods_by:
        raise InputError(
            f"{reading.file} was imported as a table of events, and default times cannot be added."
        )
    failed = store.attributes.get("failed_lookups", {})
    for name in (store.names[column] for column in reading.columns(store.names)):
        if name in failed:
            line, text = failed[name]
            raise InputError(
                f"{reading.file} was imported from a table with {text!r} on line {line}, column {name!r}. A "
                "failed look-up must not pass for survival. Correct the table and import it again. If it "
                f"means that the name survives, import it with --missing {shlex.quote(text)}."
            )


def _warn_of_earlier_import(store: Store, emit: Emit) -> None:
    """A store of an earlier release has only a notice of its failed look-ups, which names no column."""
    for text, _ in store.attributes.get("notices", ()) if "failed_lookups" not in store.attributes else ():
        if store.kind != _KIND and "an empty cell means survival" in text:
            emit(Notice(f"{redact(store.location)}: its import {text}", warning=True))


def _any_default(defaults: Defaults, index: int) -> bool:
    return bool(defaults.read(index)[0].any())
