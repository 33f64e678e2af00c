"""Limits that the solver cannot take directly, reached by solving again under adjusted buffered limits.

`risk = "poe"` limits the true default probability, which is not convex. `confidence` asks that the limits hold
on scenarios that the optimiser never saw. Either way a round measures how much of each limit the structure
uses, and scales the solver's limits to bring that to just under 1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.models.cdo.deal import Deal
from bcdf.models.cdo.figures import measure
from bcdf.models.cdo.passes import ListSource
from bcdf.models.cdo.problem import answer_a
from bcdf.models.credit.defaults import Defaults
from bcdf.risk.aggregate import Floats
from bcdf.solver import descent
from bcdf.solver.state import Answer, State

_AIM = 0.995  # of each limit, so that a round seldom lands just above it
_CLOSE = 0.985
_TRIES = 6  # rounds that may loosen a limit. Later ones only tighten, ever harder
_MOST_ROUNDS = 20
_LOOSEST = 0.99


@dataclass(frozen=True)
class Assurance:
    confidence: float
    scenarios: Defaults  # independent of the optimiser's


@dataclass(frozen=True)
class Calibration:
    deal: Deal
    true_probability: bool
    assurance: Assurance | None
    sample: Defaults
    engine: Engine

    def first_limits(self) -> Floats:
        return np.minimum(self.deal.limits * math.e, _LOOSEST) if self.true_probability else self.deal.limits

    def after_round(self, state: State) -> State:
        """Given a solved round, the start of the next one, or the cheapest round that kept every limit."""
        assert state.answer is not None
        limits, number = state.notes["limits"], state.notes.get("round", 1)
        use = self._use(state.answer)
        notes = dict(state.notes)
        notes.setdefault("first_objective", state.answer.objective)
        if (use <= 1).all() and (
            "kept" not in notes or state.answer.objective < notes["kept"]["answer"].objective
        ):
            notes["kept"] = {"answer": state.answer, "limits": limits, "use": use, "message": state.message}

        # A slack limit says nothing about where the next structure will lie, so scale the value itself.
        values = np.array(list(state.answer.values.values()))[: len(limits)]
        aim = _AIM if number < _TRIES else _AIM * 0.95 ** (number - _TRIES + 1)
        wanted = (
            np.where(use > 1, np.minimum(limits, np.maximum(values, limits / 4)), limits)
            * aim
            / np.maximum(use, 0.5)
        )
        loosest = np.full(len(limits), _LOOSEST) if self.true_probability else self.deal.limits
        loosen = (use < _CLOSE) & (values > _CLOSE * limits) & (limits < loosest) & (number < _TRIES)
        wanted = np.where((use > 1) | loosen, np.minimum(wanted, loosest), limits)
        finished = "kept" in notes and (number >= _TRIES or np.array_equal(wanted, limits))
        if finished or number >= _MOST_ROUNDS:
            return self.best(replace(state, notes=notes))
        return descent.again(state, {**notes, "limits": wanted, "round": number + 1})

    def best(self, state: State) -> State:
        """A finished or stopped state, with the cheapest answer that is known to keep every limit."""
        kept: Mapping[str, Any] | None = state.notes.get("kept")
        if kept is None and state.status == "limit" and state.answer is not None:
            use = self._use(state.answer)
            kept = (
                {"answer": state.answer, "limits": state.notes["limits"], "use": use}
                if (use <= 1).all()
                else None
            )
        if kept is not None:
            notes = {**state.notes, "limits": kept["limits"], "kept": kept}
            if state.status == "limit":
                return replace(state, answer=replace(kept["answer"], optimum=None), notes=notes)
            return replace(
                state, status="solved", message=kept["message"], answer=kept["answer"], notes=notes
            )
        if state.status == "limit":
            return replace(
                state,
                answer=None,
                message=f"Stopped: {state.stopped or 'at a limit'}, before a structure kept every limit.",
            )
        if state.status != "solved":
            return state
        assert state.answer is not None
        names = [
            tranche.name
            for tranche, use in zip(self.deal.rated, self._use(state.answer), strict=True)
            if use > 1
        ]
        cause = (
            "Too few scenarios lie in its tail: use more, or a lower structure.confidence."
            if self.assurance
            else ""
        )
        message = f"No tightening made the limit of tranche {', '.join(names)} hold. {cause}".strip()
        return replace(state, status="infeasible", message=message, answer=None)

    def _use(self, answer: Answer) -> Floats:
        """Each tranche's risk over its limit. With an assurance, the risk is an upper confidence bound."""
        deal = self.deal
        structure, a = deal.structure(answer.w), answer_a(deal, answer)
        use = np.zeros(len(deal.rated))
        if self.true_probability:
            use = (
                measure(deal, structure, a, ListSource(self.sample), self.engine).default_probability
                / deal.limits
            )
        if self.assurance is None:
            return use / (1 + 1e-9)
        found = measure(deal, structure, a, ListSource(self.assurance.scenarios), self.engine)
        mean, square = (
            (found.default_probability,) * 2
            if self.true_probability
            else (found.buffered, found.buffered_square)
        )
        # A tail that this sample happened to miss still has at least the variance of a default at the limit.
        variance = np.maximum(square - mean**2, deal.limits * (1 - deal.limits))
        # The bound covers all tranches at once, and the noise of a later test as large as the optimiser's sample.
        score = NormalDist().inv_cdf(1 - (1 - self.assurance.confidence) / len(deal.rated))
        noise = sum(
            1 / effective_count(defaults, self.engine) for defaults in (self.assurance.scenarios, self.sample)
        )
        return np.maximum(use, (mean + score * np.sqrt(variance * noise)) / deal.limits)


def effective_count(defaults: Defaults, engine: Engine) -> float:
    """The number of equally likely scenarios that would be as informative."""
    if not defaults.weighted:
        return defaults.count
    return 1 / sum(engine.map(_SquaredProbabilities(defaults), range(defaults.chunk_count)))


@dataclass(frozen=True)
class _SquaredProbabilities:
    defaults: Defaults

    def __call__(self, index: int) -> float:
        probabilities = self.defaults.read(index)[1]
        assert probabilities is not None
        return float(np.square(probabilities).sum())
