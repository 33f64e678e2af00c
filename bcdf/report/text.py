"""Text on its way out: secrets are removed, and users' words cannot act as commands or markup."""

import os
import re
import unicodedata
from typing import Any

_URL = re.compile(
    r"""(\b[a-z][a-z0-9+.-]{0,20}://)
    ([^\s/]*:\S*@ | [^\s/]*@)?  # the user; a password may hold a slash
    ([^\s?'"]*)
    (\?[^\s'"]*[^\s'".,:])?  # the query, less the punctuation of a sentence""",
    re.IGNORECASE | re.VERBOSE,
)
_SECRET_NAME = re.compile("SECRET|TOKEN|PASSWORD|API_KEY|ACCESS_KEY|AUTH_STRING", re.IGNORECASE)
_SHORTEST_SECRET = 8  # a shorter value, such as "true", would match ordinary words
# An underscore inside a word means nothing. The last two stop an address from becoming a link.
_MARKUP = r"[\\`*\[\]<>&|~#!@$]|(?<![^\W_])_|_(?![^\W_])|:(?=/)|(?<=www)\."
HIDDEN = "***"


def without_credentials(data: Any) -> Any:
    """JSON data with the user, password and query of every URL in it hidden."""
    if isinstance(data, dict):
        return {key: without_credentials(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [without_credentials(value) for value in data]
    return _URL.sub(_hide, data) if isinstance(data, str) else data


def _hide(url: re.Match[str]) -> str:
    scheme, user, place, query = url.groups()
    return scheme + (f"{HIDDEN}@" if user else "") + place + (f"?{HIDDEN}" if query else "")


def redact(text: str) -> str:
    """A message with no credential of a URL, and none of the environment's keys, tokens and passwords."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and _SECRET_NAME.search(name):
            text = text.replace(value, HIDDEN)
    return without_credentials(text)


def printable(text: str) -> str:
    """One line in which control characters, and those that reorder text, are spelled out."""
    return "".join(ascii(letter)[1:-1] if _is_control(letter) else letter for letter in text)


def _is_control(letter: str) -> bool:
    reorders = "\u202a" <= letter <= "\u202e" or "\u2066" <= letter <= "\u2069"
    return reorders or unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp")


def log_text(text: str) -> str:
    """A message as it may be shown or logged. It keeps its line breaks."""
    return "\n".join(printable(line) for line in redact(text).split("\n"))


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, also inside a table."""
    return re.sub(_MARKUP, lambda mark: f"&#{ord(mark[0])};", printable(text))


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
