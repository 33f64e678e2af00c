"""Scenarios from the user's file: a table of default times, or a store."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial

from bcdf import files
from bcdf.credit.scenarios.default_times import TimeReading, check_together, name_columns
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.credit.scenarios.stored import KIND, StoreLabel, open_defaults, write_chunks
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.events import Emit, Notice, Progress, ignore
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store, is_store
from bcdf.scenarios.tables import TableOptions, open_numbers
from bcdf.scenarios.tables.opening import open_source, reading_of

_SHOWN = 10
_BYTES_CHECKED = 1 << 20  # for the encoding of a header


def store_under(folder: str, recipe: str) -> str:
    return files.join(folder, f"{recipe[:16]}.zarr")


@dataclass(frozen=True)
class ScenarioFile:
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
        return cls(location, reading, options, prefix, store, store.digest)

    @property
    def label(self) -> StoreLabel | None:
        """None unless it is a store of default periods."""
        return StoreLabel.of(self.store) if self.store and self.store.kind == KIND else None

    @property
    def recipe(self) -> str:
        reading = self.reading
        if self.store is not None:
            return open_defaults(self.store, reading).digest
        terms = [reading.names, asdict(reading.timeline), reading.zero_means_survival, self.options.recipe]
        return files.json_digest([self.digest, terms, *([reading.obligors] if reading.obligors else [])])

    def write(self, location: str, emit: Emit) -> Store:
        """Convert a table to a store of the pool's default periods."""
        label = StoreLabel(tuple(self.reading.names), self.reading.timeline, self.recipe)
        return write_chunks(self._table_chunks(emit), location, label, emit)

    def defaults(self, stores_folder: str, emit: Emit) -> Defaults:
        """A table is converted under `stores_folder`, once."""
        location = store_under(stores_folder, self.recipe)
        return open_defaults(self.store or Store.find(location) or self.write(location, emit), self.reading)

    def check(self, defaults: Defaults, engine: Engine, emit: Emit) -> None:
        """Read a store of times once, so that a bad time is refused before any solving."""
        if self.store is not None:
            columns = name_columns(
                self.reading.names, self.reading.obligors, self.store.names, self.reading.file
            )
            self._report_spellings([self.store.names[column] for column in columns], emit)
        if self.label is not None:
            return
        total = defaults.chunk_count
        found = engine.map(
            partial(_any_default, defaults),
            range(total),
            lambda done: emit(Progress("checking", done, total)),
        )
        if not any(found):
            text = f"{self.reading.file}: no name defaults within the horizon. Are the times in years?"
            emit(Notice(text, warning=True))

    def _table_chunks(self, emit: Emit) -> Iterator[Chunk]:
        reading, labels = self.reading, list(self.reading.names)
        if reading.obligors is not None:  # several names may then read one column
            quiet = reading_of(self.location, self.options, self.prefix, ignore)
            header = open_source(quiet, [*labels, *reading.obligors], _BYTES_CHECKED).header
            labels = [header[k] for k in name_columns(reading.names, reading.obligors, header, reading.file)]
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
            check_together(reading.names, reading.obligors, periods, reading.file, first_row)
            yield Chunk(first_row, periods, probabilities)
        if files.file_digest(self.location) != self.digest:
            raise InputError(f"{self.reading.file} changed while it was being read. Run again.")

    def _report_spellings(self, header: Sequence[str], emit: Emit) -> None:
        pairs = zip(header, self.reading.names, strict=True)
        if taken := [f"{label!r} for {name!r}" for label, name in pairs if label != name]:
            more = f" and {len(taken) - _SHOWN} more" if len(taken) > _SHOWN else ""
            emit(Notice(f"{self.reading.file}: took {', '.join(taken[:_SHOWN])}{more}."))


def _any_default(defaults: Defaults, index: int) -> bool:
    return bool(defaults.read(index)[0].any())
