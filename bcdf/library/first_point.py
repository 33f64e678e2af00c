"""A first decision at which the user's own functions have a value."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from bcdf.risk.aggregate import Floats, Oracle
from bcdf.risk.domain import OutsideDomainError
from bcdf.solver.problem import LinearConstraints
from bcdf.solver.scaling.constraints import conflict, constraint_scale, nearest

_DISTANCES = (1.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6)


def within_domain(oracle: Oracle, rules: LinearConstraints, guess: Floats | None) -> Floats | None:
    """`guess` if the solver can start from it, and otherwise a decision that meets the rules and will do."""
    scale = constraint_scale(rules)
    if conflict(rules, scale):
        return guess  # the solver says which rules they are
    first = nearest(rules, scale, np.zeros(len(scale)) if guess is None else guess)
    try:
        oracle.summarise(first)
    except OutsideDomainError as error:
        fault, cause = str(error), error.__cause__
    else:
        return guess
    tried = {first.tobytes()}
    for candidate in _candidates(rules, scale):
        w = nearest(rules, scale, candidate)
        if w.tobytes() not in tried:
            tried.add(w.tobytes())
            with suppress(OutsideDomainError):
                oracle.summarise(w)
                return w
    others = f" That was the start, and none of {len(tried) - 1} others that were tried has a value either."
    message = fault + others * (len(tried) > 1)
    if isinstance(cause, ArithmeticError):  # the function may be at fault, so the caller gets its own error
        cause.add_note(message)
        raise cause
    raise OutsideDomainError(message)


def _candidates(rules: LinearConstraints, scale: Floats) -> Iterator[Floats]:
    """Points at many distances from the one nearest 0: toward the middle of the bounds, and to each side."""
    origin = np.clip(0.0, rules.lower, rules.upper)
    lower = np.where(np.isfinite(rules.lower), rules.lower, origin - 2 * scale)
    upper = np.where(np.isfinite(rules.upper), rules.upper, origin + 2 * scale)
    for distance in _DISTANCES:
        for target in ((lower + upper) / 2, (origin + upper) / 2, (origin + lower) / 2):
            yield origin + distance * (target - origin)
