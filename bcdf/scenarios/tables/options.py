"""What a user may say about a table's format, and how messages name it."""

import json
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from bcdf.errors import InputError
from bcdf.events import Emit, Notice

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}

# Digests of format version 1 name these options even where they are not given, and no others.
ALWAYS_RECORDED = ("encoding", "separator", "decimal", "header_row", "sheet")

Values = str | float | Sequence[str | float]


@dataclass(frozen=True)
class TableOptions:
    """What the reader is told about a table. Whatever is left as None is detected.

    Parameters
    ----------
    encoding : str, optional
        A Python codec, such as ``"cp1250"``.
    separator : str, optional
        One character, or ``"comma"``, ``"semicolon"``, ``"tab"``, ``"pipe"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark.
    header_row : int, optional
        The header's line, counted from 1, or 0 if there is no header.
    sheet : str, optional
        The sheet of a workbook.
    last_row : int, optional
        The table's last line, counted as `header_row` is.
    where : mapping, optional
        For each column named, the value or the values of the rows to keep. Text matches whatever
        its case, and numbers match by their value.
    missing : str, float or a sequence of them, optional
        Markers of a missing value, besides the usual ones such as ``NA``. An empty sequence says that
        numbers such as -999 are data.
    probability : str or False, optional
        The column of a scenario table that holds the weights, if it is not ``scenario_probability``.
        False says that the scenarios are equally likely.
    sum_by : str or sequence of str, optional
        For a table of events, the column that numbers their periods, or several that do so together, such
        as a year and a sample. The events of each period are added up to make one scenario.
    period_count : int, optional
        With `sum_by` or `max_by`, the number of equally likely periods, those with no event included.
    max_by : str or sequence of str, optional
        As `sum_by`, but a scenario has the largest value of each column among its period's events.

    Raises
    ------
    InputError
        If an option has a value that no table could use.

    Examples
    --------
    >>> from bcdf.scenarios.tables import TableOptions
    >>> options = TableOptions(missing=[-99.99, "n.q."], where={"Tier": "SNRFOR"})
    >>> options.markers
    ('-99.99', 'n.q.')
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    last_row: int | None = None
    where: Mapping[str, Values] | None = field(default=None, hash=False)
    missing: Values | None = field(default=None, hash=False)
    probability: str | Literal[False] | None = None
    sum_by: str | Sequence[str] | None = field(default=None, hash=False)
    period_count: int | None = None
    max_by: str | Sequence[str] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        self._check_text_format()
        self._check_rows()
        self._check_weights()
        _ = self.markers, self.conditions

    @property
    def delimiter(self) -> str | None:
        """The character that `separator` stands for."""
        if self.separator is None:
            return None
        return "\t" if self.separator == r"\t" else SEPARATORS.get(self.separator.lower(), self.separator)

    @property
    def periods_by(self) -> tuple[str, ...]:
        """The columns that together tell the periods of a table of events apart."""
        given = self.sum_by or self.max_by or ()
        return (given,) if isinstance(given, str) else tuple(given)

    @property
    def event_option(self) -> str:
        """The name of the option that gives them."""
        return "sum_by" if self.max_by is None else "max_by"

    @property
    def markers(self) -> tuple[str, ...]:
        """`missing` as texts."""
        return () if self.missing is None else _texts(self.missing, "missing")

    @property
    def conditions(self) -> dict[str, tuple[str, ...]]:
        """`where`, with the values as texts."""
        where = {} if self.where is None else self.where
        if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
            raise InputError(f"where must map the names of columns to values, not {where!r}.")
        conditions = {name: _texts(values, f"where.{name}") for name, values in where.items()}
        for name, values in conditions.items():
            if not values:
                raise InputError(f"where.{name} is empty. Give the values of the rows to keep.")
        return conditions

    @property
    def recipe(self) -> dict[str, Any]:
        """The options as JSON data, for the digest by which a store is found again."""
        recipe = asdict(self)
        recipe["where"] = {name: list(values) for name, values in self.conditions.items()} or None
        recipe["missing"] = None if self.missing is None else list(self.markers)
        if periods := list(self.periods_by):
            recipe[self.event_option] = periods if periods[1:] else periods[0]
        return {key: value for key, value in recipe.items() if value is not None or key in ALWAYS_RECORDED}

    def _check_text_format(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError, TypeError):
                raise InputError(
                    f"encoding {self.encoding!r} is unknown. Usual ones are utf-8, utf-16, cp1252 and cp1250."
                ) from None
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'):
            raise InputError(
                f"separator must be one punctuation mark or one of {', '.join(SEPARATORS)}, "
                f"not {self.separator!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def _check_rows(self) -> None:
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 0):
            raise InputError(f"header_row must be a line number, or 0 for none, not {self.header_row!r}.")
        header = self.header_row or 0
        if self.last_row is not None and (type(self.last_row) is not int or self.last_row <= header):
            raise InputError(
                f"last_row must be the number of a line below the header, not {self.last_row!r}."
            )

    def _check_weights(self) -> None:
        column, count = self.probability, self.period_count
        if column is not None and column is not False and not (isinstance(column, str) and column.strip()):
            raise InputError("probability must name the column of weights, or be false for equal weights.")
        if count is not None and (type(count) is not int or count < 1):
            raise InputError(f"period_count must be a whole number from 1, not {count!r}.")
        if self.sum_by is not None and self.max_by is not None:
            raise InputError("give sum_by or max_by, not both.")
        if getattr(self, self.event_option) is not None and not (self.periods_by and all(self.periods_by)):
            raise InputError(f"{self.event_option} must name one or more columns.")
        if count is not None and not self.periods_by:
            raise InputError("period_count is used only with sum_by or max_by.")
        if count is not None and column:
            raise InputError("give the periods' weights in probability, or their number in period_count.")


def _texts(values: Values, option: str) -> tuple[str, ...]:
    texts = []
    for value in values if isinstance(values, list | tuple) else [values]:
        if not isinstance(value, str) and not (isinstance(value, int | float) and math.isfinite(value)):
            raise InputError(f"{option} takes a text, a number or a list of them, not {value!r}.")
        texts.append(value.strip() if isinstance(value, str) else str(value).removesuffix(".0"))
    return tuple(texts)


DETECT = TableOptions()


@dataclass(frozen=True)
class Reading:
    """The context in which one file is read: its options, and how messages name things."""

    location: str
    file: str  # as messages show it
    options: TableOptions
    prefix: str  # "--", or a config section such as "pool.format."
    emit: Emit
    unit: str = "line"  # what messages call a row of the file: "line" or "row"

    def key(self, option: str) -> str:
        return self.prefix + (option.replace("_", "-") if self.prefix.endswith("-") else option)

    def setting(self, option: str, value: Any) -> str:
        """An option with its value as the user would write it: on the command line, or in TOML."""
        if not self.prefix.endswith("-"):
            return f"{self.key(option)} = {_as_toml(value)}"
        if value is False:
            return self.key(f"no_{option}")
        if isinstance(value, dict):
            lists = {name: [texts] if isinstance(texts, str) else texts for name, texts in value.items()}
            value = [f"{name}={text}" for name, texts in lists.items() for text in texts]
        words = map(_as_shell_word, value if isinstance(value, list) else [value])
        if option.endswith("_by"):  # such a flag takes one column, and is repeated
            return " ".join(f"{self.key(option)} {word}" for word in words)
        return " ".join([self.key(option), *words])

    def place(self, line: int, column: str | None = None) -> str:
        return f"{self.file}, {self.unit} {line}" + ("" if column is None else f", column {quote(column)}")

    def notice(self, text: str, warning: bool = False) -> None:
        self.emit(Notice(f"{self.file}: {text}", warning))


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _as_toml(key) for key in value)
        pairs = (f"{key} = {_as_toml(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, tuple) and len(value) == 1:
        return _as_toml(value[0])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return f"{value:.15g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _as_shell_word(value: str | float) -> str:
    return shlex.quote(value) if isinstance(value, str) else f"{value:.15g}"


def quote(text: str) -> str:
    """A cell for a message: short, with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
