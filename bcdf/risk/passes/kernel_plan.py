"""An outcome laid out for the kernels, and the way back from their sums to an aggregate."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from bcdf.risk.aggregate import Aggregate, Floats
from bcdf.risk.inputs.data import Data, Ints
from bcdf.risk.inputs.scenarios import Scenarios
from bcdf.risk.outcomes.pieces import Component, Product, Tangent
from bcdf.risk.passes.chunks import DataLayout, Selection
from bcdf.risk.passes.kernels import (
    ADDRESS,
    FIRST,
    ITEM_BYTES,
    ROW_LENGTH,
    SLOT,
    VARIES,
    WIDTH,
    Operands,
    Table,
    component_values,
)

Blocks = Mapping[int, NDArray[np.floating]]  # some rows of the blocks that a plan reads, by their number


class OutcomeLike(Protocol):
    """What a pass needs of an `Outcome`, whose own methods run passes."""

    @property
    def components(self) -> tuple[Component, ...]: ...

    @property
    def size(self) -> int: ...

    @property
    def variables(self) -> Any: ...

    @property
    def scenarios(self) -> Scenarios: ...

    def with_components(self, components: Sequence[Component]) -> "OutcomeLike": ...


@dataclass(frozen=True)
class Instructions:
    """A plan at one decision: all that a worker needs besides the chunk."""

    operands: Operands  # less the rows and the addresses
    matrices_read: list[int]  # a chunk's blocks come first, then two matrices for each call
    places: Ints  # of each run's matrix in that list

    def on(self, matrices: Sequence[NDArray[np.floating]] | Blocks, rows: int) -> Operands:
        """The kernels' argument. It points into `matrices`, which the caller keeps alive."""
        used = [matrices[number] for number in self.matrices_read]
        if not all(matrix.flags.c_contiguous for matrix in used):
            raise ValueError("The kernels read C-ordered matrices only.")
        runs = self.operands.runs.copy()
        if used:
            found = np.array([(matrix.ctypes.data, matrix.itemsize, matrix.shape[1]) for matrix in used])
            runs[:, ADDRESS], runs[:, ITEM_BYTES], runs[:, ROW_LENGTH] = found[self.places].T
        return self.operands._replace(rows=rows, runs=runs)


def _products(outcome: OutcomeLike) -> Iterator[Product]:
    return (product for part in outcome.components for piece in part.pieces for product in piece.products)


def tangents_of(outcome: OutcomeLike) -> list[Tangent]:
    return [product.data for product in _products(outcome) if isinstance(product.data, Tangent)]


def data_of(outcome: OutcomeLike) -> list[Data]:
    """Everything that a pass reads for the outcome, each in the order of its first use."""
    found = [product.data for product in _products(outcome) if isinstance(product.data, Data)]
    found += [data for tangent in tangents_of(outcome) for data in tangent.of.data]
    if outcome.scenarios.probabilities:
        found.append(outcome.scenarios.probabilities)
    return list(dict.fromkeys(found))


class KernelPlan:
    """The runs of an outcome whose components are each the maximum of their pieces.

    Each column of a run has a *slot*, which belongs to one piece and multiplies one variable, or 1.
    """

    def __init__(
        self, outcome: OutcomeLike, where: dict[Data, Selection], tangents: list[Tangent], layout: DataLayout
    ) -> None:
        pieces = [piece for component in outcome.components for piece in component.pieces]
        count, blocks = outcome.variables.count, len(layout.source.arrays)
        runs: list[tuple[int, ...]] = []
        slots = [np.zeros((4, 0), np.intp)]  # piece, variable, matrix and column
        factors, run_starts, matrices, used = [np.zeros(0)], [0], [], 0
        for number, piece in enumerate(pieces):
            for product in piece.products:
                varies = product.variables is not None
                if isinstance(product.data, Tangent):
                    matrix = blocks + 2 * tangents.index(product.data) + (not varies)
                    columns = product.columns
                else:
                    matrix, columns = where[product.data].block, where[product.data].columns[product.columns]
                rank = np.argsort(columns, kind="stable")
                variables = count if product.variables is None else product.variables[rank]
                slots.append(np.array(np.broadcast_arrays(number, variables, matrix, columns[rank])))
                factors.append(np.full(len(columns), product.factor))
                for run in np.split(columns[rank], np.flatnonzero(np.diff(columns[rank]) != 1) + 1):
                    runs.append((0, 0, 0, run[0], len(run), used, varies))
                    matrices.append(matrix)
                    used += len(run)
            run_starts.append(len(runs))
        self._runs: Table = np.array(runs, np.int64).reshape(-1, 7)
        self._run_starts = np.array(run_starts, np.int64)
        self._matrices = np.array(matrices, np.intp)
        read, self._places = np.unique(self._matrices, return_inverse=True)
        self.matrices_read: list[int] = read.tolist()
        # Component i has the pieces from `piece_starts[i]` to `piece_starts[i + 1]`.
        self.piece_starts = np.cumsum([0, *(len(part.pieces) for part in outcome.components)], dtype=np.int64)
        self._piece, self._variable, self._matrix, self._column = np.hstack(slots)
        self._factors = np.concatenate(factors)
        self._slopes = np.array([piece.slope for piece in pieces])
        self._offsets = np.array([piece.offset for piece in pieces], dtype=np.float64)
        self._lifts = np.zeros(len(pieces))
        self.size = outcome.size

    @property
    def tables(self) -> list[NDArray[Any]]:
        """Arrays that determine the plan."""
        numbers = (self._factors, self._slopes, self._offsets)
        return [self.piece_starts, self._piece, self._variable, self._matrix, self._column, *numbers]

    def shifted(self, offsets: Floats) -> "KernelPlan":
        """The plan with a number added to each component."""
        plan = copy(self)
        plan._offsets = self._offsets + np.repeat(offsets, np.diff(self.piece_starts))
        return plan

    def fixed_at(self, w: Floats, lifts: Floats) -> "KernelPlan":
        """The plan in which all of each piece's value at w counts as its constant.

        So a pass sums the scenarios' values, and not each column apart. That keeps the digits of an outcome
        that is far smaller than its terms. A component's negative values rise by its lift, up to 0.
        """
        plan = copy(self)
        plan._offsets, plan._slopes = self._offsets + self._slopes @ w, np.zeros_like(self._slopes)
        plan._runs = self._runs.copy()
        plan._runs[:, VARIES] = 0
        plan._lifts = np.repeat(lifts, np.diff(self.piece_starts))
        return plan

    def at(self, w: Floats) -> Instructions:
        factors = self._factors * np.concatenate([w, [1.0]])[self._variable]
        shifts = (self._slopes * w).sum(axis=1)
        operands = Operands(
            0, self._runs, self._run_starts, self.piece_starts, factors, self._offsets, shifts, self._lifts
        )
        return Instructions(operands, self.matrices_read, self._places)

    def aggregate(self, sums: Floats) -> Aggregate:
        """The aggregate of what `kernels.tail_sums` returned, with the weights scaled to probabilities."""
        pieces, firsts = len(self._offsets), self.piece_starts[:-1]
        mass, constants, moments = sums[:pieces], sums[pieces : 2 * pieces], sums[2 * pieces :]
        slope = self._by_piece(self._factors * moments) + mass[:, None] * self._slopes
        return Aggregate(*(np.add.reduceat(part, firsts) for part in (mass, slope, constants)))

    def support(self, nonzero: Sequence[NDArray[np.bool_]]) -> NDArray[np.bool_]:
        """Which variables each component depends on, given the columns of each block that are not all 0."""
        starts = np.cumsum([0, *map(len, nonzero)])
        live = np.concatenate(nonzero)[starts[self._matrix] + self._column] & (self._factors != 0)
        by_piece = (self._by_piece(live) > 0) | (self._slopes != 0)
        return np.logical_or.reduceat(by_piece, self.piece_starts[:-1])

    def piece_values(self, w: Floats, blocks: Blocks, rows: int) -> Floats:
        """The (rows, pieces) values."""
        each_alone = np.arange(len(self._offsets) + 1, dtype=np.int64)
        return component_values(self.at(w).on(blocks, rows)._replace(piece_starts=each_alone)).T

    def piece_rows(self, piece: int, blocks: Blocks, rows: Ints) -> Floats:
        """One piece in some rows of the blocks, each as (slope, intercept, 1)."""
        found = np.empty((len(rows), self._slopes.shape[1] + 2))
        found[:] = np.append(self._slopes[piece], [self._offsets[piece], 1.0])
        for run in range(self._run_starts[piece], self._run_starts[piece + 1]):
            first, width, slot = self._runs[run, [FIRST, WIDTH, SLOT]]
            cells = blocks[self._matrices[run]][rows, first : first + width]
            cells, places = cells * self._factors[slot : slot + width], self._variable[slot : slot + width]
            if (np.diff(places) == 1).all():
                found[:, places[0] : places[-1] + 1] += cells
            else:
                scatter = csr_array((np.ones(width), (np.arange(width), places)), (width, found.shape[1]))
                found += cells @ scatter
        return found

    def _by_piece(self, values: NDArray[Any]) -> Floats:
        """Sum a number for each slot into (pieces, variables)."""
        pieces, count = self._slopes.shape
        cells = np.bincount(self._piece * (count + 1) + self._variable, values, pieces * (count + 1))
        return cells.reshape(pieces, count + 1)[:, :count].astype(np.float64)
