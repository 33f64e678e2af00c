"""Sentinel values: numbers such as -99.99 that stand for a missing value."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import parse
from bcdf.scenarios.tables.options import Reading, TableOptions, quote

_NINES = [float("9" * digits + tail) for digits in range(2, 10) for tail in ("", ".9", ".99", ".999")]
_FILL_VALUES = [32767, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.4028235e38]
_NEGATIVE_ONLY = [9.99, 9.999, 777, 888, 999.25, 7777, 8888, 32768]
_USUAL = [*_NINES, *_FILL_VALUES, *(-number for number in (*_NINES, *_FILL_VALUES, *_NEGATIVE_ONLY))]

_ABOUT_MISSING = re.compile(
    r"missing|no[ _]?data|not available|unavailable|fill[ _]?value|fehl(end|wert)|manquant", re.I
)
_NUMBER = re.compile(r"(?<![\w.-])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w-]|\.\d)", re.I)
_SAYS_HOW = re.compile(r"(?:indicated|denoted|marked|coded|shown|flagged|represented) (?:by|as|with) $", re.I)


def with_float32(numbers: Iterable[float]) -> np.ndarray:
    """The numbers, and what each becomes in a file of single precision."""
    exact = np.array(list(numbers), np.float64)
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32)
    return np.union1d(exact, rounded[np.isfinite(rounded)])


_USUAL_VALUES = with_float32(_USUAL)


def sentinel_values(options: TableOptions) -> tuple[float, ...]:
    """Those of the user's markers that are numbers, so that -999 also matches -999.00."""
    numbers = (parse(text, ".") or parse(text, ",") for text in options.markers)
    return tuple(number.fraction for number in numbers if number and not number.missing)


def declared_sentinels(notes: Iterable[str]) -> dict[float, str]:
    """The sentinels that a file's notes name, each with its note: "Missing data are shown as -99.99"."""
    declared: dict[float, str] = {}
    for note in filter(_ABOUT_MISSING.search, notes):
        text = re.sub(r"(?<=9),(?=9{1,3}\b)", ".", note.replace("\u2212", "-"))
        for found in _NUMBER.finditer(text):
            number = float(found[0])
            if number < 0 or number in _USUAL or _SAYS_HOW.search(text[: found.start()]):
                declared.setdefault(number, note.strip(' ,;"#\t\n'))
    return declared


class SentinelDetector:
    """Follows columns of numbers, block by block, for sentinels that the user has not named.

    One that the file's notes declare is refused. One of the usual ones gets a warning if it lies far from
    the rest of its column. Where the user has named markers both only warn, and `missing = []` ends both.
    """

    def __init__(
        self, reading: Reading, names: Sequence[str], notes: Iterable[str], only_negative: bool = False
    ) -> None:
        self._reading, self._names = reading, names
        self._silent = reading.options.missing is not None and not reading.options.markers
        self._declared = declared_sentinels(notes)
        # A stream holds a cell of -99.99% as -0.9999.
        self._declared_as = {float(f"{number:f}e-2"): number for number in self._declared if number < -9}
        self._declared_as |= {held: number for number in self._declared for held in with_float32([number])}
        self._usual = _USUAL_VALUES[_USUAL_VALUES < 0] if only_negative else _USUAL_VALUES
        self._low, self._high = np.full(len(names), np.nan), np.full(len(names), np.nan)  # without suspects
        self._rows = 0
        self._suspects: dict[tuple[int, float], list[int]] = {}  # by column and value: first line, and count

    def update(self, lines: np.ndarray, values: np.ndarray) -> None:
        if self._silent or not len(values):
            return
        if self._declared_as:
            self._check_declared(lines, values)
        low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        for column in np.flatnonzero(np.isin(low, self._usual) | np.isin(high, self._usual)).tolist():
            suspect = np.isin(values[:, column], self._usual)
            found = np.unique(values[suspect, column], return_index=True, return_counts=True)
            for value, first, count in zip(*found, strict=True):
                line = int(lines[suspect][first])
                self._suspects.setdefault((column, float(value)), [line, 0])[1] += int(count)
            others = values[~suspect, column]
            low[column], high[column] = (pick.reduce(others, initial=np.nan) for pick in (np.fmin, np.fmax))
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        self._rows += len(values)

    def finish(self) -> None:
        """Give one warning for all the columns."""
        found = sorted(
            (line, column, _as_written(value), count)
            for (column, value), (line, count) in self._suspects.items()
            if self._is_outlier(column, value, count) and _as_written(value) not in self._declared
        )
        if not found:
            return
        line, column, value, _ = found[0]
        cells = sum(count for *_, count in found)
        extent = f", in {cells:,} such cells" if cells > 1 else ""
        remedy = self._remedy(value for _, _, value, _ in found)
        self._reading.notice(
            f"{value:.15g} on {self._reading.unit} {line}, column {quote(self._names[column])}, lies far "
            f"from the other values and often marks a gap. It was read as data{extent}. {remedy}",
            warning=True,
        )

    @np.errstate(over="ignore")  # beside an infinite spread, no distance is large
    def _is_outlier(self, column: int, value: float, count: int) -> bool:
        low, high = self._low[column], self._high[column]
        if np.isnan(low):
            return value < 0
        distance, spread = (low - value if value < 0 else value - high), high - low
        if not distance > abs(value) / 5:
            return False
        if value < 0:  # -99 and -9.99 turn up by chance, and -99.99 or -999 hardly ever
            return bool(count > 1 or value < -99 or distance > spread)
        if value < 999:
            return bool(count > 1 and self._rows - count >= 4 and distance > spread > 0)
        return bool(spread > 0 and distance > spread * (1 if count > 1 else 3))

    def _check_declared(self, lines: np.ndarray, values: np.ndarray) -> None:
        marked = np.isin(values, list(self._declared_as))
        if not marked.any():
            return
        row, column = np.argwhere(marked)[0]
        marker = self._declared_as[float(values[row, column])]
        finding = f"{marker:.15g} marks a gap, as the file says: {quote(self._declared[marker])}"
        if not self._reading.options.markers:
            place = self._reading.place(lines[row], self._names[column])
            raise InputError(f"{place}: {finding}. {self._remedy(self._declared)}")
        self._reading.notice(
            f"on {self._reading.unit} {lines[row]}, {finding}. It was read as data, since "
            f"{self._reading.key('missing')} does not list it.",
            warning=True,
        )
        self._declared_as = {}

    def _remedy(self, markers: Iterable[float]) -> str:
        reading = self._reading
        texts = reading.options.markers
        given = [float(text) if _NUMBER.fullmatch(text) and parse(text, ".") else text for text in texts]
        listed = reading.setting("missing", list(dict.fromkeys([*given, *markers])))
        none = reading.setting("missing", []) + (" with no marker" if reading.prefix.endswith("-") else "")
        return f"To read such cells as gaps, set {listed}. If they are data, set {none}."


def _as_written(value: float) -> float:
    """-99.99 for the -99.98999786 of a file in single precision."""
    return min(_USUAL, key=lambda usual: abs(usual - value))
