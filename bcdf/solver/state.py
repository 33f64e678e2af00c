"""The whole state of a descent between two steps. Its fields are the checkpoint format."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

import numpy as np

from bcdf.events import StepDone
from bcdf.risk.aggregate import Aggregate, Floats, Query
from bcdf.solver.passes import Entry
from bcdf.solver.scaling.scales import Scales

Status = Literal["solved", "infeasible", "unbounded", "limit", "failed"]
Optimum = Literal["global", "local", "heuristic", "unproved"]
Step = Literal[
    "start", "scan", "w-step", "a-step", "joint", "blocks", "check", "round", "exchange", "bound", "done"
]


@dataclass(frozen=True)
class Candidate:
    """A point of the descent. Unless it is feasible, its value says how far it is from the limits.

    "infeasible" holds at this a only. "impossible" comes from the limits that do not depend on a.
    "unbounded" has a ray, and its point is a feasible one from which that leaves.
    """

    status: Literal["feasible", "infeasible", "impossible", "unbounded"]
    point: Query
    value: float
    gap: float | None = None
    prices: Mapping[str, float] = field(default_factory=dict)  # shadow prices
    blamed: tuple[str, ...] = ()  # the limits that the certificate of infeasibility uses
    start: int = 0
    verified: bool | None = None  # whether the status and the gap passed the check. None: they have had none
    lower: float | None = None  # the proved bound behind the gap
    moves: Floats | None = None  # if the check failed, the units that it suggests for the variables

    @property
    def rank(self) -> tuple[bool, float]:
        return self.status != "feasible", self.value


@dataclass(frozen=True)
class Answer:
    """A decision, with every term evaluated at it afresh."""

    w: Floats
    objective: float
    values: Mapping[str, float]  # by term name
    a: Mapping[str, Floats]  # for each buffered term, the a at which E[g + 1]+ takes that value
    feasible: bool
    optimum: Optimum | None  # None if the search did not come to its own end
    gap: float | None  # relative. For a local optimum it certifies the last w-step, at its own a
    prices: Mapping[str, float]  # the change in the objective for a unit rise of each limit, row or bound
    relaxed: float | None = None  # under discrete rules: the optimum without them
    bound: float | None = None  # and the best bound with them


@dataclass(frozen=True)
class Warm:
    """An earlier answer to start from. `a` may lack terms, and `w` need not be feasible."""

    w: Floats
    a: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Multipliers:
    """The duals of a convex program at its optimum, in the solver's units."""

    functions: Floats
    rows: Floats
    reduced_costs: Floats


@dataclass(frozen=True)
class Trial:
    """A pattern of the discrete variables, and its best point at one a."""

    pattern: Floats
    candidate: Candidate  # if it is infeasible, its value is the largest violation of a limit
    multipliers: Multipliers | None = None


@dataclass(frozen=True)
class Solved:
    """A pattern on which a whole descent has ended."""

    pattern: Floats
    lower: float  # proved of its objective. It is infinite if the pattern is proved infeasible


@dataclass(frozen=True)
class IntegerSearch:
    """What the search over discrete decisions knows. `integer.sequence` explains its steps."""

    descent: "State | None" = None  # in progress. It shares the log, passes and pool of the outer state
    fixed: Floats | None = None  # the pattern of that descent, or None for the relaxation
    relaxation: "State | None" = None  # its last state, whose scales all later steps use
    bound: float = -np.inf
    master_bound: float = -np.inf  # it is the bound too, unless it holds for one a only
    master_start: int = 0  # which a that is: the current pattern's, or that of a further start
    current: Trial | None = None  # the best pattern so far
    incumbent: "State | None" = None  # the last state of the best descent on a pattern
    solved_best: Trial | None = None  # its pattern and point, if it is feasible
    tried: tuple[Floats, ...] = ()  # a pattern is here again if the master problem came back to it
    solved: tuple[Solved, ...] = ()
    cuts: tuple[Floats, ...] = ()  # of the master problem, as `CutPool` saves them
    gaps: tuple[float, ...] = ()  # to `bound`, before the first master problem and after each
    node_factor: int = 1  # by which the master problem's limit on nodes has grown
    iteration: int = 0  # of the log
    time_limit: str | None = None  # as in `Control`
    may_go_on: bool = False  # whether it ended on a stall, and would go on under a time limit
    large: tuple[int, ...] = ()  # the integers whose values are so large that they are rounded last
    relaxes_large: bool = False  # whether they are still continuous
    unrounded: Trial | None = None  # the best pattern while they were

    @property
    def answer(self) -> Answer | None:
        """The incumbent's, if it is feasible."""
        answer = self.incumbent.answer if self.incumbent else None
        return answer if answer is not None and answer.feasible else None


@dataclass(frozen=True)
class State:
    next_step: Step = "start"
    stopped: str | None = None  # why the last step returned early
    status: Status | None = None
    message: str = ""
    answer: Answer | None = None  # when infeasible, the decision that came closest, if there is one
    warnings: tuple[str, ...] = ()
    log: tuple[StepDone, ...] = ()
    passes: int = 0
    notes: Mapping[str, Any] = field(default_factory=dict)  # the model's own

    warm: Warm | None = None
    scales: Scales | None = None
    pool: tuple[Floats, ...] = ()
    witnesses: tuple[Floats, ...] = ()  # the points of the convexity check
    start: int = 0
    iteration: int = 0
    queue: tuple[Query, ...] = ()  # the starts still to come
    proposal: Query | None = None  # where the next w-step starts, if not at the current point
    current: Candidate | None = None
    previous: Candidate | None = None  # at the end of the iteration before
    best: Candidate | None = None  # of the finished starts
    checked: Candidate | None = None  # the best at the last check, if the descent went on from there
    exhausted: tuple[int, ...] = ()  # the starts that ran out of iterations
    proved: float | None = None  # a lower bound over all a, where there is one

    journal: tuple[Entry, ...] = ()  # the passes of an unfinished step
    found: Candidate | None = None  # and its best feasible point

    verified: Status | None = None  # the status, if its claim holds for every decision and passed the check
    integer: IntegerSearch | None = None  # under discrete rules

    @property
    def is_proved(self) -> bool:
        """Whether this is a proved "global", "infeasible" or "unbounded". A model may change the status."""
        is_global = self.answer is not None and self.answer.optimum == "global"
        return (
            self.verified is not None
            and self.verified == self.status
            and (self.status != "solved" or is_global)
        )

    @property
    def done(self) -> bool:
        return self.next_step == "done"

    def pack(self) -> tuple[Any, dict[str, np.ndarray]]:
        """The state as JSON data and one flat array of numbers."""
        arrays: list[Floats] = []
        sizes = [0]

        def encode(value: Any) -> Any:
            if is_dataclass(value):
                parts = {part.name: encode(getattr(value, part.name)) for part in fields(value)}
                return {"record": type(value).__name__, "fields": parts}
            if isinstance(value, np.ndarray):
                arrays.append(value.ravel())
                sizes.append(sizes[-1] + value.size)
                return {"at": sizes[-2], "shape": list(value.shape)}
            if isinstance(value, Mapping):
                return {"map": [[key, encode(item)] for key, item in value.items()]}
            if isinstance(value, tuple | list):
                return [encode(item) for item in value]
            if isinstance(value, float):
                return float(value) if np.isfinite(value) else {"float": str(value)}
            return value

        return encode(self), {"numbers": np.concatenate([np.zeros(0), *arrays])}

    @staticmethod
    def unpack(data: Any, arrays: Mapping[str, np.ndarray]) -> "State":
        numbers = arrays["numbers"]

        def decode(value: Any) -> Any:
            if isinstance(value, list):
                return tuple(decode(item) for item in value)
            if not isinstance(value, dict):
                return value
            if "record" in value:
                return _RECORDS[value["record"]](
                    **{name: decode(part) for name, part in value["fields"].items()}
                )
            if "at" in value:
                return numbers[value["at"] :][: int(np.prod(value["shape"]))].reshape(value["shape"]).copy()
            if "map" in value:
                return {key: decode(item) for key, item in value["map"]}
            return float(value["float"])

        state: State = decode(data)
        return state


# A checkpoint holds these names. A record that is renamed keeps its old name here as well.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(State, Candidate, Answer, Warm, Scales, Query, Entry, Aggregate, StepDone),
        *(IntegerSearch, Trial, Multipliers, Solved),
    )
}
