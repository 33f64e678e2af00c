"""What a user may say about a table's format, and how messages name it."""

from dataclasses import dataclass

from bcdf.errors import InputError
from bcdf.events import Emit, Notice

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class TableOptions:
    """Each field settles something that is otherwise detected."""

    encoding: str | None = None  # a Python codec, such as "cp1250"
    separator: str | None = None  # one character, or a key of SEPARATORS
    decimal: str | None = None  # "." or ","
    header_row: int | None = None  # the header's line, from 1; 0 if there is no header
    sheet: str | None = None  # of a workbook

    def __post_init__(self) -> None:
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
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 0):
            raise InputError(f"header_row must be a line number, or 0 for none, not {self.header_row!r}.")

    @property
    def delimiter(self) -> str | None:
        if self.separator is None:
            return None
        return "\t" if self.separator == r"\t" else SEPARATORS.get(self.separator.lower(), self.separator)


DETECT = TableOptions()


@dataclass(frozen=True)
class Reading:
    """One file being read: what every step needs in order to decide, and to speak to the user."""

    location: str
    file: str  # as messages show it
    options: TableOptions
    prefix: str  # "--", or a config section such as "pool.format."
    emit: Emit
    unit: str = "line"  # or "row"

    def key(self, option: str) -> str:
        return self.prefix + (option.replace("_", "-") if self.prefix.endswith("-") else option)

    def place(self, line: int, column: str | None = None) -> str:
        return f"{self.file}, {self.unit} {line}" + ("" if column is None else f", column {quote(column)}")

    def notice(self, text: str, warning: bool = False) -> None:
        self.emit(Notice(f"{self.file}: {text}", warning))


def quote(text: str) -> str:
    """A cell for a message: short, with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
