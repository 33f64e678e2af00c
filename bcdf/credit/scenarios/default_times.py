"""Default times in years, as other simulators save them, turned into default periods."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.scenarios.copula import Periods
from bcdf.errors import InputError
from bcdf.scenarios.tables.headers import match_column, require_column

# No decimal is the end of most months, so a time that close to one counts as that end. In months.
_MONTH_ROUNDING = 1e-3


@dataclass(frozen=True)
class Timeline:
    periods: int
    periods_per_year: int

    def __str__(self) -> str:
        return f"{self.periods} periods at {self.periods_per_year} a year"

    def conversion(self, other: "Timeline") -> Periods | None:
        """The period here of each period of `other`, from 0. None unless that is exact for all."""
        ratio, remainder = divmod(other.periods_per_year, self.periods_per_year)
        if remainder or other.periods < self.periods * ratio:
            return None
        periods = -(-np.arange(other.periods + 1) // ratio)
        return np.where(periods <= self.periods, periods, 0).astype(np.uint8)


@dataclass(frozen=True)
class TimeReading:
    """How to read the default times of one file. `zero_key` is the setting that says what 0 means."""

    file: str
    names: Sequence[str]
    timeline: Timeline
    zero_means_survival: bool | None
    zero_key: str
    obligors: Sequence[str] | None = None  # of each name, where some share one

    def periods(self, times: NDArray[np.floating], first_row: int) -> Periods:
        """Period t takes the times after the end of period t - 1, up to and including its own end."""
        self._refuse(times < 0, times, first_row, "is negative. Leave the cell empty for survival.")
        if self.zero_means_survival is None:
            settle = f"Set {self.zero_key} to true for survival, or to false for a default in period 1."
            self._refuse(times == 0, times, first_row, f"may mean survival or a default at once. {settle}")
        per_year, last = self.timeline.periods_per_year, self.timeline.periods
        near = times <= last / per_year + 1  # false for NaN
        if self.zero_means_survival:
            near &= times > 0
        slack = _MONTH_ROUNDING if per_year == 12 else 0.0
        found = np.maximum(np.ceil(times[near].astype(np.float64) * per_year - slack), 1)
        periods = np.zeros(times.shape, np.uint8)
        periods[near] = np.where(found <= last, found, 0)
        return periods

    def _refuse(
        self, bad: NDArray[np.bool_], times: NDArray[np.floating], first_row: int, fault: str
    ) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"{self.file}, scenario {first_row + row + 1:,}, column {self.names[column]!r}: "
                f"the default time {times[row, column]:g} {fault}"
            )


# Which column of a file of scenarios holds the defaults of each name of the pool.


def name_columns(
    names: Sequence[str], obligors: Sequence[str] | None, header: Sequence[str], file: str
) -> tuple[int, ...]:
    """The column of each name, by the rule that holds for tables. Other columns are passed over.

    A name with no column takes that of its obligor, or else that of another of the obligor's names.
    """
    exact = {label: column for column, label in enumerate(header)}

    def find(label: str) -> int | None:
        return exact[label] if label in exact else match_column(header, label, file)

    owners = obligors or names
    own = [find(name) for name in names]
    shared = {owner: column for owner, column in zip(owners, own, strict=True) if column is not None}
    shared |= {owner: column for owner in set(obligors or ()) if (column := find(owner)) is not None}
    columns = []
    taken: dict[int, int] = {}
    for row, (name, owner) in enumerate(zip(names, owners, strict=True)):
        column = shared.get(owner) if own[row] is None else own[row]
        if column is None:
            place = file if owner == name else f"{file} has no column for the obligor {owner!r}, and"
            column = require_column(header, name, place)
        if owners[first := taken.setdefault(column, row)] != owner:
            raise InputError(f"{file} has one column, {header[column]!r}, for {names[first]!r} and {name!r}.")
        columns.append(column)
    return tuple(columns)


def check_together(
    names: Sequence[str],
    obligors: Sequence[str] | None,
    periods: NDArray[np.uint8],
    file: str,
    first_row: int,
) -> None:
    """Refuse a chunk of default periods in which the names of one obligor differ."""
    if obligors is None:
        return
    firsts: dict[str, int] = {}
    leads = [firsts.setdefault(obligor, column) for column, obligor in enumerate(obligors)]
    for row, column in np.argwhere(periods != periods[:, leads])[:1]:
        raise InputError(
            f"{file}, scenario {first_row + row + 1:,}: {names[leads[column]]!r} and {names[column]!r} do "
            f"not default together, though both belong to {obligors[column]!r}. Give one column for each "
            "obligor, or set pool.columns.obligor = false to take the scenarios as they are."
        )
