"""A decision that meets the rules, and the first units. Each is needed to find the other."""

import numpy as np

from bcdf.risk.aggregate import Floats
from bcdf.solver.passes import Passes
from bcdf.solver.problem import Problem
from bcdf.solver.scaling.rules import (
    breaks_rows,
    conflict,
    examine,
    nearest,
    polished,
    rule_scale,
    scaled_region,
)
from bcdf.solver.scaling.scales import Scales, measure_scales

_FAR = 1e6  # in units


def first_decision(
    problem: Problem, passes: Passes, guess: Floats | None
) -> tuple[Floats, Scales | None, list[str]]:
    """A decision near the guess and the scales there, or no scales and the names of rules that conflict."""
    rules = problem.constraints
    guess = np.clip(0.0 if guess is None else guess, rules.lower, rules.upper)
    names, scale = examine(rules, rule_scale(rules) if problem.scale is None else problem.scale)
    if names and not _may_be_noise(problem):
        return guess, None, names
    w = nearest(rules, scale, guess)
    if problem.scale is not None:
        return w, measure_scales(problem, passes, w), []

    w = polished(rules, scale, w)
    scales = measure_scales(problem, passes, w)
    if (np.abs(w - guess) > _FAR * scales.variables).any():  # the rules alone gave a poor idea of "near"
        w = nearest(rules, scales.variables, guess)
        scales = measure_scales(problem, passes, w)
    w = nearest(rules, scales.variables, w)
    if names:
        larger = (scales.variables > _FAR * scale).any()
        noise = larger and not breaks_rows(rules, scales.variables, w, doubted=1)
        return w, scales if noise else None, names
    if not scaled_region(rules, scales.variables).holds(w / scales.variables):
        names = conflict(rules, scales.variables)
    return w, None if names else scales, names


def _may_be_noise(problem: Problem) -> bool:
    """Sides of 1e-17 in place of 0 can conflict, and only the outcomes can show how small that conflict is.

    A user's function is not asked, since it may have no value where the rules are broken.
    """
    crossed = (problem.constraints.lower > problem.constraints.upper).any()
    return bool(problem.terms) and problem.known_convex and problem.scale is None and not crossed
