"""An outcome: a random number or vector that depends on the decision. Outcomes combine like arrays.

Their curvature follows the rules of Grant, Boyd and Ye (2006), "Disciplined convex programming". Each
component is kept as one maximum or minimum of affine pieces, by max_i f_i + max_j g_j = max_ij (f_i + g_j).
`sums` has the form of a sum that is too long for that.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import Labels, as_labels, as_number, as_vector, order, positions, split_labels
from bcdf.risk.inputs.data import as_data
from bcdf.risk.inputs.scenarios import Scenarios, scenarios_of
from bcdf.risk.outcomes.pieces import Component, Curvature, Piece, Product
from bcdf.risk.outcomes.sums import added


@dataclass(frozen=True)
class Variables:
    """The entries of the decision. Plain data has none."""

    count: int = 0
    labels: Labels | None = None

    def join(self, other: "Variables", place: str) -> "Variables":
        """Labelled variables are merged by name. Unlabelled ones must be all the variables, in order."""
        if self.labels and other.labels:
            labels = tuple(dict.fromkeys(self.labels + other.labels))
            return Variables(len(labels), labels)
        if self.count and other.count and self.count != other.count:
            raise InputError(f"{place} has {other.count} variables, but the rest has {self.count}.")
        return Variables(self.count or other.count, self.labels or other.labels)


class Outcome:
    """A random number or vector that depends on the decision.

    It is made by `Affine`, `Convex`, `Concave`, `minimum`, `maximum` and `stack`. Outcomes and data can be
    added and subtracted, and an outcome can be multiplied by a number. ``outcome[i]`` is one component, by
    its position or label, and ``outcome(w)`` gives the value in each scenario.

    Attributes
    ----------
    size : int
        The number of components.
    labels : tuple or None
        Their names.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine([[4, 0], [-2, 1]])
    >>> shortfall = [3, 1] - 2 * gain
    >>> shortfall([1, 1]).tolist()
    [-5.0, 3.0]
    """

    __array_ufunc__ = None  # so that NumPy and pandas leave `data - outcome` to this class
    __pandas_priority__ = 5000

    def __init__(
        self,
        components: Sequence[Component],
        labels: Labels | None,
        variables: Variables,
        scenarios: Scenarios,
    ) -> None:
        check_size("components", len(components), "outcome")
        self.components = tuple(components)
        self.labels = labels
        self.variables = variables
        self.scenarios = scenarios

    @property
    def size(self) -> int:
        return len(self.components)

    def __repr__(self) -> str:
        curvature = " and ".join(sorted({component.curvature for component in self.components}))
        scenarios, variables = self.scenarios.count or 1, self.variables.count
        return f"<{curvature} outcome: scenarios={scenarios}, components={self.size}, variables={variables}>"

    def __call__(self, w: Any = ()) -> Floats:
        """The value in each scenario.

        Parameters
        ----------
        w : dict, pandas.Series or array_like of shape (variables,)
            The decision.

        Returns
        -------
        numpy.ndarray
            Of shape (scenarios, components), or (scenarios,) for one component.
        """
        from bcdf.risk.passes.oracle import outcome_values

        w = as_vector(w, "w", self.variables.count, self.variables.labels, "variable")
        values = outcome_values(self, w)
        return values[:, 0] if self.size == 1 else values

    def __getitem__(self, key: Any) -> "Outcome":
        if (self.labels and key in self.labels) or not isinstance(key, int | np.integer):
            key = int(positions((key,), self.labels, "outcome[...]", "component")[0])
        labels = (self.labels[key],) if self.labels else None
        return Outcome([self.components[key]], labels, self.variables, self.scenarios)

    def __mul__(self, factor: Any) -> "Outcome":
        if isinstance(factor, Outcome):
            raise InputError("A product of outcomes is neither convex nor concave. Multiply by a number.")
        factor = as_number(factor, "the factor of an outcome")
        return self.with_components([component.scaled(factor) for component in self.components])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Outcome":
        return self * (1 / as_number(divisor, "the divisor of an outcome"))

    def __neg__(self) -> "Outcome":
        return self * -1

    def __add__(self, other: Any) -> "Outcome":
        if _is_risk_function(other):
            return NotImplemented
        joint, columns = _side_by_side([self, other], "the sum")
        return joint.with_components([_add(*column) for column in columns])

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Outcome":
        if _is_risk_function(other):
            return NotImplemented
        return self + -as_outcome(other, "the subtracted data", self)

    def __rsub__(self, other: Any) -> "Outcome":
        return -self + other

    def __le__(self, bound: Any) -> Any:
        if _is_risk_function(bound):
            return NotImplemented
        raise InputError(
            "An outcome cannot be limited as it is. Limit its Expectation, Superquantile or another risk "
            "function, or write a linear rule as bcdf.Linear(coefficients) <= limit."
        )

    __ge__ = __le__

    def with_components(self, components: Sequence[Component]) -> "Outcome":
        return Outcome(components, self.labels, self.variables, self.scenarios)

    def over(self, variables: Variables, place: str) -> "Outcome":
        """The same outcome as a function of `variables`, which include its own."""
        if variables == self.variables:
            return self
        variables.join(self.variables, place)
        position = np.arange(self.variables.count)
        if self.variables.labels:
            position = positions(self.variables.labels, variables.labels, place, "variable")
        components = [
            part.mapped(lambda piece: piece.renumbered(position, variables.count)) for part in self.components
        ]
        return Outcome(components, self.labels, variables, self.scenarios)


def _is_risk_function(value: Any) -> bool:
    """A sum with one of those is an objective, which the layer above builds."""
    return hasattr(value, "risks") and hasattr(value, "constant")


def plain(value: Any, name: str, probabilities: Any = None) -> Outcome:
    """Data of shape (scenarios,) or (scenarios, components), as an outcome that no decision changes."""
    data = as_data(value, name)
    if len(data.shape) > 2:
        raise InputError(f"{name} must have shape (scenarios,) or (scenarios, components), not {data.shape}.")
    check_size("components", len(data.columns), name)
    pieces = [Piece((Product(data, np.array([i]), None),), np.zeros(0)) for i in range(len(data.columns))]
    scenarios = scenarios_of([data], probabilities)
    return Outcome([Component((piece,)) for piece in pieces], data.place.labels, Variables(), scenarios)


def as_outcome(value: Any, name: str, beside: Outcome | None = None) -> Outcome:
    """An outcome, a number, data, or a number for each component of the vector outcome `beside`."""
    if isinstance(value, Outcome):
        return value
    if isinstance(value, Real) or getattr(value, "shape", None) == ():
        return _fixed([as_number(value, name)])
    if beside is not None and (beside.size > 1 or isinstance(value, Mapping)):
        values, _ = split_labels(value, name) if isinstance(value, Mapping) else (value, None)
        flat = isinstance(values, list | tuple) and all(isinstance(cell, Real) for cell in values)
        if flat or getattr(values, "ndim", None) == 1:
            if beside.size > 1 and len(value) == beside.scenarios.count != beside.size:
                raise InputError(f"{name}: give data for every component the shape (scenarios, 1).")
            return _fixed(as_vector(value, name, beside.size, beside.labels, "component").tolist())
    return plain(value, name)


def _fixed(numbers: Sequence[float]) -> Outcome:
    components = [Component((Piece((), np.zeros(0), number),)) for number in numbers]
    return Outcome(components, None, Variables(), Scenarios())


def _on_same_variables(outcomes: Sequence[Outcome], place: str) -> list[Outcome]:
    """The outcomes as functions of the same variables on the same scenarios."""
    variables, scenarios = Variables(), Scenarios()
    for number, outcome in enumerate(outcomes, 1):
        variables = variables.join(outcome.variables, f"Part {number} of {place}")
        scenarios = scenarios.join(outcome.scenarios, f"Part {number} of {place}")
    check_size("variables", variables.count, "outcome")
    return [Outcome(o.over(variables, place).components, o.labels, variables, scenarios) for o in outcomes]


def _side_by_side(values: Sequence[Any], place: str) -> tuple[Outcome, list[tuple[Component, ...]]]:
    """The widest of the values, and the components that correspond. A single component is repeated."""
    beside = max((v for v in values if isinstance(v, Outcome)), key=lambda v: v.size, default=None)
    outcomes = [as_outcome(value, f"the data in {place}", beside) for value in values]
    outcomes = _on_same_variables(outcomes, place)
    widest = max(outcomes, key=lambda outcome: (outcome.size, outcome.labels is not None))
    rows = []
    for outcome in outcomes:
        if outcome.size not in (1, widest.size):
            raise InputError(f"The parts of {place} have {outcome.size} and {widest.size} components.")
        if outcome.size == 1:
            rows.append(outcome.components * widest.size)
        elif outcome.labels:
            index = order(outcome.labels, widest.labels, f"A part of {place}", "component")
            rows.append(tuple(outcome.components[i] for i in index))
        else:
            rows.append(outcome.components)
    return widest, list(zip(*rows, strict=True))


def check_sum(curvatures: Collection[str]) -> None:
    if "convex" in curvatures and "concave" in curvatures:
        raise InputError("The sum of a convex and a concave outcome is neither convex nor concave.")


def _add(first: Component, second: Component) -> Component:
    check_sum((first.curvature, second.curvature))
    return added(first, second)


def _extreme(values: Sequence[Any], curvature: Curvature, place: str) -> Outcome:
    one_list = len(values) == 1 and isinstance(values[0], list | tuple)
    if one_list and any(isinstance(value, Outcome) for value in values[0]):
        values = values[0]
    if not values:
        raise InputError(f"{place} needs at least one outcome.")
    joint, columns = _side_by_side(values, place)
    if len(values) == 1:
        joint = Outcome(joint.components, None, joint.variables, joint.scenarios)
        columns = [joint.components]
    for part in (part for column in columns for part in column):
        if part.curvature not in ("affine", curvature):
            raise InputError(f"{place} takes affine or {curvature} outcomes, but one is {part.curvature}.")
    pieces = [tuple(piece for part in column for piece in part.pieces) for column in columns]
    return joint.with_components([Component(each, curvature) for each in pieces])


def maximum(*outcomes: Any) -> Outcome:
    """The largest of several outcomes, data or numbers in each scenario.

    Parameters
    ----------
    *outcomes : Outcome, array_like or float
        Each outcome is convex or affine. Vectors are compared component by component, and a single vector
        gives its largest component.

    Returns
    -------
    Outcome
        A convex outcome.

    Examples
    --------
    >>> import bcdf
    >>> bcdf.maximum(bcdf.Affine([[4], [-2]]), 0)([1]).tolist()
    [4.0, 0.0]
    """
    return _extreme(outcomes, "convex", "maximum")


def minimum(*outcomes: Any) -> Outcome:
    """The smallest of several outcomes, data or numbers in each scenario.

    Parameters
    ----------
    *outcomes : Outcome, array_like or float
        Each outcome is concave or affine. Vectors are compared component by component, and a single vector
        gives its smallest component.

    Returns
    -------
    Outcome
        A concave outcome.

    Examples
    --------
    >>> import bcdf
    >>> bcdf.minimum(bcdf.Affine([[4], [-2]]), 1)([1]).tolist()
    [1.0, -2.0]
    """
    return _extreme(outcomes, "concave", "minimum")


def stack(outcomes: Sequence[Any] | Mapping[Any, Any]) -> Outcome:
    """A vector of outcomes on the same scenarios.

    Parameters
    ----------
    outcomes : list or dict of Outcome, array_like or float
        The keys of a dict label the components. Labelled variables are merged by name.

    Returns
    -------
    Outcome
        With the components of all of them, in order.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine([[4], [-2]])
    >>> both = bcdf.stack({"loss": -gain, "shortfall": [3, 1] - gain})
    >>> both.labels, both([1]).tolist()
    (('loss', 'shortfall'), [[-4.0, -1.0], [2.0, 3.0]])
    """
    if not isinstance(outcomes, list | tuple | Mapping):
        raise InputError(f"stack takes a list or a dict of outcomes, not {type(outcomes).__name__}.")
    values, labels = split_labels(outcomes, "stack")
    parts = [as_outcome(value, f"part {number} of stack") for number, value in enumerate(values, 1)]
    parts = _on_same_variables(parts, "stack")
    if not parts:
        raise InputError("stack needs at least one outcome.")
    components = [component for part in parts for component in part.components]
    if labels and len(labels) != len(components):
        raise InputError("stack: each value of a dict must have one component, which its key labels.")
    if labels is None and all(part.labels for part in parts):
        inherited = [label for part in parts for label in part.labels or ()]
        labels = as_labels(inherited, "stack") if len(set(inherited)) == len(inherited) else None
    return Outcome(components, labels, parts[0].variables, parts[0].scenarios)
