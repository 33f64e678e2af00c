"""A config's variables and formulas as the library's statement, and that statement on its scenarios."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from bcdf.engine.base import Engine
from bcdf.errors import InputError, suggestion
from bcdf.general.config import GeneralConfig
from bcdf.general.data.tables import BENCHMARK
from bcdf.general.formula import values
from bcdf.general.formula.derived import DataColumn
from bcdf.general.formula.meaning import COUNT_USAGE, Formulas, at_key, is_count
from bcdf.general.formula.syntax import Node, parse
from bcdf.general.formula.values import LinearTerms, OutcomeBuilder, Reader, Scalar, Value
from bcdf.general.joint_event import JointEvent
from bcdf.library import result
from bcdf.library.discrete import Cardinality, CountLimit, Domains
from bcdf.library.expressions import Expression, Limit
from bcdf.library.statement import Statement, build_problem, state_problem
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_labels, listing
from bcdf.risk.outcomes.outcome import Variables
from bcdf.solver.integer import search
from bcdf.solver.problem import Problem, Settings
from bcdf.solver.state import Answer, State

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


@dataclass(frozen=True)
class Decision:
    labels: tuple[str, ...]  # as the result names them
    lower: Floats
    upper: Floats
    domains: Domains | None  # None if there is no variable
    names: Mapping[str, Value]  # as formulas name them


@dataclass(frozen=True)
class Constraint:
    """One number under limits. A formula on a vector gives one of these for each entry."""

    name: str
    text: str
    lower: float
    upper: float
    given: LinearConstraint | Limit | CountLimit
    offset: float = 0.0  # what the user's side of a linear constraint has beyond its row
    events: Sequence[JointEvent] = ()

    @property
    def key(self) -> str:
        return f"constraints.{self.name}"


@dataclass(frozen=True)
class Translation:
    statement: Statement
    decision: Decision
    objective: Expression
    constraints: Sequence[Constraint]
    events: Sequence[JointEvent]  # of the objective
    within: Callable[[Floats, Floats], Statement]  # the statement under other lower and upper bounds
    in_time_order: Collection[str]  # as in `Formulas`
    multiplied_out: Callable[[], "Translation"]  # the same, with each maximum of columns as pieces


@dataclass(frozen=True)
class LoadedProblem:
    config: GeneralConfig
    translation: Translation
    counts: Mapping[str, int]  # of the scenarios in each source
    engine: Engine
    settings: Settings

    @cached_property
    def problem(self) -> Problem:
        """Built on first use, because that reads the scenarios, which is part of solving."""
        return build_problem(self.translation.statement, self.engine)

    def measure(self, w: Floats) -> tuple[Answer, int]:
        """The solver's final check of any decision, and the passes that it took."""
        statement, decision = self.translation.statement, self.translation.decision
        if statement.splitting is not None and ((w < decision.lower) | (w > decision.upper)).any():
            # Segments give an absolute value only within the bounds that they were made for.
            statement = self.translation.within(np.minimum(decision.lower, w), np.maximum(decision.upper, w))
            return result.measure(statement, build_problem(statement, self.engine), self.settings, w)
        return result.measure(statement, self.problem, self.settings, w)

    def concluded(self, state: State) -> State:
        """The state as a finished one, with its answer in the config's own variables."""
        state = search.conclude(self.problem, self.settings, state)
        if self.config.goal == "evaluate":  # it was measured in those
            return state
        return result.in_original_variables(
            self.translation.statement, self.problem, self.settings, state, self.engine
        )


def translate(
    config: GeneralConfig,
    columns: Mapping[str, Sequence[str]],
    read: Reader,
    engine: Engine | None = None,
    multiplies_out: bool = False,
) -> Translation:
    """`columns` are the names in each table. `read` is asked only for those that the problem uses."""
    decision, formulas = _formulas(config, columns, read, multiplies_out)
    with at_key(config.goal):
        value = values.single(formulas.value(parse(config.objective)), config.objective)
        objective = formulas.builder.expression(value)
    constraints: list[Constraint] = []
    for name, text in config.constraints.items():
        with at_key(f"constraints.{name}"):
            constraints += _constraints(name, text, formulas)
    given = {constraint.key: constraint.given for constraint in constraints}
    if len(given) < len(constraints):
        raise InputError("constraints: two have the same name once vectors are spelled out. Rename one.")

    def within(lower: Floats, upper: Floats) -> Statement:
        return state_problem(
            objective,
            given,
            Bounds(lower, upper) if decision.labels else Bounds(0.0, 0.0),
            maximum=_is_concave(objective) if config.goal == "evaluate" else config.goal == "maximize",
            variables=formulas.builder.variables.labels,
            integrality=decision.domains,
            engine=engine,
        )

    try:
        statement = within(decision.lower, decision.upper)
    except InputError as error:
        text = str(error)
        raise InputError(config.goal + text[9:] if text.startswith("objective") else text) from None
    events, again = _events(objective, formulas), partial(translate, config, columns, read, engine, True)
    return Translation(
        statement, decision, objective, constraints, events, within, formulas.in_time_order, again
    )


def check_outcomes(config: GeneralConfig, columns: Mapping[str, Sequence[str]], read: Reader) -> None:
    """A mistake counts also in an outcome that nothing uses today."""
    _, formulas = _formulas(config, columns, read)
    for name in config.outcomes:
        formulas.named(name)


def _formulas(
    config: GeneralConfig, columns: Mapping[str, Sequence[str]], read: Reader, multiplies_out: bool = False
) -> tuple[Decision, Formulas]:
    plain = {table: [name for name in names if name != BENCHMARK] for table, names in columns.items()}
    decision = _read_decision(config, plain)
    names: dict[str, Value] = dict(decision.names)
    benchmarks = {}
    for name, given in config.parameters.items():
        if isinstance(given, dict):
            names[name] = {label: values.number(entry) for label, entry in given.items()}
        else:
            names[name] = values.number(given)
    for table, own in columns.items():
        source = config.data[table].join or table
        vector: values.Vector = {
            name: LinearTerms({(DataColumn(table, name), None): 1.0}, source) for name in own
        }
        if BENCHMARK in vector and len(vector) > 1:
            benchmarks[table] = vector.pop(BENCHMARK)
        names[table] = vector
    labels = decision.labels or ("none",)  # a statement has at least one variable
    builder = OutcomeBuilder(Variables(len(labels), labels), read, multiplies_out)
    return decision, Formulas(builder, names, config.outcomes, benchmarks)


def _is_concave(objective: Expression) -> bool:
    """If so, a statement takes it as something to maximise."""
    for risk in objective.risks:
        curvature = risk.outcome.components[0].curvature
        if risk.measure != "mean" or curvature != "affine":
            return (risk.weight < 0) != (risk.measure == "mean" and curvature == "concave")
    return False


def _events(expression: Expression, formulas: Formulas) -> list[JointEvent]:
    found = (formulas.events.get(risk.outcome) for risk in expression.risks if risk.weight)
    return [event for event in found if event is not None]


def _constraints(name: str, text: str, formulas: Formulas) -> Iterator[Constraint]:
    node = parse(text)
    if node.kind != "comparison":
        raise InputError(f"`{node.text}` sets no limit. End it with <=, >= or == and a number.")
    if len(node.words) > 1 and node.words not in (("<=", "<="), (">=", ">=")):
        raise InputError("a range is written like 0.1 <= x <= 0.4.")
    if any(map(is_count, node.parts)):
        yield _count(name, node, formulas)
        return
    builder, rows = formulas.builder, values.aligned([formulas.value(part) for part in node.parts])
    for label, sides in rows.items():
        quantity, lower, upper = _ends(sides, node.words, builder)
        bare = Constraint(name if len(rows) == 1 else f"{name}.{label}", node.text, lower, upper, None)
        if isinstance(quantity, LinearTerms) and quantity.source is None:
            if not (row := builder.cost(quantity)).any():
                raise InputError("no variable changes it.")
            offset = quantity.constant
            yield replace(bare, given=LinearConstraint(row, lower - offset, upper - offset), offset=offset)
            continue
        expression = builder.expression(quantity)
        if np.isfinite([lower, upper]).all():
            limit = Limit(expression, upper, upper=True, lowest=lower)
        else:
            limit = expression <= upper if np.isfinite(upper) else expression >= lower
        yield replace(bare, given=limit, events=_events(expression, formulas))


def _count(name: str, node: Node, formulas: Formulas) -> Constraint:
    counted, limit, *_ = node.parts if node.words[0] == "<=" else node.parts[::-1]
    if node.words not in (("<=",), (">=",)) or not is_count(counted):
        raise InputError(COUNT_USAGE)
    if (most := values.as_number(formulas.value(limit))) is None:
        raise InputError(COUNT_USAGE)
    return Constraint(name, node.text, -np.inf, most, Cardinality(formulas.counted(counted)) <= most)


def _ends(
    sides: Sequence[Scalar], words: Sequence[str], builder: OutcomeBuilder
) -> tuple[Scalar, float, float]:
    """What is limited, and between which numbers. With no number on either side, it is left less right."""
    numbers: list[Any] = [values.as_number(side) for side in sides]
    if len(sides) == 3:
        lower, _, upper = numbers if words[0] == "<=" else numbers[::-1]
        if lower is None or upper is None or lower > upper:
            raise InputError("the ends of a range must be numbers, in the order of its <= or >=.")
        return sides[1], lower, upper
    if numbers[1] is not None:
        quantity, word, end = sides[0], words[0], numbers[1]
    elif numbers[0] is not None:
        quantity, word, end = sides[1], _MIRRORED[words[0]], numbers[0]
    else:
        quantity, word, end = builder.total(sides[0], sides[1] * -1), words[0], 0.0
    return quantity, -np.inf if word == "<=" else end, np.inf if word == ">=" else end


def _read_decision(config: GeneralConfig, columns: Mapping[str, Sequence[str]]) -> Decision:
    """`columns` are those of each table."""
    entries = {name: _entries(config, name, columns) for name in config.variables}
    groups = [labels for labels in entries.values() if labels]
    plain = len(groups) == 1 and not any(entries.get(label) == () for label in groups[0])
    labels: list[str] = []
    lower, upper, integer, least, least_names, names = [], [], [], [], [], dict[str, Value]()
    for name, section in config.variables.items():
        own = [LinearTerms({(None, len(labels) + j): 1.0}) for j in range(len(entries[name]) or 1)]
        names[name] = dict(zip(entries[name], own, strict=True)) if entries[name] else own[0]
        labels += [label if plain else f"{name}.{label}" for label in entries[name]] or [name]
        lower += _for_each(section.lower, -np.inf, entries[name], f"variables.{name}.lower")
        upper += _for_each(section.upper, np.inf, entries[name], f"variables.{name}.upper")
        integer += _for_each(section.integer, False, entries[name], f"variables.{name}.integer")
        least += _for_each(section.min_position, 0.0, entries[name], f"variables.{name}.min_position")
        least_names += [f"variables.{name}.min_position"] * len(own)
        check_size("variables", len(labels), f"variables.{name}")
        for label, low, high, size in list(zip(labels, lower, upper, least, strict=True))[-len(own) :]:
            if low > high:
                raise InputError(f"variables.{name}: {label!r} has lower = {low:g}, above upper = {high:g}.")
            if size < 0:
                raise InputError(
                    f"variables.{name}.min_position is a size, long or short, so it cannot be {size:g}."
                )
            if size > max(-low, high) > 0:
                raise InputError(
                    f"variables.{name}: {label!r} has min_position = {size:g}, beyond its bounds of {low:g} "
                    f"and {high:g}, so it could never be held."
                )
    domains = Domains(np.array(integer, dtype=bool), np.array(least), tuple(least_names)) if labels else None
    return Decision(tuple(labels), np.array(lower), np.array(upper), domains, names)


def _entries(config: GeneralConfig, name: str, columns: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    per, place = config.variables[name].per, f"variables.{name}.per"
    if per is None:
        return ()
    if isinstance(per, list):
        if not as_labels(per, place):
            raise InputError(f"{place} is empty. Leave it out for a single variable.")
        return tuple(per)
    known = {**columns, **{key: list(v) for key, v in config.parameters.items() if isinstance(v, dict)}}
    if per not in known:
        raise InputError(
            f"{place}: no table or parameter with entries is named {per!r}.{suggestion(per, known)}"
        )
    return tuple(known[per])


def _for_each(
    given: float | Mapping[str, float] | None, absent: float, entries: tuple[str, ...], place: str
) -> list[float]:
    if not isinstance(given, Mapping):
        return [absent if given is None else given] * (len(entries) or 1)
    if not entries:
        raise InputError(f"{place} must be one value, since this is a single variable.")
    for label in given:
        if label not in entries and label != "*":
            raise InputError(f"{place}: there is no variable {label!r}.{suggestion(label, entries)}")
    if "*" not in given and (missing := tuple(label for label in entries if label not in given)):
        raise InputError(f'{place} has no value for {listing(missing, 4)}. Give one for the rest as "*".')
    return [given[label if label in given else "*"] for label in entries]
