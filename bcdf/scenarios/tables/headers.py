"""Matching a name to a header."""

import re
import unicodedata
from collections.abc import Sequence

from bcdf.errors import InputError, suggestion
from bcdf.scenarios.tables.options import quote

_LISTED = 12
_MEANINGFUL = re.compile(r"[^\W_]|(?<=\d)[.,](?=\d)|(?<=\w)[-+]$")


def header_key(text: str) -> str:
    """A header without its case, spacing and punctuation: "Spread (bp)" and "spread_bp" are the same.

    Marks that change the meaning stay, so 1.5Y is not 15Y and A- is not A.
    """
    plain = unicodedata.normalize("NFKC", text).casefold().strip()
    return "".join(_MEANINGFUL.findall(plain)).replace(",", ".")


def match_column(header: Sequence[str], name: str, place: str = "The table") -> int | None:
    """The column with this very name, or else with the same `header_key`. Two such are an InputError."""
    exact = unicodedata.normalize("NFC", name.strip())
    found = [column for column, text in enumerate(header) if text == exact]
    if not found and (key := header_key(name)):
        found = [column for column, text in enumerate(header) if header_key(text) == key]
    if len(found) > 1:
        first, second = (f"{column + 1} ({quote(header[column])})" for column in found[:2])
        raise InputError(f"{place}: columns {first} and {second} both match {quote(name)}. Rename one.")
    return found[0] if found else None


def require_column(header: Sequence[str], name: str, place: str) -> int:
    column = match_column(header, name, place)
    if column is None:
        raise InputError(
            f"{place} has no column {quote(name)}.{suggestion(name, header)} "
            f"Its columns are {listing(header)}."
        )
    return column


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(quote, names[:_LISTED])) + more


def numbered(width: int) -> tuple[str, ...]:
    """The names of columns that have none."""
    return tuple(f"x{column + 1}" for column in range(width))
