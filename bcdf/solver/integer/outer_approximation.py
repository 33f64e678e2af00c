"""The bound, by outer approximation (Duran and Grossmann, 1986; Fletcher and Leyffer, 1994).

The master problem is Kelley's, with the discrete rules added and with the cuts that the trials kept:

    minimise    linear_0 @ v + offset_0 + weights_0 @ t
    subject to  the same is below the cutoff,  linear_i @ v + offset_i + weights_i @ t <= 0 for each limit i,
                t_j >= each cut of summand j,  v in the region,  and v keeps the discrete rules

Cuts underestimate, so this MILP is a relaxation. HiGHS's bound on it bounds the problem, and if it is
infeasible then no pattern beats the cutoff. Otherwise its pattern gets a trial, whose cuts keep it from
coming back. One that comes back all the same is within HiGHS's tolerances of the cutoff or of a limit. It
then gets a whole descent, and a no-good cut.

The master's patterns tend to break a limit, by about as much as the cuts underestimate it. So after one that
does, the master is solved again with the limits tightened by that much, for a pattern that keeps them.

A buffered probability is below q only where z + H / q is negative. So an infeasible master problem with that
objective and the cutoff 0 proves the bound q, and q is found by bisection.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.convex.certificate import relaxation
from bcdf.solver.integer.milp import PatternProgram, Proposals
from bcdf.solver.integer.patterns import occurrences
from bcdf.solver.integer.trials import Trials, cutoff, program_at, tightened
from bcdf.solver.state import Candidate, Solved
from bcdf.solver.steps.w_program import WProgram
from bcdf.solver.steps.w_step import LARGE_GAIN

_MOST_NODES = 2000  # of a master problem, times the search's `node_factor`
_MOST_PROPOSALS = 3  # of one master problem that get a trial, which costs less than another master problem
_TIGHTENED_GAP, _TIGHTENED_NODES = 3e-3, 200  # under tightened limits the master need only find a pattern
_BISECTED_GAP = 0.01  # a probability that is this near to its bound is tested at the cutoff itself


@dataclass(frozen=True)
class Round:
    bound: float  # infinite if no pattern keeps the limits
    is_exhausted: bool  # no pattern is left that could beat the cutoff
    hit_node_limit: bool
    came_back: tuple[Floats, Query] | None  # the master's pattern and point, if that had had its trial


def outer_round(trials: Trials, point: Query, excluded: Sequence[Solved]) -> Round:
    """One master problem at the a of `point`, and the trials of its patterns."""
    scaled, search = replace(trials.scaled, margin=0.0), trials.search
    level = to_beat = cutoff(scaled, trials.best)
    is_probability, low = scaled.buffered_objective is not None, max(search.master_bound, 0.0)
    if is_probability and np.isfinite(level) and low < min(level, 1.0) * (1 - _BISECTED_GAP):
        level = (low + min(level, 1.0)) / 2
    program = program_at(scaled, point, level)
    gap, nodes = scaled.settings.tolerance / 10, _MOST_NODES * search.node_factor
    master = _solve_master(trials, program, level, excluded, 0.0, gap, nodes)

    proposals = [(one.pattern, program.point(one.v)) for one in master.found]
    came_back = proposals[0] if proposals and occurrences(proposals[0][0], trials.tried) else None
    found = _attempt_new(trials, proposals, _MOST_PROPOSALS)
    if came_back is not None:
        trials.tried.append(came_back[0])
    elif found and found[0] and found[0].status != "feasible" and not trials.has_improved:
        inside = _solve_master(
            trials, program, level, excluded, found[0].value, _TIGHTENED_GAP, _TIGHTENED_NODES
        )
        _attempt_new(trials, [(one.pattern, program.point(one.v)) for one in inside.found], 1)

    if is_probability:
        bound = level if master.bound == np.inf else -np.inf
    else:
        bound = min(master.bound * scaled.objective_unit, level)
    bound = min([bound, *(solved.lower for solved in excluded)])
    return Round(bound, master.bound == np.inf and level == to_beat, master.hit_node_limit, came_back)


def _attempt_new(
    trials: Trials, proposals: Sequence[tuple[Floats, Query]], most: int
) -> list[Candidate | None]:
    found: list[Candidate | None] = []
    for pattern, point in proposals:
        if len(found) < most and not occurrences(pattern, trials.tried):
            found.append(trials.attempt(pattern, point))
    return found


def _solve_master(
    trials: Trials,
    program: WProgram,
    level: float,
    excluded: Sequence[Solved],
    margin: float,
    gap: float,
    most_nodes: int,
) -> Proposals:
    """For an objective below `level`, with each limit tightened by `margin`."""
    scaled, convex, width = trials.scaled, tightened(program.convex, margin), len(program.start)
    cuts = [convex.linearise(summand, trials.cuts.cuts(term)) for summand, term in enumerate(convex.terms)]
    owners = np.repeat(np.arange(len(cuts)), list(map(len, cuts))).astype(np.intp)
    rows = np.vstack([np.zeros((0, width + 1)), *cuts])
    region = relaxation(convex.region, convex.functions, convex.floor, rows, owners)
    lower, upper = region.lower.copy(), region.upper.copy()  # the last variable is the objective
    if scaled.buffered_objective is None:
        upper[-1] = level / scaled.objective_unit
    else:
        lower[-1], upper[-1] = LARGE_GAIN, 0.0 if np.isfinite(level) else np.inf
    master = PatternProgram(trials.rules, scaled.scales.variables, replace(region, lower=lower, upper=upper))
    master.exclude([solved.pattern for solved in excluded])
    return master.solve(np.append(np.zeros(len(lower) - 1), 1.0), 0.0, gap, most_nodes)
