"""The headers under which people save a pool's columns."""

import re
import unicodedata
from collections.abc import Sequence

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


def candidates(role: str, headers: Sequence[str]) -> list[str]:
    """The headers that may hold `role`."""
    usual = USUAL[role].split()
    return [
        header
        for header in headers
        if is_own(role, header) or plain(header) in usual or (role == "upfront" and role in plain(header))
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


def label_key(label: str) -> str:
    """What two spellings of one name or sector share. Punctuation counts: BRK.A is not BRKA."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())
