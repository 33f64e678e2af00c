"""Chance constraints and out-of-sample guarantees, by tuning the limits of their convex approximation.

With risk_m the risk of tranche m and p_m its limit, the solver can take neither of these directly:

    risk = "poe"   risk_m = P[L_t > x_mt for some t] <= p_m, a joint chance constraint, which is not convex
    confidence     risk_m on a hold-out sample + a margin for sampling error <= p_m

So it is given buffered limits q_m. Each round solves, measures the utilisation u_m = risk_m / p_m, and sets
q_m to a little under q_m / u_m. The cheapest round with every u_m <= 1 is the answer. Nemirovski and Shapiro
(2006), "Convex approximations of chance constrained programs", tune a limit likewise. The update, the margins
and the lowering of attachments to their quantiles are ours, and the result is a heuristic.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from bcdf.cdo import sampling_error
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource, losses
from bcdf.cdo.payoffs import measure
from bcdf.cdo.problem import answer_a
from bcdf.cdo.sampling_error import RISKS, VALIDATION_COUNT, SamplingError, ScenarioFigures
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.interruption import optional
from bcdf.risk.aggregate import Floats
from bcdf.solver import descent
from bcdf.solver.state import Answer, State

_SLACK = 0.01  # the part of each limit that a round aims to leave, so that it seldom lands just above it
_MIN_SLACK, _SLACK_PER_MARGIN = 1e-4, 1 / 8  # on tail scenarios, whose margins the usual slack would dwarf
_NEARLY_BINDING = 0.97  # a limit with this utilisation is not worth loosening
_LOOSENING_ROUNDS, _MAX_ROUNDS = 4, 15  # later rounds only tighten, ever harder, so that the search ends
_LATE_TIGHTENING, _LATE_SLACK_GROWTH, _MAX_SLACK = 0.9, 3, 0.5  # how much harder in each of those rounds
_MAX_FALL = 4  # a slack limit that must tighten first falls to its value, but by no larger a factor
_MAX_RISE = 2  # of a limit in one round, as a low utilisation says little of the next
_MAX_LIMIT = 0.99  # a buffered limit of 1 constrains nothing

_BINS, _REFINEMENTS = 4096, 3  # of the histograms that find a quantile, to 4096^-3 of its range
_CLEARANCE = 1e-9  # an attachment lies this far above the largest loss that it absorbs


@dataclass(frozen=True)
class Incumbent:
    """The cheapest answer so far that keeps every limit."""

    answer: Answer
    limits: Floats  # that the solver was given
    use: Floats  # the utilisation of each of the deal's limits
    message: str


@dataclass(frozen=True)
class SearchNotes:
    """What a CDO keeps in the solver's state. The names of the fields are part of the checkpoint format."""

    limits: Floats  # that the solver is given in this round
    warm: bool  # whether it started from an earlier answer
    round: int = 1
    first_objective: float | None = None  # of the first round, before any limit was adjusted
    kept: Incumbent | None = None
    count: int | None = None  # of the scenarios, where scenarios.accuracy chooses it

    @classmethod
    def of(cls, state: State) -> Self:
        kept = state.notes.get("kept")
        return cls(**{**state.notes, "kept": kept and Incumbent(**kept)})

    @property
    def data(self) -> Mapping[str, Any]:
        """As a state holds them."""
        fields = {**vars(self), "kept": self.kept and vars(self.kept)}
        return {name: value for name, value in fields.items() if value is not None}


@dataclass(frozen=True)
class Holdout:
    """A second sample, on which the limits must hold by enough to pass a later test with this confidence."""

    confidence: float
    scenarios: Defaults  # independent of the optimiser's
    tail_sampled: bool  # whether the optimiser's are


@dataclass(frozen=True)
class LimitSearch:
    deal: Deal
    true_probability: bool
    holdout: Holdout | None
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
        if self.true_probability:  # in an exponential tail a buffered probability is e times the plain one
            return np.minimum(self.deal.limits * math.e, _MAX_LIMIT)
        return self.deal.limits

    def after_round(self, state: State) -> State:
        """Given a solved round, the start of the next one, or the cheapest round that kept every limit."""
        answer = state.answer
        assert answer is not None
        use, margins = self._utilisation(answer)
        notes = self._with_candidate(state, use, margins)
        if notes.first_objective is None:
            notes = replace(notes, first_objective=answer.objective)
        limits, late_rounds = notes.limits, max(notes.round - _LOOSENING_ROUNDS + 1, 0)

        aim: Floats | float = (1 - _SLACK) * _LATE_TIGHTENING**late_rounds
        if self._has_replicates and not self.true_probability:
            slack = np.clip(margins / self.deal.limits * _SLACK_PER_MARGIN, _MIN_SLACK, _SLACK)
            aim = 1 - np.minimum(slack * _LATE_SLACK_GROWTH**late_rounds, _MAX_SLACK)
        # A slack limit says nothing about where the next structure will lie, so start from the value itself.
        values = np.array(list(answer.values.values()))[: len(limits)]
        start = np.where(use > 1, np.clip(values, limits / _MAX_FALL, limits), limits)
        scaled = start * aim / np.maximum(use, 1 / _MAX_RISE)
        loosest = _MAX_LIMIT if self.true_probability else self.deal.limits
        binds_solver = values > _NEARLY_BINDING * limits
        loosen = (use < _NEARLY_BINDING) & binds_solver & (notes.round < _LOOSENING_ROUNDS)
        tighten = use > (1 / _NEARLY_BINDING if self.true_probability else 1)  # `_at_quantiles` does the rest
        wanted = np.where(tighten | loosen, np.minimum(scaled, loosest), limits)
        last_round = _LOOSENING_ROUNDS if notes.kept else _MAX_ROUNDS
        if notes.round >= last_round or np.array_equal(wanted, limits):
            return self.best(replace(state, notes=notes.data))
        return descent.again(state, replace(notes, limits=wanted, round=notes.round + 1).data)

    def best(self, state: State) -> State:
        """A finished or stopped state, with the cheapest answer that is known to keep every limit."""
        stopped, notes = state.status == "limit", SearchNotes.of(state)
        if stopped and (answer := state.answer) is not None:
            notes = optional(lambda: self._with_candidate(state, *self._utilisation(answer))) or notes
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
                margins = self._utilisation(self._at_quantiles(answer, margins))[1]
            answer = self._at_quantiles(answer, margins)
            use = self._utilisation(answer, margins)[0]
        if (use <= 1).all() and (notes.kept is None or answer.objective < notes.kept.answer.objective):
            return replace(notes, kept=Incumbent(answer, notes.limits, use, state.message))
        return notes

    def _at_quantiles(self, answer: Answer, margins: Floats) -> Answer:
        deal, a = self.deal, answer_a(self.deal, answer)
        samples = [(ListSource(self.sample), deal.limits)]
        if self.holdout is not None:
            samples.append((ListSource(self.holdout.scenarios), np.maximum(deal.limits - margins, 0.0)))
        structure = _quantile_attachments(deal, deal.structure(answer.w), a, samples, self.engine)
        cost = measure(deal, structure, a, samples[0][0], self.engine).objective
        return replace(answer, w=deal.decision(structure), objective=cost, gap=None)

    def _utilisation(self, answer: Answer, margins: Floats | None = None) -> tuple[Floats, Floats]:
        """Each tranche's risk over its limit, and the margins in those risks, which may be given."""
        deal, risks = self.deal, []
        structure, a = deal.structure(answer.w), answer_a(deal, answer)
        measured = np.zeros(len(deal.rated))
        if self.true_probability:
            in_sample = measure(deal, structure, a, ListSource(self.sample), self.engine)
            risks.append(in_sample.default_probability)
        if self.holdout is not None:
            estimate, measured = self._on_holdout(self.holdout, structure, a)
            risks.append(estimate + (measured if margins is None else margins))
        return np.max(risks, axis=0) / deal.limits / (1 + 1e-9), measured

    def _on_holdout(self, holdout: Holdout, structure: Structure, a: Floats) -> tuple[Floats, Floats]:
        """Each risk there, and the margin that makes an upper confidence bound of it."""
        second = holdout.scenarios
        if not self._has_replicates:
            found = measure(self.deal, structure, a, ListSource(second), self.engine)
            if self.true_probability:
                return found.default_probability, self._margins()
            return found.buffered, self._margins(found.buffered_square - found.buffered**2)
        figures = ScenarioFigures.of(self.deal, structure, None if self.true_probability else a)
        means = sampling_error.replicate_means(second, self.engine, figures.sums)
        error = SamplingError([np.cov(means, rowvar=False) / len(means)], len(means) - 1)
        # The margin covers the errors of this estimate and of a validation's, and then the width of the
        # validation's interval, so that it can show that the limit holds.
        later = math.sqrt(second.count / self._later_count)
        both = error.score(self._confidence_of_each) * math.hypot(1.0, later) * error.of_limits
        return means.mean(axis=0)[RISKS], both + later * error.half_widths()

    @property
    def _has_replicates(self) -> bool:
        return self.holdout is not None and self.holdout.scenarios.chunks_are_replicates

    @property
    def _confidence_of_each(self) -> float:
        """Bonferroni's correction, so that all limits hold at once with the confidence that was asked for."""
        assert self.holdout is not None
        return 1 - (1 - self.holdout.confidence) / len(self.deal.rated)

    @property
    def _later_count(self) -> float:
        """The scenarios of the later test: a validation's, or as many as an optimiser's plain sample."""
        if self.holdout is not None and self.holdout.tail_sampled:
            return max(VALIDATION_COUNT, self.sample.count)
        return sampling_error.effective_count(self.sample, self.engine)

    def _margins(self, variance: Floats | float = 0.0) -> Floats:
        """For independent scenarios. A tail that they missed still varies as a default at the limit does."""
        return self._error_scale * np.sqrt(np.maximum(variance, self.deal.limits * (1 - self.deal.limits)))

    @cached_property
    def _error_scale(self) -> float:
        if self.holdout is None or self._has_replicates:
            return 0.0
        counts = sampling_error.effective_count(self.holdout.scenarios, self.engine), self._later_count
        return NormalDist().inv_cdf(self._confidence_of_each) * math.sqrt(sum(1 / count for count in counts))


def _quantile_attachments(
    deal: Deal, structure: Structure, a: Floats, samples: Sequence[tuple[ListSource, Floats]], engine: Engine
) -> Structure:
    """The lowest attachments of the structure's shape that keep the default probabilities of each sample.

    A tranche's attachments shift together, each in proportion to 1 / a_t, until no more scenarios may
    default. Then each falls to the largest loss among the scenarios that do not.
    """
    loss, x = structure.weights * deal.loss_given_default, structure.attachments
    a = np.ones_like(a) if deal.flat else a / a.min(axis=1, keepdims=True)
    each = [_least_shifts(source, engine, loss, x, a, allowed) for source, allowed in samples]
    shifts, absorbed = np.max(each, axis=0), np.zeros_like(x)
    for source, _ in samples:
        found: Floats = engine.reduce(source, _absorbed_losses, loss, x, a, shifts, combine=np.maximum)
        absorbed = np.maximum(absorbed, found)
    attachments = np.minimum(np.maximum.accumulate(absorbed) + _CLEARANCE, 1.0)
    return deal.structure(deal.decision(Structure(structure.weights, attachments)))


def _least_shifts(
    source: ListSource, engine: Engine, loss: Floats, x: Floats, a: Floats, allowed: Floats
) -> Floats:
    """An upper quantile of each tranche's worst excess, by finer and finer histograms."""
    low, high = np.full(len(x), -1.001), a.max(axis=1)
    for _ in range(_REFINEMENTS):
        edges = np.linspace(low, high, _BINS + 1).T
        above = engine.reduce(source, _mass_above, loss, x, a, edges)
        first = np.maximum((above <= allowed[:, np.newaxis] * (1 + 1e-12)).argmax(axis=1), 1)
        low, high = (edges[np.arange(len(x)), first + side] for side in (-1, 0))
    return high


def _worst_excess(pool: Floats, x: Floats, a: Floats) -> Iterator[Floats]:
    """For each tranche, max_t a_t (L_t - x_t) in each scenario."""
    for attachments, scaling in zip(x[..., np.newaxis], a[..., np.newaxis], strict=True):
        yield ((pool - attachments) * scaling).max(axis=0)


def _mass_above(chunk: DefaultLists, loss: Floats, x: Floats, a: Floats, edges: Floats) -> Floats:
    pool = losses(chunk, loss, x.shape[1]).T.copy()
    cells = map(np.searchsorted, edges, _worst_excess(pool, x, a))
    mass = np.array([np.bincount(cell, chunk.probabilities, _BINS + 2) for cell in cells], dtype=float)
    return mass[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _absorbed_losses(chunk: DefaultLists, loss: Floats, x: Floats, a: Floats, shifts: Floats) -> Floats:
    pool = losses(chunk, loss, x.shape[1]).T.copy()
    safe = [worst <= shift for worst, shift in zip(_worst_excess(pool, x, a), shifts, strict=True)]
    return np.array([pool.max(axis=1, where=kept, initial=0.0) for kept in safe])
