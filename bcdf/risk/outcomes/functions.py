"""The outcomes that a user starts from: affine ones, and the user's own convex or concave functions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bcdf.errors import InputError
from bcdf.limits import check_size
from bcdf.risk.inputs.arguments import Labels, as_labels, order
from bcdf.risk.inputs.data import as_data
from bcdf.risk.inputs.scenarios import Scenarios, scenarios_of
from bcdf.risk.outcomes.outcome import Outcome, Variables, as_outcome
from bcdf.risk.outcomes.pieces import (
    Component,
    Curvature,
    Piece,
    Product,
    Tangent,
    UserFunction,
    is_absolute,
    tangent_piece,
)


def counted(value: int | Iterable[Any], name: str) -> tuple[int, Labels | None]:
    """An argument that is either a number of things or their labels."""
    if not isinstance(value, int | np.integer | Iterable):
        raise InputError(f"{name} must be a whole number or a list of names, not {value!r}.")
    labels = as_labels(value, name) if isinstance(value, Iterable) else None
    count = int(value) if labels is None else len(labels)  # type: ignore[arg-type]
    if count < 1:
        raise InputError(f"{name}: at least one is needed.")
    check_size(name, count, name)
    return count, labels


def _labels(names: Iterable[Any] | None, count: int, name: str) -> Labels | None:
    labels = None if names is None else as_labels(names, name)
    if labels is not None and len(labels) != count:
        raise InputError(f"{name} has {len(labels)} names, but the coefficients have {count} {name}.")
    return labels


class Affine(Outcome):
    """The outcome `coefficients @ w + constant` in each scenario, where w is the decision.

    Parameters
    ----------
    coefficients : array_like of shape (scenarios, variables) or (scenarios, components, variables)
        An array, a data frame, a dict of columns, a Dask or Zarr array, or columns of a store. The labels
        of columns name the variables. A single row holds in every scenario. The data is not copied.
    constant : float or array_like, optional
        Of shape (scenarios,) or (scenarios, components), or one number, or one for each component.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    variables : iterable of labels, optional
        Names for the variables. If the columns have names already, this sets their order.
    components : iterable of labels, optional
        Names for the components.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [4, -2], "gold": [0, 1]}, constant=1)
    >>> gain({"gold": 2, "oil": 1}).tolist()
    [5.0, 1.0]
    """

    def __init__(
        self,
        coefficients: Any,
        constant: Any = None,
        probabilities: Any = None,
        *,
        variables: Iterable[Any] | None = None,
        components: Iterable[Any] | None = None,
    ) -> None:
        data = as_data(coefficients, "coefficients")
        if len(data.shape) not in (2, 3):
            raise InputError(
                "coefficients must have shape (scenarios, variables) or (scenarios, components, variables), "
                f"not {data.shape}."
            )
        size, count = (1, *data.place.cells)[-2:]
        check_size("variables", count, "coefficients")
        check_size("components", size, "coefficients")
        labels = _labels(variables, count, "variables") or data.place.labels
        cells = np.arange(size * count).reshape(size, count)
        if data.place.labels and variables is not None:
            cells = cells[:, order(data.place.labels, labels, "coefficients", "variable")]

        if data.rows == 1 and data.in_memory:
            pieces = [Piece((), data.array.reshape(-1)[row].astype(float)) for row in cells]
            scenarios = Scenarios()
        else:
            pieces = [Piece((Product(data, row, np.arange(count)),), np.zeros(count)) for row in cells]
            scenarios = scenarios_of([data])
        parts = [Component((piece,)) for piece in pieces]
        whole = Outcome(parts, _labels(components, size, "components"), Variables(count, labels), scenarios)
        if constant is not None:
            added = as_outcome(constant, "constant", whole)
            scenarios.join(added.scenarios, "constant")
            if added.size not in (1, size):
                raise InputError(f"constant has {added.size} components, but the coefficients have {size}.")
            whole = whole + added
        scenarios = whole.scenarios.join(scenarios_of([], probabilities), "probabilities")
        super().__init__(whole.components, whole.labels, whole.variables, scenarios)


class _Function(Outcome):
    curvature: ClassVar[Curvature]

    def __init__(
        self,
        function: Callable[..., Any],
        *data: Any,
        variables: int | Iterable[Any],
        components: int | Iterable[Any] = 1,
        probabilities: Any = None,
        split: bool = True,
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {type(function).__name__}.")
        count, variable_labels = counted(variables, "variables")
        size, labels = counted(components, "components")
        arrays = [as_data(array, f"data[{number}]") for number, array in enumerate(data)]
        arrays = arrays if split else [replace(array, in_one_chunk=True) for array in arrays]
        tangent = Tangent(UserFunction(function, tuple(arrays), size), tuple(range(count)))
        parts = [Component((tangent_piece(tangent, i),), self.curvature) for i in range(size)]
        scenarios = scenarios_of(arrays, probabilities)
        super().__init__(parts, labels, Variables(count, variable_labels), scenarios)


class Convex(_Function):
    """An outcome given by your own convex function of the decision.

    Parameters
    ----------
    function : callable
        ``function(w, *chunks)`` returns the values and the subgradients at the decision w. Each chunk holds
        the same rows of one of the `data` arrays. The results have shapes (rows,) and (rows, variables), or
        (rows, components) and (rows, components, variables). With no data they are a number and a vector.
        It is called from several threads, and must not change the chunks. Outside its domain it may return
        NaN or infinity, and the solver steps back.
    *data : array_like
        Arrays with a row for each scenario.
    variables : int or iterable of labels
        The number of variables, or their names.
    components : int or iterable of labels, default 1
        The number of components, or their names.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    split : bool, default True
        Whether long data may reach the function in several chunks. Pass False if a row's value depends on
        other rows, as a moving average does. All rows are then in memory at once.

    Examples
    --------
    >>> import bcdf
    >>> def squared_error(w, targets):
    ...     return (w[0] - targets) ** 2, 2 * (w[0] - targets)[:, None]
    >>> error = bcdf.Convex(squared_error, [1, 2, 6], variables=1)
    >>> bcdf.minimize(bcdf.Expectation(error)).x.round(2).tolist()
    [3.0]
    """

    curvature = "convex"


class Concave(_Function):
    """An outcome given by your own concave function of the decision.

    Parameters
    ----------
    function : callable
        ``function(w, *chunks)`` returns the values and the supergradients at the decision w. Each chunk holds
        the same rows of one of the `data` arrays. The results have shapes (rows,) and (rows, variables), or
        (rows, components) and (rows, components, variables). With no data they are a number and a vector.
        It is called from several threads, and must not change the chunks. Outside its domain it may return
        NaN or infinity, and the solver steps back.
    *data : array_like
        Arrays with a row for each scenario.
    variables : int or iterable of labels
        The number of variables, or their names.
    components : int or iterable of labels, default 1
        The number of components, or their names.
    probabilities : array_like of shape (scenarios,), optional
        They must sum to 1. The default is equal ones, or those of a store.
    split : bool, default True
        Whether long data may reach the function in several chunks. Pass False if a row's value depends on
        other rows, as a moving average does. All rows are then in memory at once.

    Examples
    --------
    >>> import bcdf
    >>> import numpy as np
    >>> def log_wealth(w, returns):
    ...     wealth = 1 + returns @ w
    ...     return np.log(wealth), returns / wealth[:, None]
    >>> bet = bcdf.Concave(log_wealth, [[1], [-1]], variables=1, probabilities=[0.6, 0.4])
    >>> bcdf.maximize(bcdf.Expectation(bet), bounds=(0, 0.9)).x.round(2).tolist()  # the Kelly stake
    [0.2]
    """

    curvature = "concave"


def absolute_sums(outcomes: Iterable[Outcome]) -> list[Tangent]:
    pieces = (piece for outcome in outcomes for part in outcome.components for piece in part.pieces)
    found = (product.data for piece in pieces for product in piece.products if is_absolute(product))
    return list(dict.fromkeys(data for data in found if isinstance(data, Tangent)))
