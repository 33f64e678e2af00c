"""Default times in years, as other simulators save them, turned into default periods."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.scenarios.copula import Periods
from bcdf.errors import InputError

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
