"""What every kind of config provides, so that one runner can solve them all.

The functions at the end give the solver's settings, and the solver's part of a result.
"""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Container, Mapping
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_serializer, model_validator

from bcdf.engine.base import Engine
from bcdf.events import Emit
from bcdf.report import PLAIN_TITLE
from bcdf.report.exhibits import Exhibits
from bcdf.report.sheets import Sheet
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.options import ALWAYS_RECORDED
from bcdf.solver.problem import Settings
from bcdf.solver.state import State

if TYPE_CHECKING:
    from bcdf.solver.descent import Control


def _resolve(path: str, info: pydantic.ValidationInfo) -> str:
    folder, given = str((info.context or {}).get("folder", ".")), Path(path).expanduser()
    if "://" in path:
        return path
    if "://" in folder and not given.is_absolute():
        scheme, _, rest = folder.partition("://")
        return f"{scheme}://{posixpath.normpath(posixpath.join(rest, path))}"
    return str(Path(folder, given).resolve())


# A URL, or a path relative to the folder given as `context={"folder": ...}`: that of the config file.
Location = Annotated[str, AfterValidator(_resolve)]


class Section(BaseModel):
    """A table of a config file. Unknown keys, NaN, and text where a number belongs are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def without_unset(dumped: Mapping[str, Any], always: Container[str]) -> dict[str, Any]:
    """Fingerprints are made from dumps. So a key that format version 1 lacked counts only if set."""
    return {key: value for key, value in dumped.items() if value is not None or key in always}


CellValues = str | int | float | list[str | int | float]


class FormatSection(Section):
    """How to read a table that leaves it in doubt. `TableOptions` explains each key."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: int | None = Field(default=None, ge=0)
    sheet: str | None = None
    last_row: int | None = Field(default=None, ge=1)
    where: dict[str, CellValues] | None = None
    missing: CellValues | None = None
    probability: str | bool | None = None
    sum_by: str | list[str] | None = None
    period_count: int | None = Field(default=None, ge=1)
    max_by: str | list[str] | None = None

    @property
    def options(self) -> TableOptions:
        return TableOptions(**self.model_dump())

    @model_validator(mode="after")
    def _options_are_known(self) -> Self:
        _ = self.options
        return self

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: pydantic.SerializerFunctionWrapHandler) -> dict[str, Any]:
        return without_unset(dump(self), always=ALWAYS_RECORDED)


class SolverSection(Section):
    tolerance: float = Field(default=1e-6, ge=1e-9, le=0.1)
    accelerate: bool = True
    time_limit: float | None = Field(default=None, gt=0)
    starts: int | None = Field(default=None, ge=1, le=1000)
    max_iterations: int = Field(default=100, ge=1)
    checkpoint_seconds: float = Field(default=60.0, gt=0)


class Model(ABC):
    """A config with its small inputs read and checked. Call `prepare` before the methods below it."""

    fingerprint: str  # a digest of the problem and its data: equal exactly when a checkpoint may be resumed
    inputs: Mapping[str, str]  # the digest of each input file or store, by its config key

    @abstractmethod
    def write_scenarios(self, location: str, engine: Engine, emit: Emit) -> None:
        """Write the config's scenarios as a store at `location`."""

    @abstractmethod
    def prepare(self, stores: str, engine: Engine, emit: Emit) -> list[str]:
        """Bind the model to `engine`, and return the location of each store that it reads.

        Stores that it has to write go under the folder `stores`, named by a digest of what they are made
        from, and are used again if they are already there.
        """

    @abstractmethod
    def start(self, earlier: Mapping[str, Any] | None = None) -> State:
        """The state before the first step: warm, if given the result of an earlier run."""

    @abstractmethod
    def step(self, state: State, control: "Control") -> State:
        """Take the step `state.next_step`. The argument is left unchanged."""

    @abstractmethod
    def result(self, state: State) -> dict[str, Any]:
        """The answer as JSON data. For a stopped state, that is the best feasible decision, checked."""

    @abstractmethod
    def sheets(self, result: Mapping[str, Any]) -> dict[str, Sheet]:
        """The tables of a result that holds a decision, by file stem."""

    @abstractmethod
    def changes(self, earlier: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, Any]:
        """What differs from an earlier result, and how its decision fares on these scenarios."""

    def trade_from(self, earlier: Mapping[str, Any]) -> str | None:
        """Take the decision of an earlier result as what is held now. Call it before `prepare`.

        Returns a digest of that decision if the problem depends on it, as under a cap on turnover.
        """
        return None

    def exhibits(self, result: Mapping[str, Any]) -> Exhibits:
        """What the report shows of a whole result.json, which may hold no decision. It may make passes."""
        return Exhibits(PLAIN_TITLE)


class ModelConfig(Section):
    """A whole config file, less the tables that say where it runs. `load_model` makes its model."""

    kind: str
    solver: SolverSection = SolverSection()


def solver_settings(section: SolverSection, default_starts: int | None = None) -> Settings:
    return Settings(
        section.tolerance, section.accelerate, section.starts or default_starts, section.max_iterations
    )


def solver_identity(section: SolverSection) -> dict[str, Any]:
    """The keys that shape the answer, for a fingerprint. The time limit and checkpoint interval do not."""
    return section.model_dump(exclude={"time_limit", "checkpoint_seconds"})


def descent_result(state: State) -> dict[str, Any]:
    """The keys that all results share, from a finished or concluded state."""
    answer = state.answer
    if answer is not None and (not answer.feasible or state.status == "failed"):
        answer = None
    return {
        "status": state.status,
        "message": state.message,
        "objective": None if answer is None else answer.objective,
        "optimum": None if answer is None else answer.optimum,
        "gap": None if answer is None else answer.gap,
        "proved": state.is_proved,
        "passes": state.passes,
        "iterations": _iterations(state),
        "steps": [asdict(step) for step in state.log],
        "warnings": list(state.warnings),
        "headline": [],
    }


def _iterations(state: State) -> list[dict[str, Any]]:
    """The paper's Tables 1 and 2."""
    rows = []
    descents = (step for step in state.log if step.step in ("joint", "w-step", "a-step"))
    for (start, iteration), group in groupby(descents, lambda step: (step.start, step.iteration)):
        steps = {step.step: step for step in group}
        if "w-step" not in steps:  # a last joint step that found nothing more
            continue
        objectives = [step.objective for step in steps.values() if step.objective is not None]
        seconds = {name: step.seconds for name, step in steps.items()}
        row = {
            "start": start,
            "iteration": iteration,
            "objective": objectives[-1] if objectives else None,
            "w_step_seconds": seconds.get("w-step"),
            "a_step_seconds": seconds.get("a-step"),
            "joint_seconds": seconds.get("joint"),
            "passes": sum(step.passes for step in steps.values()),
            "slacks": {name: dict(step.slacks) for name, step in steps.items() if name != "joint"},
        }
        rows.append(row)
    return rows
