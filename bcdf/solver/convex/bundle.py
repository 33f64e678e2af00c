"""A variable-metric proximal bundle method (Lemaréchal and Sagastizábal, 1997). It needs only subgradients.

Each step d from the centre minimises the cutting-plane model plus a quadratic:

    minimise    the model's objective at (centre + d)  +  d' B d / 2
    subject to  the model's constraints,  and centre + d in the region

A step that lowers the merit function enough is a serious step, and moves the centre. Any other is a null
step, and only adds its cuts. B is learnt by BFGS from the subgradients of the Lagrangian, and is kept as a
factor R of its inverse, R R' = inv(B).

A mean over many scenarios is nearly smooth, so the quadratic brings the speed. The cuts handle the kinks at
which plain BFGS stalls. The method only proposes points, and the master problem says how good they are.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from bcdf.risk.aggregate import Floats, OutsideDomainError
from bcdf.solver.convex.least_distance import CuttingPlaneModel, ProximalStep, proximal_step
from bcdf.solver.convex.merit import GOOD_RATIO, SUFFICIENT_DECREASE, MeritSearch
from bcdf.solver.convex.program import Region

# Of the allowed gap. Stopping only this close to the optimum leaves the cuts that the lower bound needs.
_CONVERGENCE_FRACTION = 0.03
# Powell's damping, on both sides: an update changes the curvature along its step by a factor in this range.
# So neither a flat stretch nor a kink moves the metric far.
_LEAST_CURVATURE_FACTOR, _MOST_CURVATURE_FACTOR = 0.2, 3.0
_LEAST_FIRST_CURVATURE = 1e-3  # for an objective that is flat at the start
_LARGEST_FACTOR_ENTRY = 1e6  # beyond this the metric has learnt only that the functions are linear
_STEP_GROWTH, _STEP_SHRINKAGE = 1.2, 0.7  # of R, after a good step and after too many null steps
_MOST_NULL_STEPS = 3  # in a row. A null step improves the model, so the first few need no shorter step
_MOST_OUTSIDE_DOMAIN = 30  # trial points at which a user's function has no value. Each halves R
_BASE_ITERATIONS, _ITERATIONS_PER_VARIABLE = 100, 10  # BFGS learns one direction in an iteration


class BundleOracle(Protocol):
    @property
    def region(self) -> Region: ...

    def evaluate(self, v: Floats) -> tuple[Floats, Floats]:
        """The functions' values at v, and their subgradients as rows."""

    def cutting_plane_model(self, centre: Floats) -> CuttingPlaneModel:
        """Around a point that has been evaluated."""

    def allowed_gap(self, value: float) -> float: ...


class BundleMethod(MeritSearch[ProximalStep]):
    def __init__(
        self, oracle: BundleOracle, objectives: int, start: Floats, least_curvature: float = 0.0
    ) -> None:
        self._oracle, self.centre = oracle, start
        self.values, self._gradients = oracle.evaluate(start)
        super().__init__(objectives, start, self.values)
        free = oracle.region.lower < oracle.region.upper
        steepest = np.linalg.norm(self._gradients[:objectives, free], axis=1).max()
        # So the first step has a length of at most 1.
        curvature = max(steepest, least_curvature, _LEAST_FIRST_CURVATURE)
        self._factor = np.eye(len(start))[:, free] / np.sqrt(curvature)
        self._iterations_left = _BASE_ITERATIONS + _ITERATIONS_PER_VARIABLE * free.sum() if free.any() else 0
        self._active = np.zeros(0, dtype=np.intp)
        self._null_steps = self._outside_domain = 0

    def _propose(self) -> ProximalStep | None:
        if not self._iterations_left or self._outside_domain > _MOST_OUTSIDE_DOMAIN:
            return None
        if np.abs(self._factor).max() > _LARGEST_FACTOR_ENTRY:
            return None
        self._iterations_left -= 1
        model = self._oracle.cutting_plane_model(self.centre)
        step = proximal_step(model, self.centre, self.values, self._factor, self._active)
        if step is None:
            return None
        self._active, self._region = step.active, model.region
        self._update_penalties(step.multipliers)
        merit = self.merit(self.values)
        penalty = merit - self.values[: self._objectives].max()
        step = replace(step, predicted=step.predicted + (1 - step.violation_left) * penalty)
        self.converged = step.predicted < _CONVERGENCE_FRACTION * self._oracle.allowed_gap(merit)
        if self.converged or np.allclose(self.centre + step.move, self.centre, rtol=1e-14, atol=1e-14):
            return None
        return step

    def _evaluate(self, step: ProximalStep) -> tuple[Floats, Floats | None]:
        v = np.clip(self.centre + step.move, self._region.lower, self._region.upper)
        try:
            values, self._trial_gradients = self._oracle.evaluate(v)
        except OutsideDomainError:
            return self.values, None
        self.iterates.append((v, values))
        return self.values, values

    def _update(self, step: ProximalStep, ratio: float) -> None:
        if ratio == -np.inf:  # a user's function has no value there
            self._factor /= 2
            self._outside_domain += 1
            return
        self._bfgs_update(step, step.multipliers @ (self._trial_gradients - self._gradients))
        if ratio > SUFFICIENT_DECREASE:
            (self.centre, self.values), self._gradients = self.iterates[-1], self._trial_gradients
            self._null_steps = 0
        else:
            self._null_steps += 1
        if ratio > GOOD_RATIO:
            self._factor *= _STEP_GROWTH
        elif self._null_steps > _MOST_NULL_STEPS:
            self._factor *= _STEP_SHRINKAGE

    def _bfgs_update(self, step: ProximalStep, gradient_change: Floats) -> None:
        """The product form R += d (s / sqrt(s'y s's) - y / s'y)', with d = R s and y = R' gradient_change."""
        s, y = step.move_in_metric, self._factor.T @ gradient_change
        factor = s @ y / (s @ s)
        damped = float(np.clip(factor, _LEAST_CURVATURE_FACTOR, _MOST_CURVATURE_FACTOR))
        if damped != factor:
            y = s + (y - s) * (damped - 1) / (factor - 1)
        curvature = s @ y
        if curvature > _LEAST_CURVATURE_FACTOR / 2 * (s @ s):  # it is, unless a huge change cancelled
            self._factor += np.outer(step.move, s / np.sqrt(curvature * (s @ s)) - y / curvature)
