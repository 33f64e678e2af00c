"""The loss of names that default independently, by the recursion of Andersen, Sidenius and Basu (2003).

The loss lies on a grid. The recursion adds one name at a time, which shifts the distribution by that name's
loss with its default probability.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from bcdf.engine.compiling import kernel
from bcdf.risk.aggregate import Floats

_STEPS = 24  # of the grid to a name's typical loss, in a pool of 125. An exact grid may be 4 times as fine
_NEGLIGIBLE = 1e-17  # a probability at either end of the distribution that is dropped


@dataclass(frozen=True)
class LossGrid:
    """Each name loses `steps` units, or one more with the probability `remainders`. That keeps its mean."""

    unit: float
    steps: NDArray[np.int64]
    remainders: Floats

    @classmethod
    def of(cls, losses: Floats) -> "LossGrid":
        """The coarsest grid that holds each of the positive `losses` exactly, or else a fine one."""
        typical = float(losses @ losses / losses.sum())
        # The work grows with the square of the names, and their own noise matters less, so the grid coarsens.
        steps = float(np.clip(_STEPS * 125 / len(losses), 3, _STEPS))
        ratios = [Fraction(loss / losses.max()).limit_denominator(1000) for loss in np.unique(losses)]
        unit = float(losses.max()) / min(math.lcm(*(ratio.denominator for ratio in ratios)), 10**9)
        units = np.round(losses / unit)
        if typical / unit > 4 * steps or not np.allclose(units * unit, losses, rtol=1e-9, atol=0):
            unit = typical / steps
            units = losses / unit
        return cls(unit, np.floor(units).astype(np.int64), units % 1)

    @property
    def exact(self) -> bool:
        return not self.remainders.any()

    def capped_means(self, probabilities: Floats, kinds: NDArray[np.intp], caps: Floats) -> Floats:
        """(cases, caps): E[min(loss, cap)], where name i defaults with `probabilities[case, kinds[i]]`."""
        cases = np.ascontiguousarray(probabilities)
        return self.unit * _capped_means(cases, kinds, self.steps, self.remainders, caps / self.unit)


@kernel
def _capped_means(
    probabilities: Floats, kinds: NDArray[np.intp], steps: NDArray[np.int64], remainders: Floats, caps: Floats
) -> Floats:
    """min(L, cap) = cap - [cap - L]+, so losses above the highest cap need no place on the grid."""
    size = int(caps.max()) + 1
    means = np.empty((len(probabilities), len(caps)))
    mass, before = np.zeros(size + steps.max() + 1), np.zeros(size)
    for case in range(len(probabilities)):
        mass[:] = 0.0
        mass[0] = 1.0
        low, high = 0, 1  # all the mass lies in low:high
        for name in range(len(kinds)):
            p, step, remainder = probabilities[case, kinds[name]], steps[name], remainders[name]
            count, held = high - low, mass[low:]
            for k in range(count):
                before[k] = held[k]
                held[k] *= 1 - p
            shifted = mass[low + step :]
            for k in range(count):
                shifted[k] += p * (1 - remainder) * before[k]
            if remainder > 0:
                for k in range(count):
                    shifted[k + 1] += p * remainder * before[k]
            high = min(high + step + 1, size)
            while high > low and mass[high - 1] < _NEGLIGIBLE:
                high -= 1
                mass[high] = 0.0
            while low < high and mass[low] < _NEGLIGIBLE:
                low += 1
            if low == high:
                break
        for index, cap in enumerate(caps):
            below = 0.0
            for k in range(low, min(high, int(cap) + 1)):
                below += mass[k] * (cap - k)
            means[case, index] = cap - below
    return means
