"""The CDO's passes, as the aggregates that the solver expects.

There are two terms for each rated tranche. Its limit has the components L_t - x_t. Its part of the cost is
the mean of the discounted sum of [L_t - x_t]+. All limits come first.
"""

from dataclasses import dataclass, replace

import numpy as np

from bcdf.cdo import passes
from bcdf.cdo.deal import Deal
from bcdf.cdo.kernel import Thresholds, loss_rows, table_losses
from bcdf.cdo.passes import ListSource
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Aggregate, Floats, Query, Summary
from bcdf.risk.passes.nearest import Nearest, nearest_switches, radius_and_share, room_in_a_chunk
from bcdf.risk.working_set import Edge, EdgeRequest, chunks_of_small_part


@dataclass(frozen=True)
class CdoOracle:
    deal: Deal
    source: ListSource
    engine: Engine
    probability: float = 1.0  # of the source's scenarios, which is less for a small part

    @property
    def scenario_count(self) -> int:
        defaults = self.source.defaults
        return min(defaults.count, self.source.chunk_count * defaults.first_rows.step)

    def has_edge(self, term: int) -> bool:
        return True

    def small_part(self) -> "CdoOracle | None":
        chunks = chunks_of_small_part(self.source.chunk_count)
        source = replace(self.source, most_chunks=chunks)
        probability = self.engine.reduce(source, passes.total_probability) if chunks else 0.0
        return replace(self, source=source, probability=probability) if probability > 0 else None

    def aggregate(self, query: Query) -> Aggregate:
        nothing = np.zeros(len(query.z))
        thresholds = self._thresholds(query, nothing, nothing)
        return self._aggregate(
            query,
            self.engine.reduce(self.source, passes.tail_sums, thresholds, nothing.astype(np.int64), ()).sums,
        )

    def aggregate_with_edges(self, query: Query, request: EdgeRequest) -> tuple[Aggregate, list[Edge]]:
        asked = query.z < np.inf
        thresholds = self._thresholds(
            query, np.where(asked, request.width, 0), np.where(asked, request.reach, 0)
        )
        room = np.array([room_in_a_chunk(count, self.source.chunk_count) for count in request.count])
        found = self.engine.reduce(self.source, passes.tail_sums, thresholds, room, request.count.tolist())
        edges = [
            self._edge(term, thresholds, nearest.trimmed(), request.width[term])
            for term, nearest in enumerate(found.nearest)
        ]
        return self._aggregate(query, found.sums), edges

    def _thresholds(self, query: Query, width: Floats, reach: Floats) -> Thresholds:
        deal, count = self.deal, len(self.deal.rated)
        structure = deal.structure(query.w)
        x, z = structure.attachments.T.copy(), query.z[:count].copy()
        a = query.a[: x.size].reshape(count, -1).T.copy()
        cost_a = np.outer(deal.annuities, query.a[x.size :])
        steps, near = np.where(np.isposinf(query.z[count:]), np.inf, x), np.maximum(width, reach)
        with np.errstate(divide="ignore", invalid="ignore"):
            lowest = z - near[:count]
            entered = np.where(a > 0, x + lowest / a, np.where(lowest < 0, -np.inf, np.inf))
            passed = steps - np.where(near[count:] > 0, near[count:] / cost_a, 0.0)
        least = np.fmin(passed, entered).min(axis=1)
        quiet = np.minimum.accumulate(least[::-1])[::-1] - 1e-12
        loss = structure.weights * deal.loss_given_default
        return Thresholds(loss, quiet, x, a, z, np.sort(steps, axis=1), cost_a, deal.flat, width, reach)

    def _aggregate(self, query: Query, sums: Floats) -> Aggregate:
        deal, sums = self.deal, sums / self.probability
        count, names = len(deal.rated), len(deal.pool.names)
        x = deal.structure(query.w).attachments.T
        order = np.argsort(np.where(np.isposinf(query.z[count:]), np.inf, x), axis=1, kind="stable")
        # The kernel counts a scenario under the last step that it passes, and it passes those before too.
        sums[0][np.arange(deal.periods)[:, np.newaxis], order] = sums[0, :, ::-1].cumsum(axis=1)[:, ::-1]
        sums = sums.transpose(0, 2, 1, 3)
        slope = np.zeros((2, count, deal.periods, deal.variables))
        slope[..., :names] = sums[..., :-1] * deal.loss_given_default
        slope[:, np.arange(count)[:, np.newaxis], np.arange(deal.periods), deal.columns] = -sums[..., -1]
        return Aggregate(
            np.append(sums[1, ..., -1], np.isneginf(query.z[count:])),
            np.vstack([slope[1].reshape(x.size, -1), deal.annuities @ slope[0]]),
            np.zeros(x.size + count),
        )

    def _edge(self, term: int, query: Thresholds, found: Nearest, width: float) -> Edge:
        """A limit's scenario switches to another period or across z. A cost's crosses one attachment."""
        deal, count = self.deal, len(self.deal.rated)
        ((keys, marks, probabilities, table),) = found.parts
        tranche, threshold = term % count, found.threshold
        inside, period = marks % 2 == 1, marks // 2 % deal.periods
        if term >= count:
            scenario = switch = np.arange(len(keys))
            factors = np.where(inside, -1.0, 1.0) * deal.annuities[period]
        else:
            above = table_losses(table, query.loss, deal.periods) - query.x[:, tranche]
            values = np.column_stack([query.a[:, tranche] * above, np.full(len(keys), query.z[tranche])])
            chosen = np.arange(len(keys)), np.where(inside, period, deal.periods)
            distances = values[chosen][:, np.newaxis] - values
            distances[chosen] = np.inf
            if deal.flat:
                distances[:, :-2] = np.inf
            scenario, choice, threshold = nearest_switches(keys, distances, width, threshold, found.count)
            enters, leaves = np.flatnonzero(choice < deal.periods), np.flatnonzero(inside[scenario])
            switch, period = np.append(enters, leaves), np.append(choice[enters], period[scenario[leaves]])
            factors = np.repeat([1.0, -1.0], [len(enters), len(leaves)])
        rows = loss_rows(
            table, scenario[switch], period, factors, deal.loss_given_default, deal.variables + 2
        )
        rows[np.arange(len(rows)), deal.columns[tranche, period]] = -factors
        rows[:, -1] = factors * (term < count)
        return Edge(
            np.unique(scenario, return_inverse=True)[1],
            probabilities[scenario] / self.probability,
            rows,
            switch,
            period * (term < count),
            deal.periods if term < count else 1,
            *radius_and_share(threshold, width),
        )

    def summarise(self, w: Floats) -> Summary:
        """The cost terms only need a unit, so they get the figures of the sum of L_t - x_t."""
        deal = self.deal
        structure = deal.structure(w)
        loss = structure.weights * deal.loss_given_default
        limits = self.engine.reduce(
            self.source, passes.summary, loss, structure.attachments, self.probability
        )
        # A period with no default and an attachment at 0 would have no size at all.
        sizes = limits.magnitude.reshape(-1, deal.periods)
        sizes = np.maximum(sizes, np.maximum(0.1 * sizes.max(axis=1, keepdims=True), 1e-3)).ravel()
        mean, magnitude, highest = (
            np.append(values, values.reshape(-1, deal.periods) @ deal.annuities)
            for values in (limits.mean, sizes, limits.highest)
        )
        return Summary(mean, magnitude, highest, limits.least_probability)
