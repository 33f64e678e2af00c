"""`minimize` and `maximize`, with the checks of their options."""

import os
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import isfinite
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict, Unpack

from bcdf.engine.launch import Watcher, open_engine
from bcdf.errors import InputError, suggestion
from bcdf.events import Event, Notice
from bcdf.interruption import finishing
from bcdf.library.result import Result, in_original_variables, make_result
from bcdf.library.statement import build_problem, state_problem
from bcdf.risk.inputs.arguments import as_number, as_tolerance
from bcdf.solver import descent
from bcdf.solver.descent import Control
from bcdf.solver.integer import search
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.state import State

_TIME_LIMIT = "the time limit was reached"


class Options(TypedDict, total=False):
    x0: Any
    variables: int | Iterable[Any] | None
    integrality: Any
    tolerance: float
    starts: int | None
    accelerate: bool
    max_iterations: int
    time_limit: float | None
    client: Any
    checkpoint: str | os.PathLike[str] | None


def minimize(objective: Any, constraints: Any = (), bounds: Any = None, **options: Unpack[Options]) -> Result:
    """Find the decision with the least risk or cost.

    Parameters
    ----------
    objective : risk function, Linear, dict or array_like
        A `BufferedCDF` or a `BPOE`, or a convex weighted sum of other risk functions and of cost vectors.
        A `Convex` function with no data will also do, and 0 seeks any feasible decision.
    constraints : list or dict, optional
        Limits such as ``Superquantile(loss, 0.95) <= 0.03``, rules such as ``Linear(row) == 1`` or
        ``Cardinality() <= 5``, and SciPy's ``LinearConstraint``. The keys of a dict name them in the result
        and in messages.
    bounds : tuple, list, dict, pandas.DataFrame or scipy.optimize.Bounds, optional
        (lower, upper), each None, a number or a vector; a pair for each variable; or a frame with the
        columns ``lower`` and ``upper``. The default is free variables.
    **options : dict
        Any of the other parameters, by name.

    Other Parameters
    ----------------
    x0 : dict or array_like, optional
        A decision to start near. It need not be feasible.
    variables : int or iterable of labels, optional
        Their number, or their labels in the order of `x`. The default is those of the first outcome or
        cost that has the most labels.
    integrality : int, dict or array_like, optional
        As in ``scipy.optimize.milp``: 0 for a continuous variable, 1 for an integer, 2 for one that is 0 or
        within its bounds, and 3 for both. One code for all, or one for each. A variable that a dict or a
        series leaves out is continuous.
    tolerance : float, default 1e-6
        The relative gap, from 1e-9 to 0.1.
    starts : int, optional
        For a bCDF or rCDF, how many values of its multipliers to descend from. 1 is the paper's start
        alone. The default depends on the number of components.
    accelerate : bool, default True
        False runs the algorithm as the paper prints it.
    max_iterations : int, default 100
        For each start.
    time_limit : float, optional
        Seconds, after which the best feasible decision is checked and returned with the status "limit".
        With `integrality` or a `Cardinality`, the search uses the time to narrow its gap, and is "solved".
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.
    checkpoint : str or os.PathLike, optional
        A folder or ``s3://`` address in which the search is saved, and from which the same problem resumes.

    Returns
    -------
    Result
        A problem with no solution gives ``success=False`` and the reason.

    Raises
    ------
    InputError
        For a bad argument, or a problem that is not convex in the decision.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [0.08, -0.04], "bond": [0.01, 0.01]})
    >>> budget = bcdf.Linear({"oil": 1, "bond": 1}) == 1
    >>> target = bcdf.Expectation(gain) >= 0.014
    >>> result = bcdf.minimize(bcdf.Superquantile(-gain, 0.5), [budget, target], bounds=(0, 1))
    >>> result.success, result.x.round(4).tolist(), round(result.fun, 6)
    (True, [0.4, 0.6], 0.01)
    """
    return _optimize("minimize", objective, constraints, bounds, options)


def maximize(objective: Any, constraints: Any = (), bounds: Any = None, **options: Unpack[Options]) -> Result:
    """Find the decision with the greatest reward.

    Parameters
    ----------
    objective : risk function, Linear, dict or array_like
        A `ReducedCDF`, or a concave weighted sum of other risk functions and of cost vectors, such as a
        mean less a superquantile. A `Concave` function with no data will also do.
    constraints : list or dict, optional
        Limits such as ``Superquantile(loss, 0.95) <= 0.03``, rules such as ``Linear(row) == 1`` or
        ``Cardinality() <= 5``, and SciPy's ``LinearConstraint``. The keys of a dict name them in the result
        and in messages.
    bounds : tuple, list, dict, pandas.DataFrame or scipy.optimize.Bounds, optional
        (lower, upper), each None, a number or a vector; a pair for each variable; or a frame with the
        columns ``lower`` and ``upper``. The default is free variables.
    **options : dict
        Any of the other parameters, by name.

    Other Parameters
    ----------------
    x0 : dict or array_like, optional
        A decision to start near. It need not be feasible.
    variables : int or iterable of labels, optional
        Their number, or their labels in the order of `x`. The default is those of the first outcome or
        cost that has the most labels.
    integrality : int, dict or array_like, optional
        As in ``scipy.optimize.milp``: 0 for a continuous variable, 1 for an integer, 2 for one that is 0 or
        within its bounds, and 3 for both. One code for all, or one for each. A variable that a dict or a
        series leaves out is continuous.
    tolerance : float, default 1e-6
        The relative gap, from 1e-9 to 0.1.
    starts : int, optional
        For a bCDF or rCDF, how many values of its multipliers to descend from. 1 is the paper's start
        alone. The default depends on the number of components.
    accelerate : bool, default True
        False runs the algorithm as the paper prints it.
    max_iterations : int, default 100
        For each start.
    time_limit : float, optional
        Seconds, after which the best feasible decision is checked and returned with the status "limit".
        With `integrality` or a `Cardinality`, the search uses the time to narrow its gap, and is "solved".
    client : distributed.Client, optional
        A Dask client on which to run the passes. The default is threads in this process.
    checkpoint : str or os.PathLike, optional
        A folder or ``s3://`` address in which the search is saved, and from which the same problem resumes.

    Returns
    -------
    Result
        A problem with no solution gives ``success=False`` and the reason.

    Raises
    ------
    InputError
        For a bad argument, or a problem that is not convex in the decision.

    Examples
    --------
    >>> import bcdf
    >>> gain = bcdf.Affine({"oil": [0.08, -0.04], "bond": [0.01, 0.01]})
    >>> budget = bcdf.Linear({"oil": 1, "bond": 1}) == 1
    >>> tail = bcdf.Superquantile(-gain, 0.5) <= 0.01
    >>> result = bcdf.maximize(bcdf.Expectation(gain), [budget, tail], bounds=(0, 1))
    >>> result.success, result.x.round(4).tolist(), round(result.fun, 6)
    (True, [0.4, 0.6], 0.014)
    """
    return _optimize("maximize", objective, constraints, bounds, options)


def _optimize(verb: str, objective: Any, constraints: Any, bounds: Any, options: Options) -> Result:
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"{verb}() has no option {name!r}.{suggestion(name, Options.__annotations__)}")
    deadline = time.monotonic() + _as_seconds(options.get("time_limit"))

    def should_stop() -> str | None:
        return _TIME_LIMIT if time.monotonic() > deadline else None

    folder = _as_folder(options.get("checkpoint"))
    settings = _as_settings(options)
    with open_engine(client=options.get("client"), watcher=Watcher(should_stop=should_stop)) as engine:
        engine.check()
        statement = state_problem(
            objective,
            constraints,
            bounds,
            maximum=verb == "maximize",
            x0=options.get("x0"),
            variables=options.get("variables"),
            integrality=options.get("integrality"),
            engine=engine,
        )
        for text in statement.warnings:  # a script that looks only at the decision must see these too
            warnings.warn(text, UserWarning, stacklevel=3)
        problem = build_problem(statement, engine)
        with finishing(should_stop):
            control = Control(should_stop=should_stop, time_limit=_TIME_LIMIT if isfinite(deadline) else None)
            state = _descend(problem, settings, control, folder)
            state = in_original_variables(statement, problem, settings, state, engine)
    return make_result(statement, replace(state, warnings=(*statement.warnings, *state.warnings)))


def _descend(problem: Problem, settings: Settings, control: Control, folder: str | None) -> State:
    notices: list[str] = []

    def note(event: Event) -> None:
        if isinstance(event, Notice):
            notices.append(event.text)

    state = descent.start(problem, settings)
    if folder is not None:
        from bcdf.library.fingerprint import fingerprint
        from bcdf.solver.checkpoints import Checkpoints

        checkpoints = Checkpoints(folder, fingerprint(problem, settings))
        saved = checkpoints.load(note)
        state, control = state if saved is None else saved.state, replace(control, save=checkpoints.save)
    state = state if control.time_limit is None else search.with_more_time(state)
    state = descent.drive(state, partial(search.step, problem, settings), control)
    state = search.conclude(problem, settings, state)
    return replace(state, warnings=(*notices, *state.warnings))


def _as_seconds(value: Any) -> float:
    seconds = float("inf") if value is None else as_number(value, "time_limit")
    if seconds <= 0:
        raise InputError(f"time_limit must be a positive number of seconds, but is {seconds:g}.")
    return seconds


def _as_folder(value: Any) -> str | None:
    if value is not None and (
        not isinstance(value, str | os.PathLike) or not str(value) or Path(value).is_file()
    ):
        raise InputError(f"checkpoint must be a folder, but is {value!r}.")
    return None if value is None else os.fspath(value)


def _count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, but is {value!r}.")
    return int(value)


def _as_settings(options: Options) -> Settings:
    accelerate, starts = options.get("accelerate", Settings.accelerate), options.get("starts")
    if accelerate not in (True, False):
        raise InputError(f"accelerate must be True or False, but is {accelerate!r}.")
    starts = None if starts is None else _count(starts, "starts")
    tolerance = as_tolerance(options.get("tolerance", Settings.tolerance))
    iterations = _count(options.get("max_iterations", Settings.max_iterations), "max_iterations")
    return Settings(tolerance, bool(accelerate), starts, iterations)
