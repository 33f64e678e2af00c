"""Decisions at which a user's function has no value, and backtracking from them into its domain."""

from collections.abc import Callable

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats

_MOST_HALVINGS = 50  # by then a step is as short as the rounding error of its first length


class OutsideDomainError(InputError):
    """A user's function has no finite value or subgradient at a decision, which the message shows."""


def step_back(evaluate: Callable[[Floats], object], inside: Floats, trial: Floats) -> Floats:
    """Evaluate `trial`, or else the first point that works of those ever half as far from `inside`.

    A convex function's domain is convex, so from a point within it a short enough step stays within it.
    Returns the point that was evaluated. If none works, the error is that of the nearest.
    """
    for _ in range(_MOST_HALVINGS):
        try:
            evaluate(trial)
        except OutsideDomainError:
            trial = (inside + trial) / 2
        else:
            return trial
    evaluate(trial)
    return trial
