"""A general problem as a model that the runner can solve."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from bcdf.general.formula.values import DataColumn
from bcdf.general.problem import LoadedProblem, check_outcomes, translate
from bcdf.general.report import problem_exhibits
from bcdf.model import Model, solver_identity, solver_settings
from bcdf.report.exhibits import Exhibits
from bcdf.report.sheets import Sheet
from bcdf.risk.inputs.data import Data, as_data, store_columns
from bcdf.scenarios.stream import write_stream
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.integer import search
from bcdf.solver.state import State


class GeneralModel(Model):
    _loaded: LoadedProblem

    def __init__(self, config: GeneralConfig, emit: Emit) -> None:
        self.config, self._notices = config, list[Notice]()
        emit = self._once(emit)
        tables = open_tables(config, emit)
        self._columns = {name: list(table.headers) for name, table in tables.items()}
        used: dict[str, set[DataColumn]] = defaultdict(set)

        def placeholder(source: str, columns: Sequence[DataColumn]) -> Data:
            """Lets every formula be checked, and tells which columns count, before a scenario is read."""
            used[source].update(columns)
            return as_data(np.zeros((2 + list(tables).index(source), len(columns))), source)

        check_outcomes(config, self._columns, placeholder)
        used.clear()
        translation = translate(config, self._columns, placeholder)
        self._sources = {
            name: plan_scenario_set(name, tables, used[name], emit) for name in tables if name in used
        }
        for name, table in config.data.items():
            if (table.join or name) not in used:
                emit(Notice(f"data.{name} is not used by the objective or by a constraint.", warning=True))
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
        if len(self._sources) != 1:
            raise InputError(
                f"data: a store holds one set of scenarios, and this problem uses {len(self._sources)}. "
                "Convert each table with `bcdf import`."
            )
        (source,) = self._sources.values()
        with tempfile.TemporaryDirectory() as folder:
            store = source.store(folder, self._once(emit))
            write_stream(location, store.names, map(store.read, range(store.chunk_count)), emit=emit)

    def prepare(self, stores: str, engine: Engine, emit: Emit) -> list[str]:
        opened = {name: source.store(stores, self._once(emit)) for name, source in self._sources.items()}

        def read(source: str, columns: Sequence[DataColumn]) -> Data:
            return store_columns(opened[source], [self._sources[source].stored_as[c] for c in columns])

        translation = translate(self.config, self._columns, read, engine)
        counts = {name: store.count for name, store in opened.items()}
        settings = solver_settings(self.config.solver)
        self._loaded = LoadedProblem(self.config, translation, counts, engine, settings)
        return [store.location for store in opened.values()]

    def start(self, earlier: Mapping[str, Any] | None = None) -> State:
        loaded = self._loaded
        if self.config.goal == "evaluate":
            return State(next_step="check")
        warm = None if earlier is None else changes.warm_start(loaded, earlier)
        return descent.start(loaded.problem, loaded.settings, warm)

    def step(self, state: State, control: Control) -> State:
        loaded = self._loaded
        if self.config.goal == "evaluate":
            answer, passes = loaded.measure(np.zeros(1))
            message = "Evaluated on every scenario. There is no decision to optimise."
            return State(next_step="done", status="solved", message=message, answer=answer, passes=passes)
        emit = with_objective_shown(control.emit, loaded.translation.statement.shown)
        return search.step(loaded.problem, loaded.settings, state, replace(control, emit=emit))

    def result(self, state: State) -> dict[str, Any]:
        loaded = self._loaded
        result = results.describe(loaded, loaded.concluded(state))
        of_data = [notice.text for notice in self._notices if notice.warning]
        return result | {"warnings": [*of_data, *result["warnings"]]}

    def sheets(self, result: Mapping[str, Any]) -> dict[str, Sheet]:
        return results.sheets(result)

    def changes(self, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
        return changes.compare(self._loaded, earlier, result)

    def exhibits(self, result: Mapping[str, Any]) -> Exhibits:
        return problem_exhibits(self._loaded, result)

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
