"""Charts laid out in percent of the plot, so that they fit any width while their text keeps its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bcdf.report.exhibits import Axis, Band, Bar, Bars, Chart, Line, Numbers
from bcdf.risk.aggregate import Floats

_MOST_TICKS = 6  # as many as fit on a phone
COLOURS = 8  # in style.css
SHADES = 4
_LABEL_HEIGHT = 4.8  # of a line of text, in percent of the plot's height
_LONGEST_LABEL = 9


@dataclass(frozen=True)
class Scale:
    """An axis fitted to its data: where a value lies on it, and its ticks."""

    axis: Axis
    low: float  # the logarithm, on a log axis
    high: float
    ticks: tuple[tuple[float, str], ...]  # the place and the text of each

    def place(self, values: Numbers) -> Floats:
        """0 at the low end and 100 at the high end. On a log axis, 0 lies far below the low end."""
        with np.errstate(divide="ignore", invalid="ignore"):
            points = np.log10(values) if self.axis.log else np.asarray(values, dtype=float)
            places = 100 * (points - self.low) / (self.high - self.low)
        return np.where(np.isfinite(values), np.clip(places, -1e4, 1e4), np.nan)


def fit(axis: Axis, values: Numbers) -> Scale:
    data = np.asarray(values, dtype=float)
    data = data[np.isfinite(data) & ((data > 0) | (not axis.log))]
    low = axis.lowest if axis.lowest is not None else float(data.min()) if len(data) else 1.0
    high = axis.highest if axis.highest is not None else float(data.max(initial=low))
    return _logarithmic(axis, low, high) if axis.log else _linear(axis, low, high)


def _linear(axis: Axis, low: float, high: float) -> Scale:
    if high - low <= 1e-9 * abs(high):
        room = abs(high) / 100 or 1.0
        low, high = low - (room if axis.lowest is None else 0.0), max(low, high) + room
    rough = max((high - low) / _MOST_TICKS, 1.0 if axis.whole else 0.0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * (1 - 1e-9))
    if axis.lowest is None:
        low = step * math.floor(low / step + 1e-9)
    if axis.highest is None:
        high = step * math.ceil(high / step - 1e-9)
    values = [step * k for k in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    ticks = tuple((100 * (value - low) / (high - low), _text(axis, value, step)) for value in values)
    return Scale(axis, low, high, ticks)


def _logarithmic(axis: Axis, low: float, high: float) -> Scale:
    first = math.floor(math.log10(low) + 1e-9)
    last = max(math.ceil(math.log10(high) - 1e-9), first + 1)
    powers = range(last, first - 1, -math.ceil((last - first) / _MOST_TICKS))
    ticks = tuple((100 * (k - first) / (last - first), _text(axis, 10.0**k, 10.0**k)) for k in powers)
    return Scale(axis, first, last, ticks)


def _text(axis: Axis, value: float, step: float) -> str:
    factor, sign = (100, "%") if axis.percent else (1, "")
    decimals = max(-math.floor(math.log10(step * factor) + 1e-9), 0)
    if decimals > 5 or abs(value * factor) >= 1e7:
        digits = math.ceil(math.log10(abs(value) / step + 1)) + 1
        return f"{value * factor:z.{digits}g}{sign}"
    return f"{value * factor:z,.{decimals}f}{sign}"


@dataclass(frozen=True)
class Shape:
    name: str
    style: str  # CSS classes
    path: str
    in_legend: bool = True
    dots: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Label:
    name: str
    style: str
    x: float
    y: float

    @property
    def short(self) -> str:
        return self.name if len(self.name) <= _LONGEST_LABEL else f"{self.name[: _LONGEST_LABEL - 1]}…"


@dataclass(frozen=True)
class Plot:
    x: Scale
    y: Scale
    bands: Sequence[Shape]
    lines: Sequence[Shape]
    ends: Sequence[Label]
    markers: Sequence[Label]


def plot(chart: Chart) -> Plot:
    series: list[Line | Band] = [*chart.lines, *chart.bands]
    x = fit(chart.x, np.concatenate([[marker.x for marker in chart.markers], *(one.x for one in series)]))
    edges = [edge for band in chart.bands for edge in (band.low, band.high)]
    y = fit(chart.y, np.concatenate([[], *edges, *(line.y for line in chart.lines)]))

    def points(across: Numbers, up: Numbers, step: bool) -> Floats:
        found = np.column_stack([x.place(across), 100 - y.place(up)])
        found = found[np.isfinite(found).all(axis=1)]
        if step:
            found = np.column_stack([found[:, 0].repeat(2)[1:], found[:, 1].repeat(2)[:-1]])
        return found

    bands, lines, ends = [], [], []
    for index, band in enumerate(chart.bands):
        outline = np.vstack([points(band.x, band.high, band.step), points(band.x, band.low, band.step)[::-1]])
        bands.append(Shape(band.name, f"band shade{min(index, SHADES - 1)}", _path(outline)))
    for line in chart.lines:
        found, colour = points(line.x, line.y, line.step), _colour(line.colour)
        marked = points(line.x, line.y, False) if line.dots else ()
        dots = [(left, top) for left, top in marked if -0.1 <= min(left, top) <= max(left, top) <= 100.1]
        style = f"line {colour}{' dashed' if line.dashed else ''}"
        path = _path(found) if line.joined else ""
        lines.append(Shape(line.name, style, path, not line.named_at_end, dots))
        if line.named_at_end and len(found):
            ends.append(Label(line.name, colour, 100.0, float(np.clip(found[-1, 1], 0, 100))))
    markers = []
    for row, marker in enumerate(chart.markers):
        if 0 <= (left := float(x.place([marker.x])[0])) <= 100:
            markers.append(Label(marker.name, _colour(marker.colour), left, _LABEL_HEIGHT * (row % 8 + 1)))
    return Plot(x, y, bands, lines, _spread(ends), markers)


def _colour(place: int | None) -> str:
    return "grey" if place is None else f"colour{place % COLOURS}"


def _path(points: Floats) -> str:
    pairs = [f"{left:.2f},{top:.2f}" for left, top in points]
    distinct = [pair for pair, before in zip(pairs, ["", *pairs], strict=False) if pair != before]
    return f"M{' '.join(distinct)}" if distinct else ""


def _spread(labels: Sequence[Label]) -> list[Label]:
    """Move labels up until none overlaps another, and then down until all are inside the plot."""
    ordered = sorted(labels, key=lambda label: -label.y)
    room = _LABEL_HEIGHT * np.arange(len(ordered))
    heights = np.minimum.accumulate([label.y for label in ordered] + room) - room
    heights = np.maximum(heights, room[::-1])
    return [Label(one.name, one.style, one.x, float(y)) for one, y in zip(ordered, heights, strict=True)]


@dataclass(frozen=True)
class Track:
    """A bar, in percent of the width that all bars share."""

    bar: Bar
    start: float
    length: float
    mark: float | None
    interval: tuple[float, float] | None


def tracks(chart: Bars) -> list[Track]:
    values = [value for bar in chart.bars for value in (bar.value, bar.mark or 0.0, *(bar.interval or ()))]
    low, high = min([0.0, *values]), max([0.0, *values])

    def place(value: float) -> float:
        return 100 * (value - low) / (high - low or 1.0)

    return [
        Track(
            bar,
            place(min(bar.value, 0.0)),
            abs(place(bar.value) - place(0.0)),
            None if bar.mark is None else place(bar.mark),
            None if bar.interval is None else (place(bar.interval[0]), place(bar.interval[1])),
        )
        for bar in chart.bars
    ]
