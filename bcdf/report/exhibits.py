"""What a model hands the report to show. All text is plain, may come from users, and is escaped later."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bcdf.risk.aggregate import Floats

Result = Mapping[str, Any]  # the content of result.json or validation.json

Tone = Literal["plain", "quiet", "good", "warning", "bad"]
Numbers = Sequence[float] | Floats

_LARGEST_STEP = 0.05  # of a limit. A shadow price is a derivative, so it holds for small steps only


@dataclass(frozen=True)
class Text:
    """A paragraph. The tones good, warning and bad set it in a box."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    note: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Facts:
    """Labels, each with a line of text."""

    pairs: Sequence[Sequence[str]]
    title: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Cell:
    text: str
    note: str = ""  # in small type below it
    tone: Tone = "plain"


@dataclass(frozen=True)
class TableExhibit:
    """The first `text_columns` are set left, and the others right. None is an empty cell."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell | str | float | int | None]]
    title: str = ""
    caption: str = ""
    text_columns: int = 1
    folded: bool = False  # shows only the title until it is clicked or printed


@dataclass(frozen=True)
class Axis:
    label: str
    percent: bool = False  # shows 0.05 as 5%
    log: bool = False
    lowest: float | None = None  # None fits the data
    highest: float | None = None
    whole: bool = False  # ticks at whole numbers only


@dataclass(frozen=True)
class Line:
    """With `step`, y[i] holds from x[i] to x[i + 1]. Points that are not finite are left out."""

    name: str
    x: Numbers
    y: Numbers
    step: bool = False
    colour: int | None = 0  # a place in the palette; None is grey
    dashed: bool = False
    dots: bool = False
    joined: bool = True  # with dots, False gives a scatter plot
    named_at_end: bool = False  # instead of in the legend


@dataclass(frozen=True)
class Band:
    """The area between two lines. Each band of a chart is paler than the one before."""

    name: str
    x: Numbers
    low: Numbers
    high: Numbers
    step: bool = False


@dataclass(frozen=True)
class Marker:
    """A vertical line, such as a threshold."""

    name: str
    x: float
    colour: int | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    lines: Sequence[Line] = ()
    bands: Sequence[Band] = ()
    markers: Sequence[Marker] = ()
    caption: str = ""


@dataclass(frozen=True)
class Bar:
    label: str
    value: float  # of either sign
    text: str  # the value as it is shown
    note: str = ""
    mark: float | None = None  # such as a cap or a limit
    interval: tuple[float, float] | None = None
    tone: Tone = "plain"


@dataclass(frozen=True)
class Bars:
    """Horizontal bars from zero, on one scale."""

    title: str
    bars: Sequence[Bar]
    caption: str = ""


Exhibit = Text | Facts | TableExhibit | Chart | Bars


@dataclass(frozen=True)
class Topic:
    title: str
    exhibits: Sequence[Exhibit]


@dataclass(frozen=True)
class Exhibits:
    """A model's part of the page. The report adds the status, warnings, solver details and inputs."""

    title: str
    subtitle: str = ""
    figures: Sequence[KeyFigure] = ()  # the answer, in large type. With none, the result's headline is shown
    topics: Sequence[Topic] = ()  # the decision first. With none, the model's sheets are shown


def limit_text(limit: Mapping[str, Any]) -> str:
    """The values that a constraint allows, from its "lower" and "upper" ends. An open end is None."""
    lower, upper = limit["lower"], limit["upper"]
    if lower == upper:
        return f"exactly {lower:.6g}"
    sides = (("at least", lower), ("at most", upper))
    return ", ".join(f"{words} {end:.6g}" for words, end in sides if end is not None)


def significant(value: float, digits: int = 3) -> str:
    """With at least `digits` significant digits, and no exponent unless it is tiny."""
    if value == 0 or not math.isfinite(value):
        return f"{value:z.0f}"
    if abs(value) < 1e-6:
        return f"{value:.{digits - 1}e}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    return f"{value:,.{max(digits - 1 - magnitude, 0)}f}"


def percent(share: float, digits: int = 3) -> str:
    return f"{significant(100 * share, digits)}%"


def round_step(size: float) -> float:
    """A step over which to quote the shadow price of a limit of this size: a small power of 10."""
    return 10.0 ** math.floor(math.log10(_LARGEST_STEP * size) + 1e-9)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def has_decision(result: Result) -> bool:
    return result.get("objective") is not None
