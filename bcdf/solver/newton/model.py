"""What one pass says about the functions near its point, as a small problem in the move from there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bcdf.interruption import check_stop
from bcdf.risk.aggregate import Floats
from bcdf.risk.working_set import Ints
from bcdf.solver.convex.program import Region

# The price of breaking a constraint. It keeps every model feasible, and is far above any usual multiplier.
PENALTY = 1e4
_HEAVY = 10.0  # a row with this many times the usual weight is multiplied in double precision
_BLOCK_PRODUCTS = 16 * 10**9  # rows times the square of the variables: a few tenths of a second on one core


@dataclass(frozen=True)
class Hinges:
    """Each scenario adds the largest of 0 and `slopes @ move - distances` over its switches to its piece."""

    slopes: Floats  # (switches, variables), with the scenario's probability in them
    distances: Floats
    scenario: Ints  # (switches,), counting up from 0
    piece: Ints  # (scenarios,)

    def __len__(self) -> int:
        return len(self.scenario)

    def total(self, values: Floats) -> Floats:
        """The sum over each scenario's switches."""
        return np.bincount(self.scenario, values, len(self.piece)).astype(np.float64, copy=False)

    @cached_property
    def _rivals(self) -> tuple[Ints, Ints, Ints]:
        """The switches that share a scenario, where each scenario's begin, and which is each one's."""
        shared = np.flatnonzero(np.bincount(self.scenario)[self.scenario] > 1)
        _, firsts, owner = np.unique(self.scenario[shared], return_index=True, return_inverse=True)
        return shared, firsts, owner

    @cached_property
    def _single(self) -> NDArray[np.float32]:
        return self.slopes.astype(np.float32)

    def scatter(self, weights: Floats, own_weight: Floats) -> Floats:
        """The sum over scenarios of the weighted scatter matrix of their switches' slopes.

        A scenario's present choice takes part with a slope of 0 and its `own_weight`. This is the curvature
        of a smoothed maximum, and of an interior point's barrier. Single precision is twice as fast, and is
        enough but for rows that outweigh the usual ones by far.
        """
        others = self.total(weights)
        kept = np.sqrt(own_weight / (own_weight + others))
        factors = np.sqrt(weights) * kept[self.scenario]
        shared, firsts, owner = self._rivals
        factors[shared] = 0.0
        usual = np.partition(factors, 2 * len(factors) // 3)[2 * len(factors) // 3]
        heavy = np.flatnonzero(factors > _HEAVY * usual)
        rows = self.slopes[heavy] * factors[heavy, np.newaxis]
        factors[heavy] = 0.0
        largest = factors.max() or 1.0
        light = self._single * (factors / largest).astype(np.float32)[:, np.newaxis]
        if len(shared):
            rivals, weight, scenario = self.slopes[shared], weights[shared], self.scenario[shared[firsts]]
            pull = (1 - kept[scenario]) / np.maximum(others[scenario], 1e-300)
            centres = np.add.reduceat(rivals * (weight * pull[owner])[:, np.newaxis], firsts)
            rows = np.vstack([rows, (rivals - centres[owner]) * np.sqrt(weight)[:, np.newaxis]])
        matrix = np.multiply(_gram(light), largest**2, dtype=np.float64)
        if len(rows):
            matrix += _gram(rows)
        return matrix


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
    """Minimise the largest of the first `objectives` functions, and keep the others at or below 0.

    Function i is `values[i] + gradients[i] @ move + move @ curvatures[i] @ move / 2`, plus `weights[i]` times
    the pieces' hinges. The objective also has `damping * move @ move / 2`.
    """

    region: Region  # of the move, with finite bounds
    values: Floats
    gradients: Floats
    objectives: int
    weights: Floats  # (functions, pieces)
    hinges: Hinges
    curvatures: Floats | None = None  # (functions, variables, variables)
    damping: float = 0.0


@dataclass(frozen=True)
class Move:
    step: Floats
    value: float  # of the model's objective
    violation: float  # of its constraints
    multipliers: Floats  # of the functions
    shares: Floats  # how much of each switch the multipliers make, from 0 to 1


def shares_of(prices: Floats, own_prices: Floats, hinges: Hinges) -> Floats:
    """Multipliers on the switches as shares, which for one scenario add up to at most 1."""
    prices = np.maximum(prices, 0.0)
    whole = (hinges.total(prices) + np.maximum(own_prices, 0.0))[hinges.scenario]
    return np.divide(prices, whole, out=np.zeros(len(prices)), where=whole > 0)
