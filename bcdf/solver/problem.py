"""What a model gives the solver."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from bcdf.risk.aggregate import Floats, Form, Oracle

Measure = Literal["mean", "superquantile", "buffered"]


@dataclass(frozen=True)
class Term:
    """One risk function of the decision: part of the objective, or under a limit.

    | measure       | value                                                                      |
    | mean          | E[X] / `tail`, for an X that is 0 outside a tail of about that probability |
    | superquantile | the mean of the highest `tail` of X; a tail of 0 gives the maximum         |
    | buffered      | inf over a >= 0 of E[g(a, w) + 1]+: bCDF (sum form), 1 - rCDF (max), bPOE  |

    Only a buffered term has more than one component. A buffered objective is the whole objective, with
    weight 1. Names must differ.
    """

    name: str
    measure: Measure
    size: int = 1
    form: Form = "max"
    tail: float = 1.0
    weight: float = 0.0  # in the objective; positive, unless there is a limit
    limit: float | None = None  # value <= limit
    equal_a: bool = False  # hold all a_i equal, which gives the bPOE of the sum or the maximum
    shown_as: tuple[float, float] = (0.0, 1.0)  # messages give offset + sign * value, so (1, -1) for an rCDF

    def __post_init__(self) -> None:
        if self.measure == "superquantile" and self.tail >= 1:
            object.__setattr__(self, "measure", "mean")

    def admits(self, a: Floats) -> bool:
        """Whether a search can start from these multipliers. In the max form none of them may be 0."""
        return bool(a.all() if self.form == "max" else a.any())

    def shown(self, value: float) -> float:
        return self.shown_as[0] + self.shown_as[1] * value


@dataclass(frozen=True)
class LinearConstraints:
    """Bounds and linear constraints on the decision. Their names appear in messages and in shadow prices."""

    lower: Floats  # (variables,), -inf where absent
    upper: Floats
    matrix: Floats  # (rows, variables)
    row_lower: Floats
    row_upper: Floats
    row_names: tuple[str, ...]
    lower_names: tuple[str, ...]  # one for each variable; variables under one bound share its name
    upper_names: tuple[str, ...]


@dataclass(frozen=True)
class Count:
    """At most `most` of some variables are not 0."""

    name: str
    variables: NDArray[np.bool_]  # a mask over all of them
    most: int


@dataclass(frozen=True)
class Discrete:
    """The discrete rules. `integer.patterns.discrete_rules` makes them, and checks the bounds they need."""

    integer: NDArray[np.bool_]
    least: Floats  # a variable is 0, or at least this far from 0
    least_names: tuple[str, ...]
    counts: tuple[Count, ...]
    # The bounds, or tighter ones that the rows imply. They are finite where a variable is `switched`.
    lower: Floats
    upper: Floats
    may_use_time: bool = True  # whether the search may take all of a time limit, as no other has to follow it

    @property
    def switched(self) -> NDArray[np.bool_]:
        """The variables for which it matters whether they are 0."""
        return np.any([self.least > 0, *(count.variables for count in self.counts)], axis=0)


@dataclass(frozen=True)
class Problem:
    """Minimise `cost @ w + constant` plus the weighted terms, under the linear constraints and the limits."""

    constraints: LinearConstraints
    cost: Floats
    terms: tuple[Term, ...]
    oracle: Oracle  # numbers its components in the order of `terms`
    constant: float = 0.0
    guess: Floats | None = None  # a decision to start near; it need not be feasible
    scale: Floats | None = None  # the usual size of each variable, where the model knows it
    # (components, variables): which variables each component depends on. Given only if all are affine.
    support: NDArray[np.bool_] | None = None
    # CVaR <= 0 gives bPOE <= p only with z < 0, since the outcome may have an atom at its maximum 0.
    # So z stays this far below 0, as a part of the outcome's size.
    clearance: float = 2e-8
    known_convex: bool = False  # skips the check of each cut against the evaluated points
    # A constant that the caller adds to the objective before showing it. The gap is relative to both values.
    shown_offset: float = 0.0
    discrete: Discrete | None = None  # `descent` solves the relaxation, and `integer.search` keeps these too


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-6  # relative gap of a w-step, and the least gain that continues the descent
    accelerate: bool = True  # the joint step
    starts: int | None = None  # None: as many as the problem's shape suggests. 1: only a = 1
    max_iterations: int = 100  # for each start
