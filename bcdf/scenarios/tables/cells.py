"""The text of a cell, and the number in it."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from bcdf.errors import InputError
from bcdf.scenarios.tables.options import Reading, quote

MISSING = ("", "NA", "N/A", "n.a.", "NaN", "null", "None", "<NA>", "-", "--", "\u2013", "\u2014")
UNIT = re.compile(
    r"[(\[]?(?:in )?(%|percent|bps?|basis points|fraction|years?|usd|eur|gbp|-*)[)\]]?", re.IGNORECASE
)
_MEANINGFUL = re.compile(r"[^\W_]|(?<=\d)[.,](?=\d)|(?<=\w)[-+]$")  # what `header_key` keeps
_MISSING = frozenset(marker.lower() for marker in MISSING)
# Bloomberg and Excel, Datastream, and the dots and colon of statistical offices.
_VENDOR_MARKER = re.compile(r"#n/a.*|#na|\$\$er.*|\.{1,3}|:", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")) | {0xA0: " ", 0x202F: " "}
# Typographic signs and full-width forms. Not all of NFKC, which would read 10² as 102.
_PLAIN = str.maketrans("\u2212\u2013\u2019\u2009", "--' ") | {code + 0xFEE0: code for code in range(33, 127)}
_CURRENCY = "[$€£¥]"
_FORMATTED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?:{_CURRENCY} ?(?P<late_sign>-)?)?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?:e(?P<exponent>[-+]?[0-9]{1,4}))?"
    rf" ?(?:(?P<unit>%|bps?)|{_CURRENCY})?(?(open)\))(?P<last_sign>-)?",
    re.IGNORECASE,
)
_SHIFT = {"": 0, "%": -2, "bp": -4}


def _digits(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group}' ])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(rf"(?:{thousands}{lakhs}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+")


_SIMPLE = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]*)?") for mark in ".,"}
_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


@dataclass(frozen=True, slots=True)
class Number:
    """A cell read as a number, as `Table.numbers` gives it.

    Attributes
    ----------
    text : str
        The cell, trimmed.
    value : float
        The number as it is written: 1.205 for "1.205%". NaN if it is missing.
    unit : {"", "%", "bp"}
        The unit that the cell itself states.
    fraction : float
        The number with that unit applied: 0.01205.

    Examples
    --------
    >>> from bcdf.scenarios.tables import Number
    >>> Number("85 bp", 85.0, "bp", 0.0085).missing
    False
    """

    text: str
    value: float
    unit: str
    fraction: float

    @property
    def missing(self) -> bool:
        """Whether the cell is empty or marked as missing."""
        return math.isnan(self.value)


class NumericCell(str):
    """A cell that its file holds as a number, so that no decimal mark applies to it."""

    __slots__ = ()


class GapCell(str):
    """A cell that holds one of the user's own markers of a missing value."""

    __slots__ = ()


class Row(NamedTuple):
    line: int
    cells: list[str]


def clean(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # a spreadsheet's "as text"


def header_key(text: str) -> str:
    """Strip a header of its case, spacing and punctuation, so that two spellings can be compared.

    Marks that change the meaning stay, so 1.5Y is not 15Y and A- is not A.

    Parameters
    ----------
    text : str
        A column's name.

    Returns
    -------
    str
        What all spellings of that name share.

    Examples
    --------
    >>> from bcdf.scenarios.tables import header_key
    >>> header_key("Spread (BP)") == header_key("spread_bp")
    True
    """
    plain = unicodedata.normalize("NFKC", text).casefold().strip()
    return "".join(_MEANINGFUL.findall(plain)).replace(",", ".")


def cell_of(value: object, percent: bool = False) -> str:
    """A value from a workbook or a binary file, as a cell."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float | Decimal):
        if percent and math.isfinite(value):
            return NumericCell(f"{Decimal(str(value)).scaleb(2):f}%")
        return NumericCell(str(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or isinstance(text, GapCell) or is_vendor_marker(text)


def is_vendor_marker(text: str) -> bool:
    """Whether it says that a value could not be had, as "#N/A N/A" does."""
    return text.startswith(("#", "$", ".", ":")) and _VENDOR_MARKER.fullmatch(text) is not None


def parse(text: str, mark: str) -> Number | None:
    """The number in a cell under a decimal mark, or None if it holds something else."""
    if is_missing(text):
        return Number(text, math.nan, "", math.nan)
    if isinstance(text, NumericCell):
        mark = "."
    if _SIMPLE[mark].fullmatch(text):
        value = float(text.replace(",", "."))
        return Number(text, value, "", value)
    plain = text if text.isascii() else text.translate(_PLAIN)
    match = _FORMATTED.fullmatch(plain)
    if match is None:
        infinite = re.fullmatch(r"[-+]?inf(inity)?", plain, re.IGNORECASE | re.ASCII)
        return Number(text, float(plain), "", float(plain)) if infinite else None
    signs = [sign for sign in match.group("open", "sign", "late_sign", "last_sign") if sign]
    if len(signs) > 1 or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
    if signs and signs != ["+"]:
        digits = "-" + digits
    unit, exponent = (match["unit"] or "").lower()[:2], int(match["exponent"] or 0)
    # Shifting the exponent rounds once, so "1.205%" is the very float that "0.01205" is.
    return Number(text, float(f"{digits}e{exponent}"), unit, float(f"{digits}e{exponent + _SHIFT[unit]}"))


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    return not is_missing(text) and (parse(text, ".") or parse(text, ",")) is not None


def is_text(text: str) -> bool:
    return not is_missing(text) and not is_number(text)


def is_comment(line: str) -> bool:
    return line.startswith("#") and line[1:2] in ("", " ", "#", "\n")


def is_comment_row(row: Row) -> bool:
    return bool(row.cells) and is_comment(row.cells[0]) and not any(row.cells[1:])


def decimal_marks(text: str) -> str:
    """The decimal marks that a cell suggests: "." for 1.5, "," for 1,5, ".," for 1.500, "" for 15."""
    if isinstance(text, NumericCell) or not ("." in text or "," in text) or is_missing(text):
        return ""
    return "".join(mark for mark in ".," if parse(text, mark))


def infer_decimal_mark(reading: Reading, cells: Iterable[tuple[int, str, str]], comma_separated: bool) -> str:
    """The decimal mark of (line, column, text) cells: the first that allows only one mark decides."""
    if reading.options.decimal:
        return reading.options.decimal
    ambiguous = None
    for line, column, text in cells:
        marks = decimal_marks(text)
        if len(marks) == 1:
            return marks
        if marks and ambiguous is None and not (comma_separated and "." in text):
            ambiguous = (line, column, text)
    if ambiguous is None:
        return "."
    line, column, text = ambiguous
    dot, comma = (number.value for mark in ".," if (number := parse(text, mark)))
    raise InputError(
        f"{reading.place(line, column)}: {quote(text)} is {dot:g} with a decimal point and {comma:g} with a "
        f"decimal comma, and no other cell settles which. Set {reading.key('decimal')} to '.' or ','."
    )


def not_a_number(reading: Reading, place: str, text: str, mark: str, hint: str = "") -> InputError:
    if is_number(text) and parse(text, mark) is None:
        why = "that was asked for" if reading.options.decimal else "that other cells have"
        return InputError(
            f"{place}: {quote(text)} is not a number with the decimal mark {mark!r} {why}. "
            f"Correct the cell, or set {reading.key('decimal')}."
        )
    if text.startswith("="):
        hint = " It is a formula with no saved value: open the file in a spreadsheet and save it."
    elif not hint and not is_number(text) and len(text) <= 30 and text.isprintable():
        hint = f" If it marks a gap, set {reading.setting('missing', [*reading.options.markers, str(text)])}."
    expected = "finite number" if is_number(text) else "number"
    return InputError(f"{place}: {quote(text)} is not a {expected}.{hint}")
