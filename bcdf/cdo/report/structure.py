"""A structure and its deal in the report, whether the solver found it or the user typed it in."""

from collections.abc import Mapping, Sequence

import numpy as np

from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.report.loss_distribution import LossDistribution
from bcdf.report.exhibits import (
    Axis,
    Band,
    Bar,
    Bars,
    Chart,
    Exhibit,
    Line,
    Marker,
    TableExhibit,
    Text,
    Topic,
    counted,
    percent,
)
from bcdf.risk.aggregate import Floats

HELD = 1e-6  # a smaller weight is the solver's rounding
_USUAL_LIMIT = 0.003  # sets how far the chart of the tail goes for a structure that has no limits
_MOST_BARS = 20
_MOST_COLUMNS = 7
_STRIDES = (1, 2, 4, 12, 24)  # between the periods that a table shows, so that they end years
_QUANTILES = (0.5, 0.9, 0.99, 0.999)
_TITLE = "Attachment points"
_CAPTION = (
    "As a share of pool notional. A tranche runs from its attachment to the next one up, and defaults if "
    "the pool's loss is above its attachment at the end of any period."
)
_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}


def period_name(deal: Deal) -> str:
    return _PERIODS[round(1 / deal.period_years)]


def deal_line(deal: Deal) -> str:
    sizes = {"name": len(deal.pool.names), "tranche": len(deal.tranches), period_name(deal): deal.periods}
    return ", ".join(counted(count, noun) for noun, count in sizes.items())


def structure_topic(deal: Deal, structure: Structure, losses: LossDistribution, count: int) -> Topic:
    x = structure.attachments
    tables = _stepped(deal, x) if np.ptp(x, axis=1).any() else [_flat(deal, x[:, 0])]
    over_time = [_over_time(deal, x, losses, count)] if deal.periods > 1 else []
    return Topic("Structure", [*tables, *over_time, _tail(deal, x, losses)])


def _flat(deal: Deal, attachments: Floats) -> TableExhibit:
    rows = [
        [tranche.name, f"{tranche.spread_bp:,g} bp", *(f"{x:z.2%}" for x in (lower, upper, upper - lower))]
        for tranche, lower, upper in zip(deal.tranches, [0, *attachments], [*attachments, 1], strict=True)
    ]
    return TableExhibit(["Tranche", "Spread", "Attaches", "Detaches", "Width"], rows[::-1], _TITLE, _CAPTION)


def _stepped(deal: Deal, attachments: Floats) -> list[TableExhibit]:
    """Senior first, as a capital structure is drawn. A long deal shows some periods, and all on request."""
    points = np.vstack([np.zeros(deal.periods), attachments])
    labels = [f"{period_name(deal).capitalize()} {period + 1}" for period in range(deal.periods)]
    every = next(step for step in _STRIDES if deal.periods <= step * _MOST_COLUMNS)
    shown = sorted({0, *range(deal.periods - 1, -1, -every)})
    rows = [
        [tranche.name, f"{tranche.spread_bp:,g} bp", *(f"{row[period]:z.2%}" for period in shown)]
        for tranche, row in zip(deal.tranches, points, strict=True)
    ]
    header = ["Tranche", "Spread", *(labels[period] for period in shown)]
    tables = [TableExhibit(header, rows[::-1], _TITLE, _CAPTION)]
    if len(shown) < deal.periods:
        periods = [
            [label, *(f"{x:z.2%}" for x in row)] for label, row in zip(labels, attachments.T, strict=True)
        ]
        names = ["Period", *(tranche.name for tranche in deal.rated)]
        tables.append(TableExhibit(names, periods, f"All {deal.periods} periods", folded=True))
    return tables


def _over_time(deal: Deal, attachments: Floats, losses: LossDistribution, count: int) -> Chart:
    years = [deal.period_years * period for period in range(deal.periods + 1)]

    def held(values: Floats) -> Floats:
        return np.append(values, values[-1])

    levels = [alpha for alpha in _QUANTILES if (1 - alpha) * count >= 1]
    edges = [np.zeros(deal.periods + 1), *(held(losses.quantile(alpha)) for alpha in levels)]
    bands = [
        Band(
            f"{'Loss up to its ' if index == 0 else ''}{100 * alpha:g}% quantile",
            years,
            edges[index],
            edges[index + 1],
            step=True,
        )
        for index, alpha in enumerate(levels)
    ]
    lines = [
        Line(tranche.name, years, held(points), step=True, colour=index, named_at_end=True)
        for index, (tranche, points) in enumerate(zip(deal.rated, attachments, strict=True))
    ]
    return Chart(
        "Attachments against the pool's loss",
        Axis("Years", lowest=0, highest=float(years[-1]), whole=years[-1] >= 1),
        Axis("Share of pool notional", percent=True, lowest=0),
        lines,
        bands,
        caption="Lines are attachments. Shading is the pool's cumulative loss at the end of each period.",
    )


def _tail(deal: Deal, attachments: Floats, losses: LossDistribution) -> Chart:
    above, last = losses.above[-1], attachments[:, -1]
    floor = min((tranche.limit for tranche in deal.rated if tranche.limit), default=_USUAL_LIMIT) / 30
    reach = min(1.1 * max(float(losses.quantile(1 - floor)[-1]), float(last.max()), 0.01), 1.0)
    kept = (losses.levels <= reach) & (np.diff(above, prepend=2.0) != 0)
    return Chart(
        "The pool's loss at maturity",
        Axis("Share of pool notional", percent=True, lowest=0, highest=reach),
        Axis("Probability of a larger loss", percent=True, log=True, lowest=floor, highest=1),
        [Line("", [*losses.levels[kept], reach], [*above[kept], above[kept][-1]], step=True, colour=None)],
        markers=[Marker(tranche.name, float(last[index]), index) for index, tranche in enumerate(deal.rated)],
        caption="Dashed lines are the attachments at maturity.",
    )


def weights_topic(deal: Deal, weights: Floats) -> Topic:
    pool = deal.pool
    order = np.argsort(-weights, kind="stable")
    held, capped = (
        order[weights[order] > HELD],
        (pool.caps < 1) & (weights > np.maximum(pool.caps - HELD, HELD)),
    )
    summary = f"The pool holds {len(held):,} of {counted(len(order), 'name')}"
    summary += f", {capped.sum():,} of them at their cap." if capped.any() else "."
    if np.ptp(weights) < HELD:
        exhibits: list[Exhibit] = [Text(f"{summary} Each has the same weight, {percent(weights[0])}.")]
    else:
        equivalent = 1 / np.square(np.bincount(pool.lead_rows, weights)).sum()
        units = counted(round(equivalent), "obligor" if pool.obligors else "name")
        summary += f" It is as concentrated as {units} of equal weight."
        exhibits = [Text(summary), _largest(deal, weights, held)]
        if len(order) > _MOST_BARS:
            exhibits.append(_by_spread(deal, weights))
    if pool.obligors is not None:
        exhibits.append(_totals("obligor", pool.obligors, pool.obligor_caps, weights))
    if pool.sectors is not None:
        exhibits.append(_totals("sector", pool.sectors, pool.sector_caps, weights))
    labels = {
        title: texts for title, texts in (("Obligor", pool.obligors), ("Sector", pool.sectors)) if texts
    }
    rows = [
        [
            pool.names[index],
            *(column[index] for column in labels.values()),
            f"{weights[index]:z.3%}",
            f"{pool.spread_bp[index]:,.1f} bp",
            f"{100 * pool.recovery[index]:.4g}%",
        ]
        for index in order
    ]
    header = ["Name", *labels, "Weight", "Spread", "Recovery"]
    title = f"All {counted(len(rows), 'name')}"
    return Topic(
        "Weights", [*exhibits, TableExhibit(header, rows, title, text_columns=len(header) - 3, folded=True)]
    )


def _largest(deal: Deal, weights: Floats, held: np.ndarray) -> Bars:
    pool, shown, rest = deal.pool, held[:_MOST_BARS], held[_MOST_BARS:]
    bars = [
        Bar(
            pool.names[index],
            float(weights[index]),
            f"{weights[index]:.2%}",
            f"spread {pool.spread_bp[index]:,.0f} bp",
            mark=float(pool.caps[index]) if pool.caps[index] < min(2 * weights.max(), 1) else None,
        )
        for index in shown
    ]
    caption = "A black line is the name's cap. " if any(bar.mark is not None for bar in bars) else ""
    if len(rest):
        caption += f"The other {counted(len(rest), 'name')} held: {weights[rest].sum():.1%} of the pool."
    return Bars(f"The {len(shown)} largest weights" if len(rest) else "By name", bars, caption.strip())


def _by_spread(deal: Deal, weights: Floats) -> Chart:
    spreads = deal.pool.spread_bp
    across = Axis("Spread, bp", log=bool(spreads.max() > 10 * spreads.min() > 0))
    names = Line("", spreads, weights, dots=True, joined=False)
    return Chart(
        "Every name's weight against its spread", across, Axis("Weight", percent=True, lowest=0), [names]
    )


def _totals(what: str, labels: Sequence[str], caps: Mapping[str, float], weights: Floats) -> Bars:
    """The weight of each sector, or of each obligor."""
    totals = dict.fromkeys(labels, 0.0)
    for label, weight in zip(labels, weights.tolist(), strict=True):
        totals[label] += weight
    largest = sorted(totals, key=lambda label: -totals[label])[:_MOST_BARS]
    bars = [Bar(label, totals[label], f"{totals[label]:z.1%}", mark=caps.get(label)) for label in largest]
    title = (
        f"By {what}"
        if len(largest) == len(totals)
        else f"The {len(largest)} largest of {len(totals)} {what}s"
    )
    return Bars(title, bars, f"A black line is the {what}'s cap." if caps else "")
