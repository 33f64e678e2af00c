"""What the Newton search asks of each pass: how many breakpoints of each summand, and how wide a smoothing.

*Sizes.* A summand's *price* is its multiplier in the Lagrangian. The breakpoints are shared out in proportion
to sqrt(price * curvature along the last step), which minimises the priced variance of the Hessians' samples.

*Widths.* A complete working set is smoothed over its radius. With many components that radius is far too
small for a step of any length, so a summand that the pass can smooth gets a width of its own. As in an
interior-point method, the widths follow a path on which each summand has the same priced bias, and the bias
stays in proportion to the gain that the steps predict. A bias goes as the square of its width, so

    new width = width * sqrt(wanted bias / bias)

*Outer samples.* Discrete losses give heavy breakpoints just beyond the width, which no Hessian shows. After a
step has failed, each pass also samples the breakpoints within one mean excess, and models take them as
hinges.
"""

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import WorkingSetRequest
from bcdf.solver.breakdown import require_finite
from bcdf.solver.newton.expansion import MOST_CELLS, Expansion, working_set_size

_EVEN_SHARE = 0.35  # of the working set. The rest goes to the summands whose curvature matters
_MOST_ENLARGEMENT = 8  # of the working set, after exact steps that miss breakpoints
_LEAST_REACH, _MOST_REACH = 2.5, 10.0  # how many radii a pass searches, since the density varies
_TIE_WIDTH = 1e-6  # in radii: breakpoints this close count as tied, and may be sampled
_OUTER_COUNT = 300  # of each summand

# The wanted bias, as a part of the predicted gain. Between these two a width stays as it is.
_NARROWING_BIAS, _WIDENING_BIAS = 0.05, 0.1
_LEAST_BIAS = 0.2  # in allowed gaps
_MOST_NARROWING = 0.7  # the part of a width that one step may take away
_LEAST_WIDENING = 2.0  # a smaller factor is not worth leaving the path for
_WIDEST = 0.15  # in mean excesses. Over more than that the density changes too much


class Requests:
    def __init__(self, scenarios: int) -> None:
        self._scenarios = scenarios
        self.enlargement = 1
        self.wants_outer_samples = False

    def enlarge(self) -> None:
        self.enlargement = min(2 * self.enlargement, _MOST_ENLARGEMENT)

    def request(self, here: Expansion, prices: Floats, move: Floats, widths: Floats) -> WorkingSetRequest:
        """For the pass after this move. Each array has an entry for each summand. A width of 0 is none."""
        summands = here.summands
        radius, found, units = np.array([(one.working_set.radius, len(one), one.unit) for one in summands]).T
        importance = np.sqrt(prices * [one.curvature(move) for one in summands]) + np.finfo(float).tiny
        size = self.enlargement * working_set_size(here.free.sum(), len(summands), self._scenarios)
        counts = min(size, MOST_CELLS / len(move)) * (
            _EVEN_SHARE / len(summands) + (1 - _EVEN_SHARE) * importance / importance.sum()
        )
        require_finite("A Newton step", move, counts)
        holds_all = np.isinf(radius)  # such a working set gets room to hold them all again
        counts = np.where(holds_all, np.maximum(counts, 2 * found), counts).astype(np.int64) + 1
        radii = np.clip(_LEAST_REACH * counts / np.maximum(found, 1), _LEAST_REACH, _MOST_REACH)
        width = np.maximum(np.where(widths > 0, widths / units, _TIE_WIDTH * np.minimum(radius, 1.0)), 1e-300)
        outer = None
        if self.wants_outer_samples:
            reach = np.array([one.mean_excess for one in summands]) / units
            inner = np.maximum(width, np.where(here.complete, radius, 0.0))
            outer = WorkingSetRequest(np.full(len(summands), _OUTER_COUNT), np.minimum(inner, reach), reach)
        return WorkingSetRequest(counts, width, radius * radii, outer)


def narrowing(here: Expansion, prices: Floats, gain: float, gap: float) -> Floats:
    """The part of each width that the next step takes away, after a step that predicted this gain well."""
    if here.complete.all():
        return np.zeros(len(prices))
    factors = _width_factors(here, prices, max(_NARROWING_BIAS * gain, _LEAST_BIAS * gap))
    return np.clip(1 - factors, 0.0, _MOST_NARROWING) * ~here.complete


def wider_widths(here: Expansion, prices: Floats, gain: float) -> Floats:
    """For each summand whose width is far too narrow for a step of this gain, a new one. Otherwise 0."""
    widest = _WIDEST * np.array([one.mean_excess for one in here.summands]) * here.smooths_in_pass
    wanted = here.widths * _width_factors(here, prices, _WIDENING_BIAS * gain)
    wider = np.minimum(np.where(here.widths > 0, wanted, np.inf), widest)
    return np.where(wider > _LEAST_WIDENING * here.widths, wider, 0.0)


def _width_factors(here: Expansion, prices: Floats, wanted_bias: float) -> Floats:
    sharing = max((here.smooths_in_pass | ~here.complete).sum(), 1)
    return np.sqrt(wanted_bias / sharing / np.maximum(prices * here.biases, np.finfo(float).tiny ** 0.5))
