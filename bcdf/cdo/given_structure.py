"""A structure that the user gave, in TOML or as tables: reading it, and checking it against the deal."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcdf.cdo.deal import Deal, Structure
from bcdf.credit.pool.rules import bounds_text
from bcdf.errors import InputError, first_few, suggestion
from bcdf.events import Emit, Notice
from bcdf.report.exhibits import counted, percent
from bcdf.risk.aggregate import Floats
from bcdf.scenarios.tables import Table, TableOptions, read_table
from bcdf.scenarios.tables.cells import parse
from bcdf.scenarios.tables.labels import matcher

_SUM_ROUNDING = 0.005  # weights that sum to 1 within this were rounded, and are scaled
_ROUNDING = 1e-7
_RULE_TOLERANCE = 1e-6
_NAMES_SHOWN = 5
_AS_SHARES = 'Write shares as fractions, such as 0.03, or with a sign, such as "3%".'


@dataclass(frozen=True)
class GivenValue:
    """A name with its weight, or a tranche with its attachments."""

    label: str
    values: Sequence[float]
    place: str


@dataclass(frozen=True)
class GivenStructure:
    """None stands for a part that was not given."""

    weights: Sequence[GivenValue] | None = None
    attachments: Sequence[GivenValue] | None = None
    weights_file: str = ""


def from_toml(deal: Deal, data: Mapping[str, Any], file: str) -> GivenStructure:
    parts = ("weights", "attachments")
    for key in (key for key in data if key not in parts):
        advice = suggestion(key, parts) or " A structure file has [weights] and [attachments]."
        raise InputError(f"{file}: unknown key {key}.{advice}")
    if not data:
        raise InputError(f"{file} has neither [weights] nor [attachments].")
    if data.get("weights") == "equal":
        data = {**data, "weights": dict.fromkeys(deal.pool.names, 1 / len(deal.pool.names))}
    entries: dict[str, list[GivenValue]] = {}
    for part, table in data.items():
        if not isinstance(table, dict) or not table:
            other = ', or "equal"' if part == "weights" else ""
            raise InputError(f"{file}: {part} must be a table with a line for each name{other}.")
        entries[part] = []
        for label, given in table.items():
            place, several = f"{file}, {part}.{label}", part == "attachments" and isinstance(given, list)
            values = [_toml_share(value, place) for value in (given if several else [given])]
            entries[part].append(GivenValue(label, values, place))
    return GivenStructure(entries.get("weights"), entries.get("attachments"), file)


def _toml_share(value: Any, place: str) -> float:
    if isinstance(value, dict):
        raise InputError(f'{place}: a name with a dot in it needs quotes, as in "A.B" = 0.1.')
    if isinstance(value, str) and (number := parse(value, ".")) and number.unit and "," not in value:
        return number.fraction
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{place}: {value!r} is not a share. {_AS_SHARES}")
    return float(value)


def read_weights(file: str, options: TableOptions, emit: Emit) -> list[GivenValue]:
    table = read_table(file, expect=("name", "weight"), options=options, emit=emit)
    return _entries(table, table.column("name"), [table.column("weight")])


def read_attachments(file: str, options: TableOptions, emit: Emit) -> list[GivenValue]:
    table = read_table(file, expect=("tranche", "period_1", "attachment"), options=options, emit=emit)
    count = sum(bool(re.fullmatch(r"period[\W_]*\d+", name, re.IGNORECASE)) for name in table.header)
    flat = table.find("attachment")
    if (flat is None) == (count == 0):
        raise InputError(
            f"{table.file} needs either the columns period_1, period_2, ... or one named attachment."
        )
    columns = [table.column(f"period_{number + 1}") for number in range(count)] if flat is None else [flat]
    return _entries(table, table.column("tranche"), columns)


def _entries(table: Table, labels: int, columns: Sequence[int]) -> list[GivenValue]:
    numbers = [table.numbers(column) for column in columns]
    for column, cells in zip(columns, numbers, strict=True):
        for row in (row for row, cell in enumerate(cells) if cell.missing):
            raise InputError(f"{table.place(row, column)}: the number is missing.")
    return [
        GivenValue(label, [cells[row].fraction for cells in numbers], table.place(row))
        for row, label in enumerate(table.texts(labels))
    ]


def complete(deal: Deal, parts: GivenStructure, result: Mapping[str, Any] | None, emit: Emit) -> Structure:
    """What was not typed in is taken from the config's pinned attachments, or from the `result` of a run."""
    if parts.weights is not None:
        weights = _given_weights(deal, parts.weights, parts.weights_file, emit)
    elif result is not None:
        weights = _run_weights(deal, result["weights"], emit)
    elif deal.pool.fixed_weights is not None:
        weights = deal.pool.fixed_weights.copy()
    elif deal.holdings is not None:
        weights = _run_weights(deal, deal.holdings, emit)
    else:
        raise InputError('The structure has no weights. Give --weights, or weights = "equal" in --structure.')
    names = [tranche.name for tranche in deal.tranches]
    earlier = result["attachments"] if result else {}
    solved = {name: GivenValue(name, points, "The run's result") for name, points in earlier.items()}
    pinned = {
        one.name: GivenValue(one.name, one.attachment, "The config") for one in deal.rated if one.attachment
    }
    given = pinned | _matched(parts.attachments or [], names, "tranche")
    if (first := given.pop(names[0], None)) and any(first.values):
        raise InputError(f"{first.place}: {names[0]!r} takes the first loss, so it attaches at 0.")
    return Structure(weights, _attachments(deal, solved, given))


def _given_weights(deal: Deal, entries: Sequence[GivenValue], file: str, emit: Emit) -> Floats:
    found, names = _matched(entries, deal.pool.names, "name"), deal.pool.names
    weights = np.array([found[name].values[0] if name in found else 0.0 for name in names])
    for entry in (entry for entry in entries if entry.values[0] < -_ROUNDING):
        raise InputError(f"{entry.place}: the weight of {entry.label!r} is negative.")
    total, absent = float(weights.sum()), [name for name in names if name not in found]
    if abs(total - 1) > _SUM_ROUNDING:
        advice = f" {_AS_SHARES}" if total > 50 else f" It has no {listed(absent)}." if absent else ""
        raise InputError(f"{file}: the weights sum to {total:.6g}, not to 1.{advice}")
    if absent:
        emit(Notice(f"{file} has no weight for {listed(absent)}, so that is taken as 0."))
    if abs(total - 1) <= _ROUNDING:
        return np.maximum(weights, 0.0)
    emit(Notice(f"{file}: the weights sum to {total:.7g}, and were scaled to sum to 1.", warning=True))
    return np.maximum(weights, 0.0) / total


def _run_weights(deal: Deal, solved: Mapping[str, float], emit: Emit) -> Floats:
    weights = np.array([solved.get(name, 0.0) for name in deal.pool.names])
    gone = [name for name, weight in solved.items() if weight > _ROUNDING and name not in deal.pool.names]
    if not gone:
        return weights
    if weights.sum() <= _ROUNDING:
        raise InputError("None of the names that the run holds is in the pool now.")
    shared = f"The others share that {1 - weights.sum():.2%} in proportion."
    emit(Notice(f"The pool no longer has {listed(gone)}. {shared}", warning=True))
    return weights / weights.sum()


def _attachments(deal: Deal, solved: Mapping[str, GivenValue], given: Mapping[str, GivenValue]) -> Floats:
    rows = [np.zeros(deal.periods)]
    for junior, tranche in zip(deal.tranches, deal.rated, strict=False):
        entry = given.get(tranche.name) or solved.get(tranche.name)
        if entry is None:
            raise InputError(f"The structure has no attachment for tranche {tranche.name!r}.")
        if len(entry.values) != deal.periods and (len(entry.values) != 1 or tranche.name not in given):
            raise InputError(
                f"{entry.place}: {tranche.name!r} has {counted(len(entry.values), 'attachment')}, and the "
                f"deal has {counted(deal.periods, 'period')}. Give one for each period, or one for all."
            )
        points = np.broadcast_to(np.array(entry.values), deal.periods)
        for point in points[(points < -_ROUNDING) | (points > 1 + _ROUNDING)]:
            raise InputError(f"{entry.place}: the attachment {point:g} is not between 0 and 1. {_AS_SHARES}")
        for period in np.flatnonzero(points < rows[-1] - _ROUNDING):
            raise InputError(
                f"{given.get(tranche.name, given.get(junior.name, entry)).place}: in period {period + 1} "
                f"{tranche.name!r} attaches at {points[period]:.6g}, below the {rows[-1][period]:.6g} of "
                f"{junior.name!r}, which is junior to it."
            )
        rows.append(np.clip(points, rows[-1], 1.0))
    return np.array(rows[1:])


def _matched(entries: Sequence[GivenValue], names: Sequence[str], noun: str) -> dict[str, GivenValue]:
    """By name, less the apostrophe that keeps a name from being read as a formula."""
    match = matcher(names)
    found: dict[str, GivenValue] = {}
    for entry in entries:
        label = entry.label if entry.label in names else entry.label.removeprefix("'")
        if (name := match(label)) is None:
            hint = suggestion(label, names)
            raise InputError(f"{entry.place}: the deal has no {noun} {entry.label!r}.{hint}")
        if (other := found.setdefault(name, entry)) is not entry:
            raise InputError(f"{entry.place}: {name!r} is given twice. The other is at {other.place}.")
    return found


def check_rules(deal: Deal, structure: Structure, expected_loss: float) -> list[dict[str, str]]:
    """All but the tranches' limits. The pool's `expected_loss` is that in sample, as the optimiser has it."""
    return [
        {"rule": rule, "verdict": "holds" if kept else "broken", "finding": finding}
        for rule, kept, finding in _checks(deal, structure, expected_loss)
    ]


def _checks(deal: Deal, structure: Structure, expected_loss: float) -> Iterator[tuple[str, bool, str]]:
    pool, weights = deal.pool, structure.weights
    if (floor := pool.section.min_income_bp) is not None:
        income = float(pool.spread_bp @ weights)
        yield "Income floor", income >= floor * (1 - _RULE_TOLERANCE), f"{income:.6g} bp against {floor:g} bp"
    if (pool.caps < 1).any():
        yield "Caps on names", *_within_caps(pool.names, weights, pool.caps)
    for label, rules in (("Caps on sectors", pool.sector_rules), ("Caps on obligors", pool.obligor_rules)):
        if rules:
            totals, caps = np.array([(rule.value(weights), rule.max) for rule in rules]).T
            yield label, *_within_caps([rule.key for rule in rules], totals, caps)
    if least := pool.section.min_position:
        small = listed(pool.too_small(weights))
        yield "Smallest position", not small, f"{small or 'no name is'} held below {percent(least, 4)}"
    if names := pool.section.max_names:
        yield "Most names", not pool.holds_too_many(weights), f"{np.count_nonzero(weights)} against {names}"
    for rule in pool.rules:
        shown = "nothing is held" if (value := rule.value(weights)) is None else rule.shown(value)
        yield f"Rule {rule.key}", rule.holds(weights), f"{shown}, where it must be {rule.bounds_text}"
    if (cap := pool.section.max_turnover) is not None and (turnover := deal.turnover(weights)) is not None:
        yield "Cap on turnover", turnover <= cap + _RULE_TOLERANCE, f"{turnover:.2%} against {cap:.2%}"
    if (most := pool.section.max_expected_loss) is not None:
        finding = f"{percent(expected_loss, 4)} in sample against {percent(most, 4)}"
        yield "Limit on expected loss", expected_loss <= most + _RULE_TOLERANCE, finding
    if pool.fixed_weights is not None:
        moved = np.flatnonzero(np.abs(weights - pool.fixed_weights) > _RULE_TOLERANCE)
        others = listed([pool.names[index] for index in moved])
        yield "Fixed weights", not others, f"other weights for {others}" if others else "as in the pool"
    yield from _on_attachments(deal, structure)


def _on_attachments(deal: Deal, structure: Structure) -> Iterator[tuple[str, bool, str]]:
    if deal.is_pinned.any():
        moved = np.flatnonzero((np.abs(structure.attachments - deal.pinned) > _RULE_TOLERANCE).any(axis=1))
        others = listed([deal.rated[index].name for index in moved])
        yield "Pinned attachments", not others, f"other ones for {others}" if others else "as in the config"
    for tranche, widths in zip(deal.tranches, structure.widths, strict=True):
        least, most = tranche.min_width, tranche.max_width
        if least is not None or most is not None:
            excess = np.maximum((least or 0.0) - widths, widths - (1.0 if most is None else most))
            finding = f"{widths[excess.argmax()]:z.2%}, where it must be {bounds_text(least, most, percent)}"
            yield f"Width of {tranche.name}", excess.max() <= _RULE_TOLERANCE, finding
    if deal.flat:
        steps = np.flatnonzero(np.ptp(structure.attachments, axis=1) > _RULE_TOLERANCE)
        stepped = listed([deal.rated[index].name for index in steps])
        finding = f"steps in {stepped}" if stepped else "the same in every period"
        yield "Flat attachments", not stepped, finding


def _within_caps(names: Sequence[str], values: Floats, caps: Floats) -> tuple[bool, str]:
    order = np.argsort(caps - values, kind="stable")
    over = order[values[order] > caps[order] + _RULE_TOLERANCE]
    shown = over if len(over) else order[:1]
    text = listed([f"{names[i]} {percent(values[i], 4)} against {percent(caps[i], 4)}" for i in shown])
    return not len(over), text if len(over) else f"the nearest is {text}"


def listed(words: Sequence[str]) -> str:
    return first_few(words, _NAMES_SHOWN)
