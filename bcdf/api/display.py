"""What a notebook shows: progress in one line, tables, and the report. Users' text is always escaped."""

import sys
import time
from html import escape
from typing import Any

from bcdf.events import Event, Notice
from bcdf.report.plain import column_format
from bcdf.report.sheets import Sheet, cell_text
from bcdf.report.text import printable
from bcdf.runs.progress import event_line

REPORT_HEIGHT = 720  # pixels. No script runs in the report, so it cannot tell the notebook its own height
_SECONDS_BETWEEN_UPDATES = 0.25


def in_notebook() -> bool:
    """Whether this is the kernel of a notebook. IPython is not imported to find out."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class NotebookProgress:
    """One output of the cell, rewritten in place: the notices so far, and a line on the work in hand."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._output = DisplayHandle()
        self._output.display({"text/plain": "Starting"}, raw=True)
        self._notices: list[str] = []
        self._started = self._updated = time.monotonic()

    def emit(self, event: Event) -> None:
        now = time.monotonic()
        if isinstance(event, Notice):
            self._notices.append(event_line(event))
            self._show(self._notices)
        elif now - self._updated >= _SECONDS_BETWEEN_UPDATES:
            self._updated = now
            self._show([*self._notices, f"{now - self._started:.0f} s  {event_line(event)}"])

    def close(self) -> None:
        self._show(self._notices)

    def _show(self, lines: list[str]) -> None:
        self._output.update({"text/plain": "\n".join(lines)}, raw=True)


def html_table(sheet: Sheet, note: str = "") -> str:
    def column(index: int) -> list[str]:
        cells = [row[index] for row in sheet.rows]
        form = column_format([cell for cell in cells if isinstance(cell, float)])
        return [format(cell, form) if isinstance(cell, float) else cell_text(cell) for cell in cells]

    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(printable(cell))}</{tag}>" for cell in cells) + "</tr>"

    rows = zip(*map(column, range(len(sheet.header))), strict=True)
    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', sheet.header)}</thead><tbody>{body}</tbody></table>"
    # The classes keep a notebook from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{escape(note)}</div>'


def inline_report(page: str) -> str:
    """The report in a sandbox, where it can run no script, and neither restyle nor read the notebook.

    That holds for a report.html that somebody has edited, too.
    """
    # Inside such an iframe, a bare #link would load the notebook's own address.
    page = page.replace('<a href="#', '<a href="about:srcdoc#')
    return (
        f'<div><iframe sandbox="" title="The report" width="100%" height="{REPORT_HEIGHT}" '
        f'style="border: 1px solid #d9dee5" srcdoc="{escape(page)}"></iframe></div>'
    )
