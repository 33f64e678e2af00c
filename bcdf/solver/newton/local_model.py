"""The subproblem of the Newton search: a convex quadratically constrained program in the move d.

    minimise    u + PENALTY e + damping |d|^2 / 2
    subject to  m_i(d) <= u for each objective i,    m_i(d) <= e for each constraint i,    e >= 0
                d in a bounded polyhedron

    m_i(d) = value_i + gradient_i @ d + d' hessian_i d / 2 + sum over scenarios s of weight_is t_s
    t_s    = max(0, slope_k @ d - distance_k over the breakpoints k of scenario s)

The elastic variable e keeps the subproblem feasible. Without Hessians and damping it is an LP, which is that
of Rockafellar and Uryasev (2000) with a row for each breakpoint of the working set only. HiGHS solves that LP
here if it is small or has few rows, and `interior_point` solves every other subproblem.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints
from bcdf.solver.convex.program import Region
from bcdf.solver.lp import TOLERANCE, LinearProgram

PENALTY = 1e4  # far above any usual multiplier of a scaled problem
_DOUBLE_PRECISION_WEIGHT = 10.0  # a row with this many times the usual weight would swamp a float32 sum
_BLOCK_PRODUCTS = 16 * 10**9  # rows times the square of the variables: a few tenths of a second on one core
# HiGHS is the faster below this many coefficients, or with this many variables for each breakpoint.
_SIMPLEX_COEFFICIENTS, _SIMPLEX_VARIABLES_PER_ROW = 5000, 3


@dataclass(frozen=True)
class Hinges:
    """The hinge functions t_s. Slopes and distances have the scenario's probability in them."""

    slopes: Floats  # (breakpoints, variables)
    distances: Floats
    scenario: Ints  # (breakpoints,), counting up from 0
    summand: Ints  # (scenarios,): the one to which each adds

    def __len__(self) -> int:
        return len(self.scenario)

    def total(self, values: Floats) -> Floats:
        """The sum over each scenario's breakpoints."""
        return np.bincount(self.scenario, values, len(self.summand)).astype(np.float64, copy=False)

    def shares(self, duals: Floats, zero_duals: Floats) -> Floats:
        """The duals of the breakpoints and of t >= 0 as shares, which add up to at most 1 in a scenario."""
        duals = np.maximum(duals, 0.0)
        whole = (self.total(duals) + np.maximum(zero_duals, 0.0))[self.scenario]
        return np.divide(duals, whole, out=np.zeros(len(duals)), where=whole > 0)

    def scatter(self, weights: Floats, zero_weights: Floats) -> Floats:
        """The sum over scenarios of sum_k weight_k (slope_k - mean)(slope_k - mean)', by weighted means.

        The constant 0 in each maximum takes part with a slope of 0 and its `zero_weights`. This matrix is the
        Hessian of a smoothed maximum, and the Schur complement of the t_s in the interior point. Single
        precision is twice as fast, and is enough but for rows that outweigh the usual ones by far.
        """
        others = self.total(weights)
        root_of_zero_share = np.sqrt(zero_weights / (zero_weights + others))
        factors = np.sqrt(weights) * root_of_zero_share[self.scenario]
        shared, firsts, owner = self._shared_scenarios
        factors[shared] = 0.0
        usual = np.partition(factors, 2 * len(factors) // 3)[2 * len(factors) // 3]
        heavy = np.flatnonzero(factors > _DOUBLE_PRECISION_WEIGHT * usual)
        rows = self.slopes[heavy] * factors[heavy, np.newaxis]
        factors[heavy] = 0.0
        largest = factors.max() or 1.0
        light = self._single_precision * (factors / largest).astype(np.float32)[:, np.newaxis]
        if len(shared):  # centre these slopes at the point that also accounts for the slope of 0
            slopes, weight, scenario = self.slopes[shared], weights[shared], self.scenario[shared[firsts]]
            shrinkage = (1 - root_of_zero_share[scenario]) / np.maximum(others[scenario], 1e-300)
            centres = np.add.reduceat(slopes * (weight * shrinkage[owner])[:, np.newaxis], firsts)
            rows = np.vstack([rows, (slopes - centres[owner]) * np.sqrt(weight)[:, np.newaxis]])
        matrix = np.multiply(_gram(light), largest**2, dtype=np.float64)
        if len(rows):
            matrix += _gram(rows)
        return matrix

    @cached_property
    def _shared_scenarios(self) -> tuple[Ints, Ints, Ints]:
        """The breakpoints that share a scenario, where each scenario's begin, and which is each one's."""
        shared = np.flatnonzero(np.bincount(self.scenario)[self.scenario] > 1)
        _, firsts, owner = np.unique(self.scenario[shared], return_index=True, return_inverse=True)
        return shared, firsts, owner

    @cached_property
    def _single_precision(self) -> NDArray[np.float32]:
        return self.slopes.astype(np.float32)


def _gram(rows: NDArray[np.floating]) -> NDArray[np.floating]:
    """`rows.T @ rows`, in blocks between which a stop is heeded."""
    block = _BLOCK_PRODUCTS // rows.shape[1] ** 2
    matrix = rows[:block].T @ rows[:block]
    for first in range(block, len(rows), block):
        check_stop()
        matrix += rows[first : first + block].T @ rows[first : first + block]
    return matrix


@dataclass(frozen=True)
class LocalModel:
    region: Region  # of the move
    values: Floats
    gradients: Floats
    objectives: int  # the first functions
    weights: Floats  # (functions, summands)
    hinges: Hinges
    hessians: Floats | None = None  # (functions, variables, variables)
    damping: float = 0.0


@dataclass(frozen=True)
class ModelSolution:
    move: Floats
    value: float  # u
    violation: float  # e
    multipliers: Floats  # of the functions
    shares: Floats  # of the breakpoints, from 0 to 1


def suits_simplex(model: LocalModel) -> bool:
    """An interior point's work grows with the cube of the variables, however few the breakpoints are."""
    rows, variables = model.hinges.slopes.shape
    is_small = rows * variables < _SIMPLEX_COEFFICIENTS or _SIMPLEX_VARIABLES_PER_ROW * rows < variables
    return model.hessians is None and is_small


def simplex(model: LocalModel) -> ModelSolution | None:
    """The LP's columns are d, t, u and e. None if HiGHS gives no answer."""
    region, hinges, count = model.region, model.hinges, len(model.region.lower)
    scenarios, is_objective = len(hinges.summand), np.arange(len(model.values)) < model.objectives
    base = model.values[is_objective].max()
    # A hinge is as small as its probability. HiGHS's tolerances are absolute, so it is brought to size 1.
    sizes = np.full(scenarios, TOLERANCE)
    np.maximum.at(sizes, hinges.scenario, np.abs(hinges.slopes).max(axis=1, initial=0.0))
    row_sizes, weights = sizes[hinges.scenario], model.weights[:, hinges.summand]
    program = LinearProgram(
        np.append(np.zeros(count + scenarios), [1.0, PENALTY]),
        np.concatenate([region.lower, np.zeros(scenarios), [-np.inf, 0.0]]),
        np.append(region.upper, np.full(scenarios + 2, np.inf)),
    )
    program.add_rows(
        np.column_stack([model.gradients, weights * sizes, -1.0 * is_objective, -1.0 * ~is_objective]),
        -np.inf,
        base * is_objective - model.values,
    )
    places = np.arange(len(hinges)), hinges.scenario
    epigraph = sparse.csr_array((-np.ones(len(hinges)), places), (len(hinges), scenarios))
    rows = sparse.hstack([sparse.csr_array(hinges.slopes / row_sizes[:, np.newaxis]), epigraph], format="csr")
    program.add_rows(rows, -np.inf, hinges.distances / row_sizes)
    program.add_rows(region.matrix, region.row_lower, region.row_upper)
    vertex = program.solve(optional=True)
    if vertex is None:
        return None
    multipliers, duals = np.split(-vertex.row_duals[: len(model.values) + len(hinges)], [len(model.values)])
    return ModelSolution(
        np.clip(vertex.x[:count], region.lower, region.upper),
        float(base + vertex.x[-2]),
        float(vertex.x[-1]),
        np.maximum(multipliers, 0.0),
        hinges.shares(duals, vertex.column_duals[count:-2]),
    )
