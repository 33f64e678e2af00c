"""Plain data with its probabilities, and the points at which a function of it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bcdf.engine.base import Engine, Source
from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_floats, as_labels, order, split_labels
from bcdf.risk.inputs.data import Data, as_data
from bcdf.risk.inputs.scenarios import scenarios_of
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.passes.chunks import DataChunk, DataLayout, Selection, Weights


def sample_data(X: Any) -> Data:
    if isinstance(X, Outcome):
        raise InputError("X must be data, not an outcome. Its values at a decision w are outcome(w).")
    data = as_data(X, "X")
    if len(data.shape) > 2:
        raise InputError(f"X must have shape (scenarios,) or (scenarios, components), not {data.shape}.")
    return data


class SampleColumns(Protocol):
    def of(self, chunk: DataChunk) -> tuple[Any, Floats]:
        """A chunk's values (rows, columns), and their weights, which are empty if all are 1."""


@dataclass(frozen=True)
class _DataColumns:
    values: Selection
    weights: Weights

    def of(self, chunk: DataChunk) -> tuple[Any, Floats]:
        values = np.ascontiguousarray(self.values.of(chunk)).view()
        # One type for the kernels, whether or not the user's array is writable.
        values.flags.writeable = False
        return values, self.weights.of(chunk)


@dataclass(frozen=True)
class Sample:
    """Values with weights, which passes read chunk by chunk."""

    engine: Engine
    source: Source
    rows: int
    columns: SampleColumns
    total_weight: float


def sample_of(data: Data, probabilities: Any, engine: Engine) -> Sample:
    given = scenarios_of([data], probabilities).probabilities
    aligned = given.aligned(data.index) if given else None
    layout = DataLayout([data, aligned] if aligned else [data])
    weights = layout.weights(aligned, engine)
    return Sample(engine, layout.source, data.rows, _DataColumns(layout.select(data), weights), weights.total)


@dataclass(frozen=True)
class Points:
    table: Floats  # (points, components)
    shape: tuple[int, ...]  # of the answer

    def answer(self, values: Floats) -> Any:
        return values.reshape(self.shape) if self.shape else float(values[0])


def as_points(x: Any, name: str, data: Data) -> Points:
    """One point or many. The last axis of `x` runs over the columns of the data, unless there is just one."""
    size = len(data.columns)
    if data.place.cells and (isinstance(x, Mapping) or hasattr(x, "columns")):
        labels = as_labels(x if isinstance(x, Mapping) else x.columns, name)
        columns = [as_floats(x[label], f"{name}[{label!r}]", infinite=True) for label in labels]
        rank = order(labels, data.place.labels, name, "column")
        try:
            points = np.stack(np.broadcast_arrays(*columns), axis=-1)[..., rank]
        except ValueError:
            raise InputError(f"{name}: its columns differ in length.") from None
    else:
        # For one column, a longer series is a list of thresholds.
        one_point = size > 1 or (data.place.labels and getattr(x, "shape", None) == (1,))
        values, given = split_labels(x, name) if one_point else (x, None)
        points = as_floats(values, name, infinite=True)
        if given is not None:
            points = points[order(given, data.place.labels, name, "column")]
        if not points.ndim or not data.place.cells or (size == 1 and points.shape[-1] != 1):
            points = np.repeat(points[..., np.newaxis], size, axis=-1)
    if points.shape[-1] != size:
        raise InputError(
            f"{name} needs a number for each of the {size} columns of X, but has shape {points.shape}."
        )
    return Points(points.reshape(-1, size), points.shape[:-1])
