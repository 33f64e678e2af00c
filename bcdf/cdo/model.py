"""The CDO as a model that the runner can solve."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bcdf import files
from bcdf.cdo import accuracy, changes, results, sampling_error
from bcdf.cdo.deal import CdoConfig, Deal, deal_identity, read_deal
from bcdf.cdo.economics import default_reward_warnings
from bcdf.cdo.limit_search import Holdout, LimitSearch, SearchNotes
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import measure
from bcdf.cdo.problem import answer_a, build_problem, with_limits
from bcdf.cdo.report.solution import deal_exhibits
from bcdf.cdo.sampling_error import CONFIDENCE_STREAM, VALIDATION_COUNT, SamplingError, ScenarioFigures
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.interruption import StopError, interruptible, optional
from bcdf.model import Model, descent_result, solver_identity, solver_settings
from bcdf.report.exhibits import Exhibits
from bcdf.report.sheets import Sheet
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.store import Store, is_store
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.problem import Problem
from bcdf.solver.state import Answer, State

# The hold-out sample over the optimiser's. A margin costs more than the scenarios that narrow it.
_HOLDOUT_MULTIPLE, _TAIL_HOLDOUT_MULTIPLE = 4, 16


class CdoModel(Model):
    # `prepare` sets these.
    defaults: Defaults
    seen: dict[str, Defaults]  # the scenarios that shape the answer, by use. They cannot validate it
    _stores: str
    _engine: Engine
    _search: LimitSearch | None

    def __init__(self, config: CdoConfig, deal: Deal, plan: ScenarioPlan) -> None:
        plan = plan.tuned_for(tranche.limit for tranche in deal.rated)
        self.config, self.deal, self.plan = config, deal, plan
        self._settings = solver_settings(config.solver, default_starts=1)
        self._true_probability = config.structure.risk == "poe"
        self._built: Problem | None = None
        self._last_error: tuple[tuple[str, bytes, bytes], SamplingError] | None = None
        self.inputs = inputs = dict(plan.inputs)
        if (second := config.structure.confidence_file) is not None:
            digest = Store.open(second).digest if is_store(second) else files.file_digest(second)
            if digest == inputs.get("scenarios.file") or second == config.scenarios.file:
                raise InputError("structure.confidence_file must hold other scenarios than scenarios.file.")
            inputs["structure.confidence_file"] = digest
        self.fingerprint = files.json_digest(
            {
                "inputs": {key: digest for key, digest in inputs.items() if key != "scenarios.file"},
                "scenarios": [plan.recipe, plan.periods, plan.period_years],
                **deal_identity(config, deal),
                "solver": solver_identity(config.solver),
            }
        )

    def trade_from(self, earlier: Mapping[str, Any]) -> str | None:
        self.deal = changes.holding(self.deal, earlier)
        return changes.holdings_digest(self.deal)

    def write_scenarios(self, location: str, engine: Engine, emit: Emit) -> None:
        self.plan.write(location, engine, emit)

    def prepare(self, stores: str, engine: Engine, emit: Emit, count: int | None = None) -> list[str]:
        """Under scenarios.accuracy, `count` is the size to which the sample has grown."""
        defaults = self.plan.prepare(stores, engine, emit, count if self.config.scenarios.accuracy else None)
        holdout = self._holdout(defaults, stores, engine, emit)
        self.defaults, self._stores, self._engine = defaults, stores, engine
        self.seen = {"the optimiser": defaults}
        if holdout is not None:
            self.seen["structure.confidence"] = holdout.scenarios
        self._search, self._built = None, None
        if holdout is not None or self._true_probability:
            self._search = LimitSearch(self.deal, self._true_probability, holdout, defaults, engine)
        return self._locations()

    @property
    def problem(self) -> Problem:
        """Built on first use, because that reads the scenarios, which is part of solving."""
        if self._built is None:
            source, equal_a = ListSource(self.defaults), self.config.structure.risk == "bpoe"
            self._built = build_problem(self.deal, source, self._engine, equal_a)
        return self._built

    def start(self, earlier: Mapping[str, Any] | None = None) -> State:
        wanted, count = self.config.scenarios.accuracy, None
        if wanted is not None:
            count = self.plan.first_count
            if earlier is not None and earlier.get("accuracy", {}).get("wanted") == wanted:
                count = min(earlier["scenarios"]["count"], self.plan.max_count)  # so that the draws stay
            self._resize(count)
        warm = None if earlier is None else changes.warm_start(self.deal, self.problem, earlier)
        notes = SearchNotes(self._first_limits(), warm is not None, count=count)
        return replace(descent.start(self.problem, self._settings, warm), notes=notes.data)

    def step(self, state: State, control: Control) -> State:
        notes = SearchNotes.of(state)
        self._resize(notes.count, control.emit)
        after = descent.step(self._limited(state), self._settings, state, control)
        if not after.done:
            return after
        # A stop here takes the run back to before its last step, which on resuming has its turn to the end.
        try:
            with interruptible(control.interrupted if state.stopped else control.should_stop):
                return self._after_descent(after, control.emit)
        except StopError as stop:
            return replace(state, stopped=str(stop))

    def _after_descent(self, after: State, emit: Emit) -> State:
        """The start of another round, under other limits or on more scenarios, or else the last state."""
        search = self._search
        if after.status != "solved":
            return after if search is None else search.best(after)
        # The first round shows whether the sample is worth a search, and the last whether it was enough.
        if SearchNotes.of(after).round == 1 and (grown := self._on_more_scenarios(after, emit)):
            return grown
        if search is None:
            return after
        after = search.after_round(after)
        return (after.status == "solved" and self._on_more_scenarios(after, emit)) or after

    def result(self, state: State) -> dict[str, Any]:
        self._resize(SearchNotes.of(state).count)
        deal, source, engine = self.deal, ListSource(self.defaults), self._engine
        if not state.done:
            state = descent.conclude(self._limited(state), self._settings, state)
            state = state if self._search is None else self._search.best(state)
        result = descent_result(state)
        result |= {"kind": "cdo", "risk": self.config.structure.risk, "stores": self._locations()}
        results.name_slacks(result, deal)
        if (answer := state.answer) is None or not answer.feasible:
            return results.explain_no_answer(result, deal, self.problem)
        structure = deal.structure(answer.w)
        figures = measure(deal, structure, answer_a(deal, answer), source, engine)
        if not np.isclose(figures.objective, answer.objective, rtol=1e-7, atol=1e-7):
            message = "The solver's cost differs from the sum of the tranches' payments."
            nothing = {"objective": None, "proved": False, "optimum": None, "gap": None}
            return result | {"status": "failed", "message": message, **nothing}
        result = results.describe(result, self.config.structure, deal, state, figures, self.defaults.count)
        error = None
        if self.plan.copula is not None:
            error = optional(partial(self._sampling_error, answer), "the standard errors")
        tails = sampling_error.tail_counts(self._scenario_figures(answer), deal.limits, self.defaults, engine)
        accuracy.add_errors(result, deal, self.plan, error, tails)
        found, rates = figures.economics, figures.default_rates[-1]
        gains = partial(default_reward_warnings, deal, self.problem, structure, found, rates, source, engine)
        result["warnings"] += optional(gains, "the test of whether it gains from defaults") or []
        return result

    def sheets(self, result: Mapping[str, Any]) -> dict[str, Sheet]:
        return results.sheets(self.deal, result)

    def exhibits(self, result: Mapping[str, Any]) -> Exhibits:
        self._resize(result.get("scenarios", {}).get("count"))
        return deal_exhibits(self.config, self.deal, result, ListSource(self.defaults), self._engine)

    def changes(self, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
        source, risk = ListSource(self.defaults), self.config.structure.risk
        previous = changes.previous_structure(self.deal, self.problem, earlier, risk, source, self._engine)
        return changes.compare(earlier, result, previous)

    def _locations(self) -> list[str]:
        return [scenarios.location for scenarios in self.seen.values() if scenarios.location is not None]

    def _holdout(self, sample: Defaults, stores: str, engine: Engine, emit: Emit) -> Holdout | None:
        structure, scenarios = self.config.structure, self.config.scenarios
        if structure.confidence is None:
            return None
        if structure.confidence_file is not None:
            options = scenarios.format.options
            second = self.plan.from_file(structure.confidence_file, stores, engine, emit, options=options)
        else:
            count = _HOLDOUT_MULTIPLE * sample.count
            if scenarios.tail:
                count = max(count, min(_TAIL_HOLDOUT_MULTIPLE * sample.count, VALIDATION_COUNT))
            count = structure.confidence_scenarios or count
            second = self.plan.fresh(scenarios.seed or 0, count, CONFIDENCE_STREAM)
        return Holdout(structure.confidence, second, scenarios.tail)

    def _first_limits(self) -> Floats:
        return self.deal.limits if self._search is None else self._search.first_limits()

    def _limited(self, state: State) -> Problem:
        return with_limits(self.problem, SearchNotes.of(state).limits.tolist())

    def _resize(self, count: int | None, emit: Emit = ignore) -> None:
        """Change to the sample that a state or a result is of. Only scenarios.accuracy has several."""
        if self.config.scenarios.accuracy is not None and count not in (None, self.defaults.count):
            self.prepare(self._stores, self._engine, emit, count)

    def _on_more_scenarios(self, state: State, emit: Emit) -> State | None:
        """A start from a solved state's answer on a larger sample, if scenarios.accuracy calls for one."""
        if self.config.scenarios.accuracy is None or state.answer is None:
            return None
        count = self.defaults.count
        reached = accuracy.reached_accuracy(self.deal, self._sampling_error(state.answer))
        if (larger := accuracy.next_count(self.plan, count, reached)) == count:
            return None
        text = f"With {count:,} scenarios the limits are exact to {reached:.2%}. Going on with {larger:,}."
        emit(Notice(text))
        notes = SearchNotes(self._first_limits(), warm=True, count=larger)
        return replace(descent.again(state, notes.data), pool=())  # cuts hold only on their own sample

    def _scenario_figures(self, answer: Answer) -> ScenarioFigures:
        a = None if self._true_probability else answer_a(self.deal, answer)
        return ScenarioFigures.of(self.deal, self.deal.structure(answer.w), a)

    def _sampling_error(self, answer: Answer) -> SamplingError:
        """The last one is kept, since it takes many fresh scenarios and the result needs it again."""
        key = (self.defaults.digest, answer.w.tobytes(), answer_a(self.deal, answer).tobytes())
        if self._last_error is None or self._last_error[0] != key:
            figures = self._scenario_figures(answer)
            error = sampling_error.sample_error(figures, self.plan, self.defaults, self._engine)
            self._last_error = key, error
        return self._last_error[1]


def load_model(config: CdoConfig, emit: Emit, *, solving: bool = True) -> CdoModel:
    """A model that is not for solving may have any coupons, upfronts and no limits."""
    return CdoModel(config, *read_deal(config, emit, solving=solving))
