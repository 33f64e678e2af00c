"""The buffered and reduced distribution functions of data, bCDF and rCDF.

    bCDF(x) =     inf over a >= 0 of E[sum_i a_i (x_i - X_i) + 1]+
    rCDF(x) = 1 - inf over a >= 0 of E[max_i a_i (X_i - x_i) + 1]+

These are equations (9) and (10) of Grechuk, Zabarankin, Mafusalov and Uryasev (2023), "Buffered and Reduced
Multidimensional Distribution Functions and Their Application in Optimization". With one column they are the
bPOE of -X and 1 less that of X, which selection gives exactly. With more, the solver minimises over a.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bcdf.engine.base import Engine
from bcdf.engine.launch import open_engine
from bcdf.errors import InputError
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats, Form, Query
from bcdf.risk.inputs.arguments import Labels, as_tolerance
from bcdf.risk.measures import as_points, buffered_tail, sample_data
from bcdf.risk.outcomes.outcome import Outcome, plain
from bcdf.risk.passes.chunks import sample_of
from bcdf.risk.passes.oracle import OutcomeOracle, OutcomeTerm, scenario_weights
from bcdf.solver.evaluate import BufferedValue, evaluate_buffered
from bcdf.solver.problem import Term

_SIGNS: dict[Form, int] = {"sum": -1, "max": 1}  # bCDF looks at x - X, and rCDF at X - x


@dataclass(frozen=True, eq=False)
class Details:
    """A bCDF or rCDF with its proof: `a` attains one bound, and the dual weights W attain the other.

    The dual weights lie between 0 and 1, and say how much of each scenario is in the buffered tail.

    Attributes
    ----------
    value : float
        The bCDF or the rCDF.
    lower, upper : float
        Bounds on its true value.
    a : numpy.ndarray of shape (components,)
        The optimal multipliers, each in the inverse of its column's unit. In a bCDF, a 0 marks a column
        that does not matter.
    masses : numpy.ndarray of shape (components,)
        E[W_i]. For an rCDF they split 1 - rCDF among the columns. For a bCDF all columns have the same W.
    tail_means : numpy.ndarray of shape (components,)
        E[X_i W_i] / E[W_i], or NaN where the mass is 0. It equals x_i where a_i > 0.
    labels : tuple or None
        The labels of the columns.

    Examples
    --------
    >>> import bcdf
    >>> supply = {"north": [1, 3, 6, 8], "south": [3, 1, 7, 9]}
    >>> found = bcdf.buffered_cdf(supply, {"north": 2, "south": 5}, details=True)
    >>> [label for label, a in zip(found.labels, found.a) if a > 0]
    ['north']
    >>> found.weights().round(6).tolist()
    [1.0, 1.0, 0.0, 0.0]
    """

    value: float
    lower: float
    upper: float
    a: Floats
    masses: Floats
    tail_means: Floats
    labels: Labels | None
    _weights: Callable[[int, int | None], Floats] = field(repr=False)
    _form: Form = field(repr=False)

    def weights(self, start: int = 0, stop: int | None = None) -> Floats:
        """The dual weights W of some scenarios. Only the chunks of X that hold them are read.

        Parameters
        ----------
        start, stop : int, optional
            The rows, as in a slice. The default is all.

        Returns
        -------
        numpy.ndarray
            Of shape (rows,) for a bCDF, and (rows, components) for an rCDF.
        """
        weights = self._weights(start, stop)
        return weights[:, 0] if self._form == "sum" else weights


class Distribution:
    """inf over a >= 0 of E[g + 1]+ at any point: the bCDF in the sum form, and 1 - rCDF in the max form."""

    def __init__(self, X: Outcome, form: Form, engine: Engine, tolerance: float) -> None:
        self._X, self._form, self._engine, self._tolerance = X, form, engine, tolerance
        self._oracles: dict[bytes, OutcomeOracle] = {}

    def value(self, x: Floats) -> float:
        finite = np.isfinite(x)  # a threshold of +inf leaves its component out
        if np.isneginf(x).any() or not finite.any():
            self._oracle(np.zeros(len(x))).summarise(np.zeros(0))  # bad data is refused all the same
            cdf = 0.0 if np.isneginf(x).any() else 1.0
            return cdf if self._form == "sum" else 1 - cdf
        return self._evaluate(self._oracle(x), int(finite.sum())).value

    def details(self, x: Floats) -> Details:
        oracle = self._oracle(x)
        found = self._evaluate(oracle, len(x))
        tails = found.dual
        masses, moments = np.zeros((2, len(x)))
        for part in tails:
            if part.component is None:
                sums = oracle.aggregate(Query(np.zeros(0), part.a, np.array([part.z])))
                masses, moments = masses + part.share * sums.mass, moments + part.share * sums.intercept
            else:
                masses[part.component] += part.share
                moments[part.component] += part.share * oracle.summarise(np.zeros(0)).mean[part.component]
        excess = np.divide(moments, masses, out=np.full(len(x), np.nan), where=masses > 0)
        means = x + _SIGNS[self._form] * excess
        if self._form == "sum":
            bounds = found.value, found.lower, found.value
        else:
            bounds = 1 - found.value, 1 - found.value, 1 - found.lower
        weights = partial(scenario_weights, oracle, tails)
        return Details(*bounds, found.a, masses, means, self._X.labels, weights, self._form)

    def _oracle(self, x: Floats) -> OutcomeOracle:
        finite, sign = np.isfinite(x), _SIGNS[self._form]
        if finite.tobytes() not in self._oracles:
            kept = [self._X.components[i] for i in np.flatnonzero(finite)]
            term = OutcomeTerm(Outcome(kept, None, self._X.variables, self._X.scenarios), self._form, sign)
            self._oracles[finite.tobytes()] = OutcomeOracle([term], self._engine)
        return self._oracles[finite.tobytes()].shifted(-sign * x[finite])

    def _evaluate(self, oracle: OutcomeOracle, size: int) -> BufferedValue:
        term = Term("X", "buffered", size, self._form)
        return evaluate_buffered(oracle, term, np.zeros(0), self._tolerance)


def _distribution(
    form: Form, X: Any, x: Any, probabilities: Any, details: bool, tolerance: float, client: Any
) -> Any:
    data, tolerance = sample_data(X), as_tolerance(tolerance)
    check_size("components", len(data.columns), "X")
    points = as_points(x, "x", data)
    if details and (points.shape or not np.isfinite(points.table).all()):
        raise InputError("x must be a single finite point when details=True.")
    with open_engine(client=client) as engine:
        if len(data.columns) == 1 and not details:
            sample = sample_of(data, probabilities, engine)
            values = buffered_tail(sample, _SIGNS[form] * points.table[:, 0], mirrored=form == "sum")
        else:
            function = Distribution(plain(data, "X", probabilities), form, engine, tolerance)
            if details:
                return function.details(points.table[0])
            values = np.array([function.value(point) for point in points.table])
    return points.shaped(values if form == "sum" else 1 - values)


def buffered_cdf(
    X: Any,
    x: Any,
    probabilities: Any = None,
    *,
    details: bool = False,
    tolerance: float = 1e-9,
    client: Any = None,
) -> Any:
    """The buffered CDF, or bCDF: an upper bound on the probability that X is at most x in every column.

    It is the largest probability of a set of scenarios over which the mean of X is at most x. That equals
    inf over a >= 0 of E[a . (x - X) + 1]+.

    Parameters
    ----------
    X : array_like of shape (scenarios, n) or (scenarios,)
        An array, a data frame, a dict of columns, a Dask or Zarr array, or columns of a store.
    x : float, dict or array_like of shape (n,) or (points, n)
        One point or many. Labels are matched with those of the columns. One number stands for every
        column, and ``inf`` leaves a column out.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    details : bool, default False
        Return `Details`, which say what drives the value. `x` must then be one finite point.
    tolerance : float, default 1e-9
        The relative error that is allowed in the bCDF. With one column the value is exact.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float, numpy.ndarray or Details
        A float for one point, an array for many, or `Details` on request.

    References
    ----------
    Grechuk, Zabarankin, Mafusalov and Uryasev (2023), "Buffered and Reduced Multidimensional Distribution
    Functions and Their Application in Optimization", equation (9) and Proposition 2.2.

    Examples
    --------
    >>> import bcdf
    >>> supply = {"north": [1, 3, 6, 8], "south": [3, 1, 7, 9]}
    >>> bcdf.cdf(supply, [2, 2])  # in no scenario do both fall to 2
    0.0
    >>> round(bcdf.buffered_cdf(supply, [2, 2]), 6)  # but on average over the first two they do
    0.5
    """
    return _distribution("sum", X, x, probabilities, details, tolerance, client)


def reduced_cdf(
    X: Any,
    x: Any,
    probabilities: Any = None,
    *,
    details: bool = False,
    tolerance: float = 1e-9,
    client: Any = None,
) -> Any:
    """The reduced CDF, or rCDF: a lower bound on the probability that X is below x in every column.

    It is 1 less the largest probability of disjoint sets of scenarios, one for each column i, over which
    the mean of X_i is at least x_i. That equals sup over a >= 0 of E[min(1, a_1 (x_1 - X_1), ...)].

    Parameters
    ----------
    X : array_like of shape (scenarios, n) or (scenarios,)
        An array, a data frame, a dict of columns, a Dask or Zarr array, or columns of a store.
    x : float, dict or array_like of shape (n,) or (points, n)
        One point or many. Labels are matched with those of the columns. One number stands for every
        column, and ``inf`` leaves a column out.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    details : bool, default False
        Return `Details`, which say what drives the value. `x` must then be one finite point.
    tolerance : float, default 1e-9
        The relative error that is allowed in 1 - rCDF. With one column the value is exact.
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.

    Returns
    -------
    float, numpy.ndarray or Details
        A float for one point, an array for many, or `Details` on request.

    References
    ----------
    Grechuk, Zabarankin, Mafusalov and Uryasev (2023), "Buffered and Reduced Multidimensional Distribution
    Functions and Their Application in Optimization", equation (10) and Proposition 2.5.

    Examples
    --------
    >>> import bcdf
    >>> losses = {"wind": [6, 2, 0, 0, 0], "flood": [0, 0, 4, 0, 0]}
    >>> bcdf.cdf(losses, [4, 5])
    0.8
    >>> round(bcdf.reduced_cdf(losses, [4, 5]), 6)  # the first two winds have the mean 4
    0.6
    """
    return _distribution("max", X, x, probabilities, details, tolerance, client)
