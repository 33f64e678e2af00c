"""Out-of-sample validation: a structure's figures with their intervals, beside those in sample."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bcdf.cdo import sampling_error
from bcdf.cdo.config import BASE
from bcdf.cdo.deal import NO_WIDTH, Deal, Structure
from bcdf.cdo.economics import Economics
from bcdf.cdo.given_structure import check_rules
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource, Samples
from bcdf.cdo.payoffs import Payoffs, measure
from bcdf.cdo.rating_checks import Finding
from bcdf.cdo.sampling_error import ScenarioFigures
from bcdf.cdo.tranche_risk import buffered_risks
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats
from bcdf.risk.intervals import FEW_SCENARIOS, VERDICTS, Interval, mean_interval, verdict_on, worst_verdict

PRICED = "priced"  # the verdict on a structure that has no limits and breaks no rule
LIMITED = {  # the figure that each structure.risk limits
    "rcdf": "one_minus_rcdf",
    "bpoe": "bpoe",
    "poe": "default_probability",
    "expected_loss": "expected_loss",
}

_AMPLE_TAIL_SCENARIOS = 65_536  # so many leave enough in every tail

Measures = dict[str, Interval | None]
Key = tuple[str, int | None]  # an outcome, and its tranche counted from the first. None is the whole deal


def validate_structure(
    deal: Deal, structure: Structure, level: float, samples: Samples, fresh: Samples, engine: Engine
) -> dict[str, Any]:
    """The findings, as the keys of validation.json. Costs and prices are those of the base model."""
    trials = {model: _Trial(deal.under(model), structure, level, engine) for model in deal.models}
    found = {model: trial.run(samples[model], fresh[model]) for model, trial in trials.items()}
    (in_sample, out_of_sample), tranches = found[BASE], {}
    for index, tranche in enumerate(deal.tranches):
        rows = {model: trials[model].row(index, *found[model]) for model in deal.models}
        terms = {"spread_bp": tranche.spread_bp, "upfront": tranche.upfront, "limit": tranche.limit}
        tranches[tranche.name] = terms | rows[BASE]
        if len(deal.models) > 1 and tranche.limit is not None:
            tested = {model: row for model, row in rows.items() if model in (tranche.models or deal.models)}
            tranches[tranche.name] |= _under_worst_model(tested, LIMITED[deal.risk])
    rules = check_rules(deal, structure, in_sample.economics.pool_expected_loss)
    verdicts = {row["verdict"] for row in tranches.values()}
    verdicts |= {rule["verdict"] for rule in rules if rule["verdict"] == "broken"}
    rated = [tranche.name for tranche in deal.rated]
    return {
        "verdict": worst_verdict(verdicts, PRICED),
        "risk": deal.risk,
        "level": level,
        "models": {model: _scenarios(fresh[model], engine) for model in deal.models},
        "in_sample_count": samples[BASE].count,
        "cost_bp": _with_in_sample(out_of_sample.cost, in_sample.cost),
        "economics": asdict(out_of_sample.economics),
        "tranches": tranches,
        "rules": rules,
        "weights": dict(zip(deal.pool.names, structure.weights.tolist(), strict=True)),
        "attachments": dict(zip(rated, structure.attachments.tolist(), strict=True)),
        "warnings": [
            text for model, trial in trials.items() for text in trial.warnings(fresh[model], found[model][1])
        ],
    }


def rating_findings(found: Mapping[str, Any]) -> Iterator[Finding]:
    """From the keys of `validate_structure`. A limit that is broken has its verdict, and is left out."""
    for name, tranche in found["tranches"].items():
        for model, row in tranche.get("by_model", {BASE: tranche}).items():
            risk, defaults = row.get(LIMITED[found["risk"]]), row["default_probability"]
            if risk is not None and row["verdict"] != "broken":
                yield Finding(name, model, risk["estimate"], defaults["estimate"], defaults["low"])


def _under_worst_model(rows: Mapping[str, Mapping[str, Any]], limited: str) -> dict[str, Any]:
    """A tranche's verdict and its limited figure, from its `rows` under each of its models."""

    def severity(model: str) -> tuple[int, float]:
        row = rows[model]
        return -VERDICTS.index(row["verdict"]), row[limited]["estimate"] if row[limited] else 0.0

    worst = max(rows, key=severity)
    return {
        "verdict": rows[worst]["verdict"],
        limited: rows[worst][limited],
        "model": worst,
        "by_model": rows,
    }


def _scenarios(fresh: Defaults, engine: Engine) -> dict[str, Any]:
    replicates = fresh.chunks_are_replicates
    return {
        "count": fresh.count,
        "effective_count": None if replicates else sampling_error.effective_count(fresh, engine),
        "replicates": fresh.chunk_count if replicates else None,
        "digest": fresh.digest,
    }


@dataclass(frozen=True)
class _Trial:
    """A structure under one model of defaults, which is `deal.model`."""

    deal: Deal
    structure: Structure
    level: float
    engine: Engine

    def run(self, sample: Defaults, fresh: Defaults) -> tuple["_Findings", "_Findings"]:
        in_sample = self._measure(sample, {}, with_intervals=False)
        return in_sample, self._measure(fresh, in_sample.scalings, with_intervals=True)

    def row(self, tranche: int, in_sample: "_Findings", out_of_sample: "_Findings") -> dict[str, Any]:
        before, after = in_sample.tranches[tranche], out_of_sample.tranches[tranche]
        verdict = _verdict(after.get(LIMITED[self.deal.risk]), self.deal.tranches[tranche].limit)
        return {"verdict": verdict, **{name: _with_in_sample(after[name], before[name]) for name in after}}

    def warnings(self, fresh: Defaults, found: "_Findings") -> Iterator[str]:
        if fresh.chunks_are_replicates and fresh.count >= _AMPLE_TAIL_SCENARIOS:
            return  # counting would draw them all again, and they are spent on these very tails
        deal = self.deal
        figures = ScenarioFigures.of(deal, self.structure, found.scalings.get(LIMITED[deal.risk]))
        tails = sampling_error.tail_counts(figures, deal.limits, fresh, self.engine)
        for term in deal.terms:
            if term.model == deal.model and tails[term.rated] < FEW_SCENARIOS:
                yield (
                    f"T{term.name[1:]} leaves about {tails[term.rated]:.3g} of the validation's scenarios in "
                    "the tail, too few for a sharp test."
                )

    def _measure(
        self, defaults: Defaults, earlier: Mapping[str, Floats], with_intervals: bool
    ) -> "_Findings":
        """`earlier` has the best a for each buffered measure on other scenarios."""
        source, scalings = ListSource(defaults), {}
        for deal in (replace(self.deal, risk="rcdf"), *([self.deal] if self.deal.risk == "bpoe" else [])):
            name = LIMITED[deal.risk]
            scalings[name] = buffered_risks(deal, self.structure, source, self.engine, earlier.get(name))[1]
        tried = scalings | {f"earlier {name}": a for name, a in earlier.items()}
        found = self._means(_Outcomes(Payoffs.of(self.deal, self.structure), tried), defaults, with_intervals)
        widths, tranches = self.structure.widths, []
        for index, tranche in enumerate(self.deal.tranches):
            measures: Measures = {"default_probability": found["default", index]}
            for name in scalings if index else ():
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
                "expected_loss": found["loss", index] * (1 / width) if width >= NO_WIDTH else None,
                "expected_loss_bp": found["loss", index] * 1e4,
                "fair_spread_bp": spread if width >= NO_WIDTH else None,
                "fair_upfront": unpaid * (1 / notional) if notional >= NO_WIDTH else None,
                "cost_bp": found["cost", index],
            }
            tranches.append(measures)
        figures = measure(self.deal, self.structure, None, source, self.engine)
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
                found.setdefault(key, mean_interval(moments, self.level))
        return found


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
    if limit is None:
        return None
    if risk is None:  # a tranche with no width has no expected loss
        return "holds"
    return verdict_on(risk, upper=limit)
