"""CSV, TSV and other delimited text, whose encoding and separator are detected.

The file is cut into blocks of whole lines. Arrow parses a block of plain numbers. Any other block goes
through the csv module, which knows each row's line, so only unusual blocks pay for good messages.
"""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bcdf.errors import InputError
from bcdf.scenarios.tables.cells import MISSING, Row, clean, is_comment, is_comment_row, is_missing, is_number
from bcdf.scenarios.tables.headers import ROWS_SEARCHED, find_header
from bcdf.scenarios.tables.non_data import SUMMARY
from bcdf.scenarios.tables.options import SEPARATORS, Reading, quote
from bcdf.scenarios.tables.source import Block, ColumnRequest, NumericBlock, TableSource, open_bytes

if TYPE_CHECKING:  # Arrow is slow to import, and only a stream of numbers uses it
    import pyarrow as pa

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿŠšŽžŒœ"
# What another code page looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[\ufffdŸƒ\u02c6\u02dc†‡¤¦¨¬¯\xb8¶ÐðÞþÝý]"
    r"|[À-ÿ]{3}"
    r"|[a-z][À-ÞŠŽŒ]"
    rf"|[£¥¡¿][À-ÿ]|[{_LETTER}][£¥¡¿¢§©«±¼½¾\u201a„\u2039‰]|[{_LETTER}][\x80-\x9f\xa8-\xb3\xb5-\xbf”“•…™€][{_LETTER}]"
    r"|[ÂÃ][\xa0-\xbf]"
)
ONE_COLUMN = "\x1f"  # a separator that no table holds
_CELLS_SCORED = 40  # of each row
# A label that is a number, a total or a comment sends its block to the csv module.
_SUSPECT_LABEL = rf"(?i)^\s*([-+]?\d*[.,]?\d+(e[-+]?\d+)?%?|{SUMMARY}|# .*)\s*$"

BLOCK_CHARACTERS = 4 << 20
_MAX_LINE_CHARACTERS = 16 << 20
_MAX_LINES_IN_A_CELL = 1000


class Delimited(TableSource):
    def __init__(self, reading: Reading, expect: Sequence[str], bytes_checked: int) -> None:
        self.reading = reading
        with open_bytes(reading) as file:
            head = file.read(bytes_checked)
        self.encoding = detect_encoding(reading, head, whole=len(head) < bytes_checked)
        start = reading.options.header_row or 1
        lines = self._first_lines(start)
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's hint
        if declared:
            lines, start = lines[1:], start + 1
        if lines and re.match(r"\s*(<[!?a-zA-Z][^>]*>\s*(<|$)|\[?\s*\{\s*(\"|$)|\[\s*$)", lines[0]):
            raise InputError(f"{reading.file} is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
        given = reading.options.delimiter or (declared[1] if declared else None)
        self.separator = given or detect_separator(reading, lines)
        self.comma_separated = self.separator == ","
        first = list(itertools.islice(self._rows_from(start), ROWS_SEARCHED))
        header = find_header(reading, first, expect)
        self.header, self.price_columns = header.names, header.price_columns
        self.header_line = header.line
        self.keeps_empty_rows = len(self.header) > 1
        self._data_line = next((row.line for row in first if row.line > header.line), None)
        if not given and self.separator not in (",", "\t", ONE_COLUMN):
            name = next(name for name, mark in SEPARATORS.items() if mark == self.separator)
            reading.notice(f"cells are separated by {name}s.")

    def rows(self) -> Iterator[Row]:
        for line, text in self._texts(self._data_line):
            yield from self._data(line, text)

    def titles(self) -> list[str]:
        return self._first_lines(1)[: self.header_line]

    def rows_with_decimals(self) -> Iterator[Row]:
        for line, text in self._texts(self._data_line):
            if "." in text or ('"' if self.comma_separated else ",") in text:
                yield from self._data(line, text)
            # Only quoted cells could have a decimal comma, and the first block tells.
            if self.comma_separated:
                return

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        for line, text in self._texts(self._data_line):
            if len(self.header) > 1 and text.endswith("\n\n"):
                text = text.rstrip("\n") + "\n"
            values = parse_with_arrow(text, self.separator, len(self.header), request)
            if values is None:
                yield list(self._data(line, text))
                continue
            tail = text[len(text.rstrip(f'{self.separator}" \n')) :]
            empty_tail = len(values) if tail == text else tail.count("\n") - 1
            yield NumericBlock(np.arange(line, line + len(values)), values, empty_tail)

    def _first_lines(self, start: int) -> list[str]:
        lines = (line for _, text in self._texts(start) for line in io.StringIO(text))
        return list(itertools.islice(lines, ROWS_SEARCHED))

    def _rows_from(self, start: int) -> Iterator[Row]:
        for line, text in self._texts(start):
            yield from self._split(line, text)

    def _data(self, line: int, text: str) -> Iterator[Row]:
        for row in self._split(line, text):
            # A spreadsheet writes ##### for a number that is too wide for its column.
            if not is_comment_row(row) or row.cells[0].strip("#") == "":
                yield row if row.cells or len(self.header) > 1 else Row(row.line, [""])

    def _texts(self, line: int | None) -> Iterator[tuple[int, str]]:
        """From a line on: blocks of whole rows that end in a line break, each with its first line."""
        last = self.reading.options.last_row
        if line is None or (last is not None and line > last):
            return
        # Past the bytes that were checked, a stray byte is in a label that is not read, or in a bad number.
        with open_bytes(self.reading) as raw, io.TextIOWrapper(raw, self.encoding, "replace") as file:
            for _ in itertools.islice(file, line - 1):
                pass
            while text := file.read(BLOCK_CHARACTERS):
                if not text.endswith("\n"):
                    text += file.readline(_MAX_LINE_CHARACTERS)
                if '"' in text and text.count('"') % 2:  # inside a quoted cell
                    for more in itertools.islice(file, _MAX_LINES_IN_A_CELL):
                        text += more
                        if more.count('"') % 2:
                            break
                if not text.endswith("\n"):
                    if file.read(1):
                        raise InputError(f"{self.reading.file} has a line too long to be a row of a table.")
                    text += "\n"
                count = text.count("\n")
                if last is not None and line + count > last:
                    yield line, "".join(itertools.islice(io.StringIO(text), last - line + 1))
                    return
                yield line, text
                line += count

    def _split(self, first_line: int, text: str) -> Iterator[Row]:
        lines = list(io.StringIO(text))
        reader, done = split(lines, self.separator), 0
        try:
            for cells in reader:
                end = reader.line_num  # type: ignore[attr-defined]
                if end > done + 1 or (cells and cells[-1].endswith("\n")):
                    # A quote that is never closed swallows the rows below it.
                    list(split(lines[done:end], self.separator, strict=True))
                cells = [clean(cell) for cell in cells]
                yield Row(first_line + done, cells if cells != [""] else [])
                done = end
        except csv.Error:
            raise InputError(
                f"{self.reading.place(first_line + done)} has a quotation mark that is not closed, "
                f"or a cell that is too long: {quote(lines[done].strip())}."
            ) from None


# Detecting the encoding


def detect_encoding(reading: Reading, head: bytes, whole: bool) -> str:
    """From the file's first bytes, or from all of them if `whole`."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    encoding = marked or reading.options.encoding or _utf16_without_bom(head) or "utf-8"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head, whole)
    except UnicodeError as error:
        if encoding == "utf-8" and not reading.options.encoding:
            return _code_page(reading, head)
        line = head[: getattr(error, "start", 0)].decode(encoding, "replace").count("\n") + 1
        remedy = "Save it again as UTF-8" if marked else f"Set {reading.key('encoding')} to its encoding"
        raise InputError(f"{reading.place(line)}: the text is not valid {encoding}. {remedy}.") from None
    _refuse_binary(reading, text)
    return encoding


def _utf16_without_bom(head: bytes) -> str | None:
    """In UTF-16, digits and separators leave every other byte zero."""
    even, odd = head[0:4096:2], head[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 4 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 4 * odd.count(0) else None


def _refuse_binary(reading: Reading, text: str) -> None:
    if "\0" in text:
        raise InputError(
            f"{reading.file} holds binary data. It is not a table in text, xlsx, Parquet or .npy format."
        )


def _code_page(reading: Reading, head: bytes) -> str:
    """Windows-1252 where that gives ordinary Western words. No other code page is guessed."""
    text = head.decode("cp1252", "replace")
    _refuse_binary(reading, text)
    odd = _NOT_WESTERN.search(text)
    found = odd or re.search(r"[^\0-\x7f]", text)
    assert found is not None  # ASCII is valid UTF-8
    before, after = text[max(0, found.start() - 30) : found.start()], text[found.start() :][:30]
    word = re.split(r'[,;\t|"\r\n]', before)[-1] + re.split(r'[,;\t|"\r\n]', after)[0]
    line = len(re.findall(r"\r\n?|\n", text[: found.start()])) + 1
    if odd is None:
        reading.notice(
            f"not UTF-8, so read as Windows-1252, which gives {quote(word)} on line {line}. "
            f"If that is misspelt, set {reading.key('encoding')}.",
            warning=True,
        )
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(head[max(0, found.start() - 2000) :][:65536]).best()
    perhaps = f" (perhaps {guess.encoding})" if guess else ""
    raise InputError(
        f"{reading.place(line)}: the text is not UTF-8, and as Windows-1252 it reads {quote(word)}. "
        f"Set {reading.key('encoding')} to its code page{perhaps}, or save the file as UTF-8."
    )


# Detecting the separator


def detect_separator(reading: Reading, lines: list[str]) -> str:
    """From the first lines of the table."""
    lines = [line for line in lines if line.strip(" \n")]
    lines = [line for line in lines if not is_comment(line)] or lines
    fits = {mark: fit for mark in "\t;|," if (fit := _fit(lines, mark)).width > 1}
    best = max(fits, key=lambda mark: fits[mark][:2], default=None)  # a tie goes to the rarer character
    spaces = _fit(lines, " ")
    if spaces.width > 1 and spaces.digits and (best is None or spaces.rows > fits[best].rows):
        best = " " if best is None or spaces.digits > fits[best].digits else best
    if best is None or (best in ", " and _is_one_column(reading, lines, best)):
        return ONE_COLUMN
    return best


class _Fit(NamedTuple):
    """The score of a candidate separator."""

    digits: int  # within cells that are numbers: a wrong separator leaves numbers joined or cuts them up
    rows: int  # of the usual width
    width: int


def _fit(lines: list[str], separator: str) -> _Fit:
    try:
        rows = list(split(lines, separator))
    except csv.Error:
        return _Fit(0, 0, 0)
    widths = Counter(map(len, rows))
    # Titles and notes may outnumber the rows of a short table, but they hold no numbers.
    digits: Counter[int] = Counter()
    for row in rows:
        numbers = [cell for cell in row[:_CELLS_SCORED] if is_number(clean(cell))]
        digits[len(row)] += sum(map(str.isdigit, "".join(numbers)))
    width = max(widths, key=lambda width: (digits[width], width > 1, widths[width]), default=0)
    return _Fit(digits[width], widths[width], width)


def _is_one_column(reading: Reading, lines: list[str], separator: str) -> bool:
    """Whether lines such as 1,5 or 1 500 are single numbers, as a header of one name shows."""
    cells = [clean(line).strip('"') for line in lines]
    words = [row for row, cell in enumerate(cells) if not (is_number(cell) or is_missing(cell))]
    if not words:
        return separator == "," and reading.options.decimal == ","
    header = words[-1]
    return header + 1 < len(lines) and len(next(split([lines[header]], separator))) == 1


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":  # any run of blanks
        lines = map(_spaced_line, lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _spaced_line(line: str) -> str:
    """With no tabs and no outer blanks. A comment is quoted, so that it stays one cell."""
    if is_comment(line):
        return '"' + line.strip().replace('"', '""') + '"\n'
    return line.replace("\t", " ").strip() + "\n"


# The fast path


def parse_with_arrow(text: str, separator: str, width: int, request: ColumnRequest) -> np.ndarray | None:
    """A row for each line, or None if anything in the block needs a closer look."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if separator == " " and ("  " in text or "\t" in text or " \n" in text or "\n " in "\n" + text):
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    if separator == request.mark or (width > 1 and ("\n\n" in text or text.startswith("\n"))):
        return None
    if request.sentinels and "%" in text:  # a sentinel matches a cell as it is written
        return None
    content = text.encode()
    table = _read(content, separator, width, request, pa.float64())
    if table is None:
        table = _read(content, separator, width, request, pa.string())
    if table is None or table.num_rows != text.count("\n"):
        return None
    for column in request.labels:
        if pc.any(pc.match_substring_regex(table[str(column)], _SUSPECT_LABEL)).as_py():
            return None
    values = np.empty((len(request.columns), table.num_rows))
    for position, column in enumerate(request.columns):
        numbers = table[str(column)]
        if numbers.type == pa.string() and (numbers := _parse_formatted(numbers, request.mark)) is None:
            return None
        values[position] = numbers.to_numpy()
    return values.T


def _read(
    content: bytes, separator: str, width: int, request: ColumnRequest, kind: "pa.DataType"
) -> "pa.Table | None":
    import pyarrow as pa
    import pyarrow.csv as arrow_csv

    types = {str(column): pa.string() for column in request.labels}
    types |= {str(column): kind for column in request.columns}
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=[str(column) for column in range(width)]),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[*MISSING, " ", *request.missing_words],
                strings_can_be_null=True,
                decimal_point=request.mark,
            ),
        )
    except pa.ArrowInvalid:
        return None


def _parse_formatted(cells: "pa.ChunkedArray", mark: str) -> "pa.ChunkedArray | None":
    """Numbers with the formatting that whole tables have: thousands separators and percent signs."""
    import pyarrow as pa
    import pyarrow.compute as pc

    group = "," if mark == "." else "."
    cells = pc.ascii_trim_whitespace(cells)
    form = rf"^-?([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+)(\{mark}\d+)?(%|[eE][-+]?\d{{1,3}})?$"
    if not pc.all(pc.match_substring_regex(cells, form), min_count=0).as_py():
        return None
    for old, new in ((group, ""), (",", "."), ("%", "e-2")):
        cells = pc.replace_substring(cells, old, new)
    return pc.cast(cells, pa.float64())
