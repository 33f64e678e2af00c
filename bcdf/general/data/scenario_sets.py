"""Each set of scenarios that a problem reads, as a store, with incomplete rows refused or dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.general.data.histories import Matched, matched_scenarios
from bcdf.general.data.holdout import Holdout
from bcdf.general.data.tables import DataTable, with_dates
from bcdf.general.formula.derived import DataColumn
from bcdf.scenarios.importing import as_store, import_options
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store, is_store
from bcdf.scenarios.stream import selected_rows, write_stream
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.headers import require_columns
from bcdf.version import __version__

_NEEDS_EVERY_ROW = "A drawdown needs every period in turn, so no row can be left out."


def complete_rows(
    file: str,
    folder: str,
    columns: Sequence[str] | None,
    *,
    drop: bool,
    advice: str,
    options: TableOptions,
    prefix: str,
    emit: Emit,
) -> Store:
    """A store that has `columns`. One that is given directly is checked for gaps later, as it is read.

    `advice` follows the message on a gap.
    """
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
        raise InputError(f"{error} {advice}") from None
    if not drop:
        return store
    shown = files.redact(file)
    used = require_columns(store.names, columns or store.names, shown)
    location = files.join(folder, f"complete-{files.json_digest([store.digest, used])[:16]}.zarr")

    def has_no_gap(chunk: Chunk) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(chunk.values[:, used]).any(axis=1))

    if (complete := Store.find(location)) is None:
        count, mass = 0, 0.0
        for chunk in selected_rows(store, used, has_no_gap):
            count += len(chunk.values)
            mass += len(chunk.values) if chunk.probabilities is None else float(chunk.probabilities.sum())
        if count == store.count:
            return store
        if not mass:
            raise InputError(f"{shown}: every scenario has a gap in the columns that are used.")
        names = [store.names[column] for column in used]
        complete = write_stream(location, names, selected_rows(store, used, has_no_gap, mass), emit=emit)
    scaled = ", and scaled the probabilities of the rest to sum to 1" if store.weighted else ""
    text = f"left out {store.count - complete.count:,} of {store.count:,} rows for their gaps{scaled}."
    emit(Notice(f"{shown}: {text}", warning=True))
    return complete


@dataclass(frozen=True)
class ScenarioSet:
    """A table, with those that are joined to it."""

    tables: Sequence[DataTable]
    stored_as: Mapping[DataColumn, str]  # the columns in use
    matched: Matched | None  # of tables with a key. Others are streamed
    holdout: Holdout | None
    in_time_order: bool  # a drawdown is taken along its rows

    @property
    def horizon(self) -> int:
        return self.matched.horizon if self.matched else 1

    @property
    def dates(self) -> Sequence[datetime]:
        """Of each row, if it is in their order."""
        keys = self.matched.keys if self.matched and self.matched.is_sorted else ()
        return [key for key in keys if isinstance(key, datetime)]

    def store(self, folder: str, emit: Emit, held_out: bool = False) -> Store:
        """The rows that the optimiser sees, or else those that are `held_out`, if any are."""
        whole = (
            self._streamed(folder, emit) if self.matched is None else self._keyed(self.matched, folder, emit)
        )
        if self.in_time_order:
            self._check_order(whole, emit)
        if self.holdout is None:
            return whole
        return self.holdout.part(whole, list(self.stored_as.values()), held_out, folder, emit)

    def _streamed(self, folder: str, emit: Emit) -> Store:
        table, may_drop = self.tables[0], not self.in_time_order
        file = table.section.file
        store = complete_rows(
            file,
            folder,
            list(self.stored_as.values()),
            drop=table.section.gaps == "drop" and may_drop,
            advice=f'{table.place}.gaps = "drop" leaves out such rows.' if may_drop else _NEEDS_EVERY_ROW,
            options=table.section.format.options,
            prefix=f"{table.place}.format.",
            emit=emit,
        )
        if table.digest != (Store.open(file).digest if is_store(file) else files.file_digest(file)):
            raise InputError(f"{table.place}.file has changed since the run began. Run it again.")
        return store

    def _keyed(self, matched: Matched, folder: str, emit: Emit) -> Store:
        names = list(self.stored_as.values())
        made_of = [[each.digest, each.section.model_dump(exclude={"file"})] for each in self.tables]
        # Stores that are already there are found by this name.
        ways = {"in time order": self.in_time_order, "with keys spelled alike": matched.is_respelled}
        digest = files.json_digest([made_of, names, __version__, *(way for way in ways if ways[way])])
        location = files.join(folder, f"keyed-{digest[:16]}.zarr")
        return Store.find(location) or write_stream(location, names, [matched.scenarios], emit=emit)

    def _check_order(self, store: Store, emit: Emit) -> None:
        place, is_sorted = self.tables[0].place, self.matched is not None and self.matched.is_sorted
        imported = import_options(store)
        is_filtered = imported.where or (not is_sorted and any(t.section.format.where for t in self.tables))
        faults = {
            "have probabilities, so they are alternatives": store.weighted,
            "are periods of events, and those with no event come last": imported.periods_by,
            "were filtered, and no column of dates shows that none is missing": is_filtered,
            f"are returns over {self.horizon} rows, which overlap": self.horizon > 1,
        }
        for fault in (fault for fault, is_found in faults.items() if is_found):
            raise InputError(f"{place}: a drawdown needs every period in turn, but its rows {fault}.")
        if not is_sorted:
            text = f"{place} has no dates, so the drawdown takes its first row for the earliest period."
            emit(Notice(text, warning=True))


def plan_scenario_set(
    name: str, tables: Mapping[str, DataTable], wanted: set[DataColumn], in_time_order: bool, emit: Emit
) -> ScenarioSet:
    """Tables with a key are read and checked here."""
    own = [tables[name], *(table for table in tables.values() if table.section.join == name)]
    shares = {f"{table.place}.holdout": table.section.holdout for table in own if table.section.holdout}
    if len(set(shares.values())) > 1:
        raise InputError(f"{' and '.join(shares)} differ, but joined tables share their rows. Give only one.")
    if needs_order := bool(shares) or in_time_order:
        own[0] = with_dates(own[0], emit)
    used = {t.name: [column for column in t.headers if DataColumn(t.name, column) in wanted] for t in own}
    stored_as = {
        DataColumn(table.name, column): (f"{table.name}." if len(own) > 1 else "") + table.headers[column]
        for table in own
        for column in used[table.name]
    }
    matched = None if own[0].whole is None else matched_scenarios(own, used, emit, needs_order, in_time_order)
    takes_latest = in_time_order or (matched is not None and matched.is_sorted)
    overlap = matched.horizon - 1 if matched else 0
    holdout = next((Holdout(key, share, takes_latest, overlap) for key, share in shares.items()), None)
    return ScenarioSet(own, stored_as, matched, holdout, in_time_order)
