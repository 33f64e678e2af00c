"""The CDO as a model that the runner can solve.

It may have several models of defaults, each with a plan of its scenarios and a sample of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bcdf import files
from bcdf.cdo import accuracy, changes, infeasibility, results, sampling_error, summary
from bcdf.cdo.config import BASE, CdoConfig
from bcdf.cdo.constraint_generation import ConstraintGeneration, relaxed
from bcdf.cdo.deal import Deal
from bcdf.cdo.economics import default_reward_warnings
from bcdf.cdo.expected_loss import ExpectedLossSearch
from bcdf.cdo.limit_search import Holdout, LimitSearch, SearchNotes
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import Figures, measure
from bcdf.cdo.problem import answer_a, build_problem, position_rules, with_limits
from bcdf.cdo.reader import about_model, deal_identity, read_deal
from bcdf.cdo.report.solution import deal_exhibits
from bcdf.cdo.sampling_error import CONFIDENCE_STREAM, VALIDATION_COUNT, ScenarioFigures
from bcdf.cdo.tranche_risk import cushions
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.credit.scenarios.plan import ScenarioPlan
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.events import Emit, Notice, ignore, with_objective_shown
from bcdf.interruption import StopError, interruptible, optional
from bcdf.model import Model, descent_result, solver_identity, solver_settings
from bcdf.report.exhibits import Exhibits
from bcdf.report.sheets import Sheet
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.store import Store, is_store
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.integer import search as integer_search
from bcdf.solver.problem import Problem
from bcdf.solver.state import Answer, State

# The hold-out sample over the optimiser's. A margin costs more than the scenarios that narrow it.
_HOLDOUT_MULTIPLE, _TAIL_HOLDOUT_MULTIPLE = 4, 16


class CdoModel(Model):
    # `prepare` sets these.
    samples: dict[str, Defaults]  # the optimiser's scenarios, by model of defaults
    seen: dict[str, Defaults]  # all the scenarios that shape the answer, by use. They cannot validate it
    _stores: str
    _engine: Engine
    _search: LimitSearch | None

    def __init__(self, config: CdoConfig, deal: Deal, plans: Mapping[str, ScenarioPlan]) -> None:
        self.config, self.deal, self.plans = config, deal, plans
        self._settings = solver_settings(config.solver, default_starts=1)
        self._built: Problem | None = None
        self._last_errors: tuple[object, accuracy.Errors] | None = None
        self.inputs = inputs = _inputs(config, BASE, self.plan)
        for name in config.models:
            own = _inputs(config, name, plans[name])
            others = {key: digest for key, digest in own.items() if digest != inputs.get(key)}
            inputs |= {f"models.{name}.{key}": digest for key, digest in others.items() if key != "pool.file"}
        recipes = [[name, plans[name].recipe] for name in config.models]
        small_inputs = {key: digest for key, digest in inputs.items() if not key.endswith("scenarios.file")}
        self.fingerprint = files.json_digest(
            {
                "inputs": small_inputs,
                "scenarios": [self.plan.recipe, self.plan.periods, self.plan.period_years, *recipes],
                **deal_identity(config, deal),
                "solver": solver_identity(config.solver),
            }
        )

    @property
    def plan(self) -> ScenarioPlan:
        """That of the base model."""
        return self.plans[BASE]

    @property
    def defaults(self) -> Defaults:
        """The sample of the base model."""
        return self.samples[BASE]

    def trade_from(self, earlier: Mapping[str, Any]) -> str | None:
        self.deal = changes.holding(self.deal, earlier)
        return changes.holdings_digest(self.deal)

    def write_scenarios(self, location: str, engine: Engine, emit: Emit) -> None:
        if self.config.models:
            emit(Notice("These are the scenarios of the base model. A run draws those of the others."))
        self.plan.write(location, engine, emit)

    def prepare(self, stores: str, engine: Engine, emit: Emit, count: int | None = None) -> list[str]:
        """Under scenarios.accuracy, `count` is the size to which the samples have grown."""
        samples, holdouts, seen = {}, {}, {}
        for name, plan in self.plans.items():
            under = "" if name == BASE else f" under model {name}"
            with about_model(name, emit) as emit_named:
                sample = plan.prepare(stores, engine, emit_named, count if plan.section.accuracy else None)
                samples[name] = seen[f"the optimiser{under}"] = sample
                if holdout := _holdout(self.config.under(name), plan, sample, stores, engine, emit_named):
                    holdouts[name], seen[f"structure.confidence{under}"] = holdout, holdout.scenarios
        self.samples, self.seen, self._stores, self._engine = samples, seen, stores, engine
        self._search, self._built = None, None
        if holdouts or self.deal.risk == "poe":
            self._search = LimitSearch(self.deal, holdouts, samples, engine)
        return self._locations()

    @property
    def problem(self) -> Problem:
        """Built on first use, because that reads the scenarios, which is part of solving."""
        if self._built is None:
            built = build_problem(self.deal, self.samples, self._engine)
            has_rounds = self._search or self.deal.risk == "expected_loss" or self.config.scenarios.accuracy
            if built.discrete is not None and has_rounds:
                built = replace(built, discrete=replace(built.discrete, may_use_time=False))
            self._built = built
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
        if (w := self.problem.guess if warm is None else warm.w) is not None:
            if isinstance(method := self._method, ExpectedLossSearch):
                warm = method.start(w, notes.limits)
            elif self.problem.discrete is None:  # or a broken limit would cost another search for the names
                notes = replace(notes, inactive=method.first_inactive(w))
        return replace(descent.start(self.problem, self._settings, warm), notes=notes.data)

    def step(self, state: State, control: Control) -> State:
        self._resize(SearchNotes.of(state).count, control.emit)
        emit = with_objective_shown(control.emit, lambda value: self.deal.sign * value)
        after = integer_search.step(
            self._problem_of(state), self._settings, state, replace(control, emit=emit)
        )
        if not after.done:
            return after
        # A stop here takes the run back to before its last step, which on resuming has its turn to the end.
        try:
            with interruptible(control.interrupted if state.stopped else control.should_stop):
                return self._after_descent(after, control.emit)
        except StopError as stop:
            return replace(state, stopped=str(stop))

    def _after_descent(self, after: State, emit: Emit) -> State:
        """The start of another descent, under other limits or on more scenarios, or else the last state."""
        if not (after := self._method.after_descent(after)).done:
            return after
        search = self._search
        if after.status != "solved":
            return after if search is None else search.after_failed_round(after)
        # The first round shows whether the sample is worth a search, and the last whether it was enough.
        if SearchNotes.of(after).round == 1 and (grown := self._on_more_scenarios(after, emit)):
            return grown
        if search is None:
            return after
        after = search.after_round(after)
        return (after.status == "solved" and self._on_more_scenarios(after, emit)) or after

    def result(self, state: State) -> dict[str, Any]:
        self._resize(SearchNotes.of(state).count)
        if not state.done:
            state = integer_search.conclude(self._problem_of(state), self._settings, state)
            state = self._method.after_stop(state)
            state = state if self._search is None else self._search.best(state)
        deal, samples, engine, result = self.deal, self.samples, self._engine, descent_result(state)
        result |= {"kind": "cdo", "risk": deal.risk, "stores": self._locations()}
        results.restate_steps(result, deal)
        if (answer := state.answer) is None or not answer.feasible:
            return self._explained(result, state) if result["status"] == "infeasible" else result
        structure = deal.structure(answer.w)
        figures = {
            model: measure(deal.under(model), structure, None, ListSource(sample), engine)
            for model, sample in samples.items()
        }
        if not np.isclose(figures[BASE].objective, answer.objective, rtol=1e-7, atol=1e-7):
            message = "The solver's cost differs from the sum of the tranches' payments."
            nothing = {"objective": None, "proved": False, "optimum": None, "gap": None}
            return result | {"status": "failed", "message": message, **nothing}
        room, counts = None, {model: sample.count for model, sample in samples.items()}
        if deal.is_pinned.any():
            room = optional(partial(cushions, deal, structure, samples, engine), "the cushions")
        result = results.describe(result, self.config, deal, state, figures, counts, room)
        errors: accuracy.Errors = {}
        if any(plan.copula is not None for plan in self.plans.values()):
            errors = optional(partial(self._sampling_errors, answer), "the standard errors") or {}
        accuracy.add_errors(result, deal, self.plans, errors, self._tail_counts(answer, figures))
        found, rates = figures[BASE].economics, figures[BASE].default_rates[-1]
        gains = partial(default_reward_warnings, deal, self.problem, structure, found, rates, samples, engine)
        result["warnings"] += optional(gains, "the test of whether it gains from defaults") or []
        return result

    def sheets(self, result: Mapping[str, Any]) -> dict[str, Sheet]:
        return summary.sheets(self.deal, result)

    def exhibits(self, result: Mapping[str, Any]) -> Exhibits:
        self._resize(result.get("scenarios", {}).get("count"))
        return deal_exhibits(self.config, self.deal, result, self.samples, self._engine)

    def changes(self, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
        previous = changes.previous_structure(self.deal, self.problem, earlier, self.samples, self._engine)
        return changes.compare(earlier, result, previous)

    def _explained(self, result: dict[str, Any], state: State) -> dict[str, Any]:
        """The result of an infeasible deal. There is no closest answer where the linear rules conflict."""
        deal, closest = self.deal, state.answer
        is_relaxation_feasible = state.integer is not None and state.integer.relaxation is not None
        if closest is None and is_relaxation_feasible:
            return result
        if closest is None:
            message = infeasibility.explain_conflict(deal, self.problem.constraints, result["message"])
            return result | {"message": message}
        found = infeasibility.closest_structure(deal, deal.structure(closest.w), self.samples, self._engine)
        message = infeasibility.explain_limits(deal, found, result["proved"])
        if is_relaxation_feasible:
            message += f" The limits can be met without {' and '.join(position_rules(deal))}."
        return result | {"message": message, "closest": found}

    def _locations(self) -> list[str]:
        return list(dict.fromkeys(one.location for one in self.seen.values() if one.location is not None))

    @property
    def _method(self) -> ExpectedLossSearch | ConstraintGeneration:
        """What meets one set of limits, by one descent or several."""
        if self.deal.risk != "expected_loss":
            return ConstraintGeneration(self.deal, self.samples, self._engine)
        starts = self.config.solver.starts
        return ExpectedLossSearch(self.deal, self.problem, self._settings, starts, self.samples, self._engine)

    def _first_limits(self) -> Floats:
        return self.deal.term_limits if self._search is None else self._search.first_limits()

    def _problem_of(self, state: State) -> Problem:
        """The convex or block-convex problem that a state's descent is solving."""
        notes = SearchNotes.of(state)
        if isinstance(method := self._method, ExpectedLossSearch) and state.warm is not None:
            return method.subproblem(state.warm.w, notes.limits)
        return relaxed(with_limits(self.problem, notes.limits.tolist()), notes.inactive)

    def _resize(self, count: int | None, emit: Emit = ignore) -> None:
        """Change to the samples that a state or a result is of. Only scenarios.accuracy has several."""
        if self.config.scenarios.accuracy is not None and count not in (None, self.defaults.count):
            self.prepare(self._stores, self._engine, emit, count)

    def _on_more_scenarios(self, state: State, emit: Emit) -> State | None:
        """A start from a solved state's answer on larger samples, if scenarios.accuracy calls for them."""
        if self.config.scenarios.accuracy is None or state.answer is None:
            return None
        count = self.defaults.count
        reached = accuracy.reached_accuracy(self.deal, self._sampling_errors(state.answer))
        if (larger := accuracy.next_count(self.plan, count, reached)) == count:
            return None
        text = f"With {count:,} scenarios the limits are exact to {reached:.2%}. Going on with {larger:,}."
        emit(Notice(text))
        inactive = SearchNotes.of(state).inactive
        notes = SearchNotes(self._first_limits(), warm=True, count=larger, inactive=inactive)
        return replace(descent.again(state, notes.data), pool=())  # cuts hold only on their own sample

    def _scenario_figures(self, answer: Answer, model: str) -> ScenarioFigures:
        deal = self.deal.under(model)
        return ScenarioFigures.of(deal, deal.structure(answer.w), answer_a(deal, answer))

    def _sampling_errors(self, answer: Answer) -> accuracy.Errors:
        """The last ones are kept, since they take many fresh scenarios and the result needs them again."""
        key = (self.defaults.digest, answer.w.tobytes(), [a.tobytes() for a in answer.a.values()])
        if self._last_errors is None or self._last_errors[0] != key:
            errors = {
                model: sampling_error.sample_error(
                    self._scenario_figures(answer, model), plan, self.samples[model], self._engine
                )
                for model, plan in self.plans.items()
                if plan.copula is not None
            }
            self._last_errors = key, errors
        return self._last_errors[1]

    def _tail_counts(self, answer: Answer, figures: Mapping[str, Figures]) -> Floats:
        """For each of `deal.terms`. An expected loss depends on all the scenarios that reach its tranche."""
        counts = []
        for model, sample in self.samples.items():
            tails = self.deal.limits
            if self.deal.risk == "expected_loss":
                tails = np.maximum(tails, figures[model].default_probability)
            payoffs = self._scenario_figures(answer, model)
            counts.append(sampling_error.tail_counts(payoffs, tails, sample, self._engine))
        return np.array(counts)[self.deal.applies]


def _inputs(config: CdoConfig, model: str, plan: ScenarioPlan) -> dict[str, str]:
    """The digest of each file that a model of defaults reads."""
    inputs, own = dict(plan.inputs), config.under(model)
    if (second := own.structure.confidence_file) is not None:
        digest = Store.open(second).digest if is_store(second) else files.file_digest(second)
        if digest == inputs.get("scenarios.file") or second == own.scenarios.file:
            prefix = "" if model == BASE else f"models.{model}."
            raise InputError(
                f"{prefix}structure.confidence_file must hold other scenarios than scenarios.file."
            )
        inputs["structure.confidence_file"] = digest
    return inputs


def _holdout(
    config: CdoConfig, plan: ScenarioPlan, sample: Defaults, stores: str, engine: Engine, emit: Emit
) -> Holdout | None:
    structure, scenarios = config.structure, config.scenarios
    if structure.confidence is None:
        return None
    if structure.confidence_file is not None:
        second = plan.from_file(
            structure.confidence_file, stores, engine, emit, options=scenarios.format.options
        )
    else:
        count = _HOLDOUT_MULTIPLE * sample.count
        if scenarios.tail:
            count = max(count, min(_TAIL_HOLDOUT_MULTIPLE * sample.count, VALIDATION_COUNT))
        second = plan.fresh(scenarios.seed or 0, structure.confidence_scenarios or count, CONFIDENCE_STREAM)
    return Holdout.of(structure.confidence, second, sample, scenarios.tail, engine)


def load_model(config: CdoConfig, emit: Emit, *, solving: bool = True) -> CdoModel:
    """A model that is not for solving may have any coupons, upfronts and no limits."""
    return CdoModel(config, *read_deal(config, emit, solving=solving))
