"""A smoothing Newton method with an exact finish on a working set. The combination is ours.

It is sequential quadratic programming on the merit function of `convex.merit`, with the subproblem of
`local_model` built from the `expansion` at the centre. A step's length is measured in *radii*: at one radius
it changes the breakpoints' distances by as much as the working set reaches. The search has two phases.

*Smoothed.* Far from the optimum a step passes many more breakpoints than a working set holds, so each maximum
is smoothed, over a width that `requests` narrows as the gains fall. The steps have Levenberg-Marquardt
damping, and a backtracking line search.

*Exact.* Once a step predicts less than the bias of the smoothing, the maxima are taken as they are, and every
scenario outside the working set stays on its side of the tail. For a convex problem that LP is a relaxation,
so its duals give the cuts of a lower bound. A step that would leave the working set is taken with a part of
the smoothed Hessian, which stands for the breakpoints beyond. One that goes far beyond returns to smoothing.

The joint step is not convex, so no bound ends it: it has converged when an exact step predicts little gain.
But a step d under the Hessian H and the damping lambda predicts d'Hd / 2 + lambda d'd. If that is less than
2 lambda d'd, the gain is small because the damping keeps the step short, or because the subproblem was solved
badly and predicts a loss. Such a step is *inconclusive*, and does not count as convergence.

A standard deviation and the joint step also supply a *safeguard* Hessian, which makes their quadratic model
err on the high side. Its weight starts at 1, and falls while the steps succeed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.convex.merit import GOOD_RATIO, SUFFICIENT_DECREASE, MeritSearch, Step
from bcdf.solver.newton.expansion import Expansion
from bcdf.solver.newton.interior_point import interior_point
from bcdf.solver.newton.local_model import LocalModel, ModelSolution, simplex, suits_simplex
from bcdf.solver.newton.requests import Requests, narrowing, wider_widths

# When to leave the rest to the bundle method. An *idle* step predicts no gain, and only seeks a lower bound.
_MOST_PASSES, _MOST_EXACT_STEPS, _MOST_IDLE_STEPS = 80, 25, 8

_SMOOTHED_ACCURACY, _EXACT_ACCURACY = 0.05, 0.1  # of a subproblem, as fractions of the allowed gap
_RELATIVE_ACCURACY = 0.01  # of its own gain, which is enough for a subproblem that only proposes a point
_MOST_SIMPLEX_ROWS = 2500  # after the interior point fails, HiGHS on more takes longer than going on without
_NEGLIGIBLE_VIOLATION = 1e-6  # a subproblem that breaks a limit by less counts as feasible

_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-7  # small, since a scaled problem has a curvature of about 1
_DAMPING_DECREASE = 5  # the factor by which it falls after a good step
_DAMPING_RATIO = 0.7  # below this ratio the damping gains the curvature that the model lacked along the step
_NARROWING_RATIO = 0.25  # after a step with a lower ratio the widths stay
_LEAST_BACKTRACK, _MOST_BACKTRACK = 0.1, 0.5  # the usual safeguards on quadratic interpolation

# Lengths of steps, in radii of the working set.
_SMOOTHED_LENGTH = 3.0  # after a longer step, smoothing is the better model again
_SHORTEST_BACKTRACK = 0.3  # a rejected step this short shows that the kinks matter
_MOSTLY_OUTSIDE = 0.7  # with this share of its curvature beyond the working set, a summand is smoothed
_WHOLE_TAIL = 4.0  # a radius of this many mean excesses leaves nothing to smooth
# The hinges alone model a step if they miss this share of its curvature at most, or this part of the gap.
_MISSED_SHARE, _MISSED_GAP = 0.1, 0.3
# An LP that gains this many biases has left the working set, and may be unbounded. So twice that is its
# floor.
_MOST_EXACT_GAIN = 30
_HARMLESS_BIAS = 3  # in gaps. The optimum under so little smoothing is within a gap of the true one

# Reduction ratios of an exact step.
_SAFEGUARD_RATIO = 0.3  # below this the safeguard rises again
_ENLARGING_RATIO = 0.5  # below this the step missed many breakpoints, so the working set doubles
_ACCURATE_RATIO, _SAFEGUARD_FACTOR = 0.9, 30  # above this ratio the safeguard falls by this factor
_LEAST_NONCONVEX_SAFEGUARD = 1 / 16  # in the joint step it stands for true curvature too, so it only halves
_LAST_GAIN = 3  # in allowed gaps. A good non-convex step that gains less leaves under one to gain
_MOST_LOSS = 10  # in allowed gaps. A shortened exact step that loses more is shortened again


class NewtonOracle(Protocol):
    def expand(self, v: Floats, request: WorkingSetRequest | int) -> Expansion:
        """One pass, as `expand_summands` makes it."""

    def allowed_gap(self, value: float) -> float: ...


@dataclass(frozen=True)
class _NewtonStep(Step):
    solution: ModelSolution
    is_exact: bool
    widths: Floats  # of each summand's smoothing at the centre, and 0 for hinges
    narrowing: Floats  # the part of each width that the step takes away
    is_inconclusive: bool
    length: float = 1.0  # the part of the step that is taken

    def leaves_less_than(self, gain: float) -> bool:
        """Whether it shows that less than this is left to gain."""
        return self.predicted < gain and not self.is_inconclusive


class NewtonSearch(MeritSearch[_NewtonStep]):
    def __init__(
        self,
        oracle: NewtonOracle,
        start: Floats,
        variables: int,
        scenarios: int,
        take_relaxation: Callable[[Expansion, ModelSolution], bool] | None = None,
        rough: bool = False,
        gaps: float = 1.0,
    ) -> None:
        """Only a convex problem has `take_relaxation`, which gets each LP's answer and may end the search.

        A `rough` search ends where a step predicts less than the gap, and seeks no lower bound. The gap is
        `gaps` times the oracle's.
        """
        self._oracle, self._take_relaxation, self._rough, self._gaps = oracle, take_relaxation, rough, gaps
        self._is_convex = take_relaxation is not None
        self._requests = Requests(scenarios)
        self.here = self._trial = oracle.expand(start, variables).priced(self._requests.enlargement)
        super().__init__(self.here.functions.objectives, start, self.here.values)
        self._exact_steps_left, self._idle_steps_left = _MOST_EXACT_STEPS, _MOST_IDLE_STEPS
        self._is_exact, self._screens = self._holds_whole_tail(), True
        self._damping, self._safeguard, self._expected_gain = _FIRST_DAMPING, 1.0, 1.0
        self._prices = self.here.functions.weights.sum(axis=0)  # the multiplier of each summand
        self._trusted_gain = np.inf  # that the last step predicted, unless it went badly
        self._widened = np.zeros(len(self._prices), dtype=bool)  # in the trial point's pass
        self._likely_move: Floats | None = None  # of about the size of the next
        self._backtrack: _NewtonStep | None = None
        if self._is_convex and not self._is_exact and self.here.is_at_a_vertex:  # smoothing would lead away
            self._is_exact, self._likely_move, self._expected_gain = True, np.zeros(len(start)), 0.0

    def _propose(self) -> _NewtonStep | None:
        step, self._backtrack = self._backtrack, None
        if len(self.iterates) >= _MOST_PASSES:
            return None
        if step is not None or not self._exact_steps_left:
            return step
        if self._is_exact:
            step = self._exact_step()
            self._is_exact = step is None or step.predicted < self._most_exact_gain()
        if not self._is_exact:
            if (smoothed := self._smoothed_step()) is not None or self.converged:
                return smoothed
            self._is_exact, step = True, self._exact_step(may_leave=False)
        needs_bound = self._is_convex and not self._rough
        self.converged = step is not None and not needs_bound and step.leaves_less_than(self._gap() / 2)
        if self.converged or step is None or step.predicted <= 0:
            return None
        self._idle_steps_left -= step.predicted < self._gap()
        return step if self._idle_steps_left >= 0 else None

    def _evaluate(self, step: _NewtonStep) -> tuple[Floats, Floats]:
        here, v = self.here, self.here.moved(step.length * step.move)
        kept = 1 - step.length * step.narrowing
        wider = 0 * kept if step.is_exact else wider_widths(here, self._prices, step.predicted)
        self._widened = wider > 0
        asked = np.where(self._widened, wider, kept * here.widths * ~here.complete)
        request = self._requests.request(here, self._prices, step.move, asked)
        trial = self._trial = self._oracle.expand(v, request)
        self.iterates.append((v, trial.values))
        # A complete working set may have come out narrower. Both points are then compared at its width.
        planned, radii = kept * step.widths, np.array([one.radius for one in trial.summands])
        fits = planned <= radii * (1 + 1e-9)
        before, after = np.where(fits, step.widths, radii), np.where(fits, planned, radii)
        return here.smoothed_values(before), trial.smoothed_values(after)

    def _update(self, step: _NewtonStep, ratio: float) -> None:
        self._requests.wants_outer_samples |= ratio < 0
        self._trusted_gain = step.predicted if ratio > _NARROWING_RATIO else np.inf
        if step.is_exact:
            self._after_exact_step(step, ratio)
        else:  # a quadratic gains this part of its prediction over a part of its step
            self._after_smoothed_step(step, ratio / (step.length * (2 - step.length)))

    # The smoothed phase.

    def _smoothed_step(self) -> _NewtonStep | None:
        """None where the smoothed problem is as good as solved, and its widths are as narrow as they get."""
        here, gap = self.here, self._gap()
        step = self._solve(here, exact=False, curvature=1.0, damping=self._damping, is_exact=False)
        lifts = here.functions.weights @ here.biases
        if step is None or _NEGLIGIBLE_VIOLATION < step.solution.violation < lifts.max():
            return None  # in the second case the smoothing alone breaks a limit
        self._likely_move = 1.5 * step.move
        biases = self._prices * here.biases
        is_short = here.relative_length(step.move)[here.complete].max(initial=0.0) < 1
        least_gain = max(gap, biases @ here.complete * is_short)
        if step.predicted > least_gain:
            return step
        if biases @ ~here.complete > least_gain and self._trusted_gain > least_gain and not self._rough:
            self._trusted_gain = least_gain  # so that the step narrows the widths
            return self._smoothed_step()
        is_harmless = not self._is_convex and biases.sum() <= _HARMLESS_BIAS * gap
        self.converged = is_harmless or (self._rough and step.predicted <= gap)
        return None

    def _after_smoothed_step(self, step: _NewtonStep, ratio: float) -> None:
        is_full, move, widened = step.length == 1, step.length * step.move, self._widened
        if is_full and ratio < _DAMPING_RATIO and not widened.any():
            self._damping += min(1 - ratio, 2.0) * step.predicted / float(step.move @ step.move)
        elif is_full and ratio > GOOD_RATIO:
            self._damping = max(self._damping / _DAMPING_DECREASE, _LEAST_DAMPING)
        # Under the wider smoothing such a trial point is as good as the centre, and has the better model.
        is_within_widths = widened.any() and self._trial.relative_length(move)[widened].max() < 1
        if ratio > SUFFICIENT_DECREASE or is_within_widths:
            self._accept_trial()
        elif is_full or self.here.relative_length(move).max() >= _SHORTEST_BACKTRACK:
            self._backtrack = _shortened(step, ratio)
        else:
            self._is_exact = True

    # The exact phase.

    def _exact_step(self, may_leave: bool = True) -> _NewtonStep | None:
        """The step of the LP if it stays within the working set, and otherwise one with curvature.

        Where it `may_leave` the phase, it is the LP's step also if that gains too much to be trusted.
        """
        curved, likely, most_gain = None, self._likely_move, self._most_exact_gain()
        near = self._screened(likely)
        suits_lp = self._is_convex and near.complete.all()
        if likely is not None and not (suits_lp and self._stays_within(near, likely)):
            curved = self._curved_step(near, likely)
            if curved is not None and (not self._is_convex or curved.predicted > self._gap()):
                return curved
        damping = 0.0 if self._is_convex else _LEAST_DAMPING
        linear = self._solve(near, exact=True, curvature=0.0, damping=damping, most_gain=2 * most_gain)
        if linear is None:
            return curved or (None if likely is None else self._curved_step(near, likely))
        if self._take_relaxation and self._take_relaxation(near, linear.solution):
            return None
        if linear.predicted >= most_gain:
            self._screens &= curved is None and may_leave
            if self._screens:
                return linear
        elif self._stays_within(near, linear.move):
            return linear
        likely = linear.move / max(2.0, self.here.relative_length(linear.move).max())
        curved = curved or self._curved_step(self._screened(likely), likely)
        # If that subproblem fails, a convex search hands over. The joint step cannot, so it tries the LP's.
        return curved or (None if self._is_convex else linear)

    def _screened(self, likely_move: Floats | None) -> Expansion:
        return self.here.screened(likely_move) if likely_move is not None and self._screens else self.here

    def _holds_whole_tail(self) -> bool:
        return all(one.radius > _WHOLE_TAIL * one.mean_excess for one in self.here.summands)

    def _most_exact_gain(self) -> float:
        if self._holds_whole_tail():
            return np.inf
        return _MOST_EXACT_GAIN * (float(self._prices @ self.here.biases) + self._gap())

    def _stays_within(self, near: Expansion, move: Floats) -> bool:
        """Whether the hinges miss little of what the move meets."""
        curvatures = np.array([one.curvature(move) for one in self.here.summands])
        missed = np.where(
            near.complete, _share_outside(near, move) * curvatures, curvatures + self.here.biases
        )
        missed += [one.outer_rise(move) for one in near.summands]
        return bool(
            self._prices @ missed < max(_MISSED_SHARE * self._prices @ curvatures, _MISSED_GAP * self._gap())
        )

    def _curved_step(self, near: Expansion, likely_move: Floats) -> _NewtonStep | None:
        """Each summand keeps the share of its Hessian that such a move would meet beyond the radius."""
        share = _share_outside(near, likely_move)
        exact = near.complete & (share < _MOSTLY_OUTSIDE)
        return self._solve(near, exact, np.where(exact, share, 1.0), self._damping)

    def _after_exact_step(self, step: _NewtonStep, ratio: float) -> None:
        """The centre soon moves, since the trial point's working set has the missed breakpoints."""
        gap = self._gap()
        if step.length == 1:
            self._exact_steps_left -= 1
            self._likely_move = step.move / 2 if ratio > GOOD_RATIO else step.move
            is_last = ratio > GOOD_RATIO and step.leaves_less_than(_LAST_GAIN * gap)
            self.converged = is_last and not self._is_convex
            if ratio > _ACCURATE_RATIO and self._is_convex:
                self._safeguard /= _SAFEGUARD_FACTOR
            elif ratio > _ACCURATE_RATIO:
                self._safeguard = max(self._safeguard / 2, _LEAST_NONCONVEX_SAFEGUARD)
            elif ratio < _SAFEGUARD_RATIO:
                self._safeguard = min(_SAFEGUARD_FACTOR * self._safeguard, 1.0)
            if ratio < _ENLARGING_RATIO or step.predicted < gap:
                self._requests.enlarge()
            if ratio > GOOD_RATIO:
                self._damping = max(self._damping / _DAMPING_DECREASE, _LEAST_DAMPING)
            elif ratio < 0:
                self._damping += 2 * max(step.predicted, 0.0) / max(float(step.move @ step.move), 1e-300)
                self._backtrack = _shortened(step, ratio)
                return
        elif ratio * step.predicted < -_MOST_LOSS * gap:
            self._backtrack = _shortened(step, ratio / step.length)
            return
        self._accept_trial()
        lengths = self.here.relative_length(step.length * step.move)
        self._is_exact = ratio > GOOD_RATIO or bool(
            lengths[self.here.complete].max(initial=0.0) < _SMOOTHED_LENGTH
        )

    # Both phases.

    def _solve(
        self,
        near: Expansion,
        exact: ArrayLike,
        curvature: ArrayLike,
        damping: float,
        is_exact: bool = True,
        most_gain: float = np.inf,
    ) -> _NewtonStep | None:
        """The step of one local model. `exact` and `curvature` are as in `Expansion.model`."""
        here, objectives = self.here, self._objectives
        widths = np.where(exact, 0.0, here.widths)
        less = np.where(exact, 0.0, narrowing(here, self._prices, self._trusted_gain, self._gap()))
        at_centre = here.smoothed_values(widths)
        model = near.model(exact, curvature, damping, self._safeguard if is_exact else 1.0, less)
        model = replace(model, floor=self.merit(at_centre) - most_gain)
        accuracy = (_EXACT_ACCURACY if is_exact else _SMOOTHED_ACCURACY) * self._gap()
        if (solution := _minimise(model, accuracy, self._expected_gain)) is None:
            return None
        if solution.multipliers[:objectives].sum() > 1 / 2:  # and otherwise the floor has taken their place
            self._update_penalties(solution.multipliers)
            self._prices = self._steady_multipliers(solution.multipliers) @ model.weights
        violations_left = np.clip(model.values[objectives:], 0.0, solution.violation)
        predicted = self.merit(at_centre) - solution.value - float(self._penalties @ violations_left)
        self._expected_gain = predicted
        move = here.whole_move(solution.move)
        is_inconclusive = not self._is_convex and predicted < 2 * damping * float(move @ move)
        return _NewtonStep(move, predicted, solution, is_exact, widths, less, is_inconclusive)

    def _accept_trial(self) -> None:
        self._trial = self._trial.priced(self._requests.enlargement)
        self._trial.average_hessians_with(self.here)
        self.here = self._trial

    def _gap(self) -> float:
        return self._gaps * self._oracle.allowed_gap(self.here.values[: self._objectives].max())


def _minimise(model: LocalModel, accuracy: float, expected_gain: float) -> ModelSolution | None:
    hinges, rows = model.hinges.aggregated()
    model, solution = replace(model, hinges=hinges), None
    if not suits_simplex(model):
        solution = interior_point(
            model, accuracy, expected_gain, _RELATIVE_ACCURACY if model.damping else 0.0
        )
    if solution is None and model.hessians is None and len(hinges) <= _MOST_SIMPLEX_ROWS:
        solution = simplex(model)
    return None if solution is None else replace(solution, shares=solution.shares[rows])


def _share_outside(near: Expansion, move: Floats) -> Floats:
    """The share of each summand's curvature that a move meets beyond the radius.

    If the move changes distances by a standard normal t, and the radius is r in those units, that share is
    E[(|t| - r)+ ^ 2], which is very nearly exp(-1.6 r - 0.3 r^2).
    """
    r = 1 / np.maximum(near.relative_length(move), 1e-9)
    return np.exp(-1.6 * r - 0.3 * r**2)


def _shortened(step: _NewtonStep, ratio: float) -> _NewtonStep:
    """To the lowest point of the parabola through a failed step."""
    factor = float(np.clip(1 / (2 - ratio), _LEAST_BACKTRACK, _MOST_BACKTRACK))
    return replace(step, length=step.length * factor)
