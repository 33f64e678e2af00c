"""Derived columns: formulas with no variable in them, which are computed from the data as it is read.

To the solver such a formula is one more column. So it has no curvature, and may multiply a variable.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data, Place
from bcdf.risk.outcomes.drawdown import since_peak

Operation = Literal["max", "min", "*", "/", "drawdown"]
_LONGEST_NAME = 80
_BINARY = {"max": np.maximum, "min": np.minimum, "*": np.multiply, "/": np.divide}


class DataColumn(NamedTuple):
    table: str
    name: str


Combination = Sequence[tuple["Column | None", float]]  # a weighted sum of columns, where None stands for 1


@dataclass(frozen=True, eq=False)
class DerivedColumn:
    operation: Operation
    arguments: Sequence[Combination]
    name: str  # as a formula, for messages and contributions
    stored: tuple[DataColumn, ...]  # the columns that it is computed from
    needs_all_rows: bool


Column = DataColumn | DerivedColumn


def derive(operation: Operation, arguments: Sequence[Combination]) -> DerivedColumn:
    texts = list(map(_text, arguments))
    if operation in "*/":
        name = f" {operation} ".join(f"({text})" if " " in text else text for text in texts)
    else:
        name = f"{operation}({', '.join(texts)})"
    name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."
    inner = [column for argument in arguments for column, _ in argument if column is not None]
    needs_all_rows = operation == "drawdown" or _needs_all_rows(inner)
    return DerivedColumn(operation, arguments, name, stored_columns(inner), needs_all_rows)


def _text(combination: Combination) -> str:
    def terms() -> Iterator[str]:
        for column, weight in combination:
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            size = f"{abs(weight):g}" if column is None else factor + column.name
            if weight:
                yield f"{'-' if weight < 0 else '+'} {size}"

    return " ".join(terms()).removeprefix("+ ") or "0"


def _needs_all_rows(columns: Sequence[Column]) -> bool:
    return any(isinstance(column, DerivedColumn) and column.needs_all_rows for column in columns)


def stored_columns(columns: Sequence[Column]) -> tuple[DataColumn, ...]:
    parts = (column.stored if isinstance(column, DerivedColumn) else (column,) for column in columns)
    return tuple(dict.fromkeys(column for part in parts for column in part))


def with_derived(columns: Sequence[Column], read: Callable[[Sequence[DataColumn]], Data]) -> Data:
    """The columns as data, given a way to read those that are stored."""
    stored = stored_columns(columns)
    data = read(stored)
    if all(isinstance(column, DataColumn) for column in columns):
        return data
    rows = _DerivedRows(data.array, dict(zip(stored, data.columns.tolist(), strict=True)), tuple(columns))
    names = tuple(column.name for column in columns)
    place, origin = Place(data.place.name, (len(columns),), None, names), (data.origin, *columns)
    return Data(
        rows, place, origin, np.arange(len(names)), None, data.probabilities, _needs_all_rows(columns)
    )


@dataclass(frozen=True)
class _DerivedRows:
    """It has as much of an array's manner as a source needs."""

    array: Any  # the rows of a store
    positions: dict[DataColumn, int]  # in that array
    columns: tuple[Column, ...]
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], len(self.columns)

    @property
    def chunks(self) -> tuple[int, int]:
        return self.array.chunks[0], len(self.columns)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> Floats:
        block, known = self.array[rows], dict[Column, Floats]()

        def total(combination: Combination) -> Floats:
            found = np.zeros(len(block))
            for column, weight in combination:
                found += weight if column is None else weight * values(column)
            return found

        def values(column: Column) -> Floats:
            if isinstance(column, DataColumn):
                return block[:, self.positions[column]].astype(np.float64)
            if column not in known:
                arguments = list(map(total, column.arguments))
                if column.operation == "drawdown":
                    (known[column],) = since_peak(-arguments[0])
                else:
                    known[column] = reduce(_BINARY[column.operation], arguments)
            return known[column]

        with np.errstate(all="ignore"):  # a value that is not finite is refused with its row
            return np.column_stack(list(map(values, self.columns)))
