"""One summand around an evaluated point, as its cut and its working set show it.

A summand is a sum over scenarios of maxima of affine functions. Its cut is exact until some scenario passes a
breakpoint, and the working set holds the breakpoints within a *radius* of the point. So, for a move d,

    h(v + d) >= h(v) + slope @ d + sum over scenarios s of p_s max(0, r_k over k of s)
    r_k = slope_k @ d - distance_k

with equality while no other breakpoint is passed. A local model takes the maxima in one of two ways:

- *Exact*, as hinge functions.
- *Smoothed* over a width w: each maximum becomes the largest of shares @ r + w (1 - |shares|^2) / 2 over the
  unit simplex (Nesterov, 2005). The best shares are the sparsemax of r / w (Martins and Astudillo, 2016). If
  K of them are positive, and their r have the mean m, then

      shares_k = 1 / K + (r_k - m) / w
      smoothed maximum = m + sum_k (r_k - m)^2 / (2 w) + w (1 - 1 / K) / 2

  That gives a gradient, and a Hessian which estimates the density at the tail's boundary. The *bias* is how
  far it lifts the value. A step may also narrow the width, and then takes the second-order expansion in w.

A working set is *complete* if it has every breakpoint within its radius, and is otherwise a sample of them. A
sample is enough for a Hessian, but its noise in the gradient hides small gains. So a pass may do the
smoothing itself, over all scenarios. Its shares are also a valid cut, on top of which the sample's hinges are
exact.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints, WorkingSet
from bcdf.solver.cuts import Cuts
from bcdf.solver.newton.hinges import Hinges

_WIDEST_SMOOTHING = 2.0  # in mean excesses

# Screening keeps the breakpoints within this many lengths of the likely step, unless that is over this share.
_SCREENING_LENGTHS, _MOST_KEPT = 4.0, 0.8


class Lift(NamedTuple):
    """What smoothing adds to a summand, in the terms of `working_set.Smoothing`."""

    values: Floats  # (2,): under the smooth shares, and under the even ones
    slopes: Floats  # (2, variables)
    spread: float


class Rows(NamedTuple):
    """Some breakpoints, with the probability that each stands for."""

    slopes: Floats
    distances: Floats
    scenario: Ints
    weights: Floats


def _root_mean_square(values: Floats) -> float:
    return math.sqrt(values @ values / max(len(values), 1))


@dataclass(frozen=True)
class SummandExpansion:
    """Distances are in the summand's own units. Slopes are for a probability of 1."""

    value: float
    slope: Floats
    cut: Cuts
    working_set: WorkingSet
    unit: float  # what a distance of 1 in the term's g is here
    mean_excess: float  # E[g - z | g > z]
    radius: float  # every breakpoint within this distance is here, or a random sample of them
    places: Ints  # of these breakpoints in the working set
    distances: Floats
    slopes: Floats  # (breakpoints, variables)
    lift_of_pass: Lift | None = None  # over the radius, if the working set is a sample and the pass smoothed
    outer: Rows | None = None  # a sample of the breakpoints beyond the radius
    # Rows R of two Hessians R'R: that between the breakpoints, as of a standard deviation, and a safeguard of
    # which a model keeps less as its steps succeed.
    hessian_root: Floats | None = None
    safeguard_root: Floats | None = None

    def __len__(self) -> int:
        return len(self.distances)

    @property
    def is_complete(self) -> bool:
        return self.working_set.weights is None

    @cached_property
    def scenario(self) -> Ints:
        return np.unique(self.working_set.scenario[self.places], return_inverse=True)[1]

    @cached_property
    def probability(self) -> Floats:
        return self.working_set.probability[self.places]

    @cached_property
    def weights(self) -> Floats:
        """The probability that each breakpoint stands for, which in a sample may be more than its own."""
        return self.probability if self.working_set.weights is None else self.working_set.weights[self.places]

    @property
    def width(self) -> float:
        if self.lift_of_pass is not None:
            return self.radius
        return min(self.radius, _WIDEST_SMOOTHING * self.mean_excess) if len(self) else 0.0

    def length(self, move: Floats) -> float:
        """The root mean square of the change that a move makes in the breakpoints' distances."""
        return _root_mean_square(self.slopes @ move)

    def curvature(self, move: Floats) -> float:
        """About how far the summand rises above its cut along a move, given the density of breakpoints."""
        return float(self.weights @ (self.slopes @ move) ** 2 / (4 * self.radius))

    def outer_rise(self, move: Floats) -> float:
        """How far the breakpoints beyond the radius lift the summand along a move, by its outer sample."""
        if self.outer is None:
            return 0.0
        return float(self.outer.weights @ np.maximum(self.outer.slopes @ move - self.outer.distances, 0.0))

    def screened(self, likely_move: Floats, least_radius: float) -> "SummandExpansion":
        """With only the breakpoints that such a move could reach, and all within `least_radius`.

        In heavy-tailed data a move changes a few distances by many times its length. So a breakpoint is kept
        if it is near by either measure: the move's length, or the change in its own distance.
        """
        changes = self.slopes @ likely_move
        radius = max(_SCREENING_LENGTHS * _root_mean_square(changes), least_radius)
        own_reach = _SCREENING_LENGTHS * np.abs(changes)
        near = np.flatnonzero(self.distances < np.maximum(radius, own_reach))
        if radius >= self.radius or len(near) > _MOST_KEPT * len(self) or not self.is_complete:
            return self
        return replace(
            self,
            radius=radius,
            places=self.places[near],
            distances=self.distances[near],
            slopes=self.slopes[near],
        )

    def bias(self, width: float) -> float:
        if not width or not (len(self) or self.lift_of_pass):
            return 0.0
        if math.isclose(width, self.width):
            return self.smoothed()[0]
        shares = self._sparsemax(width)
        total = np.bincount(self.scenario, shares)[self.scenario]
        return float(self.weights * shares @ (width * (1 - (total + shares) / 2) - self.distances))

    def smoothed(self, narrowing: float = 0.0) -> tuple[float, Floats]:
        """The bias and the slope, extrapolated to a width that is less by the part `narrowing`."""
        if not self.width:
            return 0.0, self.slope
        (smooth, even), (smooth_slope, even_slope), spread = self._lift
        bias = even + (1 + narrowing + narrowing**2) * (smooth - even) / 2
        bias += (1 - narrowing) * self.width * spread / 2
        return float(bias), self.slope + smooth_slope + narrowing * (smooth_slope - even_slope)

    def smooth_hessian(self, columns: slice | NDArray[np.intp]) -> Floats:
        slopes = self.slopes[:, columns]
        if not (self.width and len(self)):
            return np.zeros((slopes.shape[1],) * 2)
        scenario, weights = self.scenario, self.weights / self.width
        zero_weights = np.full(scenario[-1] + 1, 1e-300)
        zero_weights[scenario] = np.maximum(weights, 1e-300)
        hinges = Hinges(slopes, self.distances, scenario, np.zeros(len(zero_weights), np.int64))
        return hinges.scatter(weights * (self._smooth_shares > 0), zero_weights)

    def under_hinges(self) -> tuple[float, Floats]:
        """The change in value and the slope of the cut to which the hinges add.

        The scenarios that a sample leaves out keep the shares that the pass gave them.
        """
        if self.lift_of_pass is None:
            return 0.0, self.slope
        values, slopes, _ = self.lift_of_pass
        sampled = self._smooth_shares * self.probability
        return float(values[0] + sampled @ self.distances), self.slope + slopes[0] - sampled @ self.slopes

    def fractional_cut(self, shares: Floats) -> Cuts:
        """That cut, with each breakpoint passed by its share."""
        every, smoothing = np.zeros(len(self.working_set)), self.working_set.smoothing
        if self.lift_of_pass is None or smoothing is None:
            every[self.places] = shares
            return self.cut.changed_by(self.working_set.total(every))
        every[self.places] = shares - self._smooth_shares
        return self.cut.changed_by(smoothing.smooth + self.working_set.total(every))

    @cached_property
    def _lift(self) -> Lift:
        if self.lift_of_pass is not None:
            return self.lift_of_pass
        in_support = self._smooth_shares > 0
        even = in_support / (np.bincount(self.scenario, in_support) + 1)[self.scenario]
        weighted = np.array([self._smooth_shares, even]) * self.weights
        return Lift(-weighted @ self.distances, weighted @ self.slopes, float(weighted[1].sum()))

    @cached_property
    def _smooth_shares(self) -> Floats:
        return self._sparsemax(self.width)

    def _sparsemax(self, width: float) -> Floats:
        """By Michelot's iteration. A lone breakpoint gets 1/2 at a distance of 0, and nothing at `width`."""
        scenario, scores = self.scenario, -self.distances / width
        active = scores > -1
        while True:
            total = np.bincount(scenario, np.where(active, scores, 0.0)) - 1
            threshold = (total / (np.bincount(scenario, active) + 1))[scenario]
            if (scores > threshold)[active].all():
                return np.where(active, scores - threshold, 0.0)
            active &= scores > threshold
