"""rCDF, CDF and bCDF at the decision, as the thresholds move."""

from collections.abc import Iterator

import numpy as np

from bcdf.engine.base import Engine
from bcdf.general import joint_event
from bcdf.general.joint_event import JointEvent
from bcdf.library.distribution import buffered_cdf, reduced_cdf
from bcdf.report.exhibits import Axis, Chart, Line, Marker
from bcdf.risk.aggregate import Floats
from bcdf.risk.measures import cdf, quantile

_MOST_VALUES = 200_000  # scenarios times components
_MOST_ALONE = 3  # conditions that get a chart each
_MOST_CONDITIONS = 20  # beyond which a curve takes longer than the solve
_TOLERANCE = 1e-3  # finer than a line is thick
_BOUNDS = {"bCDF": (buffered_cdf, 1), "rCDF": (reduced_cdf, 0)}


def event_charts(event: JointEvent, w: Floats, a: Floats, engine: Engine) -> Iterator[Chart]:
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
    yield Chart(
        "All thresholds moved together",
        Axis("Each threshold eased by this many standard deviations of its outcome"),
        Axis("Probability that all conditions hold", percent=True, lowest=0, highest=1),
        _lines(X, p, shifts, x + shifts[:, None] * spread, list(_BOUNDS)),
        markers=[Marker("as stated", 0.0)],
        caption=f"The plain probability, CDF, lies between rCDF and bCDF.{note}",
    )
    bound = "rCDF" if event.function == "rcdf" else "bCDF"
    # A large a marks a condition that matters to a bCDF, and one that is far from binding in an rCDF.
    by_importance = np.argsort(a * spread if bound == "rCDF" else -a * spread)
    for i in sorted([i for i in by_importance if a[i] > 0][:_MOST_ALONE]):
        condition, points = event.conditions[i], np.tile(x, (9, 1))
        points[:, i] += np.linspace(-1, 1, 9) * spread[i] * 0.75
        yield Chart(
            f"Only the threshold of {condition.text} moved",
            Axis(condition.quantity),
            Axis("Probability that all conditions hold", percent=True),
            _lines(X, p, condition.sign * points[:, i], points, [bound]),
            markers=[Marker("as stated", condition.threshold)],
            caption=note.strip(),
        )


def _one_condition(event: JointEvent, X: Floats, p: Floats, note: str) -> Chart:
    (condition,), ends = event.conditions, quantile(X[:, 0], [0.001, 0.999], p)
    ends = np.append(ends, event.thresholds if event.is_probability else [])
    margin = 0.05 * (np.ptp(ends) or np.ptp(X))
    points = np.linspace(ends.min() - margin, ends.max() + margin, 161)
    return Chart(
        f"The distribution of {condition.quantity}",
        Axis(f"x, a value of {condition.quantity}"),
        Axis(
            f"Probability of {'x or more' if condition.above else 'x or less'}",
            percent=True,
            lowest=0,
            highest=1,
        ),
        _lines(X, p, condition.sign * points, points[:, None], list(_BOUNDS)),
        markers=[Marker("threshold", condition.threshold)] if event.is_probability else [],
        caption=f"The plain probability, CDF, lies between rCDF and bCDF.{note}",
    )


def _lines(X: Floats, p: Floats, across: Floats, points: Floats, bounds: list[str]) -> list[Line]:
    rank = np.argsort(across)
    across, points = across[rank], points[rank]
    lines = [Line("CDF", across, cdf(X, points, p), colour=None)]
    for name in bounds:
        function, colour = _BOUNDS[name]
        lines.append(Line(name, across, function(X, points, p, tolerance=_TOLERANCE), colour=colour))
    return lines
