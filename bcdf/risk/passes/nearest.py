"""Keeping the few scenarios nearest to the edge of each tail, in a chunk and then over all chunks.

Each gets a *key*: its distance, or inside the requested width a random part of that width. All keys below a
threshold are kept, and the threshold falls until they fit. So what is kept is either every scenario up to
some distance, or a known share of those within the width.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import helper, kernel
from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints

_LOWER = 0.8  # what a full list multiplies its threshold by


def room_in_a_chunk(count: int, chunks: int) -> int:
    """A chunk's part of `count`, with a margin for its threshold's last fall and for chance."""
    part = count / chunks
    return math.ceil(part / _LOWER + (4 * math.sqrt(part) + 4) * (chunks > 1))


@helper
def offer(
    distance: float, name: int, width: float, keys: Floats, names: Ints, used: int, threshold: float
) -> tuple[int, float]:
    """Add a scenario to the first `used` of `keys` and `names` if it is near. Returns the new ends."""
    key = distance
    if distance < width:  # multiples of the golden ratio are spread evenly, whichever of them are taken
        key = width * ((np.uint64(name + 1) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)) * 2.0**-53
    while used == len(keys) and key < threshold:
        largest = key
        for place in range(used):
            largest = max(largest, keys[place])
        threshold, used = _LOWER * largest, 0
        for place in range(len(keys)):
            keys[used], names[used] = keys[place], names[place]
            used += keys[place] < threshold
    if key < threshold:
        keys[used], names[used] = key, name
        used += 1
    return used, threshold


@kernel
def nearest_rows(distances: Floats, width: float, reach: float, room: int) -> tuple[Floats, Ints, float]:
    """The keys and the numbers of the rows that are kept, and the threshold."""
    keys, rows, used, threshold = np.empty(room), np.empty(room, np.int64), 0, reach
    for row in range(len(distances)):
        if distances[row] < max(threshold, width):
            used, threshold = offer(distances[row], row, width, keys, rows, used, threshold)
    return keys[:used], rows[:used], threshold


@dataclass(frozen=True)
class Nearest:
    """Scenarios of one term. Each part holds their keys, then any arrays with a row for each of them."""

    parts: tuple[tuple[NDArray[Any], ...], ...]
    threshold: float
    count: int  # that is wanted

    def __add__(self, other: "Nearest") -> "Nearest":
        both = Nearest(self.parts + other.parts, min(self.threshold, other.threshold), self.count)
        # Copying at every level of the sum would cost more than the pass.
        return both.trimmed() if sum(len(part[0]) for part in both.parts) > 3 * self.count else both

    def trimmed(self) -> "Nearest":
        """As one part of at most `count` scenarios, all below the threshold."""
        keys, threshold = np.concatenate([part[0] for part in self.parts]), self.threshold
        if len(keys) > self.count:
            threshold = min(threshold, float(np.partition(keys, self.count)[self.count]))
        kept = [[array[part[0] < threshold] for array in part] for part in self.parts]
        return Nearest((tuple(map(np.concatenate, zip(*kept, strict=True))),), threshold, self.count)


def radius_and_share(threshold: float, width: float) -> tuple[float, float]:
    """What a threshold says of the scenarios that were kept, as `Edge` has it."""
    return max(threshold, width), min(threshold / width, 1.0)


def nearest_switches(
    keys: Floats, distances: Floats, width: float, threshold: float, count: int
) -> tuple[Ints, Ints, float]:
    """From the keys of scenarios and the (scenarios, choices) distances of their switches, those to keep.

    Returns the scenario and the choice of each, and the threshold. Infinite distances mark no switch.
    """
    own = np.where(distances < width, keys[:, np.newaxis], distances)
    if (own < threshold).sum() > 2 * count:
        threshold = float(np.partition(own.ravel(), 2 * count)[2 * count])
    scenario, choice = np.nonzero(own < threshold)
    return scenario, choice, threshold
