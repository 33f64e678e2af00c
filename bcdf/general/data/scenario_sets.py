"""Each set of scenarios that a problem reads, as a store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit
from bcdf.general.data.histories import matched_scenarios
from bcdf.general.data.incomplete_rows import complete_rows
from bcdf.general.data.tables import DataTable
from bcdf.general.formula.values import DataColumn
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store, is_store
from bcdf.scenarios.stream import write_stream
from bcdf.version import __version__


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
        DataColumn(table.name, column): f"{table.name}." * (len(own) > 1) + table.headers[column]
        for table in own
        for column in used[table.name]
    }
    return ScenarioSet(own, stored_as, None if own[0].whole is None else matched_scenarios(own, used, emit))
