"""The order of the steps under discrete rules, and what each does to the state.

    descent on the relaxation -> round -> exchange ... -> descent on the pattern -> bound ... -> done
                                              ^                                        |
                                              +---------- a better pattern ------------+

The relaxation gives the first bound and the units. `rounding` finds a first pattern and `exchanges` improves
it. A whole descent on that pattern gives the answer, with its check and its shadow prices. Each bound step is
a round of `outer_approximation`, until the gap is closed or the bound stalls. Under a time limit a stall does
not end the search.

With a bCDF or rCDF of several components the master problem holds for one a only. It then proposes patterns,
and does not raise the bound. When it has none left, it goes on to the a of the descent's next start.

An integer whose values are large, such as a number of shares, moves the objective by less than HiGHS can
resolve, and a MILP over it can give a false bound. So the search takes it as continuous, which keeps the
bound valid. Rounding, exchanges and a descent then run once more, with it whole.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bcdf.risk.aggregate import Floats, Query
from bcdf.solver.integer import claims
from bcdf.solver.integer.exchanges import exchange
from bcdf.solver.integer.milp import LARGE_INTEGER
from bcdf.solver.integer.outer_approximation import outer_round
from bcdf.solver.integer.patterns import occurrences, pattern_of
from bcdf.solver.integer.rounding import conflicting_rules, dive, round_large
from bcdf.solver.integer.trials import Trials, cutoff
from bcdf.solver.problem import Problem
from bcdf.solver.scaling.scaled_problem import ScaledProblem
from bcdf.solver.state import Candidate, IntegerSearch, Solved, State, Trial, Warm
from bcdf.solver.steps.starts import first_point, further_starts, with_quantiles

# The bound has stalled if some rounds together took less than this part off the gap.
_LEAST_PROGRESS = 0.1
# Their number is this budget over the number of discrete variables, with which a round's cost grows. A
# continuous one counts several times, since its relaxation is weak and more rounds seldom help.
_PATIENCE_BUDGET, _WEIGHT_OF_CONTINUOUS, _MOST_PATIENCE = 400, 4, 30
_PATIENCE_WITHOUT_DECISION = 10  # times as many rounds, while there is no gap by which to see progress
_LEAST_GAIN_BY_A = 1e-3  # relative. A descent that gains more has so changed a that exchanges may gain again


def problem_in_force(problem: Problem, search: IntegerSearch) -> Problem:
    """With large integers, time must be left to round them."""
    if problem.discrete is None or not search.large:
        return problem
    integer = problem.discrete.integer.copy()
    integer[list(search.large)] = not search.relaxes_large
    return replace(problem, discrete=replace(problem.discrete, integer=integer, may_use_time=False))


def after_relaxation(problem: Problem, state: State, search: IntegerSearch, last: State) -> State:
    state = replace(state, warnings=last.warnings, start=last.start + 1, iteration=max(state.iteration, 1))
    if last.status != "unbounded" and not (last.answer and last.answer.feasible):
        state = replace(state, status=last.status, message=last.message, verified=last.verified)
        return replace(state, answer=last.answer, integer=search)
    bound = _lower_bound(last)
    rules, scales = problem.discrete, last.scales
    assert rules is not None
    assert scales is not None
    is_large = rules.integer & (scales.variables > LARGE_INTEGER)
    has_others = (rules.switched | (rules.integer & ~is_large)).any()
    search = replace(
        search,
        relaxation=last,
        bound=bound,
        master_bound=bound,
        large=tuple(np.flatnonzero(is_large).tolist()),
        relaxes_large=bool(is_large.any() and has_others),
    )
    return replace(state, next_step="round", integer=search)


def _lower_bound(last: State) -> float:
    """What a finished descent proved, or for a local optimum that value."""
    if last.status == "infeasible" and last.is_proved:
        return np.inf
    if last.status != "solved" or last.answer is None or last.best is None:
        return -np.inf
    proved = last.best.lower if last.proved is None else last.proved
    is_local = last.answer.optimum == "local" or proved is None
    return last.answer.objective if is_local else min(last.answer.objective, proved or 0.0)


def _relaxed_optimum(scaled: ScaledProblem, search: IntegerSearch) -> Candidate:
    assert search.relaxation is not None
    assert search.relaxation.best is not None
    return replace(search.relaxation.best, point=scaled.rescaled(search.relaxation.best.point))


def _round(trials: Trials, state: State) -> State:
    """An earlier answer, or a guess, gets a trial too if it keeps the discrete rules."""
    scaled, search, rules = trials.scaled, trials.search, trials.rules
    relaxed, has_large = _relaxed_optimum(scaled, search), _has_large_integers(search)
    trials.keep_cuts_of_relaxation(relaxed)
    w = scaled.problem.guess if state.warm is None else state.warm.w
    if w is not None and (pattern := pattern_of(rules, w)) is not None:
        trials.attempt(pattern, with_quantiles(scaled, first_point(scaled, w, state.warm)))
    if has_large:
        continuous = problem_in_force(scaled.problem, replace(search, relaxes_large=True))
        unrounded = search.unrounded or Trial(np.zeros(len(rules.integer)), relaxed)
        round_large(trials, Trials(replace(scaled, problem=continuous), search), unrounded)
    may_have_pattern = has_large or dive(trials, relaxed.point)
    if trials.current is not None:
        return replace(state, next_step="exchange", integer=trials.search)
    if may_have_pattern:
        return _bound_or_end(scaled, state, trials.search)
    names = conflicting_rules(rules, scaled.problem.constraints, scaled.scales.variables)
    message = f"These rules cannot hold together within the bounds: {'; '.join(names)}."
    return replace(state, next_step="done", status="infeasible", verified="infeasible", message=message)


def _has_large_integers(search: IntegerSearch) -> bool:
    """Among the rules in force. Nothing that a MILP says of them is then taken as proved."""
    return bool(search.large) and not search.relaxes_large


def _exchange(trials: Trials, state: State) -> State:
    scaled, current, search = trials.scaled, trials.current, trials.search
    assert current is not None
    assert search.relaxation is not None
    # If the relaxation is unbounded, one feasible pattern shows that the problem is, and none is best.
    is_enough = search.relaxation.status == "unbounded" and current.candidate.status == "feasible"
    is_closed = cutoff(scaled, current.candidate) <= search.bound and claims.is_bound_proved(search)
    if not (is_enough or is_closed):
        if current.multipliers is None:  # it comes from a descent, whose a and units were others
            again = trials.solve(current.pattern, True, current.candidate.point)
            if again is not None and again.candidate.status == current.candidate.status:
                trials.current = replace(current, multipliers=again.multipliers)
        exchange(trials)
    search = trials.search
    if trials.has_improved:
        return replace(state, integer=search)
    if search.answer is not None and current.candidate.value >= search.answer.objective:
        return _bound_or_end(scaled, state, search)
    return _start_descent(scaled, state, search, current.pattern, current.candidate.point)


def _start_descent(
    scaled: ScaledProblem, state: State, search: IntegerSearch, pattern: Floats, point: Query
) -> State:
    a = {scaled.terms[j].name: point.a[scaled.part(j)] / -point.z[j] for j in scaled.buffered}
    first = State(warm=Warm(point.w, a))
    return replace(state, next_step=first.next_step, integer=replace(search, descent=first, fixed=pattern))


def after_pattern(
    scaled: ScaledProblem, state: State, search: IntegerSearch, pattern: Floats, last: State
) -> State:
    """A whole descent has ended. Where it disagrees with the pattern's trial, the descent stands."""
    if last.status == "unbounded":
        return replace(
            state, status=last.status, verified=last.verified, message=last.message, integer=search
        )
    solved = (*search.solved, Solved(pattern, _lower_bound(last)))
    search, trial = (
        replace(search, solved=solved, iteration=search.iteration + last.iteration),
        search.current,
    )
    was_current = trial is not None and np.array_equal(trial.pattern, pattern)
    before, found = search.answer, replace(search, incumbent=last).answer
    if found is not None and last.best is not None and (before is None or found.objective < before.objective):
        candidate = Candidate("feasible", scaled.rescaled(last.best.point), found.objective)
        best = Trial(pattern, candidate)
        search = replace(search, incumbent=last, current=best, solved_best=best)
        was_as_good = trial and trial.candidate.rank <= (
            False,
            found.objective + _LEAST_GAIN_BY_A * abs(found.objective),
        )
        if not (was_current and was_as_good):
            return replace(state, next_step="exchange", integer=search)
    elif trial is not None and was_current:
        current = search.solved_best if trial.candidate.status == "feasible" else trial
        search = replace(search, incumbent=search.incumbent if before else last, current=current)
    return _bound_or_end(scaled, state, search)


def _bound(trials: Trials, state: State) -> State:
    scaled, before = trials.scaled, trials.search
    excluded = [one for one in before.solved if occurrences(one.pattern, before.tried) > 1]
    point = (trials.best or _relaxed_optimum(scaled, before)).point
    points = (point, *(further_starts(scaled, point) if scaled.free else ()))
    found = outer_round(trials, points[before.master_start], excluded)
    bound, has_more_nodes = (
        max(before.master_bound, found.bound),
        found.hit_node_limit and bool(before.time_limit),
    )
    to_beat = cutoff(scaled, trials.best)
    claimed = bound if claims.is_bound_proved(before) and not scaled.free else before.bound
    search = replace(
        trials.search,
        master_bound=bound,
        bound=claimed,
        gaps=(*before.gaps, to_beat - claimed if np.isfinite(to_beat) else np.inf),
        node_factor=before.node_factor * (2 if has_more_nodes else 1),
    )
    if trials.has_improved:
        return replace(state, next_step="exchange", integer=search)
    if found.is_exhausted and before.master_start + 1 < len(points):
        search = replace(search, master_start=before.master_start + 1, master_bound=search.bound)
        return _bound_or_end(scaled, state, search)
    if found.is_exhausted:
        return _ended(scaled, state, search, is_exhausted=True)
    if found.came_back is None:
        can_go_on = len(search.tried) > len(before.tried) or bound > before.master_bound or has_more_nodes
    elif occurrences(found.came_back[0], [one.pattern for one in search.solved]):
        can_go_on = not occurrences(found.came_back[0], [one.pattern for one in excluded])
    else:
        return _start_descent(scaled, state, search, *found.came_back)
    if can_go_on:
        return _bound_or_end(scaled, state, search)
    return _stalled(scaled, state, search) if found.hit_node_limit else _ended(scaled, state, search)


def _bound_or_end(scaled: ScaledProblem, state: State, search: IntegerSearch) -> State:
    assert search.relaxation is not None
    if (answer := search.answer) is not None:
        is_closed = claims.relative_gap(scaled, answer.objective, search.bound) <= scaled.settings.tolerance
        if is_closed or search.relaxation.status == "unbounded":
            return _ended(scaled, state, search)
    if _has_large_integers(search):
        return _ended(scaled, state, search)
    if not search.gaps:
        search = replace(search, gaps=(np.inf if answer is None else answer.objective - search.bound,))
    if search.time_limit is None and _has_stalled(scaled, search):
        return _stalled(scaled, state, search)
    return replace(state, next_step="bound", integer=search)


def _ended(scaled: ScaledProblem, state: State, search: IntegerSearch, is_exhausted: bool = False) -> State:
    """The last state, unless large integers are still to be rounded."""
    if not search.relaxes_large or search.solved_best is None:
        return claims.ended(scaled, state, search, is_exhausted)
    rounding = IntegerSearch(
        relaxation=search.relaxation,
        bound=search.bound,
        iteration=search.iteration,
        large=search.large,
        unrounded=search.solved_best,
    )
    return replace(state, next_step="round", integer=rounding)


def _stalled(scaled: ScaledProblem, state: State, search: IntegerSearch) -> State:
    assert scaled.problem.discrete is not None
    return _ended(scaled, state, replace(search, may_go_on=scaled.problem.discrete.may_use_time))


def _has_stalled(scaled: ScaledProblem, search: IntegerSearch) -> bool:
    """A large problem whose bound cannot rise gets no round at all, once it has a decision."""
    rules, gaps = scaled.problem.discrete, search.gaps
    assert rules is not None
    size = rules.integer.sum() + _WEIGHT_OF_CONTINUOUS * (rules.switched & ~rules.integer).sum()
    patience = min(_PATIENCE_BUDGET // int(size), _MOST_PATIENCE)
    if search.answer is None:
        return len(gaps) > max(patience, 1) * _PATIENCE_WITHOUT_DECISION
    patience = patience if scaled.free else max(patience, 1)
    return len(gaps) > patience and gaps[-1] >= (1 - _LEAST_PROGRESS) * gaps[-1 - patience]


STEPS: dict[str, Callable[[Trials, State], State]] = {"round": _round, "exchange": _exchange, "bound": _bound}
