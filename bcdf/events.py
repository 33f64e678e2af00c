"""What a computation says while it works. The terminal, Prefect and the result file each render these."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar


@dataclass(frozen=True)
class Notice:
    """Something that the user should know, such as what a column was taken for.

    Those that are given while inputs are read are kept in the result, as its warnings and its assumptions.
    """

    text: str
    warning: bool = False


@dataclass(frozen=True)
class Progress:
    """`done` of `total` chunks of an activity such as simulating. The total of a stream is unknown."""

    activity: str
    done: int
    total: int | None


@dataclass(frozen=True)
class PassDone:
    """One more pass over the scenarios, inside a step."""

    step: str
    passes: int  # since the start of the run
    objective: float | None
    gap: float | None
    bound: float | None = None  # under discrete rules, the best bound on the objective


@dataclass(frozen=True)
class StepDone:
    """One finished step of the descent: a row of its log."""

    start: int  # which start of the search, from 1
    iteration: int  # from 1 within each start
    step: str  # as in `solver.state.Step`, such as "w-step"
    objective: float | None  # None until a feasible decision is known
    gap: float | None  # proved by the master problem, relative
    seconds: float
    passes: int  # in this step
    slacks: dict[str, float]  # of each risk limit, in percent of the limit: (47) in the paper
    bound: float | None = None  # under discrete rules, the best bound on the objective


Event = Notice | Progress | PassDone | StepDone
Emit = Callable[[Event], None]
Figures = TypeVar("Figures", bound=PassDone | StepDone)


def ignore(event: Event) -> None:
    """The listener of a silent computation."""


def as_shown(event: Figures, shown: Callable[[float], float]) -> Figures:
    """With the objective and its bound as the user sees them, since the solver always minimises."""
    objective, bound = (None if value is None else shown(value) for value in (event.objective, event.bound))
    return replace(event, objective=objective, bound=bound)


def with_objective_shown(emit: Emit, shown: Callable[[float], float]) -> Emit:
    """A listener that passes on each event `as_shown`."""
    return lambda event: emit(as_shown(event, shown) if isinstance(event, PassDone | StepDone) else event)
