"""A config of kind "general"."""

import re
from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from bcdf.errors import InputError, suggestion
from bcdf.general.formula.syntax import NAME
from bcdf.model import FormatSection, Location, ModelConfig, Section, without_unset

Numbers = float | dict[str, float]
GOALS = ("minimize", "maximize", "evaluate")


class DataSection(Section):
    file: Location
    columns: list[str] | dict[str, str] | None = None
    gaps: Literal["refuse", "drop"] = "refuse"
    prices: bool = False
    horizon: int | None = Field(default=None, ge=1)
    key: str | None = None
    date_format: str | None = None
    join: str | None = None
    unmatched: Literal["refuse", "drop"] = "refuse"
    format: FormatSection = FormatSection()
    holdout: float | None = Field(default=None, gt=0, lt=1)

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        dumped = dump(self)
        return without_unset(dumped, always=dumped.keys() - {"holdout"})


class VariableSection(Section):
    per: str | list[str] | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    integer: bool | dict[str, bool] | None = None
    min_position: Numbers | None = None

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return without_unset(dump(self), always=("per", "lower", "upper"))


class GeneralConfig(ModelConfig):
    title: str | None = None
    minimize: str | None = None
    maximize: str | None = None
    evaluate: str | None = None
    parameters: dict[str, Numbers] = Field(default_factory=dict)
    data: dict[str, DataSection]
    variables: dict[str, VariableSection] = Field(default_factory=dict)
    outcomes: dict[str, str] = Field(default_factory=dict)
    constraints: dict[str, str] = Field(default_factory=dict)

    @property
    def goal(self) -> str:
        """The key that holds the objective."""
        return next(key for key in GOALS if getattr(self, key) is not None)

    @property
    def objective(self) -> str:
        return str(getattr(self, self.goal))

    def _is_joined(self, table: str) -> bool:
        return self.data[table].join is not None or any(other.join == table for other in self.data.values())

    def needs_key(self, table: str) -> bool:
        """Whether its rows are matched or ordered by a key, for which it is read whole."""
        own = self.data[table]
        return own.prices or self._is_joined(table) or own.key is not None

    @property
    def formulas(self) -> list[str]:
        return [self.objective, *self.outcomes.values(), *self.constraints.values()]

    @model_validator(mode="after")
    def _has_one_goal(self) -> Self:
        given = [key for key in GOALS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both. `--set {given[0]}=` removes one.")
        if not given:
            raise InputError(
                "minimize, maximize or evaluate is missing. Write one above the first [table], "
                'such as minimize = "cvar(loss, 0.95)".'
            )
        if self.evaluate is not None and (self.variables or self.constraints):
            raise InputError(
                "evaluate takes no variables or constraints. Give a fixed decision in [parameters], "
                "or write minimize or maximize."
            )
        if self.evaluate is None and not self.variables:
            raise InputError(f"{given[0]} needs [variables]. To measure a risk with none, write evaluate.")
        return self

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        seen: dict[str, str] = {}
        for section in ("parameters", "data", "variables", "outcomes"):
            for name in getattr(self, section):
                if not re.fullmatch(NAME, name):
                    raise InputError(
                        f"{section}.{name}: a formula cannot use this name. "
                        "Write letters, digits and _, with no digit first."
                    )
                if seen.setdefault(name, section) != section:
                    raise InputError(f"{section}.{name}: {seen[name]}.{name} has the same name.")
        for name, value in self.parameters.items():
            if value == {}:
                raise InputError(f"parameters.{name} is empty. Give a number, or one for each name.")
        return self

    @model_validator(mode="after")
    def _tables_fit_together(self) -> Self:
        for name, table in self.data.items():
            place = f"data.{name}"
            if table.join is not None:
                others = [other for other in self.data if other != name]
                if table.join not in others:
                    hint = suggestion(table.join, others)
                    raise InputError(f"{place}.join: there is no other table {table.join!r}.{hint}")
                if self.data[table.join].join is not None:
                    raise InputError(
                        f"{place}.join: {table.join} joins another table itself. Join all of them to one."
                    )
            elif table.unmatched != "refuse":
                raise InputError(f"{place}.unmatched is used only with {place}.join.")
            if table.horizon is not None and not table.prices:
                raise InputError(f"{place}.horizon is used only with {place}.prices = true.")
            is_matched = table.prices or self._is_joined(name)
            is_ordered = table.holdout or any("drawdown" in formula.lower() for formula in self.formulas)
            for key in ("key", "date_format"):
                if getattr(table, key) is not None and not (is_matched or is_ordered):
                    raise InputError(
                        f"{place}.{key} is used only for prices, for tables that are joined, and to order "
                        "the rows for a holdout or a drawdown."
                    )
            if table.columns is not None and not table.columns:
                raise InputError(f"{place}.columns is empty. Leave it out to take every column.")
        return self
