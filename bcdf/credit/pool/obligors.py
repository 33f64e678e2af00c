"""The name of each row of a pool file, and the obligor behind it.

Several rows, such as the loans of one borrower, may have one obligor. They default together and share a cap.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bcdf.credit.pool import headers
from bcdf.credit.pool.columns import PoolFile
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.tables import Table, header_key
from bcdf.scenarios.tables.cells import is_missing, is_text
from bcdf.scenarios.tables.dates import begins_with_date
from bcdf.scenarios.tables.labels import label_key, one_spelling, spelling_key

_MOST_NAMES_EACH = 6  # on average, of a borrower
# By `header_key`. A small pool has few names for each value of any column, so these headers are passed over.
_CATEGORY = re.compile(
    r"country|region|state$|currency|ccy|sector|industry|tier|lien|senior|type$|matur|tenor"
)
_NUMBER = re.compile(r"(id|no|nr|num|number|code|key|ref|cik|lei)$")  # of a column whose numbers are labels


@dataclass(frozen=True)
class RowLabels:
    names: list[str]  # all differ
    obligors: list[str] | None  # with one spelling for each. None if the file has no such column


def read_labels(file: PoolFile, emit: Emit) -> RowLabels:
    table, given = file.table, file.section.columns.obligor
    obligor_column = file.mapped(given, "obligor") if isinstance(given, str) else None
    name_column = _name_column(file, obligor_column)
    names = table.texts(name_column)
    for row in (row for row, name in enumerate(names) if not name):
        raise InputError(f"{table.place(row, name_column)}: the name is empty.")
    if name_column == obligor_column:
        names = _numbered(names)
    _refuse_repeats(file, name_column, names)
    if given is None:
        obligor_column = _obligor_column(file, name_column)
    if obligor_column is None:
        return RowLabels(names, None)
    file.also_read.add(obligor_column)
    return RowLabels(names, _obligors(table, obligor_column, names, emit))


def _groups(table: Table, column: int, key: Callable[[str], str] = label_key) -> list[int]:
    """For each row, the first row with the same label. A row with no label stands alone."""
    first: dict[str, int] = {}
    texts = table.texts(column)
    return [row if is_blank(text) else first.setdefault(key(text), row) for row, text in enumerate(texts)]


def is_blank(label: str) -> bool:
    return is_missing(label) and label != "NA"  # NA is a bank's ticker, and a region


def _repeats(table: Table, column: int, key: Callable[[str], str] = label_key) -> bool:
    return len(set(_groups(table, column, key))) < len(table.rows)


def _name_column(file: PoolFile, obligor_column: int | None) -> int:
    """A column of facilities gives the names where the usual column is absent, or lists obligors."""
    table = file.table
    if file.section.columns.name is None:
        usual, borrowers = file.candidates("name"), file.candidates("obligor")
        facilities = [k for k in file.candidates("facility") if not _repeats(table, k, spelling_key)]
        unfit = [k for k in borrowers if _repeats(table, k, spelling_key) or not all(table.texts(k))]
        if facilities and set(usual) <= set(unfit):
            return file.take(facilities[0], "name")
        if not usual and obligor_column is not None:
            return file.take(obligor_column, "name")
        if not usual and len(borrowers) == 1:
            return file.take(borrowers[0], "name")
    return file.require("name")


def _numbered(obligors: Sequence[str]) -> list[str]:
    """Names for rows that have only their obligor's: "Alba #1" and "Alba #2"."""
    totals = Counter(map(spelling_key, obligors))
    seen: Counter[str] = Counter()
    names = []
    for obligor in obligors:
        seen[key := spelling_key(obligor)] += 1
        names.append(f"{obligor} #{seen[key]}" if totals[key] > 1 else obligor)
    return names


def _refuse_repeats(file: PoolFile, column: int, names: Sequence[str]) -> None:
    table = file.table
    seen: dict[str, int] = {}
    for row, name in enumerate(names):
        if (first := seen.setdefault(spelling_key(name), row)) == row:
            continue
        earlier = table.place(first).removeprefix(f"{table.file}, ")
        advice = table.filter_advice(list(map(spelling_key, names))) or " Keep one row for each name."
        raise InputError(
            f"{table.place(row, column)}: {name!r} is also on {earlier}.{advice} To hold each row as a "
            f"facility of one obligor, set pool.columns.obligor = {_quoted(table.header[column])}."
        )


def _quoted(value: object) -> str:
    """As a config spells it."""
    return json.dumps(value, ensure_ascii=False)


def _obligor_column(file: PoolFile, name_column: int) -> int | None:
    table = file.table
    found = [column for column in file.candidates("obligor") if column != name_column]
    found = [column for column in found if headers.is_own("obligor", table.header[column])] or found
    shared = [column for column in found if _repeats(table, column)]
    if len({tuple(_groups(table, column)) for column in shared}) > 1:
        rivals = " and ".join(repr(table.header[column]) for column in shared)
        raise InputError(
            f"{table.file}: the columns {rivals} could each name the obligor, and they group the rows "
            "differently. Name one in pool.columns.obligor, or set that to false if each row defaults alone."
        )
    if shared:
        return file.take(shared[0], "obligor")
    return found[0] if found else None


def warn_of_groups(file: PoolFile, labels: RowLabels, sectors: Sequence[str] | None, emit: Emit) -> None:
    """Of each column with no role that joins names as a borrower would, though they default apart.

    Companies of one group need not default together, so that is for the user to say.
    """
    table, obligors, parents = file.table, labels.obligors or labels.names, file.candidates("parent")
    has_obligors = len(set(obligors)) < len(obligors)
    for column, header in enumerate(table.header):
        groups = _groups(table, column)
        if file.role_of(column) or all(obligors[row] == obligors[first] for row, first in enumerate(groups)):
            continue
        if column in parents or (not has_obligors and _may_name_borrowers(file, column, groups, sectors)):
            advice = f"Set pool.columns.obligor to {_quoted(header)}" if header else "Head it Obligor"
            otherwise = "the header of the obligors" if has_obligors else "false"
            text = (
                f"{table.file}: some rows have the same {header or f'column {column + 1}'!r}, but each "
                f"defaults on its own. {advice} if they default together, or set it to {otherwise} if not."
            )
            emit(Notice(text, warning=True))


def _may_name_borrowers(
    file: PoolFile, column: int, groups: Sequence[int], sectors: Sequence[str] | None
) -> bool:
    """A borrower has a few names, all in one sector. A country or a rating has many, in several."""
    header, count = file.table.header[column], len(groups)
    texts = [text for text in file.table.texts(column) if not is_blank(text)]
    if len(set(map(label_key, texts))) < max(math.sqrt(len(texts)), len(texts) / _MOST_NAMES_EACH):
        return False
    if _CATEGORY.search(header_key(header)) or file.holds_ratings(column) or begins_with_date(header, texts):
        return False
    if not all(map(is_text, texts)) and not (
        all(map(str.isalnum, texts)) and _NUMBER.search(header_key(header))
    ):
        return False
    joined = [row for row in range(count) if groups[row] != row]
    return sectors is None or 2 * sum(sectors[row] == sectors[groups[row]] for row in joined) > len(joined)


def _obligors(table: Table, column: int, names: Sequence[str], emit: Emit) -> list[str]:
    texts = table.texts(column)
    if blank := [row for row, text in enumerate(texts) if is_blank(text)]:
        others = f" The same holds for {len(blank) - 1} more." if len(blank) > 1 else ""
        text = f"{names[blank[0]]!r} has no obligor, so its own name stands for it.{others}"
        emit(Notice(f"{table.place(blank[0], column)}: {text}", warning=True))
    given = [name if is_blank(text) else text for name, text in zip(names, texts, strict=True)]
    obligors = one_spelling(given)
    if joined := [
        pair for pair in zip(given, obligors, strict=True) if len(set(map(spelling_key, pair))) > 1
    ]:
        listed = ", ".join(f"{label!r} for {obligor!r}" for label, obligor in list(dict.fromkeys(joined))[:5])
        emit(Notice(f"{table.file}, column {table.header[column]!r}: took {listed}.", warning=True))
    return obligors
