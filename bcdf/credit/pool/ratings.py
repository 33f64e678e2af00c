"""Cumulative default rates by rating."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from bcdf.credit.pool import curves, headers
from bcdf.credit.pool.config import RatingsSection
from bcdf.credit.pool.curves import Points
from bcdf.credit.pool.units import PoolColumn
from bcdf.errors import InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.files import json_digest
from bcdf.scenarios.tables import read_table

# Source: S&P Global Ratings, average cumulative corporate default rates, 1981-2016. In percent.
_YEARS = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0)
_PERCENT = {
    "AAA": (0.0, 0.03, 0.13, 0.35, 0.53, 0.74),
    "AA": (0.02, 0.06, 0.13, 0.34, 0.57, 0.83),
    "A": (0.06, 0.15, 0.26, 0.57, 0.98, 1.61),
    "BBB": (0.18, 0.52, 0.91, 1.93, 3.0, 4.56),
    "BB": (0.72, 2.25, 4.07, 7.84, 11.17, 15.39),
    "B": (3.76, 8.56, 12.78, 19.25, 24.15, 28.71),
    "CCC/C": (26.78, 35.53, 40.68, 46.96, 49.51, 50.57),
}
_GRADE_AND_NOTCH = re.compile(r"([A-Z]+)[-+123]?")
_SAME_GRADE = (("BBB", "BAA"), ("BB", "BA"), ("CCC", "CAA"))  # S&P's and Moody's letters
_LOWEST_GRADES = ("CCC", "CAA", "CC", "CA", "C")


def _key(rating: str) -> str:
    return re.sub("[\u2010-\u2015\u2212]", "-", "".join(rating.split())).upper()


@dataclass(frozen=True)
class RatingTable:
    source: str
    rates: Mapping[str, Points]

    @property
    def digest(self) -> str:
        return json_digest(dict(self.rates))

    def row(self, rating: str, place: str) -> str:
        """The table's rating for `rating`: itself, or else its letter grade."""
        wanted = [_key(rating)]
        if match := _GRADE_AND_NOTCH.fullmatch(wanted[0]):
            wanted.append(grade := match[1])
            wanted.extend(other for same in _SAME_GRADE if grade in same for other in same)
            wanted.extend(["CCC/C"] if grade in _LOWEST_GRADES else [])
        known = {_key(name): name for name in self.rates}
        for key in wanted:
            if key in known:
                return known[key]
        raise InputError(
            f"{place}: the rating {rating!r} is not in {self.source}, which has {', '.join(self.rates)}. "
            "pool.ratings.file gives another table."
        )

    def default_rate(self, rating: str, years: float, place: str = "rating", emit: Emit = ignore) -> float:
        """The probability of default within `years`. `place` names the key in messages."""
        row = self.row(rating, place)
        if row != rating:
            emit(Notice(f"{place}: took {rating!r} for {row!r} in {self.source}."))
        if years > (last := self.rates[row][-1][0]):
            text = f"{place}: {self.source} ends at {last:g} years, so its last hazard rate is carried on."
            emit(Notice(text, warning=True))
        return float(curves.from_probabilities(self.rates[row]).probabilities(years))


STANDARD_AND_POORS = RatingTable(
    "S&P's table of 1981-2016",
    {
        rating: tuple((years, round(rate / 100, 6)) for years, rate in zip(_YEARS, rates, strict=True))
        for rating, rates in _PERCENT.items()
    },
)


def read_ratings(section: RatingsSection | None, emit: Emit = ignore) -> RatingTable:
    """The user's table, or else S&P's."""
    if section is None:
        return STANDARD_AND_POORS
    options = section.format.options
    table = read_table(
        section.file, expect=("rating",), options=options, prefix="pool.ratings.format.", emit=emit
    )
    horizons = headers.tenors("ratings", table.header[1:])
    unread = set(table.header[1:]) - {header for _, header in horizons}
    if unread or not horizons or not table.rows or len(dict(horizons)) < len(horizons):
        raise InputError(
            f"{table.file}: expected a column of ratings, then one column for each horizon, headed by its "
            f"years (1, 2, 5Y), but the headers are {', '.join(map(repr, table.header))}."
        )
    # Under a corner such as "Rating (%)", the unit is that of the whole table.
    unit = section.unit or headers.stated_unit(table.header[0])
    columns = {
        years: PoolColumn(table, table.header.index(header), unit, "pool.ratings.unit").shares(
            "a default rate"
        )
        for years, header in horizons
    }
    rates: dict[str, Points] = {}
    for row, rating in enumerate(table.texts(0)):
        points = tuple(
            (years, column[row]) for years, column in columns.items() if not math.isnan(column[row])
        )
        if not rating or not points:
            raise InputError(f"{table.place(row)}: a row needs a rating and at least one default rate.")
        if _key(rating) in map(_key, rates):
            raise InputError(f"{table.place(row, 0)}: the rating {rating!r} has a row already.")
        curves.check_rising(points, table.place(row))
        rates[rating] = points
    return RatingTable(table.file, rates)
