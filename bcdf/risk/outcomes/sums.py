"""A long sum of maxima, as a convex function whose cost is linear in its terms.

    f(w) = sum_m max_(p in m) piece_p(w)
    piece_p(w) = sum_(e in p) coefficient_e * x[column_e] * w[variable_e]

where x is a scenario's row of data. Multiplied out, f would have a piece for each way to choose from the
maxima. Instead a pass finds the largest piece of each, and adds up their values and their gradients.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bcdf.engine.compiling import kernel
from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data, Ints
from bcdf.risk.outcomes.pieces import (
    OPPOSITE,
    Component,
    Curvature,
    Piece,
    Summand,
    Tangent,
    UserFunction,
    tangent_piece,
)

MOST_PIECES = 4096  # of a sum that is multiplied out
ONE = -1  # in place of a column or a variable

Entry = tuple[int, int, float]  # a column, a variable and a coefficient


@dataclass(frozen=True, eq=False)
class SumOfMaxima:
    """It is called like a user's function. The columns are those of its arrays, side by side."""

    first_pieces: Ints  # of each maximum, and then their number
    first_entries: Ints  # likewise of each piece
    columns: Ints  # (entries,)
    variables: Ints
    coefficients: Floats

    @classmethod
    def of(cls, maxima: Sequence[Sequence[Sequence[Entry]]]) -> "SumOfMaxima":
        pieces = [piece for maximum in maxima for piece in maximum]
        entries = np.array([entry for piece in pieces for entry in piece], dtype=np.float64).reshape(-1, 3).T
        first_pieces, first_entries = (np.cumsum([0, *map(len, parts)]) for parts in (maxima, pieces))
        columns, variables = (np.ascontiguousarray(part, np.intp) for part in entries[:2])
        return cls(first_pieces, first_entries, columns, variables, entries[2].copy())

    def __call__(self, w: Floats, *arrays: Any) -> tuple[Floats, Floats]:
        blocks = [array.reshape(len(array), -1) for array in arrays] or [np.zeros((1, 0))]
        data = np.require(np.hstack(blocks) if blocks[1:] else blocks[0], np.float64, "C").view()
        data.flags.writeable = False  # one type for the kernel
        values, slopes = np.zeros(len(data)), np.zeros((len(data), len(w)))
        factors = self.coefficients * np.append(w, 1.0)[self.variables]
        tables = self.first_pieces, self.first_entries, self.columns, self.variables, self.coefficients
        _add_largest_pieces(data, *tables, factors, values, slopes)
        return (values, slopes) if arrays else (values[0], slopes[0])

    @property
    def floor(self) -> float:
        """A lower bound in every scenario and at every decision, from the pieces that are numbers."""
        count = len(self.first_entries) - 1
        owners = np.repeat(np.arange(count), np.diff(self.first_entries))
        varies = ((self.columns != ONE) | (self.variables != ONE)) & (self.coefficients != 0)
        numbers = np.where(
            np.bincount(owners, varies, count), -np.inf, np.bincount(owners, self.coefficients, count)
        )
        return float(np.maximum.reduceat(numbers, self.first_pieces[:-1]).sum())


@kernel
def _add_largest_pieces(
    data: Floats,
    first_pieces: Ints,
    first_entries: Ints,
    columns: Ints,
    variables: Ints,
    coefficients: Floats,
    factors: Floats,
    values: Floats,
    slopes: Floats,
) -> None:
    for row in range(len(data)):
        for maximum in range(len(first_pieces) - 1):
            largest, chosen = -np.inf, first_pieces[maximum]
            for piece in range(first_pieces[maximum], first_pieces[maximum + 1]):
                value = 0.0
                for entry in range(first_entries[piece], first_entries[piece + 1]):
                    value += factors[entry] * (1.0 if columns[entry] == ONE else data[row, columns[entry]])
                if value > largest:
                    largest, chosen = value, piece
            values[row] += largest
            for entry in range(first_entries[chosen], first_entries[chosen + 1]):
                if variables[entry] != ONE:
                    cell = 1.0 if columns[entry] == ONE else data[row, columns[entry]]
                    slopes[row, variables[entry]] += coefficients[entry] * cell


def has_function(summand: Summand) -> bool:
    return any(isinstance(product.data, Tangent) for piece in summand for product in piece.products)


def as_function(maxima: Iterable[Summand]) -> tuple[SumOfMaxima, tuple[Data, ...]]:
    """The sum of maxima in which there is no function, and the data that it takes."""
    first_columns: dict[Data, int] = {}
    width = 0

    def entries(piece: Piece) -> list[Entry]:
        nonlocal width
        found = [(ONE, j, float(piece.slope[j])) for j in np.flatnonzero(piece.slope).tolist()]
        for product in piece.products:
            assert isinstance(product.data, Data)
            if product.data not in first_columns:
                first_columns[product.data], width = width, width + len(product.data.columns)
            columns = (first_columns[product.data] + product.columns).tolist()
            variables = [ONE] if product.variables is None else product.variables.tolist()
            found += [(column, j, product.factor) for column, j in zip(columns, variables, strict=True)]
        return [*found, (ONE, ONE, piece.offset)] if piece.offset else found

    function = SumOfMaxima.of([list(map(entries, maximum)) for maximum in maxima])
    return function, tuple(first_columns)


class LongSum(Component):
    """A sum that is not multiplied out. Its function is made only once the sum is complete."""

    def __init__(self, summands: tuple[Summand, ...], curvature: Curvature) -> None:
        self.summands, self.curvature = summands, curvature

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:  # type: ignore[override]
        if self.curvature == "concave":
            return tuple(piece.scaled(-1.0) for piece in self.scaled(-1.0).pieces)
        count = len(self.summands[0][0].slope)
        function, data = as_function(summand for summand in self.summands if not has_function(summand))
        pieces = [tangent_piece(Tangent(UserFunction(function, data, 1), tuple(range(count))), 0)]
        for summand in filter(has_function, self.summands):
            if len(pieces) * len(summand) > MOST_PIECES:
                raise InputError(
                    f"The sum has more than {MOST_PIECES:,} pieces, one for each way to choose from those of "
                    "its maxima or minima that have a function, a drawdown or another long sum inside. Write "
                    "the whole sum as one Convex or Concave function."
                )
            pieces = [left + right for left in pieces for right in summand]
        return tuple(pieces)

    def mapped(self, change: Callable[[Piece], Piece], flips: bool = False) -> Component:
        summands = tuple(tuple(map(change, summand)) for summand in self.summands)
        return LongSum(summands, OPPOSITE[self.curvature] if flips else self.curvature)


def added(first: Component, second: Component) -> Component:
    """Of components that do not have opposite curvatures."""
    curvature = second.curvature if first.curvature == "affine" else first.curvature
    summands = first.summands + second.summands
    is_long = isinstance(first, LongSum) or isinstance(second, LongSum)
    if is_long or len(first.pieces) * len(second.pieces) > MOST_PIECES:
        return LongSum(summands, curvature)
    pieces = tuple(left + right for left in first.pieces for right in second.pieces)
    return Component(pieces, curvature, summands if len(pieces) > 1 else None)


def floor_of(component: Component) -> float:
    """A number that a convex component is never below, whatever the scenario and the decision."""

    def of_piece(piece: Piece) -> float:
        floor = -np.inf if piece.slope.any() else piece.offset
        for product in piece.products:
            function = product.data.of.function if isinstance(product.data, Tangent) else None
            if not hasattr(function, "floor") or product.factor < 0:
                return -np.inf
            if product.variables is None and product.factor:  # a function has one such product
                floor += product.factor * function.floor  # type: ignore[union-attr]
        return floor

    return max(map(of_piece, component.pieces))
