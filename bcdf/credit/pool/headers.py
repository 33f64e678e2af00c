"""The headers and units in which people save a pool's columns. A doubtful unit is never guessed."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.tables import Number, Table

# Headers are compared in lower case, without their unit, spaces or punctuation.
USUAL = {
    "name": "name ticker company companyname issuer issuername entity entityname referenceentity obligor "
    "shortname longname symbol credit creditname",
    "spread_bp": "spread spreads cds cdsspread parspread midspread spreadmid premium",
    "recovery": "recovery recoveryrate recoveries rr recovrate assumedrecovery cdsrecovery",
    "sector": "sector industry gicssector industrysector",
    "rating": "rating creditrating sprating moodysrating fitchrating avrating",
    "max_weight": "maxweight maximumweight cap weightcap",
    "weight": "weight weights poolweight indexweight",
    "loading": "loading factorloading marketloading",
    "sector_loading": "sectorloading",
    "obligor": "obligor obligorname obligorid obligorno obligornumber obligorcode borrower borrowername "
    "borrowerid borrowerno borrowernumber borrowercode issuer issuername issuerid company companyname "
    "referenceentity ticker",
    "parent": "parent parentname parentid parentcompany ultimateparent obligorgroup borrowergroup entity "
    "entityname counterparty",
    "facility": "facility facilityid facilityname loan loanid loanname loanxid lxid asset assetid assetname "
    "security securityid instrument instrumentid bond cusip isin position positionid id",
    "coupon": "coupon cpn running runningcoupon runningspread fixedcoupon standardcoupon cdscoupon",
    "upfront": "puf points pts",  # and any header with the word upfront in it
}

_SPREAD_WORDS = r"(?:cds|par|mid|spreads?)*"
_PROBABILITY_WORDS = r"(?:cum|cumulative)?(?:pd|dp|default(?:probability|prob|rate)|probabilityofdefault)"
_TENOR = r"(?P<number>\d+(?:\.\d+)?)(?P<unit>y|yrs?|years?|m|mo|months?)"
_TENOR_PATTERNS = {
    "spreads": (rf"{_SPREAD_WORDS}{_TENOR}{_SPREAD_WORDS}",),
    "probabilities": (rf"{_PROBABILITY_WORDS}{_TENOR}?", rf"{_TENOR}{_PROBABILITY_WORDS}"),
    "ratings": (rf"(?:y|years?)?{_TENOR}?",),
}
_UNITS = {
    "bp": re.compile(r"(?:in )?(?:bps?|basis points)(?![a-z])"),
    "percent": re.compile(r"(?:in )?(?:%|pct|per ?cent)(?![a-z])"),
    "fraction": re.compile(r"fraction"),
}
_DIGITS = {"fraction": 0, "percent": 2, "bp": 4}
_SIGNS = {"%": "percent", "bp": "bp"}
_MAX_MEDIAN_SPREAD = {"percent": 25, "fraction": 0.25}  # of a pool whose header gives the right unit


def stated_unit(header: str) -> str | None:
    """The unit that a header states: "bp", "percent", "fraction" or None."""
    return next((unit for unit, pattern in _UNITS.items() if pattern.search(header.casefold())), None)


def plain(header: str) -> str:
    """A header in lower case, without its unit, spaces or punctuation."""
    text = re.sub(r"(?<=\d),(?=\d)", ".", header.casefold())
    for pattern in _UNITS.values():
        text = pattern.sub("", text)
    return re.sub(r"[^\w.]|_|(?<!\d)\.", "", text).rstrip(".")


def is_own(role: str, header: str) -> bool:
    """Whether a header is the role's own name."""
    return re.sub(r"[\W_]+", "_", header.casefold().replace("%", "percent")).strip("_") == role


def candidates(role: str, headers: Sequence[str], usual: Mapping[str, str] = USUAL) -> list[str]:
    """The headers that may hold `role`."""
    words = usual[role].split()
    return [
        header
        for header in headers
        if is_own(role, header) or plain(header) in words or (role == "upfront" and role in plain(header))
    ]


def says_points(header: str) -> bool:
    """Whether a header says that its numbers are points, which are percent of the notional."""
    return re.search(r"(?<!basis )(?:points|pts)|^puf$", header.casefold()) is not None


def tenors(kind: str, headers: Sequence[str]) -> list[tuple[float, str]]:
    """The (years, header) of each column of "spreads", "probabilities" or "ratings" rates, by years."""
    found = []
    for header in headers:
        for pattern in _TENOR_PATTERNS[kind]:
            if match := re.fullmatch(pattern, plain(header)):
                in_months = (match["unit"] or "").startswith("m")
                found.append((float(match["number"]) / (12 if in_months else 1), header))
    return sorted(tenor for tenor in found if tenor[0] > 0)


def is_known(header: str) -> bool:
    """Whether a header is usual for any column of a pool."""
    by_tenor = tenors("spreads", [header]) or tenors("probabilities", [header])
    return bool(by_tenor) or any(candidates(role, [header]) for role in USUAL)


def heads_a_pool(cells: Sequence[str]) -> bool:
    """Whether a row has headers for both the names and their spreads."""
    return bool(candidates("name", cells) and (candidates("spread_bp", cells) or tenors("spreads", cells)))


@dataclass(frozen=True)
class PoolColumn:
    """A column of numbers, with the unit that the user declared for it under the config key `key`."""

    table: Table
    index: int
    declared: str | None
    key: str

    @property
    def header(self) -> str:
        return self.table.header[self.index]

    @property
    def has_unit(self) -> bool:
        """Whether the config, the header or a cell states one."""
        cells = self.table.numbers(self.index)
        return bool(self.declared or stated_unit(self.header) or any(cell.unit for cell in cells))

    def spreads_bp(self) -> list[float]:
        """NaN where a quote is missing."""
        cells = self.table.numbers(self.index)
        bare = [cell.value for cell in cells if not cell.unit and cell.value > 0]
        stated = stated_unit(self.header)
        if bare and self.declared is None and not any(cell.unit for cell in cells):
            # Few swaps trade under 5 bp, and few pools over 5%. Under a header that says bp, it takes more.
            small = max(bare) < 1 if stated == "bp" else stated is None and statistics.median(bare) < 5
            if small or statistics.median(bare) > _MAX_MEDIAN_SPREAD.get(stated or "", math.inf):
                row = next(row for row, cell in enumerate(cells) if cell.value == max(bare))
                raise InputError(
                    f"{self.table.place(row, self.index)}: the largest spread is {cells[row].text}, so these "
                    f"do not look like {'basis points' if small else 'what the header says'}. "
                    f'Set {self.key} to "fraction", "percent" or "bp".'
                )
        spreads = self._converted(cells, "bp")
        for row, spread in enumerate(spreads):
            if spread < 0 or math.isinf(spread):
                place = self.table.place(row, self.index)
                raise InputError(f"{place}: a spread must be finite and 0 or more, not {cells[row].text}.")
        return spreads

    def upfronts(self, emit: Emit) -> list[float]:
        """Fractions of the notional, of either sign. NaN where missing."""
        cells = self.table.numbers(self.index)
        largest = max((abs(cell.value) for cell in cells if not cell.missing), default=0.0)
        if self.has_unit or not largest:
            return self._converted(cells, "fraction")
        place = f"{self.table.file}, column {self.header!r}"
        if says_points(self.header) or largest >= 1:
            emit(Notice(f"{place}: took the numbers for points, so that 1 is 1% ({self.key})."))
            return replace(self, declared="percent")._converted(cells, "fraction")
        text = (
            f"{place}: took the numbers for fractions, so that {largest:g} is {100 * largest:g} points. "
            f'Set {self.key} to "fraction" if that is meant, or to "percent" if they are points.'
        )
        emit(Notice(text, warning=True))
        return self._converted(cells, "fraction")

    def shares(self, what: str, *, seldom_small: bool = False, may_be_amounts: bool = False) -> list[float]:
        """Fractions from 0 to 1, NaN where missing. `seldom_small` says that all under 1% is implausible."""
        cells = self.table.numbers(self.index)
        shares = self._converted(cells, "fraction")
        for row, (cell, share) in enumerate(zip(cells, shares, strict=True)):
            if share < 0 or share > 1:
                may_be_percent = 1 < share == cell.value <= 100
                hint = f' If it is a percentage, set {self.key} = "percent".' if may_be_percent else ""
                if may_be_amounts and share > 1:
                    hint += f' If the column holds amounts, such as par, set {self.key} = "amount".'
                raise InputError(
                    f"{self.table.place(row, self.index)}: {what} must lie between 0 and 1 (100%), "
                    f"not {cell.text}.{hint}"
                )
        positive = [row for row, share in enumerate(shares) if share > 0]
        if seldom_small and self.declared is None and stated_unit(self.header) == "percent" and positive:
            row = max(positive, key=shares.__getitem__)
            if shares[row] <= 0.01 and not cells[row].unit:
                raise InputError(
                    f"{self.table.place(row, self.index)}: the header says percent, but {cells[row].text} "
                    f'looks like a fraction. Set {self.key} to "fraction" or "percent".'
                )
        return shares

    def _converted(self, cells: list[Number], unit: str) -> list[float]:
        """A cell's own sign comes first, then the declared unit, then the header's, then `unit`."""
        signed = [row for row, cell in enumerate(cells) if cell.unit]
        bare = [row for row, cell in enumerate(cells) if not cell.unit and not cell.missing and cell.value]
        assumed = self.declared or stated_unit(self.header)
        if signed:
            example = cells[signed[0]]
            agrees = assumed == _SIGNS[example.unit] or (assumed is None and example.unit == unit)
            if bare and not self.declared and not agrees:
                raise InputError(
                    f"{self.table.place(bare[0], self.index)}: {cells[bare[0]].text} has no unit, beside "
                    f"{example.text}. Give every cell its sign, or set {self.key}."
                )
            if self.declared and not bare and not agrees:
                raise InputError(
                    f'{self.table.place(signed[0], self.index)}: {self.key} = "{self.declared}" contradicts '
                    f"{example.text}. Remove the key."
                )
        # In decimal, so that 1.205% and 120.5 bp are the same float.
        shifts = (_DIGITS[unit] - _DIGITS[_SIGNS.get(cell.unit) or assumed or unit] for cell in cells)
        pairs = zip(cells, shifts, strict=True)
        return [float(Decimal(str(cell.value)).scaleb(shift)) + 0.0 for cell, shift in pairs]
