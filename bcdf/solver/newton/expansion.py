"""The local expansion of a problem around one evaluated point, and the subproblems that are built from it.

Each function is linear in the variables and in the summands, which `summand` expands from their working sets.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats, Query
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.convex.program import Functions, Region
from bcdf.solver.cuts import Breakpoints, Cuts
from bcdf.solver.newton.hinges import Hinges
from bcdf.solver.newton.local_model import LocalModel
from bcdf.solver.newton.pricing import LEAST_HELD, ON_BOUND, held_variables
from bcdf.solver.newton.summand import Lift, Rows, SummandExpansion
from bcdf.solver.passes import Passes

# Below both of these, the bundle method's cheap passes cost no more than local models, and it is more robust.
MANY_VARIABLES, MANY_SCENARIOS = 40, 30_000

# The size of the working set. A vertex needs a breakpoint for each variable, and a Hessian several.
# Breakpoints times variables, at most and until it is enlarged. A search holds about 50 bytes for each.
MOST_CELLS, _MOST_USUAL_CELLS = 4e7, 1.6e7
_FEWEST_PER_VARIABLE, _MOST_PER_VARIABLE = 6, 20
_MOST_SPARE = 2000  # beyond the fewest. More would cost the local models more than it saves in passes
_SCENARIOS_PER_BREAKPOINT = 15  # a larger share of the scenarios would reach through the whole tail
_SCENARIOS_PER_EXTRA = 3000  # where passes are dear, each term gets one breakpoint for this many scenarios
_FEWEST_PER_TERM, _MOST_PER_TERM = 200, 3000  # the range of that number
_FIRST_SHARE = 1.5  # times an even share, for each term of a first pass, since any may be the one that binds
# A first pass looks for a part p of the scenarios within 600 p mean excesses, or anywhere if p is over 1%.
_FIRST_REACH, _UNLIMITED_REACH_PART = 600, 0.01
_FIRST_WIDTH = 1e-4  # of the mean excess, at most. Breakpoints this close count as tied, and may be sampled

# The mean excess E[g - z | g > z], in units of g. The density changes over that distance.
_USUAL_MEAN_EXCESS, _LEAST_MEAN_EXCESS = 0.3, 1e-2
_LONGEST_MOVE = 100.0  # of a variable, in its unit or its own size. It keeps each model bounded
_NEGLIGIBLE_CURVATURE = 1e-4  # a smaller share of a Hessian is not worth forming

# Screening: an exact model drops the far breakpoints, since its cost grows with their number.
_KEPT_PER_VARIABLE, _KEPT_PER_SUMMAND = 3, 60  # it keeps at least this many, so that they determine a vertex
_LEAST_SCREENED_CELLS = 50_000  # a smaller model saves no time

# A Hessian from few breakpoints is noisy, and is averaged with that of the last centre.
_AMPLE_PER_VARIABLE = 12  # with more breakpoints for each variable, the earlier Hessian gets less weight
_MOST_MEMORY = 0.6  # the largest weight of the earlier Hessian
_MEMORY_DECAY = 3  # the rate at which that weight falls with the move, measured in mean excesses

_ON_BREAKPOINT = 0.02  # of the radius. By chance, about this share of the breakpoints lies so near

Tangents = Callable[[int, Cuts], tuple[Floats, Floats]]  # the values and gradients of some cuts of a summand


@dataclass(frozen=True)
class Expansion:
    centre: Floats
    region: Region  # where the next point may lie
    functions: Functions
    summands: Sequence[SummandExpansion]
    held: NDArray[np.bool_] | None = None  # the variables that the models put onto their nearer bound
    # A screened copy shares these: the summands as the pass gave them, and their smoothed Hessians.
    _unscreened: Sequence[SummandExpansion] = field(default=(), repr=False)
    _hessians: dict[int, Floats] = field(default_factory=dict, repr=False)
    _earlier_hessians: dict[int, tuple[float, Floats]] = field(default_factory=dict, repr=False)

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        movable = self.region.lower < self.region.upper
        return movable if self.held is None else movable & ~self.held

    @cached_property
    def held_move(self) -> Floats:
        down, up = self.region.lower - self.centre, self.region.upper - self.centre
        return np.where(self.free, 0.0, np.where(up < -down, up, down))

    @cached_property
    def _columns(self) -> slice | NDArray[np.intp]:
        return slice(None) if self.free.all() else np.flatnonzero(self.free)

    @cached_property
    def values(self) -> Floats:
        return self.functions.at(self.centre, np.array([summand.value for summand in self.summands]))

    @cached_property
    def complete(self) -> NDArray[np.bool_]:
        return np.array([summand.is_complete for summand in self.summands])

    @cached_property
    def smooths_in_pass(self) -> NDArray[np.bool_]:
        return np.array([summand.working_set.smoothing is not None for summand in self.summands])

    @cached_property
    def widths(self) -> Floats:
        return np.array([summand.width for summand in self.summands])

    @cached_property
    def biases(self) -> Floats:
        return np.array([summand.bias(summand.width) for summand in self.summands])

    @property
    def is_at_a_vertex(self) -> bool:
        """Whether far more breakpoints are active than chance would give, as after an exact finish."""
        complete = [one for one in self.summands if one.is_complete and np.isfinite(one.radius)]
        active = sum(int((one.distances < _ON_BREAKPOINT * one.radius).sum()) for one in complete)
        by_chance = _ON_BREAKPOINT * sum(map(len, complete))
        return active > 1.5 * by_chance + self._variables_off_bounds / 4 + 5

    @property
    def _variables_off_bounds(self) -> int:
        room = np.minimum(self.centre - self.region.lower, self.region.upper - self.centre)
        return int((room > ON_BOUND).sum())

    def whole_move(self, free_move: Floats) -> Floats:
        """Of every variable, from a model's move."""
        move = self.held_move.copy()
        move[self.free] = free_move
        return move

    def moved(self, move: Floats) -> Floats:
        return np.clip(self.centre + move, self.region.lower, self.region.upper)

    def smoothed_values(self, widths: Floats) -> Floats:
        biases = [summand.bias(width) for summand, width in zip(self.summands, widths, strict=True)]
        return self.values + self.functions.weights @ biases

    def relative_length(self, move: Floats) -> Floats:
        """In each summand's radius."""
        return np.array([summand.length(move) / summand.radius for summand in self.summands])

    def priced(self, caution: float) -> "Expansion":
        """With the variables held that `pricing` expects to stay at their bounds."""
        if self.free.sum() - self._variables_off_bounds < LEAST_HELD:
            return self
        functions, slopes = self.functions, np.array([summand.smoothed()[1] for summand in self.summands])
        gradients = functions.linear + functions.weights @ slopes
        held = held_variables(self.centre, self.region, gradients, functions.objectives, caution)
        return replace(self, held=held)

    def screened(self, likely_move: Floats) -> "Expansion":
        """With only the breakpoints that such a move could reach, and enough to determine a vertex."""
        if sum(summand.slopes.size for summand in self.summands) < _LEAST_SCREENED_CELLS:
            return self
        variables = max(self._variables_off_bounds, self.free.sum() / 2)
        least_share, summands = _KEPT_PER_VARIABLE * variables / max(sum(map(len, self.summands)), 1), []
        for summand in self.summands:
            fewest = max(int(least_share * len(summand)), _KEPT_PER_SUMMAND)
            if fewest < len(summand):
                least_radius = max(np.partition(summand.distances, fewest)[fewest], 1e-3 * summand.width)
                summand = summand.screened(likely_move, least_radius)
            summands.append(summand)
        return replace(self, summands=summands, _unscreened=self.summands)

    def average_hessians_with(self, earlier: "Expansion") -> None:
        noise = min(1.0, _AMPLE_PER_VARIABLE * self.free.sum() / max(sum(map(len, self.summands)), 1))
        both = self.free & earlier.free
        for number, hessian in earlier._hessians.items():
            summand = self.summands[number]
            distance = summand.length(self.centre - earlier.centre) / summand.mean_excess
            if not np.array_equal(self.free, earlier.free):
                now, before = both[self.free], both[earlier.free]
                shared, hessian = hessian[np.ix_(before, before)], np.zeros((len(now), len(now)))
                hessian[np.ix_(now, now)] = shared
            decay = np.exp(-_MEMORY_DECAY * distance)
            self._earlier_hessians[number] = _MOST_MEMORY * noise**2 * decay, hessian

    def fractional_cuts(self, shares: Floats) -> Iterator[tuple[int, Cuts]]:
        """For each summand with any, the cut in which each breakpoint is passed by its share."""
        ends = np.cumsum([len(summand) for summand in self.summands])
        for number, (summand, own) in enumerate(zip(self.summands, np.split(shares, ends), strict=False)):
            if own.any() or summand.lift_of_pass is not None:
                yield number, summand.fractional_cut(own)

    def model(
        self,
        exact: ArrayLike,
        curvature: ArrayLike,
        damping: float,
        safeguard: float = 1.0,
        narrowing: ArrayLike = 0.0,
    ) -> LocalModel:
        """The subproblem in the free variables.

        For each summand, or for all, `exact` says whether its maxima are hinges or smoothed, and `curvature`
        is the fraction of its smoothed Hessian that it keeps. A smoothed one loses the part `narrowing` of
        its width. An undamped model is a relaxation, so it leaves out the outer samples, which are estimates.
        """
        region, functions, free = self.region, self.functions, self.free
        exact, curvature = np.full(len(self.summands), exact), np.full(len(self.summands), curvature)
        columns = self._columns
        each = zip(self._unscreened or self.summands, exact, np.full(len(exact), narrowing), strict=True)
        tangents = [one.under_hinges() if is_exact else one.smoothed(less) for one, is_exact, less in each]
        lifts, slopes = map(np.array, zip(*tangents, strict=True))
        gradients = functions.linear + functions.weights @ slopes
        is_curved = damping or any(summand.hessian_root is not None for summand in self.summands)
        # The centre meets the rows within a tolerance, which a row of fixed variables cannot make up.
        at, can_move = region.matrix @ (self.centre + self.held_move), region.matrix[:, columns].any(axis=1)
        at = np.where(can_move, at, np.clip(at, region.row_lower, region.row_upper))
        longest = _LONGEST_MOVE * np.maximum(np.abs(self.centre), 1.0)
        moves = Region(
            np.maximum(region.lower - self.centre, -longest)[free],
            np.minimum(region.upper - self.centre, longest)[free],
            region.matrix[:, columns],
            region.row_lower - at,
            region.row_upper - at,
        )
        return LocalModel(
            moves,
            self.values + functions.weights @ lifts + gradients @ self.held_move,
            gradients[:, columns],
            functions.objectives,
            functions.weights,
            self._hinges(exact, damping > 0),
            self._function_hessians(curvature, safeguard) if is_curved else None,
            damping,
        )

    def _function_hessians(self, curvature: Floats, safeguard: float) -> Floats:
        weights, count = self.functions.weights, self.free.sum()
        hessians = np.zeros((len(weights), count, count))
        for function, number in zip(*np.nonzero(weights), strict=True):
            check_stop()
            weight, summand = weights[function, number], self.summands[number]
            if curvature[number] > _NEGLIGIBLE_CURVATURE:
                hessians[function] += weight * curvature[number] * self._smooth_hessian(number)
            for part, root in (1.0, summand.hessian_root), (safeguard, summand.safeguard_root):
                if root is not None:
                    rows = root[:, self._columns] * np.sqrt(weight * part)
                    hessians[function] += rows.T @ rows
        return hessians

    def _smooth_hessian(self, number: int) -> Floats:
        if number not in self._hessians:
            hessian = (self._unscreened or self.summands)[number].smooth_hessian(self._columns)
            if number in self._earlier_hessians:
                weight, earlier = self._earlier_hessians.pop(number)
                hessian += weight * (earlier - hessian)
            self._hessians[number] = hessian
        return self._hessians[number]

    def _hinges(self, exact: NDArray[np.bool_], with_outer: bool) -> Hinges:
        """Of each summand in turn: its own if it is exact, and then those of its outer sample."""
        parts = []
        for number, one in enumerate(self.summands):
            if exact[number]:
                parts.append((number, Rows(one.slopes, one.distances, one.scenario, one.probability)))
            if with_outer and one.outer is not None:
                parts.append((number, one.outer))
        counts = [int(part.scenario.max(initial=-1)) + 1 for _, part in parts]
        slopes, first = np.empty((sum(len(part.weights) for _, part in parts), self.free.sum())), 0
        scenario, distances = [np.zeros(0, np.int64)], [np.zeros(0)]
        for (_, part), before in zip(parts, np.cumsum([0, *counts]), strict=False):
            rows = slopes[first : first + len(part.weights)]
            np.multiply(part.slopes[:, self._columns], part.weights[:, np.newaxis], out=rows)
            scenario.append(before + part.scenario)
            distances.append(np.maximum(part.distances - part.slopes @ self.held_move, 0.0) * part.weights)
            first += len(rows)
        numbers = np.array([number for number, _ in parts], np.int64)
        return Hinges(slopes, np.concatenate(distances), np.concatenate(scenario), np.repeat(numbers, counts))


def suits_newton(passes: Passes, terms: Sequence[int], variables: int) -> bool:
    """Scenarios that tie are as good as few, so their number counts only until they stall a search."""
    many_scenarios = passes.scenario_count >= MANY_SCENARIOS and not passes.stalled_on_ties
    return passes.has_working_sets(terms) and (variables >= MANY_VARIABLES or many_scenarios)


def working_set_size(variables: int, terms: int, scenarios: int) -> int:
    """How many breakpoints to ask for, over all terms."""
    fewest = _FEWEST_PER_VARIABLE * variables
    most = min(scenarios / _SCENARIOS_PER_BREAKPOINT, _MOST_PER_VARIABLE * variables, fewest + _MOST_SPARE)
    per_term = np.clip(scenarios / _SCENARIOS_PER_EXTRA, _FEWEST_PER_TERM, _MOST_PER_TERM)
    count = max(fewest, most, terms * per_term)
    if scenarios <= 2 * count / terms:  # then all of them fit, and one LP is the whole problem
        count *= 2
    return int(min(count, _MOST_USUAL_CELLS / variables))


def is_one_lp(passes: Passes, terms: Sequence[int], variables: int) -> bool:
    """Whether a Newton search would hold every scenario, so that it does not matter where it starts."""
    scenarios = passes.scenario_count
    size = working_set_size(variables, max(len(terms), 1), scenarios)
    return suits_newton(passes, terms, variables) and scenarios * len(terms) <= size


def first_request(passes: Passes, query: Query, variables: int) -> WorkingSetRequest:
    """The nearest breakpoints of every term in the query, with nothing known yet of their density."""
    asked = query.z < np.inf
    total = working_set_size(variables, asked.sum(), passes.scenario_count)
    count = int(min(total * min(asked.sum(), _FIRST_SHARE), _MOST_USUAL_CELLS / variables) / asked.sum())
    part, mean_excess = count / passes.scenario_count, _likely_mean_excess(passes, query)
    reach = mean_excess * (np.inf if part > _UNLIMITED_REACH_PART else _FIRST_REACH * part)
    return WorkingSetRequest(max(count, 1) * asked, mean_excess * min(part / 10, _FIRST_WIDTH), reach)


def expand_summands(
    passes: Passes, query: Query, terms: Sequence[int], tangents: Tangents, wanted: WorkingSetRequest | int
) -> list[SummandExpansion]:
    """One pass. `wanted` has an entry for each of `terms`. For a first pass it is the number of variables."""
    if isinstance(wanted, WorkingSetRequest):
        request = _for_all_terms(wanted, list(terms), len(query.z))
    else:
        request = first_request(passes, query, wanted)
    cuts, working_sets = passes.cuts_and_working_sets(query, request)
    likely = _likely_mean_excess(passes, query)
    summands = []
    for number, j in enumerate(terms):
        check_stop()
        cut, working_set, mass = cuts[j], working_sets[j], float(cuts[j].tail_mass(passes.terms[j])[0])
        (value,), (slope,) = tangents(number, cut)
        (unit,), _ = tangents(number, cut.unit())  # what a distance of 1 in the term's g is here
        changes, slopes = tangents(number, Breakpoints.of(working_set))
        mean_excess = unit * likely[j]
        if passes.terms[j].measure == "superquantile" and mass > 0:
            mean_excess = max(value / mass, mean_excess / 10)
        roots = [tangents(number, Breakpoints.of(root))[1] for root in working_set.roots or ()]
        roots = [root / np.sqrt(unit * cut.a[0, 0]) for root in roots]
        lift = None
        if working_set.weights is not None and (smoothing := working_set.smoothing) is not None:
            tables = np.pad(np.array([smoothing.smooth, smoothing.even]), ((0, 0), (0, 0), (0, 2)))
            lift = Lift(*tangents(number, Cuts(tables)), smoothing.spread)
        outer = None
        if (sample := working_set.outer) is not None:
            outer_changes, outer_slopes = tangents(number, Breakpoints.of(sample))
            assert sample.weights is not None
            outer = Rows(outer_slopes, -outer_changes, sample.scenario, sample.weights)
        breakpoints = unit * working_set.radius, np.arange(len(changes)), np.maximum(-changes, 0.0), slopes
        summands.append(
            SummandExpansion(
                value, slope, cut, working_set, unit, mean_excess, *breakpoints, lift, outer, *roots
            )
        )
    return summands


def _for_all_terms(wanted: WorkingSetRequest, places: list[int], terms: int) -> WorkingSetRequest:
    outer = wanted.outer and _for_all_terms(wanted.outer, places, terms)
    request = WorkingSetRequest(np.zeros(terms, np.int64), np.ones(terms), np.ones(terms), outer)
    request.count[places], request.width[places], request.reach[places] = (
        wanted.count,
        wanted.width,
        wanted.reach,
    )
    return request


def _likely_mean_excess(passes: Passes, query: Query) -> Floats:
    """For a buffered term at its best z, the mean excess is exactly -z."""
    buffered = np.array([term.measure == "buffered" for term in passes.terms])
    return np.where(buffered, np.maximum(-query.z, _LEAST_MEAN_EXCESS), _USUAL_MEAN_EXCESS)
