"""A local model solved by Mehrotra's predictor-corrector method.

The variable above each scenario's hinge is eliminated by hand, so an iteration is one matrix product and one
Cholesky factor in the decision alone. General solvers do not find that structure: see docs/method.md.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dpotrs

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region
from bcdf.solver.newton.model import PENALTY, LocalModel, Move, shares_of

_ITERATIONS = 60
_PATIENCE = 8  # iterations, after the gap has closed, for the residuals to follow
_FEASIBLE = 1e-10  # the largest residual of an answer
_GOOD_ENOUGH = 1e3  # times those tolerances, if it gets no closer. What it finds is checked elsewhere
_TO_THE_WALL = 0.995  # the part of the way to the nearest wall that one step may go
_MANY_RULES = 100  # from here on the rules are kept as a sparse matrix
_NARROW = 1e-8  # a band this narrow has no interior to speak of, and is taken for an equality
_NEAR = 1e-5  # a variable this close to a bound that holds it is put on it
# A row that holds exactly would swamp the matrix. So it is a spring, this much stiffer than the curvature.
_SPRING = 1e3


class _Point(NamedTuple):
    """An iterate, or a direction.

    x is the move, then the largest objective, then the largest violation. Each inequality has a slack and a
    price, in this order: the switches, the scenarios' present choices, the functions, the rules, the bounds.
    """

    x: Floats
    slacks: Floats
    prices: Floats
    equality_prices: Floats


def interior_point(
    model: LocalModel, gap: float, expected_gain: float, part_of_gain: float = 0.0
) -> Move | None:
    """To an absolute `gap`, or to a part of the gain that it finds. None if it does not get there."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a breakdown leaves no answer
        return _InteriorPoint(model).solve(gap, min(max(expected_gain, 1e-4), 10.0), part_of_gain)
    return None


class _InteriorPoint:
    def __init__(self, model: LocalModel) -> None:
        self._model, self._hinges, region = model, model.hinges, model.region
        count = self._count = len(region.lower)
        is_objective = np.arange(len(model.values)) < model.objectives
        self._base = model.values[is_objective].max()
        self._values = model.values - self._base * is_objective
        self._gradients = np.column_stack([model.gradients, -1.0 * is_objective, -1.0 * ~is_objective])
        self._cost = np.append(np.zeros(count), [1.0, PENALTY])
        self._feeds = model.weights[:, model.hinges.piece]  # what each scenario's hinge adds to each function
        self._switch_feeds = self._feeds[:, model.hinges.scenario]

        rows = np.pad(region.matrix, ((0, 0), (0, 2)))
        equal = region.row_upper - region.row_lower < _NARROW
        capped, floored = ~equal & np.isfinite(region.row_upper), ~equal & np.isfinite(region.row_lower)
        store = sparse.csr_array if len(rows) > _MANY_RULES else np.asarray
        self._equalities, self._rules = store(rows[equal]), store(np.vstack([rows[capped], -rows[floored]]))
        self._equal_to = (region.row_lower[equal] + region.row_upper[equal]) / 2
        self._bounded = np.concatenate([np.arange(count), np.arange(count), [count + 1]])
        self._signs = np.repeat([1.0, -1.0], [count, count + 1])
        self._sides = np.concatenate(
            [region.row_upper[capped], -region.row_lower[floored], region.upper, -region.lower, [0.0]]
        )
        sizes = [len(self._hinges), len(self._hinges.piece), len(model.values), self._rules.shape[0]]
        ends = np.cumsum([0, *sizes, len(self._bounded)]).tolist()
        self._switches, self._choices, self._functions, self._rule_part, self._bounds = (
            slice(*pair) for pair in pairwise(ends)
        )
        self._hinged, self._linear = slice(ends[2]), slice(ends[3], None)

    def solve(self, gap: float, expected_gain: float, part_of_gain: float) -> Move | None:
        point, best, least_error, waited = self._start(expected_gain), None, _GOOD_ENOUGH, 0
        together = self._model.curvatures is not None  # curvature ties the primal step to the dual one
        for _ in range(_ITERATIONS):
            check_stop()
            self._measure(point)
            now, wanted = float(point.slacks @ point.prices), max(gap, part_of_gain * abs(point.x[-2]))
            broken = max(np.abs(self._left[self._linear]).max(), np.abs(self._unequal).max(initial=0.0))
            rest = max(np.abs(self._left[self._functions]).max(), np.abs(self._unbalanced[:-1]).max())
            # A damped model only proposes a point. Any other's multipliers go into a proof.
            error = max(
                now / wanted, broken / _FEASIBLE, rest / (wanted if self._model.damping else _FEASIBLE)
            )
            if error < least_error:
                best, least_error = point, error
            waited += bool(now < wanted)
            if error <= 1 or waited > _PATIENCE or not np.isfinite(now + rest) or not self._factorise(point):
                break
            check_stop()
            products = point.slacks * point.prices
            ahead = self._direction(point, -products)
            primal, dual = _lengths(point, ahead, 1.0, together)
            promised = (point.slacks + primal * ahead.slacks) @ (point.prices + dual * ahead.prices)
            target = max((promised / now) ** 3 * now, wanted / 20) / len(products)
            # Mehrotra's second-order term misleads after a very short step.
            products += min(1.0, 3 * primal, 3 * dual) * ahead.slacks * ahead.prices
            way = self._direction(point, target - products, primal * ahead.x[:-2])
            primal, dual = _lengths(point, way, _TO_THE_WALL, together)
            lengths = zip(point, (primal, primal, dual, dual), way, strict=True)
            point = _Point(*(part + length * change for part, length, change in lengths))
        return None if best is None else self._move(best)

    def _start(self, expected_gain: float) -> _Point:
        """Near the central path of the hinges, and well inside everything else."""
        model, hinges, slacks = self._model, self._hinges, np.empty(self._bounds.stop)
        multipliers = np.where(np.arange(len(model.values)) < model.objectives, 1 / model.objectives, 1.0)
        worth = np.maximum(multipliers @ self._feeds, 1e-12)
        usual = np.mean(worth[hinges.scenario] * hinges.distances) if len(hinges) else 0.0
        product = max(float(usual), 10 * expected_gain / len(slacks))  # of each slack and its price
        slacks[self._choices] = (hinges.total(np.ones(len(hinges))) + 1) * product / worth
        slacks[self._switches] = slacks[self._choices][hinges.scenario] + hinges.distances
        slacks[self._functions] = product / multipliers
        slacks[self._linear] = np.maximum(self._sides, np.sqrt(product))
        slacks[-1] = product / PENALTY
        return _Point(np.zeros(self._count + 2), slacks, product / slacks, np.zeros(len(self._equal_to)))

    def _measure(self, point: _Point) -> None:
        """The gradients at the point, and what each condition of optimality has left over."""
        model, hinges, (x, slacks, prices, equality_prices) = self._model, self._hinges, point
        multipliers, values = prices[self._functions], self._values + self._gradients @ x
        self._slopes = self._gradients.copy()
        if model.curvatures is not None:
            bent = model.curvatures @ x[:-2]
            self._slopes[:, :-2] += bent
            values += bent @ x[:-2] / 2
        self._left = np.zeros(len(slacks))  # the hinges start with nothing left, and stay so
        self._left[self._functions] = values + self._feeds @ slacks[self._choices] + slacks[self._functions]
        self._left[self._linear] = self._linear_at(x) - self._sides + slacks[self._linear]
        self._unequal = self._equalities @ x - self._equal_to
        self._unpaid = (
            multipliers @ self._feeds - prices[self._choices] - hinges.total(prices[self._switches])
        )
        self._unbalanced = self._cost + multipliers @ self._slopes + self._linear_sum(prices[self._linear])
        self._unbalanced += equality_prices @ self._equalities
        self._unbalanced[:-2] += prices[self._switches] @ hinges.slopes + model.damping * x[:-2]

    def _linear_at(self, x: Floats) -> Floats:
        return np.concatenate([self._rules @ x, self._signs * x[self._bounded]])

    def _linear_sum(self, prices: Floats) -> Floats:
        rules = self._rules.shape[0]
        return prices[:rules] @ self._rules + np.bincount(self._bounded, self._signs * prices[rules:])

    def _factorise(self, point: _Point) -> bool:
        """The Cholesky factor of Newton's equations, once everything but x is eliminated from them."""
        model, hinges, count = self._model, self._hinges, self._count
        stiffness = self._stiffness = point.prices / point.slacks
        switches, matrix = stiffness[self._switches], np.zeros((count + 2, count + 2))
        if len(hinges):
            matrix[:-2, :-2] = hinges.scatter(switches, stiffness[self._choices])
        if model.curvatures is not None:
            mixed = point.prices[self._functions] @ model.curvatures.reshape(len(model.values), -1)
            matrix[:-2, :-2] += mixed.reshape(count, count)
        usual_bound = np.partition(stiffness[self._bounds], count)[count]
        self._pull = _SPRING * max(np.trace(matrix) / count, np.sqrt(usual_bound), 10.0)

        # With the hinges eliminated, the functions have these gradients, and yield to their prices so.
        self._give = 1 / (stiffness[self._choices] + hinges.total(switches))
        self._through = self._slopes.copy()
        self._through[:, :-2] += self._switch_feeds * (self._give[hinges.scenario] * switches) @ hinges.slopes
        own_yield = np.diag(1 / stiffness[self._functions] + 1 / self._pull)
        self._firmness = np.linalg.inv(self._feeds * self._give @ self._feeds.T + own_yield)
        springs = 1 / (1 / stiffness[self._rule_part] + 1 / self._pull)
        self._springs = np.concatenate([springs, stiffness[self._bounds]])
        rows, pulled = [self._through], [self._firmness @ self._through]
        if isinstance(self._rules, np.ndarray):
            rows += [self._rules, self._equalities]
            pulled += [springs[:, np.newaxis] * self._rules, self._pull * self._equalities]
        else:
            ties = self._pull * self._equalities.T @ self._equalities
            matrix += ((self._rules.T * springs) @ self._rules + ties).toarray()
        matrix = dgemm(1.0, np.vstack(rows).T, np.vstack(pulled), 1.0, matrix.T, overwrite_c=True)

        diagonal = matrix.diagonal() + np.bincount(self._bounded, stiffness[self._bounds])
        diagonal[:-2] += model.damping
        for extra in (1e-15, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can leave the matrix indefinite
            np.fill_diagonal(matrix, diagonal * (1 + extra) + 1e-12)
            self._factor, failed = dpotrf(matrix, lower=True, clean=False)
            if not failed:
                return True
        return False

    def _direction(self, point: _Point, targets: Floats, likely: Floats | None = None) -> _Point:
        """Newton's direction that changes each slack times its price by its target.

        The curvature along the `likely` move is allowed for, as the targets allow for that move's products.
        """
        model, hinges, stiffness, left = self._model, self._hinges, self._stiffness, self._left
        wish, switches = targets / point.slacks, stiffness[self._switches]
        lift = (wish[self._choices] + hinges.total(wish[self._switches]) - self._unpaid) * self._give
        room = targets / point.prices
        due = left[self._functions] + self._feeds @ lift + room[self._functions]
        if likely is not None and model.curvatures is not None:
            due += model.curvatures @ likely @ likely / 2
        stretch = room[self._linear] + left[self._linear]
        side = -self._unbalanced - due @ self._firmness @ self._through
        side -= self._linear_sum(self._springs * stretch) + self._pull * self._unequal @ self._equalities
        side[:-2] -= (wish[self._switches] - switches * lift[hinges.scenario]) @ hinges.slopes
        x = dpotrs(self._factor, side, lower=True)[0]

        multipliers, rises = self._firmness @ (self._through @ x + due), hinges.slopes @ x[:-2]
        above = lift + (hinges.total(switches * rises) - multipliers @ self._feeds) * self._give
        hinge_slacks = np.concatenate([above[hinges.scenario] - rises, above])
        hinge_prices = wish[self._hinged] - stiffness[self._hinged] * hinge_slacks
        prices = np.concatenate([hinge_prices, multipliers, self._springs * (self._linear_at(x) + stretch)])
        slacks = room - prices / stiffness
        slacks[self._hinged] = hinge_slacks
        slacks[self._bounds] = -left[self._bounds] - self._signs * x[self._bounded]
        return _Point(x, slacks, prices, self._pull * (self._equalities @ x + self._unequal))

    def _move(self, point: _Point) -> Move:
        region, (x, slacks, prices, _) = self._model.region, point
        step = np.clip(x[:-2], region.lower, region.upper)
        if not self._model.damping:
            held = (slacks < np.minimum(1e-3 * prices, _NEAR))[self._bounds][:-1].reshape(2, -1)
            step = _on_its_bounds(region, step, *held)
        shares = shares_of(prices[self._switches], prices[self._choices], self._hinges)
        return Move(step, float(self._base + x[-2]), float(x[-1]), prices[self._functions], shares)


def _lengths(point: _Point, way: _Point, part: float, together: bool) -> tuple[float, float]:
    """How far the slacks and the prices can go, if they go at most a `part` of the way to 0."""
    primal = part / max(part, -(way.slacks / point.slacks).min())
    dual = part / max(part, -(way.prices / point.prices).min())
    return (min(primal, dual),) * 2 if together else (primal, dual)


def _on_its_bounds(region: Region, step: Floats, at_upper: np.ndarray, at_lower: np.ndarray) -> Floats:
    """An interior point leaves a weight at 1e-10 that should be 0. Free variables make up for moving it."""
    moved = np.where(at_upper, region.upper, np.where(at_lower, region.lower, step))
    at = region.matrix @ step
    tight = np.minimum(at - region.row_lower, region.row_upper - at) < _NEAR
    if 0 < tight.sum() <= _MANY_RULES:
        freedom = np.minimum(np.minimum(moved - region.lower, region.upper - moved), 1.0)
        missing = np.clip(at, region.row_lower, region.row_upper)[tight] - region.matrix[tight] @ moved
        moved += freedom * np.linalg.lstsq(region.matrix[tight] * freedom, missing)[0]
    moved = np.clip(moved, region.lower, region.upper)
    return moved if region.holds(moved) else step
