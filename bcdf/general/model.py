"""A general problem as a model that the runner can solve."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bcdf import files
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.events import Emit, Event, Notice, with_objective_shown
from bcdf.general import changes, results
from bcdf.general.config import GeneralConfig
from bcdf.general.data.scenario_sets import plan_scenario_set
from bcdf.general.data.tables import open_tables
from bcdf.general.formula.derived import Column, DataColumn, stored_columns, with_derived
from bcdf.general.problem import LoadedProblem, check_outcomes, translate
from bcdf.general.report import problem_exhibits
from bcdf.model import FormatSection, Model, solver_identity, solver_settings
from bcdf.report.exhibits import Exhibits
from bcdf.report.sheets import Sheet
from bcdf.risk.inputs.data import Data, as_data, store_columns
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.opening import reading_of
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.integer import search
from bcdf.solver.state import State

_OF_EVENTS = ("sum_by", "max_by", "period_count")


class GeneralModel(Model):
    loaded: LoadedProblem  # once it is prepared
    stores: Mapping[str, Store]  # likewise, by source

    def __init__(self, config: GeneralConfig, emit: Emit) -> None:
        self.config, self._notices = config, list[Notice]()
        emit = self._once(emit)
        tables = open_tables(config, emit)
        self._tables = tables
        self._columns = {name: list(table.headers) for name, table in tables.items()}
        used: dict[str, set[DataColumn]] = defaultdict(set)

        def placeholder(source: str, columns: Sequence[Column]) -> Data:
            """Lets every formula be checked, and tells which columns count, before a scenario is read."""
            used[source].update(stored_columns(columns))
            return as_data(np.zeros((2 + list(tables).index(source), len(columns))), source)

        check_outcomes(config, self._columns, placeholder)
        used.clear()
        translation = translate(config, self._columns, placeholder)
        self.sources = {
            name: plan_scenario_set(name, tables, used[name], name in translation.in_time_order, emit)
            for name in tables
            if name in used
        }
        for name, table in config.data.items():
            if (table.join or name) not in used:
                emit(Notice(f"data.{name} is not used by the objective or by a constraint.", warning=True))
        for text in translation.statement.warnings:
            emit(Notice(text.replace("objective", config.goal, text.startswith("objective")), warning=True))
        self.inputs = {f"{table.place}.file": table.digest for table in tables.values()}
        stated = config.model_dump(exclude={"solver": True, "title": True, "data": {"__all__": {"file"}}})
        # A digest ignores the order of keys, on which the order of the solver's vectors depends.
        events = [*translation.events, *(event for one in translation.constraints for event in one.events)]
        order = [
            translation.decision.labels,
            [constraint.name for constraint in translation.constraints],
            [condition.text for event in events for condition in event.conditions],
        ]
        self.fingerprint = files.json_digest([self.inputs, stated, order, solver_identity(config.solver)])

    def write_scenarios(self, location: str, engine: Engine, emit: Emit) -> None:
        if len(self.sources) != 1:
            raise InputError(
                f"data: a store holds one set of scenarios, and this problem uses {len(self.sources)}. "
                "Convert each table with `bcdf import`."
            )
        (source,) = self.sources.values()
        with tempfile.TemporaryDirectory() as folder:
            store = replace(source, holdout=None).store(folder, self._once(emit))
            write_stream(location, store.names, map(store.read, range(store.chunk_count)), emit=emit)

    def on_files(self, others: Mapping[str, str], options: TableOptions, emit: Emit) -> "GeneralModel":
        """The same problem with other files for some tables. They have the same columns, and are used whole.

        Each is read as the first file was, unless `options` say otherwise.
        """
        if not others:
            return copy(self)
        data = dict(self.config.data)
        given = {option: value for option, value in asdict(options).items() if value is not None}
        for source in self.sources.values():
            for table in source.tables if any(one.name in others for one in source.tables) else ():
                data[table.name] = table.section.model_copy(update={"holdout": None})
        for name, file in others.items():
            kept = {} if files.is_folder(file) else data[name].format.model_dump(exclude={"last_row"})
            if options.periods_by:
                kept = {key: value for key, value in kept.items() if key not in _OF_EVENTS}
            elif count := kept.get("period_count"):
                first = data[name].format.options
                flags = reading_of(file, first, "--", emit).setting(
                    first.event_option, list(first.periods_by)
                )
                text = (
                    f"data.{name}: the second file was taken to cover {count:,} periods, as the first does."
                )
                emit(Notice(f"{text} If it does not, give {flags} --period-count N.", warning=True))
            changes = {"file": file, "columns": dict(self._tables[name].headers)}
            data[name] = data[name].model_copy(update=changes | {"format": FormatSection(**kept | given)})
        return GeneralModel(self.config.model_copy(update={"data": data}), self._once(emit))

    def prepare(self, stores: str, engine: Engine, emit: Emit, held_out: bool = False) -> list[str]:
        """With `held_out`, the rows that a table holds out take the place of the others."""
        emit = self._once(emit)
        self.stores = opened = {name: one.store(stores, emit, held_out) for name, one in self.sources.items()}

        def read(source: str, columns: Sequence[Column]) -> Data:
            store, names = opened[source], self.sources[source].stored_as
            return with_derived(columns, lambda stored: store_columns(store, [names[c] for c in stored]))

        translation = translate(self.config, self._columns, read, engine)
        counts = {name: store.count for name, store in opened.items()}
        settings = solver_settings(self.config.solver)
        self.loaded = LoadedProblem(self.config, translation, counts, engine, settings)
        return [store.location for store in opened.values()]

    def start(self, earlier: Mapping[str, Any] | None = None) -> State:
        loaded = self.loaded
        if self.config.goal == "evaluate":
            return State(next_step="check")
        warm = None if earlier is None else changes.warm_start(loaded, earlier)
        return descent.start(loaded.problem, loaded.settings, warm)

    def step(self, state: State, control: Control) -> State:
        loaded = self.loaded
        if self.config.goal == "evaluate":
            answer, passes = loaded.measure(np.zeros(1))
            message = "Evaluated on every scenario. There is no decision to optimise."
            return State(next_step="done", status="solved", message=message, answer=answer, passes=passes)
        emit = with_objective_shown(control.emit, loaded.translation.statement.shown)
        return search.step(loaded.problem, loaded.settings, state, replace(control, emit=emit))

    def result(self, state: State) -> dict[str, Any]:
        loaded = self.loaded
        result = results.describe(loaded, loaded.concluded(state))
        of_data = [notice.text for notice in self._notices if notice.warning]
        return result | {"warnings": [*of_data, *result["warnings"]]}

    def sheets(self, result: Mapping[str, Any]) -> dict[str, Sheet]:
        return results.sheets(result)

    def changes(self, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
        return changes.compare(self.loaded, earlier, result)

    def exhibits(self, result: Mapping[str, Any]) -> Exhibits:
        return problem_exhibits(self.loaded, result)

    def _once(self, emit: Emit) -> Emit:
        """A table is opened more than once. Its warnings are also kept for the result."""

        def filtered(event: Event) -> None:
            if isinstance(event, Notice):
                if event in self._notices:
                    return
                self._notices.append(event)
            emit(event)

        return filtered


def load_model(config: GeneralConfig, emit: Emit) -> Model:
    return GeneralModel(config, emit)
