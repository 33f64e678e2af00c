"""The decision's variables, with their names and bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.errors import InputError, suggestion
from bcdf.general.config import GeneralConfig, Numbers
from bcdf.general.formula.values import LinearTerms, Value
from bcdf.limits import check_size
from bcdf.risk.aggregate import Floats
from bcdf.risk.inputs.arguments import as_labels, listing


@dataclass(frozen=True)
class Decision:
    labels: tuple[str, ...]  # as the result names them
    lower: Floats
    upper: Floats
    names: Mapping[str, Value]  # as formulas name them


def read_decision(config: GeneralConfig, columns: Mapping[str, Sequence[str]]) -> Decision:
    """`columns` are those of each table."""
    entries = {name: _entries(config, name, columns) for name in config.variables}
    groups = [labels for labels in entries.values() if labels]
    plain = len(groups) == 1 and not any(entries.get(label) == () for label in groups[0])
    labels: list[str] = []
    lower, upper, names = [], [], dict[str, Value]()
    for name, section in config.variables.items():
        own = [LinearTerms({(None, len(labels) + j): 1.0}) for j in range(len(entries[name]) or 1)]
        names[name] = dict(zip(entries[name], own, strict=True)) if entries[name] else own[0]
        labels += [label if plain else f"{name}.{label}" for label in entries[name]] or [name]
        lower += _bounds(section.lower, -np.inf, entries[name], f"variables.{name}.lower")
        upper += _bounds(section.upper, np.inf, entries[name], f"variables.{name}.upper")
        check_size("variables", len(labels), f"variables.{name}")
        for label, low, high in list(zip(labels, lower, upper, strict=True))[-len(own) :]:
            if low > high:
                raise InputError(f"variables.{name}: {label!r} has lower = {low:g}, above upper = {high:g}.")
    return Decision(tuple(labels), np.array(lower), np.array(upper), names)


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


def _bounds(given: Numbers | None, absent: float, entries: tuple[str, ...], place: str) -> list[float]:
    if not isinstance(given, dict):
        return [absent if given is None else given] * (len(entries) or 1)
    if not entries:
        raise InputError(f"{place} must be a number, since this is a single variable.")
    for label in given:
        if label not in entries and label != "*":
            raise InputError(f"{place}: there is no variable {label!r}.{suggestion(label, entries)}")
    if "*" not in given and (missing := tuple(label for label in entries if label not in given)):
        raise InputError(f'{place} has no value for {listing(missing, 4)}. Give one for the rest as "*".')
    return [given[label if label in given else "*"] for label in entries]
