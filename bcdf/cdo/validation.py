"""Out-of-sample validation: a structure's figures with their intervals, beside those in sample."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bcdf.cdo import sampling_error
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.economics import Economics
from bcdf.cdo.given_structure import check_rules
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource
from bcdf.cdo.payoffs import ROUNDING, Payoffs, measure
from bcdf.cdo.problem import build_problem
from bcdf.cdo.sampling_error import FEW_SCENARIOS, Interval, ScenarioFigures
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.solver.cuts import CutPool
from bcdf.solver.evaluate import evaluate_terms
from bcdf.solver.passes import Passes

PRICED = "priced"  # the verdict on a structure that has no limits and breaks no rule
LIMITED = {"rcdf": "one_minus_rcdf", "bpoe": "bpoe", "poe": "default_probability"}  # by structure.risk

_TOLERANCE = 1e-6  # of the minimisation over a
_AMPLE_TAIL_SCENARIOS = 65_536  # so many leave enough in every tail
_NO_WIDTH = 1e-9  # a thinner tranche has no figures per unit of notional

Measures = dict[str, Interval | None]
Key = tuple[str, int | None]  # an outcome, and its tranche counted from the first. None is the whole deal


@dataclass(frozen=True)
class Validation:
    deal: Deal
    structure: Structure
    risk: str
    level: float
    engine: Engine

    def run(self, sample: Defaults, fresh: Defaults) -> dict[str, Any]:
        """The findings, as the keys of validation.json."""
        in_sample = self._measure(sample, {}, with_intervals=False)
        out_of_sample = self._measure(fresh, in_sample.scalings, with_intervals=True)
        tranches = {}
        for index, tranche in enumerate(self.deal.tranches):
            before, after = in_sample.tranches[index], out_of_sample.tranches[index]
            tranches[tranche.name] = {
                "spread_bp": tranche.spread_bp,
                "upfront": tranche.upfront,
                "limit": tranche.limit,
                "verdict": _verdict(after.get(LIMITED[self.risk]), tranche.limit),
                **{name: _with_in_sample(after[name], before[name]) for name in after},
            }
        rules = check_rules(self.deal, self.structure, in_sample.economics.pool_expected_loss)
        verdicts = {row["verdict"] for row in tranches.values()}
        verdicts |= {rule["verdict"] for rule in rules if rule["verdict"] == "broken"}
        worst = next((verdict for verdict in ("broken", "undecided", "holds") if verdict in verdicts), PRICED)
        rated, replicates = [tranche.name for tranche in self.deal.rated], fresh.chunks_are_replicates
        return {
            "verdict": worst,
            "risk": self.risk,
            "level": self.level,
            "scenarios": {
                "count": fresh.count,
                "effective_count": None if replicates else sampling_error.effective_count(fresh, self.engine),
                "replicates": fresh.chunk_count if replicates else None,
                "digest": fresh.digest,
            },
            "in_sample_count": sample.count,
            "cost_bp": _with_in_sample(out_of_sample.cost, in_sample.cost),
            "economics": asdict(out_of_sample.economics),
            "tranches": tranches,
            "rules": rules,
            "weights": dict(zip(self.deal.pool.names, self.structure.weights.tolist(), strict=True)),
            "attachments": dict(zip(rated, self.structure.attachments.tolist(), strict=True)),
            "warnings": list(self._warnings(fresh, out_of_sample)),
        }

    def _warnings(self, fresh: Defaults, found: "_Findings") -> Iterator[str]:
        if fresh.chunks_are_replicates and fresh.count >= _AMPLE_TAIL_SCENARIOS:
            return  # counting would draw them all again, and they are spent on these very tails
        figures = ScenarioFigures.of(self.deal, self.structure, found.scalings.get(LIMITED[self.risk]))
        tails = sampling_error.tail_counts(figures, self.deal.limits, fresh, self.engine)
        for tranche, tail in zip(self.deal.rated, tails, strict=True):
            if tranche.limit is not None and tail < FEW_SCENARIOS:
                yield (
                    f"The limit of tranche {tranche.name} leaves about {tail:.3g} of the validation's "
                    "scenarios in the tail, too few for a sharp test."
                )

    def _measure(
        self, defaults: Defaults, earlier: Mapping[str, Floats], with_intervals: bool
    ) -> "_Findings":
        """`earlier` has the best a for each buffered measure on other scenarios."""
        names = ["one_minus_rcdf", *(["bpoe"] if self.risk == "bpoe" else [])]
        scalings = {name: self._best_scaling(defaults, name == "bpoe", earlier.get(name)) for name in names}
        tried = scalings | {f"earlier {name}": a for name, a in earlier.items()}
        found = self._means(_Outcomes(Payoffs.of(self.deal, self.structure), tried), defaults, with_intervals)
        widths = np.diff(self.structure.attachments, axis=0, prepend=0.0, append=1.0)
        tranches = []
        for index, tranche in enumerate(self.deal.tranches):
            measures: Measures = {"default_probability": found["default", index]}
            for name in names if index else ():
                # The mean at any a is at least the true value, so either upper end will do.
                own = found[name, index]
                high = min(own.high, found.get((f"earlier {name}", index), own).high, 1.0)
                estimate = min(own.estimate, high)
                measures[name] = Interval(estimate, min(own.low, estimate), high)
            width, notional = float(widths[index].mean()), float(widths[index, 0])
            protection, premium = found["protection", index], found["premium", index]
            spread = sampling_error.ratio_interval((protection - tranche.upfront * notional) * 1e4, premium)
            unpaid = protection - premium * (tranche.spread_bp / 1e4)
            measures |= {
                "expected_loss": found["loss", index] * (1 / width) if width > _NO_WIDTH else None,
                "expected_loss_bp": found["loss", index] * 1e4,
                "fair_spread_bp": spread if width > _NO_WIDTH else None,
                "fair_upfront": unpaid * (1 / notional) if notional > _NO_WIDTH else None,
                "cost_bp": found["cost", index],
            }
            tranches.append(measures)
        figures = measure(self.deal, self.structure, scalings[names[0]], ListSource(defaults), self.engine)
        return _Findings(tranches, found["cost", None], scalings, figures.economics)

    def _means(self, outcomes: "_Outcomes", defaults: Defaults, with_intervals: bool) -> dict[Key, Interval]:
        ceilings = outcomes.ceilings
        if not with_intervals:
            sums = self.engine.reduce(ListSource(defaults), outcomes.sums).tolist()
            return {key: Interval(mean, mean, mean) for key, mean in zip(ceilings, sums, strict=True)}
        found: dict[Key, Interval] = {}
        if defaults.chunks_are_replicates:
            means = sampling_error.replicate_means(defaults, self.engine, outcomes.sums)
            for (key, ceiling), column in zip(ceilings.items(), means.T, strict=True):
                if interval := sampling_error.replicate_interval(column, ceiling, self.level):
                    found[key] = interval
        if len(found) < len(ceilings):  # tail scenarios that are taken for independent ones err wide
            highest = list(ceilings.values())
            every = sampling_error.sample_moments(defaults, self.engine, outcomes.values, highest)
            for key, moments in zip(ceilings, every, strict=True):
                found.setdefault(key, sampling_error.mean_interval(moments, self.level))
        return found

    def _best_scaling(self, defaults: Defaults, equal_a: bool, guess: Floats | None) -> Floats:
        """(rated tranches, periods): the a that attains each tranche's 1 - rCDF, or its bPOE."""
        # A given structure may step up where the deal forbids it, and may have any coupons and no limits.
        # None of those changes a tranche's risk, so they are replaced by ones that the solver takes.
        first, *rated = (replace(tranche, spread_bp=1.0) for tranche in self.deal.tranches)
        rated = [replace(tranche, limit=tranche.limit or 0.01) for tranche in rated]
        deal = replace(self.deal, tranches=(first, *rated), flat=False)
        problem = build_problem(deal, ListSource(defaults), self.engine, equal_a)
        terms = list(problem.terms)
        for index in np.flatnonzero((np.diff(self.structure.attachments) <= 0).all(axis=1)):
            terms[index] = replace(terms[index], equal_a=True)  # with no step up, only the last period counts
        oracle = Passes(problem.oracle, terms, CutPool(terms, deal.variables))
        guesses = {
            index: guess[index] if guess is not None and guess[index].all() else None
            for index in range(len(deal.rated))
        }
        # A round attachment can equal the largest loss, and must not lie just above it by the order of a sum.
        w = deal.decision(self.structure)
        w[deal.columns] -= ROUNDING
        found = evaluate_terms(oracle, w, guesses, _TOLERANCE)
        return np.array([found[index].a for index in guesses])


@dataclass(frozen=True)
class _Findings:
    tranches: list[Measures]
    cost: Interval
    scalings: dict[str, Floats]
    economics: Economics


@dataclass(frozen=True)
class _Outcomes:
    """The payoffs whose means a validation reports, each with the ceiling that its interval needs."""

    payoffs: Payoffs
    scalings: Mapping[str, Floats]  # for each buffered outcome to report, its a: (rated tranches, periods)

    @property
    def ceilings(self) -> dict[Key, float]:
        no_scenarios = np.zeros((len(self.payoffs.annuities), 0))
        return {key: ceiling for key, _, ceiling in self._each(no_scenarios)}

    def values(self, chunk: DefaultLists) -> Iterator[Floats]:
        return (values for _, values, _ in self._each(self.payoffs.pool_losses(chunk)))

    def sums(self, chunk: DefaultLists) -> Floats:
        return np.array([values @ chunk.probabilities for values in self.values(chunk)])

    def _each(self, pool: Floats) -> Iterator[tuple[Key, Floats, float]]:
        payoffs, total_loss = self.payoffs, np.full((len(pool), 1), self.payoffs.loss.sum())
        premium_annuities = np.maximum(payoffs.annuities, payoffs.period_years * payoffs.mid_discounts)
        cost, most_cost = np.zeros(pool.shape[1]), 0.0
        for tranche, spread in enumerate(payoffs.spreads_bp):
            annuity, write_downs = payoffs.annuity(pool, tranche), payoffs.write_downs(pool, tranche)
            protection, premium = payoffs.legs(annuity, write_downs)
            lower, upper = payoffs.points[tranche : tranche + 2, :, 0]
            widths = np.maximum(upper - lower, 0.0)
            most_paid = spread * float(payoffs.annuities @ widths)
            most_lost = float(min(widths.sum(), min(upper.max(), total_loss.max()) - lower.min()))
            cost, most_cost = cost + spread * annuity, most_cost + most_paid
            yield ("default", tranche), payoffs.default(pool, tranche), 1.0
            yield ("loss", tranche), write_downs.sum(axis=0), most_lost
            yield ("cost", tranche), spread * annuity, most_paid
            yield ("protection", tranche), protection, most_lost * float(payoffs.mid_discounts.max())
            yield ("premium", tranche), premium, float(premium_annuities @ widths)
            for name, a in self.scalings.items() if tranche else ():
                worst = payoffs.buffered_default(total_loss, tranche, a).item()
                yield (name, tranche), payoffs.buffered_default(pool, tranche, a), max(worst, 1.0)
        yield ("cost", None), cost, most_cost


def _with_in_sample(fresh: Interval | None, sample: Interval | None) -> dict[str, float | None] | None:
    return {**asdict(fresh), "in_sample": sample.estimate if sample else None} if fresh else None


def _verdict(risk: Interval | None, limit: float | None) -> str | None:
    if risk is None or limit is None:
        return None
    return "holds" if risk.high <= limit else "broken" if risk.low > limit else "undecided"
