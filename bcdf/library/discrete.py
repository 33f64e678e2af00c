"""The discrete rules of a problem: whole numbers, smallest positions, and counts of variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError
from bcdf.library.linear import bound_names, variable_names
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import Labels, as_floats, as_labels, as_number, positions, split_labels
from bcdf.risk.outcomes.outcome import Variables
from bcdf.solver.integer.patterns import discrete_rules
from bcdf.solver.problem import Count, Discrete, LinearConstraints


class Cardinality:
    """How many of the variables are not 0. Limit it with ``<=``, in the `constraints` of `minimize`.

    Each counted variable needs finite bounds, stated or implied by the linear rules.

    Parameters
    ----------
    variables : iterable of labels, optional
        Those to count, or their positions if the variables have no labels. The default is all.

    Examples
    --------
    Oil and gold would hedge each other, but only one asset may be held:

    >>> import bcdf
    >>> loss = bcdf.Affine({"oil": [-0.08, 0.04], "gold": [0.03, -0.07], "bond": [-0.01, -0.01]})
    >>> budget = bcdf.Linear({"oil": 1, "gold": 1, "bond": 1}) == 1
    >>> rules = [budget, bcdf.Cardinality() <= 1]
    >>> result = bcdf.minimize(bcdf.Superquantile(loss, 0.5), rules, bounds=(0, 1))
    >>> result.x.round(6).tolist(), round(result.fun, 6), round(result.relaxed_fun, 6), result.optimum
    ([0.0, 0.0, 1.0], -0.01, -0.02, 'global')
    """

    __array_ufunc__ = None  # so that a NumPy number leaves `k >= Cardinality()` to this class

    def __init__(self, variables: Iterable[Any] | None = None) -> None:
        if variables is not None and not isinstance(variables, Iterable):
            raise InputError(
                f"Cardinality takes the labels of the variables to count, not {variables!r}. "
                "Write the limit as `Cardinality() <= 5`."
            )
        self.labels = None if variables is None else as_labels(variables, "Cardinality: variables")
        if self.labels == ():
            raise InputError("Cardinality: variables is empty. Leave it out to count them all.")

    def __repr__(self) -> str:
        return "Cardinality"

    def __le__(self, bound: Any) -> "CountLimit":
        most = as_number(bound, "The limit on Cardinality")
        if most < 0 or most != int(most):
            raise InputError(f"The limit on a count must be a whole number, 0 or more, but is {most:g}.")
        return CountLimit(self.labels, int(most))

    def _refuse(self, bound: Any) -> NoReturn:
        raise InputError("A count can only be limited from above, with <=.")

    __ge__ = __gt__ = __lt__ = __eq__ = _refuse
    __hash__ = object.__hash__


@dataclass(frozen=True, eq=False)
class CountLimit:
    labels: Labels | None
    most: int

    def over(self, variables: Variables, name: str) -> Count:
        counted = np.full(variables.count, self.labels is None)
        known = variables.labels or tuple(range(variables.count))
        counted[positions(self.labels or (), known, name, "variable")] = True
        return Count(name, counted, self.most)

    def __bool__(self) -> NoReturn:
        raise InputError("A limit is neither true nor false. A count can only be limited from above.")


@dataclass(frozen=True)
class Domains:
    """What each of the user's variables may be, within its bounds."""

    integer: NDArray[np.bool_]
    least: Floats  # a variable is 0, or at least this far from 0
    least_names: tuple[str, ...]

    def with_counts(
        self, counts: Sequence[Count], constraints: LinearConstraints, variables: Variables
    ) -> Discrete | None:
        """The solver's rules. Its `constraints` may have auxiliary variables, which are continuous."""
        extra = len(constraints.lower) - variables.count
        return discrete_rules(
            constraints,
            np.pad(self.integer, (0, extra)),
            np.pad(self.least, (0, extra)),
            self.least_names + ("",) * extra,
            [replace(count, variables=np.pad(count.variables, (0, extra))) for count in counts],
            variable_names(variables),
        )


def as_domains(
    integrality: Any, constraints: LinearConstraints, variables: Variables
) -> tuple[Domains, LinearConstraints]:
    """From SciPy's codes. A variable that is 0 or within its bounds gets bounds that take in 0."""
    if isinstance(integrality, Domains):
        return integrality, constraints
    codes = _as_codes(integrality, variables)
    may_be_zero, lower, upper = codes >= 2, constraints.lower, constraints.upper
    least = np.where(may_be_zero, np.maximum(lower, -upper).clip(0.0), 0.0)
    names = np.where(lower > 0, constraints.lower_names, constraints.upper_names)
    if least.any():
        lower, upper = (
            np.where(may_be_zero, lower.clip(max=0), lower),
            np.where(may_be_zero, upper.clip(0), upper),
        )
        lower_names, upper_names = (
            bound_names(lower, "lower", variables),
            bound_names(upper, "upper", variables),
        )
        constraints = replace(
            constraints, lower=lower, upper=upper, lower_names=lower_names, upper_names=upper_names
        )
    return Domains(codes % 2 == 1, least, tuple(names.tolist())), constraints


def _as_codes(integrality: Any, variables: Variables) -> Floats:
    values, labels = split_labels(0 if integrality is None else integrality, "integrality")
    given = as_floats(np.asarray(values) + 0 if np.asarray(values).dtype == bool else values, "integrality")
    if len(wrong := given[~np.isin(given, (0, 1, 2, 3))]):
        raise InputError(
            f"integrality has {wrong[0]:g}. Write 0 for a continuous variable, 1 for an integer, "
            "2 for one that is 0 or within its bounds, and 3 for both."
        )
    codes = np.zeros(variables.count)
    if labels is not None:
        codes[positions(labels, variables.labels, "integrality", "variable")] = given
    elif given.shape in ((), (1,), codes.shape):
        codes[:] = given
    else:
        raise InputError(
            f"integrality needs one code, or one for each variable, {variables.count} in all, "
            f"but has shape {given.shape}."
        )
    return codes
