"""The compiled loops of a CDO pass. A scenario is a short list of defaults, in order of period.

`oracle` states the sums that a pass returns. Most scenarios are near no tail, and are screened out first.

Python allocates for the larger kernels, because Numba would compile each kind of allocation anew.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import helper, kernel
from bcdf.risk.aggregate import Floats
from bcdf.risk.passes.near_active import key_of, offer, outer_key_of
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
    count, width = periods.shape
    table = np.full(2 << (count - 1).bit_length(), -1, np.int32)
    rows, sizes, merged = np.empty(count, np.int32), np.empty(count, np.int32), np.zeros(count)
    coefficients = np.random.default_rng(0).integers(1 << 32, size=(width,), dtype=np.uint32)
    found = _distinct(periods, probabilities, coefficients, table, rows, sizes, merged)
    # The shortest come first, so that the processor can predict each inner loop's length.
    order = np.argsort(sizes[:found].astype(np.uint16), kind="stable")
    ends = np.zeros(found + 1, np.uint32)
    np.cumsum(sizes[order], out=ends[1:])
    names, when = np.empty(ends[-1], np.uint16), np.empty(ends[-1], np.uint8)
    scratch = np.empty(width + 1, np.uint16), np.empty(int(periods.max(initial=0)) + 1, np.uint32)
    _lists(periods, rows[order], ends, names, when, *scratch)
    return DefaultLists(ends, names, when, merged[order])


@kernel
def _distinct(
    periods: NDArray[np.uint8],
    probabilities: Floats,
    coefficients: NDArray,
    table: NDArray,
    rows: NDArray,
    sizes: NDArray,
    merged: Floats,
) -> int:
    """Write the first row, the number of defaults and the probability of each distinct scenario. Count them.

    They are found by a hash table with linear probing. A row's hash is a random linear form of its periods.
    """
    (count, width), slots, found = periods.shape, len(table), 0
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
    return found


@kernel
def _lists(
    periods: NDArray[np.uint8],
    rows: NDArray,
    ends: NDArray,
    names: NDArray,
    when: NDArray,
    defaulted: NDArray,
    next_place: NDArray,
) -> None:
    """Write the `names` that default in each of the `rows`, and `when`, by counting sort."""
    for place in range(len(rows)):
        row, size = rows[place], 0
        for name in range(periods.shape[1]):
            defaulted[size] = name
            size += periods[row, name] != 0
        for period in range(len(next_place)):
            next_place[period] = 0
        for entry in range(size):
            next_place[periods[row, defaulted[entry]]] += 1
        next_place[0] = ends[place]
        for period in range(1, len(next_place)):
            next_place[period] += next_place[period - 1]
        for entry in range(size):
            own = np.uint32(periods[row, defaulted[entry]] - 1)
            names[next_place[own]], when[next_place[own]] = defaulted[entry], own
            next_place[own] += 1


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
    """A `Query` as the kernel takes it. The arrays of two axes are (rated tranches, periods)."""

    loss: Floats  # (names,): what each name's default costs the pool
    safe_loss: Floats  # (periods,): up to this loss a scenario is near no tail, in that period or later
    x: Floats  # the attachments, as the limits have them
    a: Floats  # of the limits
    z: Floats  # (tranches,)
    cost_x: Floats  # the attachments, with infinity for a cost term that is skipped
    cost_a: Floats  # the coefficient of [L - x]+ in each tranche's cost term
    annuities: Floats  # (periods,)
    flat: bool  # then the last period has the largest loss, and no other can take its place
    # As in a `WorkingSetRequest`: for limits, costs and the limits' outer samples. Zeros ask for none.
    width: Floats
    reach: Floats


class Sums(NamedTuple):
    """Sums of probabilities over the scenarios. An axis of `names + 1` has the defaults, and then all."""

    # (3, tranches, periods, names + 1). [0, m, t] is over the scenarios in which a (L - x) is above z and
    # largest in period t. [1] and [2] are what smoothing changes in that, as `working_set.Smoothing` says.
    limits: Floats
    spread: Floats  # (tranches,): as in `Smoothing`
    cost_names: Floats  # (tranches, names): the annuities of the periods in which L > x, after each default
    cost_periods: Floats  # (tranches, periods): the probability that L > x


class _NearActive(NamedTuple):
    """The near-active scenarios of each term so far, as `near_active.offer` keeps them."""

    keys: Floats
    marks: Ints
    used: Ints
    threshold: Floats
    room: Ints


def tail_sums(
    ends: NDArray, names: NDArray, periods: NDArray, probabilities: Floats, query: KernelQuery, room: Ints
) -> tuple[Sums, Floats, Ints, Ints, Floats]:
    """The sums, and each term's near-active scenarios: their keys, marks and number, and the threshold.

    A mark is 2 (scenario * periods + period), plus 1 inside the tail.
    """
    (tranches, period_count), name_count = query.x.shape, len(query.loss)
    sums = Sums(
        np.zeros((3, tranches, period_count, name_count + 1)),
        np.zeros(tranches),
        np.zeros((tranches, name_count)),
        np.zeros((tranches, period_count)),
    )
    keys, marks = np.empty((len(room), room.max())), np.empty((len(room), room.max()), np.int64)
    used, threshold = np.zeros(len(room), np.int64), query.reach.copy()
    near_active = _NearActive(keys, marks, used, threshold, room)
    candidates = np.empty(len(probabilities), np.uint32)
    count = _screen(ends, names, periods, query.loss, query.safe_loss, candidates)
    scratch = np.zeros(period_count), np.zeros(period_count + 1), np.zeros(period_count, np.uint32)
    _accumulate(candidates[:count], ends, names, periods, probabilities, query, sums, near_active, *scratch)
    return sums, keys, marks, used, threshold


@kernel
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
def _offer(near_active: _NearActive, term: int, key: float, mark: int) -> None:
    keys, marks, used, threshold, room = near_active
    if key < threshold[term]:
        own = keys[term, : room[term]], marks[term]
        used[term], threshold[term] = offer(key, mark, *own, used[term], threshold[term])


@helper
def _sparsemax_level(values: Floats, largest: float, width: float) -> tuple[float, int]:
    """The level above which the excesses of `values` add up to `width`, and how many lie above it."""
    level, count = largest - width, len(values) + 1
    while True:  # Michelot's iteration
        total, above = 0.0, 0
        for value in values:
            total += (value - largest) * (value > level)
            above += value > level
        if above >= count:
            return level, count
        level, count = largest + (total - width) / above, above


@kernel
def _accumulate(
    candidates: NDArray,
    ends: NDArray,
    names: NDArray,
    periods: NDArray,
    probabilities: Floats,
    query: KernelQuery,
    sums: Sums,
    near_active: _NearActive,
    losses: Floats,
    values: Floats,
    stops: NDArray,
) -> None:
    loss, _, x, a, z, cost_x, cost_a, annuities, flat, width, reach = query
    limits, spread, cost_names, cost_periods = sums
    (tranches, period_count), whole, threshold = x.shape, len(loss), near_active.threshold
    for scenario in candidates:
        first, last, probability = ends[scenario], ends[scenario + 1], float(probabilities[scenario])
        for period in range(period_count):
            losses[period], stops[period] = 0.0, first
        running = 0.0
        for entry in range(first, last):
            running += loss[names[np.uint32(entry)]]
            losses[periods[np.uint32(entry)]], stops[periods[np.uint32(entry)]] = running, entry + 1
        for period in range(1, period_count):  # a period with no default keeps the loss of the one before
            losses[period] = max(losses[period], losses[period - 1])
            stops[period] = max(stops[period], stops[period - 1])

        for tranche in range(tranches):
            cost, close, above = tranches + tranche, 0, 0
            near = max(threshold[cost], width[cost])
            for period in range(period_count):
                excess = losses[period] - cost_x[tranche, period]
                above += excess > 0
                close += cost_a[tranche, period] * abs(excess) < near
            if above:
                later = 0.0
                for period in range(period_count - 1, -1, -1):
                    exceeds = probability * (losses[period] > cost_x[tranche, period])
                    cost_periods[tranche, period] += exceeds
                    later += annuities[period] * exceeds
                    values[period] = later
                for entry in range(first, last):
                    cost_names[tranche, names[np.uint32(entry)]] += values[periods[np.uint32(entry)]]
            # A cost term has a breakpoint wherever the loss equals the attachment.
            for period in range(period_count if close else 0):
                excess = losses[period] - cost_x[tranche, period]
                distance = cost_a[tranche, period] * abs(excess)
                if distance < near:
                    mark = 2 * (scenario * period_count + period) + (excess > 0)
                    _offer(near_active, cost, key_of(distance, probability, mark // 2, width[cost]), mark)

            # A limit has one where the largest a (L - x) equals z, or ties with the second largest.
            outer, close = 2 * tranches + tranche, 0
            near = max(threshold[tranche], width[tranche], reach[outer])
            for period in range(period_count):
                values[period] = a[tranche, period] * (losses[period] - x[tranche, period])
                close += values[period] > z[tranche] - near
            if not close:
                continue
            worst, largest, second = 0, values[0], -np.inf
            for period in range(1, period_count):
                value = values[period]
                worst = period if (value > largest) | (flat & (value == largest)) else worst
                second, largest = max(second, min(value, largest)), max(value, largest)
            inside, distance = largest > z[tranche], z[tranche] - largest
            if inside:
                distance = largest - (z[tranche] if flat else max(second, z[tranche]))
                limits[0, tranche, worst, whole] += probability
                for entry in range(first, stops[worst]):
                    limits[0, tranche, worst, names[np.uint32(entry)]] += probability
            mark = 2 * (scenario * period_count + worst) + inside
            if distance < max(threshold[tranche], width[tranche]):
                _offer(near_active, tranche, key_of(distance, probability, scenario, width[tranche]), mark)
            if distance < reach[outer]:
                _offer(near_active, outer, outer_key_of(distance, probability, scenario, width[outer]), mark)
            if distance >= width[tranche]:
                continue
            earliest, values[period_count] = (period_count - 1) * flat, z[tranche]
            level, support = _sparsemax_level(values[earliest:], max(largest, z[tranche]), width[tranche])
            spread[tranche] += probability * (1 - 1 / support)
            for period in range(earliest, period_count):
                if values[period] > level:
                    active = inside and period == worst
                    smooth = probability * ((values[period] - level) / width[tranche] - active)
                    even = probability * (1 / support - active)
                    limits[1, tranche, period, whole] += smooth
                    limits[2, tranche, period, whole] += even
                    for entry in range(first, stops[period]):
                        limits[1, tranche, period, names[np.uint32(entry)]] += smooth
                        limits[2, tranche, period, names[np.uint32(entry)]] += even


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
