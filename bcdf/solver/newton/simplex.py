"""A local model with no curvature, solved by HiGHS. It wins where the LP is small, or has few rows."""

import numpy as np
from scipy import sparse

from bcdf.solver.convex.lp import LinearProgram
from bcdf.solver.newton.model import PENALTY, LocalModel, Move, shares_of


def suits_simplex(model: LocalModel) -> bool:
    """An interior point's work grows with the cube of the variables, however few the switches are."""
    switches, variables = model.hinges.slopes.shape
    return model.curvatures is None and (switches * variables < 5000 or 3 * switches < variables)


def simplex(model: LocalModel) -> Move | None:
    """Its columns are the move, a variable above each scenario's hinge, the objective and the violation."""
    region, hinges, count = model.region, model.hinges, len(model.region.lower)
    scenarios, is_objective = len(hinges.piece), np.arange(len(model.values)) < model.objectives
    base = model.values[is_objective].max()
    # A hinge is as small as its probability. HiGHS's tolerances are absolute, so it is brought to size 1.
    sizes = np.zeros(scenarios)
    np.maximum.at(sizes, hinges.scenario, np.abs(hinges.slopes).max(axis=1, initial=1e-300))
    sizes = np.maximum(sizes, 1e-9)
    own, feeds = sizes[hinges.scenario], model.weights[:, hinges.piece]
    program = LinearProgram(
        np.append(np.zeros(count + scenarios), [1.0, PENALTY]),
        np.concatenate([region.lower, np.zeros(scenarios), [-np.inf, 0.0]]),
        np.append(region.upper, np.full(scenarios + 2, np.inf)),
    )
    above = sparse.csr_array(
        (-np.ones(len(own)), (np.arange(len(own)), hinges.scenario)), (len(own), scenarios)
    )
    program.add_rows(
        np.column_stack([model.gradients, feeds * sizes, -1.0 * is_objective, -1.0 * ~is_objective]),
        -np.inf,
        base * is_objective - model.values,
    )
    rows = sparse.hstack([sparse.csr_array(hinges.slopes / own[:, np.newaxis]), above], format="csr")
    program.add_rows(rows, -np.inf, hinges.distances / own)
    program.add_rows(region.matrix, region.row_lower, region.row_upper)
    vertex = program.solve(optional=True)
    if vertex is None:
        return None
    multipliers, prices = np.split(-vertex.row_duals[: len(model.values) + len(own)], [len(model.values)])
    return Move(
        np.clip(vertex.x[:count], region.lower, region.upper),
        float(base + vertex.x[-2]),
        float(vertex.x[-1]),
        np.maximum(multipliers, 0.0),
        shares_of(prices, vertex.column_duals[count:-2], hinges),
    )
