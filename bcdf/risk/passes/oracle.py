"""The solver's oracle over outcomes. Terms on the same scenarios share one pass and one read.

The same kernels give an outcome's value in each scenario, and the scenarios that lie in a query's tail sets.
"""

import operator
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.base import ArraySource, Engine
from bcdf.engine.threads import ThreadEngine
from bcdf.errors import InputError, NumericalError
from bcdf.risk.aggregate import Aggregate, Floats, Form, Query, Summary, TailSet
from bcdf.risk.passes import near_active
from bcdf.risk.passes.calls import Call
from bcdf.risk.passes.chunks import DataChunk, DataLayout, Weights
from bcdf.risk.passes.kernel_plan import Instructions, KernelPlan, OutcomeLike, data_of, tangents_of
from bcdf.risk.passes.kernels import Operands, RowRecords, component_values, tail_sums
from bcdf.risk.working_set import WorkingSet, WorkingSetOracle, WorkingSetRequest, chunks_of_subsample


@dataclass(frozen=True)
class OutcomeTerm:
    """X_i = sign * (outcome_i - threshold_i), which must be convex. The sign is -1 for bCDF, otherwise 1."""

    outcome: OutcomeLike
    form: Form = "max"
    sign: int = 1
    threshold: Floats | float = 0.0

    def convex(self) -> OutcomeLike:
        thresholds = np.broadcast_to(self.threshold, self.outcome.size)
        pairs = zip(self.outcome.components, thresholds, strict=True)
        components = [component.shifted(-threshold).scaled(self.sign) for component, threshold in pairs]
        if any(component.curvature == "concave" for component in components):
            raise InputError("The solver needs a convex term, but this outcome makes it concave.")
        return self.outcome.with_components(components)


@dataclass(frozen=True)
class Task:
    """`function(operands, weights, *arguments)` for one term, on each chunk."""

    instructions: Instructions
    weights: Weights
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    needs_chunk: bool = False  # as the first of the arguments


def run_tasks(chunk: DataChunk, tasks: Sequence[Task], calls: Sequence[Call], w: Floats) -> list[Any]:
    matrices = [np.ascontiguousarray(block) for block in chunk.blocks]
    matrices += [matrix for call in calls for matrix in call.tangent(chunk, w)]
    results = []
    for task in tasks:
        arguments = (chunk, *task.arguments) if task.needs_chunk else task.arguments
        results.append(
            task.function(task.instructions.on(matrices, chunk.rows), task.weights.of(chunk), *arguments)
        )
    return results


def _add_each(left: list[Any], right: list[Any]) -> list[Any]:
    return list(map(operator.add, left, right))


def _tail(operands: Operands, weights: Floats, a: Floats, z: float, is_sum: bool) -> Floats:
    return tail_sums(operands, weights, a, z, is_sum, RowRecords.blank())


@np.errstate(over="ignore", invalid="ignore")  # the oracle reports it
def _summary(operands: Operands, weights: Floats) -> Summary:
    values = component_values(operands)
    if not len(weights):
        highest, mean = values.max(axis=1), values.sum(axis=1)
        return Summary(mean, np.abs(values, out=values).sum(axis=1), highest, 1.0)
    possible = weights > 0
    highest = np.where(possible, values, -np.inf).max(axis=1)
    values *= weights
    least = float(weights.min(where=possible, initial=np.inf))
    return Summary(values.sum(axis=1), np.abs(values).sum(axis=1), highest, least)


def _values(operands: Operands, weights: Floats) -> list[Floats]:
    return [component_values(operands)]


def _total_weights(chunk: DataChunk, weights: Sequence[Weights]) -> Floats:
    return np.array([one.of(chunk).sum() if one.selection else chunk.rows for one in weights], dtype=float)


def _nonzero(chunk: DataChunk) -> list[NDArray[np.bool_]]:
    return [np.asarray(block.any(axis=0)) for block in chunk.blocks]


class Group:
    """Outcomes with the same number of scenarios, as one source."""

    def __init__(self, outcomes: dict[int, OutcomeLike], engine: Engine) -> None:
        aligned = {
            term: {data: data.aligned(outcome.scenarios.index) for data in data_of(outcome)}
            for term, outcome in outcomes.items()
        }
        self.layout = DataLayout(data for parts in aligned.values() for data in parts.values())
        self.outcomes, self.source = outcomes, self.layout.source
        self.plans: dict[int, KernelPlan] = {}
        self.weights: dict[int, Weights] = {}
        self.calls: list[Call] = []
        tangents, checked = [], {}
        for term, outcome in outcomes.items():
            where = {given: self.layout.select(data) for given, data in aligned[term].items()}
            for tangent in tangents_of(outcome):
                if tangent not in tangents:
                    tangents.append(tangent)
                    inputs = tuple(where[data] for data in tangent.of.data)
                    variables = np.array(tangent.variables, dtype=np.intp)
                    self.calls.append(Call(tangent.of.function, inputs, variables, tangent.of.size))
            self.plans[term] = KernelPlan(outcome, where, tangents, self.layout)
            given = outcome.scenarios.probabilities
            probabilities = aligned[term][given] if given else None
            key = probabilities and (probabilities.origin, probabilities.columns.tobytes())
            if key not in checked:
                checked[key] = self.layout.weights(probabilities, engine)
            self.weights[term] = checked[key]

    def task(self, term: int, w: Floats, function: Callable[..., Any], *arguments: Any) -> Task:
        return Task(self.plans[term].at(w), self.weights[term], function, arguments)

    def run(self, engine: Engine, tasks: Sequence[Task], w: Floats) -> list[Any]:
        return engine.reduce(self.source, run_tasks, tasks, self.calls, w, combine=_add_each)

    def subsample(self, engine: Engine) -> "Group | None":
        """The group on its first chunks, or None if they hold too little of some term's probability."""
        chunks = chunks_of_subsample(self.source.chunk_count)
        if not chunks:
            return self
        part, edges = copy(self), self.source.edges[: chunks + 1]
        # An array that has to be sent to workers is cut, so that only this part of it is sent.
        supplied = self.source.split()[1].arrays
        arrays = [
            own if sent is None else own[: edges[-1]]
            for own, sent in zip(self.source.arrays, supplied, strict=True)
        ]
        part.source = ArraySource(arrays, edges, self.source.prepare)
        totals = engine.reduce(part.source, _total_weights, list(self.weights.values()))
        pairs = zip(self.weights.items(), totals, strict=True)
        part.weights = {term: replace(weights, total=total) for (term, weights), total in pairs}
        return part if totals.min() > 0 else None


class OutcomeOracle:
    """An `Oracle` over terms whose outcomes all have the same variables, or none."""

    def __init__(self, terms: Sequence[OutcomeTerm], engine: Engine) -> None:
        self.terms, self.engine = tuple(terms), engine
        by_count: dict[int, dict[int, OutcomeLike]] = {}
        for number, term in enumerate(terms):
            by_count.setdefault(term.outcome.scenarios.count or 1, {})[number] = term.convex()
        self.groups = [Group(outcomes, engine) for outcomes in by_count.values()]
        self._ends = np.cumsum([0, *(term.outcome.size for term in terms)])

    @property
    def scenario_count(self) -> int:
        return max((group.source.edges[-1] for group in self.groups), default=1)

    def has_working_set(self, term: int) -> bool:
        """A user's function gives only a subgradient, so its breakpoints are not known."""
        outcome = self.terms[term].outcome
        tangents = tangents_of(outcome)
        one_piece = outcome.size == 1 and len(outcome.components[0].pieces) == 1
        smooth = all(isinstance(tangent.of.function, near_active.HasHessian) for tangent in tangents)
        return not tangents or (one_piece and smooth)

    def subsample(self) -> "WorkingSetOracle | None":
        if not all(map(self.has_working_set, range(len(self.terms)))):
            return None  # a function's rows may depend on each other
        part, groups = copy(self), [group.subsample(self.engine) for group in self.groups]
        part.groups = [group for group in groups if group is not None]
        return None if None in groups or part.groups == self.groups else part

    def aggregate(self, query: Query) -> Aggregate:
        return self._pass(query, None)[0]

    def aggregate_with_working_sets(
        self, query: Query, request: WorkingSetRequest
    ) -> tuple[Aggregate, list[WorkingSet]]:
        return self._pass(query, request)

    def _pass(self, query: Query, request: WorkingSetRequest | None) -> tuple[Aggregate, list[WorkingSet]]:
        size, w = self._ends[-1], np.asarray(query.w, dtype=np.float64)
        whole = Aggregate(np.zeros(size), np.zeros((size, len(w))), np.zeros(size))
        working_sets = [WorkingSet.empty(term.outcome.size, len(w)) for term in self.terms] if request else []
        for group in self.groups:
            asked = [term for term in group.plans if query.z[term] < np.inf]
            tasks = [self._task(group, term, query, request) for term in asked]
            for term, found in zip(asked, group.run(self.engine, tasks, w) if tasks else [], strict=True):
                plan, total, rows = group.plans[term], group.weights[term].total, self._rows(term)
                has_nearest = isinstance(found, near_active.SumsAndNearest)
                part = plan.aggregate(_finite(found.sums if has_nearest else found) / total)
                whole.mass[rows], whole.slope[rows] = part.mass, part.slope
                whole.intercept[rows] = part.intercept
                if request and not has_nearest:
                    working_sets[term] = near_active.smooth_working_set(group.outcomes[term], w)
                elif request:
                    arguments = self.tail_arguments(term, query)
                    working_sets[term] = near_active.build_working_set(
                        plan, w, *arguments, request.width[term], found.nearest, total
                    )
        return whole, working_sets

    def _task(self, group: Group, term: int, query: Query, request: WorkingSetRequest | None) -> Task:
        w, arguments = np.asarray(query.w, dtype=np.float64), self.tail_arguments(term, query)
        if request is None or tangents_of(group.outcomes[term]):
            return group.task(term, w, _tail, *arguments)
        count = int(request.count[term])
        room = near_active.room_in_a_chunk(count, group.source.chunk_count)
        wanted = (
            float(request.width[term]),
            float(request.reach[term]),
            room,
            count,
            group.plans[term].matrices_read,
        )
        task = group.task(term, w, near_active.sums_and_nearest, *arguments, *wanted)
        return replace(task, needs_chunk=True)

    def summarise(self, w: Floats) -> Summary:
        w = np.asarray(w, dtype=np.float64)
        mean, magnitude, highest = np.zeros((3, self._ends[-1]))
        least = 1.0
        for group in self.groups:
            parts = group.run(self.engine, [group.task(term, w, _summary) for term in group.plans], w)
            for term, part in zip(group.plans, parts, strict=True):
                rows, total = self._rows(term), group.weights[term].total
                mean[rows], magnitude[rows] = part.mean / total, part.magnitude / total
                highest[rows] = part.highest
                least = min(least, part.least_probability / total)
        return Summary(mean, _finite(magnitude), highest, least)

    def support(self, variable_count: int) -> NDArray[np.bool_] | None:
        """Which variables each component depends on, from one pass. None unless all are affine."""
        if any(part.curvature != "affine" for term in self.terms for part in term.outcome.components):
            return None
        support = np.zeros((self._ends[-1], variable_count), dtype=bool)
        for group in self.groups:
            nonzero = self.engine.reduce(group.layout.source, _nonzero, combine=_add_each)
            for term, plan in group.plans.items():
                support[self._rows(term)] = plan.support(nonzero)
        return support

    def shifted(self, offsets: Floats) -> "OutcomeOracle":
        """The oracle of X_i + offsets_i, which shares this one's chunks."""
        return self._with_plans(lambda plan, rows: plan.shifted(offsets[rows]))

    def fixed_at(self, w: Floats, lifts: Floats) -> "OutcomeOracle":
        return self._with_plans(lambda plan, rows: plan.fixed_at(w, lifts[rows]))

    def _with_plans(self, change: Callable[[KernelPlan, slice], KernelPlan]) -> "OutcomeOracle":
        """A copy with each term's plan changed. `change` gets the plan and the rows of its components."""
        oracle = copy(self)
        oracle.groups = [copy(group) for group in self.groups]
        for group in oracle.groups:
            group.plans = {j: change(plan, self._rows(j)) for j, plan in group.plans.items()}
        return oracle

    def tail_arguments(self, term: int, query: Query) -> tuple[Floats, float, bool]:
        """What `kernels.tail_sums` takes of a query."""
        a = np.array(query.a[self._rows(term)], dtype=np.float64)
        return a, float(query.z[term]), self.terms[term].form == "sum"

    def _rows(self, term: int) -> slice:
        return slice(self._ends[term], self._ends[term + 1])


def _finite(sums: Floats) -> Floats:
    if not np.isfinite(sums).all():
        raise NumericalError(
            "The outcomes overflow at this decision. Rescale the data, or bound the variables."
        )
    return sums


def outcome_values(outcome: OutcomeLike, w: Floats) -> Floats:
    """The (scenarios, components) values of an outcome of any curvature."""
    signs = np.array([-1.0 if part.curvature == "concave" else 1.0 for part in outcome.components])
    convex = [part.scaled(sign) for part, sign in zip(outcome.components, signs, strict=True)]
    with ThreadEngine(cache_bytes=0) as engine:
        group = Group({0: outcome.with_components(convex)}, engine)
        (blocks,) = group.run(engine, [group.task(0, w, _values)], w)
    return np.hstack(blocks).T * signs


def _dual_weights(operands: Operands, weights: Floats, tails: Sequence[TailSet], is_sum: bool) -> Floats:
    dual = np.zeros((operands.rows, 1 if is_sum else len(operands.piece_starts) - 1))
    records = RowRecords.blank(components=operands.rows)
    active = records.components
    for part in tails:
        if part.component is None:
            # The same kernel as the passes, so that a scenario with g = z falls on the same side.
            tail_sums(operands, weights, np.array(part.a), part.z, is_sum, records)
        else:
            active[:] = part.component
        dual[active >= 0, active[active >= 0]] += part.share
    return np.minimum(dual, 1.0)


def scenario_weights(oracle: OutcomeOracle, tails: Sequence[TailSet], start: int, stop: int | None) -> Floats:
    """The sum of share * 1(B_i) for an oracle's only term, of plain data: (rows, 1) in the sum form."""
    (group,), (term,), w = oracle.groups, oracle.terms, np.zeros(0)
    source = group.layout.source
    start, stop, _ = slice(operator.index(start), stop).indices(group.layout.rows)
    tasks = [group.task(0, w, _dual_weights, tails, term.form == "sum")]
    parts = [np.zeros((0, 1 if term.form == "sum" else term.outcome.size))]
    for index in range(source.chunk_count):
        first = source.edges[index]
        if first < stop and source.edges[index + 1] > start:
            (dual,) = run_tasks(source.load(index), tasks, [], w)
            parts.append(dual[max(start - first, 0) : stop - first])
    return np.concatenate(parts)
