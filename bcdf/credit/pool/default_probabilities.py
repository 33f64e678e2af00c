"""From a pool file's columns to each name's default probability by the end of each period."""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool import curves
from bcdf.credit.pool.columns import PoolFile
from bcdf.credit.pool.curves import Curve, Points
from bcdf.credit.pool.pool import Pool
from bcdf.credit.pool.ratings import RatingTable
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.tables.cells import is_missing

_UNRATED = {"NR", "WR"}


def read_points(
    file: PoolFile, spreads_bp: Sequence[float], rating_table: RatingTable, emit: Emit
) -> list[Points] | None:
    """The points of each row's curve, none for a row that has no quote. None for curves from one spread."""
    source, rows = file.section.curves, range(len(file.table.rows))
    if source == "spread":
        return None
    if source == "ratings":
        return _rating_points(file, rating_table, emit)
    if source == "term_structure":
        columns = {years: column.spreads_bp() for years, column in file.tenors("spreads").items()}
    else:
        tenors = file.tenors("probabilities")
        columns = {years: column.shares("a default probability") for years, column in tenors.items()}
    points = [
        tuple((years, values[row]) for years, values in columns.items() if not math.isnan(values[row]))
        for row in rows
    ]
    if source == "probabilities":
        for row in rows:
            curves.check_rising(points[row], file.table.place(row))
        if not any(column.has_unit for column in tenors.values()):
            _doubt_fractions(file, points, spreads_bp, emit)
    return points


def _doubt_fractions(
    file: PoolFile, points: Sequence[Points], spreads_bp: Sequence[float], emit: Emit
) -> None:
    """0.18 may be 0.18%. Spreads seldom pay for less than a tenth of the defaults, so they can tell."""
    ratios = [
        row[-1][1] / row[-1][0] / (spread_bp / 1e4)
        for row, spread_bp in zip(points, spreads_bp, strict=True)
        if row and spread_bp > 0
    ]
    if ratios and statistics.median(ratios) > 10:
        text = (
            f"{file.table.file}: read as fractions, the default probabilities a year are over ten times the "
            'spreads. Set pool.units.probabilities to "percent", or to "fraction" if that is meant.'
        )
        emit(Notice(text, warning=True))


def _rating_points(file: PoolFile, rating_table: RatingTable, emit: Emit) -> list[Points]:
    column = file.require("rating")
    ratings = file.table.texts(column)
    taken: dict[str, str] = {}
    for row, rating in enumerate(ratings):
        if rating in rating_table.rates or not (is_missing(rating) or rating.upper() in _UNRATED):
            taken[rating] = rating_table.row(rating, file.table.place(row, column))
    changed = ", ".join(f"{rating!r} as {row!r}" for rating, row in sorted(taken.items()) if rating != row)
    text = f"Default curves come from {rating_table.source}"
    emit(Notice(f"{text}, reading {changed}." if changed else f"{text}."))
    return [rating_table.rates[taken[rating]] if rating in taken else () for rating in ratings]


def curve_inputs(pool: Pool) -> list[object]:
    """All that the curves depend on, as JSON data."""
    shared = [] if pool.obligors is None else [pool.lead_rows.tolist()]
    if pool.section.curves == "spread":
        return [pool.spread_bp.tolist(), pool.recovery.tolist(), *shared]
    if pool.section.curves == "term_structure":
        return [pool.points, pool.recovery.tolist(), pool.section.curve_interest_rate or 0.0, *shared]
    return [pool.points, *shared]


def default_probabilities(pool: Pool, years: NDArray[np.float64], emit: Emit) -> NDArray[np.float64]:
    """The probability that each name has defaulted by each of the rising `years`: (names, years)."""
    horizon = float(years[-1])
    every = [_curve(pool, index, horizon, emit) for index in range(len(pool.names))]
    short = [name for name, curve in zip(pool.names, every, strict=True) if curve.years[-1] < horizon]
    if short:
        others = f" and {len(short) - 1} more" if len(short) > 1 else ""
        text = f"The curve ends before {horizon:g} years for {short[0]!r}{others}"
        emit(Notice(f"{text}, so the last hazard rate is carried on.", warning=True))
    probabilities = np.array([curve.probabilities(years) for curve in every])
    return probabilities if pool.obligors is None else _by_obligor(pool, probabilities, emit)


def _by_obligor(pool: Pool, own: NDArray[np.float64], emit: Emit) -> NDArray[np.float64]:
    """A default on one facility is a default on all, so each takes the highest probability among them."""
    assert pool.obligors is not None
    highest = np.zeros_like(own)
    np.maximum.at(highest, pool.lead_rows, own)
    shared = highest[pool.lead_rows]
    raised = shared[:, -1] - own[:, -1]
    if (shared > own * (1 + 1e-9)).any():
        row = int(raised.argmax())
        text = (
            "The names of one obligor default together, so each takes the highest default probability that "
            f"any of them implies. That of {pool.names[row]!r} ({pool.obligors[row]}) rose the most: from "
            f"{own[row, -1]:.2%} to {shared[row, -1]:.2%} at the horizon."
        )
        emit(Notice(text, warning=True))
    return shared


def _curve(pool: Pool, index: int, horizon: float, emit: Emit) -> Curve:
    section, place, recovery = pool.section, pool.places[index], float(pool.recovery[index])
    if pool.points is not None and section.curves != "term_structure":
        return curves.from_probabilities(pool.points[index])
    if recovery == 1:
        raise InputError(
            f"{place}: with a recovery of 1, a spread implies no default probability. Lower the recovery, "
            'or set pool.curves to "probabilities" or "ratings".'
        )
    if pool.points is None:
        return curves.from_spread(float(pool.spread_bp[index]), recovery)
    # Quotes beyond the first that reaches the horizon do not bear on the scenarios, sound or not.
    quotes = pool.points[index][: 1 + sum(years < horizon for years, _ in pool.points[index])]
    curve, unmatched = curves.bootstrap(quotes, recovery, section.curve_interest_rate or 0.0, place)
    for years, spread_bp in unmatched:
        text = (
            f"{place}: {spread_bp:g} bp at {years:g} years is so far below the shorter spreads of "
            f"{pool.names[index]!r} that it implies a negative hazard rate"
        )
        if not section.floor_hazards:
            raise InputError(f"{text}. Correct the quote, or set pool.floor_hazards = true to use 0 there.")
        emit(Notice(f"{text}. 0 is used there.", warning=True))
    return curve
