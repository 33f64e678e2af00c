"""Each set of scenarios that a problem reads, as a store, with incomplete rows refused or dropped."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.general.data.histories import matched_scenarios
from bcdf.general.data.tables import DataTable
from bcdf.general.formula.values import DataColumn
from bcdf.scenarios.importing import as_store
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store, is_store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.headers import require_column
from bcdf.version import __version__


def complete_rows(
    file: str,
    folder: str,
    columns: Sequence[str] | None,
    *,
    drop: bool,
    drop_option: str,
    options: TableOptions,
    prefix: str,
    emit: Emit,
) -> Store:
    """A store that has `columns`. One that is given directly is checked for gaps later, as it is read."""
    try:
        store = as_store(
            file,
            folder,
            columns=columns,
            empty="nan" if drop else "refuse",
            options=options,
            prefix=prefix,
            emit=emit,
        )
    except InputError as error:
        if "the cell is empty" not in str(error):
            raise
        raise InputError(f"{error} {drop_option} leaves out such rows.") from None
    if not drop:
        return store
    shown = files.redact(file)
    used = [require_column(store.names, name, shown) for name in columns or store.names]
    location = files.join(folder, f"complete-{files.json_digest([store.digest, used])[:16]}.zarr")
    if (complete := Store.find(location)) is None:
        count, mass = 0, 0.0
        for chunk in _complete(store, used, 1.0):
            count += len(chunk.values)
            mass += len(chunk.values) if chunk.probabilities is None else float(chunk.probabilities.sum())
        if count == store.count:
            return store
        if not mass:
            raise InputError(f"{shown}: every scenario has a gap in the columns that are used.")
        names = [store.names[column] for column in used]
        complete = write_stream(location, names, _complete(store, used, mass), emit=emit)
    scaled = ", and scaled the probabilities of the rest to sum to 1" if store.weighted else ""
    text = f"left out {store.count - complete.count:,} of {store.count:,} rows for their gaps{scaled}."
    emit(Notice(f"{shown}: {text}", warning=True))
    return complete


def _complete(store: Store, used: Sequence[int], mass: float) -> Iterator[Chunk]:
    count = 0
    for index in range(store.chunk_count):
        chunk = store.read(index)
        values = chunk.values[:, used]
        if (kept := ~np.isnan(values).any(axis=1)).any():
            probabilities = None if chunk.probabilities is None else chunk.probabilities[kept] / mass
            yield Chunk(count, values[kept], probabilities)
            count += int(kept.sum())


@dataclass(frozen=True)
class ScenarioSet:
    """A table, with those that are joined to it."""

    tables: Sequence[DataTable]
    stored_as: Mapping[DataColumn, str]  # the columns in use
    scenarios: Chunk | None  # of tables with a key. Others are streamed

    def store(self, folder: str, emit: Emit) -> Store:
        names, table = list(self.stored_as.values()), self.tables[0]
        if self.scenarios is None:
            store = complete_rows(
                table.section.file,
                folder,
                names,
                drop=table.section.gaps == "drop",
                drop_option=f'{table.place}.gaps = "drop"',
                options=table.section.format.options,
                prefix=f"{table.place}.format.",
                emit=emit,
            )
            file = table.section.file
            if table.digest != (Store.open(file).digest if is_store(file) else files.file_digest(file)):
                raise InputError(f"{table.place}.file has changed since the run began. Run it again.")
            return store
        made_of = [[each.digest, each.section.model_dump(exclude={"file"})] for each in self.tables]
        # Stores that are already there are found by this name.
        location = files.join(folder, f"keyed-{files.json_digest([made_of, names, __version__])[:16]}.zarr")
        return Store.find(location) or write_stream(location, names, [self.scenarios], emit=emit)


def plan_scenario_set(
    name: str, tables: Mapping[str, DataTable], wanted: set[DataColumn], emit: Emit
) -> ScenarioSet:
    """Tables with a key are read and checked here."""
    own = [tables[name], *(table for table in tables.values() if table.section.join == name)]
    used = {t.name: [column for column in t.headers if DataColumn(t.name, column) in wanted] for t in own}
    stored_as = {
        DataColumn(table.name, column): (f"{table.name}." if len(own) > 1 else "") + table.headers[column]
        for table in own
        for column in used[table.name]
    }
    return ScenarioSet(own, stored_as, None if own[0].whole is None else matched_scenarios(own, used, emit))
