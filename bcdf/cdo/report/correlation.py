"""Implied correlations as text and as a page. Each function takes the JSON document of `bcdf calibrate`."""

import textwrap

from bcdf.report.exhibits import (
    Axis,
    Chart,
    Exhibit,
    Exhibits,
    KeyFigure,
    Line,
    Result,
    TableExhibit,
    Text,
    Topic,
    counted,
    percent,
)
from bcdf.report.sheets import exhibit_lines
from bcdf.report.text import printable

_TEXT_WIDTH = 100
_BAR_WIDTH = 50  # for a correlation of 1


def correlation_text(document: Result) -> str:
    quotes, *limits = ("\n".join(exhibit_lines(table)) for table in (_quotes(document), *_limits(document)))
    notes = [_wrapped(note) for row in document["tranches"] for note in row["notes"]]
    advice = map(_wrapped, document["advice"])
    return "\n\n".join([_wrapped(_basis(document)), quotes, *notes, *_bars(document), *limits, *advice])


def correlation_exhibits(document: Result) -> Exhibits:
    suggested, fit = document["suggested_correlation"], document["best_fit"]
    miss = f"misses the quoted upfronts by {fit['miss']:.2%} of notional, in root mean square"
    figures = [
        KeyFigure("For the config", _shown(suggested, 3), "as scenarios.correlation"),
        KeyFigure("Best single fit", _shown(fit["correlation"], 3), miss),
        KeyFigure("Expected loss", f"{document['pool']['expected_loss']:.2%}", "of the pool, by maturity"),
    ]
    notes = [Text(note, "warning") for row in document["tranches"] for note in row["notes"]]
    topics = [
        Topic("Implied correlations", [_quotes(document), *notes, *_skew(document)]),
        Topic("Which number to use", [*map(Text, document["advice"]), *_limits(document)]),
    ]
    return Exhibits("Correlations implied by tranche quotes", _basis(document), figures, topics)


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _TEXT_WIDTH, break_on_hyphens=False)


def _shown(correlation: float | None, digits: int = 4) -> str:
    return "none" if correlation is None else f"{correlation:.{digits}f}"


def _basis(document: Result) -> str:
    pool = document["pool"]
    grid = "" if document["exact_grid"] else " Losses were rounded to a fine grid."
    return (
        f"{counted(pool['names'], 'name')} with {pool['weights']} weights, over {document['years']:g} years "
        f"in {counted(document['periods'], 'period')}, under {document['copula']}.{grid}"
    )


def _quotes(document: Result) -> TableExhibit:
    rows = [
        [
            row["name"],
            f"{row['upfront']:z.2%}",
            f"{row['running_bp']:,.2f} bp",
            _shown(row["compound_correlation"]),
            _shown(row["base_correlation"]),
        ]
        for row in document["tranches"]
    ]
    caption = (
        "A compound correlation gives a tranche's quote by itself. A base correlation is that of the tranche "
        "from 0 to the detachment."
    )
    header = ["Tranche", "Upfront", "Running", "Compound", "Base"]
    return TableExhibit(header, rows, "Quotes and correlations", caption)


def _limits(document: Result) -> list[TableExhibit]:
    rows = [
        [name, percent(row["limit"]), f"{100 * row['point']:.6g}%", _shown(row["correlation"])]
        for name, row in document["limits"].items()
    ]
    header = ["Tranche", "Limit", "Tail begins near", "Base correlation there"]
    title = "The correlation that suits each of the config's limits"
    return [TableExhibit(header, rows, title)] if rows else []


def _points(document: Result, key: str) -> list[tuple[float, float]]:
    return sorted((row["detachment"], row[key]) for row in document["tranches"] if row[key] is not None)


def _bars(document: Result) -> list[str]:
    lines = [
        f"  {100 * point:>5.4g}%  {correlation:.3f}  {'#' * round(_BAR_WIDTH * correlation)}"
        for point, correlation in _points(document, "base_correlation")
    ]
    return ["\n".join(["The skew: base correlation by detachment", *lines])] if lines else []


def _skew(document: Result) -> list[Exhibit]:
    second = [(row["detachment"], root) for row in document["tranches"] for root in row["compound_roots"][1:]]
    series = {
        "Base": _points(document, "base_correlation"),
        "Compound": _points(document, "compound_correlation"),
        "Second compound root": second,
    }
    lines = []
    for colour, (name, points) in enumerate(series.items()):
        if points:
            x, y = zip(*points, strict=True)
            lines.append(Line(name, x, y, colour=colour, dots=True, joined=colour < 2))
    if not lines:
        return []
    if (suggested := document["suggested_correlation"]) is not None:
        reach = max(max(line.x) for line in lines)
        lines.append(Line("For the config", [0, reach], [suggested] * 2, colour=None, dashed=True))
    caption = "If one correlation explained every quote, the lines would be flat."
    across, up = Axis("Detachment", percent=True, lowest=0), Axis("Correlation", lowest=0)
    return [Chart("The skew", across, up, lines, caption=caption)]
