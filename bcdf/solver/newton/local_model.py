"""The subproblem of the Newton search: a convex quadratically constrained program in the move d.

    minimise    u + PENALTY e + damping |d|^2 / 2
    subject to  m_i(d) <= u for each objective i,    m_i(d) <= e for each constraint i,    e >= 0
                d in a bounded polyhedron,    u >= floor

    m_i(d) = value_i + gradient_i @ d + d' hessian_i d / 2 + sum over scenarios s of weight_is t_s
    t_s    = max(0, slope_k @ d - distance_k over the breakpoints k of scenario s)

The elastic variable e keeps the subproblem feasible. Without Hessians and damping it is an LP, which is that
of Rockafellar and Uryasev (2000) with a row for each breakpoint of the working set only. HiGHS solves that LP
here if it is small or has few rows, and `interior_point` solves every other subproblem.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region
from bcdf.solver.lp import TOLERANCE, LinearProgram
from bcdf.solver.newton.hinges import Hinges

PENALTY = 1e4  # far above any usual multiplier of a scaled problem
# HiGHS is the faster below this many coefficients, or with this many variables for each breakpoint.
_SIMPLEX_COEFFICIENTS, _SIMPLEX_VARIABLES_PER_ROW = 5000, 3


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
    floor: float = -np.inf  # of u

    @property
    def is_objective(self) -> NDArray[np.bool_]:
        return np.arange(len(self.values)) < self.objectives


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
    scenarios, is_objective = len(hinges.summand), model.is_objective
    base = model.values[is_objective].max()
    # A hinge is as small as its probability. HiGHS's tolerances are absolute, so it is brought to size 1.
    sizes = np.full(scenarios, TOLERANCE)
    np.maximum.at(sizes, hinges.scenario, np.abs(hinges.slopes).max(axis=1, initial=0.0))
    row_sizes, weights = sizes[hinges.scenario], model.weights[:, hinges.summand]
    program = LinearProgram(
        np.append(np.zeros(count + scenarios), [1.0, PENALTY]),
        np.concatenate([region.lower, np.zeros(scenarios), [model.floor - base, 0.0]]),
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
