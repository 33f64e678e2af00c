"""The driver's choice of breakpoints, from the scenarios that the workers kept as `near_active` describes.

Ties between a few pairs of alternatives can outnumber all other breakpoints, and a plain sample would then
show nothing of the rest. So a sample is stratified by the earlier of the two alternatives that meet. Each
stratum keeps its highest priorities, and one that is kept stands for max(its weight, the highest left out).
"""

from typing import NamedTuple

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints


class Candidates(NamedTuple):
    keys: Floats
    threshold: float
    weights: Floats
    active: Ints  # the number of each scenario's active alternative
    distances: Floats  # (scenarios, alternatives), and infinite where there is no breakpoint


class Choice(NamedTuple):
    """Breakpoints, in order of scenario."""

    scenario: Ints
    alternative: Ints
    radius: float
    weights: Floats | None = None  # that each stands for, if they are a sample


def nearest_breakpoints(found: Candidates, width: float, count: int) -> Choice:
    """About `count` at most: all within some radius, or else a sample of those within `width`."""
    distances, radius = found.distances, max(found.threshold, width)
    if found.threshold < 0 or (distances < width).sum() > count:
        return _sample(found, width, count)
    if len(near := distances[distances < radius]) > count:
        radius = float(np.partition(near, count)[count])
    scenario, alternative = np.nonzero(distances < radius)
    return Choice(scenario, alternative, radius)


def _sample(found: Candidates, width: float, count: int) -> Choice:
    """Of whole scenarios, each with just the alternatives to which smoothing over `width` gives a share."""
    ranked = np.sort(np.minimum(found.distances, width), axis=1)
    sparsemax_levels = (width + ranked.cumsum(axis=1)) / np.arange(2, ranked.shape[1] + 2)
    has_share = found.distances < sparsemax_levels.min(axis=1, keepdims=True)
    near = np.flatnonzero(has_share.any(axis=1))
    strata = np.minimum(found.active[near], found.distances[near].argmin(axis=1))
    priorities, scenarios = -found.keys[near], count * len(near) // max(int(has_share.sum()), 1)
    left_out = np.maximum(_highest_left_out(priorities, strata, scenarios), -found.threshold)
    kept = np.flatnonzero(priorities > left_out)
    place, alternative = np.nonzero(has_share[near[kept]])
    scenario = near[kept[place]]
    return Choice(scenario, alternative, width, np.maximum(found.weights[scenario], left_out[kept[place]]))


def outer_breakpoints(found: Candidates, width: float, beyond: float, reach: float, count: int) -> Choice:
    """A sample of those between two distances. Each one's priority falls with its own distance."""
    scenario, alternative = np.nonzero((found.distances >= beyond) & (found.distances < reach))
    thinning = np.maximum(found.distances[scenario, alternative] / width, 1.0)
    thinning_of_key = np.maximum(found.distances.min(axis=1) / width, 1.0)[scenario]
    priorities = -found.keys[scenario] * thinning_of_key / thinning
    fair = np.flatnonzero(priorities > -found.threshold)  # the workers kept only some of the others
    strata = np.minimum(found.active[scenario], alternative)[fair]
    left_out = np.maximum(_highest_left_out(priorities[fair], strata, count), -found.threshold)
    is_kept = priorities[fair] > left_out
    kept = fair[is_kept]
    weights = np.maximum(found.weights[scenario[kept]], left_out[is_kept] * thinning[kept])
    return Choice(scenario[kept], alternative[kept], reach, weights)


def _highest_left_out(priorities: Floats, strata: Ints, count: int) -> Floats:
    """In each item's stratum, if every stratum keeps the same number or all it has, and `count` are kept."""
    if len(priorities) <= count:
        return np.zeros(len(priorities))
    sizes = np.bincount(strata)
    ranked = np.sort(sizes[sizes > 0])
    even_shares = (count - np.cumsum(ranked) + ranked) / np.arange(len(ranked), 0, -1)
    each = max(int(even_shares.max()), 1)
    ordered = priorities[np.lexsort((-priorities, strata))]
    first_left_out = np.minimum(np.cumsum(sizes) - sizes + each, len(ordered) - 1)
    return np.where(sizes > each, ordered[first_left_out], 0.0)[strata]
