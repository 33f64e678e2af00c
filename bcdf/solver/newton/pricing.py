"""Which variables a local model may hold at their bounds. Its work grows with the cube of the others.

In a large pool most weights end at 0 or at their cap. As in an active-set method (Gill, Murray and Wright,
1981), the multipliers y of the other functions and of the active rows are estimated by least squares:

    minimise over y   |objective's gradient + y @ their gradients|   in the variables off their bounds

At a bound that residual is the variable's reduced cost. Those with the largest are held. Every point is
priced afresh and a lower bound is checked in all the variables, so a wrong choice costs only a step.
"""

import numpy as np
from numpy.typing import NDArray

from bcdf.risk.aggregate import Floats
from bcdf.solver.convex.program import Region

ON_BOUND = 1e-4  # a variable or a row this near to a bound counts as on it
LEAST_HELD = 100  # fewer save no time
_SPARE_SHARE, _LEAST_SPARE = 0.3, 20  # this many more stay free, since the step changes the reduced costs


def held_variables(
    centre: Floats, region: Region, gradients: Floats, objectives: int, caution: float
) -> NDArray[np.bool_]:
    """`gradients` has a row for each function. `caution` multiplies the number of spare variables."""
    held, movable = np.zeros(len(centre), dtype=bool), region.lower < region.upper
    below, above = centre - region.lower, region.upper - centre
    on_bound = movable & (np.minimum(below, above) < ON_BOUND) & (np.maximum(below, above) > ON_BOUND)
    inside, at = movable & ~on_bound, region.matrix @ centre
    active = np.minimum(at - region.row_lower, region.row_upper - at) < ON_BOUND
    others = np.vstack(
        [gradients[1:objectives] - gradients[0], gradients[objectives:], region.matrix[active]]
    )
    if len(others) >= inside.sum():
        return held
    multipliers, _, rank, _ = np.linalg.lstsq(others[:, inside].T, -gradients[0, inside])
    if rank < len(others):  # then the multipliers are not determined, and nor are the reduced costs
        return held
    reduced_costs = (gradients[0] + multipliers @ others) * np.where(below < above, 1.0, -1.0)
    candidates = np.flatnonzero(on_bound & (reduced_costs > 0))
    spare = int(caution * (_LEAST_SPARE + _SPARE_SHARE * (movable.sum() - len(candidates))))
    chosen = candidates[np.argsort(reduced_costs[candidates])][spare:]
    held[chosen] = len(chosen) >= LEAST_HELD
    return held
