"""Exact risk measures of data: the CDF, quantiles, superquantiles (CVaR) and bPOE. None needs an optimiser.

    superquantile(alpha) = min over z of z + E[X - z]+ / (1 - alpha)
    bPOE(x)              = min over z < x of E[X - z]+ / (x - z)

The first is from Rockafellar and Uryasev (2002), "Conditional value-at-risk for general loss distributions".
The second is its inverse, from Mafusalov and Uryasev (2018), "Buffered probability of exceedance:
mathematical properties and optimization". Both are least at a quantile of X. Ours is to find that quantile
by `selection`, in a few passes and for many levels at once, so the data is neither sorted nor held in memory.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import summing_kernel
from bcdf.engine.launch import open_engine
from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_floats, as_labels, as_levels, matched_floats, order
from bcdf.risk.inputs.data import Data, as_data
from bcdf.risk.outcomes.outcome import Outcome
from bcdf.risk.passes.chunks import DataChunk, Sample, SampleColumns, sample_of
from bcdf.risk.selection import select

_BLOCK = 1024  # rows, which stay in the processor's cache while every point is compared with them
_MOST_COMPARED = 256  # thresholds of one column: for more, a binary search among them is faster


def sample_data(X: Any) -> Data:
    if isinstance(X, Outcome):
        raise InputError("X must be data, not an outcome. Its values at a decision w are outcome(w).")
    data = as_data(X, "X")
    if len(data.shape) > 2:
        raise InputError(f"X must have shape (scenarios,) or (scenarios, components), not {data.shape}.")
    return data


@dataclass(frozen=True)
class Points:
    """The thresholds or levels at which a measure is asked for."""

    table: Floats  # (points, components)
    shape: tuple[int, ...]  # of the answer

    def shaped(self, values: Floats) -> Any:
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
        if size > 1 or (data.place.labels and getattr(x, "shape", None) == (1,)):
            points = matched_floats(x, name, data.place.labels, "column", infinite=True)
        else:
            points = as_floats(x, name, infinite=True)
        if not points.ndim or not data.place.cells or (size == 1 and points.shape[-1] != 1):
            points = np.repeat(points[..., np.newaxis], size, axis=-1)
    if points.shape[-1] != size:
        raise InputError(
            f"{name} needs a number for each of the {size} columns of X, but has shape {points.shape}."
        )
    return Points(points.reshape(-1, size), points.shape[:-1])


@summing_kernel
def _weight_below(values: NDArray[Any], weights: Floats, points: Floats) -> Floats:
    """The weight of the rows that are at most each point in every column."""
    sums = np.zeros(len(points))
    block, below, ones = np.empty((values.shape[1], _BLOCK)), np.empty(_BLOCK), np.ones(_BLOCK)
    for start in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - start)
        weight = weights[start:] if len(weights) else ones
        for row in range(count):
            for column in range(len(block)):
                block[column, row] = values[start + row, column]
        for point in range(len(points)):
            for row in range(count):
                below[row] = weight[row]
            for column in range(len(block)):
                limit = points[point, column]
                for row in range(count):
                    below[row] *= block[column, row] <= limit
            total = 0.0
            for row in range(count):
                total += below[row]
            sums[point] += total
    return sums


def _below(chunk: DataChunk, columns: SampleColumns, points: Floats, mirrored: bool) -> Floats:
    values, weights = columns.of(chunk)
    if mirrored:
        values = -values
        values.flags.writeable = False
    if points.shape[1] > 1 or len(points) <= _MOST_COMPARED:
        return _weight_below(values, weights, points)
    rank = np.argsort(points[:, 0])
    bins = np.searchsorted(points[rank, 0], values[:, 0])
    counts = np.bincount(bins, weights if len(weights) else None, len(rank))
    return np.cumsum(counts[: len(rank)], dtype=np.float64)[np.argsort(rank)]


def _probability(data: Data, points: Points, mirrored: bool, probabilities: Any, client: Any) -> Any:
    table = np.ascontiguousarray(-points.table if mirrored else points.table)
    with open_engine(client=client) as engine:
        sample = sample_of(data, probabilities, engine)
        weight = engine.reduce(sample.source, _below, sample.columns, table, mirrored)
    return points.shaped(np.minimum(weight / sample.total_weight, 1.0))


def _one_column(X: Any) -> Data:
    data = sample_data(X)
    if len(data.columns) > 1:
        raise InputError(
            f"X must have one number for each scenario, but has shape {data.shape}. Pass one column."
        )
    return data


def _levels(alpha: Any) -> Points:
    levels = as_levels(alpha, "alpha")
    return Points(levels.reshape(-1, 1), levels.shape)


def cdf(X: Any, x: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The distribution function: the probability that X is at most x in every column at once.

    Parameters
    ----------
    X : array_like of shape (scenarios, n) or (scenarios,)
        An array, a data frame, a dict of columns, a Dask or Zarr array, or columns of a store.
    x : float, dict or array_like of shape (n,) or (points, n)
        One point or many. Labels are matched with those of the columns. One number stands for every
        column, and ``inf`` leaves a column out.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        P[X <= x]: a float for one point, and an array for many.

    Examples
    --------
    >>> import bcdf
    >>> bcdf.cdf({"wind": [1, 2, 3, 4], "flood": [4, 1, 2, 3]}, {"flood": 2, "wind": 3})
    0.5
    """
    data = sample_data(X)
    return _probability(data, as_points(x, "x", data), False, probabilities, client)


def poe(X: Any, threshold: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The probability of exceedance, P[X >= threshold].

    Parameters
    ----------
    X : array_like of shape (scenarios,)
        The value in each scenario: an array, a series, a Dask or Zarr array, or a column of a store.
    threshold : float or array_like
        One threshold or many.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        A float, or an array in the shape of `threshold`.

    Examples
    --------
    >>> import bcdf
    >>> losses = [0, 0, 0, 1, 1, 1, 2, 3, 4, 8]
    >>> bcdf.poe(losses, 4)
    0.2
    """
    data = _one_column(X)
    return _probability(data, as_points(threshold, "threshold", data), True, probabilities, client)


def buffered_tail(sample: Sample, thresholds: Floats, mirrored: bool = False) -> Floats:
    """The bPOE of X, or of -X, at each threshold."""
    return select(sample, lambda buckets: buckets.bpoe_bucket(thresholds), mirrored).bpoe(thresholds)


def bpoe(X: Any, threshold: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The buffered probability of exceedance: the probability of the upper tail whose mean is the threshold.

    It is min over a >= 0 of E[a (X - threshold) + 1]+, and never less than `poe`. It is 1 up to the mean
    of X, the probability of the largest outcome at that outcome, and 0 beyond it.

    Parameters
    ----------
    X : array_like of shape (scenarios,)
        The value in each scenario: an array, a series, a Dask or Zarr array, or a column of a store.
    threshold : float or array_like
        One threshold or many.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        A float, or an array in the shape of `threshold`.

    Examples
    --------
    >>> import bcdf
    >>> losses = [0, 0, 0, 1, 1, 1, 2, 3, 4, 8]
    >>> round(bcdf.bpoe(losses, 6), 12)  # the worst two, 4 and 8, have the mean 6
    0.2
    """
    data = _one_column(X)
    points = as_points(threshold, "threshold", data)
    with open_engine(client=client) as engine:
        return points.shaped(buffered_tail(sample_of(data, probabilities, engine), points.table[:, 0]))


def quantile(X: Any, alpha: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The quantile, or value at risk: inf {x : P[X <= x] > alpha}.

    It is always one of the outcomes, since nothing is interpolated. At alpha = 1 it is the largest.

    Parameters
    ----------
    X : array_like of shape (scenarios,)
        The value in each scenario: an array, a series, a Dask or Zarr array, or a column of a store.
    alpha : float or array_like
        The confidence level, from 0 to 1. One or many.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        A float, or an array in the shape of `alpha`.

    Examples
    --------
    >>> import bcdf
    >>> losses = [0, 0, 0, 1, 1, 1, 2, 3, 4, 8]
    >>> bcdf.quantile(losses, [0.5, 0.85]).tolist()
    [1.0, 4.0]
    """
    data, points = _one_column(X), _levels(alpha)
    levels = points.table[:, 0]
    with open_engine(client=client) as engine:
        sample = sample_of(data, probabilities, engine)
        buckets = select(sample, lambda buckets: buckets.quantile_bucket(levels))
    return points.shaped(buckets.quantile(levels))


def _tail_mean(data: Data, tails: Floats, mirrored: bool, probabilities: Any, client: Any) -> Floats:
    with open_engine(client=client) as engine:
        sample = sample_of(data, probabilities, engine)
        buckets = select(sample, lambda buckets: buckets.superquantile_bucket(tails), mirrored)
    return buckets.superquantile(tails)


def superquantile(X: Any, alpha: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The superquantile, also called CVaR or expected shortfall: the mean of the highest 1 - alpha of X.

    It is min over z of z + E[X - z]+ / (1 - alpha). At alpha = 0 it is the mean, and at 1 the largest
    outcome. A scenario at the quantile counts with the fraction that fills the tail.

    Parameters
    ----------
    X : array_like of shape (scenarios,)
        The value in each scenario: an array, a series, a Dask or Zarr array, or a column of a store.
    alpha : float or array_like
        The confidence level, from 0 to 1. One or many.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        A float, or an array in the shape of `alpha`.

    Examples
    --------
    >>> import bcdf
    >>> losses = [0, 0, 0, 1, 1, 1, 2, 3, 4, 8]
    >>> round(bcdf.superquantile(losses, 0.8), 12)  # the mean of 4 and 8
    6.0
    """
    data, points = _one_column(X), _levels(alpha)
    return points.shaped(_tail_mean(data, 1 - points.table[:, 0], False, probabilities, client))


def subquantile(X: Any, alpha: Any, probabilities: Any = None, *, client: Any = None) -> Any:
    """The subquantile: the mean of the lowest alpha of X.

    It is max over z of z - E[z - X]+ / alpha. At alpha = 0 it is the smallest outcome, and at 1 the mean.

    Parameters
    ----------
    X : array_like of shape (scenarios,)
        The value in each scenario: an array, a series, a Dask or Zarr array, or a column of a store.
    alpha : float or array_like
        The probability of the lower tail, from 0 to 1. One or many.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float or numpy.ndarray
        A float, or an array in the shape of `alpha`.

    Examples
    --------
    >>> import bcdf
    >>> bcdf.subquantile([-6, -2, 1, 3], 0.5)
    -4.0
    """
    data, points = _one_column(X), _levels(alpha)
    return points.shaped(0.0 - _tail_mean(data, points.table[:, 0], True, probabilities, client))
