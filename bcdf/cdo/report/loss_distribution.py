"""The distribution of a pool's loss in each period, as a histogram that one pass adds up."""

from dataclasses import dataclass

import numpy as np

from bcdf.cdo import passes
from bcdf.cdo.deal import Deal
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.passes import ListSource
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats

_BINS = 2000


@dataclass(frozen=True)
class LossDistribution:
    levels: Floats  # evenly spaced, from 0 to the loss when every name defaults
    above: Floats  # (periods, levels): P[L_t > level]

    def quantile(self, alpha: float) -> Floats:
        """For each period, rounded up to a level."""
        return self.levels[(self.above <= 1 - alpha).argmax(axis=1)]


def loss_distribution(deal: Deal, weights: Floats, source: ListSource, engine: Engine) -> LossDistribution:
    loss = weights * deal.loss_given_default
    width = (float(loss.sum()) or 1.0) / _BINS
    mass = engine.reduce(source, _histogram, loss / width, deal.periods)
    above = np.pad(mass[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return LossDistribution(np.linspace(0, width * _BINS, _BINS + 1), above)


def _histogram(chunk: DefaultLists, loss: Floats, periods: int) -> Floats:
    """Bin k holds the losses in (k - 1, k]."""
    bins = np.ceil(passes.losses(chunk, loss, periods) - 1e-9).astype(np.intp).clip(0, _BINS)
    return np.array([np.bincount(column, chunk.probabilities, _BINS + 1) for column in bins.T], dtype=float)
