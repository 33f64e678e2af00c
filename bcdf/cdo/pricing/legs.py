"""What each tranche pays and loses in each scenario, and the moments of that over a sample.

In period t a tranche spans its attachment to the next one. It is written down by the part of that period's
new loss, from L[t - 1] to L[t], that falls in the span. A step of the span is notional issued or repaid at
par. So each loss of the pool is borne once, by one tranche, and flat attachments give the usual tranche loss.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bcdf.cdo import oracle
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.figures import ROUNDING
from bcdf.cdo.intervals import Moments
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.oracle import ListSource
from bcdf.credit.scenarios.defaults import Defaults, DefaultsChunk
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats

Key = tuple[str, int | None]  # an outcome, and its tranche counted from the first. None is the whole deal


@dataclass(frozen=True)
class Legs:
    """It holds no pool, so it pickles small."""

    loss: Floats  # (names,): to the pool, when each defaults
    edges: Floats  # (tranches + 1, periods): 0, the attachments, and 1
    spreads: Floats
    period_years: float
    discounts: Floats  # to the end of each period
    mid_discounts: Floats
    scalings: Mapping[str, Floats]  # for each buffered outcome to report, its a: (rated tranches, periods)

    @classmethod
    def of(cls, deal: Deal, structure: Structure, scalings: Mapping[str, Floats]) -> "Legs":
        return cls(
            structure.weights * deal.loss_given_default,
            np.vstack([np.zeros(deal.periods), structure.attachments, np.ones(deal.periods)]),
            np.array([tranche.spread_bp for tranche in deal.tranches]),
            deal.period_years,
            deal.discounts,
            deal.discounts * (1 + deal.interest_rate) ** (deal.period_years / 2),
            scalings,
        )

    def outcomes(self, losses: Floats) -> Iterator[tuple[Key, Floats, float]]:
        """Each outcome's values for cumulative `losses` of shape (periods, scenarios), and its ceiling."""
        before, whole = np.vstack([np.zeros(losses.shape[1]), losses[:-1]]), float(self.loss.sum())
        years, ends, middles = self.period_years, self.discounts, self.mid_discounts
        cost, most_cost = np.zeros(losses.shape[1]), 0.0
        for tranche, spread in enumerate(self.spreads):
            lower, upper = self.edges[tranche : tranche + 2, :, np.newaxis]
            reached, widths = np.clip(losses, lower, upper), np.maximum(upper - lower, 0.0)[:, 0]
            written_down = reached - np.clip(before, lower, upper)
            paid, protection = years * ends @ (upper - reached), middles @ written_down
            most_paid = float(years * ends @ widths)
            most_lost = float(min(widths.sum(), min(upper.max(), whole) - lower.min()))
            cost, most_cost = cost + spread * paid, most_cost + spread * most_paid
            yield ("default", tranche), (losses - lower > ROUNDING).any(axis=0).astype(float), 1.0
            yield ("loss", tranche), written_down.sum(axis=0), most_lost
            yield ("cost", tranche), spread * paid, spread * most_paid
            yield ("protection", tranche), protection, most_lost * float(middles.max())
            most_premium = float(years * np.maximum(ends, middles) @ widths)
            yield ("premium", tranche), paid + years / 2 * protection, most_premium
            for name, a in self.scalings.items() if tranche else ():
                scaling = a[tranche - 1, :, np.newaxis]
                buffered = np.maximum((scaling * (losses - lower)).max(axis=0) + 1, 0.0)
                yield (name, tranche), buffered, max(float((scaling * (whole - lower)).max()) + 1, 1.0)
        yield ("cost", None), cost, most_cost


def sample_moments(legs: Legs, defaults: Defaults, engine: Engine) -> dict[Key, Moments]:
    sums = engine.reduce(ListSource(defaults), _power_sums, legs)
    if defaults.weighted:
        squared = _Squared(
            f"{defaults.digest}-squared", defaults.first_rows, defaults.location, True, defaults
        )
        squares = engine.reduce(ListSource(squared), _power_sums, legs)
        largest = max(engine.map(partial(_largest_probability, defaults), range(defaults.chunk_count)))
    else:
        squares, largest = sums / defaults.count, 1 / defaults.count
    described = legs.outcomes(np.zeros((len(legs.discounts), 0)))
    return {
        key: Moments(float(plain[1]), ceiling, tuple(square.tolist()), largest)
        for (key, _, ceiling), plain, square in zip(described, sums, squares, strict=True)
    }


def _power_sums(chunk: DefaultLists, legs: Legs) -> Floats:
    """(outcomes, 3): the sums of p, p y and p y^2."""
    losses, p = oracle.losses(chunk, legs.loss, len(legs.discounts)).T.copy(), chunk.probabilities
    mass = p.sum()
    return np.array([[mass, y @ p, (y * y) @ p] for _, y, _ in legs.outcomes(losses)])


def _largest_probability(defaults: Defaults, index: int) -> float:
    probabilities = defaults.read(index)[1]
    assert probabilities is not None
    return float(probabilities.max())


@dataclass(frozen=True, eq=False)
class _Squared(Defaults):
    """Equal scenarios are merged as they are read, so their probabilities must be squared before that."""

    plain: Defaults

    def read(self, index: int) -> DefaultsChunk:
        periods, probabilities = self.plain.read(index)
        assert probabilities is not None
        return periods, np.square(probabilities)
