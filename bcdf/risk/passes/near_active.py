"""The edge of a term on dense data. Workers pick out its scenarios, and the driver makes switches of them."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.passes.calls import arguments_at
from bcdf.risk.passes.chunks import DataChunk
from bcdf.risk.passes.kernel_plan import Formula, KernelPlan, tangents_of
from bcdf.risk.passes.kernels import Marks, Operands, tail_sums
from bcdf.risk.passes.nearest import Nearest, nearest_rows, nearest_switches, radius_and_share
from bcdf.risk.working_set import Edge, Ints


@dataclass(frozen=True)
class SumsAndNearest:
    sums: Floats
    nearest: Nearest  # with each scenario's weight, owner, picks, and row of every block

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
) -> SumsAndNearest:
    piecewise = len(operands.offsets) > len(a)
    marks = Marks.blank(chunk.rows, chunk.rows, (chunk.rows * piecewise, len(a)))
    sums = tail_sums(operands, weights, a, z, is_sum, marks)
    keys, rows, threshold = nearest_rows(marks.distances, width, reach, room)
    kept: tuple[np.ndarray, ...] = (
        keys,
        weights[rows] if len(weights) else np.ones(len(rows)),
        marks.owners[rows],
        marks.picks[rows] if piecewise else np.zeros((len(rows), len(a)), np.int16),
        *(block[rows] for block in chunk.blocks),
    )
    return SumsAndNearest(sums, Nearest((kept,), threshold, count))


def build_edge(
    plan: KernelPlan, w: Floats, a: Floats, z: float, is_sum: bool, width: float, found: Nearest, total: float
) -> Edge:
    """A switch goes to a piece, or across the tail's threshold with the pieces that the scenario has.

    The choices come from the pass itself. Made again here, a tie could fall on the other side.
    """
    found = found.trimmed()
    ((keys, weights, owners, picks, *blocks),) = found.parts
    if not len(keys):
        return Edge.empty(len(a), len(w), radius_and_share(found.threshold, width)[0])
    component = np.repeat(np.arange(len(a)), np.diff(plan.piece_edges))
    picked, inside = picks + plan.piece_edges[:-1], owners >= 0
    values = plan.piece_values(w, blocks) * a[component]
    # The pieces that make up g: one of each component in the sum form, and the owner's in the max form.
    held = picked if is_sum else np.take_along_axis(picked, np.maximum(owners, 0)[:, np.newaxis], axis=1)
    parts = np.take_along_axis(values, held, axis=1)
    g = parts.sum(axis=1)
    if is_sum:
        to_piece, across = np.where(inside[:, np.newaxis], parts[:, component] - values, np.inf), abs(g - z)
    else:
        to_piece, across = np.where(inside, g, z)[:, np.newaxis] - values, np.where(inside, g - z, np.inf)
    to_piece[np.flatnonzero(inside)[:, np.newaxis], held[inside]] = np.inf
    scenario, choice, threshold = nearest_switches(
        keys, np.column_stack([to_piece, across]), width, found.threshold, found.count
    )

    # Each switch gains some pieces and loses some.
    moves, crosses = np.flatnonzero(choice < len(component)), np.flatnonzero(choice == len(component))
    leaves = moves[inside[scenario[moves]]]
    lost = held[scenario[leaves], component[choice[leaves]] if is_sum else 0]
    switch = np.concatenate([moves, leaves, np.repeat(crosses, held.shape[1])])
    piece = np.concatenate([choice[moves], lost, held[scenario[crosses]].ravel()])
    gained = np.where(np.arange(len(switch)) < len(moves), True, ~inside[scenario[switch]])
    return Edge(
        np.unique(scenario, return_inverse=True)[1],
        weights[scenario] / total,
        _signed_rows(plan, blocks, scenario[switch], piece, gained, len(w)),
        switch,
        component[piece],
        len(a),
        *radius_and_share(threshold, width),
    )


def _signed_rows(
    plan: KernelPlan,
    blocks: list[np.ndarray],
    scenario: Ints,
    piece: Ints,
    gained: np.ndarray,
    variables: int,
) -> Floats:
    pieces = np.unique(piece)
    if len(pieces) == 1:  # saves a copy, which counts with thousands of variables
        rows = plan.piece_rows(pieces[0], blocks, scenario)
    else:
        rows = np.empty((len(piece), variables + 2))
        for one in pieces:
            rows[piece == one] = plan.piece_rows(one, blocks, scenario[piece == one])
    rows *= np.where(gained, 1.0, -1.0)[:, np.newaxis]
    return rows


@runtime_checkable
class HasHessian(Protocol):
    """A convex function with no data that knows its Hessian, as the standard deviation does."""

    def hessian_roots(self, w: Floats) -> tuple[Floats, Floats]:
        """Rows whose squares add up to the Hessian, and more rows that keep a long step safe."""


def smooth_edge(outcome: Formula, w: Floats) -> Edge:
    """Of an outcome of one piece, whose functions are all `HasHessian`."""
    found: tuple[list[Floats], list[Floats]] = [], []
    for tangent in dict.fromkeys(tangents_of(outcome)):
        assert isinstance(tangent.of.function, HasHessian)
        products = [
            product for product in outcome.components[0].pieces[0].products if product.data == tangent
        ]
        weight = sum(product.factor for product in products if product.variables is None)
        roots = tangent.of.function.hessian_roots(arguments_at(w, np.array(tangent.variables)))
        for root, kind in zip(roots, found, strict=True):
            kind.append(np.zeros((len(root), len(w) + 2)))
            for product in (product for product in products if product.variables is not None and weight > 0):
                kind[-1][:, product.variables] += product.factor / np.sqrt(weight) * root[:, product.columns]
    bend, guard = (_as_edge(np.vstack(kind)) for kind in found)
    return replace(Edge.empty(1, len(w)), roots=(bend, guard))


def _as_edge(rows: Floats) -> Edge:
    numbers = np.arange(len(rows))
    return Edge(numbers, np.ones(len(rows)), rows, numbers, 0 * numbers, 1, np.inf)
