"""Collecting a term's working set: workers keep the near-active scenarios, and the driver finds breakpoints.

The scenarios are chosen by bottom-k sampling, which can be merged over chunks: Cohen and Kaplan (2007),
"Summarizing data using bottom-k sketches". All whose *key* is below a threshold are kept, and the threshold
falls until they fit. Ours is the key, for a scenario of weight p at a distance from its nearest breakpoint:

    key = the distance, if that is at least the requested width, and otherwise -p / uniform(0, 1).

So what is kept is either every scenario up to some distance, or a *priority sample* of those within the
width: Duffield, Lund and Thorup (2007), "Priority sampling for estimation of arbitrary subset sums". There a
scenario stands for the weight max(p, -threshold), and the likely ones are all kept. An *outer sample* has

    key = -p / uniform(0, 1) * width / max(the distance, width).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import helper, inlined, kernel
from bcdf.risk.aggregate import Floats
from bcdf.risk.passes.breakpoint_choice import Candidates, nearest_breakpoints
from bcdf.risk.passes.calls import arguments_at
from bcdf.risk.passes.chunks import DataChunk
from bcdf.risk.passes.kernel_plan import Blocks, KernelPlan, OutcomeLike, tangents_of
from bcdf.risk.passes.kernels import Operands, RowRecords, tail_sums
from bcdf.risk.working_set import Ints, WorkingSet

_THRESHOLD_DECAY = 0.8  # of a full list's largest key: a smaller step would fill the list again at once
_CHUNK_DEVIATIONS = 4  # standard deviations by which a chunk may exceed its part of the scenarios
_TRIM_ABOVE = 3  # times the count that is wanted: trimming at every merge would cost more than the pass
_BREAKPOINTS_PER_SCENARIO = 2  # on average, which bounds the working set of a term with many pieces
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # Fibonacci hashing: its multiples are spread evenly, whichever are taken


def room_in_a_chunk(count: int, chunks: int) -> int:
    """A chunk's part of `count`, with a margin for its threshold's last fall and for chance."""
    part = count / chunks
    margin = _CHUNK_DEVIATIONS * (math.sqrt(part) + 1) if chunks > 1 else 0.0
    return math.ceil(part / _THRESHOLD_DECAY + margin)


@inlined
def key_of(distance: float, weight: float, name: int, width: float) -> float:
    """Of the scenario with the number `name`, which gives it the same random number in every pass."""
    if distance >= width:
        return distance
    return -weight * 2.0**64 / float(np.uint64(name + 1) * np.uint64(_GOLDEN_RATIO))


@inlined
def outer_key_of(distance: float, weight: float, name: int, width: float) -> float:
    return key_of(0.0, weight, name, width) * width / max(distance, width)


@helper
def offer(key: float, name: int, keys: Floats, names: Ints, used: int, threshold: float) -> tuple[int, float]:
    """Add a near scenario to the first `used` of `keys` and `names`. Returns `used` and `threshold`."""
    while used == len(keys) and key < threshold:
        largest = key
        for place in range(used):
            largest = max(largest, keys[place])
        threshold, used = min(_THRESHOLD_DECAY * largest, largest / _THRESHOLD_DECAY), 0
        for place in range(len(keys)):
            keys[used], names[used] = keys[place], names[place]
            used += keys[place] < threshold
    if key < threshold:
        keys[used], names[used] = key, name
        used += 1
    return used, threshold


@kernel
def nearest_rows(
    distances: Floats, weights: Floats, width: float, reach: float, room: int
) -> tuple[Floats, Ints, float]:
    """The keys and the numbers of the rows that are kept, and the threshold. Empty `weights` are all 1."""
    keys, rows, used, threshold = np.empty(room), np.empty(room, np.int64), 0, reach
    for row in range(len(distances)):
        if distances[row] < max(threshold, width):
            key = key_of(distances[row], weights[row] if len(weights) else 1.0, row, width)
            used, threshold = offer(key, row, keys, rows, used, threshold)
    return keys[:used], rows[:used], threshold


@dataclass(frozen=True)
class Nearest:
    """Scenarios of one term. Each part holds their keys, then any arrays with a row for each of them."""

    parts: tuple[tuple[NDArray[Any], ...], ...]
    threshold: float
    count: int  # that is wanted

    def __add__(self, other: "Nearest") -> "Nearest":
        both = Nearest(self.parts + other.parts, min(self.threshold, other.threshold), self.count)
        return both.trimmed() if sum(len(part[0]) for part in both.parts) > _TRIM_ABOVE * self.count else both

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker trims what it sends, which spares the network and the driver."""
        sent = self.trimmed()
        return Nearest, (sent.parts, sent.threshold, sent.count)

    def trimmed(self) -> "Nearest":
        """As one part of at most `count` scenarios, all below the threshold."""
        if len(self.parts) == 1 and len(self.parts[0][0]) <= self.count:
            return self
        keys, threshold = np.concatenate([part[0] for part in self.parts]), self.threshold
        if len(keys) > self.count:
            threshold = min(threshold, float(np.partition(keys, self.count)[self.count]))
        kept = [[array[part[0] < threshold] for array in part] for part in self.parts]
        return Nearest((tuple(map(np.concatenate, zip(*kept, strict=True))),), threshold, self.count)


@dataclass(frozen=True)
class SumsAndNearest:
    sums: Floats
    nearest: Nearest  # with each scenario's weight, active component and pieces, and row of each block read

    def __add__(self, other: "SumsAndNearest") -> "SumsAndNearest":
        return SumsAndNearest(self.sums + other.sums, self.nearest + other.nearest)


def sums_and_nearest(
    operands: Operands,
    weights: Floats,
    chunk: DataChunk,
    a: Floats,
    z: float,
    is_sum: bool,
    width: float,
    reach: float,
    room: int,
    count: int,
    blocks: Sequence[int],
) -> SumsAndNearest:
    piecewise = len(operands.offsets) > len(a)
    records = RowRecords.blank(chunk.rows, chunk.rows, (chunk.rows if piecewise else 0, len(a)))
    sums = tail_sums(operands, weights, a, z, is_sum, records)
    keys, rows, threshold = nearest_rows(records.distances, weights, width, reach, room)
    kept: tuple[np.ndarray, ...] = (
        keys,
        weights[rows] if len(weights) else np.ones(len(rows)),
        records.components[rows],
        records.pieces[rows] if piecewise else np.zeros((len(rows), len(a)), np.int16),
        *(chunk.blocks[block][rows] for block in blocks),
    )
    return SumsAndNearest(sums, Nearest((kept,), threshold, count))


def build_working_set(
    plan: KernelPlan, w: Floats, a: Floats, z: float, is_sum: bool, width: float, found: Nearest, total: float
) -> WorkingSet:
    """At a breakpoint another piece becomes active, or the scenario enters or leaves the tail as it is.

    What is active comes from the pass itself. Found again here, a tie could fall on the other side.
    """
    found = found.trimmed()
    ((keys, weights, active, active_pieces, *data),) = found.parts
    blocks = dict(zip(plan.matrices_read, data, strict=True))
    if not len(keys):
        return WorkingSet.empty(len(a), len(w), max(found.threshold, width))
    component = np.repeat(np.arange(len(a)), np.diff(plan.piece_starts))
    picked, inside = active_pieces + plan.piece_starts[:-1], active >= 0
    values = plan.piece_values(w, blocks, len(keys)) * a[component]
    # The pieces that make up g: one of each component in the sum form, and the active one's in the max form.
    held = picked if is_sum else np.take_along_axis(picked, np.maximum(active, 0)[:, np.newaxis], axis=1)
    parts = np.take_along_axis(values, held, axis=1)
    g = parts.sum(axis=1)
    if is_sum:
        to_piece, across = np.where(inside[:, np.newaxis], parts[:, component] - values, np.inf), abs(g - z)
    else:
        to_piece, across = np.where(inside, g, z)[:, np.newaxis] - values, np.where(inside, g - z, np.inf)
    to_piece[np.flatnonzero(inside)[:, np.newaxis], held[inside]] = np.inf
    distances, own = np.column_stack([to_piece, across]), np.where(inside, held[:, 0], len(component))
    candidates = Candidates(keys, found.threshold, weights, own, distances)
    scenario, alternative, radius, sampled = nearest_breakpoints(
        candidates, width, _BREAKPOINTS_PER_SCENARIO * found.count
    )

    # Crossing a breakpoint adds some pieces to the aggregate, and removes some.
    moves = np.flatnonzero(alternative < len(component))
    crosses = np.flatnonzero(alternative == len(component))
    leaves = moves[inside[scenario[moves]]]
    lost = held[scenario[leaves], component[alternative[leaves]] if is_sum else 0]
    breakpoint = np.concatenate([moves, leaves, np.repeat(crosses, held.shape[1])])
    piece = np.concatenate([alternative[moves], lost, held[scenario[crosses]].ravel()])
    gained = np.where(np.arange(len(breakpoint)) < len(moves), True, ~inside[scenario[breakpoint]])
    rows = _piece_rows(plan, blocks, scenario[breakpoint], piece, len(w))
    rows *= np.where(gained, 1.0, -1.0)[:, np.newaxis]
    renumbered, probability = np.unique(scenario, return_inverse=True)[1], weights[scenario] / total
    sampled = None if sampled is None else sampled / total
    return WorkingSet(renumbered, probability, rows, breakpoint, component[piece], len(a), radius, sampled)


def _piece_rows(plan: KernelPlan, blocks: Blocks, scenario: Ints, piece: Ints, variables: int) -> Floats:
    pieces = np.unique(piece)
    if len(pieces) == 1:  # saves a copy, which counts with thousands of variables
        return plan.piece_rows(pieces[0], blocks, scenario)
    rows = np.empty((len(piece), variables + 2))
    for one in pieces:
        rows[piece == one] = plan.piece_rows(one, blocks, scenario[piece == one])
    return rows


@runtime_checkable
class HasHessian(Protocol):
    """A convex function with no data that knows its Hessian, as the standard deviation does."""

    def hessian_roots(self, w: Floats) -> tuple[Floats, Floats]:
        """Rows R such that R'R is the Hessian, and further rows with which the quadratic is a majorant."""


def smooth_working_set(outcome: OutcomeLike, w: Floats) -> WorkingSet:
    """Of an outcome of one piece, whose functions are all `HasHessian`."""
    found: tuple[list[Floats], list[Floats]] = [], []
    piece = outcome.components[0].pieces[0]
    for tangent in dict.fromkeys(tangents_of(outcome)):
        assert isinstance(tangent.of.function, HasHessian)
        products = [product for product in piece.products if product.data == tangent]
        weight = sum(product.factor for product in products if product.variables is None)
        roots = tangent.of.function.hessian_roots(arguments_at(w, np.array(tangent.variables)))
        for root, kind in zip(roots, found, strict=True):
            kind.append(np.zeros((len(root), len(w) + 2)))
            for product in (product for product in products if product.variables is not None and weight > 0):
                kind[-1][:, product.variables] += product.factor / np.sqrt(weight) * root[:, product.columns]
    hessian, majorant = (_one_row_each(np.vstack(kind)) for kind in found)
    return replace(WorkingSet.empty(1, len(w)), roots=(hessian, majorant))


def _one_row_each(rows: Floats) -> WorkingSet:
    numbers = np.arange(len(rows))
    return WorkingSet(numbers, np.ones(len(rows)), rows, numbers, 0 * numbers, 1, np.inf)
