"""Which column of a file of scenarios holds the defaults of each name of the pool."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError
from bcdf.scenarios.tables.headers import match_column, require_column


def name_columns(
    names: Sequence[str], obligors: Sequence[str] | None, header: Sequence[str], file: str
) -> tuple[int, ...]:
    """The column of each name, by the rule that holds for tables. Other columns are passed over.

    A name with no column takes that of its obligor, or else that of another of the obligor's names.
    """
    exact = {label: column for column, label in enumerate(header)}

    def find(label: str) -> int | None:
        return exact[label] if label in exact else match_column(header, label, file)

    owners = obligors or names
    own = [find(name) for name in names]
    shared = {owner: column for owner, column in zip(owners, own, strict=True) if column is not None}
    shared |= {owner: column for owner in set(obligors or ()) if (column := find(owner)) is not None}
    columns = []
    taken: dict[int, int] = {}
    for row, (name, owner) in enumerate(zip(names, owners, strict=True)):
        column = shared.get(owner) if own[row] is None else own[row]
        if column is None:
            place = file if owner == name else f"{file} has no column for the obligor {owner!r}, and"
            column = require_column(header, name, place)
        if owners[first := taken.setdefault(column, row)] != owner:
            raise InputError(f"{file} has one column, {header[column]!r}, for {names[first]!r} and {name!r}.")
        columns.append(column)
    return tuple(columns)


def check_together(
    names: Sequence[str],
    obligors: Sequence[str] | None,
    periods: NDArray[np.uint8],
    file: str,
    first_row: int,
) -> None:
    """Refuse a chunk of default periods in which the names of one obligor differ."""
    if obligors is None:
        return
    firsts: dict[str, int] = {}
    leads = [firsts.setdefault(obligor, column) for column, obligor in enumerate(obligors)]
    for row, column in np.argwhere(periods != periods[:, leads])[:1]:
        raise InputError(
            f"{file}, scenario {first_row + row + 1:,}: {names[leads[column]]!r} and {names[column]!r} do "
            f"not default together, though both belong to {obligors[column]!r}. Give one column for each "
            "obligor, or set pool.columns.obligor = false to take the scenarios as they are."
        )
