"""A general problem in the report: the answer, the limits, and the distributions at the decision."""

from collections.abc import Iterator, Sequence

import numpy as np

from bcdf.engine.base import Engine
from bcdf.general import contributions, joint_event
from bcdf.general.joint_event import JointEvent
from bcdf.general.problem import LoadedProblem
from bcdf.general.results import VERBS, binding, discrete_cost, shadow_prices, slack
from bcdf.interruption import optional
from bcdf.library.distribution import buffered_cdf, reduced_cdf
from bcdf.report import exhibits
from bcdf.report.exhibits import Exhibit, Exhibits, Result, Text, Topic, counted, percent, significant
from bcdf.report.sheets import shadow_price_table
from bcdf.report.validation import VALIDATION
from bcdf.risk.aggregate import Floats
from bcdf.risk.measures import cdf, quantile

_MOST_FIGURES = 3  # of limits
_MOST_BARS = 30
_MOST_EVENTS = 4  # that get charts
_MOST_ALONE = 3  # conditions that get a chart each
_MOST_CONDITIONS = 20  # beyond which a curve takes longer than the solve
_MOST_VALUES = 200_000  # scenarios times components, of the sample that a curve is drawn from
_CURVE_TOLERANCE = 1e-3  # finer than a line is thick
_ROUNDING = 1e-6  # relative to a limit
_NEGLIGIBLE = 1e-7  # relative to the largest variable
_NAMES = {"bcdf": "bCDF", "rcdf": "rCDF", "bpoe": "bPOE"}
_BOUNDS = {"bCDF": (buffered_cdf, 1), "rCDF": (reduced_cdf, 0)}  # the function and the colour of each


def problem_exhibits(loaded: LoadedProblem, result: Result) -> Exhibits:
    config, labels = loaded.config, loaded.translation.decision.labels
    title = config.title or ("Evaluation" if config.goal == "evaluate" else "Optimisation result")
    sizes = [counted(len(labels), "variable")] if labels else []
    sizes += [f"{counted(count, 'scenario')} of {name}" for name, count in loaded.counts.items()]
    subtitle = f"{config.goal.replace('ize', 'ise').capitalize()} {config.objective}: {', '.join(sizes)}."
    has_limits = result.get("limits") or result.get("bound_prices")
    limits = [Topic("Limits", list(_limits(result)))] if has_limits else []
    if result["objective"] is None:
        return Exhibits(title, subtitle, topics=[*limits, _problem(loaded)])
    decision = [Topic("Decision", list(_decision(result)))] if labels else []
    curves = optional(lambda: list(_distributions(loaded, result)))
    if curves is None:
        curves = [Topic("Curves", [Text("The run was stopped before these were drawn.")])]
    topics = [*decision, *limits, *_contributions(loaded, result), *curves, _problem(loaded)]
    return Exhibits(title, subtitle, list(_figures(loaded, result)), topics)


def _shown(value: float, events: Sequence[JointEvent], formula: str) -> str:
    """In percent if the formula begins with a probability, and so is likely to be nothing else."""
    is_probability = len(events) == 1 and events[0].is_probability
    bare = is_probability and formula.partition(events[0].text)[0].strip() == ""
    return percent(value, 4) if bare and 0 <= value <= 1 else significant(value, 4)


def _figures(loaded: LoadedProblem, result: Result) -> Iterator[exhibits.KeyFigure]:
    label = VERBS[result["goal"]] if result["status"] == "solved" else "Objective"
    value = _shown(result["objective"], loaded.translation.events, result["formula"])
    yield exhibits.KeyFigure(label, value, result["formula"])
    if cost := discrete_cost(result):
        yield exhibits.KeyFigure("Cost of the discrete rules", *cost)
    if "probability" in result:
        note = "of the scenarios meet every condition, with no buffer"
        yield exhibits.KeyFigure("Plain probability", percent(result["probability"], 4), note)
    for constraint in [one for one in loaded.translation.constraints if one.events][:_MOST_FIGURES]:
        limit = result["limits"][constraint.name]
        side, end = ("most", limit["upper"]) if limit["lower"] is None else ("least", limit["lower"])
        value, end = (_shown(number, constraint.events, constraint.text) for number in (limit["value"], end))
        note = f"must be at {side} {end}"
        if "probability" in limit:
            note += f". The plain probability is {percent(limit['probability'], 4)}"
        yield exhibits.KeyFigure(f"Limit: {constraint.name}", value, note)
    if any(table.holdout for table in loaded.config.data.values()):
        note = "bcdf validate tests the decision on the rows that were held out"
        yield exhibits.KeyFigure(VALIDATION, "Not run", note, "quiet")


def _decision(result: Result) -> Iterator[Exhibit]:
    weights, bounds = result["weights"], result["bounds"]
    tiny = _NEGLIGIBLE * max(map(abs, weights.values()))
    held = [name for name in weights if abs(weights[name]) > tiny]
    held.sort(key=lambda name: -abs(weights[name]))

    def note(name: str) -> str:
        ends = (end for end, at in bounds[name].items() if at is not None and abs(weights[name] - at) <= tiny)
        return next((f"at its {end} bound" for end in ends), "")

    if held:
        largest = {name: weights[name] for name in held[:_MOST_BARS]}
        bars = [exhibits.Bar(name, x, significant(x, 4), note(name)) for name, x in largest.items()]
        caption = f"The {_MOST_BARS} largest of {len(held):,}. " if len(held) > _MOST_BARS else ""
        if len(held) < len(weights):
            caption += f"Not shown: {counted(len(weights) - len(held), 'variable')} at 0."
        yield exhibits.Bars("Variables", bars, caption)
    rows = [[name, f"{value:z.6g}", *bounds[name].values()] for name, value in weights.items()]
    header = ("Variable", "Value", "Lower", "Upper")
    yield exhibits.TableExhibit(header, rows, "Every variable", folded=bool(held))


def _limits(result: Result) -> Iterator[Exhibit]:
    feasible = result["objective"] is not None
    if not feasible:
        yield Text("No decision was found that keeps them all. These are the values at the closest one.")
    binds = binding(result)
    rows: list[list[exhibits.Cell | str]] = []
    for name, limit in result["limits"].items():
        state = exhibits.Cell("binds" if name in binds else "slack")
        if not feasible and slack(limit) < -_ROUNDING:
            state = exhibits.Cell("broken", tone="bad")
        allowed = exhibits.limit_text(limit)
        rows.append([exhibits.Cell(name, limit["formula"]), state, f"{limit['value']:z.6g}", allowed])
    if rows:
        caption = "Each value is evaluated afresh at the decision."
        header = ("Constraint", "State", "Value", "Limit")
        yield exhibits.TableExhibit(header, rows, "", caption, text_columns=2)
    if prices := shadow_prices(result):
        yield shadow_price_table({**result, "shadow_prices": prices})


def _contributions(loaded: LoadedProblem, result: Result) -> Iterator[Topic]:
    of = "variable" if loaded.translation.decision.labels else "column"
    shown: list[Exhibit] = []
    for formula, split in result.get("contributions", {}).items():
        shown += contributions.exhibits(formula, split, formula.lower().startswith("bpoe"), of)
    if shown:
        yield Topic("Contributions", shown)


def _distributions(loaded: LoadedProblem, result: Result) -> Iterator[Topic]:
    translation = loaded.translation
    found = [("objective", event, result) for event in translation.events]
    for constraint in translation.constraints:
        found += [(constraint.name, event, result["limits"][constraint.name]) for event in constraint.events]
    found = [one for one in found if one[1].function != "mean"] or found
    w = np.array([result["weights"][label] for label in translation.decision.labels] or [0.0])
    for name, event, values in found[:_MOST_EVENTS]:
        shown: list[Exhibit] = [Text(_meaning(event, values))]
        if event.is_probability and len(event.conditions) > 1:
            caption = "The weight of each condition in the bound, in the inverse of its outcome's unit."
            if event.function == "bcdf":
                caption += " A 0 marks a condition that does not matter."
            rows = [[text, significant(a, 4)] for text, a in values["a"].items()]
            shown.append(exhibits.TableExhibit(("Condition", "Multiplier"), rows, caption=caption))
        a = np.array(list(values.get("a", {}).values()))
        among_several = sum(other == name for other, _, _ in found) > 1
        shown += _event_charts(event, w, a, loaded.engine)
        yield Topic(f"Curves: {event.text if among_several else name}", shown)


def _meaning(event: JointEvent, values: Result) -> str:
    if not event.is_probability:
        return f"The outcome in {event.text}, at the decision."
    side = "a lower" if event.function == "rcdf" else "an upper"
    holds = "its condition holds" if len(event.conditions) == 1 else "its conditions all hold"
    return (
        f"{event.text}: this {_NAMES[event.function]} is {side} bound on the probability that {holds}. "
        f"On these scenarios that probability is {percent(values['probability'], 4)}."
    )


def _event_charts(event: JointEvent, w: Floats, a: Floats, engine: Engine) -> Iterator[exhibits.Chart]:
    """`a` are the multipliers of a bCDF or rCDF at `w`."""
    count, size = event.outcome.scenarios.count or 1, event.outcome.size
    if size > _MOST_CONDITIONS:
        return
    X, p = joint_event.sample(event.outcome, w, engine, _MOST_VALUES // size)
    sampled = count > _MOST_VALUES // size
    note = f" Drawn from a random {len(X):,} of the {count:,} scenarios." if sampled else ""
    spread = np.sqrt(p @ (X - p @ X) ** 2)
    if not spread.any():
        return
    if size == 1:
        yield _one_condition(event, X, p, note)
        return
    x, spread = event.thresholds, np.where(spread > 0, spread, spread.max())
    needed = ((X - x) / spread).max(axis=1)  # the shift at which each scenario joins the event
    low, high = quantile(needed, [0.005, 0.995], p)
    shifts = np.linspace(min(low, 0) - 0.2, max(high, 0) + 0.2, 21)
    shifts[np.abs(shifts).argmin()] = 0
    yield exhibits.Chart(
        "All thresholds moved together",
        exhibits.Axis("Each threshold eased by this many standard deviations of its outcome"),
        exhibits.Axis("Probability that all conditions hold", percent=True, lowest=0, highest=1),
        _lines(X, p, shifts, x + shifts[:, None] * spread, list(_BOUNDS)),
        markers=[exhibits.Marker("as stated", 0.0)],
        caption=f"The plain probability, CDF, lies between rCDF and bCDF.{note}",
    )
    bound = "rCDF" if event.function == "rcdf" else "bCDF"
    # A large a marks a condition that matters to a bCDF, and one that is far from binding in an rCDF.
    by_importance = np.argsort(a * spread if bound == "rCDF" else -a * spread)
    for i in sorted([i for i in by_importance if a[i] > 0][:_MOST_ALONE]):
        condition, points = event.conditions[i], np.tile(x, (9, 1))
        points[:, i] += np.linspace(-1, 1, 9) * spread[i] * 0.75
        yield exhibits.Chart(
            f"Only the threshold of {condition.text} moved",
            exhibits.Axis(condition.quantity),
            exhibits.Axis("Probability that all conditions hold", percent=True),
            _lines(X, p, condition.sign * points[:, i], points, [bound]),
            markers=[exhibits.Marker("as stated", condition.threshold)],
            caption=note.strip(),
        )


def _one_condition(event: JointEvent, X: Floats, p: Floats, note: str) -> exhibits.Chart:
    (condition,), ends = event.conditions, quantile(X[:, 0], [0.001, 0.999], p)
    ends = np.append(ends, event.thresholds if event.is_probability else [])
    margin = 0.05 * (np.ptp(ends) or np.ptp(X))
    points = np.linspace(ends.min() - margin, ends.max() + margin, 161)
    side = "x or more" if condition.above else "x or less"
    return exhibits.Chart(
        f"The distribution of {condition.quantity}",
        exhibits.Axis(f"x, a value of {condition.quantity}"),
        exhibits.Axis(f"Probability of {side}", percent=True, lowest=0, highest=1),
        _lines(X, p, condition.sign * points, points[:, None], list(_BOUNDS)),
        markers=[exhibits.Marker("threshold", condition.threshold)] if event.is_probability else [],
        caption=f"The plain probability, CDF, lies between rCDF and bCDF.{note}",
    )


def _lines(X: Floats, p: Floats, across: Floats, points: Floats, bounds: list[str]) -> list[exhibits.Line]:
    rank = np.argsort(across)
    across, points = across[rank], points[rank]
    lines = [exhibits.Line("CDF", across, cdf(X, points, p), colour=None)]
    for name in bounds:
        function, colour = _BOUNDS[name]
        probabilities = function(X, points, p, tolerance=_CURVE_TOLERANCE)
        lines.append(exhibits.Line(name, across, probabilities, colour=colour))
    return lines


def _problem(loaded: LoadedProblem) -> Topic:
    config = loaded.config
    pairs = [[config.goal, config.objective], *map(list, config.constraints.items())]
    terms = list(map(list, config.outcomes.items()))
    for name, given in config.parameters.items():
        if isinstance(given, dict):
            terms.append([name, ", ".join(f"{label} {value:.10g}" for label, value in given.items())])
        else:
            terms.append([name, f"{given:.10g}"])
    for name, table in config.data.items():
        returns = "returns from the prices in " if table.prices else ""
        terms.append([name, returns + table.file.replace("\\", "/").rpartition("/")[2]])
    return Topic("Problem", [exhibits.Facts(pairs), exhibits.Facts(terms, "Where")])
