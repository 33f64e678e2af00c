"""Each name's par spread, from a column of spreads or from points upfront on a running coupon."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bcdf.credit.pool import curves, headers
from bcdf.credit.pool.columns import PoolFile
from bcdf.errors import InputError
from bcdf.events import Emit, Notice

_STANDARD_COUPONS_BP = (0, 25, 50, 100, 300, 500, 750, 1000)
_USUAL_COUPONS_BP = (100, 500)
_STANDARD_YEARS = 5.0
_SHOWN = 3


@dataclass(frozen=True)
class Quotes:
    """NaN where a cell is empty."""

    running_bp: list[float]  # the par spread, or the coupon beside an upfront
    upfronts: list[float] | None  # paid by the buyer of protection, as fractions of the notional

    def is_upfront(self, row: int) -> bool:
        return self.upfronts is not None and abs(self.upfronts[row]) > 0


def read_quotes(file: PoolFile, emit: Emit) -> Quotes:
    section, table = file.section, file.table
    asked = isinstance(section.columns.upfront, str) or bool(section.units.upfront or section.upfront_years)
    spreads, coupons = file.candidates("spread_bp"), file.candidates("coupon")
    if not asked and (section.columns.upfront is False or not file.candidates("upfront")):
        return Quotes(file.numbers(file.require("spread_bp"), "spreads").spreads_bp(), None)

    if section.columns.spread_bp is None and len(coupons) == 1 and (asked or not spreads):
        column = file.take(coupons[0], "spread_bp")
    else:
        column = file.require("spread_bp")
    running, header = file.numbers(column, "spreads").spreads_bp(), table.header[column]
    is_coupon = bool(headers.candidates("coupon", [header]))
    if coupons and not is_coupon and not asked:
        text = (
            f"{table.file}: {header!r} stands beside the coupon {table.header[coupons[0]]!r}, so it was "
            "taken for the par spread. The points upfront are read only if pool.columns.upfront names them."
        )
        emit(Notice(text))
        return Quotes(running, None)

    upfront_column = file.require("upfront")
    upfronts = file.numbers(upfront_column, "upfront").upfronts(emit)
    # Beside a spread, an empty upfront says that it is a par spread. A coupon alone is no quote, and nor is a
    # spread whose upfront is marked as missing.
    for row, text in enumerate(table.texts(upfront_column)):
        if math.isnan(upfronts[row]) and (is_coupon or text.strip("-\u2013\u2014")):
            running[row] = math.nan
        elif math.isnan(upfronts[row]) and running[row] in _USUAL_COUPONS_BP:
            said = f"with no upfront, {running[row]:g} bp was taken for a par spread. Write 0 if it is one."
            emit(Notice(f"{table.place(row, upfront_column)}: {said}", warning=True))
    quotes = Quotes(running, upfronts)
    rows = [row for row, bp in enumerate(running) if quotes.is_upfront(row) and not math.isnan(bp)]
    if rows and section.curves == "term_structure":
        raise InputError(
            f"{table.place(rows[0], upfront_column)}: points upfront cannot be combined with pool.curves = "
            '"term_structure". If the spreads are par spreads already, set pool.columns.upfront = false.'
        )
    unusual = [row for row in rows if running[row] not in _STANDARD_COUPONS_BP]
    if unusual and not (asked or is_coupon):
        upfront = table.header[upfront_column]
        raise InputError(
            f"{table.place(unusual[0], column)}: {running[unusual[0]]:g} bp is no standard coupon, so it is "
            f'unclear whether {upfront!r} is paid on top of it. Set pool.columns.upfront to "{upfront}" if '
            f"it is, or to false if {header!r} holds par spreads."
        )
    return quotes


def par_spreads(
    file: PoolFile,
    quotes: Quotes,
    names: Sequence[str],
    recovery: Sequence[float],
    interest_rate: float,
    emit: Emit,
) -> list[float]:
    """A row that lacks its spread or its recovery is left as it is."""
    spreads, years = list(quotes.running_bp), file.section.upfront_years or _STANDARD_YEARS
    converted = []
    for row, upfront in enumerate(quotes.upfronts or ()):
        if quotes.is_upfront(row) and not math.isnan(spreads[row] + recovery[row]):
            place = file.place(row, "upfront")
            spreads[row] = curves.par_spread(
                upfront, spreads[row], recovery[row], years, interest_rate, place
            )
            converted.append(row)
    if converted:
        widest = sorted(converted, key=lambda row: -spreads[row])
        listed = ", ".join(f"{names[row]!r} {spreads[row]:,.1f} bp" for row in widest[:_SHOWN])
        more = f" and {len(widest) - _SHOWN:,} more" if len(widest) > _SHOWN else ""
        text = (
            f"{file.table.file}: converted points upfront and coupons to par spreads, for swaps of {years:g} "
            f"years (pool.upfront_years) at {100 * interest_rate:.4g}% interest: {listed}{more}."
        )
        emit(Notice(text))
    return spreads
