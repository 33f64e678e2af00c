"""What a pass does on one chunk of default scenarios."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bcdf.cdo import kernel
from bcdf.cdo.kernel import DefaultLists
from bcdf.credit.scenarios.defaults import Defaults
from bcdf.risk.aggregate import Floats, Summary
from bcdf.risk.passes.nearest import Nearest
from bcdf.risk.working_set import Ints


@dataclass(frozen=True)
class ListSource:
    """An engine's source of merged default lists."""

    defaults: Defaults
    most_chunks: int | None = None  # reads only the first few

    @property
    def key(self) -> str:
        return f"lists-{self.defaults.key}"

    @property
    def chunk_count(self) -> int:
        return min(self.defaults.chunk_count, self.most_chunks or self.defaults.chunk_count)

    def load(self, index: int) -> DefaultLists:
        periods, probabilities = self.defaults.read(index)
        if probabilities is None:
            probabilities = np.full(len(periods), 1 / self.defaults.count)
        return kernel.default_lists(periods, probabilities)


def losses(chunk: DefaultLists, loss: Floats, periods: int) -> Floats:
    """(scenarios, periods): the pool's cumulative loss, given each name's weighted `loss` on default."""
    return kernel.pool_losses(chunk.ends, chunk.names, chunk.periods, loss, periods)


@dataclass(frozen=True)
class TailSums:
    sums: Floats
    nearest: tuple[Nearest, ...]  # of each term, with each scenario's mark, probability and default periods

    def __add__(self, other: "TailSums") -> "TailSums":
        return TailSums(self.sums + other.sums, tuple(map(operator.add, self.nearest, other.nearest)))


def tail_sums(chunk: DefaultLists, query: kernel.Thresholds, room: Ints, counts: Sequence[int]) -> TailSums:
    """With no `counts`, it looks for no edge."""
    lists = chunk.ends, chunk.names, chunk.periods
    sums, keys, marks, used, thresholds = kernel.tail_sums(*lists, chunk.probabilities, query, room)
    if not counts:
        return TailSums(sums, ())
    filled = np.arange(room.max()) < used[:, np.newaxis]
    scenarios = marks[filled] // (2 * len(query.x))
    table = kernel.default_table(*lists, scenarios, len(query.loss))
    kept = keys[filled], marks[filled], chunk.probabilities[scenarios], table
    parts = [
        tuple(array[start:end] for array in kept) for start, end in pairwise([0, *np.cumsum(used).tolist()])
    ]
    terms = zip(parts, thresholds.tolist(), counts, strict=True)
    return TailSums(sums, tuple(Nearest((part,), threshold, count) for part, threshold, count in terms))


def total_probability(chunk: DefaultLists) -> float:
    return float(chunk.probabilities.sum())


def default_rates(chunk: DefaultLists, names: int, periods: int) -> Floats:
    """(periods, names): this chunk's part of the probability of default by the end of each period."""
    cells = chunk.periods.astype(np.intp) * names + chunk.names
    rates = np.bincount(cells, np.repeat(chunk.probabilities, np.diff(chunk.ends)), periods * names)
    return rates.reshape(periods, names).cumsum(axis=0, dtype=float)


def summary(chunk: DefaultLists, loss: Floats, attachments: Floats, total: float = 1.0) -> Summary:
    """Of L_t - x for each attachment x, tranche by tranche, in scenarios of that `total` probability."""
    pool = losses(chunk, loss, attachments.shape[1]).T.copy()
    probabilities = chunk.probabilities / total
    return Summary(
        (pool @ probabilities - attachments * probabilities.sum()).ravel(),
        np.concatenate([np.abs(pool - x[:, np.newaxis]) @ probabilities for x in attachments]),
        (pool.max(axis=1, initial=-np.inf) - attachments).ravel(),
        float(probabilities.min(initial=np.inf)),
    )


def superquantiles(chunk: DefaultLists, loss: Floats, periods: int, tails: Floats) -> Floats:
    """(tails, periods): roughly the mean of each tail of the pool's loss, within this chunk alone."""
    found = np.zeros((len(tails), periods))
    if len(chunk.probabilities):
        for period, pool in enumerate(losses(chunk, loss, periods).T):
            order = np.argsort(-pool, kind="stable")
            mass = np.cumsum(chunk.probabilities[order])
            found[:, period] = np.interp(
                tails * mass[-1], mass, np.cumsum((pool * chunk.probabilities)[order]) / mass
            )
    return found
