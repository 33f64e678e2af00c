"""The meaning of a formula's names and functions."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from bcdf.errors import InputError, suggestion
from bcdf.general.formula import values
from bcdf.general.formula.syntax import Node, parse
from bcdf.general.formula.values import LinearTerms, OutcomeBuilder, Scalar, Value, each
from bcdf.general.joint_event import Condition, JointEvent
from bcdf.library import risk_functions
from bcdf.library.expressions import Expression
from bcdf.risk.inputs.arguments import listing
from bcdf.risk.outcomes.drawdown import drawdown
from bcdf.risk.outcomes.outcome import Outcome, maximum, minimum, stack
from bcdf.scenarios.tables import match_column

_USAGE = {
    "sum": "sum(vector)",
    "min": "min(a, b)",
    "max": "max(a, b)",
    "abs": "abs(a)",
    "drawdown": "drawdown(gain)",
    "count": "count(w) <= 5",
    "safeguard": "safeguard(matrix, variables)",
    "mean": "mean(gain)",
    "std": "std(gain)",
    "cvar": "cvar(loss, 0.95)",
    "superquantile": "superquantile(loss, 0.95)",
    "subquantile": "subquantile(gain, 0.05)",
    "bpoe": "bpoe(loss >= 0.03)",
    "bcdf": "bcdf(north <= 5, south <= 7)",
    "rcdf": "rcdf(loss <= 0.03, shortfall <= 0.01)",
}
_NOT_CONVEX = {"cdf": "bcdf or rcdf", "poe": "bpoe", "var": "cvar", "quantile": "superquantile"}
COUNT_USAGE = "a count is a constraint by itself, written like count(w) <= 5 or count(w[a, b], x) <= 2."
_LONGEST_CHAIN = 25  # of outcomes that each wait for a later one


class PlacedError(InputError):
    """Its message already begins with a config key."""


@contextmanager
def at_key(key: str) -> Iterator[None]:
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        raise PlacedError(f"{key}: {error}") from None


def is_count(node: Node) -> bool:
    return node.kind == "call" and node.words[0].lower() == "count"


class Formulas:
    """`events` describes the outcome of each risk function that has been met.

    `in_time_order` names the tables along whose rows a drawdown is taken.
    """

    def __init__(
        self,
        builder: OutcomeBuilder,
        names: Mapping[str, Value],
        outcomes: Mapping[str, str],
        benchmarks: Mapping[str, Scalar],
    ) -> None:
        self.builder = builder
        self.events: dict[Outcome, JointEvent] = {}
        self.in_time_order: set[str] = set()
        self._names, self._outcomes, self._benchmarks = dict(names), outcomes, benchmarks
        self._open: list[str] = []

    def named(self, name: str) -> Value:
        if name in self._names:
            return self._names[name]
        if name not in self._outcomes:
            raise InputError(f"nothing is named {name!r}.{self._nearest(name)}")
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"an outcome cannot depend on itself: {circle}.")
        if len(self._open) > _LONGEST_CHAIN:
            raise InputError("too many outcomes depend on each other in a chain.")
        self._open.append(name)
        with at_key(f"outcomes.{name}"):
            self._names[name] = self.value(parse(self._outcomes[name]))
        return self._names[self._open.pop()]

    def value(self, node: Node) -> Value:
        match node.kind:
            case "number":
                return values.number(node.number)
            case "name":
                return self.named(node.words[0])
            case "select":
                return self._select(node)
            case "call":
                return self._call(node)
            case "negative":
                return _negative(self.value(node.parts[0]))
            case "arithmetic":
                return self._arithmetic(node)
        raise InputError(f"`{node.text}` is a condition, which belongs in bcdf, rcdf, bpoe or [constraints].")

    def counted(self, node: Node) -> list[Hashable]:
        """The labels of the variables in a call of count."""
        labels, found = self.builder.variables.labels or (), []
        for part in node.parts:
            value = self.value(part)
            for entry in value.values() if isinstance(value, dict) else [value]:
                match list(entry.terms.items()) if isinstance(entry, LinearTerms) else None:
                    case [((None, int(variable)), weight)] if weight:
                        found.append(labels[variable])
                    case _:
                        raise InputError(
                            f"count takes variables, and `{part.text}` is not made of single ones."
                        )
        return list(dict.fromkeys(found))

    def _nearest(self, name: str) -> str:
        for owner, value in self._names.items():
            if isinstance(value, dict) and name in value:
                return f" Did you mean {owner}.{name}?"
        return suggestion(name, [*self._names, *self._outcomes])

    def _arithmetic(self, node: Node) -> Value:
        first, *rest = map(self.value, node.parts)
        if node.words[0] in "+-":
            signed = [v if word == "+" else _negative(v) for word, v in zip(node.words, rest, strict=True)]
            return each(self.builder.total, first, *signed)
        for word, value in zip(node.words, rest, strict=True):
            first = each(values.product if word == "*" else values.quotient, first, value)
        return first

    def _select(self, node: Node) -> Value:
        owner, vector = node.parts[0].text, self.value(node.parts[0])
        if not isinstance(vector, dict):
            raise InputError(f"`{owner}` is a single value, so it has no entry {node.words[0]!r}.")
        if owner in self._benchmarks:
            vector = {**vector, "scenario_benchmark": self._benchmarks[owner]}
        labels, chosen = tuple(vector), {}
        places = [match_column(labels, word, owner) for word in node.words]
        if missing := tuple(word for word, found in zip(node.words, places, strict=True) if found is None):
            hint = "" if missing[1:] else suggestion(missing[0], labels)
            raise InputError(f"`{owner}` has no {listing(missing)}.{hint} It has {listing(labels)}.")
        for word, found in zip(node.words, places, strict=True):
            assert found is not None
            if labels[found] in chosen:
                raise InputError(f"`{node.text}` names {word!r} twice.")
            chosen[labels[found]] = vector[labels[found]]
        return chosen if len(chosen) > 1 else values.single(chosen, node.text)

    def _call(self, node: Node) -> Value:
        name, parts = node.words[0].lower(), node.parts
        if name in _NOT_CONVEX:
            raise InputError(f"{node.words[0]} is not convex, so it is not offered. Use {_NOT_CONVEX[name]}.")
        if is_count(node):
            raise InputError(COUNT_USAGE)
        if name not in _USAGE:
            hint = suggestion(name, _USAGE) or f" The functions are {', '.join(_USAGE)}."
            raise InputError(f"there is no function {node.words[0]!r}.{hint}")
        joint, many = name in ("bpoe", "bcdf", "rcdf"), name in ("min", "max", "bcdf", "rcdf")
        misfit = any((part.kind == "comparison") != joint for part in parts)
        if misfit or not (many or len(parts) == _USAGE[name].count(",") + 1):
            raise InputError(f"`{node.text}` should be written like {_USAGE[name]}.")
        if joint:
            return self._joint(name, node)
        arguments = [self.value(part) for part in parts]
        first = arguments[0]
        entries = list(first.values()) if isinstance(first, dict) else [first]
        if name == "sum":
            return self.builder.total(*entries)
        if name == "abs":
            return each(partial(self._extreme, "max"), first, _negative(first))
        if name in ("min", "max"):
            return each(partial(self._extreme, name), *(arguments if parts[1:] else entries))
        if name == "drawdown":
            return each(self._drawdown, first)
        if name == "safeguard":
            return self._safeguard(node, *arguments)
        return self._one_risk(name, node, arguments)

    def _extreme(self, name: str, *entries: Scalar) -> Scalar:
        numbers = [number for entry in entries if (number := values.as_number(entry)) is not None]
        if len(numbers) == len(entries):
            return values.number(min(numbers) if name == "min" else max(numbers))
        if len(entries) == 1:
            return entries[0]
        if not self.builder.multiplies_out and (
            column := values.derived("min" if name == "min" else "max", *entries)
        ):
            return column
        sign = 1.0 if name == "max" else -1.0
        if pending := values.pending_maximum([entry * sign for entry in entries]):
            return pending * sign
        return (minimum if name == "min" else maximum)(*map(self.builder.outcome, entries))

    def _drawdown(self, gain: Scalar) -> Scalar:
        if (source := values.common_source([gain])) is None:
            raise InputError(
                "drawdown takes a gain that has a row for each period, such as sum(returns * w)."
            )
        self.in_time_order.add(source)
        return values.derived("drawdown", gain) or drawdown(self.builder.outcome(gain))

    def _safeguard(self, node: Node, matrix: Value, decision: Value) -> Scalar:
        if node.parts[0].text in self._outcomes or node.parts[0].kind != "name":
            raise InputError(f"`{node.text}` takes the name of a table first, to find its benchmark.")
        products = each(values.product, matrix, decision)
        if not (isinstance(products, dict) and isinstance(decision, dict)):
            raise InputError(f"`{node.text}` needs a variable for each column of the matrix.")
        benchmark = self._benchmarks.get(node.parts[0].text, values.number(0.0))
        return self.builder.total(benchmark, *(entry * -1 for entry in products.values()))

    def _one_risk(self, name: str, node: Node, arguments: Sequence[Value]) -> Expression:
        text = node.parts[0].text
        outcome = stack([self.builder.outcome(values.single(arguments[0], text))])
        if name == "mean":
            risk: Expression = risk_functions.Expectation(outcome)
        elif name == "std":
            risk = risk_functions.StandardDeviation(outcome)
        elif (alpha := values.as_number(arguments[1])) is None:
            raise InputError(f"the level in `{node.text}` must be a number, as in {_USAGE[name]}.")
        elif name == "subquantile":
            risk = risk_functions.Subquantile(outcome, alpha)
        else:
            risk = risk_functions.Superquantile(outcome, alpha)
        self.events[outcome] = JointEvent(name, node.text, risk, outcome, (Condition(text, text),))
        return risk

    def _joint(self, name: str, node: Node) -> Expression:
        found = [pair for part in node.parts for pair in self._conditions(part)]
        conditions, entries = zip(*found, strict=True)
        if name == "bpoe" and len(found) > 1:
            raise InputError(f"`{node.text}` has {len(found)} conditions, and bpoe takes one. Use bcdf.")
        if len({condition.text for condition in conditions}) < len(found):
            raise InputError(f"`{node.text}` repeats a condition.")
        values.common_source(entries)
        outcome = stack({condition.text: self.builder.outcome(entry) for condition, entry in found})
        wrong = "concave" if name == "rcdf" else "convex"
        rule = "max(...) <= x or min(...) >= x" if name == "rcdf" else "min(...) <= x or max(...) >= x"
        for condition, part in zip(conditions, outcome.components, strict=True):
            if part.curvature == wrong:
                raise InputError(
                    f"`{condition.text}` has the wrong curvature for {name}, which takes {rule}."
                )
        thresholds = np.array([condition.sign * condition.threshold for condition in conditions])
        if name == "bpoe":
            risk: Expression = risk_functions.BPOE(-outcome, -thresholds[0])
        else:
            function = risk_functions.BufferedCDF if name == "bcdf" else risk_functions.ReducedCDF
            risk = function(outcome, thresholds)
        self.events[risk.risks[0].outcome] = JointEvent(name, node.text, risk, outcome, conditions)
        return risk

    def _conditions(self, node: Node) -> Iterator[tuple[Condition, Scalar]]:
        """Each with its left side, once it is turned to read `left <= a number`."""
        if node.words not in (("<=",), (">=",)):
            raise InputError(f"`{node.text}`: a condition has one <= or >=.")
        pairs = values.aligned([self.value(part) for part in node.parts])
        for label, (left, right) in pairs.items():
            quantity, other = (part.text for part in node.parts)
            above = node.words[0] == ">="
            if values.as_number(left) is not None:
                left, right, quantity, above = right, left, other, not above
            if (threshold := values.as_number(right)) is None:
                left, threshold = self.builder.total(left, right * -1), 0.0
                quantity = f"{quantity} - {other if node.parts[1].kind != 'arithmetic' else f'({other})'}"
            quantity = quantity if len(pairs) == 1 else f"{label}: {quantity}"
            text = f"{quantity} {'>=' if above else '<='} {threshold:z.10g}"
            yield Condition(text, quantity, threshold, above), left * -1 if above else left


def _negative(value: Value) -> Value:
    return each(lambda entry: entry * -1, value)
