"""A part of an answer as a dict that shows itself as a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from bcdf.api.display import html_table
from bcdf.report.plain import table_lines
from bcdf.report.sheets import Sheet, largest_first

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS_SHOWN = 30


class LabelledTable(dict[str, Any]):
    """A dict by label, such as the weights by name, that prints as a table.

    It has the same content whether pandas is installed or not. A long table shows its first 30 rows, or
    its 30 largest weights, and holds them all.

    Parameters
    ----------
    rows : mapping
        For each label a number, a list with a number for each period, or a dict of figures.
    label : str
        What the labels are, such as "name" or "tranche".
    column : str
        The heading of rows that are single numbers.

    Examples
    --------
    >>> import bcdf
    >>> attachments = bcdf.LabelledTable({"BBB": [0.05, 0.08], "AAA": [0.1, 0.15]}, "tranche")
    >>> attachments["AAA"][-1]
    0.15
    >>> attachments
      tranche  period_1  period_2
      BBB        0.0500    0.0800
      AAA        0.1000    0.1500
    """

    def __init__(self, rows: Mapping[str, Any], label: str = "name", column: str = "value") -> None:
        super().__init__(rows)
        self._label, self._column = label, column

    def to_pandas(self) -> "pd.Series | pd.DataFrame":
        """Return a series if each row is one number, and otherwise a data frame. This needs pandas."""
        import pandas as pd

        sheet = self._sheet()
        frame = pd.DataFrame([row[1:] for row in sheet.rows], list(self), list(sheet.header[1:]))
        frame.index.name = self._label
        return frame[self._column] if list(frame.columns) == [self._column] else frame

    def __repr__(self) -> str:
        sheet, note = self._shown()
        return "\n".join([*table_lines(sheet), *([f"  {note}"] if note else [])])

    def _repr_html_(self) -> str:
        return html_table(*self._shown())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _shown(self) -> tuple[Sheet, str]:
        sheet = self._sheet()
        if len(self) <= MOST_ROWS_SHOWN:
            return sheet, ""
        which = "largest" if "weight" in sheet.header else "first"
        shown = Sheet(sheet.header, largest_first(sheet).rows[:MOST_ROWS_SHOWN])
        return shown, f"The {which} {MOST_ROWS_SHOWN} of {len(self):,}."

    def _sheet(self) -> Sheet:
        rows = {label: self._cells(row) for label, row in self.items()}
        columns = list(dict.fromkeys(name for cells in rows.values() for name in cells)) or [self._column]
        return Sheet(
            [self._label, *columns], [[label, *map(cells.get, columns)] for label, cells in rows.items()]
        )

    def _cells(self, row: Any) -> Mapping[str, Any]:
        """A figure that is itself a list or a dict, such as the multipliers of a limit, fits in no cell."""
        if isinstance(row, list):
            return {f"period_{period}": value for period, value in enumerate(row, start=1)}
        if isinstance(row, Mapping):
            return {name: value for name, value in row.items() if not isinstance(value, list | Mapping)}
        return {self._column: row}
