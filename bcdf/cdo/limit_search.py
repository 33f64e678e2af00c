"""Limits that the solver cannot take directly, reached by solving again under adjusted buffered limits.

`risk = "poe"` limits the true default probability, which is not convex. `confidence` asks that the limits
hold on scenarios that the optimiser never saw. Either way a round measures how much of each limit its
structure uses, and scales the solver's limits to bring that to just under 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from bcdf.cdo import oracle
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.figures import measure
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.problem import answer_a
from bcdf.cdo.sampling_error import (
    RISKS,
    VALIDATION_COUNT,
    SamplingError,
    ScenarioFigures,
    replicate_means,
)
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.interruption import optional
from bcdf.risk.aggregate import Floats
from bcdf.solver import descent
from bcdf.solver.state import Answer, State

# The lowest attachments of a given shape whose default probabilities meet their limits.

_BINS, _ROUNDS = 4096, 3
_CUSHION = 1e-9  # an attachment lies this far above the largest loss that it absorbs


def trim(
    deal: Deal, structure: Structure, a: Floats, samples: Sequence[tuple[ListSource, Floats]], engine: Engine
) -> Structure:
    """Each sample comes with the default probability that each tranche may have on it.

    A tranche's attachments move together, each in proportion to 1 / a_t, until no more scenarios may default.
    Then each falls to the largest loss among the scenarios that do not.
    """
    loss, x = structure.weights * deal.loss_given_default, structure.attachments
    speeds = np.ones_like(a) if deal.flat else a / a.min(axis=1, keepdims=True)
    shifts = np.max(
        [_least_shifts(source, engine, loss, x, speeds, allowed) for source, allowed in samples], axis=0
    )
    absorbed = np.max(
        [engine.reduce(source, _absorbed, loss, x, speeds, shifts, combine=_larger) for source, _ in samples],
        axis=0,
    )
    attachments = np.minimum(np.maximum.accumulate(absorbed) + _CUSHION, 1.0)
    return deal.structure(deal.decision(Structure(structure.weights, attachments)))


def _least_shifts(
    source: ListSource, engine: Engine, loss: Floats, x: Floats, speeds: Floats, allowed: Floats
) -> Floats:
    """An upper quantile of each tranche's worst excess, by finer and finer histograms."""
    low, high = np.full(len(x), -1.001), speeds.max(axis=1)
    for _ in range(_ROUNDS):
        edges = np.linspace(low, high, _BINS + 1).T
        above = engine.reduce(source, _above, loss, x, speeds, edges)
        first = np.maximum((above <= allowed[:, np.newaxis] * (1 + 1e-12)).argmax(axis=1), 1)
        low, high = (edges[np.arange(len(x)), first + side] for side in (-1, 0))
    return high


def _larger(left: Floats, right: Floats) -> Floats:
    return np.maximum(left, right)


def _worst(losses: Floats, x: Floats, speeds: Floats) -> Floats:
    return ((losses - x[:, np.newaxis]) * speeds[:, np.newaxis]).max(axis=0)


def _above(chunk: DefaultLists, loss: Floats, x: Floats, speeds: Floats, edges: Floats) -> Floats:
    losses = oracle.losses(chunk, loss, x.shape[1]).T.copy()
    cells = [
        np.searchsorted(ends, _worst(losses, *tranche))
        for ends, *tranche in zip(edges, x, speeds, strict=True)
    ]
    mass = np.array([np.bincount(cell, chunk.probabilities, _BINS + 2) for cell in cells], dtype=float)
    return mass[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _absorbed(chunk: DefaultLists, loss: Floats, x: Floats, speeds: Floats, shifts: Floats) -> Floats:
    losses = oracle.losses(chunk, loss, x.shape[1]).T.copy()
    safe = [_worst(losses, *tranche) <= shift for shift, *tranche in zip(shifts, x, speeds, strict=True)]
    return np.array([losses.max(axis=1, where=kept, initial=0.0) for kept in safe])


_SLACK = 0.01  # the part of each limit that a round aims to leave, so that it seldom lands just above it
_LEAST_SLACK = 1e-4
_CLOSE = 0.97  # a limit that is used so far is not worth loosening
_TRIES = 4  # rounds that may loosen a limit. Later ones only tighten, ever harder
_MOST_ROUNDS = 15
_LOOSEST = 0.99


@dataclass(frozen=True)
class KeptAnswer:
    """The cheapest answer so far that keeps every limit."""

    answer: Answer
    limits: Floats  # that the solver was given
    use: Floats  # of each of the deal's limits
    message: str


@dataclass(frozen=True)
class SearchNotes:
    """What a CDO keeps in the solver's state. The names of the fields are part of the checkpoint format."""

    limits: Floats  # that the solver is given in this round
    warm: bool  # whether it started from an earlier answer
    round: int = 1
    first_objective: float | None = None  # of the first round, before any limit was adjusted
    kept: KeptAnswer | None = None
    count: int | None = None  # of the scenarios, where scenarios.accuracy chooses it

    @classmethod
    def of(cls, state: State) -> Self:
        kept = state.notes.get("kept")
        return cls(**{**state.notes, "kept": kept and KeptAnswer(**kept)})

    @property
    def data(self) -> Mapping[str, Any]:
        """As a state holds them."""
        fields = {**vars(self), "kept": self.kept and vars(self.kept)}
        return {name: value for name, value in fields.items() if value is not None}


@dataclass(frozen=True)
class Assurance:
    """That the limits hold, with this confidence, on a second sample and in a later test."""

    confidence: float
    scenarios: Defaults  # independent of the optimiser's
    tail_sampled: bool  # whether the optimiser's are


@dataclass(frozen=True)
class LimitSearch:
    deal: Deal
    true_probability: bool
    assurance: Assurance | None
    sample: Defaults
    engine: Engine

    def first_limits(self) -> Floats:
        for tranche, limit, margin in zip(self.deal.rated, self.deal.limits, self._margins(), strict=True):
            if margin >= limit:
                raise InputError(
                    f"structure.confidence: the sampling error of tranche {tranche.name}'s risk is "
                    f"{margin:.2g}, which leaves nothing of its limit of {limit:g}. Use more than "
                    f"{(margin / limit) ** 2:.3g} times as many scenarios, or a lower confidence."
                )
        return np.minimum(self.deal.limits * math.e, _LOOSEST) if self.true_probability else self.deal.limits

    def after_round(self, state: State) -> State:
        """Given a solved round, the start of the next one, or the cheapest round that kept every limit."""
        answer = state.answer
        assert answer is not None
        use, margins = self._use(answer)
        notes = self._with_candidate(state, use, margins)
        if notes.first_objective is None:
            notes = replace(notes, first_objective=answer.objective)
        limits, late_rounds = notes.limits, max(notes.round - _TRIES + 1, 0)

        aim: Floats | float = (1 - _SLACK) * 0.9**late_rounds
        if self._has_replicates and not self.true_probability:  # the usual slack would dwarf their margins
            slack = np.clip(margins / self.deal.limits / 8, _LEAST_SLACK, _SLACK)
            aim = 1 - np.minimum(slack * 3**late_rounds, 0.5)
        # A slack limit says nothing about where the next structure will lie, so start from the value itself.
        values = np.array(list(answer.values.values()))[: len(limits)]
        scaled = np.where(use > 1, np.clip(values, limits / 4, limits), limits) * aim / np.maximum(use, 0.5)
        loosest = _LOOSEST if self.true_probability else self.deal.limits
        loosen = (use < _CLOSE) & (values > _CLOSE * limits) & (notes.round < _TRIES)
        tighten = use > (1 / _CLOSE if self.true_probability else 1)  # trimming takes up the rest
        wanted = np.where(tighten | loosen, np.minimum(scaled, loosest), limits)
        if notes.round >= (_TRIES if notes.kept else _MOST_ROUNDS) or np.array_equal(wanted, limits):
            return self.best(replace(state, notes=notes.data))
        return descent.again(state, replace(notes, limits=wanted, round=notes.round + 1).data)

    def best(self, state: State) -> State:
        """A finished or stopped state, with the cheapest answer that is known to keep every limit."""
        stopped, notes = state.status == "limit", SearchNotes.of(state)
        if stopped and (answer := state.answer) is not None:
            notes = optional(lambda: self._with_candidate(state, *self._use(answer))) or notes
        if (kept := notes.kept) is not None:
            state = replace(state, answer=kept.answer, notes=replace(notes, limits=kept.limits).data)
            if stopped:
                message = f"Stopped: {state.stopped or 'at a limit'}. The structure keeps every limit."
                return replace(state, message=message, answer=replace(kept.answer, optimum=None))
            return replace(state, status="solved", message=kept.message)
        if stopped:
            message = f"Stopped: {state.stopped or 'at a limit'}, before a structure kept every limit."
            return replace(state, answer=None, message=message)
        if state.status != "solved":
            return state
        message = "No tightening made every limit hold. Use more scenarios, or a lower structure.confidence."
        return replace(state, status="infeasible", message=message, answer=None)

    def _with_candidate(self, state: State, use: Floats, margins: Floats) -> SearchNotes:
        """The notes, with the state's answer as `kept` if it is the cheapest to keep every limit."""
        answer, notes = state.answer, SearchNotes.of(state)
        assert answer is not None
        if self.true_probability:
            if self._has_replicates:  # a margin is measured at a structure, so take it near the last one
                margins = self._use(self._trimmed(answer, margins))[1]
            answer = self._trimmed(answer, margins)
            use = self._use(answer, margins)[0]
        if (use <= 1).all() and (notes.kept is None or answer.objective < notes.kept.answer.objective):
            return replace(notes, kept=KeptAnswer(answer, notes.limits, use, state.message))
        return notes

    def _trimmed(self, answer: Answer, margins: Floats) -> Answer:
        deal, a = self.deal, answer_a(self.deal, answer)
        samples = [(ListSource(self.sample), deal.limits)]
        if self.assurance is not None:
            samples.append((ListSource(self.assurance.scenarios), np.maximum(deal.limits - margins, 0.0)))
        structure = trim(deal, deal.structure(answer.w), a, samples, self.engine)
        cost = measure(deal, structure, a, samples[0][0], self.engine).objective
        return replace(answer, w=deal.decision(structure), objective=cost, gap=None)

    def _use(self, answer: Answer, margins: Floats | None = None) -> tuple[Floats, Floats]:
        """Each tranche's risk over its limit, and the margins in those risks, which may be given."""
        deal, risks = self.deal, []
        structure, a = deal.structure(answer.w), answer_a(deal, answer)
        measured = np.zeros(len(deal.rated))
        if self.true_probability:
            risks.append(
                measure(deal, structure, a, ListSource(self.sample), self.engine).default_probability
            )
        if self.assurance is not None:
            estimate, measured = self._on_second_sample(self.assurance, structure, a)
            risks.append(estimate + (measured if margins is None else margins))
        return np.max(risks, axis=0) / deal.limits / (1 + 1e-9), measured

    def _on_second_sample(
        self, assurance: Assurance, structure: Structure, a: Floats
    ) -> tuple[Floats, Floats]:
        """Each risk there, and the margin that makes an upper confidence bound of it."""
        second = assurance.scenarios
        if not self._has_replicates:
            found = measure(self.deal, structure, a, ListSource(second), self.engine)
            if self.true_probability:
                return found.default_probability, self._margins()
            return found.buffered, self._margins(found.buffered_square - found.buffered**2)
        figures = ScenarioFigures.of(self.deal, structure, None if self.true_probability else a)
        means = replicate_means(second, self.engine, figures.sums)
        error = SamplingError(np.cov(means, rowvar=False) / len(means), len(means))
        # The margin covers the errors of this estimate and of a validation's, and then the width of the
        # validation's interval, so that it can show that the limit holds.
        later = math.sqrt(second.count / self._later_count)
        both = error.score(self._confidence_of_each) * math.hypot(1.0, later) * error.of_limits
        return means.mean(axis=0)[RISKS], both + later * error.half_widths()

    @property
    def _has_replicates(self) -> bool:
        return self.assurance is not None and self.assurance.scenarios.chunks_are_replicates

    @property
    def _confidence_of_each(self) -> float:
        """So that all limits hold at once with the confidence that was asked for."""
        assert self.assurance is not None
        return 1 - (1 - self.assurance.confidence) / len(self.deal.rated)

    @property
    def _later_count(self) -> float:
        """The scenarios of the later test: a validation's, or as many as an optimiser's plain sample."""
        if self.assurance is not None and self.assurance.tail_sampled:
            return max(VALIDATION_COUNT, self.sample.count)
        return effective_count(self.sample, self.engine)

    def _margins(self, variance: Floats | float = 0.0) -> Floats:
        """For independent scenarios. A tail that they missed still varies as a default at the limit does."""
        return self._error_scale * np.sqrt(np.maximum(variance, self.deal.limits * (1 - self.deal.limits)))

    @cached_property
    def _error_scale(self) -> float:
        if self.assurance is None or self._has_replicates:
            return 0.0
        counts = effective_count(self.assurance.scenarios, self.engine), self._later_count
        return NormalDist().inv_cdf(self._confidence_of_each) * math.sqrt(sum(1 / count for count in counts))


def effective_count(defaults: Defaults, engine: Engine) -> float:
    """The number of equally likely scenarios that would be as informative."""
    if not defaults.weighted:
        return defaults.count
    return 1 / sum(engine.map(partial(_squared_probabilities, defaults), range(defaults.chunk_count)))


def _squared_probabilities(defaults: Defaults, index: int) -> float:
    probabilities = defaults.read(index)[1]
    assert probabilities is not None
    return float(np.square(probabilities).sum())
