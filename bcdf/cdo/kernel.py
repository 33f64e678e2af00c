"""The compiled loops of a CDO pass. A scenario is a short list of defaults, in order of period.

`oracle` states the sums that a pass returns. Most scenarios are near no tail, and are screened out first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import helper, kernel
from bcdf.risk.aggregate import Floats
from bcdf.risk.passes.near_active import offer
from bcdf.risk.working_set import Ints

NEVER = 255  # later than any period


@dataclass(frozen=True)
class DefaultLists:
    """The distinct scenarios of one chunk. Scenario s has the defaults `ends[s]` to `ends[s + 1]`."""

    ends: NDArray[np.uint32]
    names: NDArray[np.uint16]
    periods: NDArray[np.uint8]  # from 0
    probabilities: Floats

    @property
    def nbytes(self) -> int:
        return self.ends.nbytes + self.names.nbytes + self.periods.nbytes + self.probabilities.nbytes


def default_lists(periods: NDArray[np.uint8], probabilities: Floats) -> DefaultLists:
    """From (scenarios, names) periods of default, with 0 for survival. Equal scenarios are merged."""
    return DefaultLists(*_lists(periods, *_distinct(periods, probabilities)))


@kernel
def _distinct(periods: NDArray[np.uint8], probabilities: Floats) -> tuple[NDArray, NDArray, Floats]:
    """The first row, the number of defaults and the probability of each distinct scenario.

    They are found by a hash table with linear probing. A row's hash is a random linear form of its periods.
    """
    count, width = periods.shape
    slots = 2
    while slots < 2 * count:
        slots *= 2
    table = np.full(slots, -1, np.int32)
    coefficients = np.empty(width, np.uint32)
    state = np.uint64(1)
    for name in range(width):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        coefficients[name] = state >> np.uint64(32)
    rows, sizes, merged = np.empty(count, np.int32), np.empty(count, np.int32), np.zeros(count)
    found = 0
    for row in range(count):
        if probabilities[row] == 0:
            continue
        code, size = np.uint32(0), np.uint32(0)
        for name in range(width):
            code = np.uint32(code + coefficients[name] * periods[row, name])
            size = np.uint32(size + (periods[row, name] != 0))
        slot = (np.int64(code) * 40503 >> 14) & (slots - 1)
        while table[slot] >= 0:
            other, differ = rows[table[slot]], sizes[table[slot]] != size
            if not differ:
                for name in range(width):
                    differ |= periods[row, name] != periods[other, name]
            if not differ:
                break
            slot = (slot + 1) & (slots - 1)
        if table[slot] < 0:
            table[slot], rows[found], sizes[found] = found, row, size
            found += 1
        merged[table[slot]] += probabilities[row]
    return rows[:found], sizes[:found], merged[:found]


@kernel
def _lists(
    periods: NDArray[np.uint8], rows: NDArray, sizes: NDArray, merged: Floats
) -> tuple[NDArray, NDArray, NDArray, Floats]:
    """A counting sort puts the shortest first, so that the processor can predict each inner loop's length."""
    width = periods.shape[1]
    next_place = np.zeros(width + 2, np.int64)
    for size in sizes:
        next_place[size + 1] += 1
    for size in range(width + 1):
        next_place[size + 1] += next_place[size]
    order = np.empty(len(rows), np.int64)
    for scenario in range(len(rows)):
        order[next_place[sizes[scenario]]] = scenario
        next_place[sizes[scenario]] += 1

    total = sizes.sum()
    ends, probabilities = np.zeros(len(rows) + 1, np.uint32), np.empty(len(rows))
    names, when = np.empty(total, np.uint16), np.empty(total, np.uint8)
    defaulted = np.empty(width + 1, np.uint16)
    for place in range(len(order)):
        row, size, first = rows[order[place]], 0, np.int64(ends[place])
        for name in range(width):
            defaulted[size] = name
            size += periods[row, name] != 0
        for entry in range(size):
            period, at = periods[row, defaulted[entry]] - 1, first + entry
            while at > first and when[at - 1] > period:
                names[at], when[at] = names[at - 1], when[at - 1]
                at -= 1
            names[at], when[at] = defaulted[entry], period
        ends[place + 1], probabilities[place] = first + size, merged[order[place]]
    return ends, names, when, probabilities


@kernel
def pool_losses(ends: NDArray, names: NDArray, periods: NDArray, loss: Floats, period_count: int) -> Floats:
    """The cumulative loss of each scenario in each period, given each name's `loss` on default."""
    losses = np.zeros((len(ends) - 1, period_count))
    for scenario in range(len(ends) - 1):
        running, entry = 0.0, ends[scenario]
        for period in range(period_count):
            while entry < ends[scenario + 1] and periods[entry] == period:
                running += loss[names[entry]]
                entry += np.uint32(1)
            losses[scenario, period] = running
    return losses


class KernelQuery(NamedTuple):
    """A `Query` as the kernel takes it. The arrays of two axes are (periods, rated tranches)."""

    loss: Floats  # (names,): what each name's default costs the pool
    safe_loss: Floats  # (periods,): up to this loss a scenario is near no tail, in that period or later
    x: Floats  # the attachments
    a: Floats  # of the limits
    z: Floats  # (tranches,)
    sorted_x: Floats  # each period's x in rising order, with infinity for a cost term that is skipped
    cost_a: Floats  # the coefficient of [L - x]+ in each tranche's cost term
    flat: bool  # then the last period has the largest loss, and no other can take its place
    # As in a `WorkingSetRequest`: (terms,), limits first. A reach of 0 asks for no working set.
    width: Floats
    reach: Floats


class _NearActive(NamedTuple):
    """The near-active scenarios of each term so far, as `near_active.offer` keeps them."""

    keys: Floats
    marks: Ints
    used: Ints
    threshold: Floats
    width: Floats
    room: Ints


@kernel
def tail_sums(
    ends: NDArray, names: NDArray, periods: NDArray, probabilities: Floats, query: KernelQuery, room: Ints
) -> tuple[Floats, Floats, Ints, Ints, Floats]:
    """Sum the probability of each tail set, and of each name's default within it.

    In the sums, [0, t, m] is the set where the loss in period t exceeds exactly m + 1 attachments, and
    [1, t, m] the set where a (L - x) is above z[m] and largest in period t. The last axis has each name's
    default by period t, then the whole set.

    The rest is each term's near-active scenarios: their keys, marks and number, and the threshold on keys. A
    mark is 2 (scenario * periods + period), plus 1 inside the tail.
    """
    period_count, tranches = query.x.shape
    sums = np.zeros((2, period_count, tranches, len(query.loss) + 1))
    keys, marks = np.empty((2 * tranches, room.max())), np.empty((2 * tranches, room.max()), np.int64)
    used, threshold = np.zeros(2 * tranches, np.int64), query.reach.copy()
    near_active = _NearActive(keys, marks, used, threshold, query.width, room)
    candidates = np.empty(len(probabilities), np.uint32)
    count = _screen(ends, names, periods, query.loss, query.safe_loss, candidates)
    scratch = np.zeros(period_count), np.zeros(period_count, np.uint32)
    _accumulate(candidates[:count], ends, names, periods, probabilities, query, sums, near_active, *scratch)
    return sums, keys, marks, used, threshold


@helper
def _screen(
    ends: NDArray, names: NDArray, periods: NDArray, loss: Floats, safe_loss: Floats, candidates: NDArray
) -> int:
    """List the scenarios that may be near a tail, and count them. On its own, this loop is much faster."""
    count, always = 0, safe_loss[0] < 0
    for scenario in range(len(candidates)):
        running, is_candidate = 0.0, always
        for entry in range(ends[scenario], ends[scenario + 1]):
            running += loss[names[np.uint32(entry)]]
            is_candidate |= running > safe_loss[periods[np.uint32(entry)]]
        candidates[np.uint32(count)] = scenario
        count += is_candidate
    return count


@helper
def _offer(near_active: _NearActive, term: int, distance: float, mark: int) -> None:
    keys, marks, used, threshold, width, room = near_active
    used[term], threshold[term] = offer(
        distance, mark, width[term], keys[term, : room[term]], marks[term], used[term], threshold[term]
    )


@helper
def _accumulate(
    candidates: NDArray,
    ends: NDArray,
    names: NDArray,
    periods: NDArray,
    probabilities: Floats,
    query: KernelQuery,
    sums: Floats,
    near_active: _NearActive,
    losses: Floats,
    stops: NDArray,
) -> None:
    loss, _, x, a, z, sorted_x, cost_a, flat, width, _ = query
    (period_count, tranches), whole, threshold = x.shape, len(loss), near_active.threshold
    for scenario in candidates:
        first, last, probability = ends[scenario], ends[scenario + 1], probabilities[scenario]
        for period in range(period_count):
            losses[period], stops[period] = 0.0, first
        running = 0.0
        for entry in range(first, last):
            running += loss[names[np.uint32(entry)]]
            losses[periods[np.uint32(entry)]], stops[periods[np.uint32(entry)]] = running, entry + 1
        for period in range(1, period_count):  # a period with no default keeps the loss of the one before
            losses[period] = max(losses[period], losses[period - 1])
            stops[period] = max(stops[period], stops[period - 1])

        for period in range(period_count):  # the tail sets of the cost terms
            exceeded = 0
            for tranche in range(tranches):
                exceeded += losses[period] > sorted_x[period, tranche]
            if exceeded:
                sums[0, period, exceeded - 1, whole] += probability
                for entry in range(first, stops[period]):
                    sums[0, period, exceeded - 1, names[np.uint32(entry)]] += probability
        for tranche in range(tranches):
            largest, nearest, cost = -np.inf, np.inf, tranches + tranche
            for period in range(period_count):
                excess = losses[period] - x[period, tranche]
                largest = max(largest, a[period, tranche] * excess)
                nearest = min(nearest, cost_a[period, tranche] * abs(excess))
            # A cost term has a breakpoint wherever the loss equals the attachment.
            near = max(threshold[cost], width[cost])
            for period in range(period_count if nearest < near else 0):
                excess = losses[period] - x[period, tranche]
                if cost_a[period, tranche] * abs(excess) < near:
                    mark = 2 * (scenario * period_count + period) + (excess > 0)
                    _offer(near_active, cost, cost_a[period, tranche] * abs(excess), mark)

            # A limit has one where the largest a (L - x) equals z, or ties with the second largest.
            near, inside = max(threshold[tranche], width[tranche]), largest > z[tranche]
            if not (inside or z[tranche] - largest < near):
                continue
            worst, best, second = 0, a[0, tranche] * (losses[0] - x[0, tranche]), -np.inf
            for period in range(1, period_count):
                value = a[period, tranche] * (losses[period] - x[period, tranche])
                worst = period if (value > best) | (flat & (value == best)) else worst
                second, best = max(second, min(value, best)), max(value, best)
            distance = z[tranche] - largest
            if inside:
                distance = largest - (z[tranche] if flat else max(second, z[tranche]))
                sums[1, worst, tranche, whole] += probability
                for entry in range(first, stops[worst]):
                    sums[1, worst, tranche, names[np.uint32(entry)]] += probability
            if distance < near:
                _offer(near_active, tranche, distance, 2 * (scenario * period_count + worst) + inside)


@kernel
def default_table(ends: NDArray, names: NDArray, periods: NDArray, chosen: Ints, width: int) -> NDArray:
    """(chosen scenarios, names): the period of each default, from 0, and NEVER for survival."""
    table = np.full((len(chosen), width), NEVER, np.uint8)
    for row in range(len(chosen)):
        for entry in range(ends[chosen[row]], ends[chosen[row] + 1]):
            table[row, names[entry]] = periods[entry]
    return table


@kernel
def table_losses(table: NDArray, loss: Floats, period_count: int) -> Floats:
    """(scenarios, periods): the cumulative losses of a `default_table`."""
    losses = np.zeros((len(table), period_count))
    for row in range(len(table)):
        for name in range(len(loss)):
            if table[row, name] != NEVER:
                losses[row, table[row, name]] += loss[name]
        for period in range(1, period_count):
            losses[row, period] += losses[row, period - 1]
    return losses


@kernel
def loss_rows(
    table: NDArray, scenarios: Ints, periods: Ints, factors: Floats, loss: Floats, width: int
) -> Floats:
    """Rows of `width` numbers, starting with each name's `loss` by a period of a scenario, times a factor."""
    rows = np.zeros((len(scenarios), width))
    for row in range(len(rows)):
        defaults, period, factor = table[scenarios[row]], periods[row], factors[row]
        for name in range(len(loss)):
            rows[row, name] = factor * loss[name] * (defaults[name] <= period)
    return rows
