"""What each variable adds to a config's risk functions, for its result and its report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.general.joint_event import JointEvent
from bcdf.general.problem import LoadedProblem
from bcdf.library.attribution import attribute
from bcdf.library.expressions import Expression
from bcdf.report.exhibits import Bar, Bars, Exhibit, TableExhibit, percent, significant
from bcdf.report.sheets import Sheet
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.data import Data
from bcdf.risk.outcomes.outcome import Outcome, Variables
from bcdf.risk.outcomes.pieces import Component, Piece, Product
from bcdf.risk.passes.kernel_plan import tangents_of

MOST_RISKS = 10  # each takes a few passes
_MOST_BARS = 15
_NEGLIGIBLE = 1e-7  # relative to the largest part
_REST = "the rest"


def contributions(loaded: LoadedProblem, w: Floats) -> dict[str, dict[str, Any]]:
    """By the formula of each risk function. A config that only evaluates has its columns for variables."""
    translation = loaded.translation
    events = [*translation.events, *(event for one in translation.constraints for event in one.events)]
    chosen = {event.text: event for event in events if _has_contributions(event)}
    if not translation.decision.labels:
        with suppress(InputError):  # a layer, say, has no pieces. It then counts as one column
            inner = translation.multiplied_out().events
            chosen |= {
                event.text: event
                for event in inner
                if event.text in chosen and not tangents_of(event.outcome)
            }
    found = {}
    for text, event in list(chosen.items())[:MOST_RISKS]:
        (risk,), labels, at = event.risk.risks, translation.decision.labels, w
        if not labels:
            outcome, labels = _over_columns(risk.outcome)
            risk, at = replace(risk, outcome=outcome), np.ones(len(labels))
        split = attribute(Expression((risk,)), at, loaded.engine, np.zeros(len(at)), labels)
        found[text] = {"total": split.total, "parts": split.by_variable, "rest": split.rest}
    return found


def _has_contributions(event: JointEvent) -> bool:
    return event.function not in ("mean", "bcdf", "rcdf") and event.outcome.scenarios.count is not None


def _over_columns(outcome: Outcome) -> tuple[Outcome, tuple[str, ...]]:
    """An outcome with no variables, with each column multiplied by one of its own, and their names."""

    def name(product: Product) -> str:
        assert isinstance(product.data, Data)
        assert product.data.place.stored_as
        return str(product.data.place.stored_as[product.columns[0]])

    (component,) = outcome.components
    names = tuple(dict.fromkeys(name(product) for piece in component.pieces for product in piece.products))
    position = {column: np.array([j]) for j, column in enumerate(names)}
    pieces = []
    for piece in component.pieces:
        products = tuple(replace(product, variables=position[name(product)]) for product in piece.products)
        pieces.append(Piece(products, np.zeros(len(names)), piece.offset))
    components = [Component(tuple(pieces), component.curvature)]
    return Outcome(components, None, Variables(len(names)), outcome.scenarios), names


def contributions_sheet(found: Mapping[str, Mapping[str, Any]]) -> Sheet:
    rows = [(risk, name, part) for risk, split in found.items() for name, part in _entries(split)]
    return Sheet(("risk", "name", "contribution"), rows)


def _entries(split: Mapping[str, Any]) -> Sequence[tuple[str, float]]:
    parts = list(split["parts"].items())
    return [*parts, (_REST, split["rest"])] if split["rest"] else parts


def exhibits(formula: str, split: Mapping[str, Any], is_probability: bool, of: str) -> Iterator[Exhibit]:
    """`of` says what the parts belong to: a variable or a column."""
    total, entries = split["total"], _entries(split)

    def shown(value: float) -> str:
        return percent(value, 3) if is_probability else significant(value, 4)

    def share(value: float) -> str:
        return percent(value / total, 3) if total else ""

    tiny = _NEGLIGIBLE * max(abs(part) for _, part in entries)
    largest = sorted((entry for entry in entries if abs(entry[1]) > tiny), key=lambda entry: -abs(entry[1]))
    bars = largest[:_MOST_BARS]
    if others := largest[_MOST_BARS:]:
        bars.append((f"{len(others):,} more", sum(part for _, part in others)))
    meaning = (
        f"It is shared out by how much more each {of} adds to the loss in the tail than on average."
        if is_probability
        else f"Each part is the rate at which it grows as that {of} is scaled up."
    )
    caption = f"The parts add up to {shown(total)}. {meaning}"
    if abs(split["rest"]) > tiny:
        caption += f" The rest comes from no {of}, but from a benchmark or a constant."
    if bars:
        notes = [f"{share(part)} of the whole" if total else "" for _, part in bars]
        drawn = [Bar(name, part, shown(part), note) for (name, part), note in zip(bars, notes, strict=True)]
        yield Bars(formula, drawn, caption)
    rows = [[name, shown(part), share(part)] for name, part in entries]
    title = f"Every {of}'s part of {formula}"
    yield TableExhibit((of.capitalize(), "Contribution", "Share"), rows, title, folded=True)
