"""Mehrotra's predictor-corrector interior-point method (Mehrotra, 1992), for the subproblem in `local_model`.

Write x = (d, u, e), so that d is `x[:-2]`. The rows of S are the breakpoints' slopes, and W holds the
weights of the t_s. Each inequality has a slack s >= 0 and a dual y >= 0, and they come in five blocks:

    breakpoints   S d - distance - t[scenario] + s_k = 0        functions   m(x) + W t + s_f = 0
    zeros         -t + s_0 = 0, so that s_0 is t itself         rows, bounds   G x - h + s_g = 0

with equalities A x = b. The KKT conditions add the dual equations and complementarity:

    c + damping d + J' y_f + S' y_k + G' y_g + A' y_a = 0,    W' y_f - y_0 - sum_k y_k = 0,    s y = mu

where J is the Jacobian of m. Newton's method on them has the weights D = y / s. Each t_s occurs only in its
own scenario's rows and in the few functions, so t, every slack and every dual are eliminated by hand. That
leaves the Schur complement in x alone:

    M = sum_i y_i hessian_i + scatter(S; D_k, D_0) + K' C K + G' D_g G + rho A' A + damping I

    T = 1 / (D_0 + sum_k D_k),    K = J + W T sum_k D_k S_k,    C = inv(W T W' + 1 / D_f)

So an iteration is one matrix product and one Cholesky factor of the size of the decision. The elimination is
ours: general solvers do not find it, and docs/performance.md compares them. Rows have the dual regularisation
1 / rho, so that an active one does not swamp M. The predictor aims at mu = 0, and the corrector at
mu (mu_predicted / mu)^3, less the predictor's second-order term.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dpotrs

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region
from bcdf.solver.newton.local_model import PENALTY, LocalModel, ModelSolution

_MOST_ITERATIONS = 60  # a solve that converges takes far fewer
_MOST_ITERATIONS_AFTER_GAP = 8  # for the residuals to follow, once the gap has closed
_FEASIBILITY_TOLERANCE = 1e-10  # a tenth of what the incumbent may miss a row by
_REDUCED_ACCURACY = 1e3  # times the tolerances, if it gets no closer. What it finds is checked elsewhere
_STEP_FRACTION = 0.995  # of the way to the boundary
_LEAST_CENTRING = 0.05  # mu aims no lower than this part of the wanted gap, which keeps M well conditioned
_SECOND_ORDER_STEP = 1 / 3  # after a shorter predictor step that term misleads, and is scaled down
_LEAST_GAIN, _MOST_GAIN = 1e-4, 10.0  # the range of the expected gain. The first duality gap is 10 times that
_RHO_FACTOR, _LEAST_RHO = 1e3, 1e4  # rho is this many times the usual size of M's diagonal
_STATIC_REGULARISATION = 1e-12  # added to M's diagonal, for a variable that has no curvature
_DYNAMIC_REGULARISATION = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)  # parts of the diagonal, until M is definite
_SPARSE_ROWS = 100  # from this many linear rows a sparse matrix is the faster
_EQUALITY_WIDTH = 1e-8  # a two-sided row this narrow has no usable interior, and is taken for an equality
_ACTIVE_SLACK, _ACTIVE_RATIO = 1e-5, 1e-3  # an active bound's slack is below this, and this part of its dual


class _Iterate(NamedTuple):
    """A point, or a direction. Slacks and duals run over breakpoints, zeros, functions, rows and bounds."""

    x: Floats
    slacks: Floats
    duals: Floats
    equality_duals: Floats


def interior_point(
    model: LocalModel, gap: float, expected_gain: float, part_of_gain: float = 0.0
) -> ModelSolution | None:
    """To an absolute `gap`, or to a part of the gain that it finds. None if it does not get there."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a breakdown leaves no answer
        expected_gain = min(max(expected_gain, _LEAST_GAIN), _MOST_GAIN)
        return _InteriorPoint(model).solve(gap, expected_gain, part_of_gain)
    return None


class _InteriorPoint:
    def __init__(self, model: LocalModel) -> None:
        self._model, self._hinges, region = model, model.hinges, model.region
        count = self._count = len(region.lower)
        is_objective = model.is_objective
        self._base = model.values[is_objective].max()  # u is measured from here
        self._values = model.values - self._base * is_objective
        self._gradients = np.column_stack([model.gradients, -1.0 * is_objective, -1.0 * ~is_objective])
        self._cost = np.append(np.zeros(count), [1.0, PENALTY])

        rows = np.pad(region.matrix, ((0, 0), (0, 2)))
        equal = region.row_upper - region.row_lower < _EQUALITY_WIDTH
        capped, floored = ~equal & np.isfinite(region.row_upper), ~equal & np.isfinite(region.row_lower)
        store = sparse.csr_array if len(rows) > _SPARSE_ROWS else np.asarray
        self._A, self._b = store(rows[equal]), (region.row_lower[equal] + region.row_upper[equal]) / 2
        # G is these rows, and then a sign on one variable for each bound: of d from both sides, of u and of
        # e.
        self._G_rows = store(np.vstack([rows[capped], -rows[floored]]))
        floors = {count: self._base - model.floor} if model.floor > -np.inf else {}
        self._bounded = np.concatenate([np.arange(count), np.arange(count), [*floors, count + 1]])
        self._signs = np.where(np.arange(len(self._bounded)) < count, 1.0, -1.0)
        row_sides = region.row_upper[capped], -region.row_lower[floored]
        self._h = np.concatenate([*row_sides, region.upper, -region.lower, [*floors.values(), 0.0]])
        sizes = [len(self._hinges), len(self._hinges.summand), len(model.values), self._G_rows.shape[0]]
        ends = np.cumsum([0, *sizes, len(self._bounded)]).tolist()
        self._breakpoints, self._zeros, self._functions, self._rows, self._bounds = (
            slice(*pair) for pair in pairwise(ends)
        )
        self._of_hinges, self._of_G = slice(ends[2]), slice(ends[3], None)

    def solve(self, gap: float, expected_gain: float, part_of_gain: float) -> ModelSolution | None:
        point, best, least_error, after_gap = self._start(expected_gain), None, _REDUCED_ACCURACY, 0
        for _ in range(_MOST_ITERATIONS):
            check_stop()
            self._compute_residuals(point)
            complementarity = float(point.slacks @ point.duals)
            wanted = max(gap, part_of_gain * abs(point.x[-2]))
            linear = max(np.abs(self._primal[self._of_G]).max(), np.abs(self._equality).max(initial=0.0))
            others = max(np.abs(self._primal[self._functions]).max(), np.abs(self._dual_x[:-1]).max())
            # A damped model only proposes a point. Any other's duals go into a lower bound.
            tolerance = wanted if self._model.damping else _FEASIBILITY_TOLERANCE
            if self._base + point.x[-2] < self._model.floor + wanted:  # where the duals prove nothing
                tolerance = np.inf
            error = max(complementarity / wanted, linear / _FEASIBILITY_TOLERANCE, others / tolerance)
            if error < least_error:
                best, least_error = point, error
            if complementarity < wanted:
                after_gap += 1
            if error <= 1 or after_gap > _MOST_ITERATIONS_AFTER_GAP:
                break
            # Ties give nearly parallel rows, whose rounding in single precision can keep the dual residual
            # up.
            if not np.isfinite(complementarity + others) or not self._factorise(
                point, is_precise=after_gap > 1
            ):
                break
            check_stop()
            point = self._predict_and_correct(point, complementarity, wanted)
        if best is None:
            return None
        solution = self._solution(best)
        return solution if least_error <= 1 else replace(solution, violation=self._violation(best))

    def _violation(self, point: _Iterate) -> float:
        """At reduced accuracy e may be 0 while some m_i(d) is not, which predicts a gain from no move."""
        self._compute_residuals(point)
        above_e = (self._primal - point.slacks)[self._functions][~self._model.is_objective]
        return float(point.x[-1] + above_e.max(initial=0.0))

    def _predict_and_correct(self, point: _Iterate, complementarity: float, wanted: float) -> _Iterate:
        products = point.slacks * point.duals
        affine = self._direction(point, -products)
        primal, dual = self._step_lengths(point, affine, 1.0)
        predicted = (point.slacks + primal * affine.slacks) @ (point.duals + dual * affine.duals)
        centring = (predicted / complementarity) ** 3
        mu = np.maximum(centring * complementarity, _LEAST_CENTRING * wanted) / len(products)
        products += min(1.0, min(primal, dual) / _SECOND_ORDER_STEP) * affine.slacks * affine.duals
        direction = self._direction(point, mu - products, primal * affine.x[:-2])
        primal, dual = self._step_lengths(point, direction, _STEP_FRACTION)
        parts = zip(point, (primal, primal, dual, dual), direction, strict=True)
        return _Iterate(*(part + length * change for part, length, change in parts))

    def _step_lengths(self, point: _Iterate, direction: _Iterate, fraction: float) -> tuple[float, float]:
        """For the slacks and the duals. Hessians put x into the dual equations, so then they are equal."""
        primal = fraction / max(fraction, -(direction.slacks / point.slacks).min())
        dual = fraction / max(fraction, -(direction.duals / point.duals).min())
        return (primal, dual) if self._model.hessians is None else (min(primal, dual),) * 2

    def _start(self, expected_gain: float) -> _Iterate:
        """At d = 0 with every s y equal: near the central path of the hinges, and well inside all else."""
        model, hinges, slacks = self._model, self._hinges, np.empty(self._bounds.stop)
        multipliers = np.where(model.is_objective, 1 / model.is_objective.sum(), 1.0)
        hinge_costs = np.maximum(self._times_w_transposed(multipliers), _STATIC_REGULARISATION)
        mu = 10 * expected_gain / len(slacks)
        if len(hinges) and not model.damping:  # an LP's optimum passes many breakpoints
            mu = max(mu, float(np.mean(hinge_costs[hinges.scenario] * hinges.distances)))
        slacks[self._zeros] = (hinges.total(np.ones(len(hinges))) + 1) * mu / hinge_costs
        slacks[self._breakpoints] = slacks[self._zeros][hinges.scenario] + hinges.distances
        # A limit that is far from binding would take dozens of iterations to leave a start as an active one.
        room = -self._values - self._times_w(slacks[self._zeros])
        slacks[self._functions] = np.maximum(mu / multipliers, np.where(model.is_objective, 0.0, room))
        slacks[self._of_G] = np.maximum(self._h, np.sqrt(mu))
        slacks[-1] = mu / PENALTY
        return _Iterate(np.zeros(self._count + 2), slacks, mu / slacks, np.zeros(len(self._b)))

    def _compute_residuals(self, point: _Iterate) -> None:
        """J, and the residual of each primal and dual equation. Those of the hinges start and stay at 0."""
        model, hinges, (x, slacks, duals, equality_duals) = self._model, self._hinges, point
        multipliers, values = duals[self._functions], self._values + self._gradients @ x
        self._J = self._gradients.copy()
        if model.hessians is not None:
            gradient_changes = model.hessians @ x[:-2]
            self._J[:, :-2] += gradient_changes
            values += gradient_changes @ x[:-2] / 2
        self._primal = np.zeros(len(slacks))
        self._primal[self._functions] = values + self._times_w(slacks[self._zeros]) + slacks[self._functions]
        self._primal[self._of_G] = self._times_g(x) - self._h + slacks[self._of_G]
        self._equality = self._A @ x - self._b
        self._dual_t = (
            self._times_w_transposed(multipliers)
            - duals[self._zeros]
            - hinges.total(duals[self._breakpoints])
        )
        self._dual_x = self._cost + multipliers @ self._J + self._times_g_transposed(duals[self._of_G])
        self._dual_x += equality_duals @ self._A
        self._dual_x[:-2] += hinges.weighted_slope(duals[self._breakpoints]) + model.damping * x[:-2]

    def _times_w(self, t: Floats) -> Floats:
        """W has the same column for all the scenarios of a summand."""
        return self._model.weights @ self._by_summand(t)

    def _times_w_transposed(self, y: Floats) -> Floats:
        return (y @ self._model.weights)[self._hinges.summand]

    def _by_summand(self, values: Floats) -> Floats:
        return np.bincount(self._hinges.summand, values, self._model.weights.shape[1]).astype(np.float64)

    def _times_g(self, x: Floats) -> Floats:
        return np.concatenate([self._G_rows @ x, self._signs * x[self._bounded]])

    def _times_g_transposed(self, y: Floats) -> Floats:
        rows = self._G_rows.shape[0]
        return y[:rows] @ self._G_rows + np.bincount(self._bounded, self._signs * y[rows:])

    def _factorise(self, point: _Iterate, is_precise: bool) -> bool:
        """Form T, K, C and the Cholesky factor of M. False if M cannot be made definite."""
        model, hinges, count = self._model, self._hinges, self._count
        D = self._D = point.duals / point.slacks
        D_k, M = D[self._breakpoints], np.zeros((count + 2, count + 2))
        if len(hinges):
            M[:-2, :-2] = hinges.scatter(D_k, D[self._zeros], is_precise)
        if model.hessians is not None:
            M[:-2, :-2] += np.tensordot(point.duals[self._functions], model.hessians, 1)
        median_of_bounds = np.partition(D[self._bounds], count)[count]
        rho = self._rho = max(_RHO_FACTOR * max(np.trace(M) / count, np.sqrt(median_of_bounds)), _LEAST_RHO)

        self._T = 1 / (D[self._zeros] + hinges.total(D_k))
        self._K = self._J.copy()
        weights = model.weights
        self._K[:, :-2] += weights @ hinges.weighted_slopes(self._T[hinges.scenario] * D_k, weights.shape[1])
        WTW = weights * self._by_summand(self._T) @ weights.T
        self._C = np.linalg.inv(WTW + np.diag(1 / D[self._functions] + 1 / rho))
        D_rows = 1 / (1 / D[self._rows] + 1 / rho)
        self._D_g = np.concatenate([D_rows, D[self._bounds]])
        rows, weighted_rows = [self._K], [self._C @ self._K]
        if isinstance(self._G_rows, np.ndarray):
            rows += [self._G_rows, self._A]
            weighted_rows += [D_rows[:, np.newaxis] * self._G_rows, rho * self._A]
        else:
            M += ((self._G_rows.T * D_rows) @ self._G_rows + rho * self._A.T @ self._A).toarray()
        M = dgemm(1.0, np.vstack(rows).T, np.vstack(weighted_rows), 1.0, M.T, overwrite_c=True)

        diagonal = M.diagonal() + np.bincount(self._bounded, D[self._bounds])
        diagonal[:-2] += model.damping
        for regularisation in _DYNAMIC_REGULARISATION:
            np.fill_diagonal(M, diagonal * (1 + regularisation) + _STATIC_REGULARISATION)
            self._cholesky, failed = dpotrf(M, lower=True, clean=False)
            if not failed:
                return True
        return False

    def _direction(self, point: _Iterate, targets: Floats, predictor: Floats | None = None) -> _Iterate:
        """Newton's direction, with s dy + y ds = targets.

        The corrector also allows for the functions' own second-order term along the `predictor` move.
        """
        model, hinges, D, primal = self._model, self._hinges, self._D, self._primal
        over_slacks, over_duals, D_k = targets / point.slacks, targets / point.duals, D[self._breakpoints]
        # The right-hand side, as each block is eliminated in turn. t_shift is dt at dx = 0 and dy_f = 0.
        of_t = over_slacks[self._zeros] + hinges.total(over_slacks[self._breakpoints]) - self._dual_t
        t_shift = self._T * of_t
        of_functions = primal[self._functions] + self._times_w(t_shift) + over_duals[self._functions]
        if predictor is not None and model.hessians is not None:
            of_functions += model.hessians @ predictor @ predictor / 2
        of_g = over_duals[self._of_G] + primal[self._of_G]
        right_hand_side = -self._dual_x - of_functions @ self._C @ self._K
        right_hand_side -= self._times_g_transposed(self._D_g * of_g) + self._rho * self._equality @ self._A
        of_breakpoints = over_slacks[self._breakpoints] - D_k * t_shift[hinges.scenario]
        right_hand_side[:-2] -= hinges.weighted_slope(of_breakpoints)
        dx = dpotrs(self._cholesky, right_hand_side, lower=True)[0]

        # Back-substitution.
        dy_f, rises = self._C @ (self._K @ dx + of_functions), hinges.rises(dx[:-2])
        dt = t_shift + (hinges.total(D_k * rises) - self._times_w_transposed(dy_f)) * self._T
        ds_hinges = np.concatenate([dt[hinges.scenario] - rises, dt])
        dy_hinges = over_slacks[self._of_hinges] - D[self._of_hinges] * ds_hinges
        dy = np.concatenate([dy_hinges, dy_f, self._D_g * (self._times_g(dx) + of_g)])
        ds = over_duals - dy / D
        ds[self._of_hinges] = ds_hinges
        ds[self._bounds] = -primal[self._bounds] - self._signs * dx[self._bounded]
        return _Iterate(dx, ds, dy, self._rho * (self._A @ dx + self._equality))

    def _solution(self, point: _Iterate) -> ModelSolution:
        region, (x, slacks, duals, _) = self._model.region, point
        move = np.clip(x[:-2], region.lower, region.upper)
        if not self._model.damping:
            is_active = slacks < np.minimum(_ACTIVE_RATIO * duals, _ACTIVE_SLACK)
            move = _onto_active_bounds(
                region, move, *is_active[self._bounds][: 2 * self._count].reshape(2, -1)
            )
        shares = self._hinges.shares(duals[self._breakpoints], duals[self._zeros])
        return ModelSolution(move, float(self._base + x[-2]), float(x[-1]), duals[self._functions], shares)


def _onto_active_bounds(region: Region, move: Floats, at_upper: np.ndarray, at_lower: np.ndarray) -> Floats:
    """An interior point leaves a weight at 1e-10 that should be 0. Free variables make up for moving it."""
    moved = np.where(at_upper, region.upper, np.where(at_lower, region.lower, move))
    at = region.matrix @ move
    active = np.minimum(at - region.row_lower, region.row_upper - at) < _ACTIVE_SLACK
    if 0 < active.sum() <= _SPARSE_ROWS:
        freedom = np.minimum(np.minimum(moved - region.lower, region.upper - moved), 1.0)
        residual = np.clip(at, region.row_lower, region.row_upper)[active] - region.matrix[active] @ moved
        moved += freedom * np.linalg.lstsq(region.matrix[active] * freedom, residual)[0]
    moved = np.clip(moved, region.lower, region.upper)
    return moved if region.contains(moved) else move
