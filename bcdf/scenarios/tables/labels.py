"""How labels are matched: those of names, obligors and sectors, the values of rules, and the keys of joins.

An exact match wins. Otherwise case, spacing and punctuation do not count, unless they change the meaning.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

# Letters, digits, symbols, a mark between digits, and a sign: 1.5 is not 15, <5Y not >5Y, and B+ not B-.
_MEANINGFUL = re.compile(r"[^\W_]|[<>=+%$£€]|(?<=\d)[-./](?=\d)|(?<=\w)-(?![\w ])|(?<=\w)-(?= \()|^-(?=\d)")


def spelling_key(label: str) -> str:
    """Without what typing changes. Two rows may have the names BRK.A and BRKA, but not BRK.A and brk.a."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def label_key(label: str) -> str:
    """What all the ways to write one label share, such as "Alba, Inc." and "ALBA INC"."""
    return "".join(_MEANINGFUL.findall(spelling_key(label))) or label


def matcher(known: Iterable[str]) -> Callable[[str], str | None]:
    """A function that gives the known label that another stands for, or None unless there is just one."""
    labels = dict.fromkeys(known)
    tables: list[tuple[Callable[[str], str], dict[str, list[str]]]] = [(spelling_key, {}), (label_key, {})]
    for key, table in tables:
        for label in labels:
            table.setdefault(key(label), []).append(label)

    def match(label: str) -> str | None:
        found = (
            [label]
            if label in labels
            else next(filter(None, (one.get(key(label)) for key, one in tables)), [])
        )
        return found[0] if len(found) == 1 else None

    return match


def one_spelling(labels: Sequence[str], key: Callable[[str], str] = label_key) -> list[str]:
    """Labels with the same key get one spelling, whatever the order of the rows."""
    spellings = {key(label): label for label in sorted(labels, reverse=True)}
    return [spellings[key(label)] for label in labels]
