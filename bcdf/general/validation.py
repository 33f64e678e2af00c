"""A general problem's decision on other data: the findings, and their part of the report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.general.model import GeneralModel
from bcdf.general.problem import Constraint
from bcdf.general.results import limit_values
from bcdf.library.expressions import Expression, Limit
from bcdf.library.result import make_result
from bcdf.library.validation import DRAWDOWN_WARNING, Quantity, validate_decision
from bcdf.model import FormatSection
from bcdf.report import validation as shown
from bcdf.report.exhibits import Exhibit, Exhibits, KeyFigure, Result, Text, Topic
from bcdf.report.text import without_credentials
from bcdf.report.topics import moment
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.tables.headers import require_columns
from bcdf.solver.state import State

_FEWEST_ALIKE = 10  # rows with which two samples begin, for that to be no coincidence


def validate_model(
    fitted: GeneralModel,
    other: GeneralModel,
    files: Mapping[str, str],
    weights: Mapping[str, float],
    level: float,
) -> dict[str, Any]:
    """Both models are prepared. `other` reads the `files`, by table, and else the rows that are held out."""
    own, translation = fitted.loaded, other.loaded.translation
    labels = own.translation.decision.labels
    if set(labels) != set(weights):
        odd = min(set(labels) ^ set(weights))
        raise InputError(f"The problem's variables are not those of the run: {odd!r} is in only one of them.")
    w = np.array([weights[label] for label in labels] or [0.0])
    answer, _ = own.measure(w)
    in_sample = make_result(own.translation.statement, State(status="limit", answer=answer))
    values = limit_values(own, in_sample)
    scenarios = {name: found for name in other.stores if (found := _origin(name, fitted, other, files))}
    limits = {
        one.name: Quantity(
            one.text,
            _limited(one, values[one.name]["value"]),
            values[one.name]["value"],
            one.lower,
            one.upper,
        )
        for one in translation.constraints
    }
    objective = Quantity(
        fitted.config.objective, translation.objective, own.translation.statement.shown(answer.objective)
    )
    variables, engine = translation.statement.variables, other.loaded.engine
    found = validate_decision(
        objective,
        limits,
        variables,
        w,
        level,
        engine,
        lambda risk: risk.outcome.scenarios.source in scenarios,
    )
    found["warnings"] += [text for name in scenarios for text in _dependence(name, fitted, other)]
    return found | {"scenarios": scenarios, "weights": dict(weights)}


def _limited(constraint: Constraint, in_sample: float) -> Expression:
    """A linear rule or a count has the same value on any data."""
    return (
        constraint.given.expression if isinstance(constraint.given, Limit) else Expression(constant=in_sample)
    )


def _origin(
    name: str, fitted: GeneralModel, other: GeneralModel, files: Mapping[str, str]
) -> dict[str, Any] | None:
    """Of a set of scenarios that the optimiser never saw. None if it saw this one."""
    source, store, seen = other.sources[name], other.stores[name], fitted.stores[name]
    given = [without_credentials(files[table.name]) for table in source.tables if table.name in files]
    if not given and source.holdout is None:
        return None
    if given and _repeats_the_sample(name, fitted, other):
        raise InputError(
            f"{given[0]} has the scenarios that the optimiser used, so it is no independent test. Give other "
            "scenarios."
        )
    return {
        "count": store.count,
        "in_sample_count": seen.count,
        "file": " and ".join(given) or None,
        "digest": store.digest,
    }


def _repeats_the_sample(name: str, fitted: GeneralModel, other: GeneralModel) -> bool:
    """The same files, read in the same way. A copy in another format, or a longer history, begins alike."""

    def made_of(model: GeneralModel) -> list[tuple[str, FormatSection]]:
        return [(table.digest, table.section.format) for table in model.sources[name].tables]

    def first_rows(model: GeneralModel) -> Floats:
        store, columns = model.stores[name], model.sources[name].stored_as.values()
        return store.read(0).values[:, require_columns(store.names, list(columns), name)]

    first, second = first_rows(fitted), first_rows(other)
    rows = min(len(first), len(second))
    is_varied = len(np.unique(first[:rows], axis=0)) >= _FEWEST_ALIKE
    return made_of(fitted) == made_of(other) or (is_varied and np.array_equal(first[:rows], second[:rows]))


def _dependence(name: str, fitted: GeneralModel, other: GeneralModel) -> Iterator[str]:
    source = other.sources[name]
    seen = set(fitted.sources[name].dates[: fitted.stores[name].count])
    if source.holdout is None and (shared := len(seen.intersection(source.dates))):
        yield f"data.{name}: the optimiser has seen {shared:,} of these {len(source.dates):,} dates."
    if source.horizon > 1:
        yield f"data.{name}: the returns overlap, so the intervals are too narrow for a sure verdict."
    if source.in_time_order:
        yield DRAWDOWN_WARNING


def validation_exhibits(validation: Result) -> Exhibits:
    """The key figures and the topic that join a run's page."""
    scenarios, objective = shown.other_scenarios(validation), validation["objective"]
    verdicts = [row["verdict"] for row in validation["limits"].values() if row["out_of_sample"]]
    figures = [shown.verdict_figure(validation, scenarios, verdicts)]
    if objective["out_of_sample"]:
        in_sample, estimate, interval = shown.figure_cells(objective)
        note = f"against {in_sample} in sample. Its {shown.level_text(validation)} interval is {interval}"
        figures.append(KeyFigure("Objective out of sample", estimate, note))
    origins = [
        f"{name} was {'held out of its own table' if one['file'] is None else 'read from ' + one['file']} "
        f"(digest {one['digest']})"
        for name, one in validation["scenarios"].items()
    ]
    method = (
        f"Validated at {moment(validation['created'])} by bcdf {validation['versions']['bcdf']}: "
        f"{'; '.join(origins)}. {shown.INDEPENDENT_ROWS}"
    )
    exhibits: list[Exhibit] = [Text(shown.conclusion(validation), shown.status(validation).tone)]
    exhibits += [Text(warning, "warning") for warning in validation["warnings"]]
    topic = Topic(shown.VALIDATION, [*exhibits, *shown.findings(validation), Text(method, "quiet")])
    return Exhibits("A decision under other inputs", figures=figures, topics=[topic])
